"""A system of components, and the problem that it becomes."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, InstanceOf, model_validator

from adp.model.problem import Problem
from adp.power.components.network import Area
from adp.power.core.builder import Shared, StageBuilder, finish
from adp.power.core.component import Component, blaming_field, values_of, varying_of
from adp.power.core.horizon import Horizon, InSeason
from adp.power.core.schema import Table
from adp.power.core.source import Fitted, Source, fit_source, sets_fields
from adp.power.thermal.plants import check_fuels
from adp.power.water.losses import without_losses_at_sources
from adp.power.water.parts import FinalValue, Waterworks
from adp.training.train import options_of
from markov import limits
from markov.errors import InputError, blaming, unknown
from markov.graphs.builders import independent
from markov.graphs.graph import Graph
from markov.graphs.outcomes import field_slices
from markov.graphs.products import product
from markov.public import public
from policies.problem.base import problem_of

# A function that adds constraints or costs to a stage.
Extension = Callable[[StageBuilder], None]

# CVXPY compiles each distinct stage apart, so a system with more than this many is refused and not left to run for
# long.
_MAX_VARIANTS = 500
# A case file must not be able to write files or open connections.
_NOT_SETTINGS = {"checkpoint", "resume", "client", "warm_start", "seed", "callback"}


@public("adp.power")
class System(Table):
    """A power system: components over a horizon. Its `problem` method compiles it.

    Attributes
    ----------
    horizon : Horizon
        The stages and their blocks.
    components : sequence of Component
        The plants, loads, network and sources of uncertainty.
    name, description : str
        A title for reports, and a line about the system.
    currency : str, default "USD"
        The unit of all costs.
    objective : {"cost", "profit"}, default "cost"
        "cost" to minimise, or "profit" to maximise: the same amounts with the other sign.
    notes : sequence of str
        Assumptions, shown beside every result.
    settings : dict of str to dict of str to object, optional
        For each policy class, the options that `train` takes by default.
    origin : str, default ""
        The file that it was read from, for error messages.

    Examples
    --------
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem()))
    5000
    >>> round(adp.deterministic_equivalent(system.with_fields({"gas.cost_per_mwh": 70}).problem()))
    7000
    """

    horizon: Horizon
    components: Annotated[Sequence[InstanceOf[Component]], AfterValidator(tuple)]
    name: str = "system"
    description: str = ""
    currency: str = "USD"
    objective: Literal["cost", "profit"] = "cost"
    notes: Annotated[Sequence[str], AfterValidator(tuple)] = ()
    settings: dict[str, dict[str, Any]] = {}  # noqa: RUF012
    origin: str = ""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, count in Counter(
            component.name for component in self.components if not isinstance(component, Area)
        ).items():
            if count > 1:
                raise ValueError(f"{count} components are named {name!r}; rename one")
        if len(set(self._areas)) < len(self._areas):
            raise ValueError(f"two areas are named {Counter(self._areas).most_common(1)[0][0]!r}; rename one")
        for policy, options in self.settings.items():
            known = options_of(policy)
            allowed = set(options if known.is_open else known) - _NOT_SETTINGS
            if refused := options.keys() - allowed:
                raise ValueError(f"settings.{policy}: " + unknown("option", min(refused), sorted(allowed)))
        check_fuels(self.components)
        if self.horizon.repeats:
            for unit in self.components:
                if isinstance(unit, FinalValue) or any(value for name, value in unit if name.startswith("final_value")):
                    raise ValueError(
                        f"{unit.section} {unit.name!r} has a final value, but the horizon repeats; remove one"
                    )
        return self

    @property
    def _areas(self) -> list[str]:
        return [component.name for component in self.components if isinstance(component, Area)] or ["system"]

    def component(self, name: str) -> Any:
        """Look up a component.

        Parameters
        ----------
        name : str
            Its name.

        Returns
        -------
        Component
            The component of that name.
        """
        named = {
            component.name: component
            for component in sorted(self.components, key=lambda component: not isinstance(component, Area))
        }
        if name not in named:
            raise InputError(unknown("component", name, named))
        return named[name]

    def with_fields(self, changes: Mapping[str, Any]) -> Self:
        """Copy the system with other values of some fields.

        Parameters
        ----------
        changes : mapping of str to object
            The new values, by "component.field".

        Returns
        -------
        System
            The checked copy.

        Raises
        ------
        InputError
            If a component or field is unknown, or a value is invalid.
        """
        grouped: dict[int, dict[str, Any]] = {}
        with blaming(self.origin):
            for key, value in changes.items():
                name, _, field = key.rpartition(".")
                grouped.setdefault(id(self.component(name or key)), {})[field] = value
            return self.replace(
                components=[
                    component.replace(**grouped[id(component)]) if id(component) in grouped else component
                    for component in self.components
                ]
            )

    def problem(self, *extensions: Extension) -> Problem:
        """Fit the sources of uncertainty, and compile the system.

        Parameters
        ----------
        *extensions : callable
            Each is called with the `StageBuilder` of every distinct stage, to add constraints or costs.

        Returns
        -------
        Problem
            The problem, in the system's currency.

        Raises
        ------
        InputError
            If the components do not fit each other or the horizon, or a data file cannot be read.
        """
        with blaming(self.origin):
            return build_problem(self, fit_sources(self), extensions)


def _horizon(system: System) -> Horizon:
    horizon = system.horizon
    if "start" in horizon.model_fields_set or not any(
        component.section == "inflows" for component in system.components
    ):
        return horizon
    return InSeason(**{name: getattr(horizon, name) for name in horizon.model_fields_set})


def fit_sources(system: System) -> dict[str, Fitted]:
    """Every source, with its graph in the units of the fields that it sets."""
    sources = [component for component in system.components if isinstance(component, Source)]
    fits = [fit_source(source, _horizon(system)) for source in sources]
    rivers = [component for component in system.components if isinstance(component, Waterworks)]
    fits = [
        without_losses_at_sources(fit, rivers) if source.section == "inflows" else fit
        for source, fit in zip(sources, fits)
    ]
    return {source.name: fit._replace(graph=_bind(system, source, fit.graph)) for source, fit in zip(sources, fits)}


def _bind(system: System, source: Source, graph: Graph) -> Graph:
    if graph.n_stages != system.horizon.stages:
        raise InputError(
            f"{source.section} {source.name!r} has {graph.n_stages} stages, and the horizon {system.horizon.stages}"
        )
    fields = dict(graph.fields)
    parts = [np.empty((len(graph.values), 0))]
    n_blocks = system.horizon.n_blocks
    for key, columns in field_slices(graph.fields).items():
        values = graph.values[:, columns]
        (name, _, field) = key.rpartition(".")
        if sets_fields(source):
            with blaming_field(source, f"values.{key}"):
                if not name:
                    raise InputError('name the field as "component.field", in quotes')
                target = system.component(name)
                varying = varying_of(target, field)
                base = values_of(target, field, _horizon(system))
                width = n_blocks if varying.per_block else 1
                if values.shape[1] not in (1, width):
                    raise InputError(f"it has {values.shape[1]} values a stage; expected 1 or {width}")
                values = values * (base[graph.stages[graph._topology.owners], :width] if source.relative else 1.0)
                if getattr(target, field) is None and (source.relative or field not in target._may_be_only_random):
                    raise InputError(f"give {target.section} {name!r} a usual {field}, for it to replace or multiply")
                varying.check(values)
            fields[key] = values.shape[1:] if values.shape[1] > 1 else ()
        parts.append(values)
    return dataclasses.replace(graph, values=np.hstack(parts), fields=fields)


def build_problem(
    system: System, fits: dict[str, Fitted], extensions: Sequence[Extension] = (), commits: bool = False
) -> Problem:
    horizon = _horizon(system)
    graphs = [fit.graph for fit in fits.values()]
    limits.check_limit(
        "components times blocks", len(system.components) * horizon.n_blocks, limits.NODES, "use fewer blocks"
    )
    limits.check_memory(
        "the system's data", 8 * len(system.components) * horizon.block_hours.size, "use fewer stages or blocks"
    )
    graph = product(*graphs) if graphs else independent(None, horizon.stages)
    shared = Shared(horizon, system._areas, graph.fields, commits, fitted=fits, components=system.components)
    keys = np.column_stack([horizon.block_hours, *(component.variants(horizon) for component in system.components)])
    _, firsts, variant = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    limits.check_limit("distinct stages", len(firsts), _MAX_VARIANTS, "use fewer different lengths of stage")
    stages = [_stage(system, StageBuilder(shared, first), extensions) for first in firsts]
    problem = Problem(
        [stages[index] for index in variant.ravel()],
        list(shared.states.values()),
        _repeating(graph, horizon, fits) if horizon.repeats else graph.discounted(horizon.discount),
        data=shared.data,
        name=system.name,
        unit=system.currency,
        notes=list(
            dict.fromkeys([*(note for fit in fits.values() for note in fit.notes), *shared.notes, *system.notes])
        ),
        history=next(iter(fits.values())).history if len(fits) == 1 else None,
        settings=system.settings,
        dates=horizon.dates if horizon.block_hours.sum(axis=1).min() * 60 >= 1 else None,
    )
    if system.origin and not system.origin.endswith(".toml"):
        # A system that was read, but not from a case file, is a PyPSA network.
        shared.corrections["more of a PyPSA network is modelled"] = ("states", "data", "design quantities", "stages")
    corrections = problem._definition.corrections | shared.corrections
    definition = dataclasses.replace(
        problem._definition, corrections=corrections, directions=_energy_directions(shared)
    )
    return problem_of(Problem, definition)


def _energy_directions(shared: Shared) -> np.ndarray | None:
    """(n_directions, n_states) the energy that is stored in each area, and in all; None with under two reservoirs."""
    by_area = [weights for weights in shared.stored_energy.values() if np.count_nonzero(weights) > 1]
    total = sum(shared.stored_energy.values())
    if np.count_nonzero(total) < 2:
        return None
    sums = by_area if len(shared.stored_energy) == 1 else [*by_area, total]
    parts = [
        np.array(sums) if name == "storage_hm3" else np.zeros((len(sums), state.initial.size))
        for name, state in shared.states.items()
    ]
    return np.hstack(parts)


def _repeating(graph: Graph, horizon: Horizon, fits: dict[str, Fitted]) -> Graph:
    """Markov states go on from the last stage to the first. Other sources start afresh."""
    closings = [np.ones((1, 1))]
    for fit in fits.values():
        start = fit.graph.transition[[-1]].toarray()[:, fit.graph.stages == 0]
        closings.append(start.repeat(fit.graph._topology.is_leaf.sum(), axis=0) if fit.closing is None else fit.closing)
    within = graph.discounted(np.append(horizon.discount[:-1], 1.0))
    return within.cyclic(horizon.discount[-1], functools.reduce(np.kron, closings))  # type: ignore[arg-type]


def _kind(component: Component) -> type[Component]:
    """The parts of rivers are added together, unless one's class has its own way."""
    is_plain = type(component).add_all.__func__ is Waterworks.add_all.__func__  # type: ignore[attr-defined]
    return Waterworks if is_plain else type(component)


def _stage(system: System, stage: StageBuilder, extensions: Sequence[Extension]) -> Any:
    for kind in sorted(dict.fromkeys(map(_kind, system.components)), key=lambda kind: kind.order):
        kind.add_all([component for component in system.components if _kind(component) is kind], stage)
    for extend in extensions:
        extend(stage)
    return finish(stage, system.objective == "profit")
