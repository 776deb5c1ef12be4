"""A problem as plain arrays, free of CVXPY: what is solved, saved and sent to other processes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from markov.errors import InputError
from markov.graphs.graph import Graph
from markov.graphs.outcomes import Shapes
from markov.graphs.paths import Paths
from policies.stage.program.structure import ONE, Structure, Terms

# This rises with each release that corrects how a source becomes a problem, so that older policies are recognised.
REVISION = 1


@dataclass(frozen=True, eq=False)
class StageModel:
    """One distinct stage, as a minimisation, with its rows as the user wrote them.

    Attributes
    ----------
    constraints
        For each name, its rows, in the constraint's shape; -1 where its bound is infinite.
    readout, outputs
        Affine functions of the columns, `matrix @ z - rhs`, and for each variable or output its rows among them.
    here_and_now
        The columns that are chosen before the outcome is seen.
    divisors
        Affine functions of the parameters, as in `readout`, that the stage divides by; None if there are none.
    """

    structure: Structure
    constraints: dict[str, np.ndarray]
    readout: Terms
    outputs: dict[str, np.ndarray]
    here_and_now: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    divisors: Terms | None = None


@dataclass(frozen=True, eq=False)
class Definition:
    """All that defines a problem. A stage's parameter vector is its outcome, then `data[stage]`, then `design`.

    Attributes
    ----------
    node_model
        (n_nodes,) each node's index into `models`.
    states, initial, worth
        The states' names and shapes, and two arrays (n_states,). A worth of NaN asks for the default.
    data, design
        (n_stages, n_data) and (n_design,), laid out as `data_shapes` and `design_shapes`.
    sign
        1 to minimise, -1 to maximise.
    settings
        For each policy class, options of `train` that suit this problem.
    dates
        (n_stages + 1,) in minutes, when each stage starts and the last one ends; None without a calendar.
    corrections
        Where releases before this one stated the same source in another way: for each reason, the parts that it
        changed, as `signature.differences` names them. It is not saved.
    directions
        (n_directions, n_states) weighted sums of the states that matter most, such as stored energy; or None.
    expands_implied
        Whether the states that are whole only by implication get binary digits too, as they do for SDDP.
    revision
        `REVISION`, or an earlier one for a problem that an earlier release saved.
    """

    graph: Graph
    models: tuple[StageModel, ...]
    node_model: np.ndarray
    states: Shapes
    initial: np.ndarray
    worth: np.ndarray
    data: np.ndarray
    data_shapes: Shapes
    design: np.ndarray
    design_shapes: Shapes
    sign: int = 1
    name: str = "problem"
    unit: str = ""
    notes: tuple[str, ...] = ()
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    history: Paths | None = None
    settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    dates: np.ndarray | None = None
    corrections: dict[str, tuple[str, ...]] = field(default_factory=dict)
    revision: int = REVISION
    directions: np.ndarray | None = None
    expands_implied: bool = False

    def parameters(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(..., n_parameters) for `nodes` (...) at which `values` (..., n_values) were seen."""
        design = np.broadcast_to(self.design, (*nodes.shape, len(self.design)))
        return np.concatenate([values, self.data[self.graph.stages[nodes]], design], axis=-1)


def require_nonzero_divisors(definition: Definition) -> None:
    """Refuse a problem in which some outcome, data or design would have a stage divide by zero."""
    graph = definition.graph
    owners = graph._topology.owners
    for index, model in enumerate(definition.models):
        if (terms := model.divisors) is None:
            continue
        outcomes = np.flatnonzero(definition.node_model[owners] == index)
        rows = np.unique(terms.row)
        amounts = terms.evaluated(definition.parameters(owners[outcomes], graph.values[outcomes]))
        at_outcome, at_row = np.nonzero(amounts @ (terms.row[:, None] == rows) == 0)
        if at_outcome.size:
            shapes = graph.fields | definition.data_shapes | definition.design_shapes
            sources = terms.source[(terms.row == rows[at_row[0]]) & (terms.source != ONE)]
            names = np.array(all_entry_names(shapes, definition.labels))[sources].tolist()
            raise InputError(
                f"node {graph.names[owners[outcomes[at_outcome[0]]]]!r} divides by zero, through the parameters "
                f"{names}; keep them from it, or multiply the other side instead"
            )


def entry_names(name: str, shape: tuple[int, ...], labels: Mapping[str, Sequence[str]]) -> list[str]:
    """A name for each entry of an array, row by row: "storage", "storage[1]" or "price[north,3]"."""
    if not shape:
        return [name]
    first = labels[name] if len(labels.get(name, ())) == shape[0] else range(shape[0])
    return [f"{name}[{','.join(map(str, (first[index[0]], *index[1:])))}]" for index in np.ndindex(shape)]


def all_entry_names(shapes: Shapes, labels: Mapping[str, Sequence[str]]) -> list[str]:
    return [entry for name, shape in shapes.items() for entry in entry_names(name, shape, labels)]
