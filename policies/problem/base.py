"""A problem as users hold it, apart from how it was stated."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fitting.planes import Planes
from markov.errors import InputError, require_known, unknown
from markov.graphs.graph import Graph
from markov.graphs.observed import pack
from markov.graphs.outcomes import field_slices, finite_array
from markov.graphs.paths import Paths
from policies.problem import slacks
from policies.problem.compiled import Compiled
from policies.problem.definition import Definition, all_entry_names, require_nonzero_divisors
from policies.problem.feasibility_cuts import FeasibilityCuts
from policies.stage.program.handle import StageProgram, handle_of
from policies.stage.program.scaled import Program
from policies.stage.program.structure import Part

# The note on a relaxed problem, so that its results are not taken for those of the integer one.
RELAXED = "Any integer variables are relaxed to continuous ones."


class BaseProblem:
    """All that a `Problem` offers once it is compiled. `adp.Problem` adds the constructor, from CVXPY."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled
        self._definition = compiled.original

    def __reduce__(self) -> tuple[Any, ...]:
        return problem_of, (type(self), self._definition, self._compiled.program, self._compiled.feasibility_cuts)

    def __repr__(self) -> str:
        return f"Problem({self.name!r}: {self.sense}, {len(self.state_names)} states, {self.graph!r})"

    @property
    def name(self) -> str:
        """The title for reports."""
        return self._definition.name

    @property
    def unit(self) -> str:
        """The objective's unit."""
        return self._definition.unit

    @property
    def notes(self) -> tuple[str, ...]:
        """The assumptions to show beside every result."""
        return self._definition.notes

    @property
    def graph(self) -> Graph:
        """The policy graph."""
        return self._definition.graph

    @property
    def history(self) -> Paths | None:
        """The historical paths, if there are any."""
        return self._definition.history

    @property
    def sense(self) -> str:
        """Either "minimise" or "maximise"."""
        return "minimise" if self._definition.sign > 0 else "maximise"

    @property
    def state_names(self) -> list[str]:
        """A name for each entry of the state vector."""
        return all_entry_names(self._definition.states, self._definition.labels)

    @property
    def initial_state(self) -> np.ndarray:
        """The first incoming state, of shape (n_states,)."""
        return self._definition.initial.copy()

    @property
    def design(self) -> dict[str, np.ndarray]:
        """The design quantities, which are the parameters that are neither random nor in `data`."""
        shapes = self._definition.design_shapes
        values = self._definition.design
        return {name: values[part].reshape(shapes[name]).copy() for name, part in field_slices(shapes).items()}

    @property
    def program(self) -> StageProgram:
        """The compiled stages, for `solve`."""
        return handle_of(self._compiled.program)

    def structure(self, node: str | int) -> int:
        """Which of the program's stage models `node` uses, for `solve`.

        Parameters
        ----------
        node : str or int
            A node's name or index.

        Returns
        -------
        int
            The index of its stage model.
        """
        return int(self._compiled.structure[self.graph._topology.index(node)])

    def parameters(self, node: str | int, observation: Mapping[str, ArrayLike] | None = None) -> np.ndarray:
        """Parameter vectors for `solve`: (n_parameters,) for an `observation`, else a row for each outcome.

        Each is the outcome, then the stage's data, then the design quantities.

        Parameters
        ----------
        node : str or int
            A node's name or index.
        observation : mapping of str to array_like, optional
            The random quantities by name, each in the shape of its field.

        Returns
        -------
        ndarray of shape (n_parameters,) or (n_outcomes, n_parameters)
            The parameter vectors, in the units of the problem.

        Raises
        ------
        InputError
            If the node is unknown, or the observation does not match the graph's fields.
        """
        index = self.graph._topology.index(node)
        if observation is not None:
            return self._definition.parameters(np.array(index), pack(self.graph, observation, n_leading=0))
        values = self.graph.values[self.graph._topology.owners == index]
        return self._definition.parameters(np.full(len(values), index), values)

    def with_design(self, changes: Mapping[str, ArrayLike]) -> Self:
        """The same problem with other values of design quantities. Nothing is compiled again.

        Parameters
        ----------
        changes : mapping of str to array_like
            The new values by name, each a single number or an array of the quantity's shape.

        Returns
        -------
        Problem
            A copy with those values.

        Raises
        ------
        InputError
            If a name or a shape is wrong, or the new values make a stage non-convex.
        """
        values = self.design
        for name, value in changes.items():
            if name not in values:
                raise InputError(unknown("design quantity", name, values))
            array = finite_array(f"design quantity {name!r}", value)
            if array.shape not in ((), values[name].shape):
                raise InputError(f"design quantity {name!r} has shape {values[name].shape}, not {array.shape}")
            values[name][...] = array
        return with_design_vector(self, np.concatenate([[], *(array.ravel() for array in values.values())]))

    def relaxed(self) -> Self:
        """Make the integer variables continuous.

        Returns
        -------
        Problem
            The relaxed problem; or this one, if it has no integers.
        """
        if not self._compiled.program.is_integer:
            return self
        models = (
            dataclasses.replace(model, structure=dataclasses.replace(model.structure, integers=()))
            for model in self._definition.models
        )
        return problem_of(
            type(self), dataclasses.replace(self._definition, models=tuple(models), notes=(*self.notes, RELAXED))
        )

    def with_slacks(self, penalty: float, constraints: Sequence[str] | None = None) -> Self:
        """The same problem with `constraints` (by default all but the bounds) violable at `penalty` a unit.

        The total violation in each stage is recorded as "slack".

        Parameters
        ----------
        penalty : float
            The cost of violating a constraint by one of its units, in the objective's unit.
        constraints : sequence of str, optional
            The names of the constraints that get a slack.

        Returns
        -------
        Problem
            A copy with the slacks.

        Raises
        ------
        InputError
            If the penalty is not positive and finite, or a name is unknown.
        """
        known = dict.fromkeys(name for model in self._definition.models for name in model.constraints)
        if not 0 < penalty < np.inf:
            raise InputError(f"the slacks' penalty must be a positive number, not {penalty!r}")
        require_known("constraint", constraints or (), known)
        chosen = constraints or [name for name in known if not name.endswith((" lower bound", " upper bound"))]
        models = tuple(slacks.with_slacks(model, penalty, set(chosen)) for model in self._definition.models)
        notes = (*self.notes, f"Constraints may be violated at {penalty:g} a unit.")
        return problem_of(type(self), dataclasses.replace(self._definition, models=models, notes=notes))


Kind = TypeVar("Kind", bound=BaseProblem)


def problem_of(
    kind: type[Kind],
    definition: Definition,
    program: Program | None = None,
    feasibility_cuts: FeasibilityCuts | None = None,
) -> Kind:
    """A problem of this `kind`, whatever its constructor takes."""
    return holding(kind, Compiled(definition, program, feasibility_cuts))


def holding(kind: type[Kind], compiled: Compiled) -> Kind:
    """The problem of this `kind` that is `compiled`."""
    problem = kind.__new__(kind)
    BaseProblem.__init__(problem, compiled)
    return problem


def with_design_vector(problem: Kind, design: np.ndarray, is_near: bool = False) -> Kind:
    """`with_design` for all the quantities (n_design,) at once. Feasibility cuts stay only if it `is_near`."""
    definition = dataclasses.replace(problem._compiled.original, design=design)
    _check_curvature(definition)
    require_nonzero_divisors(definition)
    # The range of a state, and so the number of its digits, may depend on the design.
    if (problem._compiled.feasibility_cuts and not is_near) or problem._compiled.digits.axes.size:
        return problem_of(type(problem), definition)
    return problem_of(type(problem), definition, problem._compiled.program, problem._compiled.feasibility_cuts)


def with_implied_digits(problem: Kind) -> Kind:
    """`problem` with binary digits for any small states that are whole by implication, so that cuts can be tight."""
    compiled = problem._compiled
    if not compiled.program.is_integer or compiled.original.expands_implied:
        return problem
    expanded = problem_of(type(problem), dataclasses.replace(compiled.original, expands_implied=True))
    return expanded if len(expanded._compiled.initial) > len(compiled.initial) else problem


def with_states_of(problem: Kind, values: object) -> Kind:
    """`problem`, with the digits of `with_implied_digits` if `values` are cuts that were trained with them."""
    is_wider = isinstance(values, Planes) and np.shape(values.slopes)[1:2] > problem._compiled.initial.shape
    return with_implied_digits(problem) if is_wider else problem


def _check_curvature(definition: Definition) -> None:
    first = definition.graph.values.shape[1] + definition.data.shape[1]
    for terms in (model.structure.terms for model in definition.models):
        curvature = terms.where((terms.part == Part.CURVATURE) & (terms.source >= first))
        if (np.bincount(curvature.column, curvature.weight * definition.design[curvature.source - first]) < 0).any():
            raise InputError("this design gives a squared term a negative weight, so the stage is no longer convex")
