"""The planes of the value function: all are scanned, and the few that matter get a row."""

import numpy as np

from policies.stage.answers import PlaneTable
from policies.stage.simplex.layout import Basis, Layout, Problem, Scratch, kernel


@kernel
def highest_plane(
    layout: Layout, table: PlaneTable, node: int, state: np.ndarray, heights: np.ndarray
) -> tuple[int, float]:
    """The plane that is highest at the scaled `state`, and its scaled height."""
    count, intercepts = table.count[node], table.intercepts[node]
    for plane in range(count):
        heights[plane] = intercepts[plane]
    for axis in range(layout.n_states):
        coordinate, slopes = state[axis] * layout.state_scale[axis], table.slopes[node, axis]
        if coordinate != 0.0:
            for plane in range(count):
                heights[plane] += coordinate * slopes[plane]
    best, top = 0, heights[0]
    for plane in range(count):
        if heights[plane] > top:
            best, top = plane, heights[plane]
    return best, top / layout.cost_scale


@kernel
def write_slot(layout: Layout, problem: Problem, table: PlaneTable, node: int, plane: int, slot: int) -> None:
    row = layout.n_rows + slot
    first = np.int64(layout.row_start[row])
    for axis in range(layout.n_states):
        problem.entries[first + axis] = table.slopes[node, axis, plane] * layout.state_scale[axis] / layout.cost_scale
    problem.entries[first + layout.n_states] = -1.0
    problem.rhs[row] = -table.intercepts[node, plane] / layout.cost_scale
    problem.slot_plane[slot] = plane


@kernel
def admit_plane(
    layout: Layout, problem: Problem, basis: Basis, scratch: Scratch, table: PlaneTable, node: int, plane: int
) -> int:
    """Put `plane` in the slackest slot whose slack is basic. Returns that slack's position, or -1 if there is none."""
    first_slack = layout.n_columns + 1 + layout.n_rows
    position, most = -1, -np.inf
    for candidate in range(len(basis.basic)):
        slack = np.int64(basis.basic[candidate])
        if slack >= first_slack:
            room = np.inf if problem.slot_plane[slack - first_slack] < 0 else basis.point[slack]
            if room > most:
                position, most = candidate, room
    if position < 0:
        return -1
    slack = np.int64(basis.basic[position])
    write_slot(layout, problem, table, node, plane, slack - first_slack)
    _renew_slot_row(layout, problem, basis, position, slack - layout.n_columns - 1)
    return position


@kernel
def _renew_slot_row(layout: Layout, problem: Problem, basis: Basis, position: int, row: int) -> None:
    """A basic slack appears in no other row of the inverse, so only its own row and value change."""
    first, own = np.int64(layout.row_start[row]), basis.inverse[position]
    for other in range(len(own)):
        own[other] = other == row
    for other in range(len(own)):
        column = np.int64(basis.basic[other])
        if column < layout.n_states or column == layout.n_columns:
            entry = problem.entries[first + min(column, layout.n_states)]  # type: ignore[operator]
            for k in range(len(own)):
                own[k] -= entry * basis.inverse[other, k]
    slack = problem.rhs[row] + basis.point[layout.n_columns]
    for axis in range(layout.n_states):
        slack -= problem.entries[first + axis] * basis.point[axis]
    basis.point[basis.basic[position]] = slack
