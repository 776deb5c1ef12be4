"""Sources of uncertainty that set other components' fields: chains, trees, noise, load growth and forecast errors."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import cvxpy as cp
import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from adp.power.builder import StageBuilder
from adp.power.component import Component
from adp.power.horizon import Horizon
from adp.power.schema import Count, Index, Number, Positive
from adp.power.series import Amount, Numbers, Series
from markov.builders import independent, markov_chain, scenario_tree
from markov.clustering import cluster_paths
from markov.errors import InputError
from markov.forecast import quantile_noise
from markov.graph import Graph
from markov.outcomes import Outcomes, distribution
from markov.paths import Paths


class Fitted(NamedTuple):
    """A source made ready for one horizon. `model` is whatever its `add_to` needs."""

    graph: Graph
    history: Paths | None = None
    notes: tuple[str, ...] = ()
    model: Any = None


class Source(Component):
    """Uncertainty, independent of the system's other sources.

    A random quantity named "component.field" sets that field, or multiplies it if the source is `relative`.
    """

    order = 5
    _sets_fields: ClassVar[bool] = True

    relative: bool = False

    def _fit(self, horizon: Horizon) -> Fitted:
        raise NotImplementedError

    def add_to(self, stage: StageBuilder) -> None:
        """The fields that it sets are added by their own components."""


class GivenGraph(Source):
    """Any `Graph` with the system's stages, from Python."""

    section = "graph"

    graph: Graph

    def _fit(self, horizon: Horizon) -> Fitted:
        return Fitted(self.graph)


def _as_series(value: Any) -> Series:
    return value if isinstance(value, Series) else Series(**value) if isinstance(value, dict) else Series(values=value)


class _Scenarios(Source):
    values: Annotated[dict[str, Annotated[Series, BeforeValidator(_as_series)]], Field(min_length=1)]

    def _arrays(self, horizon: Horizon) -> dict[str, np.ndarray]:
        """(n_scenarios, n_stages) for each field, with a last axis of blocks only if they differ."""
        arrays = {}
        for name, series in self.values.items():
            with self._blaming(f"values.{name}"):
                array = series._scenarios(horizon)
            arrays[name] = array if np.ptp(array, axis=2).any() else array[..., 0]
        return arrays


class Tree(_Scenarios):
    """A scenario tree: `values` gives each field's scenarios, which share a node for as long as they agree."""

    section = "tree"

    probabilities: Numbers = None

    def _fit(self, horizon: Horizon) -> Fitted:
        arrays = self._arrays(horizon)
        with self._blaming(f"values and probabilities = {np.array(self.probabilities).tolist()}"):
            return Fitted(scenario_tree(arrays, self.probabilities))


class Noise(_Scenarios):
    """Each stage draws its part of one of the scenarios in `values`, independently of the past."""

    section = "noise"

    probabilities: Numbers = None

    def _fit(self, horizon: Horizon) -> Fitted:
        arrays = self._arrays(horizon)
        with self._blaming(f"values and probabilities = {np.array(self.probabilities).tolist()}"):
            stages = [{name: array[:, stage] for name, array in arrays.items()} for stage in range(horizon.stages)]
            return Fitted(independent([Outcomes(own, self.probabilities) for own in stages]))


class Clusters(_Scenarios):
    """A Markov chain of `n_states` clusters a stage, from the sample paths in `values`."""

    section = "clusters"

    n_states: Count = 3

    def _fit(self, horizon: Horizon) -> Fitted:
        arrays = self._arrays(horizon)
        with self._blaming("values"):
            return Fitted(cluster_paths(arrays, self.n_states))


class _Switching(Source):
    transition: Numbers
    start: Index = 0
    every: Count = 1

    def _chain(self, outcomes: list[list[Any]]) -> Graph:
        n_states = len(outcomes[0])
        with self._blaming(f"transition = {self.transition.tolist()!r:.200}"):
            if self.transition.shape != (n_states, n_states) or self.start >= n_states:
                raise InputError(
                    f"it must be {n_states} by {n_states}, one row a state, and start = {self.start} one of them"
                )
            matrix = distribution("the probabilities of a row", self.transition)
        moves = [np.eye(n_states) if stage % self.every else matrix for stage in range(1, len(outcomes))]
        return markov_chain(outcomes, moves, np.eye(n_states)[self.start])


class Chain(_Switching):
    """A Markov chain, as for fuel costs (Chabar et al.).

    Attributes
    ----------
    values
        For each field, one entry a state: a number, or a cluster of equally likely numbers.
    start, every
        The first stage's state, from 0. The state moves once in `every` stages.
    """

    section = "chain"

    values: Annotated[dict[str, Annotated[tuple[Numbers, ...], Field(min_length=1)]], Field(min_length=1)]

    def _fit(self, horizon: Horizon) -> Fitted:
        with self._blaming("values"):
            if len(counts := {len(own) for own in self.values.values()}) > 1:
                raise InputError(f"every field needs one entry a state, but they have {sorted(counts)}")
            states = [Outcomes(dict(zip(self.values, own))) for own in zip(*self.values.values())]
        return Fitted(self._chain([states] * horizon.stages))


class LoadGrowth(_Switching):
    """Average load as a state, which grows once in `every` stages (Chabar et al.). A `Demand` names it as its `growth`.

    `rates` has one entry for each state of the chain: a rate such as 0.03, or a cluster of equally likely ones.
    """

    section = "load_growth"
    _sets_fields = False

    average_mw: Positive
    rates: Annotated[tuple[Numbers, ...], Field(min_length=1)]
    every: Count = 12

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(rates.ndim > 1 or rates.min() <= -1 for rates in self.rates):
            raise ValueError(
                f"rates = {[rates.tolist() for rates in self.rates]}: each must be a number above -1, or a list of them"
            )
        return self

    def _fit(self, horizon: Horizon) -> Fitted:
        name = f"{self.name} growth"
        growing, flat = [{name: 1 + rates} for rates in self.rates], [{name: [1.0]}] * len(self.rates)
        return Fitted(
            self._chain([flat if stage % self.every or not stage else growing for stage in range(horizon.stages)])
        )

    @classmethod
    def add_all(cls, units: Sequence[Self], stage: StageBuilder) -> None:
        first = np.array([unit.average_mw for unit in units])
        load, growth = (
            stage.state("average_load_mw", units, first),
            [cp.Parameter(name=f"{unit.name} growth") for unit in units],
        )
        stage.constrain("load growth", load.outgoing == cp.multiply(cp.hstack(growth), load.incoming), units)
        stage._offer("load growth", units, load.outgoing / first)


class ForecastError(Source):
    """An AR(1) error in the forecasts of the renewables that name it, as state (Papavasiliou et al.).

    Multiplicative: `ratio = (constant + persistence * last ratio) * noise` multiplies the forecast, and the noise has
    mean one. Additive: `error = constant + persistence * last error + noise` is added to the availability, and any
    output below zero is made up at `negative_cost_per_mwh`. The noise is `n_outcomes` normal quantiles with the
    standard deviation `spread`, named "NAME noise".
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
        noise = quantile_noise(self._values("spread", horizon)[:, 0], self.n_outcomes) + (self.form == "multiplicative")
        with self._blaming("spread, constant and persistence"):
            if self.form == "multiplicative" and (least := min(noise.min(), self.constant, self.persistence)) < 0:
                raise InputError(f"the ratio could go negative, since one of them or the noise reaches {least:g}")
        return Fitted(independent([{f"{self.name} noise": own} for own in noise]))

    def add_to(self, stage: StageBuilder) -> None:
        is_ratio = self.form == "multiplicative"
        error, noise = stage.state(self.name, [], float(is_ratio)), cp.Parameter(name=f"{self.name} noise")
        expected = self.constant + self.persistence * error.incoming
        stage.constrain(f"{self.name} process", error.outgoing == (noise * expected if is_ratio else noise + expected))

        def realised(plants: Sequence[Any], forecast: cp.Expression) -> cp.Expression:
            if is_ratio:
                return forecast * error.outgoing[0]
            made_up = stage.variable(f"{self.name} made up", plants)
            stage.add_cost(
                self.negative_cost_per_mwh
                * stage.scaled(np.array([plant.capacity_mw for plant in plants]), made_up)
                @ stage.hours
            )
            stage.constrain(f"{self.name} lower bound", (total := forecast + error.outgoing[0] + made_up) >= 0, plants)
            return total

        stage._offer("forecast error", [self], [realised])
