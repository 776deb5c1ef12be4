import cvxpy as cp
import known
import numpy as np
import pytest
from random_graphs import random_graph, random_problem

import adp


@pytest.mark.parametrize("check", adp.testing.CHECKS)
@pytest.mark.parametrize("family", [adp.Cuts, adp.Grid, adp.Quadratic, adp.Neural])
def test_every_family_meets_the_contract(family, check):
    check(family.zero(2))


def test_the_contract_catches_a_false_declaration():
    class Boastful(adp.Grid):
        is_lower_bound = True

    with pytest.raises(AssertionError, match="is_lower_bound"):
        adp.testing.CHECKS[3](Boastful.zero(2))


@pytest.mark.parametrize("options", [{}, {"gradient_weight": 1.0, "sampling": "visited"}])
def test_the_quadratic_family_reproduces_the_riccati_solution(options):
    a = np.array([[1, 0.3], [-0.2, 0.9]])
    b = np.array([[0.1], [1]])
    q = np.array([[2, 0.5], [0.5, 1]])
    r = 0.7
    x = adp.State("x", [1, -2])
    u = cp.Variable(1, name="u")
    noise = np.array([[0.5, 0.1], [-0.5, -0.1]])
    moves = [x.outgoing == a @ x.incoming + b @ u + cp.Parameter(2, name="w")]
    stage = adp.Stage(cp.quad_form(x.outgoing, q) + r * cp.sum_squares(u), moves)
    policy = adp.train(adp.Problem(stage, x, adp.independent({"w": noise}, 5)), "quadratic", **options)
    p, constant = np.zeros((2, 2)), 0.0
    for stage in reversed(range(5)):
        for state in np.array([[1.0, 2], [-3, 0.5], [0, 0]]):
            assert policy.value(stage, state) == pytest.approx(state @ p @ state + constant, rel=1e-5, abs=1e-5)
        gain = np.linalg.solve(r + b.T @ (q + p) @ b, b.T @ (q + p))
        kept = q + p - (q + p) @ b @ gain
        p, constant = a.T @ kept @ a, constant + noise[0] @ kept @ noise[0]
    assert policy.training.predicted == pytest.approx(x.initial @ p @ x.initial + constant, rel=1e-6)
    assert policy.decide(0, None, {"w": [0, 0]}).variables["u"] == pytest.approx(-gain @ a @ x.initial, rel=1e-5)


def test_the_semidefinite_fit_of_a_saddle_is_the_nearest_convex_quadratic(x64):
    axis = np.linspace(-1, 1, 7)
    states = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    fit = adp.Quadratic.zero(2).fit(adp.Samples(states, states**2 @ [3, -1], 2 * states * [3, -1]))
    np.testing.assert_allclose([fit(own) for own in states], 3 * states[:, 0] ** 2 - (axis**2).mean(), atol=1e-5)


def test_myopic_keeps_the_most_stored_energy(uruguay):
    # Demand is met from the dams alone in many ways; releasing Salto's flood keeps all the others' water.
    decision = adp.train(uruguay, "myopic").decide(14, [4000, 100, 600, 1500], {"inflow": [0, 0, 30_000]})
    lacking = decision.variables["demand_mw"].sum() - 945
    worth = np.cumsum([333 / 1372.8, 108 / 828, 155.2 / 680])[::-1]
    assert decision.objective == pytest.approx(0, abs=1e-6) and decision.state[3] == pytest.approx(1500)
    assert worth @ ([4000, 100, 600] - decision.state[:3]) == pytest.approx(lacking * 168 * 0.0036)


@pytest.fixture(scope="module")
def small():
    problem = random_problem(random_graph("markov", np.random.default_rng(2)))
    return problem, adp.deterministic_equivalent(problem), problem.graph.all_paths()


def test_the_grid_guarantees_its_cost_and_a_large_one_is_refused(small):
    problem, best, paths = small
    policy = adp.train(problem, "grid", grid=4)
    assert best - 1e-9 <= adp.simulate(policy, paths).estimate.mean <= policy.training.guarantee + 1e-9
    assert 0 <= adp.train(problem, "grid", grid=31).training.guarantee - best < (policy.training.guarantee - best) / 10
    with pytest.raises(adp.InputError, match="40,000 points"):
        adp.train(problem, "grid", grid=200)


def test_without_uncertainty_lookahead_and_schedule_are_optimal():
    whole = random_graph("tree", np.random.default_rng(0)).all_paths().values[0]
    stages = [{"inflow": [own[:2]], "cap": [own[2]], "price": [own[3]], "loss": [own[4]]} for own in whole]
    problem = random_problem(adp.independent(stages).discounted(0.8))
    best = adp.deterministic_equivalent(problem)
    policies = [adp.train(problem, "lookahead", horizon=None), adp.train(problem, "schedule")]
    policies.append(adp.train(problem, "lookahead", horizon=1, terminal=adp.train(problem)))
    assert [adp.simulate(own, 1).totals[0] for own in policies] == pytest.approx([best] * 3, rel=1e-6)
    assert adp.simulate(adp.train(problem, "lookahead", horizon=0), 1).totals[0] > best + 1e-3


@pytest.mark.parametrize(
    ("demands", "inflows", "costs"),
    [((0, 10), [0, 40], [0, 0]), ((10, 10), [0, 0, 0, 20], [10, 10, 10, 0])],
    ids=["keeps what the expected inflow would replace", "puts off what the wet outcome saves"],
)
def test_lookahead_breaks_the_ties_of_its_plan(demands, inflows, costs):
    water, spill = adp.State("water", 10, 0, 10), cp.Variable(nonneg=True)
    hydro, thermal = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    balance = water.outgoing == water.incoming + cp.Parameter(name="inflow") - hydro - spill
    stage = adp.Stage(thermal, [balance, hydro + thermal == cp.Parameter(name="demand")])
    graph = adp.independent([{"inflow": [0]}, {"inflow": inflows}])
    policy = adp.train(adp.Problem(stage, water, graph, data={"demand": list(demands)}), "lookahead")
    assert adp.simulate(policy, graph.all_paths()).totals == pytest.approx(costs, abs=1e-9)


def test_a_schedule_holds_its_plan_wherever_it_can():
    policy = adp.train(known.three_stage_hydro(), "schedule", plan=[[150], [180], [0]])
    found = adp.simulate(policy, policy.problem.graph.replay({"inflow": [[0, 100, 0], [0, 0, 0]]}))
    np.testing.assert_allclose(found.states[..., 0], [[150, 180, 0], [150, 150, 0]])
    np.testing.assert_allclose(found.totals, [5000 + 8000, 5000 + 15000])


@pytest.mark.parametrize("name", ["cuts", "quadratic", "neural", "tuned", "grid", "lookahead", "schedule", "myopic"])
def test_every_class_records_decisions_that_explain_its_costs_and_states(name):
    options = {"neural": {"steps": 5}, "tuned": {"iterations": 1}}.get(name, {})
    policy = adp.train(known.three_stage_hydro(), name, **options)
    found = adp.simulate(policy, paths := policy.problem.graph.all_paths(), record=True)
    hydro, thermal, spill = (found.variables[own] for own in ("hydro", "thermal", "spill"))
    np.testing.assert_allclose(found.objectives, [50, 100, 150] * thermal, atol=1e-3)
    levels = 200 + (paths.values[..., 0] - hydro - spill).cumsum(axis=1)
    np.testing.assert_allclose(found.states[..., 0], levels, atol=1e-4)


def test_tuning_improves_on_its_start_on_fresh_paths():
    problem = known.costly_spill(6)
    start = adp.train(problem, "quadratic", sampling="grid")
    poor = adp.greedy(problem, start.values.constrained((start.values.root, start.values.slope - 2)))
    found = adp.compare(
        problem, [poor, adp.train(problem, "tuned", start=poor, iterations=60, learning_rate=0.1)], 2000
    )
    assert found.difference("greedy", "tuned").interval()[0] > 0


def test_foresight_is_each_paths_own_optimum(small):
    problem, _, paths = small
    for values, found in zip(paths.values[::5], adp.foresight(problem, paths)[::5]):
        stages = [{"inflow": [own[:2]], "cap": [own[2]], "price": [own[3]], "loss": [own[4]]} for own in values]
        assert found == pytest.approx(adp.train(random_problem(adp.independent(stages))).training.bound)


@pytest.mark.parametrize("size", [0.0, 3.0, -40.0])
def test_the_penalised_bound_holds_for_deliberately_bad_values(small, size):
    (problem, best, paths), random = small, np.random.default_rng(0)
    bad = [adp.Cuts.of(size * random.normal(size=(3, 2)), size * random.normal(size=3)) for _ in problem.graph.names]
    for refinements in (0, 3):
        assert adp.penalised_bound(adp.greedy(problem, bad), paths, refinements=refinements).mean <= best + 1e-7


def test_the_penalised_bound_of_good_values_beats_foresight(small):
    problem, best, paths = small
    plain = paths.probabilities @ adp.foresight(problem, paths)
    found = adp.penalised_bound(adp.train(problem, iterations=200), paths).mean
    assert (plain + best) / 2 < found <= best + 1e-7


def test_differences_are_paired_and_means_over_shards_are_pooled():
    found = adp.compare(problem := known.costly_spill(6), ["myopic", "cuts"], 5000, seed=4)
    gaps = found.simulations["myopic"].totals - found.simulations["cuts"].totals
    difference = found.difference("myopic", "cuts")
    pooled = adp.estimate_cost(found.policies["cuts"], 5000, seed=4)
    assert (difference.mean, difference.stderr) == pytest.approx((gaps.mean(), gaps.std(ddof=1) / 5000**0.5))
    assert (pooled.mean, pooled.stderr) == pytest.approx(tuple(found.to_frame().loc["cuts", ["mean", "stderr"]]))
    assert (adp.foresight(problem, found.paths) <= found.simulations["cuts"].totals + 1e-7).all()


def test_fits_never_see_the_unbounded_slopes_at_an_empty_reservoir():
    slopes = []

    class Watched(adp.Quadratic):
        def fit(self, samples):
            slopes.extend(samples.gradients.ravel())
            return super().fit(samples)

    adp.train(known.three_stage_hydro(), Watched.zero(1), grid=3)
    assert min(slopes) == pytest.approx(-150, rel=1e-5)


def test_the_penalised_bound_does_not_probe_negative_past_inflows(monkeypatch):
    policy = adp.train(adp.load_case("guatemala"), iterations=100)
    monkeypatch.delattr("policies.stage.host.solve_afresh")
    low, high = adp.penalised_bound(policy, 20).interval(0.999)
    assert 0.99 * policy.training.bound < low < policy.training.gap.expected and high > low
