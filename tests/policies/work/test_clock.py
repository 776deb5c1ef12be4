"""Time limits, on a clock that moves only when it is read, or when a test says so."""

import itertools

import clarabel
import cvxpy as cp
import highspy
import numpy as np
import pytest

import adp
from policies.stage.program import clock

pytestmark = pytest.mark.filterwarnings("ignore::adp.ConvergenceWarning")


class Ticking:
    """Each reading takes `tick` seconds, so work that never reads the clock is all that can overrun a limit."""

    def __init__(self):
        self.tick = 0.01
        self.time = 0.0

    def __call__(self):
        self.time += self.tick
        return self.time


@pytest.fixture
def ticking(monkeypatch):
    monkeypatch.setenv("ADP_THREADS", "1")
    monkeypatch.setattr(clock, "source", source := Ticking())
    return source


def reservoir(n_stages=12, curve=lambda thermal: thermal + 4 * cp.pos(thermal - 10), most=100):
    water, thermal = adp.State("water", 50, 0, 100), cp.Variable(name="thermal", bounds=[0, most])
    balance = water.outgoing <= water.incoming + cp.Parameter(name="inflow") - (30 - thermal)
    graph = adp.independent({"inflow": np.linspace(10, 40, 9)}, n_stages)
    return adp.Problem(adp.Stage(curve(thermal), [balance]), water, graph)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("cuts", "quadratic", "neural", "grid", "tuned", "rule")),
        ("cuts", {"risk": adp.Entropic(aversion=0.1), "backend": "highs"}),
        ("cuts", {"gap_paths": 100_000}),
    ],
)
def test_every_class_ends_within_its_limit_with_a_policy(ticking, name, options):
    policy = adp.train(reservoir(), name, time_limit=10, **options)
    assert ticking.time <= 1.1 * 10 + 2
    assert np.isfinite(adp.simulate(policy, 4).estimate.mean)


@pytest.mark.parametrize("name", ["cuts", "grid", "myopic"])
def test_the_search_for_feasibility_cuts_keeps_to_the_limit(ticking, name):
    ticking.tick = 0.002
    problem = reservoir(n_stages=8, most=15)
    adp.train(problem, name, time_limit=0.5)
    assert ticking.time <= 1.1 * 0.5 + 2
    # A search that was cut short is not remembered as the whole one.
    assert adp.simulate(adp.train(problem, "myopic"), 200).states.min() >= -1e-9


def test_a_limit_that_ends_before_any_policy_says_so(ticking):
    ticking.tick = 1.0
    with pytest.raises(adp.InputError, match="time limit of 2 s ended before 'cuts' had any policy"):
        adp.train(reservoir(), "cuts", time_limit=2)


def test_branch_and_bound_is_given_the_time_left(monkeypatch):
    """The clock stands just before the deadline, so HiGHS has a moment for a search that would take hours."""
    times = itertools.chain([0.0], itertools.repeat(1.05 * 5 + 1 - 0.01))
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    chosen, stock = cp.Variable(50, boolean=True), adp.State("stock", 0, 0, 1)
    stage = adp.Stage(cp.norm1(weights @ chosen - weights.sum(axis=1) // 2), [stock.outgoing == chosen[0]])
    problem = adp.Problem(stage, stock, adp.independent(None, n_stages=2))
    limits, run = [], highspy.Highs.run
    monkeypatch.setattr(highspy.Highs, "run", lambda model: limits.append(model.getOptions().time_limit) or run(model))
    monkeypatch.setattr(clock, "source", times.__next__)
    with pytest.raises(adp.InputError, match="time limit"):
        adp.train(problem, "cuts", time_limit=5, integer_cuts="lagrangian")
    assert limits[-1] == pytest.approx(0.01)


def test_clarabel_is_given_the_time_left(ticking, monkeypatch):
    limits, solver = [], clarabel.DefaultSolver
    problem = reservoir(3, curve=lambda thermal: cp.exp(thermal / 20))
    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *given: limits.append(given[-1].time_limit) or solver(*given))
    adp.train(problem, "cuts", time_limit=10)
    assert ticking.time <= 13 and limits[0] > limits[-1] and max(limits) <= 11.5


def test_compiling_stops_every_clock_but_nothing_else_does(ticking):
    ticking.tick = 0
    with clock.ending_after(10), clock.ending_after(30):
        ticking.time += 4
        with clock.stopped():
            ticking.time += 100
            clock.check_deadline()
        assert clock.seconds_left() == 6


def test_a_comparison_fits_foresight_into_its_limit(ticking):
    problem = reservoir()
    whole = adp.foresight(problem, 3000)
    ticking.tick = 0.05
    comparison = adp.compare(problem, ["myopic"], 3000, time_limit=1)
    count = comparison.foresight.n
    assert 2 <= count < 3000 and np.isnan(comparison.foresight_totals[count:]).all()
    assert comparison.foresight_totals[:count] == pytest.approx(whole[:count])
    regret = comparison.simulations["myopic"].totals[:count] - whole[:count]
    assert comparison.difference("myopic", "foresight").mean == pytest.approx(regret.mean())
    assert f"only the first {count:,} of the 3,000 paths" in " ".join(repr(comparison).split())
