"""One pivot of the dual simplex on sparse factors, with piecewise-linear costs.

Devex weights (Harris, 1973) choose the leaving column. The ratio test then passes knots for as long
as moving their columns leaves some violation. The leaving column is itself a candidate: if it wins, it only changes
its segment. Ties go to the lexicographic rule, as in the dense simplex.
"""

from typing import NamedTuple

import numpy as np

from policies.stage.backends.simplex.layout import (
    AT_LOWER,
    BASIC,
    DUAL_TOLERANCE,
    PIVOT_TOLERANCE,
    PRIMAL_TOLERANCE,
    Basis,
    Layout,
    Problem,
    as_bits,
    kernel,
)
from policies.stage.backends.sparse.factors import CANCELLED, ENTRIES, NEGLIGIBLE, Factors, close_update, push
from policies.stage.backends.sparse.pieces import Pieces, enter_segment, rest_on_knot
from policies.stage.backends.sparse.solving import add_entry, clear_entries, solve, solve_transposed

# The tie rule may take a smaller pivot than the largest of the tied columns, but only down to this fraction of it.
_LEAST_PIVOT_FRACTION = 1e-6
# A weight divides a score, so it is kept above this.
_LEAST_WEIGHT = 1e-4


class Work(NamedTuple):
    """Temporaries of a pivot.

    `row` is a row of the inverse and `column` a transformed column, each with its pattern, and zero between uses.
    `scores` are the positions' squared violations over their weights. `effects[j]` is the change of the leaving column
    as column j rises, for the columns in `touched`. Candidate c of the ratio test is `candidates[c]`, with `sizes[c]`
    and `ratios[c]`.
    """

    row: np.ndarray
    column: np.ndarray
    scores: np.ndarray
    row_pattern: np.ndarray
    column_pattern: np.ndarray
    effects: np.ndarray
    touched: np.ndarray
    candidates: np.ndarray
    sizes: np.ndarray
    ratios: np.ndarray
    moved: np.ndarray


def allocate_work(height: int, width: int) -> Work:
    touched, candidates, moved = (np.empty(width + 1, np.uint64) for _ in range(3))
    by_row = (np.zeros(height) for _ in range(3))
    patterns = (np.empty(height + 1, np.uint64) for _ in range(2))
    return Work._make(
        [*by_row, *patterns, np.zeros(width), touched, candidates, np.empty(width + 1), np.empty(width + 1), moved]
    )


@kernel
def rescore(basis: Basis, pieces: Pieces, work: Work, position: int) -> None:
    column = basis.basic[position]
    violation = max(pieces.low[column] - basis.point[column], basis.point[column] - pieces.high[column])
    work.scores[position] = violation * violation / basis.norms[column] if violation > PRIMAL_TOLERANCE else 0.0


@kernel
def choose_leaving(layout: Layout, basis: Basis, work: Work) -> int:
    """The position with the highest score; -1 if the basis is primal feasible.

    Positive floats are ordered as their bits are, so with the position in the low bits one vectorised maximum finds it.
    """
    best = 0
    scores = work.scores[: basis.height[0]]
    for position in range(len(scores)):
        best = max(best, (as_bits(scores[position]) & ~layout.index_mask) | position)
    return best & layout.index_mask if best > layout.index_mask else -1


@kernel
def clear(vector: np.ndarray) -> None:
    for index in range(len(vector)):
        vector[index] = 0.0


@kernel
def _add_column(
    layout: Layout, problem: Problem, height: int, work: Work, count: int, column: int, amount: float
) -> int:
    """Add to `work.column`, whose pattern has `count` entries so far."""
    for k in range(layout.column_start[column], layout.column_start[column + 1]):
        if np.int64(layout.column_row[k]) >= height:
            break
        entry = amount * problem.entries[layout.column_entry[k]]
        count = add_entry(work.column, work.column_pattern, count, layout.column_row[k], entry)
    return count


@kernel
def _find_effects(layout: Layout, problem: Problem, work: Work, n_rows: int, direction: float) -> int:
    """The effects times `direction`, which is where the leaving column must go. Returns how many were touched."""
    n_touched = np.uint64(0)
    for place in range(n_rows):
        row = work.row_pattern[place]
        multiplier = direction * work.row[row]
        if abs(multiplier) > NEGLIGIBLE:
            for k in range(layout.row_start[row], layout.row_start[row + np.uint64(1)]):
                column = layout.row_column[k]
                before = work.effects[column]
                work.touched[n_touched] = column
                n_touched += np.uint64(before == 0.0)
                after = before - multiplier * problem.entries[k]
                work.effects[column] = after if after != 0.0 else CANCELLED
    return n_touched  # type: ignore[return-value]


@kernel
def _ratio(pieces: Pieces, column: int, effect: float) -> float:
    """The dual step at which the column's price reaches its next slope."""
    return max((pieces.next_slopes[column, np.uint64(effect < 0.0)] - pieces.price[column]) / effect, 0.0)


@kernel
def _list_candidates(pieces: Pieces, work: Work, n_touched: int) -> int:
    count = np.uint64(0)
    for place in range(n_touched):
        column = work.touched[place]
        effect = work.effects[column]
        work.candidates[count] = column
        can_move = abs(pieces.next_slopes[column, np.uint64(effect < 0.0)]) < np.inf
        count += np.uint64(can_move & (abs(effect) > PIVOT_TOLERANCE))
    for place in range(count):
        column = work.candidates[place]
        work.sizes[place] = abs(work.effects[column])
        work.ratios[place] = _ratio(pieces, column, work.effects[column])
    return np.int64(count)  # type: ignore[return-value]


@kernel
def _next_candidate(layout: Layout, basis: Basis, work: Work, count: int) -> int:
    """Among those that Harris's tolerance ties for the least ratio: the largest pivot, or the lexicographic first."""
    limit = np.inf
    for place in range(count):
        if work.ratios[place] < limit:
            limit = min(limit, work.ratios[place] + DUAL_TOLERANCE / work.sizes[place])
    if limit == np.inf:
        return -1
    best, largest, n_tied = -1, 0.0, 0
    for place in range(count):
        if work.ratios[place] <= limit:
            n_tied += 1
            if work.sizes[place] > largest:
                best, largest = place, work.sizes[place]
    least = np.inf
    for place in range(count if layout.breaks_ties and n_tied > 1 else 0):
        if work.ratios[place] <= limit and work.sizes[place] >= _LEAST_PIVOT_FRACTION * largest:
            column = work.candidates[place]
            if basis.lexicographic[column] / work.effects[column] < least:
                best, least = place, basis.lexicographic[column] / work.effects[column]
    return best


@kernel
def _ratio_test(
    layout: Layout, problem: Problem, basis: Basis, pieces: Pieces, work: Work, count: int, violation: float
) -> tuple[int, int]:
    """The candidate that enters, or -1 if the problem is infeasible; and how many columns are listed as `moved`."""
    n_moved = 0
    while True:
        place = _next_candidate(layout, basis, work, count)
        if place < 0:
            return place, n_moved
        column = work.candidates[place]
        at = pieces.at[column]
        onward = at + (1 if work.effects[column] > 0.0 else -1)
        violation -= work.sizes[place] * abs(pieces.knots[onward] - pieces.knots[at])
        if not violation > PRIMAL_TOLERANCE:
            return place, n_moved
        if basis.side[column] == AT_LOWER:
            # The opposite side marks a column that is listed already.
            basis.side[column] = -AT_LOWER
            work.moved[n_moved] = column
            n_moved += 1
        rest_on_knot(problem, pieces, column, onward)
        work.ratios[place] = _ratio(pieces, column, work.effects[column])


@kernel
def _move_to_knots(
    layout: Layout,
    problem: Problem,
    basis: Basis,
    pieces: Pieces,
    factors: Factors,
    work: Work,
    n_moved: int,
    leaving: int,
) -> None:
    """Put the columns that passed knots on their new ones, and let the basic columns make up for it."""
    count = 0
    for place in range(n_moved):
        column = np.int64(work.moved[place])
        basis.side[column] = AT_LOWER
        if column != leaving:
            knot = pieces.knots[pieces.at[column]]
            count = _add_column(layout, problem, basis.height[0], work, count, column, basis.point[column] - knot)
            basis.point[column] = knot
    for place in range(solve(factors, work.column, work.column_pattern, count)):
        position = work.column_pattern[place]
        basis.point[basis.basic[position]] += work.column[position]
        work.column[position] = 0.0
        rescore(basis, pieces, work, position)


@kernel
def _exchange(
    layout: Layout,
    problem: Problem,
    basis: Basis,
    pieces: Pieces,
    factors: Factors,
    work: Work,
    position: int,
    entering: int,
    weight: float,
) -> None:
    """Bring the column at `position` to its knot by moving `entering`, and update the weights and the factors.

    `weight` is the squared length of that position's row of the inverse.
    """
    leaving = basis.basic[position]
    count = _add_column(layout, problem, basis.height[0], work, 0, entering, 1.0)
    count = solve(factors, work.column, work.column_pattern, count)
    size, work.column[position] = work.column[position], 0.0
    step = (basis.point[leaving] - pieces.knots[pieces.at[leaving]]) / size
    weight /= size * size
    start = factors.sizes[ENTRIES]
    for place in range(count):
        other = work.column_pattern[place]
        column, entry = basis.basic[other], work.column[other]
        work.column[other] = 0.0
        push(factors, other, entry)
        basis.point[column] -= step * entry
        basis.norms[column] = max(basis.norms[column], entry * entry * weight)
        rescore(basis, pieces, work, other)
    close_update(factors, start, position, size, False)
    basis.norms[entering] = max(weight, _LEAST_WEIGHT)
    basis.point[entering] += step
    basis.point[leaving] = pieces.knots[pieces.at[leaving]]
    basis.basic[position] = entering


@kernel
def pivot(
    layout: Layout, problem: Problem, basis: Basis, pieces: Pieces, factors: Factors, work: Work, position: int
) -> bool:
    """Remove the violation at `position`. False if nothing can, and then `work.row` may prove infeasibility."""
    leaving = np.int64(basis.basic[position])
    is_low = basis.point[leaving] < pieces.low[leaving]
    rest_on_knot(problem, pieces, leaving, pieces.at[leaving] + (not is_low))
    basis.side[leaving] = AT_LOWER
    violation = abs(pieces.knots[pieces.at[leaving]] - basis.point[leaving])
    work.row[position], work.row_pattern[0] = 1.0, position
    n_rows = solve_transposed(factors, work.row, work.row_pattern, np.int64(1))
    n_touched = _find_effects(layout, problem, work, n_rows, 1.0 if is_low else -1.0)
    count = _list_candidates(pieces, work, n_touched)
    place, n_moved = _ratio_test(layout, problem, basis, pieces, work, count, violation)
    if place < 0:
        clear(work.effects)
        return False

    entering = np.int64(work.candidates[place])
    weight = 0.0
    for other in range(n_rows):
        weight += work.row[work.row_pattern[other]] ** 2
    clear_entries(work.row, work.row_pattern, n_rows)
    basis.norms[leaving] = max(weight, _LEAST_WEIGHT)
    effect, dual_step = work.effects[entering], work.ratios[place]
    lexicographic_step = basis.lexicographic[entering] / effect
    for other in range(n_touched):
        column = work.touched[other]
        pieces.price[column] += dual_step * work.effects[column]
        if layout.breaks_ties:
            basis.lexicographic[column] -= lexicographic_step * work.effects[column]
        work.effects[column] = 0.0
    if n_moved:
        _move_to_knots(layout, problem, basis, pieces, factors, work, n_moved, leaving)
    if entering != leaving:
        _exchange(layout, problem, basis, pieces, factors, work, position, entering, weight)
    basis.side[entering] = BASIC
    enter_segment(pieces, entering, pieces.at[entering] - (effect < 0.0))
    rescore(basis, pieces, work, position)
    return True
