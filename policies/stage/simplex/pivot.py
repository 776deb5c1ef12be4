"""One pivot of the bounded-variable dual simplex."""

import numpy as np

from policies.stage.simplex.basis import absorb, exchange, subtract_rows, transform_column
from policies.stage.simplex.layout import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    DUAL_TOLERANCE,
    FIXED,
    FREE,
    PIVOT_TOLERANCE,
    PRIMAL_TOLERANCE,
    Basis,
    Layout,
    Problem,
    Scratch,
    kernel,
)


@kernel
def choose_leaving(problem: Problem, basis: Basis) -> int:
    """The position whose bound is most violated, by exact steepest edge; -1 if the basis is primal feasible."""
    best, best_score = -1, 0.0
    for position in range(len(basis.basic)):
        column = basis.basic[position]
        value = basis.point[column]
        violation = max(problem.lower[column] - value, value - problem.upper[column])
        if violation > PRIMAL_TOLERANCE:
            norm = 0.0
            for row in range(len(basis.basic)):
                norm += basis.inverse[position, row] * basis.inverse[position, row]
            if violation * violation > best_score * norm:
                best, best_score = position, violation * violation / norm
    return best


@kernel
def _list_candidates(basis: Basis, scratch: Scratch, direction: float) -> int:
    """List the columns that can move the leaving one in `direction`, with their dual ratios. Returns how many."""
    count = 0
    for column in range(len(basis.side)):
        side, effect = basis.side[column], direction * scratch.pivot_row[column]
        # Stored unconditionally, and kept by counting: the outcome of this test is too erratic to branch on.
        scratch.candidates[count] = column
        count += (side != BASIC) & ((side * effect > PIVOT_TOLERANCE) | ((side == FREE) & (effect < -PIVOT_TOLERANCE)))
    for k in range(count):
        chosen = scratch.candidates[k]
        reach = 1.0 / abs(scratch.pivot_row[chosen])
        scratch.ratios[k] = max(basis.side[chosen] * basis.reduced[chosen], 0.0) * reach
        scratch.loose_ratios[k] = scratch.ratios[k] + DUAL_TOLERANCE * reach
    return count


@kernel
def _choose_entering(problem: Problem, scratch: Scratch, count: int, violation: float) -> tuple[int, int]:
    """The bound-flipping ratio test with Harris's tolerance.

    Passes breakpoints for as long as flipping their columns leaves some `violation`, and takes the largest pivot among
    the next. Returns it (-1 if the problem is infeasible) and how many candidates, now at the front, are to flip.
    """
    candidates, ratios, loose = scratch.candidates, scratch.ratios, scratch.loose_ratios
    passed, limit = 0, np.inf
    for k in range(count):
        limit = min(limit, loose[k])
    while passed < count:
        end, relief, best, best_size, next_limit = passed, 0.0, -1, 0.0, np.inf
        for k in range(passed, count):
            if ratios[k] > limit:
                next_limit = min(next_limit, loose[k])
                continue
            column = candidates[k]
            size = abs(scratch.pivot_row[column])
            relief += size * (problem.upper[column] - problem.lower[column])
            if size > best_size:
                best, best_size = np.int64(column), size  # type: ignore[assignment]
            candidates[k], ratios[k], loose[k] = candidates[end], ratios[end], loose[end]
            candidates[end] = column
            end += 1
        if end == passed or not relief < violation - PRIMAL_TOLERANCE:
            return best, passed
        passed, violation, limit = end, violation - relief, next_limit
    return -1, passed


@kernel
def _flip(layout: Layout, problem: Problem, basis: Basis, scratch: Scratch, count: int) -> None:
    """Send the first `count` candidates to their other bound."""
    for row in range(len(scratch.residual)):
        scratch.residual[row] = 0.0
    for index in range(count):
        column = np.int64(scratch.candidates[index])
        basis.side[column] = -basis.side[column]
        value = problem.lower[column] if basis.side[column] == AT_LOWER else problem.upper[column]
        for k in range(layout.column_start[column], layout.column_start[column + 1]):
            change = problem.entries[layout.column_entry[k]] * (value - basis.point[column])
            scratch.residual[layout.column_row[k]] -= change
        basis.point[column] = value
    absorb(basis, scratch.residual)


@kernel
def pivot(layout: Layout, problem: Problem, basis: Basis, scratch: Scratch, position: int) -> bool:
    """Move the column at `position` out of the basis, to the bound that it violates. False if nothing can enter."""
    leaving = basis.basic[position]
    is_low = basis.point[leaving] < problem.lower[leaving]
    bound = problem.lower[leaving] if is_low else problem.upper[leaving]
    # `pivot_row[j]` becomes the change of the leaving column as column j rises.
    for column in range(len(scratch.pivot_row)):
        scratch.pivot_row[column] = 0.0
    subtract_rows(layout, problem, basis.inverse[position], scratch.pivot_row)
    count = _list_candidates(basis, scratch, 1.0 if is_low else -1.0)
    entering, n_flips = _choose_entering(problem, scratch, count, abs(bound - basis.point[leaving]))
    if entering < 0:
        return False
    if n_flips:
        _flip(layout, problem, basis, scratch, n_flips)
    # Harris's tolerance admits a reduced cost of slightly the wrong sign; stepping on it would go backwards.
    is_wrong = basis.side[entering] != FREE and basis.side[entering] * basis.reduced[entering] < 0.0
    dual_step = 0.0 if is_wrong else basis.reduced[entering] / scratch.pivot_row[entering]
    for column in range(len(basis.reduced)):
        basis.reduced[column] -= dual_step * scratch.pivot_row[column]
    basis.reduced[entering] = 0.0
    transform_column(layout, problem, basis, entering, scratch.pivot_column)
    step = (basis.point[leaving] - bound) / scratch.pivot_column[position]
    for other in range(len(basis.basic)):
        basis.point[basis.basic[other]] -= step * scratch.pivot_column[other]
    basis.point[entering] += step
    basis.point[leaving] = bound
    is_fixed = problem.lower[leaving] >= problem.upper[leaving]
    basis.side[leaving] = FIXED if is_fixed else AT_LOWER if is_low else AT_UPPER
    exchange(basis, position, entering, scratch.pivot_column)
    return True
