"""Whole states of a small range, also as binary digits in further states. Cuts can be tight only at binary states."""

import dataclasses
from typing import NamedTuple

import numpy as np

from policies.problem.definition import Definition, StageModel
from policies.problem.whole_states import whole_states
from policies.stage.program.structure import Expansion, Part, Terms

# The widest range that is expanded, in five digits. A wider one has too many values for cuts to be made tight at each.
_WIDEST = 31
# Every digit is one more state and one more integer in each subproblem, so past this many in all none is added.
_MOST_DIGITS = 20
# A state that is whole only by implication may yet be given a fraction, as by a historical path. A remainder up to this
# holds it, and being below one leaves a whole state only one set of digits.
_LARGEST_REMAINDER = 1 - 1e-6


class Digits(NamedTuple):
    """The last `len(axes)` states. Digit k counts `weights[k]` towards the state `axes[k]`, from its `lowest[k]`."""

    axes: np.ndarray = np.empty(0, dtype=int)
    weights: np.ndarray = np.empty(0)
    lowest: np.ndarray = np.empty(0)

    def of(self, state: np.ndarray) -> np.ndarray:
        return (state[self.axes] - self.lowest).round() // self.weights % 2

    def tying(self, n_states: int, first_row: int, first_column: int) -> Terms:
        """A row for each such state among the `n_states` from `first_column`, that equates it with its digits."""
        axes, firsts, rows = np.unique(self.axes, return_index=True, return_inverse=True)
        digits = first_column + np.arange(n_states - len(rows), n_states)
        state_rows = first_row + np.arange(len(axes))
        return Terms.join(
            Terms.of(Part.MATRIX, 1.0, state_rows, first_column + axes),
            Terms.of(Part.MATRIX, -self.weights, first_row + rows, digits),
            Terms.of(Part.RHS, self.lowest[firsts], state_rows),
        )


def choose_digits(original: Definition, lower: np.ndarray, upper: np.ndarray) -> Digits:
    """For the states that are whole in every stage, within these bounds (n_states,). None, if that takes too many."""
    listed = []
    is_implied = whole_states(original) if original.expands_implied else np.zeros(len(lower), dtype=bool)
    for axis, start in enumerate(original.initial):
        low, high = np.floor(min(lower[axis], start)), np.ceil(max(upper[axis], start))
        is_declared = all(axis in model.structure.integers for model in original.models) and not start % 1
        if (is_declared or is_implied[axis]) and 1 < high - low <= _WIDEST:
            listed += [(axis, 2.0**place, low) for place in range(int(high - low).bit_length())]
    return Digits(*map(np.array, zip(*listed))) if 0 < len(listed) <= _MOST_DIGITS else Digits()


def with_digits(definition: Definition, digits: Digits) -> Definition:
    """Stages set their outgoing digits, and ignore the incoming ones."""
    count = len(digits.axes)
    n_states = len(definition.initial)

    def widened(model: StageModel) -> StageModel:
        columns = np.arange(model.structure.n_columns)
        digit_columns = n_states + np.arange(count)
        places = columns + count * np.minimum(columns // n_states, 2)
        moved = model.structure.moved(places, n_states + count, len(columns) + 2 * count)
        bounds = Terms.of(Part.LOWER, 0.0, 0, digit_columns), Terms.of(Part.UPPER, 1.0, 0, digit_columns)
        terms = [digits.tying(n_states + count, moved.n_rows, 0), *bounds]
        expansions = []
        n_columns = moved.n_columns
        for row, axis in enumerate(np.unique(digits.axes).tolist(), moved.n_rows):
            is_its = digits.axes == axis
            remainder = -1 if axis in moved.integers else n_columns
            expansions.append(
                Expansion(axis, digits.lowest[is_its][0], tuple(digit_columns[is_its].tolist()), remainder)
            )
            if remainder >= 0:
                n_columns += 1
                terms += [Terms.of(Part.MATRIX, -1.0, row, remainder), Terms.of(Part.LOWER, 0.0, 0, remainder)]
                terms.append(Terms.of(Part.UPPER, _LARGEST_REMAINDER, 0, remainder))
        tied = dataclasses.replace(
            moved.extended(Terms.join(*terms), n_columns - moved.n_columns, np.zeros(len(expansions))),
            integers=(*moved.integers, *digit_columns.tolist()),
            expansions=tuple(expansions),
        )
        return dataclasses.replace(model, structure=tied, readout=model.readout.renumbered(columns=places))

    return dataclasses.replace(
        definition,
        models=tuple(map(widened, definition.models)),
        states=definition.states | {"binary digit": (count,)},
        initial=np.append(definition.initial, digits.of(definition.initial)),
        worth=np.pad(definition.worth, (0, count)),
    )
