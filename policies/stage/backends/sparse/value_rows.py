"""The rows through which a cost-to-go enters: one for each cut that may be active, or for each direction."""

import numpy as np

from policies.stage.backends.simplex.cut_rows import RETIRED, write_cut_row
from policies.stage.backends.simplex.layout import BASIC, Basis, Layout, Problem, kernel
from policies.stage.backends.sparse.factors import ENTRIES, Factors, close_update, push
from policies.stage.backends.sparse.pieces import Pieces, Segments, enter_segment
from policies.stage.subproblems.batch import CutTable


@kernel
def write_directions(layout: Layout, problem: Problem, segments: Segments, node: int) -> None:
    """Make the slack of each of the first cut rows a direction times the state, and hold the epigraph at zero."""
    problem.lower[layout.n_columns] = problem.upper[layout.n_columns] = 0.0
    for direction in range(segments.directions.shape[1]):
        row = layout.n_rows + direction
        problem.lower[layout.n_columns + 1 + row] = -np.inf
        for axis in range(layout.n_states):
            problem.entries[np.int64(layout.row_start[row]) + axis] = -segments.directions[node, direction, axis]


@kernel
def _free_slack(pieces: Pieces, slack: int, lower: float) -> None:
    first = pieces.first[slack]
    pieces.last[slack] = first + 1
    pieces.knots[first], pieces.knots[first + 1] = lower, np.inf
    pieces.slopes[first - 1], pieces.slopes[first], pieces.slopes[first + 1] = -np.inf, 0.0, np.inf
    enter_segment(pieces, slack, first)


@kernel
def drop_idle_cuts(layout: Layout, problem: Problem, basis: Basis, pieces: Pieces) -> None:
    """Before a factorisation, empty the rows of cuts that are not active, since each is dense."""
    for row in range(layout.n_rows, basis.height[0]):
        slack = layout.n_columns + 1 + row
        if basis.side[slack] == BASIC and (basis.point[slack] > 0.0 or problem.lower[slack] == -np.inf):
            for k in range(np.int64(layout.row_start[row]), np.int64(layout.row_start[row + 1]) - 1):
                problem.entries[k] = 0.0
            problem.rhs[row] = basis.point[slack] = 0.0
            problem.cut_in_row[row - layout.n_rows] = RETIRED
            problem.lower[slack] = -np.inf
            _free_slack(pieces, slack, -np.inf)


@kernel
def _free_cut_row(layout: Layout, problem: Problem, basis: Basis) -> int:
    """The position of a cut row's basic slack: a retired one, a new one, or the slackest. -1 if there is none."""
    first_slack, height = layout.n_columns + 1 + layout.n_rows, basis.height[0]
    position, most = -1, -np.inf
    for candidate in range(height):
        slack = np.int64(basis.basic[candidate])
        if slack >= first_slack:
            room = np.inf if problem.cut_in_row[slack - first_slack] == RETIRED else basis.point[slack]
            if room > most:
                position, most = candidate, room
    if most == np.inf or height == len(basis.basic):
        return position
    basis.basic[height] = layout.n_columns + 1 + height
    basis.height[0] = height + 1
    return height


@kernel
def admit_cut(
    layout: Layout,
    problem: Problem,
    basis: Basis,
    pieces: Pieces,
    factors: Factors,
    old_entries: np.ndarray,
    table: CutTable,
    node: int,
    cut: int,
) -> int:
    """Give `cut` a row. Returns the position of its slack, or -1 if no row is free.

    The slack is basic, so only its own row of the inverse changes, by one more elementary matrix.
    """
    position = _free_cut_row(layout, problem, basis)
    if position < 0:
        return -1
    slack = np.int64(basis.basic[position])
    row = slack - layout.n_columns - 1
    first = np.int64(layout.row_start[row])
    for axis in range(layout.n_states + 1):
        old_entries[axis] = problem.entries[first + axis]
    write_cut_row(layout, problem, table, node, cut, row - layout.n_rows)
    start = factors.sizes[ENTRIES]
    for other in range(basis.height[0]):
        column = int(np.int64(basis.basic[other]))
        if column < layout.n_states or column == layout.n_columns:
            axis = min(column, layout.n_states)
            push(factors, other, problem.entries[first + axis] - old_entries[axis])
    close_update(factors, start, position, 1.0, True)
    room = problem.rhs[row] + basis.point[layout.n_columns]
    for axis in range(layout.n_states):
        room -= problem.entries[first + axis] * basis.point[axis]
    basis.point[slack] = room
    basis.norms[slack] = 1.0
    pieces.price[slack] = basis.lexicographic[slack] = 0.0
    _free_slack(pieces, slack, 0.0)
    return position
