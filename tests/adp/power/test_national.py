"""What a national case must be able to say, each against a cost that is worked out by hand."""

import numpy as np
import pytest

import adp
from adp import power

TOWN = power.Demand(name="town", power_mw=90)
GAS = power.Thermal(name="gas", capacity_mw=300, cost_per_mwh=70)
RIVERS = [power.Hydro(name=name, inflow_m3s=20, turbine_m3s=50, mw_per_m3s=2) for name in ("east", "west")]
LAKE = power.Hydro(name="lake", storage_hm3=10, initial_hm3=3.6, turbine_m3s=500, mw_per_m3s=1)


def cost(*parts, **horizon):
    horizon = power.Horizon(**horizon or {"stages": 2, "hours": 10})
    return adp.deterministic_equivalent(power.System(horizon=horizon, components=[GAS, *parts]).problem())


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"terms": {"east.hydro_mw": 1, "west.turbined_m3s": 2}, "at_most": [50, 70]}, 10 * 70 * (40 + 20)),
        ({"terms": {"gas.thermal_mw": 1, "east.hydro_mw": -1}, "at_least": 30, "at_most": 90}, 20 * 70 * 40),
        ({"terms": {"east.hydro_mw": 1, "west.hydro_mw": 1}, "at_most": 50, "violation_cost": 5}, 20 * (700 + 150)),
    ],
)
def test_a_limit_across_components(fields, expected):
    assert cost(TOWN, *RIVERS, power.Constraint(name="joint", **fields)) == pytest.approx(expected)


def test_a_limit_on_storage_holds_at_the_end_of_each_stage():
    # Half of the lake's 1,000 MWh must stay.
    limit = power.Constraint(name="reserve", terms={"lake.storage_hm3": 1}, at_least=1.8)
    assert cost(TOWN, LAKE, limit, stages=2, hours=10, blocks=[0.4, 0.6]) == pytest.approx(70 * (1800 - 500))


@pytest.mark.parametrize("key", ["north.hydro_mw", "east.thermal_mw", "east.power", "hydro_mw"])
def test_a_term_that_names_no_result_is_refused(key):
    with pytest.raises(adp.InputError, match=f"joint.*{key}"):
        cost(TOWN, *RIVERS, power.Constraint(name="joint", terms={key: 1}, at_most=1))


@pytest.mark.parametrize("hours", [[3, 9], [[3, 9]], [[2, 4], [6, 12]]])
def test_the_hours_of_the_blocks_give_a_stage_its_length(hours):
    assert cost(TOWN, stages=2, hours_by_block=hours) == pytest.approx(24 * 90 * 70)


def test_a_hydro_plant_runs_only_while_it_is_the_cheaper():
    plant = power.Hydro(name="plant", inflow_m3s=20, turbine_m3s=50, mw_per_m3s=2, cost_per_mwh=[10, 80])
    assert cost(TOWN, plant) == pytest.approx(10 * (40 * 10 + 50 * 70 + 90 * 70))


def test_a_demand_needs_no_value_of_its_own_only_if_a_source_sets_it():
    town, values = power.Demand(name="town"), {"town.power_mw": [[10, 10], [50, 50]]}
    assert cost(town, power.Noise(name="load", values=values)) == pytest.approx(20 * 30 * 70)
    for sources in ([], [power.Noise(name="load", values=values, relative=True)]):
        with pytest.raises(adp.InputError, match="power_mw"):
            cost(town, *sources)


def test_a_growing_wind_farm_with_random_wind():
    wind = power.Renewable(name="wind", capacity_mw=[40, 200], availability=1)
    noise = power.Noise(name="weather", values={"wind.availability": [[0.25, 0.25], [0.75, 0.75]]})
    assert cost(TOWN, wind, noise) == pytest.approx(10 * 70 * ((80 + 60) / 2 + (40 + 0) / 2))


def test_evaporation_by_stage():
    lake = power.Hydro(**LAKE.model_dump(exclude_unset=True), evaporation_per_day=[0.1, 0.5, 0])
    town = power.Demand(name="town", power_mw=[0, 0, 90])
    assert cost(town, lake, stages=3, step="day") == pytest.approx(70 * (24 * 90 - 1000 * 0.9 * 0.5))


def test_a_minimum_turbined_flow_is_missed_at_its_cost():
    fields = {"inflow_m3s": 20, "turbine_m3s": 50, "mw_per_m3s": 2, "min_turbine_m3s": 45}
    plant = power.Hydro(name="plant", shortfall_cost_per_hm3=1000, **fields)
    assert cost(TOWN, plant) == pytest.approx(20 * (50 * 70 + 25 * 0.0036 * 1000))


def autoregressive(**fields):
    flows = 40 + np.convolve(np.random.default_rng(1).normal(0, 3, 602), [1, 0.8, 0.6], "valid").reshape(50, 12, 1)
    inflows = power.Inflows(record=adp.Record(flows, ["river"]), lags=2, negative_cost_per_hm3=1e6, **fields)
    plant = power.Hydro(name="plant", inflow="river", turbine_m3s=200, mw_per_m3s=1)
    return flows[:, :, 0], cost(TOWN, plant, inflows, stages=1, step="month")


def test_an_autoregression_starts_from_the_latest_inflows():
    flows, found = autoregressive(model="additive", initial_m3s={"river": [30, 45]})
    weights = np.linalg.lstsq(np.column_stack([np.ones(49), flows[:-1, 11], flows[:-1, 10]]), flows[1:, 0])[0]
    assert 90 - found / 744 / 70 == pytest.approx(weights @ [1, 30, 45], rel=0.02)


@pytest.mark.parametrize(
    ("model", "latest"), [("additive", {"rivre": [1, 2]}), ("additive", {"river": [1]}), ("pca", {"river": [1, 2]})]
)
def test_latest_inflows_that_do_not_fit_are_refused(model, latest):
    with pytest.raises(adp.InputError, match="initial_m3s"):
        autoregressive(model=model, initial_m3s=latest)


@pytest.mark.slow
def test_foresight_on_brazils_plants_equals_an_independent_program(data):
    problem = adp.load_case(data / "brazil-plants/one-block.toml")
    costs = adp.foresight(problem, problem.history[[1951 - 1931, 2014 - 1931]])
    assert costs == pytest.approx([135_118_832_830, 110_138_924_899], rel=1e-8)
