"""The computational form of a stage program for the bounded-variable simplex, and the simplex's workspace.
The columns are the program's, the epigraph variable of the cuts, then one slack for each row. The rows are the
program's, then one cut row for each cut that may be active, `slopes @ outgoing - epigraph + slack = -intercept`.
Cut rows come into use one by one.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import sparse

from policies.stage.program.scaled import Program
from policies.stage.program.structure import Part
from policies.stage.program.ties import tie_weights
from policies.stage.subproblems.batch import n_cut_rows

# These kernels never allocate. Without reference counting on their many arrays they run several times faster.
KERNEL_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
kernel: Any = numba.njit(forceinline=True, **KERNEL_OPTIONS)
"""For a short kernel, which is inlined because a call would have to pass every array of its named tuples."""
shared_kernel: Any = numba.njit(**KERNEL_OPTIONS)
"""For a long kernel that is called from several places, where inlining would only slow compilation."""

# Bounds and reduced costs may be violated by this much: a hundredth of what the certificate allows, so that the
# violations of many columns together still pass.
PRIMAL_TOLERANCE = 1e-9
DUAL_TOLERANCE = 1e-9
# A smaller pivot may be mere rounding, and dividing by it would ruin the inverse.
PIVOT_TOLERANCE = 1e-9

# What a change of parameter invalidates: the primal values, the duals too, or the inverse too. They are ordered so
# that the maximum over all changes says how much to recompute.
PRIMAL, DUALS, INVERSE = 0, 1, 2

# A column's status in the basis. The first two are the direction in which it may move, so that a product with the
# status tests a sign without a branch.
AT_LOWER, AT_UPPER, FIXED, FREE, BASIC = 1, -1, 0, 2, 3


class Layout(NamedTuple):
    """The constant arrays. Indices are unsigned, which spares Numba a test for negative ones.

    `base` (n_structures, size) holds the entries by row, the right-hand side, costs, lower and upper bounds, the
    weights that break ties, and the constant. Term k of structure s adds `weight[s, k] * parameters[source[s, k]]` at
    `target[s, k]`. `index_mask` has enough low bits set to hold any column's index.
    """

    n_states: int
    n_rows: int
    n_columns: int
    index_mask: int
    breaks_ties: bool
    cost_scale: float
    state_scale: np.ndarray
    row_start: np.ndarray
    row_column: np.ndarray
    column_start: np.ndarray
    column_row: np.ndarray
    column_entry: np.ndarray
    base: np.ndarray
    target: np.ndarray
    source: np.ndarray
    weight: np.ndarray
    invalidates: np.ndarray


class Problem(NamedTuple):
    """The problem being solved. `flat` is laid out as `Layout.base`, and the next six are views of it.

    `cut_in_row` says which cut each cut row holds.
    """

    flat: np.ndarray
    entries: np.ndarray
    rhs: np.ndarray
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    tie_weights: np.ndarray
    parameters_seen: np.ndarray
    cut_in_row: np.ndarray


class Basis(NamedTuple):
    """The current vertex. Row p of `inverse` belongs to column `basic[p]`; `norms[p]` is its squared length or 0.

    `lexicographic` holds the lexicographic reduced costs: it is to the tie weights what `reduced` is to the costs.
    `side` is each column's status. Only the first `height[0]` rows are in use. `last` is what the next solve needs to
    start warm: one more than the structure that this basis solved, or 0 if there is none; and the superbasics' count.
    """

    point: np.ndarray
    reduced: np.ndarray
    lexicographic: np.ndarray
    height: np.ndarray
    side: np.ndarray
    basic: np.ndarray
    inverse: np.ndarray
    norms: np.ndarray
    last: np.ndarray


class Scratch(NamedTuple):
    """Temporaries, named for their use in a pivot or in the certificate."""

    pivot_row: np.ndarray
    pivot_column: np.ndarray
    residual: np.ndarray
    passed: np.ndarray
    keys: np.ndarray
    reduced: np.ndarray
    sizes: np.ndarray
    heights: np.ndarray


@kernel
def as_bits(value: float) -> Any:
    return np.float64(value).view(np.int64)


@kernel
def as_float(bits: int) -> Any:
    return np.int64(bits).view(np.float64)


@kernel
def problem_in(layout: Layout, memory: tuple) -> Problem:
    """The views of the first part of a workspace."""
    flat, parameters_seen, cut_in_row = memory
    width = len(layout.column_start) - 1
    rhs = len(layout.row_column)
    cost = rhs + len(layout.row_start) - 1
    lower = cost + width
    upper = lower + width
    ties = upper + width
    return Problem(
        flat,
        flat[:rhs],
        flat[rhs:cost],
        flat[cost:lower],
        flat[lower:upper],
        flat[upper:ties],
        flat[ties : ties + width],
        parameters_seen,
        cut_in_row,
    )


def lay_out(program: Program, has_cuts: bool, breaks_ties: bool) -> Layout:
    """Add the cut rows and slacks to `program`. Without cuts it gets no cut rows, and the epigraph is held at zero."""
    n_states = program.n_states
    n_rows = program.n_rows
    n_columns = program.n_columns
    height = n_rows + n_cut_rows(n_states) if has_cuts else n_rows
    width = n_columns + 1 + height
    cut_rows = np.arange(n_rows, height)
    rows = np.concatenate([program.rows, np.repeat(cut_rows, n_states + 1), np.arange(height)])
    cut_columns = np.tile(np.append(np.arange(n_states), n_columns), len(cut_rows))
    columns = np.concatenate([program.columns, cut_columns, n_columns + 1 + np.arange(height)])
    by_row = np.lexsort((columns, rows))
    place = by_row.argsort()
    by_column = sparse.csc_array((place + 1, (rows, columns)), shape=(height, width))
    # Where each part starts in a row of `base`.
    rhs, cost, lower, upper, ties, constant = len(rows) + np.cumsum([0, height, width, width, width, width])
    program_columns = np.arange(n_columns)
    # Where each entry of the program's data goes. Curvatures are all zero, and are overwritten by the constant.
    moved = np.concatenate(
        [
            place[: len(program.rows)],
            rhs + np.arange(n_rows),
            cost + program_columns,
            constant + 0 * program_columns,
            lower + program_columns,
            upper + program_columns,
            [constant],
        ]
    )
    base = np.zeros((len(program.base), constant + 1))
    base[:, moved] = program.base
    base[:, constant] = program.base[:, -1]
    base[:, place[-height:]] = 1
    base[:, [cost + n_columns, lower + n_columns, upper + n_columns]] = (1, -np.inf, np.inf) if has_cuts else 0
    base[:, upper + n_columns + 1 : ties] = np.inf
    base[:, upper + n_columns + 1 : upper + n_columns + 1 + n_rows] = np.where(program.is_inequality, np.inf, 0)
    if breaks_ties:
        base[:, ties + program_columns], base[:, ties + n_columns + 1 + np.arange(n_rows)] = tie_weights(program)
    invalidates = np.full(len(moved), PRIMAL, dtype=np.uint8)
    # A fixed column is never basic, so its coefficients may change without a new inverse.
    invalidates[: len(program.rows)] = np.where(program.is_fixed[program.columns], PRIMAL, INVERSE)
    invalidates[program.offsets[Part.COST] : program.offsets[Part.CURVATURE]] = DUALS
    target, source, weight = program.terms
    row_offsets = np.searchsorted(rows[by_row], np.arange(height + 1))
    indices = [row_offsets, columns[by_row], by_column.indptr, by_column.indices, by_column.data - 1]
    row_start, row_column, column_start, column_row, column_entry = (index.astype(np.uint64) for index in indices)
    return Layout(
        n_states=n_states,
        n_rows=n_rows,
        n_columns=n_columns,
        index_mask=2 ** width.bit_length() - 1,
        breaks_ties=breaks_ties,
        cost_scale=program.scales.cost,
        state_scale=program.state_scale,
        row_start=row_start,
        row_column=row_column,
        column_start=column_start,
        column_row=column_row,
        column_entry=column_entry,
        base=base,
        target=moved[target].astype(np.uint64),
        source=source.astype(np.uint64),
        weight=weight,
        invalidates=invalidates[target],
    )


def allocate(layout: Layout, capacity: int, has_inverse: bool = True) -> tuple[tuple[np.ndarray, ...], ...]:
    """A workspace for tables of up to `capacity` cuts: the problem, the basis and the scratch, as plain tuples."""
    height = len(layout.row_start) - 1
    width = len(layout.column_start) - 1
    flat = np.zeros(layout.base.shape[1])
    seen = np.zeros(layout.target.shape[1])
    cut_in_row = np.zeros(height - layout.n_rows, np.int64)
    basis = Basis(
        point=np.zeros(width),
        reduced=np.zeros(width),
        lexicographic=np.zeros(width),
        height=np.zeros(1, np.int64),
        side=np.zeros(width, np.int64),
        basic=np.zeros(height, np.uint64),
        inverse=np.zeros((height, height) if has_inverse else (0, 0)),
        norms=np.zeros(height),
        last=np.zeros(2, np.int64),
    )
    scratch = Scratch(
        pivot_row=np.zeros(width),
        pivot_column=np.zeros(height),
        residual=np.zeros(height),
        passed=np.zeros(width, np.uint64),
        keys=np.zeros(width, np.int64),
        reduced=np.zeros(width),
        sizes=np.zeros(width),
        heights=np.zeros(capacity),
    )
    return (flat, seen, cut_in_row), tuple(basis), tuple(scratch)
