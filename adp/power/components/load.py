"""Demand, and what happens when supply does not meet it."""

from collections.abc import Sequence
from typing import Self

import cvxpy as cp
import numpy as np

from adp.power.core.builder import MAX_DESIGNED, StageBuilder, constants
from adp.power.core.component import Connected, blaming_field
from adp.power.core.schema import NonNegative, Number, Share
from adp.power.core.series import Profile, Tariff
from markov.errors import InputError
from markov.public import public


@public("adp.power")
class Demand(Connected):
    """A load, or for a producer a contract to deliver.

    Attributes
    ----------
    power_mw : Profile
        The load in each block. Leave it out only if a source of uncertainty sets it.
    scale : float, default 1.0
        A factor on `power_mw`, which is a design quantity.
    growth : str, optional
        The name of a `LoadGrowth`. `power_mw` is then the load at that one's initial average.
    price_per_mwh : float, default 0.0
        What a contract pays.

    Examples
    --------
    >>> parts = [
    ...     power.Demand(name="town", power_mw=[[120, 80]]),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=10, blocks=[0.3, 0.7]), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))  # 920 MWh
    46000
    """

    section = "demand"
    order = 10

    _may_be_only_random = ("power_mw",)

    power_mw: Profile = None
    scale: NonNegative = 1.0
    growth: str | None = None
    price_per_mwh: Number = 0.0

    @classmethod
    def add_all(cls, units: Sequence[Self], stage: StageBuilder) -> None:
        for unit in units:
            if unit.power_mw is None and not stage.is_random(unit, "power_mw"):
                raise InputError(f"demand {unit.name!r}: power_mw is missing; give it, or a source that sets it")
        power = stage.quantity(units, "power_mw")
        if len(units) <= MAX_DESIGNED:
            # Two parameters may not multiply, so the scale is a variable that is pinned to its parameter.
            scale = cp.Variable(len(units))
            stage.constrain(
                "demand scale",
                scale == cp.hstack([cp.Parameter(name=f"{unit.name}.scale", value=unit.scale) for unit in units]),
                units,
            )
        else:
            scale = constants(units, "scale")[:, 0]
        if any(unit.growth for unit in units):
            scale = cp.hstack([unit._grown(stage) if unit.growth else scale[row] for row, unit in enumerate(units)])
        power = cp.multiply(power, stage.in_blocks(scale))
        stage.output("demand_mw", power, units)
        stage.inject(units, -power)
        stage.add_cost(-stage.scaled(constants(units, "price_per_mwh"), power) @ stage.hours)
        stage._ledger.offer("demand", units, power)

    def _grown(self, stage: StageBuilder) -> cp.Expression:
        with blaming_field(self, "growth"):
            return self.scale * stage._ledger.lookup("load growth", str(self.growth))


@public("adp.power")
class Deficit(Connected):
    """A tranche of load shedding.

    Attributes
    ----------
    cost_per_mwh : Tariff
        The cost of energy that is not served.
    share : float, default 1.0
        The most that this tranche may shed, as a share of its area's demand.

    Examples
    --------
    >>> parts = [
    ...     power.Demand(name="town", power_mw=210),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     power.Deficit(name="unserved", cost_per_mwh=1000),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))  # 10 MW go unserved
    20000
    """

    section = "deficit"
    order = 30
    design_fields = ("cost_per_mwh",)

    cost_per_mwh: Tariff
    share: Share = 1.0

    @classmethod
    def add_all(cls, units: Sequence[Self], stage: StageBuilder) -> None:
        shed = stage.variable("deficit_mw", units)
        demand = stage.to_areas(units).T @ stage._ledger.by_area("demand")
        stage.constrain("deficit_mw upper bound", shed <= stage.scaled(constants(units, "share"), demand), units)
        totals = stage.to_areas(units) @ constants(units, "share")[:, 0]
        if (rows := np.flatnonzero(totals > 1 + 1e-9)).size:
            within = (stage.to_areas(units) @ shed)[rows] <= stage._ledger.by_area("demand")[rows]
            stage.constrain("total deficit", within, [stage._ledger.shared.areas[row] for row in rows])
        stage.inject(units, shed)
        stage.add_energy_cost(stage.quantity(units, "cost_per_mwh"), shed)


@public("adp.power")
class Surplus(Connected):
    """Production shedding, up to what the plants of its own area produce.

    Attributes
    ----------
    cost_per_mwh : Tariff, default 0.0
        The cost of the energy that is shed.

    Examples
    --------
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     power.Thermal(name="nuclear", capacity_mw=120, min_mw=120),
    ...     power.Surplus(name="dump", cost_per_mwh=5),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))  # 20 MW are dumped
    100
    """

    section = "surplus"
    order = 30

    cost_per_mwh: Tariff = 0.0

    @classmethod
    def add_all(cls, units: Sequence[Self], stage: StageBuilder) -> None:
        shed = stage.variable("surplus_mw", units)
        rows = np.unique(stage.to_areas(units).nonzero()[0])
        within = (stage.to_areas(units) @ shed)[rows] <= stage._ledger.by_area("production")[rows]
        stage.constrain("surplus", within, [stage._ledger.shared.areas[row] for row in rows])
        stage.inject(units, -shed)
        stage.add_energy_cost(stage.quantity(units, "cost_per_mwh"), shed)
