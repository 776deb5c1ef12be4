"""From the turbined flow to power."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from adp.power.core.builder import StageBuilder, constants, having, placement
from adp.power.core.component import blaming_field
from adp.power.water.head import PowerFit, fit_power
from adp.power.water.network import HM3_PER_M3S_HOUR, Network
from markov.errors import InputError


def power_fits(network: Network, stage: StageBuilder) -> dict[str, PowerFit]:
    """For the plants whose power depends on their head. A note gives each fit's error."""
    ledger = stage._ledger
    fits = {}
    for plant in (plant for plant in network.plants if plant.power_points is not None or plant.head_m is not None):
        place = network.places[network.index[network.start(plant)]]
        levels = (0.0, 0.0)
        if network.has_storage(place.name):
            levels = ledger.known(place, "min_storage_hm3").min(), ledger.known(place, "storage_hm3").max()
        with blaming_field(plant, "its power"):
            fits[plant.name] = fit = fit_power(plant, ledger.known(plant, "turbine_m3s").max(), levels)
        ledger.shared.notes.append(
            f"The power of {plant.name} is fitted by {len(fit.planes)} planes, which miss it by {fit.mean_error:.1%} "
            f"of its most on average, and by {fit.worst_error:.1%} at worst."
        )
    return fits


def productivity(plant: Any, fits: dict[str, PowerFit]) -> float:
    """MW for each m³/s; the mean, if that varies."""
    if plant.name in fits:
        return fits[plant.name].mw_per_m3s
    return plant.mw_per_m3s if plant.mw_per_m3s is not None else plant.capacity_mw / plant.turbine_m3s


def add_turbines(
    network: Network, stage: StageBuilder, fits: dict[str, PowerFit], levels: dict[str, Any]
) -> cp.Variable:
    """The turbined flows (n_plants, n_blocks). `levels` is each reservoir's mean storage over the stage."""
    plants = network.plants
    turbined = stage.variable("turbined_m3s", network.plants)
    stage.bound("turbined_m3s", _with_shortfall(stage, plants, turbined), plants, lower="min_turbine_m3s")
    stage.bound("turbined_m3s", turbined, plants, upper="turbine_m3s")
    rates = np.array([0.0 if plant.name in fits else productivity(plant, fits) for plant in plants])
    power = stage.scaled(rates, turbined)
    most = stage.scaled(rates, stage.quantity(plants, "turbine_m3s"))
    if rows := [row for row, plant in enumerate(plants) if plant.name in fits]:
        curved = [
            _under_planes(plants[row], fits, turbined[row], levels.get(network.start(plants[row]), 0.0), stage)
            for row in rows
        ]
        power, most = (
            linear + placement(rows, len(plants)) @ cp.vstack(part) for linear, part in zip((power, most), zip(*curved))
        )
    if rows := having(plants, "outage_mw"):
        _require_within(stage, [plants[row] for row in rows], fits)
        most = most - stage.quantity(plants, "outage_mw")
        stage.constrain("hydro_mw upper bound", power[rows] <= most[rows], [plants[row] for row in rows])
    stage.output("hydro_mw", power, plants)
    stage.inject(plants, power)
    if rows := having(plants, "cost_per_mwh"):
        stage.add_energy_cost(stage.quantity([plants[row] for row in rows], "cost_per_mwh"), power[rows])
    stage._ledger.offer("production", plants, power)
    stage._ledger.offer("headroom", plants, most - power)
    return turbined


def _with_shortfall(stage: StageBuilder, plants: Sequence[Any], turbined: cp.Variable) -> cp.Expression:
    """`turbined`, plus what is missed of the minimum where that is allowed, at its cost."""
    rows = sorted(set(having(plants, "min_turbine_m3s")) & set(having(plants, "shortfall_cost_per_hm3")))
    if not rows:
        return turbined
    stage._ledger.shared.corrections["a shortfall cost also covers the minimum turbined flow"] = ("stages",)
    lenient = [plants[row] for row in rows]
    missed = stage.variable("turbine_shortfall_m3s", lenient)
    stage.add_cost(HM3_PER_M3S_HOUR * stage.scaled(constants(lenient, "shortfall_cost_per_hm3"), missed) @ stage.hours)
    return turbined + placement(rows, len(plants)) @ missed


def _capacity(plant: Any, fits: dict[str, PowerFit], stage: StageBuilder) -> np.ndarray:
    """(n_stages, n_blocks) in MW, when the reservoir is full."""
    flows = stage._ledger.known(plant, "turbine_m3s")
    if plant.name not in fits:
        return productivity(plant, fits) * flows
    return 0 * flows + (fits[plant.name].most_mw if plant.capacity_mw is None else plant.capacity_mw)


def _require_within(stage: StageBuilder, plants: Sequence[Any], fits: dict[str, PowerFit]) -> None:
    for plant in plants:
        outage = stage._ledger.known(plant, "outage_mw")
        capacity = _capacity(plant, fits, stage)
        excesses = np.argwhere(outage > capacity * (1 + 1e-9))
        if len(excesses):
            place = tuple(excesses[0])
            raise InputError(f"hydro {plant.name!r}: outage_mw = {outage[place]:g} is above its {capacity[place]:g} MW")


def _under_planes(
    plant: Any, fits: dict[str, PowerFit], flow: Any, level: Any, stage: StageBuilder
) -> tuple[Any, np.ndarray]:
    """The power (n_blocks,), and the most that it can be."""
    planes = fits[plant.name].planes
    power = cp.Variable(len(stage.hours), nonneg=True)
    rows = [power - by_flow * flow - by_level * level - constant for by_flow, by_level, constant in planes]
    stage.constrain(f"head of {plant.name}", cp.vstack(rows) <= 0)
    most = _capacity(plant, fits, stage)[0]
    stage.constrain(f"{plant.name} power upper bound", power <= most)
    return power, most
