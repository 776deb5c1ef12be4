"""The inverse of the basis as a product of sparse elementary matrices: an LU factorisation, and then its updates.

An elementary matrix differs from the identity in one column, or in one row. A basic column's position is the row on
which it was pivoted, so no permutation is needed. The updates are the product form of Dantzig and Orchard-Hays (1954).
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from policies.stage.backends.simplex.layout import BASIC, Basis, Layout, Problem, kernel, shared_kernel

NEGLIGIBLE = 1e-14
"""Scaled entries are near one, so anything below this is rounding noise, and counts as zero."""

CANCELLED = 1e-100
"""Stands for a sum that has cancelled, where zero means untouched. Products with it are still far from underflow."""

MOST_UPDATES = 100
"""The factors have room for this many updates."""

# A pivot may be this share of the largest in its column, which leaves room to choose a sparse row.
_THRESHOLD = 0.1
# A column with no larger entry than this depends on the earlier ones.
_SINGULAR = 1e-11
# The count that marks a row of the nucleus once it has its pivot.
_ELIMINATED = -2
# The places in `Factors.sizes`: the matrices and their entries, now and just after the last factorisation.
MATRICES, ENTRIES, FRESH_MATRICES, FRESH_ENTRIES = 0, 1, 2, 3


class Factors(NamedTuple):
    """Matrix k has 1 / `scale[k]` at `pivot[k]`, and the `value`s at `index`, from `start[k]` to `stop[k]`.

    They lie in the pivot's column, or in its row if `is_row[k]`. The inverse applies the inverse of each in turn.

    Most leave a sparse vector as it is, and the rest of the arrays find the others. `latest[i]` is the last matrix with
    its pivot at i, and `earlier[k]` the one before k with the same pivot, or -1. Each matrix has a bit in `readers[i]`
    if it reads entry i in a transposed solve, in `row_matrices` if it is one, and in `pending` while it waits to be
    applied.
    """

    sizes: np.ndarray
    pivot: np.ndarray
    scale: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    is_row: np.ndarray
    indices: np.ndarray
    value: np.ndarray
    latest: np.ndarray
    earlier: np.ndarray
    readers: np.ndarray
    row_matrices: np.ndarray
    pending: np.ndarray


class Ordering(NamedTuple):
    """Temporaries of a factorisation. A count is of the entries in rows and columns that have no pivot yet, or -1."""

    row_count: np.ndarray
    column_count: np.ndarray
    queue: np.ndarray
    upper_rows: np.ndarray
    pattern: np.ndarray
    lower_matrix: np.ndarray
    buckets: np.ndarray
    work: np.ndarray


def allocate_factors(height: int, width: int, n_entries: int) -> tuple[Factors, Ordering]:
    """With room for ample fill-in. A basis that needs more counts as singular, and goes to the fallback."""
    n_matrices = 2 * height + MOST_UPDATES + 2
    capacity = 10 * n_entries + 60 * height + height * min(height, 300)
    pivot, start, stop = (np.empty(n_matrices, np.uint64) for _ in range(3))
    entries = np.empty(capacity, np.uint32), np.empty(capacity)
    chains = np.empty(height, np.int64), np.empty(n_matrices, np.int64)
    n_words = n_matrices // 64 + 1
    bits = np.empty((height, n_words), np.uint64), np.zeros(n_words, np.uint64), np.zeros(n_words, np.uint64)
    factors = Factors(
        np.zeros(4, np.int64),
        pivot,
        np.empty(n_matrices),
        start,
        stop,
        np.empty(n_matrices, bool),
        *entries,
        *chains,
        *bits,
    )
    counts = (np.empty(size, np.int64) for size in (height, width, width, height, height + 1, height, height + 2))
    return factors, Ordering._make([*counts, np.zeros(height)])


@kernel
def bit(k: int) -> np.uint64:
    return np.uint64(1) << np.uint64(k & 63)


@kernel
def push(factors: Factors, index: int, value: float) -> None:
    """Add an entry to the matrix that is being written, unless it is negligible."""
    place = factors.sizes[ENTRIES]
    factors.indices[place] = index
    factors.value[place] = value
    factors.sizes[ENTRIES] = place + (abs(value) > NEGLIGIBLE)


@kernel
def _describe(factors: Factors, k: int, start: int, pivot: int, size: float, is_row: bool) -> None:
    factors.pivot[k] = pivot
    factors.scale[k] = 1.0 / size
    factors.start[k] = start
    factors.stop[k] = factors.sizes[ENTRIES]
    factors.is_row[k] = is_row


@kernel
def close(factors: Factors, start: int, pivot: int, size: float, is_row: bool) -> None:
    """End the matrix whose entries began at `start`, with a pivot of this `size`."""
    _describe(factors, factors.sizes[MATRICES], start, pivot, size, is_row)
    factors.sizes[MATRICES] += 1


@kernel
def _enter(factors: Factors, k: int) -> None:
    """Enter matrix k where the solves look for it."""
    if factors.is_row[k]:
        factors.row_matrices[k >> 6] |= bit(k)
    else:
        factors.earlier[k] = factors.latest[factors.pivot[k]]
        factors.latest[factors.pivot[k]] = k
    factors.readers[factors.pivot[k], k >> 6] |= bit(k)
    for entry in range(factors.start[k], factors.start[k] if factors.is_row[k] else factors.stop[k]):
        factors.readers[factors.indices[entry], k >> 6] |= bit(k)


@kernel
def close_update(factors: Factors, start: int, pivot: int, size: float, is_row: bool) -> None:
    """`close` for a matrix that follows the factorisation."""
    close(factors, start, pivot, size, is_row)
    _enter(factors, factors.sizes[MATRICES] - 1)


@kernel
def has_room(factors: Factors, height: int) -> bool:
    return factors.sizes[ENTRIES] + 3 * height < len(factors.value)


@kernel
def _copy_column(layout: Layout, problem: Problem, factors: Factors, height: int, column: int, pivot: int) -> bool:
    """In a triangular part of the basis, a column is its own elementary matrix. False if its pivot is too small."""
    start = factors.sizes[ENTRIES]
    size = 0.0
    for k in range(layout.column_start[column], layout.column_start[column + 1]):
        row = int(np.int64(layout.column_row[k]))
        if row >= height:
            break
        if row == pivot:
            size = problem.entries[layout.column_entry[k]]
        else:
            push(factors, row, problem.entries[layout.column_entry[k]])
    close(factors, start, pivot, size, False)
    return abs(size) > NEGLIGIBLE and has_room(factors, height)


@kernel
def _count_entries(layout: Layout, problem: Problem, basis: Basis, order: Ordering) -> int:
    """Pivot each basic slack on its own row, and queue the columns that are left with one entry. Returns how many."""
    height = basis.height[0]
    for row in range(height):
        slack = layout.n_columns + 1 + row
        basis.basic[row] = slack
        order.row_count[row] = -1 if basis.side[slack] == BASIC else 0
        order.column_count[slack] = -1
    n_queued = 0
    for column in range(layout.n_columns + 1):
        count = -1
        if basis.side[column] == BASIC:
            count = 0
            for k in range(layout.column_start[column], layout.column_start[column + 1]):
                row = int(np.int64(layout.column_row[k]))
                if row >= height:
                    break
                if order.row_count[row] >= 0 and problem.entries[layout.column_entry[k]] != 0.0:
                    order.row_count[row] += 1
                    count += 1
        order.column_count[column] = count
        order.queue[n_queued] = column
        n_queued += count == 1
    return n_queued


@kernel
def _peel_columns(layout: Layout, problem: Problem, basis: Basis, order: Ordering, n_queued: int) -> int:
    """Pivot on columns with one entry for as long as there are any. Their rows go to `upper_rows`; returns how many."""
    n_upper = 0
    while n_queued:
        n_queued -= 1
        column = order.queue[n_queued]
        if order.column_count[column] != 1:
            continue
        row = 0
        for k in range(layout.column_start[column], layout.column_start[column + 1]):
            row = int(np.int64(layout.column_row[k]))
            if order.row_count[row] >= 0 and problem.entries[layout.column_entry[k]] != 0.0:
                break
        basis.basic[row] = column
        order.row_count[row] = order.column_count[column] = -1
        order.upper_rows[n_upper] = row
        n_upper += 1
        for k in range(layout.row_start[row], layout.row_start[row + 1]):
            other = layout.row_column[k]
            if order.column_count[other] > 0 and problem.entries[k] != 0.0:
                order.column_count[other] -= 1
                order.queue[n_queued] = other
                n_queued += order.column_count[other] == 1
    return n_upper


@kernel
def _peel_rows(layout: Layout, problem: Problem, basis: Basis, factors: Factors, order: Ordering) -> bool:
    """Pivot on rows with one entry for as long as there are any. These come first in the product."""
    height = basis.height[0]
    n_queued = 0
    for row in range(height):
        order.queue[n_queued] = row
        n_queued += order.row_count[row] == 1
    while n_queued:
        n_queued -= 1
        row = order.queue[n_queued]
        if order.row_count[row] != 1:
            return False
        column = 0
        for k in range(layout.row_start[row], layout.row_start[row + 1]):
            column = int(np.int64(layout.row_column[k]))
            if order.column_count[column] > 0 and problem.entries[k] != 0.0:
                break
        basis.basic[row] = column
        order.row_count[row] = order.column_count[column] = -1
        if not _copy_column(layout, problem, factors, height, column, row):
            return False
        for k in range(layout.column_start[column], layout.column_start[column + 1]):
            other = np.int64(layout.column_row[k])
            if other >= height:
                break
            if order.row_count[other] > 0 and problem.entries[layout.column_entry[k]] != 0.0:
                order.row_count[other] -= 1
                order.queue[n_queued] = other
                n_queued += order.row_count[other] == 1
    return True


@kernel
def _list_nucleus(layout: Layout, basis: Basis, order: Ordering) -> int:
    """Queue the columns that are left, the sparsest first. Returns how many; or -1 if the rows are not as many."""
    size = 0
    for row in range(basis.height[0]):
        size += order.row_count[row] >= 0
    for count in range(len(order.buckets)):
        order.buckets[count] = 0
    for column in range(layout.n_columns + 1):
        if order.column_count[column] >= 0:
            order.buckets[order.column_count[column] + 1] += 1
    for count in range(1, len(order.buckets)):
        order.buckets[count] += order.buckets[count - 1]
    for column in range(layout.n_columns + 1):
        if order.column_count[column] >= 0:
            order.queue[order.buckets[order.column_count[column]]] = column
            order.buckets[order.column_count[column]] += 1
    return size if size == order.buckets[len(order.buckets) - 1] else -1


@kernel
def _scatter(factors: Factors, order: Ordering, n_rows: int, row: int, amount: float) -> int:
    """Add `amount` to `work`, whose `pattern` has `n_rows` so far. A new row's lower matrix becomes pending."""
    if order.work[row] == 0.0:
        order.pattern[n_rows] = row
        n_rows += 1
        if order.row_count[row] == _ELIMINATED and order.lower_matrix[row] >= 0:
            factors.pending[order.lower_matrix[row] >> 6] |= bit(order.lower_matrix[row])
    total = order.work[row] + amount
    order.work[row] = total if total != 0.0 else CANCELLED
    return n_rows


@kernel
def _transform(layout: Layout, problem: Problem, height: int, factors: Factors, order: Ordering, column: int) -> int:
    """Apply the lower factor so far to `column`. Returns the length of the pattern of its part in the nucleus.

    Its entries outside the nucleus do not change, and go straight to the matrix that is being written.
    """
    n_rows = 0
    for k in range(layout.column_start[column], layout.column_start[column + 1]):
        row = int(np.int64(layout.column_row[k]))
        if row >= height:
            break
        entry = problem.entries[layout.column_entry[k]]
        if order.row_count[row] == -1:
            push(factors, row, entry)
        elif entry != 0.0:
            order.row_count[row] -= order.row_count[row] > 0
            n_rows = _scatter(factors, order, n_rows, row, entry)
    for word in range((factors.sizes[MATRICES] >> 6) + 1):
        while factors.pending[word]:
            k = 64 * word + int(np.int64(trailing_zeros(factors.pending[word])))  # type: ignore[call-arg]
            factors.pending[word] ^= bit(k)
            amount = order.work[factors.pivot[k]]
            for at in range(factors.start[k], factors.stop[k] if abs(amount) > NEGLIGIBLE else factors.start[k]):
                n_rows = _scatter(factors, order, n_rows, np.int64(factors.indices[at]), -factors.value[at] * amount)
    return n_rows


@kernel
def _choose_pivot(order: Ordering, n_rows: int) -> int:
    """The sparsest row among those whose entry in `work` is large enough; -1 if there is none."""
    largest = 0.0
    for place in range(n_rows):
        row = order.pattern[place]
        largest = max(largest, abs(order.work[row]) if order.row_count[row] >= 0 else 0.0)
    best = -1
    for place in range(n_rows if largest > _SINGULAR else 0):
        row = order.pattern[place]
        if abs(order.work[row]) >= _THRESHOLD * largest and order.row_count[row] >= 0:
            best = row if best < 0 or order.row_count[row] < order.row_count[best] else best
    return best


@kernel
def _eliminate_nucleus(layout: Layout, problem: Problem, basis: Basis, factors: Factors, order: Ordering) -> bool:
    """Gaussian elimination, column by column, on what the singletons leave (Gilbert and Peierls, 1988).

    The lower factor's matrices come in turn. The upper one's must follow them all, in reverse, so they wait at the end.
    """
    height, work = basis.height[0], order.work
    size = _list_nucleus(layout, basis, order)
    waiting = len(factors.pivot)
    for place in range(size):
        start = factors.sizes[ENTRIES]
        n_rows = _transform(layout, problem, height, factors, order, order.queue[place])
        pivot = _choose_pivot(order, n_rows)
        if pivot < 0 or not has_room(factors, height):
            return False
        basis.basic[pivot] = order.queue[place]
        pivot_size, work[pivot] = work[pivot], 0.0
        for other in range(n_rows):
            row = order.pattern[other]
            if order.row_count[row] == _ELIMINATED:
                push(factors, row, work[row])
                work[row] = 0.0
        waiting -= 1
        _describe(factors, waiting, start, pivot, pivot_size, False)
        start = factors.sizes[ENTRIES]
        for other in range(n_rows):
            push(factors, order.pattern[other], work[order.pattern[other]] / pivot_size)
            work[order.pattern[other]] = 0.0
        order.row_count[pivot] = _ELIMINATED
        order.lower_matrix[pivot] = factors.sizes[MATRICES] if factors.sizes[ENTRIES] > start else -1
        if factors.sizes[ENTRIES] > start:
            close(factors, start, pivot, 1.0, False)
    for k in range(waiting, len(factors.pivot)):
        into = factors.sizes[MATRICES]
        factors.pivot[into], factors.scale[into] = factors.pivot[k], factors.scale[k]
        factors.start[into], factors.stop[into], factors.is_row[into] = factors.start[k], factors.stop[k], False
        factors.sizes[MATRICES] = into + 1
    return size >= 0


@shared_kernel
def factorise(layout: Layout, problem: Problem, basis: Basis, factors: Factors, order: Ordering) -> bool:
    """Factorise the columns whose side is BASIC, and give them their positions. False if they are singular.

    Most of a stage's basis is triangular once its rows and columns are reordered, and that part has no fill-in.
    """
    factors.sizes[MATRICES] = factors.sizes[ENTRIES] = 0
    for row in range(len(order.work)):
        order.work[row] = 0.0
    n_upper = _peel_columns(layout, problem, basis, order, _count_entries(layout, problem, basis, order))
    if not _peel_rows(layout, problem, basis, factors, order):
        return False
    if not _eliminate_nucleus(layout, problem, basis, factors, order):
        return False
    for place in range(n_upper - 1, -1, -1):
        row = order.upper_rows[place]
        if not _copy_column(layout, problem, factors, basis.height[0], np.int64(basis.basic[row]), row):
            return False
    for row in range(len(factors.readers)):
        factors.latest[row] = -1
        for word in range(len(factors.pending)):
            factors.readers[row, word] = 0
    for word in range(len(factors.pending)):
        factors.row_matrices[word] = 0
    for k in range(factors.sizes[MATRICES]):
        _enter(factors, k)
    factors.sizes[FRESH_MATRICES] = factors.sizes[MATRICES]
    factors.sizes[FRESH_ENTRIES] = factors.sizes[ENTRIES]
    return True
