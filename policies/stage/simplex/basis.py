"""The basis, its explicit inverse, and the primal and dual values that follow from them."""

import numpy as np

from policies.stage.simplex.layout import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    DUAL_TOLERANCE,
    FIXED,
    FREE,
    PIVOT_TOLERANCE,
    Basis,
    Layout,
    Problem,
    Scratch,
    kernel,
)

FAR = 1e6
"""Stands in for a missing bound, where a reduced cost pushes a column towards it."""


@kernel
def set_slack_basis(layout: Layout, basis: Basis) -> None:
    for position in range(len(basis.basic)):
        for row in range(len(basis.basic)):
            basis.inverse[position, row] = row == position
        basis.basic[position] = layout.n_columns + 1 + position


@kernel
def transform_column(layout: Layout, problem: Problem, basis: Basis, column: int, out: np.ndarray) -> None:
    """`out = inverse @ matrix[:, column]`."""
    for position in range(len(out)):
        out[position] = 0.0
    for k in range(layout.column_start[column], layout.column_start[column + 1]):
        row, entry = layout.column_row[k], problem.entries[layout.column_entry[k]]
        for position in range(len(out)):
            out[position] += basis.inverse[position, row] * entry


@kernel
def subtract_rows(layout: Layout, problem: Problem, multipliers: np.ndarray, out: np.ndarray) -> None:
    """`out -= multipliers @ matrix`."""
    for row in range(len(multipliers)):
        multiplier = multipliers[row]
        if multiplier != 0.0:
            for k in range(layout.row_start[row], layout.row_start[row + 1]):
                out[layout.row_column[k]] -= multiplier * problem.entries[k]


@kernel
def exchange(basis: Basis, position: int, entering: int, column: np.ndarray) -> None:
    """Make `entering`, whose transformed column is `column`, basic at `position`."""
    pivot_row = basis.inverse[position]
    scale = 1.0 / column[position]
    for row in range(len(column)):
        pivot_row[row] *= scale
    for other in range(len(column)):
        factor = column[other]
        if other != position and abs(factor) > 1e-15:
            for row in range(len(column)):
                basis.inverse[other, row] -= factor * pivot_row[row]
    basis.basic[position] = entering
    basis.side[entering] = BASIC


@kernel
def refactor(layout: Layout, problem: Problem, basis: Basis, scratch: Scratch) -> bool:
    """Invert the basis afresh, by Gauss-Jordan with partial pivoting. False if it is singular."""
    set_slack_basis(layout, basis)
    for column in range(layout.n_columns + 1):
        if basis.side[column] == BASIC:
            transform_column(layout, problem, basis, column, scratch.pivot_column)
            best, size = np.int64(-1), PIVOT_TOLERANCE
            for position in range(len(basis.basic)):
                if basis.side[basis.basic[position]] != BASIC and abs(scratch.pivot_column[position]) > size:
                    best, size = position, abs(scratch.pivot_column[position])  # type: ignore[assignment]
            if best < 0:
                return False
            exchange(basis, best, column, scratch.pivot_column)
    return True


@kernel
def compute_reduced_costs(layout: Layout, problem: Problem, basis: Basis, scratch: Scratch) -> None:
    duals = scratch.residual
    for row in range(len(duals)):
        duals[row] = 0.0
    for position in range(len(duals)):
        cost = problem.cost[basis.basic[position]]
        if cost != 0.0:
            for row in range(len(duals)):
                duals[row] += cost * basis.inverse[position, row]
    for column in range(len(basis.reduced)):
        basis.reduced[column] = problem.cost[column]
    subtract_rows(layout, problem, duals, basis.reduced)


@kernel
def place_nonbasic(problem: Problem, basis: Basis) -> None:
    """Put each nonbasic column on the bound that its reduced cost calls for, which makes any basis dual feasible."""
    for column in range(len(basis.side)):
        side, reduced = basis.side[column], basis.reduced[column]
        if side == BASIC:
            continue
        lower, upper = problem.lower[column], problem.upper[column]
        if lower >= upper:
            side, value = FIXED, lower
        elif reduced > DUAL_TOLERANCE:
            side, value = AT_LOWER, lower if lower > -np.inf else min(upper, 0.0) - FAR
        elif reduced < -DUAL_TOLERANCE:
            side, value = AT_UPPER, upper if upper < np.inf else max(lower, 0.0) + FAR
        elif upper < np.inf and (side == AT_UPPER or lower == -np.inf):
            side, value = AT_UPPER, upper
        elif lower > -np.inf:
            side, value = AT_LOWER, lower
        else:
            side, value = FREE, 0.0
        basis.side[column], basis.point[column] = side, value


@kernel
def absorb(basis: Basis, residual: np.ndarray) -> None:
    """Move the basic columns to make up for `residual = rhs - matrix @ point`."""
    for position in range(len(residual)):
        change = 0.0
        for row in range(len(residual)):
            change += basis.inverse[position, row] * residual[row]
        basis.point[basis.basic[position]] += change


@kernel
def restore_rows(layout: Layout, problem: Problem, basis: Basis, scratch: Scratch) -> None:
    """Satisfy the rows again after the data changed. It is also a step of iterative refinement."""
    for row in range(len(problem.rhs)):
        residual = problem.rhs[row]
        for k in range(layout.row_start[row], layout.row_start[row + 1]):
            residual -= problem.entries[k] * basis.point[layout.row_column[k]]
        scratch.residual[row] = residual
    absorb(basis, scratch.residual)
