"""What rivers are made of. All the parts of a system's rivers are added together, by `river.add_river`."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
from pydantic import model_validator

from adp.power.core.builder import StageBuilder, constants
from adp.power.core.component import Component, Connected, blaming_field, values_of
from adp.power.core.horizon import Horizon
from adp.power.core.schema import Count, Efficiency, NonNegative, Number, Positive, Table
from adp.power.core.series import Amount, Numbers, Price, Profile, Tariff
from adp.power.water.river import add_river
from adp.power.water.travel import stage_variants
from markov.errors import InputError
from markov.public import public


class Waterworks(Component):
    """`role` is "place", "plant", "canal" or "pump"."""

    order = 20
    role: ClassVar[str]

    @classmethod
    def add_all(cls, units: Sequence[Any], stage: StageBuilder) -> None:
        add_river(units, stage)

    def variants(self, horizon: Horizon) -> np.ndarray:
        travel_hours = getattr(self, "travel_hours", 0.0)
        return stage_variants(horizon, travel_hours) if travel_hours else super().variants(horizon)


@public("adp.power")
class Junction(Waterworks):
    """A place where water meets, and none is stored.

    Attributes
    ----------
    downstream : str, optional
        Where its own outflow goes. Without it, water leaves by the canals, plants and pumps that start here; or if
        there are none, it leaves the system.
    travel_hours : float, default 0.0
        How long the outflow takes to get there. For this, blocks follow each other in time.
    in_transit_m3s : float, default 0.0
        The outflow before the first stage, which is still on its way.
    inflow : str, optional
        A site of the system's `Inflows`.
    inflow_share : float, default 1.0
        This place's share of that site's inflow.
    inflow_m3s : Price, optional
        A known inflow, on top of that. A negative one is a loss.
    max_spill_m3s : Amount, optional
        The most that is spilled.
    spill_cost_per_hm3 : Price, default 0.0
        The cost of what is spilled.
    min_outflow_m3s, max_outflow_m3s : Amount, optional
        Limits on the outflow in each block, turbined and spilled together.
    irrigation_m3s : Amount, optional
        Water that is withdrawn here, and leaves the system.
    shortfall_cost_per_hm3 : float, optional
        If given, irrigation, the minimum outflow and a plant's minimum turbined flow may be missed at this cost.

    Examples
    --------
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     power.Junction(name="source", inflow_m3s=70, irrigation_m3s=10, downstream="plant"),
    ...     power.Hydro(name="plant", turbine_m3s=100, mw_per_m3s=1),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))  # the plant gets 60 m³/s
    2000
    """

    section = "junction"
    role = "place"

    downstream: str | None = None
    travel_hours: NonNegative = 0.0
    in_transit_m3s: NonNegative = 0.0
    inflow: str | None = None
    inflow_share: NonNegative = 1.0
    inflow_m3s: Price = None
    max_spill_m3s: Amount = None
    spill_cost_per_hm3: Price = 0.0
    min_outflow_m3s: Amount = None
    max_outflow_m3s: Amount = None
    irrigation_m3s: Amount = None
    shortfall_cost_per_hm3: Positive | None = None


@public("adp.power")
class Contingent(Table):
    """A tranche of storage below the minimum level.

    Attributes
    ----------
    volume_hm3 : Amount
        The size of the tranche.
    cost_per_hm3 : float
        The charge for what is drawn of it, in every stage that ends so.

    Examples
    --------
    >>> tranche = power.Contingent(volume_hm3=0.18, cost_per_hm3=1000)
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     power.Reservoir(name="lake", storage_hm3=1, initial_hm3=0, contingent=[tranche], downstream="plant"),
    ...     power.Hydro(name="plant", turbine_m3s=100, mw_per_m3s=1),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))  # 50 MW of gas, and 180 for the tranche
    2680
    """

    volume_hm3: Amount
    cost_per_hm3: NonNegative


class Storing(Junction):
    storage_hm3: Amount = None
    min_storage_hm3: Amount = 0.0
    initial_hm3: Number | None = None
    security_hm3: Amount = None
    security_cost_per_hm3: Positive | None = None
    contingent: tuple[Contingent, ...] = ()
    evaporation_per_day: Amount = 0.0
    final_value_per_hm3: Number = 0.0

    @model_validator(mode="after")
    def _check_storage(self) -> Self:
        if (self.security_hm3 is None) != (self.security_cost_per_hm3 is None):
            raise ValueError("give security_hm3 and security_cost_per_hm3 together")
        if (np.diff(constants(self.contingent, "cost_per_hm3").ravel()) < 0).any():
            raise ValueError("each contingent tranche must cost at least as much as the one above it")
        if (self.initial_hm3 or 0) < 0 and not self.contingent:
            raise ValueError(f"initial_hm3 = {self.initial_hm3:g}: it cannot be negative without contingent storage")
        if isinstance(self.evaporation_per_day, float) and self.evaporation_per_day > 1:
            raise ValueError(f"evaporation_per_day = {self.evaporation_per_day:g} is a share, at most 1")
        storage_fields = [name for name in Storing.model_fields if name not in Junction.model_fields]
        for name in storage_fields:
            value = getattr(self, name)
            if value and self.storage_hm3 is None:
                raise ValueError(f"{name} = {value} needs storage_hm3")
            is_level = name.startswith(("initial", "min")) and isinstance(value, float)
            if is_level and isinstance(self.storage_hm3, float) and value > self.storage_hm3:
                raise ValueError(f"{name} = {value:g} is above storage_hm3 = {self.storage_hm3:g}")
        return self

    def variants(self, horizon: Horizon) -> np.ndarray:
        evaporation = values_of(self, "evaporation_per_day", horizon)[:, 0]
        if evaporation.max() > 1:
            raise InputError(
                f"{self.section} {self.name!r}: evaporation_per_day = {evaporation.max():g} is a share, at most 1"
            )
        return np.column_stack([super().variants(horizon), self.final_value_per_hm3 * horizon.is_last, evaporation])


@public("adp.power")
class Reservoir(Storing):
    """A place that stores water. It also has the fields of a `Junction`.

    Attributes
    ----------
    storage_hm3, min_storage_hm3 : Amount
        The most and the least that it holds at the end of a stage.
    initial_hm3 : float, optional
        The storage before the first stage; half full by default.
    security_hm3 : Amount, optional
        A level below which each stage's final storage is charged for.
    security_cost_per_hm3 : float, optional
        That charge.
    contingent : tuple of Contingent
        Tranches below the minimum, from the top down.
    evaporation_per_day : Amount, default 0.0
        The share of the stage's initial storage that is lost each day.
    final_value_per_hm3 : float, default 0.0
        What water is worth after the last stage.

    Examples
    --------
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     power.Reservoir(name="lake", storage_hm3=1, initial_hm3=0.18, downstream="plant"),
    ...     power.Hydro(name="plant", turbine_m3s=100, mw_per_m3s=1),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))  # 0.18 hm³ is 50 m³/s for an hour
    2500
    """

    section = "reservoir"
    design_fields = ("storage_hm3",)

    storage_hm3: Amount


@public("adp.power")
class Hydro(Storing, Connected):
    """A hydro plant, at a place of its own with the fields of a `Junction` and of a `Reservoir`.

    Without `storage_hm3` it is run-of-river. Give its power by one of `capacity_mw`, `mw_per_m3s`, `power_points` and
    `head_m`. The last two let it depend on the head, and may be capped by `capacity_mw`.

    Attributes
    ----------
    turbine_m3s, min_turbine_m3s : Profile
        The most and the least turbined flow.
    capacity_mw : float, optional
        The power at `turbine_m3s`.
    mw_per_m3s : float, optional
        The power for each unit of flow.
    power_points : array_like of shape (n, 3) or (n, 2), optional
        Rows of flow (m³/s), storage (hm³) and power (MW); or of flow and power alone.
    head_m : float or array_like of shape (n, 2), optional
        The head, or rows of storage (hm³) and head.
    tailwater_m : float or array_like of shape (n, 2), optional
        Rows of flow (m³/s) and the tailwater's rise, which is taken off `head_m`.
    efficiency : float, default 0.9
        The share of the water's energy that becomes power, with `head_m`.
    n_planes : int, default 6
        The most planes that are fitted to a power that depends on the head.
    intake : str, optional
        Another place to draw from. The plant is then no place itself.
    downstream, spill_to : str, optional
        Where the turbined water goes, and the spilled water if that is elsewhere.
    outage_mw : Profile, optional
        Capacity that is out of service.
    cost_per_mwh : Tariff, optional
        The running cost.

    Examples
    --------
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     power.Hydro(name="dam", inflow_m3s=40, turbine_m3s=100, capacity_mw=150),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))  # it gives 60 MW
    2000
    """

    section = "hydro"
    role = "plant"
    design_fields = ("storage_hm3", "turbine_m3s")

    turbine_m3s: Profile
    capacity_mw: NonNegative | None = None
    mw_per_m3s: NonNegative | None = None
    power_points: Numbers = None
    head_m: Numbers = None
    tailwater_m: Numbers = None
    efficiency: Efficiency = 0.9
    n_planes: Count = 6
    intake: str | None = None
    spill_to: str | None = None
    min_turbine_m3s: Profile = None
    outage_mw: Profile = None
    cost_per_mwh: Tariff = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        ways = [name for name in ("mw_per_m3s", "power_points", "head_m") if getattr(self, name) is not None]
        if (
            len(ways) > 1
            or (self.capacity_mw is None and not ways)
            or (self.capacity_mw is not None and ways == ["mw_per_m3s"])
        ):
            raise ValueError("give either capacity_mw or mw_per_m3s; or power_points or head_m, with any capacity_mw")
        if not ways and not (isinstance(self.turbine_m3s, float) and self.turbine_m3s > 0):
            raise ValueError("capacity_mw needs turbine_m3s to be one positive number; give mw_per_m3s instead")
        if self.head_m is None and (given := {"tailwater_m", "efficiency"} & self.model_fields_set):
            raise ValueError(f"{min(given)} needs head_m")
        for name in ("storage_hm3", "inflow", "inflow_m3s", "irrigation_m3s"):
            if self.intake is not None and getattr(self, name) is not None:
                raise ValueError(f"with an intake it is no place of its own, so {name} belongs to {self.intake!r}")
        return self


@public("adp.power")
class Canal(Waterworks):
    """A canal, a diversion or a stretch of river.

    Attributes
    ----------
    intake : str
        The place that it draws from.
    downstream : str, optional
        The place that it leads to. Without one, its water leaves the system.
    min_m3s, max_m3s : Profile, optional
        Limits on the flow in each block.
    shortfall_cost_per_hm3, excess_cost_per_hm3 : float, optional
        If given, the lower and the upper limit may be missed at this cost.
    cost_per_hm3 : Price, default 0.0
        The cost of the water that it carries.
    travel_hours : float, default 0.0
        How long the water takes.
    in_transit_m3s : float, default 0.0
        The flow before the first stage, which is still on its way.

    Examples
    --------
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     power.Junction(name="weir", inflow_m3s=90, downstream="sea"),
    ...     power.Junction(name="sea"),
    ...     power.Canal(name="race", intake="weir", downstream="plant", max_m3s=40),
    ...     power.Hydro(name="plant", turbine_m3s=100, mw_per_m3s=1),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))  # the plant gets 40 m³/s
    3000
    """

    section = "canal"
    role = "canal"
    design_fields = ("max_m3s",)

    intake: str
    downstream: str | None = None
    min_m3s: Profile = None
    max_m3s: Profile = None
    shortfall_cost_per_hm3: Positive | None = None
    excess_cost_per_hm3: Positive | None = None
    cost_per_hm3: Price = 0.0
    travel_hours: NonNegative = 0.0
    in_transit_m3s: NonNegative = 0.0


@public("adp.power")
class Pump(Waterworks, Connected):
    """A pump, which lifts water from one place to another.

    Attributes
    ----------
    intake, outlet : str
        The places that it draws from and delivers to.
    max_m3s : Profile
        The most flow in each block.
    mw_per_m3s : float
        The power that it draws for each unit of flow.

    Examples
    --------
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     power.Reservoir(name="low", storage_hm3=1, initial_hm3=1),
    ...     power.Reservoir(name="high", storage_hm3=1, initial_hm3=0, final_value_per_hm3=50_000),
    ...     power.Pump(name="pump", intake="low", outlet="high", max_m3s=10, mw_per_m3s=1),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))  # 110 MW of gas, less 0.036 hm³ lifted
    3700
    """

    section = "pump"
    role = "pump"
    design_fields = ("max_m3s",)

    intake: str
    outlet: str
    max_m3s: Profile
    mw_per_m3s: NonNegative


@public("adp.power")
class EnergyValue(Table):
    """A tranche of a `FinalValue`.

    Attributes
    ----------
    up_to_mwh : float
        The stored energy at which the tranche ends. It starts where the last one ended.
    value_per_mwh : float
        What each MWh in the tranche is worth.

    Examples
    --------
    >>> tranches = [power.EnergyValue(up_to_mwh=40, value_per_mwh=80), power.EnergyValue(up_to_mwh=90, value_per_mwh=9)]
    >>> len(power.FinalValue(tranches=tranches).tranches)
    2
    """

    up_to_mwh: Positive
    value_per_mwh: NonNegative


@public("adp.power")
class FinalValue(Component):
    """A concave value of the energy that reservoirs hold after the last stage.

    Water counts with what it would yield on its best way down.

    Attributes
    ----------
    tranches : tuple of EnergyValue
        The pieces, with values that do not rise. Beyond the last, more energy is worth nothing.
    reservoirs : tuple of str, optional
        The reservoirs that count; all by default.

    Examples
    --------
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     power.Hydro(name="dam", storage_hm3=1, initial_hm3=0.36, turbine_m3s=100, mw_per_m3s=1),
    ...     power.FinalValue(tranches=[power.EnergyValue(up_to_mwh=40, value_per_mwh=80)]),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))  # 40 of its 100 MWh are kept
    -1200
    """

    section = "final_value"
    order = 30

    name: str = "final value"
    tranches: tuple[EnergyValue, ...]
    reservoirs: tuple[str, ...] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        ends, values = (constants(self.tranches, field).ravel() for field in ("up_to_mwh", "value_per_mwh"))
        if not ends.size or (np.diff(ends) <= 0).any() or (np.diff(values) > 0).any():
            raise ValueError("list at least one tranche, with up_to_mwh rising and value_per_mwh not rising")
        return self

    def variants(self, horizon: Horizon) -> np.ndarray:
        return 1.0 * horizon.is_last

    def add_to(self, stage: StageBuilder) -> None:
        ledger = stage._ledger
        names = self.reservoirs or [dam.name for units, _ in ledger.offered.get("reservoir", []) for dam in units]
        with blaming_field(self, "reservoirs"):
            stored = sum(ledger.lookup("reservoir", name) for name in names or ["any"])
        if stage.horizon.is_last[stage.index]:
            parts = cp.Variable(len(self.tranches))
            widths = np.diff([0, *(tranche.up_to_mwh for tranche in self.tranches)])
            # Contingent storage may take the energy below zero, where the first tranche's value goes on.
            stage.constrain(f"{self.name} upper bound", parts <= widths)
            if len(widths) > 1:
                stage.constrain(f"{self.name} lower bound", parts[1:] >= 0)
            stage.constrain(self.name, cp.sum(parts) <= stored)
            ledger.final_values.append(np.array([tranche.value_per_mwh for tranche in self.tranches]) @ parts)
