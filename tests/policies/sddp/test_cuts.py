import cvxpy as cp
import known
import numpy as np
import pytest
from random_graphs import KINDS, optimum, random_graph, random_problem

import adp


def graph_of(kind, seed=0):
    return random_graph(kind, np.random.default_rng(seed))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_random_graphs_match_their_deterministic_equivalents_in_any_units(kind, seed):
    graph = graph_of(kind, seed)
    expected = optimum(graph)
    for states, cost, maximise in [((1, 1), 1, False), ((1e8, 1e-4), 1e-6, True), ((1e-5, 1e3), 1e9, False)]:
        problem = random_problem(graph, states, cost, maximise)
        unit = -cost if maximise else cost
        training = adp.train(problem, iterations=60, forward_paths=4, seed=seed).training
        found = [training.bound, training.gap.expected, adp.deterministic_equivalent(problem)]
        assert np.array(found) / unit == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["markov", "ragged"])
def test_highs_trains_to_the_same_optimum(kind):
    training = adp.train(random_problem(graph_of(kind)), iterations=100, backend="highs").training
    assert (training.bound, training.gap.expected) == pytest.approx([optimum(graph_of(kind))] * 2, rel=1e-6)
    assert training.fallbacks == 0


@pytest.mark.parametrize("kind", ["independent", "markov"])
def test_here_and_now_decisions(kind):
    graph = graph_of(kind)
    problem, expected = random_problem(graph, early=True), optimum(graph, early=True)
    policy = adp.train(problem, iterations=100, forward_paths=2)
    found = adp.simulate(policy, graph.all_paths(), record="bought")
    assert expected > optimum(graph) + 1e-3
    assert [policy.training.bound, found.estimate.mean] == pytest.approx([expected] * 2, rel=1e-6)
    assert np.ptp(found.variables["bought"][:, 0]) < 1e-9


def tail(costs, probabilities, fraction):
    level = cp.Variable()
    return level + probabilities @ cp.pos(costs - level) / fraction


MEASURES = {
    "mixture": (adp.AVaR(tail_fraction=0.3, tail_weight=0.8), lambda c, p, t: 0.2 * p @ c + 0.8 * tail(c, p, 0.3)),
    "worst case": (adp.WorstCase(), lambda c, p, t: cp.max(c)),
    "entropic": (adp.Entropic(aversion=0.2), lambda c, p, t: cp.log_sum_exp(0.2 * c + np.log(p)) / 0.2),
    "by stage": (
        [adp.Expectation(), adp.AVaR(tail_fraction=0.4), adp.WorstCase()],
        lambda c, p, t: [p @ c, tail(c, p, 0.4), cp.max(c)][t],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("maximise", [False, True])
@pytest.mark.parametrize("name", MEASURES)
def test_nested_risk_matches_a_direct_formulation(name, maximise):
    graph, (risk, formula) = graph_of("markov", 1), MEASURES[name]
    bound = adp.train(
        random_problem(graph, maximise=maximise), risk=risk, iterations=150, forward_paths=2
    ).training.bound
    assert abs(bound) == pytest.approx(optimum(graph, formula), rel=1e-6)


def test_a_quadratic_stage_cost_is_cut_too():
    level = adp.State("level", 1.0, -3, 3)
    move = level.outgoing - level.incoming - cp.Parameter(name="push")
    problem = adp.Problem(adp.Stage(move**2 + level.outgoing**2), level, adp.independent({"push": [-1, 1]}, 2))
    # The last stage costs (x + w)² / 2, so the first costs 0.6 (1 + w)² + 0.5.
    assert adp.train(problem, iterations=25).training.bound == pytest.approx(1.7, rel=1e-5)


def test_an_autoregression_as_state_equals_its_own_tree():
    random = np.random.default_rng(0)
    flows = 3 * np.exp(0.3 * np.convolve(random.normal(size=162), np.ones(3), "valid"))
    model = adp.Autoregression(order=2, n_outcomes=2).fit(adp.Record(flows.reshape(40, 4, 1), ["river"]))

    def problem(inflow, extra, states, graph):
        water = adp.State("water", 2, 0, 4)
        lack = 4 - (water.incoming + inflow[0] - water.outgoing)
        return adp.Problem(adp.Stage(cp.pos(lack) + 5 * cp.pos(lack - 1), extra), [water, *states], graph)

    process, scenarios = adp.InflowProcess(model), []
    for picks in np.ndindex(2, 2, 2, 2):
        past = list(flows.reshape(40, 4).mean(axis=0)[2:])
        for period, pick in enumerate(picks):
            predicted = model.intercept_[period, 0] + model.coefficients_[period, :, 0] @ past[:-3:-1]
            past.append(predicted * model.noise_[period][pick, 0])
        scenarios.append(past[2:])
    tree = problem(
        cp.Parameter(1, name="inflow"), [], [], adp.scenario_tree({"inflow": np.array(scenarios)[..., None]})
    )
    trained = adp.train(problem(process.inflow, process.constraints, [process.state], process.graph), iterations=150)
    assert trained.training.bound == pytest.approx(adp.deterministic_equivalent(tree), rel=1e-7)


@pytest.mark.slow
def test_cut_selection_drops_cuts_and_the_bound_never_falls(uruguay):
    kept, selected = (
        adp.train(uruguay, iterations=130, cut_selection=selects, gap_paths=0) for selects in (False, True)
    )
    assert selected.values.count.sum() < kept.values.count.sum()
    again = adp.greedy(uruguay, selected)
    first = [again.decide(0, None, {"inflow": outcome[:3]}, node="0:2") for outcome in uruguay.parameters("0:2")]
    assert np.mean([decision.objective + again.value("0:2", decision.state) for decision in first]) == pytest.approx(
        selected.training.bound
    )
    assert (np.diff(selected.training.progress[:, 1]) >= 0).all()


def test_the_default_rule_stops_on_a_confidence_limit():
    policy = adp.train(known.costly_spill(20))
    gap, plain = policy.training.gap, adp.estimate_cost(policy, 20_000)
    assert policy.training.stopped_by == "CertifiedGap" and gap.estimate <= gap.upper_limit <= 1e-3
    assert abs(gap.expected - plain.mean) < 3 * plain.stderr


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"iterations": 3}, "iterations"),
        ({"time_limit": 1e-9}, "time_limit"),
        ({"stop": adp.BoundStalling(5)}, "BoundStalling"),
        ({"stop": adp.PereiraPinto(10)}, "PereiraPinto"),
    ],
)
@pytest.mark.filterwarnings("ignore:the time limit")
def test_each_rule_stops_training(options, reason):
    assert adp.train(known.three_stage_hydro(), **options).training.stopped_by == reason


def test_a_mean_is_never_set_against_a_risk_adjusted_bound():
    with pytest.raises(adp.InputError, match="risk-adjusted"):
        adp.train(known.newsvendor(), risk=adp.WorstCase(), stop=adp.PereiraPinto())


def test_a_future_bound_is_not_needed_where_none_can_be_derived_but_is_taken():
    stock = adp.State("stock", 0, lower=0)
    stages = [adp.Stage(2 * stock.outgoing), adp.Stage(-stock.incoming)]
    problem = adp.Problem(stages, stock, adp.independent(None, 2))
    assert adp.train(problem).training.bound == pytest.approx(0)
    assert adp.train(problem, future_bound=-100).training.bound == pytest.approx(0)


def dry_problem():
    water, released = adp.State("water", 1, 0, 10), known.positive("released")
    rows = {"balance": water.outgoing == water.incoming + cp.Parameter(name="inflow") - released, "duty": released >= 3}
    return adp.Problem(
        adp.Stage(released, rows | {"idle": released <= 99}), water, adp.independent({"inflow": [0.5]}, 2)
    )


def test_an_infeasible_stage_names_its_node_outcome_state_and_conflict():
    with pytest.raises(adp.StageError) as caught:
        adp.train(dry_problem())
    for part in ("'0:0'", "inflow=0.5", "water=1", "'balance'", "'duty'", "'water lower bound'", "with_slacks"):
        assert part in str(caught.value)
    assert "idle" not in str(caught.value)


def test_slacks_make_it_feasible_and_are_recorded():
    found = adp.simulate(adp.train(dry_problem().with_slacks(100, ["duty"])), 1, record="slack")
    assert (found.totals[0], found.variables["slack"].sum()) == pytest.approx((402, 4))


def test_an_unbounded_stage_names_the_runaway():
    level = adp.State("level", 0, 0, 1)
    stage = adp.Stage(-known.positive("sales"), [level.outgoing == level.incoming])
    with pytest.raises(adp.StageError, match="unbounded.*'sales'"):
        adp.train(adp.Problem(stage, level, adp.independent(None, 2)), future_bound=0)


def test_a_state_a_hair_outside_its_bounds_is_accepted():
    decision = adp.train(known.three_stage_hydro()).decide(1, [-1e-7], {"inflow": 0})
    assert decision.objective == pytest.approx(15000)


def test_bad_scaling_is_warned_of():
    level, z = adp.State("level", 0, 0, 1), known.positive("z", 2)
    rows = [z[0] + 1e-13 * z[1] >= 1, 1e-13 * z[0] + z[1] >= level.outgoing]
    with pytest.warns(adp.ScalingWarning):
        adp.train(adp.Problem(adp.Stage(cp.sum(z), rows), level, adp.independent(None, 2)), "myopic")


def test_a_warm_start_keeps_no_cut_that_the_change_made_invalid():
    water = adp.State("water", 2, 0, 8)
    size = cp.Parameter(name="price", value=10.0, nonneg=True)
    lack = known.positive("lack")
    balance = [lack >= 4 - (water.incoming + cp.Parameter(name="inflow") - water.outgoing)]
    dear = adp.Problem(
        adp.Stage(size * (lack + cp.pos(lack - 1)), balance), water, adp.independent({"inflow": [1, 6]}, 5)
    )
    cheap = dear.with_design({"price": 1})
    start, optimum = adp.train(dear, iterations=500), adp.deterministic_equivalent(cheap)
    bounds = adp.train(cheap, warm_start=start, iterations=100).training.progress[:, 1]
    assert start.training.bound > 5 * optimum and bounds.max() == pytest.approx(optimum)
    assert bounds[0] > adp.train(cheap, iterations=5).training.bound


@pytest.mark.parametrize("case", ["uruguay-merit", "guatemala"])
def test_the_backward_pass_in_one_call_reaches_the_same_bound(case, monkeypatch):
    problem = adp.load_case(case)
    one_call = adp.train(problem, iterations=1, gap_paths=0).training
    monkeypatch.setattr("policies.sddp.fused.FusedPasses.backward_pass", lambda *_: None)
    plain = adp.train(problem, iterations=1, gap_paths=0).training
    assert (one_call.bound, one_call.stage_solves) == (pytest.approx(plain.bound, rel=1e-9), plain.stage_solves)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_backward_pass_in_pieces_reaches_the_optimum(kind):
    problem = random_problem(graph_of(kind))
    training = adp.train(problem, iterations=300, backward_pieces=3, gap_paths=0).training
    assert training.bound == pytest.approx(optimum(graph_of(kind)), rel=1e-6)


def test_pieces_are_refused_where_they_would_do_nothing_or_collide():
    plain, cyclic = graph_of("independent"), graph_of("independent").cyclic(0.5)
    for graph, options in [(plain, {"forward_paths": 2}), (plain, {"risk": adp.WorstCase()}), (cyclic, {})]:
        with pytest.raises(adp.InputError, match="backward_pieces=2 needs"):
            adp.train(random_problem(graph), iterations=1, backward_pieces=2, future_bound=0, **options)


def test_a_rare_state_that_holds_for_several_stages_is_cut_without_being_visited():
    level, price = adp.State("level", 0, 0, 1), cp.Parameter(name="price")
    bought = cp.Variable(bounds=[0, 1])
    stage = adp.Stage(price * bought, [level.outgoing == level.incoming, bought >= 1 - level.incoming])
    states = [adp.Outcomes({"price": [1.0]}), adp.Outcomes({"price": [1e6]})]
    hold, move = np.eye(2), [[1 - 1e-6, 1e-6], [0.5, 0.5]]
    graph = adp.markov_chain([states] * 6, [move, hold, hold, hold, move], [1, 0])
    problem = adp.Problem(stage, level, graph)
    assert adp.train(problem, iterations=1).training.bound == pytest.approx(adp.deterministic_equivalent(problem))


def many_dams(count):
    random = np.random.default_rng(0)
    sizes, yields = random.uniform(2, 8, count), random.uniform(0.5, 1.5, count)
    water = adp.State("water", sizes / 2, 0, sizes)
    turbined, spilt = cp.Variable(count, bounds=[0, 3]), cp.Variable(count, nonneg=True)
    thermal = cp.Variable(5, bounds=[0, count * np.array([0.2, 0.2, 0.2, 0.2, 9])])
    downstream = np.diag(np.arange(1, count) % 4 > 0, -1) - np.eye(count)
    rows = [
        water.outgoing == water.incoming + cp.Parameter(count, name="inflow") + downstream @ (turbined + spilt),
        yields @ turbined + cp.sum(thermal) == 2.2 * count,
    ]
    inflows = 0.5 * random.lognormal(0, 0.5, (20, 1)) * random.lognormal(0, 0.2, (20, count))
    stage = adp.Stage(np.array([1, 2, 4, 8, 30]) @ thermal, rows)
    return adp.Problem(stage, water, adp.independent({"inflow": inflows}, 12))


@pytest.mark.slow
def test_among_many_states_batches_decide_better_than_one_cut_a_pass_for_the_same_solves():
    problem = many_dams(48)
    batched = adp.train(problem, iterations=400, gap_paths=0)
    options = {"variant": adp.sddp.Variant(schedule=None), "gap_paths": 0}
    single = adp.train(problem, iterations=100, **options)
    while single.training.stage_solves < batched.training.stage_solves:
        single = adp.train(problem, iterations=single.training.iterations + 5, resume=single, **options)
    paths = problem.graph.sample(500, 99)
    assert adp.simulate(batched, paths).totals.mean() < adp.simulate(single, paths).totals.mean()


@pytest.mark.slow
def test_among_many_states_a_resumed_run_is_the_same_to_the_last_bit():
    problem = many_dams(48)
    resumed = adp.train(problem, iterations=130, gap_paths=0, resume=adp.train(problem, iterations=85, gap_paths=0))
    assert resumed.training.bound == adp.train(problem, iterations=130, gap_paths=0).training.bound
