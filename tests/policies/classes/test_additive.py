"""The class "additive", against extensive forms and known functions."""

import cvxpy as cp
import equinox as eqx
import known
import numpy as np
import pytest
from scipy.optimize import nnls

import adp
from adp import power
from fitting import additive_regression


def pooled_lakes(unit=1.0, n_lakes=24, n_stages=3):
    """Any lake can meet the demand, so away from spills the cost-to-go depends on their sum alone."""
    random = np.random.default_rng(0)
    water = adp.State("water", np.full(n_lakes, unit), 0, 3 * unit)
    released, thermal = cp.Variable(n_lakes, nonneg=True), cp.Variable(4, bounds=[0, np.array([5, 5, 5, 30])])
    rows = [
        water.outgoing <= water.incoming + cp.Parameter(n_lakes, name="inflow") - released,
        cp.sum(released) / unit + cp.sum(thermal) == 30,
    ]
    inflows = unit * np.array([0.1, 0.4, 0.7, 1.2])[:, None] * random.uniform(0.5, 1.5, (4, n_lakes))
    stage = adp.Stage(np.array([1, 2, 5, 20]) @ thermal, rows)
    return adp.Problem(stage, water, adp.independent({"inflow": inflows}, n_stages))


def exact_cost(policy):
    return adp.simulate(policy, policy.problem.graph.all_paths()).estimate.mean


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "options"), [(1, {"directions": np.ones((1, 24))}), (1, {}), (1e5, {})])
def test_many_lakes_come_near_the_optimum_with_given_or_learned_directions(unit, options):
    problem = pooled_lakes(unit)
    optimum, policy = adp.deterministic_equivalent(problem), adp.train(problem, "additive", iterations=4, **options)
    assert exact_cost(adp.train(problem, "myopic")) > 1.3 * optimum
    assert exact_cost(policy) == pytest.approx(optimum, rel=0.02) and policy.training.fallbacks == 0


@pytest.mark.slow
@pytest.mark.parametrize("problem", [known.three_stage_hydro, lambda: known.hydro_valley(True, True), known.farmer])
def test_small_problems_with_markov_states_and_either_sense(problem):
    optimum = adp.deterministic_equivalent(problem())
    assert exact_cost(adp.train(problem(), "additive", iterations=4)) == pytest.approx(optimum, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["integers", "cones"])
def test_integers_and_cones(kind):
    stock, batches = adp.State("stock", 0, 0, 10), cp.Variable(integer=kind == "integers", bounds=[0, 4])
    late = cp.Variable(nonneg=True)
    cost = cp.Parameter(name="price") * batches + 9 * late + (kind == "cones") * 0.1 * stock.outgoing
    cost += cp.norm(cp.hstack([batches, 1])) if kind == "cones" else 0
    rows = [stock.outgoing <= stock.incoming + 2 * batches + late - cp.Parameter(name="demand")]
    graph = adp.independent({"demand": [2, 4]}, 3)
    problem = adp.Problem(adp.Stage(cost, rows), stock, graph, data={"price": [1, 6, 7]})
    policy = adp.train(problem, "additive", iterations=2, n_samples=40)
    assert exact_cost(policy) == pytest.approx(adp.deterministic_equivalent(problem), rel=0.02)


@pytest.mark.slow
def test_a_power_system_gives_its_stored_energy_as_directions_beside_an_autoregression():
    flows = np.random.default_rng(0).lognormal(3.5, 0.5, (30, 12, 1))
    lake = {"storage_hm3": 300, "turbine_m3s": 90}
    parts = [
        power.Demand(name="town", power_mw=260),
        power.Thermal(name="gas", capacity_mw=60, cost_per_mwh=50),
        power.Deficit(name="lost", cost_per_mwh=500),
        power.Hydro(name="upper", inflow="river", downstream="lower", mw_per_m3s=1, **lake),
        power.Hydro(name="lower", mw_per_m3s=2, **lake),
        power.Inflows(record=adp.Record(flows, ["river"]), model="multiplicative", n_outcomes=4),
    ]
    problem = power.System(horizon=power.Horizon(stages=4, step="month"), components=parts).problem()
    policy = adp.train(problem, "additive", iterations=4)
    weights = dict(zip(problem.state_names, policy.values.directions[0, 0]))
    upper, lower = (next(weight for name, weight in weights.items() if dam in name) for dam in ("upper", "lower"))
    # Water in the upper lake passes through both plants.
    assert upper / lower == pytest.approx(3 / 2)
    assert exact_cost(policy) == pytest.approx(adp.deterministic_equivalent(problem), rel=0.02)


@pytest.mark.slow
def test_it_is_saved_whole_and_the_two_engines_agree(tmp_path):
    problem = pooled_lakes()
    policy = adp.train(problem, "additive", iterations=1, directions=np.ones((1, 24)))
    policy.save(tmp_path / "policy.adp")
    loaded, totals = adp.load_policy(tmp_path / "policy.adp"), adp.simulate(policy, 20, engine="numpy").totals
    assert loaded.values.n_given == 1
    np.testing.assert_allclose(adp.simulate(loaded, 20, engine="jax").totals, totals, rtol=1e-9)


@pytest.mark.slow
def test_tuning_moves_misplaced_knots_back():
    problem = pooled_lakes(n_stages=4)
    values = adp.train(problem, "additive", iterations=3, directions=np.ones((1, 24))).values
    knots = values.knots + 6 * (np.arange(values.knots.shape[1]) == 24)[:, None]
    misplaced = adp.greedy(problem, eqx.tree_at(lambda stack: stack.knots, values, knots))
    tuned, optimum = adp.train(problem, "tuned", start=misplaced, iterations=40), adp.deterministic_equivalent(problem)
    assert exact_cost(tuned) - optimum < 0.8 * (exact_cost(misplaced) - optimum)


@pytest.mark.parametrize("directions", [np.ones((1, 3)), np.ones(24), np.full((1, 24), np.nan), np.ones((27, 24))])
def test_directions_that_do_not_fit_are_refused(directions):
    with pytest.raises(adp.InputError, match="directions"):
        adp.train(pooled_lakes(), "additive", directions=directions)


def test_block_pivoting_gives_scipys_nonnegative_least_squares(monkeypatch):
    monkeypatch.setattr(additive_regression, "_RIDGE", 0.0)
    random = np.random.default_rng(0)
    features, targets = random.normal(size=(200, 60)), random.normal(size=200)
    found = additive_regression._nonnegative_solution(features.T @ features, features.T @ targets)
    np.testing.assert_allclose(found, nnls(features, targets)[0], atol=1e-10)


def test_later_passes_are_averaged_and_steep_samples_count_for_less():
    states = np.linspace(0, 1, 50)[:, None]
    earlier = adp.Quadratic.zero(1).fit(adp.Samples(states, states[:, 0] ** 2, 2 * states))
    samples = adp.Samples(states, 3 * states[:, 0] ** 2, 6 * states)
    for n_passes, slope in [(1, 6), (2, 4), (3, 10 / 3), (50, 3)]:
        steadied = adp.value_iteration.DampedAndWeighted().steadied(samples, earlier, n_passes)
        np.testing.assert_allclose(steadied.gradients, slope * steadied.states, atol=1e-6)
        assert (steadied.states < 0.5).mean() > 0.6


@pytest.mark.slow
def test_a_prediction_far_from_the_simulated_cost_is_warned_of():
    class Hopeful(adp.Additive):
        def fit(self, samples):
            return super().fit(samples._replace(values=samples.values - 100))

    with pytest.warns(adp.ConvergenceWarning, match="predicts .* validation paths"):
        adp.train(pooled_lakes(n_lakes=6), Hopeful.zero(6), iterations=2, n_samples=30)
