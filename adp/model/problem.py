"""The problem: stages, states and uncertainty together."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from adp.model import slacks
from adp.model.assemble import Stages, assemble
from adp.model.compiled import Compiled
from adp.model.definition import Definition, all_entry_names
from adp.model.stage import State
from markov.errors import InputError, unknown
from markov.graph import Graph
from markov.observed import pack
from markov.outcomes import field_slices, finite_array
from markov.paths import Paths
from policies.stage.program import StageProgram
from policies.stage.structure import Part


class Problem:
    """A multistage stochastic program. It is compiled here, once, and never changes.

    Parameters
    ----------
    stages
        One `Stage` for all nodes, a list with one for each stage, or a mapping with one for each node's name.
    states
        A `State`, or several.
    graph
        The uncertainty. Its random quantities set the CVXPY parameters of the same names.
    data
        Parameters that are known but vary in time: for each name, an array (n_stages, ...).
    terminal
        A CVXPY expression of the outgoing states, added to the objective of the last stage.
    name, unit, notes
        For reports: a title, the objective's unit, and assumptions to show beside every result.
    history
        Historical paths, for comparisons to replay.
    settings
        For each policy class, the options that `train` takes by default on this problem.
    """

    def __init__(
        self,
        stages: Stages,
        states: State | Sequence[State],
        graph: Graph,
        *,
        data: Mapping[str, ArrayLike] | None = None,
        terminal: cp.Expression | None = None,
        name: str = "problem",
        unit: str = "",
        notes: Sequence[str] = (),
        history: Paths | None = None,
        settings: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        definition = assemble(stages, [states] if isinstance(states, State) else states, graph, data or {}, terminal)
        options = {key: dict(own) for key, own in (settings or {}).items()}
        self._definition = dataclasses.replace(
            definition, name=name, unit=unit, notes=tuple(notes), history=history, settings=options
        )

    @classmethod
    def _of(cls, definition: Definition, program: StageProgram | None = None) -> Self:
        problem = cls.__new__(cls)
        problem._definition = definition
        if program is not None:
            problem.__dict__["_compiled"] = Compiled(definition, program)
        return problem

    def _replace(self, **changes: Any) -> Self:
        return self._of(dataclasses.replace(self._definition, **changes))

    def __getstate__(self) -> dict[str, Any]:
        return {"_definition": self._definition, "program": self.program}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(self._of(state["_definition"], state["program"]).__dict__)

    def __repr__(self) -> str:
        return f"Problem({self.name!r}: {self.sense}, {len(self.state_names)} states, {self.graph!r})"

    @cached_property
    def _compiled(self) -> Compiled:
        return Compiled(self._definition)

    @property
    def name(self) -> str:
        return self._definition.name

    @property
    def unit(self) -> str:
        return self._definition.unit

    @property
    def notes(self) -> tuple[str, ...]:
        return self._definition.notes

    @property
    def graph(self) -> Graph:
        return self._definition.graph

    @property
    def history(self) -> Paths | None:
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
        """(n_states,)."""
        return self._definition.initial.copy()

    @property
    def design(self) -> dict[str, np.ndarray]:
        """The design quantities: parameters that are neither random nor in `data`."""
        shapes, values = self._definition.design_shapes, self._definition.design
        return {name: values[part].reshape(shapes[name]).copy() for name, part in field_slices(shapes).items()}

    @property
    def program(self) -> StageProgram:
        """The compiled stages, for `solve`."""
        return self._compiled.program

    def structure(self, node: str | int) -> int:
        """Which of the program's stage models `node` uses, for `solve`."""
        return int(self._definition.node_model[self.graph._index(node)])

    def parameters(self, node: str | int, observation: Mapping[str, ArrayLike] | None = None) -> np.ndarray:
        """Parameter vectors for `solve`: (n_parameters,) for an `observation`, else a row for each outcome.

        Each is the outcome, then the stage's data, then the design quantities.
        """
        index = self.graph._index(node)
        if observation is not None:
            return self._definition.parameters(np.array(index), pack(self.graph, observation, n_leading=0))
        values = self.graph.values[self.graph._owners == index]
        return self._definition.parameters(np.full(len(values), index), values)

    def with_design(self, changes: Mapping[str, ArrayLike]) -> Self:
        """The same problem with other values of design quantities. Nothing is compiled again."""
        values = self.design
        for name, value in changes.items():
            if name not in values:
                raise InputError(unknown("design quantity", name, values))
            array = finite_array(f"design quantity {name!r}", value)
            if array.shape not in ((), values[name].shape):
                raise InputError(f"design quantity {name!r} has shape {values[name].shape}, not {array.shape}")
            values[name][...] = array
        design = np.concatenate([[], *(array.ravel() for array in values.values())])
        changed = self._of(dataclasses.replace(self._definition, design=design), self.program)
        _check_curvature(changed._definition)
        return changed

    def with_slacks(self, penalty: float, constraints: Sequence[str] | None = None) -> Self:
        """The same problem with `constraints` (by default all but the bounds) violable at `penalty` a unit.

        The total violation in each stage is recorded as "slack".
        """
        known = dict.fromkeys(name for model in self._definition.models for name in model.constraints)
        if not 0 < penalty < np.inf:
            raise InputError(f"the slacks' penalty must be a positive number, not {penalty!r}")
        for name in set(constraints or ()) - known.keys():
            raise InputError(unknown("constraint", name, known))
        chosen = constraints or [name for name in known if not name.endswith((" lower bound", " upper bound"))]
        models = tuple(slacks.with_slacks(model, penalty, set(chosen)) for model in self._definition.models)
        return self._replace(models=models, notes=(*self.notes, f"Constraints may be violated at {penalty:g} a unit."))


def _check_curvature(definition: Definition) -> None:
    first = definition.graph.values.shape[1] + definition.data.shape[1]
    for terms in (model.structure.terms for model in definition.models):
        own = terms.where((terms.part == Part.CURVATURE) & (terms.source >= first))
        if (np.bincount(own.column, own.weight * definition.design[own.source - first]) < 0).any():
            raise InputError("this design gives a squared term a negative weight, so the stage is no longer convex")
