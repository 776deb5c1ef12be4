"""Dams and run-of-river plants in cascade."""

from collections.abc import Sequence
from typing import Self

import cvxpy as cp
import numpy as np
from pydantic import model_validator

from adp.power.core.builder import StageBuilder, constants, having, placement
from adp.power.core.component import Connected, blaming_field
from adp.power.core.horizon import Horizon
from adp.power.core.schema import NonNegative, Number, Positive, Share
from adp.power.core.series import Amount, Price, Profile
from markov.door import inside
from markov.errors import InputError, unknown

HM3_PER_M3S_HOUR = 0.0036


class Hydro(Connected):
    """A plant whose power is proportional to its turbined flow. Without `storage_hm3` it is run-of-river.

    Attributes
    ----------
    capacity_mw, mw_per_m3s
        Give one: the power at `turbine_m3s`, or per unit of flow.
    downstream
        The plant that its turbined and spilled water reach, in the same stage.
    inflow, inflow_share, inflow_m3s
        A site of the system's inflows and this plant's share of it, plus a known inflow.
    initial_hm3
        Half full by default.
    security_hm3, security_cost_per_hm3
        A level below which each stage's final storage is charged for.
    evaporation_per_day
        The share of the stage's initial storage that is lost each day.
    shortfall_cost_per_hm3
        If given, irrigation and the minimum outflow may be missed at this cost.
    final_value_per_hm3
        What water is worth after the last stage.
    """

    section = "hydro"
    order = 20
    design_fields = ("storage_hm3", "turbine_m3s")

    turbine_m3s: Profile
    capacity_mw: NonNegative | None = None
    mw_per_m3s: NonNegative | None = None
    storage_hm3: Amount = None
    min_storage_hm3: Amount = 0.0
    initial_hm3: NonNegative | None = None
    downstream: str | None = None
    inflow: str | None = None
    inflow_share: NonNegative = 1.0
    inflow_m3s: Amount = None
    min_turbine_m3s: Profile = None
    max_spill_m3s: Amount = None
    spill_cost_per_hm3: Price = 0.0
    min_outflow_m3s: Amount = None
    max_outflow_m3s: Amount = None
    security_hm3: Amount = None
    security_cost_per_hm3: Positive | None = None
    irrigation_m3s: Amount = None
    evaporation_per_day: Share = 0.0
    shortfall_cost_per_hm3: Positive | None = None
    final_value_per_hm3: Number = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.capacity_mw is None) == (self.mw_per_m3s is None):
            raise ValueError("give either capacity_mw or mw_per_m3s")
        if self.mw_per_m3s is None and not (isinstance(self.turbine_m3s, float) and self.turbine_m3s > 0):
            raise ValueError("capacity_mw needs turbine_m3s to be one positive number; give mw_per_m3s instead")
        if (self.security_hm3 is None) != (self.security_cost_per_hm3 is None):
            raise ValueError("give security_hm3 and security_cost_per_hm3 together")
        for name in ("initial_hm3", "min_storage_hm3", "security_hm3", "evaporation_per_day", "final_value_per_hm3"):
            value = getattr(self, name)
            if self.storage_hm3 is None and value:
                raise ValueError(f"{name} = {value} needs storage_hm3")
            if (
                name.startswith(("initial", "min"))
                and isinstance(value, float)
                and isinstance(self.storage_hm3, float)
                and value > self.storage_hm3
            ):
                raise ValueError(f"{name} = {value:g} is above storage_hm3 = {self.storage_hm3:g}")
        return self

    @property
    def _productivity(self) -> float:
        return self.mw_per_m3s if self.mw_per_m3s is not None else self.capacity_mw / self.turbine_m3s

    def variants(self, horizon: Horizon) -> np.ndarray:
        return self.final_value_per_hm3 * (np.arange(horizon.stages) == horizon.stages - 1)

    @classmethod
    def add_all(cls, units: Sequence[Self], stage: StageBuilder) -> None:
        below, length = _river(units), stage.hours.sum()
        turbined = stage.variable("turbined_m3s", units)
        spilled = stage.variable("spilled_m3s", units, per_block=False)
        stage.bound("turbined_m3s", turbined, units, "min_turbine_m3s", "turbine_m3s")
        stage.bound("spilled_m3s", spilled, units, upper="max_spill_m3s")
        stage.add_cost(HM3_PER_M3S_HOUR * length * cp.multiply(stage.quantity(units, "spill_cost_per_hm3"), spilled))
        productivity = np.array([unit._productivity for unit in units])
        stage.output("hydro_mw", power := stage.scaled(productivity, turbined), units)
        stage.inject(units, power)
        inside(stage).offer("production", units, power)
        inside(stage).offer("headroom", units, stage.scaled(productivity, stage.quantity(units, "turbine_m3s")) - power)
        outflow = turbined @ (stage.hours / length) + spilled
        stage.bound("outflow_m3s", outflow, units, upper="max_outflow_m3s")
        if rows := having(units, "min_outflow_m3s"):
            needed = stage.quantity(units, "min_outflow_m3s") - _shortfall(
                stage, "outflow_shortfall_m3s", units, "min_outflow_m3s"
            )
            stage.constrain("minimum outflow", outflow[rows] >= needed[rows], [units[row] for row in rows])
        if len(stage.hours) > 1 and (rows := [row for row, unit in enumerate(units) if unit.storage_hm3 is None]):
            stage.constrain(
                "run of river", turbined[rows] <= stage.in_blocks(outflow[rows]), [units[row] for row in rows]
            )
        irrigated = stage.quantity(units, "irrigation_m3s") - _shortfall(
            stage, "irrigation_shortfall_m3s", units, "irrigation_m3s"
        )
        stage.output("inflow_m3s", inflow := _inflows(stage, units), units)
        gained = HM3_PER_M3S_HOUR * length * (inflow + below @ outflow - outflow - irrigated)
        # A unit of water yields power at its own dam and at all those below it.
        worth = np.linalg.solve(np.eye(len(units)) - below.T, productivity)
        stage.constrain("water", gained + _drawn(stage, units, worth) == 0, units)


def _river(units: Sequence[Hydro]) -> np.ndarray:
    """(n, n), with a one where the column's plant flows into the row's."""
    index = {unit.name: row for row, unit in enumerate(units)}
    below = np.zeros((len(units), len(units)))
    for unit in units:
        course = [unit.name]
        with blaming_field(unit, f"downstream = {unit.downstream!r}"):
            while (following := units[index[course[-1]]].downstream) in index:
                if following in course:
                    raise InputError(f"the river loops: {' > '.join([*course, following])}")
                course.append(following)
            if len(course) == 1 and following is not None:
                raise InputError(unknown("hydro plant", following, index))
        below[[index[name] for name in course[1:2]], index[unit.name]] = 1
    return below


def _inflows(stage: StageBuilder, units: Sequence[Hydro]) -> cp.Expression:
    shares = []
    for unit in units:
        with blaming_field(unit, "inflow"):
            shares.append(
                0.0 if unit.inflow is None else unit.inflow_share * inside(stage).lookup("inflow site", unit.inflow)
            )
    return stage.quantity(units, "inflow_m3s") + cp.hstack(shares)


def _shortfall(stage: StageBuilder, name: str, units: Sequence[Hydro], duty: str) -> cp.Expression | float:
    """(n_units,) the part of `duty` that is missed, where that is allowed."""
    if not (rows := sorted(set(having(units, duty)) & set(having(units, "shortfall_cost_per_hm3")))):
        return 0.0
    own = [units[row] for row in rows]
    missed = stage.variable(name, own, per_block=False)
    stage.constrain(f"{name} upper bound", missed <= stage.quantity(units, duty)[rows], own)
    stage.add_cost(
        HM3_PER_M3S_HOUR * stage.hours.sum() * stage.scaled(constants(own, "shortfall_cost_per_hm3"), missed)
    )
    return placement(rows, len(units)) @ missed


def _drawn(stage: StageBuilder, units: Sequence[Hydro], worth: np.ndarray) -> cp.Expression | float:
    """(n_units,) the water, in hm³, taken from storage after evaporation."""
    if not (rows := having(units, "storage_hm3")):
        return 0.0
    dams = [units[row] for row in rows]
    halves = [
        (inside(stage).known(dam, "min_storage_hm3")[0, 0] + inside(stage).known(dam, "storage_hm3")[0, 0]) / 2
        for dam in dams
    ]
    initial = [half if dam.initial_hm3 is None else dam.initial_hm3 for dam, half in zip(dams, halves)]
    storage = stage.state("storage_hm3", dams, initial, worth[rows])
    stage.bound("storage_hm3", storage.outgoing, dams, "min_storage_hm3", "storage_hm3")
    inside(stage).final_values.append(constants(dams, "final_value_per_hm3")[:, 0] @ storage.outgoing)
    if guarded := having(dams, "security_hm3"):
        own = [dams[row] for row in guarded]
        lack = stage.variable("below_security_hm3", own, per_block=False)
        stage.constrain("security level", storage.outgoing[guarded] + lack >= stage.quantity(own, "security_hm3"), own)
        stage.add_cost(stage.scaled(constants(own, "security_cost_per_hm3"), lack))
    kept = (1 - constants(dams, "evaporation_per_day")) ** (stage.hours.sum() / 24)
    return placement(rows, len(units)) @ (stage.scaled(kept, storage.incoming) - storage.outgoing)
