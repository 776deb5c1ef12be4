"""The check of a simplex answer. It reads only the problem's data and the answer, never the basis inverse."""

import numpy as np

from policies.stage.answers import Answers
from policies.stage.simplex.layout import Basis, Layout, Problem, Scratch, kernel


@kernel
def certify(
    layout: Layout, problem: Problem, basis: Basis, scratch: Scratch, height: float, answers: Answers, index: int
) -> float:
    """Write answer `index`, and return its `optimality_error`. `height` is the highest of all planes at the point."""
    point, reduced, size = scratch.pivot_row, scratch.ratios, scratch.loose_ratios
    for column in range(len(point)):
        point[column] = max(min(basis.point[column], problem.upper[column]), problem.lower[column])
        reduced[column] = problem.cost[column]
        size[column] = 1.0 + abs(problem.cost[column])
    error, priced_residual = 0.0, 0.0
    for row in range(len(problem.rhs)):
        dual = -basis.reduced[layout.n_columns + 1 + row]
        residual, row_size = -problem.rhs[row], 1.0 + abs(problem.rhs[row])
        for k in range(layout.row_start[row], layout.row_start[row + 1]):
            column, entry = layout.row_column[k], problem.entries[k]
            residual += entry * point[column]
            row_size += abs(entry * point[column])
            reduced[column] -= dual * entry
            size[column] += abs(dual * entry)
        error = max(error, abs(residual) / row_size)
        priced_residual += dual * residual
    gap, total, magnitude = abs(priced_residual) + abs(height - point[layout.n_columns]), 0.0, 1.0
    for j in range(len(point)):
        room = point[j] - problem.lower[j] if reduced[j] > 0.0 else problem.upper[j] - point[j]
        is_near = room < 1e3 * (1.0 + abs(point[j]))
        gap += abs(reduced[j]) * room if is_near else 0.0
        total += problem.cost[j] * point[j]
        magnitude += abs(problem.cost[j] * point[j])
        if not is_near:
            error = max(error, abs(reduced[j]) / size[j])
        if point[j] > problem.upper[j]:
            error = max(error, (point[j] - problem.upper[j]) / (1.0 + abs(point[j])))
    answers.cost[index] = total - point[layout.n_columns] + problem.flat[len(problem.flat) - 1]
    answers.future[index] = height
    _write(layout, problem, basis, scratch, answers, index)
    # `max` may drop a NaN, but the sums cannot.
    return max(error, gap / magnitude) if gap + abs(answers.cost[index]) < np.inf else np.inf


@kernel
def _write(layout: Layout, problem: Problem, basis: Basis, scratch: Scratch, answers: Answers, index: int) -> None:
    for column in range(layout.n_columns):
        answers.primal[index, column] = scratch.pivot_row[column]
        answers.reduced[index, column] = scratch.ratios[column]
    for row in range(layout.n_rows):
        answers.dual[index, row] = -basis.reduced[layout.n_columns + 1 + row]
    for slot in range(len(problem.slot_plane)):
        answers.planes[index, slot] = problem.slot_plane[slot]
        answers.shares[index, slot] = basis.reduced[layout.n_columns + 1 + layout.n_rows + slot]
