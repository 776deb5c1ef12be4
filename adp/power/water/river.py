"""The flows of a stage, and the balance of water at each place: over the stage, and without storage in each block."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from adp.power.core.builder import StageBuilder, constants, having, placement
from adp.power.core.component import blaming_field
from adp.power.water.losses import unmet_losses
from adp.power.water.network import HM3_PER_M3S_HOUR, Network
from adp.power.water.storage import add_storage
from adp.power.water.travel import Reach, add_travel
from adp.power.water.turbines import add_turbines, power_fits, productivity


class Flows(NamedTuple):
    """`m3s` (n, n_blocks) leaves where each of `units` starts, for `ends`. It takes their time if it `travels`."""

    units: Sequence[Any]
    ends: list[str | None]
    m3s: cp.Expression
    travels: bool = True


def add_river(units: Sequence[Any], stage: StageBuilder) -> None:
    network = Network(units)
    volume = HM3_PER_M3S_HOUR * stage.hours.sum()
    fits = power_fits(network, stage)
    places = network.places
    worth = network.worth({plant.name: productivity(plant, fits) for plant in network.plants})
    gained = 0
    levels = {}
    if dams := [place for place in places if network.has_storage(place.name)]:
        yields = np.array([worth[dam.name] for dam in dams])
        storage, drawn = add_storage(dams, stage, yields.tolist())
        areas = [_area_of(dam, units) for dam in dams]
        stage._ledger.shared.stored_energy = {area: yields * [area == other for other in areas] for area in areas}
        levels = {dam.name: (storage.incoming[row] + storage.outgoing[row]) / 2 for row, dam in enumerate(dams)}
        gained = network.into([dam.name for dam in dams]) @ drawn
        stage._ledger.offer("reservoir", dams, stage.scaled(yields / HM3_PER_M3S_HOUR, storage.outgoing))
    turbined = add_turbines(network, stage, fits, levels) if network.plants else None
    flows = [*_outflows(network, stage, turbined), *_canals(network.canals, stage), *_pumps(network.pumps, stage)]
    net: Any = sum(_net_flow(network, flow) for flow in flows)
    inflow = _inflows(stage, places)
    stage.output("inflow_m3s", inflow, places)
    steady = inflow - stage.quantity(places, "irrigation_m3s")
    net = net + _shortfall(stage, "irrigation_shortfall_m3s", places, "irrigation_m3s")
    net = net + unmet_losses(network, stage, max(worth.values()))
    if reaches := _reaches(flows):
        stage._ledger.shared.corrections["travel times follow each stage's and block's own hours"] = (
            "states",
            "stages",
        )
        net = net + add_travel(reaches, network, stage, worth)
    gained += volume * (steady + _mean(stage, net))
    stage.constrain("water", gained == 0, places)
    # Inflows and duties are steady, so where nothing is stored all blocks have the same net flow.
    rows = [row for row, place in enumerate(places) if not network.has_storage(place.name)]
    if len(stage.hours) > 1 and rows:
        stage.constrain("run of river", net[rows, :-1] == net[rows, 1:], [places[row] for row in rows])


def _area_of(dam: Any, units: Sequence[Any]) -> str | None:
    """That of the first plant that its water reaches."""
    onward = {unit.name: unit for unit in units} | {
        unit.intake: unit for unit in units if getattr(unit, "intake", None)
    }
    for _ in units:
        if dam is None or dam.role == "plant":
            break
        dam = onward.get(dam.name) if onward.get(dam.name) is not dam else onward.get(getattr(dam, "downstream", None))
    return getattr(dam, "area", None)


def _mean(stage: StageBuilder, flow: Any) -> cp.Expression:
    return flow @ (stage.hours / stage.hours.sum())


def _is_delayed(flows: Flows) -> np.ndarray:
    return np.array([flows.travels and unit.travel_hours > 0 for unit in flows.units])


def _net_flow(network: Network, flows: Flows) -> cp.Expression:
    """(n_places, n_blocks) what arrives at once, less what leaves."""
    arriving = network.into(flows.ends, 1.0 - _is_delayed(flows))
    return (arriving - network.into(list(map(network.start, flows.units)))) @ flows.m3s


def _reaches(all_flows: list[Flows]) -> list[Reach]:
    return [
        Reach(flows.units[row], str(flows.ends[row]), flows.m3s[row])
        for flows in all_flows
        for row in np.flatnonzero(_is_delayed(flows)).tolist()
    ]


def _outflows(network: Network, stage: StageBuilder, turbined: Any) -> list[Flows]:
    if not (units := network.outlets):
        return []
    others = [getattr(unit, "spill_to", None) for unit in units]
    touched = {name for unit, other in zip(units, others) for name in (network.start(unit), other or unit.downstream)}
    has_blocks = len(stage.hours) > 1
    is_limited = having(units, "min_outflow_m3s") or having(units, "max_outflow_m3s")
    if has_blocks and is_limited:
        stage._ledger.shared.corrections["limits on the outflow hold in each block"] = ("stages",)
    # A steady spill is as good as any other where water only passes from lake to lake, at once and without limits.
    is_free = all(network.has_storage(name) for name in touched if name) and not constants(units, "travel_hours").any()
    if has_blocks and (is_limited or not is_free):
        spilled = cp.Variable((len(units), len(stage.hours)), nonneg=True)
        stage.output("spilled_m3s", _mean(stage, spilled), units)
        stage.bound("spilled_m3s by block", spilled, units, upper="max_spill_m3s")
    else:
        steady = stage.variable("spilled_m3s", units, per_block=False)
        stage.bound("spilled_m3s", steady, units, upper="max_spill_m3s")
        spilled = stage.in_blocks(steady)
    price = HM3_PER_M3S_HOUR * stage.hours.sum() * stage.quantity(units, "spill_cost_per_hm3")
    stage.add_cost(cp.multiply(price, _mean(stage, spilled)))
    through: Any = 0
    if turbined is not None:
        plant_rows = [row for row, unit in enumerate(units) if unit.role == "plant"]
        through = placement(plant_rows, len(units)) @ turbined
    outflow = through + spilled if has_blocks else _mean(stage, through + spilled)
    stage.bound("outflow_m3s", outflow, units, upper="max_outflow_m3s")
    if rows := having(units, "min_outflow_m3s"):
        duty = stage.in_blocks(stage.quantity(units, "min_outflow_m3s"))
        needed = duty - _shortfall(stage, "outflow_shortfall_m3s", units, "min_outflow_m3s")
        needed = needed if has_blocks else _mean(stage, needed)
        stage.constrain("minimum outflow", outflow[rows] >= needed[rows], [units[row] for row in rows])
    ends = [unit.downstream for unit in units]
    if not any(others):
        return [Flows(units, ends, through + spilled)]
    is_apart = np.array([other is not None for other in others])
    return [
        Flows(units, ends, through + stage.scaled(~is_apart, spilled)),
        Flows(units, others, stage.scaled(is_apart, spilled), False),
    ]


def _canals(units: Sequence[Any], stage: StageBuilder) -> list[Flows]:
    if not units:
        return []
    flow = stage.variable("canal_m3s", units)
    stage.add_cost(HM3_PER_M3S_HOUR * cp.multiply(stage.quantity(units, "cost_per_hm3"), flow @ stage.hours))
    for field, word, sign in (("min_m3s", "shortfall", 1), ("max_m3s", "excess", -1)):
        within = flow
        if rows := sorted(set(having(units, field)) & set(having(units, f"{word}_cost_per_hm3"))):
            lenient = [units[row] for row in rows]
            missed = stage.variable(f"canal_{word}_m3s", lenient)
            stage.add_cost(
                HM3_PER_M3S_HOUR * stage.scaled(constants(lenient, f"{word}_cost_per_hm3"), missed) @ stage.hours
            )
            within = flow + sign * placement(rows, len(units)) @ missed
        if sign > 0:
            stage.bound("canal_m3s", within, units, lower=field)
        else:
            stage.bound("canal_m3s", within, units, upper=field)
    return [Flows(units, [canal.downstream for canal in units], flow)]


def _pumps(units: Sequence[Any], stage: StageBuilder) -> list[Flows]:
    if not units:
        return []
    flow = stage.variable("pumped_m3s", units)
    stage.bound("pumped_m3s", flow, units, upper="max_m3s")
    stage.inject(units, -stage.scaled(constants(units, "mw_per_m3s"), flow))
    return [Flows(units, [pump.outlet for pump in units], flow, False)]


def _inflows(stage: StageBuilder, units: Sequence[Any]) -> cp.Expression:
    shares = []
    for unit in units:
        with blaming_field(unit, "inflow"):
            shares.append(
                0.0 if unit.inflow is None else unit.inflow_share * stage._ledger.lookup("inflow site", unit.inflow)
            )
    return stage.quantity(units, "inflow_m3s") + cp.hstack(shares)


def _shortfall(stage: StageBuilder, name: str, units: Sequence[Any], duty: str) -> cp.Expression | float:
    """(n_units, n_blocks) the part of `duty` that is missed, where that is allowed."""
    rows = sorted(set(having(units, duty)) & set(having(units, "shortfall_cost_per_hm3")))
    if not rows:
        return 0.0
    lenient = [units[row] for row in rows]
    most = stage.quantity(units, duty)[rows]
    if len(stage.hours) > 1:
        stage._ledger.shared.corrections["a duty may be missed in one block alone"] = ("stages",)
        missed = cp.Variable((len(rows), len(stage.hours)), nonneg=True)
        stage.output(name, _mean(stage, missed), lenient)
        stage.constrain(f"{name} upper bound", missed <= stage.in_blocks(most), lenient)
    else:
        steady = stage.variable(name, lenient, per_block=False)
        stage.constrain(f"{name} upper bound", steady <= most, lenient)
        missed = stage.in_blocks(steady)
    prices = constants(lenient, "shortfall_cost_per_hm3")
    stage.add_cost(HM3_PER_M3S_HOUR * stage.scaled(prices, missed) @ stage.hours)
    return placement(rows, len(units)) @ missed
