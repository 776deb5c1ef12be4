"""The error of a renewable forecast, as part of a system."""

from collections.abc import Sequence
from typing import Any, Literal

import cvxpy as cp

from adp.power.core.builder import StageBuilder
from adp.power.core.component import blaming_field, values_of
from adp.power.core.horizon import Horizon
from adp.power.core.schema import Count, Number, Positive
from adp.power.core.series import Amount
from adp.power.core.source import Fitted, Source
from markov.errors import InputError
from markov.graphs.builders import independent
from markov.public import public
from markov.records.forecast import quantile_noise


@public("adp.power")
class ForecastError(Source):
    """An AR(1) error in the forecasts of the renewables that name it, as state.

    Multiplicative: `ratio = (constant + persistence * last ratio) * noise` multiplies the forecast, and the noise has
    mean one. Additive: `error = constant + persistence * last error + noise` is added to the availability.

    Attributes
    ----------
    constant, persistence : float
        The intercept and the lag-1 coefficient.
    spread : Amount
        The standard deviation of the noise, which is the random quantity "NAME noise".
    form : {"multiplicative", "additive"}, default "multiplicative"
        Which of the two models it is.
    n_outcomes : int, default 10
        The number of normal quantiles that stand for the noise.
    negative_cost_per_mwh : float, default 1000.0
        The cost at which the additive form makes up any output below zero.

    References
    ----------
    Papavasiliou et al.

    Examples
    --------
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     power.ForecastError(name="error", constant=0.2, persistence=0.8, spread=0.1),
    ...     power.Renewable(name="wind", capacity_mw=60, forecast_error="error"),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(len(system.problem().graph.values))  # the outcomes of its one stage
    10
    """

    section = "forecast_error"
    _sets_fields = False

    constant: Number
    persistence: Number
    spread: Amount
    form: Literal["multiplicative", "additive"] = "multiplicative"
    n_outcomes: Count = 10
    negative_cost_per_mwh: Positive = 1000.0

    def _fit(self, horizon: Horizon) -> Fitted:
        mean = 1.0 if self.form == "multiplicative" else 0.0
        noise = quantile_noise(values_of(self, "spread", horizon)[:, 0], self.n_outcomes) + mean
        with blaming_field(self, "spread, constant and persistence"):
            least = min(noise.min(), self.constant, self.persistence)
            if self.form == "multiplicative" and least < 0:
                raise InputError(f"the ratio could go negative, since one of them or the noise reaches {least:g}")
        return Fitted(independent([{f"{self.name} noise": stage_noise} for stage_noise in noise]))

    def add_to(self, stage: StageBuilder) -> None:
        is_ratio = self.form == "multiplicative"
        error = stage.state(self.name, [], float(is_ratio))
        noise = cp.Parameter(name=f"{self.name} noise")
        expected = self.constant + self.persistence * error.incoming
        stage.constrain(f"{self.name} process", error.outgoing == (noise * expected if is_ratio else noise + expected))

        def realised(plants: Sequence[Any], forecast: cp.Expression) -> cp.Expression:
            if is_ratio:
                return forecast * error.outgoing[0]
            made_up = stage.variable(f"{self.name} made up", plants)
            stage.add_cost(
                self.negative_cost_per_mwh
                * stage.scaled(stage.numbers(plants, "capacity_mw")[stage.index, :, 0], made_up)
                @ stage.hours
            )
            total = forecast + error.outgoing[0] + made_up
            stage.constrain(f"{self.name} lower bound", total >= 0, plants)
            return total

        stage._ledger.offer("forecast error", [self], [realised])
