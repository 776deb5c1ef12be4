"""The fitted classes sample where their policies go, and every class keeps to its budget."""

import itertools
import types

import cvxpy as cp
import known
import numpy as np
import pytest

import adp
from adp.cli import terminal
from policies.sddp import training as sddp
from policies.value_iteration import effort
from policies.work.progress import listening

CLASSES = ["cuts", "quadratic", "neural", "grid", "tuned"]


def warehouse(limit, unit=1.0):
    """Orders take a stage to arrive. No policy holds over 30, so a larger `limit` never binds."""
    stock, coming = adp.State("stock", 5 * unit, 0, limit * unit), adp.State("coming", 0, 0, limit * unit)
    sold, demand = known.positive("sold"), cp.Parameter(name="demand")
    rows = [sold <= demand, stock.outgoing == stock.incoming + coming.incoming - sold]
    stage = adp.Stage(cp.Maximize((9 * sold - 4 * coming.outgoing - 0.7 * stock.outgoing) / unit), rows)
    return adp.Problem(stage, [stock, coming], adp.independent({"demand": unit * np.array([3, 8, 11, 20])}, 5))


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "unit"), [(30, 1), (2000, 1), (1e9, 1e-3), (np.inf, 1e4)])
@pytest.mark.parametrize("name", ["quadratic", "neural", "grid"])
def test_a_bound_that_never_binds_costs_a_fitted_class_nothing(name, limit, unit):
    problem = warehouse(limit, unit)
    policy = adp.train(problem, name, **{"steps": 200} if name == "neural" else {})
    best = adp.deterministic_equivalent(warehouse(30))
    assert 0.98 * best < adp.simulate(policy, problem.graph.all_paths()).estimate.mean < best + 1e-6
    assert policy.training.guarantee is None or policy.training.guarantee <= best + 1e-6


@pytest.mark.slow
def test_the_samples_follow_a_policy_far_beyond_the_myopic_one():
    # A thousand units are wanted at the end, and are cheap only at first. The myopic policy holds none.
    stock, bought, late = adp.State("stock", 0, lower=0), known.positive("bought"), known.positive("late")
    rows = [stock.outgoing <= stock.incoming + bought + late - cp.Parameter(name="demand")]
    stage = adp.Stage(cp.Parameter(name="price") * bought + 5 * late, rows)
    graph = adp.independent([{"demand": [1]}, {"demand": [1]}, {"demand": np.linspace(500, 1500, 11)}])
    problem = adp.Problem(stage, stock, graph, data={"price": [2, 9, 9]})
    cost = adp.simulate(adp.train(problem, "neural", steps=200), graph.all_paths()).estimate.mean
    assert cost == pytest.approx(adp.deterministic_equivalent(problem), rel=0.02)


def test_past_inflows_are_sampled_only_as_they_occur():
    seen = []

    class Watched(adp.Quadratic):
        def fit(self, samples):
            seen.append(samples.states)
            return super().fit(samples)

    flows = np.random.default_rng(0).lognormal(4, 1.0, (40, 12, 1))
    process = adp.InflowProcess(adp.Autoregression(order=2, n_outcomes=8).fit(adp.Record(flows, ["river"], 1980)))
    water = adp.State("water", 100, 0, 300)
    stage = adp.Stage(cp.pos(90 + water.outgoing - water.incoming - cp.sum(process.inflow)), process.constraints)
    adp.train(adp.Problem(stage, [water, process.state], process.graph), Watched.zero(3), iterations=2)
    assert np.vstack(seen).min() > 0 and np.ptp(np.vstack(seen), axis=0).min() > 100


def test_a_state_that_is_zero_but_for_rounding_does_not_bend_the_fit():
    water, past = adp.State("water", 1, 0, 2), adp.State("past", 1, 0, 2)
    stage = adp.Stage(
        cp.pos(2 + water.outgoing - water.incoming - past.incoming), [past.outgoing == cp.Parameter(name="rain")]
    )
    problem = adp.Problem(
        stage, [water, past], adp.independent([{"rain": [1.0]}, {"rain": [1e-90, 3e-90]}, {"rain": [1.0]}])
    )
    assert adp.train(problem, "quadratic", iterations=1).values.radius.min() > 1e-12


@pytest.fixture
def clock(monkeypatch):
    """A second passes at each look at the clock, so a test counts looks and never depends on the machine."""
    looks = itertools.count()
    monkeypatch.setenv("ADP_THREADS", "1")
    monkeypatch.setattr("policies.stage.program.clock.source", lambda: float(next(looks)))
    return looks


@pytest.mark.slow
@pytest.mark.parametrize("name", CLASSES)
def test_a_limit_cuts_even_the_first_pass_short_and_says_so(name, clock):
    problem = known.costly_spill(40)
    with pytest.warns(adp.ConvergenceWarning, match="too short"):
        policy = adp.train(problem, name, time_limit=30, **{"backend": "highs"} if name == "cuts" else {})
    assert next(clock) < 60 and (policy.training.stopped_by, policy.training.converged) == ("time_limit", False)
    assert policy.training.guarantee is None and np.isfinite(adp.simulate(policy, 5).totals).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CLASSES, "myopic", "lookahead", "schedule"])
def test_with_time_to_spare_every_class_stops_by_itself(name):
    problem, shares = known.three_stage_hydro(), []
    options = {"neural": {"steps": 200}, "tuned": {"batch_paths": 8, "validation_paths": 64}}.get(name, {})
    with listening(lambda title, done, total, detail: shares.append(done / total)):
        policy = adp.train(problem, name, time_limit=1e4, **options)
    assert policy.training.converged is (True if name in CLASSES else None) and bool(shares) == (name in CLASSES)
    if name in CLASSES:
        assert adp.simulate(policy, problem.graph.all_paths()).estimate.mean == pytest.approx(25000 / 3, rel=0.02)


def test_a_grid_is_not_fitted_twice_and_a_default_one_is_refined():
    problem = known.costly_spill(4)
    fixed, coarse, fine = (
        adp.train(problem, "grid", iterations=n, grid=g) for n, g in [(200, 5), (1, None), (3, None)]
    )
    assert (fixed.training.iterations, fixed.training.converged) == (1, True)
    assert fine.training.stage_solves > 4 * coarse.training.stage_solves
    assert adp.deterministic_equivalent(problem) - 1e-9 <= fine.training.guarantee <= coarse.training.guarantee + 1e-9


@pytest.mark.filterwarnings("ignore::adp.ConvergenceWarning")
@pytest.mark.parametrize(("name", "module"), [("cuts", sddp), ("quadratic", effort)])
def test_a_default_effort_shrinks_to_the_budget_and_says_that_it_ran_out(name, module, uruguay, monkeypatch):
    monkeypatch.setattr(module, "DEFAULT_SECONDS", 0.3)
    options = {"grid": None} if name == "quadratic" else {}
    found = adp.compare(uruguay, [name], 10, options={name: options})
    assert found.policies[name].training.stage_solves < 150_000
    assert found.to_dict()["policies"][name]["converged"] is False and "ran out of budget" in repr(found)


@pytest.mark.slow
def test_a_cycle_with_decisions_before_demand():
    stock, order, demands = adp.State("stock", 0, -50, 80), known.positive("order"), np.arange(2.0, 21, 2)
    rows = [stock.outgoing == stock.incoming + order - cp.Parameter(name="demand"), stock.incoming + order >= -30]
    cost = order + 0.5 * cp.pos(stock.outgoing) + 3 * cp.neg(stock.outgoing)
    stage = adp.Stage(cost, [*rows, stock.incoming + order <= 80], here_and_now=[order])
    problem = adp.Problem(stage, stock, adp.independent({"demand": demands}, 1).cyclic(0.7))
    losses = [np.maximum(0.5 * (level - demands), 3 * (demands - level)).mean() for level in demands]
    best = min(demands + (np.array(losses) + 0.7 * demands.mean()) / 0.3)
    assert adp.simulate(adp.train(problem, "quadratic"), 4000).estimate.mean == pytest.approx(best, rel=0.03)


def test_a_log_file_is_told_the_time_left(monkeypatch, capsys):
    times = iter([0.0, 0.0, 5.0, 20.0])
    monkeypatch.setattr(terminal, "time", types.SimpleNamespace(monotonic=lambda: next(times)))
    lines = terminal._ProgressLines()
    for done in (0, 50, 200):
        lines("grid", done, 1000, "pass 1")
    assert capsys.readouterr().err == "grid: 20%, about 80 s left; pass 1\n"
