"""A contract signed before the demand is known, in every class."""

import cvxpy as cp
import known
import numpy as np
import pytest

import adp


def contract(n_stages, gas=20.0, pipe=7.0):
    """Gas costs 2 if it is ordered in advance, and the rest of a demand of 4 or 9 costs 11."""
    store, demand = adp.State("store", gas, 0, 30), cp.Parameter(name="demand")
    ordered, spot = known.positive("ordered"), known.positive("spot")
    rows = {
        "balance": store.outgoing == store.incoming - ordered,
        "stored": ordered <= store.incoming,
        "pipe": ordered <= pipe,
        "served": ordered + spot >= demand,
    }
    stage = adp.Stage(2 * ordered + 11 * spot, rows, here_and_now=[ordered])
    return adp.Problem(stage, store, adp.independent({"demand": [4.0, 9.0]}, n_stages))


@pytest.mark.parametrize("name", ["myopic", "cuts", "grid"])
def test_one_stage_is_solved_exactly(name, tmp_path):
    problem = contract(1)
    adp.train(problem, name).save(tmp_path / "policy.adp")
    run = adp.simulate(adp.load_policy(tmp_path / "policy.adp"), problem.graph.all_paths())
    assert run.estimate.mean == pytest.approx(2 * 7 + 11 * 2 / 2, rel=1e-4)


@pytest.mark.parametrize("name", ["schedule", "lookahead"])
def test_a_plan_orders_for_the_mean_demand_or_better(name):
    problem = contract(1)
    cost = adp.simulate(adp.train(problem, name), problem.graph.all_paths()).estimate.mean
    assert 25 - 1e-3 <= cost <= 2 * 6.5 + 11 * 2.5 / 2 + 1e-3


def test_the_grid_keeps_its_guarantee():
    problem = contract(3, gas=15)
    optimum = adp.deterministic_equivalent(problem)
    assert optimum - 1e-6 <= adp.train(problem, "grid").training.guarantee <= 1.1 * optimum


def test_prices_and_water_values_are_the_optimum_s_slopes():
    def optimum(**changes):
        return adp.deterministic_equivalent(contract(1, **changes))

    def recorded(**changes):
        policy = adp.train(problem := contract(1, **changes), iterations=20)
        return adp.simulate(policy, problem.graph.all_paths(), record=True), policy.decide(0, None, {"demand": 4.0})

    run, decision = recorded(gas=5)
    np.testing.assert_allclose([*run.water_values.ravel(), *decision.water_values], optimum(gas=5) - optimum(gas=6))
    run, decision = recorded()
    np.testing.assert_allclose([*run.prices["pipe"].ravel(), decision.prices["pipe"]], optimum() - optimum(pipe=8))
