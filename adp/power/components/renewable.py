"""Wind and solar plants."""

from collections.abc import Sequence
from typing import Self

import cvxpy as cp
import numpy as np

from adp.power.core.builder import StageBuilder, having, placement
from adp.power.core.component import Connected, blaming_field, values_of
from adp.power.core.horizon import Horizon
from adp.power.core.series import Amount, Profile, Tariff
from markov.public import public


@public("adp.power")
class Renewable(Connected):
    """A wind or solar plant, which gives up to `capacity_mw` times `availability`.

    Attributes
    ----------
    capacity_mw : Amount
        The installed power.
    availability : Profile, default 1.0
        The share of the capacity that is available, which may be a trace or random.
    cost_per_mwh : Tariff, default 0.0
        The cost of what is delivered.
    curtailable : bool, default True
        If false, all that is available is delivered.
    forecast_error : str, optional
        The name of a `ForecastError`; `availability` is then the forecast.

    Examples
    --------
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     power.Renewable(name="wind", capacity_mw=200, availability=0.3),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))  # it gives 60 MW
    2000
    """

    section = "renewable"
    order = 20

    capacity_mw: Amount
    availability: Profile = 1.0
    cost_per_mwh: Tariff = 0.0
    curtailable: bool = True
    forecast_error: str | None = None

    def variants(self, horizon: Horizon) -> np.ndarray:
        # The capacity multiplies the availability, which may be random, so each capacity makes a stage of its own.
        return values_of(self, "capacity_mw", horizon)[:, 0]

    @classmethod
    def add_all(cls, units: Sequence[Self], stage: StageBuilder) -> None:
        shares = stage.quantity(units, "availability")
        available = 0
        for error in dict.fromkeys(unit.forecast_error for unit in units):
            rows = [row for row, unit in enumerate(units) if unit.forecast_error == error]
            realised = shares[rows]
            if error is not None:
                with blaming_field(units[rows[0]], "forecast_error"):
                    realised = stage._ledger.lookup("forecast error", error)([units[row] for row in rows], realised)
            available = available + placement(rows, len(units)) @ realised
        power = available = stage.scaled(stage.numbers(units, "capacity_mw")[stage.index, :, 0], available)
        if rows := [row for row, unit in enumerate(units) if unit.curtailable]:
            curtailable = [units[row] for row in rows]
            used = cp.Variable((len(rows), len(stage.hours)), nonneg=True)
            stage.constrain("renewable_mw upper bound", used <= available[rows], curtailable)
            power = (
                stage.scaled([not unit.curtailable for unit in units], available) + placement(rows, len(units)) @ used
            )
            stage.output("curtailed_mw", available[rows] - used, curtailable)
        stage.output("renewable_mw", power, units)
        stage.inject(units, power)
        stage._ledger.offer("production", units, power)
        _add_costs(units, power, stage)


def _add_costs(units: Sequence[Renewable], power: cp.Expression, stage: StageBuilder) -> None:
    """A plant that cannot be curtailed needs a variable for its cost, since two parameters may not multiply."""
    if rows := [
        row
        for row in having(units, "cost_per_mwh")
        if units[row].cost_per_mwh != 0 or stage.is_random(units[row], "cost_per_mwh")
    ]:
        priced = [units[row] for row in rows]
        paid = cp.Variable((len(rows), len(stage.hours)), nonneg=True)
        stage.constrain("renewable energy paid for", paid == power[rows], priced)
        stage.add_energy_cost(stage.quantity(priced, "cost_per_mwh"), paid)
