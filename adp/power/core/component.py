"""The interface of a system's parts."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from adp.power.core.horizon import Horizon
from adp.power.core.schema import Table
from adp.power.core.series import Series, Varying, on_horizon, read
from markov.errors import InputError, blaming, unknown
from markov.public import public

if TYPE_CHECKING:
    from adp.power.core.builder import StageBuilder


@public("adp.power")
class Component(Table):
    """A part of a system. To add a kind, subclass this, set `section`, declare its fields and define `add_to`.

    Components are immutable, and an unknown or invalid field raises an `InputError`.

    Attributes
    ----------
    name : str
        Its name in results, and in "component.field". Only an area may share it with another component.
    section : str
        A class attribute: the kind's table in a case file.
    order : int
        A class attribute. Kinds are added from the lowest order up, so that later ones can use what earlier ones made.
    design_fields : tuple of str
        A class attribute: the fields that become design quantities, named "component.field", where they are single
        numbers.

    Examples
    --------
    >>> class Fee(power.Component):
    ...     amount: float
    ...     def add_to(self, stage):
    ...         stage.add_cost(cp.Constant(self.amount))
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     Fee(name="licence", amount=7),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))
    5007
    """

    order: ClassVar[int] = 50
    design_fields: ClassVar[tuple[str, ...]] = ()
    # Fields that need no usual value where a source sets them. Any other optional field's absence changes the algebra.
    _may_be_only_random: ClassVar[tuple[str, ...]] = ()

    name: Annotated[str, Field(min_length=1)]

    def add_to(self, stage: StageBuilder) -> None:
        """Add this component's variables, constraints and costs.

        Parameters
        ----------
        stage : StageBuilder
            The stage under construction.
        """
        raise NotImplementedError(f"{type(self).__name__} defines neither add_to nor add_all")

    @classmethod
    def add_all(cls, units: Sequence[Any], stage: StageBuilder) -> None:
        """Add all the components of this kind. The built-in kinds override this, to do it in vectors.

        Parameters
        ----------
        units : sequence of Component
            Components of one kind.
        stage : StageBuilder
            The stage under construction.
        """
        for unit in units:
            unit.add_to(stage)

    def variants(self, horizon: Horizon) -> np.ndarray:
        """Say in which stages this component's algebra differs, and not only its data.

        Parameters
        ----------
        horizon : Horizon
            The system's horizon.

        Returns
        -------
        ndarray of shape (n_stages,) or (n_stages, k)
            Numbers that are equal for the stages that can be built as one.
        """
        return np.zeros(horizon.stages)


@public("adp.power")
class Connected(Component):
    """A component that supplies or draws power.

    Attributes
    ----------
    area : str, optional
        Where it is; needed only if the system has several areas.
    technology : str, optional
        The heading under which its energy is reported; its kind by default.

    Examples
    --------
    >>> class Solar(power.Connected):
    ...     output_mw: power.Profile
    ...     def add_to(self, stage):
    ...         stage.inject([self], stage.quantity([self], "output_mw"))
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     Solar(name="roofs", output_mw=30),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))
    3500
    """

    area: str | None = None
    technology: str | None = None


def blaming_field(unit: Component, field: str) -> contextlib.AbstractContextManager[None]:
    """Name the component and `field` in any error."""
    return blaming(f"{unit.section} {unit.name!r}: {field}")


def varying_of(unit: Table, field: str) -> Varying:
    fields = type(unit).model_fields
    known = {name: mark for name, info in fields.items() for mark in info.metadata if isinstance(mark, Varying)}
    if field not in known:
        raise InputError(
            f"{unit.section} {getattr(unit, 'name', '')!r}: " + unknown("field that can vary", field, known)
        )
    return known[field]


def values_of(unit: Component, field: str, horizon: Horizon, notes: list[str] | None = None) -> np.ndarray:
    """The field as (n_stages, n_blocks); zero if it is not set. What had to be assumed is added to `notes`."""
    varying_of(unit, field)
    with blaming_field(unit, field):
        return laid_out(unit, field, horizon, [] if notes is None else notes)


def laid_out(table: Table, field: str, horizon: Horizon, notes: list[str]) -> np.ndarray:
    value = getattr(table, field)
    varying = varying_of(table, field)
    if not isinstance(value, Series):
        return np.broadcast_to(0.0 if value is None else value, horizon.block_hours.shape)
    values, is_trace = on_horizon(value, read(value), horizon, notes)
    varying.check(values)
    if not varying.per_block and is_trace:
        return np.average(values, axis=1, weights=horizon.block_hours, keepdims=True) + 0 * values
    if not varying.per_block and np.ptp(values, axis=1).any():
        raise InputError("it differs between blocks, but must be one value a stage")
    return values
