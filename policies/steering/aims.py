"""The states and variables that a rule sets, as affine functions of each stage's columns."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from markov.errors import InputError, unknown
from markov.graphs.outcomes import Shapes, field_slices
from policies.problem.compiled import Compiled
from policies.problem.definition import StageModel, all_entry_names, entry_names
from policies.stage.program.structure import ONE, Part, Terms, exogenous

# A range this many times a state's usual size is a placeholder.
_WIDEST = 1e3


class Aims(NamedTuple):
    """Named arrays, laid end to end as `width` entries.

    Attributes
    ----------
    terms, is_present
        For each structure, the entries as `matrix @ z - rhs`; and (n_structures, width) whether it has them. A decision
        node has only the here-and-now variables.
    lower, upper, units
        (width,) bounds that hold in every stage, and the length in which a distance is counted.
    """

    shapes: Shapes
    terms: tuple[Terms, ...]
    is_present: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    units: np.ndarray

    def reached(self, structure: Any, decisions: Any, parameters: Any, xp: Any = np) -> Any:
        """(n, width) the entries of `decisions` (n, n_columns), in NumPy or JAX; zero where a stage lacks them."""
        found = xp.zeros((len(structure), len(self.units)))
        sources = xp.concatenate([parameters, xp.ones((len(structure), 1))], axis=1)
        for index in np.unique(structure) if xp is np else range(len(self.terms)):
            terms = self.terms[index]
            factors = xp.where(terms.part == Part.MATRIX, decisions[:, terms.column], -1.0)
            entries = (terms.weight * sources[:, terms.source] * factors) @ np.eye(len(self.units))[terms.row]
            found = xp.where(structure[:, None] == index, entries, found)
        return found


def usual_names(compiled: Compiled) -> list[str]:
    """What a learnt rule sets: the named here-and-now variables, or else the states that decisions can move."""
    is_chosen = ~exogenous(compiled.structures)
    states = all_entry_names(compiled.original.states, compiled.original.labels)
    return _here_and_now_names(compiled) or [name for name, own in zip(states, is_chosen) if own] or states


def _here_and_now_names(compiled: Compiled) -> list[str]:
    models = compiled.original.models
    pairs = ((name, model, _read(model, rows)) for model in models for name, rows in model.outputs.items())
    names = (name for name, model, own in pairs if len(own.part) == model.outputs[name].size and _is_early(model, own))
    return list(dict.fromkeys(names))


def _is_early(model: StageModel, terms: Terms) -> bool:
    return bool(((terms.part == Part.MATRIX) & (terms.source == ONE) & np.isin(terms.column, model.here_and_now)).all())


def _read(model: StageModel, rows: np.ndarray) -> Terms:
    """The readout's `rows`, numbered from 0."""
    places = np.full(max(model.readout.row.max(initial=0), rows.max(initial=0)) + 1, -1)
    places[rows.ravel()] = np.arange(rows.size)
    return model.readout.renumbered(rows=places)


def _state_columns(compiled: Compiled) -> dict[str, np.ndarray]:
    states, columns = compiled.original.states, np.arange(len(compiled.original.initial))
    entries = dict(zip(all_entry_names(states, compiled.original.labels), map(np.array, columns)))
    return entries | {name: columns[part].reshape(states[name]) for name, part in field_slices(states).items()}


def _rows_of(compiled: Compiled, model: StageModel, name: str) -> np.ndarray | None:
    """The readout's rows for a variable, or for a single entry of one."""
    if name in model.outputs or (whole := name.partition("[")[0]) not in model.outputs:
        return model.outputs.get(name)
    entries = entry_names(whole, model.outputs[whole].shape, compiled.original.labels)
    return np.array(model.outputs[whole].flat[entries.index(name)]) if name in entries else None


def _one_name(compiled: Compiled, name: str) -> tuple[tuple[int, ...], list[Terms | None]]:
    """Its shape, and its terms in each structure that has it."""
    originals, states = compiled.original.models, _state_columns(compiled)
    found: list[Terms | None] = [None] * (2 * len(originals))
    if name in states:
        found[: len(originals)] = [
            Terms.of(Part.MATRIX, 1.0, np.arange(states[name].size), states[name].ravel())
        ] * len(originals)
        return states[name].shape, [found[own] for own in compiled.origin]
    rows = {index: own for index, model in enumerate(originals) if (own := _rows_of(compiled, model, name)) is not None}
    if len(shapes := {own.shape for own in rows.values()}) != 1:
        outputs = {key: own.shape for model in originals for key, own in model.outputs.items()}
        known = dict.fromkeys([*states, *outputs, *all_entry_names(outputs, compiled.original.labels)])
        raise InputError(f"{name!r} has the shapes {shapes}" if shapes else unknown("state or variable", name, known))
    for index, own in rows.items():
        found[index] = later = _read(compiled.definition.models[index], own)
        if _is_early(originals[index], _read(originals[index], own)):
            # What the stage receives as incoming state, its decision node hands on as outgoing.
            found[len(originals) + index] = later._replace(column=later.column - len(compiled.initial))
    return shapes.pop(), [found[own] for own in compiled.origin]


def aims_of(compiled: Compiled, names: Sequence[str]) -> Aims:
    """`names` are of states, variables or outputs, or of single entries of those."""
    if not names:
        raise InputError(f"{compiled.definition.name!r} has no state; name the variables to set")
    shapes, by_name = zip(*(_one_name(compiled, name) for name in names))
    sizes = list(map(math.prod, shapes))
    firsts, nothing = np.cumsum([0, *sizes]), Terms.of(Part.MATRIX, np.empty(0))
    terms = tuple(
        Terms.join(nothing, *(own._replace(row=own.row + first) for own, first in zip(column, firsts) if own))
        for column in zip(*by_name)
    )
    is_present = np.repeat([[own is not None for own in column] for column in zip(*by_name)], sizes, axis=1)
    return Aims(dict(zip(names, shapes)), terms, is_present, *_extent(compiled, terms, firsts[-1]))


def _extent(compiled: Compiled, all_terms: Sequence[Terms], width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    program, lower, upper, sizes = compiled.program, np.full(width, np.inf), np.full(width, -np.inf), np.zeros(width)
    for index, terms in enumerate(all_terms):
        own, scales = terms.where(terms.part == Part.MATRIX), program.scales.columns[index]
        np.maximum.at(sizes, own.row, np.abs(own.evaluated(program.typical)) * scales[own.column])
        is_plain = (np.bincount(terms.row)[own.row] == 1) & (own.source == ONE) & (own.weight == 1)
        data, nodes = program.split(program.base[index]), compiled.structure == index
        for side, (ends, widest, sign) in enumerate(((lower, np.minimum, -1), (upper, np.maximum, 1))):
            is_moving = program.split(abs(program.maps[index]).sum(axis=1))[Part.LOWER + side] > 0
            bounds = np.where(is_moving, sign * np.inf, data[Part.LOWER + side] * scales)
            bounds[: program.n_states] = widest.reduce(compiled.outgoing_box[side][nodes], initial=-sign * np.inf)
            # An early decision's bounds are those of its decision node.
            bounds[program.incoming] = -sign * np.inf
            widest.at(ends, own.row, np.where(is_plain, bounds[own.column], sign * np.inf))
    lower, upper = np.where(lower > upper, [[-np.inf], [np.inf]], [lower, upper])
    sizes = np.where(sizes > 0, sizes, 1.0)
    return lower, upper, np.where((upper > lower) & (upper - lower < _WIDEST * sizes), upper - lower, sizes)
