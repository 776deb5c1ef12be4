"""Certificates of optimality (residuals and duality gap) and of infeasibility (a Farkas proof) for the simplex.
They trust only the problem's data, never the basis inverse.
"""

import numpy as np

from policies.stage.backends.simplex.layout import Basis, Layout, Problem, Scratch, kernel, shared_kernel
from policies.stage.backends.simplex.pivot import choose_leaving
from policies.stage.subproblems.batch import ScaledSolutions

# A narrower miss may be a state that rounding left a hair outside, which is for the fallback to judge.
_CLEAR_MISS = 1e-5


@kernel
def certify(
    layout: Layout,
    problem: Problem,
    basis: Basis,
    scratch: Scratch,
    height: float,
    solutions: ScaledSolutions,
    index: int,
) -> float:
    """Write solution `index`, and return its `optimality_error`. `height` is the highest of all cuts at the point."""
    point = scratch.pivot_row
    reduced = scratch.reduced
    size = scratch.sizes
    lowers = problem.lower
    uppers = problem.upper
    costs = problem.cost
    for column in range(len(point)):
        value = basis.point[column]
        value = uppers[column] if value > uppers[column] else value
        point[column] = lowers[column] if value < lowers[column] else value
    for column in range(len(point)):
        reduced[column] = costs[column]
        size[column] = 1.0 + abs(costs[column])
    error = 0.0
    priced_residual = 0.0
    for row in range(basis.height[0]):
        dual = -basis.reduced[layout.n_columns + 1 + row]
        residual = -problem.rhs[row]
        row_size = 1.0 + abs(problem.rhs[row])
        for k in range(layout.row_start[row], layout.row_start[row + 1]):
            column = layout.row_column[k]
            entry = problem.entries[k]
            residual += entry * point[column]
            row_size += abs(entry * point[column])
            reduced[column] -= dual * entry
            size[column] += abs(dual * entry)
        error = max(error, abs(residual) / row_size)
        priced_residual += dual * residual
    gap = abs(priced_residual) + abs(height - point[layout.n_columns])
    total = 0.0
    magnitude = 1.0
    # The columns' errors are summed, which vectorises and is stricter than taking the largest.
    for j in range(len(point)):
        value = point[j]
        price = reduced[j]
        below = point[j] - lowers[j]
        above = uppers[j] - point[j]
        room = below if price > 0.0 else above
        # As in `optimality.py`, a reduced cost against a distant bound counts as a dual residual, not in the gap.
        is_near = room < 1e3 * (1.0 + abs(value))
        gap += abs(price) * (room if is_near else 0.0)
        total += costs[j] * value
        magnitude += abs(costs[j] * value)
        dual_residual = 0.0 if is_near else abs(price)
        overshoot = -above if above < 0.0 else 0.0
        error += dual_residual / size[j] + overshoot / (1.0 + abs(value))
    solutions.cost[index] = total - point[layout.n_columns] + problem.flat[len(problem.flat) - 1]
    solutions.cost_to_go[index] = height
    solutions.duality_gap[index] = gap
    _write(layout, problem, basis, scratch, solutions, index)
    # `max` may drop a NaN, but the sums cannot.
    return max(error, gap / magnitude) if error + gap + abs(solutions.cost[index]) < np.inf else np.inf


@kernel
def _write(
    layout: Layout, problem: Problem, basis: Basis, scratch: Scratch, solutions: ScaledSolutions, index: int
) -> None:
    """Each of the solutions' arrays gets as much as it has room for."""
    primal = solutions.primal[index]
    reduced = solutions.reduced[index]
    for column in range(len(primal)):
        primal[column] = scratch.pivot_row[column]
    for column in range(len(reduced)):
        reduced[column] = scratch.reduced[column]
    for row in range(solutions.dual.shape[1]):
        solutions.dual[index, row] = -basis.reduced[layout.n_columns + 1 + row]
    for cut_row in range(min(len(problem.cut_in_row), solutions.active_cuts.shape[1])):
        solutions.active_cuts[index, cut_row] = problem.cut_in_row[cut_row]
        solutions.cut_multipliers[index, cut_row] = basis.reduced[layout.n_columns + 1 + layout.n_rows + cut_row]


@shared_kernel
def is_infeasible(layout: Layout, problem: Problem, basis: Basis, scratch: Scratch) -> bool:
    """Whether the inverse's row on which the pivots stopped gives a constraint that no point within bounds meets."""
    position = choose_leaving(problem, basis)
    return position >= 0 and proves_infeasible(layout, problem, basis.inverse[position, : basis.height[0]], scratch)


@kernel
def proves_infeasible(layout: Layout, problem: Problem, weights: np.ndarray, scratch: Scratch) -> bool:
    """Whether the sum of the first rows, with these `weights`, is a constraint that no point within bounds meets."""
    entries = scratch.reduced
    rhs = 0.0
    size = 0.0
    largest_entry = 0.0
    for column in range(len(entries)):
        entries[column] = 0.0
    for row in range(len(weights)):
        weight = weights[row]
        rhs = rhs + weight * problem.rhs[row]
        size = size + abs(weight) * (1.0 + abs(problem.rhs[row]))
        for k in range(layout.row_start[row], layout.row_start[row + 1]):
            entries[layout.row_column[k]] += weight * problem.entries[k]
            largest_entry = max(largest_entry, abs(weight * problem.entries[k]))
    least = most = 0.0
    for column in range(len(entries)):
        entry = entries[column]
        lower = problem.lower[column]
        upper = problem.upper[column]
        if abs(entry) > 1e-13 * largest_entry:
            least += entry * (lower if entry > 0.0 else upper)
            most += entry * (upper if entry > 0.0 else lower)
    return least - rhs > _CLEAR_MISS * size or rhs - most > _CLEAR_MISS * size
