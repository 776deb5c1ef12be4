"""Linear limits across components."""

from typing import Annotated, Self

import cvxpy as cp
from pydantic import Field, model_validator

from adp.power.core.builder import StageBuilder
from adp.power.core.component import Component, blaming_field
from adp.power.core.schema import Number, Positive
from adp.power.core.series import Tariff
from markov.errors import InputError
from markov.public import public


@public("adp.power")
class Constraint(Component):
    """A linear limit on the results of several components, such as two plants that share a corridor.

    It holds in each block. If all its terms are one value a stage, as storage is, they must meet every block's limit.

    Attributes
    ----------
    terms : dict of str to float
        Each weight, by "component.result". A result is whatever a simulation records by component, such as
        `hydro_mw`, `thermal_mw`, `turbined_m3s` or `storage_hm3`.
    at_least, at_most : Tariff, optional
        The limits on the weighted sum, in its unit. Give one or both.
    violation_cost : float, optional
        If given, the limits may be missed at this cost, for each unit of the sum and each hour.

    Examples
    --------
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="coal", capacity_mw=200, cost_per_mwh=20),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     power.Constraint(name="mix", terms={"coal.thermal_mw": 1, "gas.thermal_mw": -3}, at_most=0),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))  # 75 MW of coal
    2750
    """

    section = "constraint"
    # It comes after all the components whose results it may name.
    order = 90

    terms: Annotated[dict[str, Number], Field(min_length=1)]
    at_least: Tariff = None
    at_most: Tariff = None
    violation_cost: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.at_least is None and self.at_most is None:
            raise ValueError("give at_least, at_most or both")
        return self

    def add_to(self, stage: StageBuilder) -> None:
        total = cp.Constant(0 * stage.hours)
        for key, weight in self.terms.items():
            unit, _, result = key.rpartition(".")
            with blaming_field(self, f"terms.{key}"):
                if not unit:
                    raise InputError('name the term as "component.result", in quotes')
                term = stage.of(result, unit)
                if term.shape not in ((), stage.hours.shape):
                    raise InputError(
                        f"it has the shape {term.shape}, and not one value for each block or for the stage"
                    )
            total = total + weight * term
        missed: cp.Expression | float = 0.0
        if self.violation_cost is not None:
            missed = stage.variable(f"{self.name} violation", [self])[0]
            stage.add_cost(self.violation_cost * (missed @ stage.hours))
        has_both = self.at_least is not None and self.at_most is not None
        for field, sign in (("at_least", -1), ("at_most", 1)):
            if getattr(self, field) is not None:
                name = f"{self.name} {field}" if has_both else self.name
                stage.constrain(name, sign * (total - stage.quantity([self], field)[0]) <= missed)
