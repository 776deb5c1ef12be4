"""What comes before SDDP's loop, and around it. Work is counted, never timed."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest

import adp
from markov.graphs import builders
from policies.evaluation import gap
from policies.sddp.outcomes import integer_cuts
from policies.stage.backends import linear
from policies.stage.backends.library import highs
from policies.stage.backends.simplex.batch import CUT_KERNEL
from policies.stage.program import scaling


@pytest.fixture
def calls(monkeypatch):
    def counted(owner, name):
        seen, function = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, **named: seen.append(given) or function(*given, **named))
        return seen

    return counted


def merchant(graph, salvage=0.5):
    """Nothing bounds the stock, and what is left over is sold, so no constant bounds the cost-to-go."""
    stock = adp.State("stock", np.zeros(2), 0)
    bought, sold = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    rows = [
        stock.outgoing == stock.incoming + bought - sold,
        sold <= cp.Parameter(name="demand"),
        sold <= stock.incoming,
    ]
    stage = adp.Stage(np.array([1, 1.2]) @ bought - np.array([3, 2]) @ sold, rows)
    return adp.Problem(stage, stock, graph, terminal=-salvage * cp.sum(stock.outgoing))


@pytest.mark.parametrize(
    "graph",
    [
        adp.independent({"demand": [10, 400, 9000]}, n_stages=4).discounted(0.95),
        adp.scenario_tree({"demand": [[1, 5, 6], [1, 5, 90], [1, 70, 2]]}),
        adp.markov_chain([[{"demand": [1, 2]}, {"demand": [50]}]] * 4, [[0.7, 0.3], [0, 1]], [1, 0]),
    ],
)
def test_a_cost_to_go_without_a_lower_bound_needs_no_future_bound(graph):
    problem = merchant(graph)
    optimum = adp.deterministic_equivalent(problem)
    training = adp.train(problem, iterations=210).training
    assert training.bound == pytest.approx(optimum) and training.convergence[:, 2].max() <= optimum + 1e-7 * abs(
        optimum
    )


def test_first_cuts_hold_under_a_risk_measure():
    problem = merchant(adp.independent([{"demand": [0]}, {"demand": [10, 30]}]))
    # Against the worst case, ten of each are bought.
    assert adp.train(problem, risk=adp.WorstCase(), iterations=20).training.bound == pytest.approx(-10 * (2 + 0.8))


def test_a_problem_that_is_truly_unbounded_says_so():
    with pytest.raises(adp.StageError, match="unbounded"):
        adp.train(merchant(adp.independent({"demand": [1, 2]}, n_stages=3), salvage=1.1))


def test_the_initial_bound_solves_its_many_outcomes_without_highs(calls):
    water, sold = adp.State("water", 50, 0, 100), cp.Variable(nonneg=True)
    stage = adp.Stage(cp.Maximize(cp.Parameter(name="price") * sold), [water.outgoing <= water.incoming + 5 - sold])
    problem = adp.Problem(stage, water, adp.independent({"price": np.arange(1.0, 41)}, n_stages=30))
    runs = calls(highs.highspy.Highs, "run")
    policy = adp.train(problem, iterations=1, gap_paths=0)
    assert not runs and policy.values.intercepts[0, 0] == pytest.approx(-29 * 40 * 105, rel=1e-6)


def test_a_chain_over_the_limit_is_refused_before_any_node_is_built(calls):
    nodes = calls(builders, "Node")
    with pytest.raises(adp.InputError, match="nodes in the graph: 600,000"):
        adp.markov_chain([[None] * 100] * 6000, np.eye(100), np.eye(100)[0])
    assert not nodes


def test_a_large_stage_is_scaled_as_a_factorisation_would_scale_it(monkeypatch, calls):
    def program():
        sizes = 10.0 ** np.random.default_rng(0).uniform(-3, 3, (30, 1))
        amounts = cp.multiply(sizes, cp.Variable((30, 100), nonneg=True))
        rows = [cp.diff(amounts, axis=1) <= 1, cp.sum(amounts, axis=0) == 40]
        return adp.Problem(adp.Stage(cp.sum(amounts), rows), [], adp.independent(None, 1))._compiled.program

    factorisations = calls(scaling, "spsolve")
    iterative = program().scales
    assert not factorisations
    monkeypatch.setattr(scaling, "_MOST_FACTORISED", np.inf)
    assert np.abs(np.log2(iterative.columns / program().scales.columns)).max() <= 1


def test_cuts_in_another_layout_compile_nothing(small):
    problem, _, paths = small
    values = adp.train(problem, iterations=5).values
    totals = adp.simulate(adp.greedy(problem, values), paths).totals
    n_compiled = len(CUT_KERNEL.compiled.overloads)
    for change in (np.asfortranarray, lambda array: array.repeat(2, axis=-1)[..., ::2]):
        policy = adp.greedy(problem, jax.tree.map(change, values))
        assert adp.simulate(policy, paths).totals == pytest.approx(totals)
    assert len(CUT_KERNEL.compiled.overloads) == n_compiled


def test_feasibility_cuts_are_made_only_where_the_passes_go():
    """The feasible stocks have a facet for each subset of the products."""
    stock, made = adp.State("stock", np.full(9, 4.0), 0, 20), cp.Variable(9, nonneg=True)
    rows = [stock.outgoing == stock.incoming + made - cp.Parameter(9, name="demand"), cp.sum(made) <= 45]
    demands = [{"demand": np.random.default_rng(k).uniform(2 + k, 3 + 2 * k, (2, 9))} for k in range(4)]
    problem = adp.Problem(adp.Stage(np.linspace(1, 2, 9) @ stock.outgoing, rows), stock, adp.independent(demands))
    policy, optimum = adp.train(problem), adp.deterministic_equivalent(problem)
    assert policy.training.bound == pytest.approx(optimum, rel=1e-3)
    assert adp.simulate(policy, problem.graph.all_paths()).estimate.mean == pytest.approx(optimum, rel=1e-3)
    assert 0 < sum(map(len, policy.problem._compiled.feasibility_cuts.values())) < 2**9 / 4


def test_the_gap_on_a_cycle_stops_early_and_agrees_with_the_whole_sum(monkeypatch, calls):
    water, thermal = adp.State("water", 90, 0, 100), cp.Variable(nonneg=True)
    balance = water.outgoing <= water.incoming + cp.Parameter(name="inflow") - (30 - thermal)
    graph = adp.independent({"inflow": [5, 25, 45]}, n_stages=1).cyclic(0.9)
    problem = adp.Problem(adp.Stage(thermal + 4 * cp.pos(thermal - 10), [balance]), water, graph)
    train = functools.partial(adp.train, problem, iterations=1, gap_paths=400)
    steps = calls(gap, "_successors")
    short = train().training.gap
    assert len(steps) < graph.n_steps / 3
    monkeypatch.setattr(gap, "_TAIL_WEIGHT", 1e-30)
    assert 1e-6 < short.estimate == pytest.approx(train().training.gap.estimate, rel=0.01)


def lot_sizing(is_declared=False):
    stock = adp.State("stock", 0, 0, 7, integer=is_declared)
    made, is_set_up = cp.Variable(integer=True, bounds=[0, 7]), cp.Variable(boolean=True)
    lost = cp.Variable(integer=True, bounds=[0, 9])
    rows = [made <= 7 * is_set_up, stock.outgoing == stock.incoming + made + lost - cp.Parameter(name="demand")]
    stage = adp.Stage(9 * is_set_up + 0.7 * stock.outgoing + 5 * lost, rows)
    return adp.Problem(stage, stock, adp.independent({"demand": [1, 4]}, n_stages=4))


def test_a_state_that_is_whole_by_implication_closes_the_gap(tmp_path):
    problem = lot_sizing()
    optimum, paths = adp.deterministic_equivalent(problem), problem.graph.all_paths()
    policy = adp.train(problem, iterations=70)
    assert policy.training.bound == pytest.approx(optimum)
    policy.save(tmp_path / "lots.adp")
    for same in (adp.load_policy(tmp_path / "lots.adp"), adp.greedy(problem, policy.values)):
        assert adp.simulate(same, paths).estimate.mean == pytest.approx(optimum)
    assert adp.train(problem, resume=tmp_path / "lots.adp", iterations=72).training.bound == pytest.approx(optimum)
    assert (
        adp.simulate(adp.train(problem, "lookahead", horizon=1, terminal=policy), paths).estimate.mean >= optimum - 1e-6
    )
    # An observation need not be whole.
    assert adp.simulate(policy, problem.graph.replay({"demand": [[1.5, 1, 4, 1]]})).states[
        0, 0, 0
    ] % 1 == pytest.approx(0.5)


def test_a_tight_relaxation_needs_no_branch_and_bound(calls):
    parked = adp.State("parked", [3, 2], 0, 5, integer=True)
    moved = cp.Variable(2, integer=True, bounds=[0, 5])
    rows = [moved <= parked.incoming, moved <= cp.Parameter(2, name="orders")]
    rows += [parked.outgoing == parked.incoming - moved + moved[::-1]]
    graph = adp.independent({"orders": [[0, 3], [2, 1]]}, n_stages=3)
    problem = adp.Problem(adp.Stage(cp.Maximize(np.array([1, 2]) @ moved), rows), parked, graph)
    optimum = adp.deterministic_equivalent(problem)
    searches = calls(linear, "solve_integer")
    assert adp.train(problem).training.bound == pytest.approx(optimum) and not searches


def test_lifted_cuts_are_valid_and_tight_at_binary_states(monkeypatch, calls):
    monkeypatch.setattr(integer_cuts, "_MOST_SEARCHED", 0)
    lifted = calls(integer_cuts.IntegerCuts, "_lifted")
    problem = lot_sizing(is_declared=True)
    assert adp.train(problem, iterations=100).training.bound == pytest.approx(adp.deterministic_equivalent(problem))
    assert lifted
