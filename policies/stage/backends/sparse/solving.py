"""Solves with the factors, for a sparse vector. Only the matrices that meet one of its nonzeros are applied.

A vector comes with its `pattern`, whose first `count` entries list where it is not zero. Both solves extend that list,
and return its new length.
"""

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from policies.stage.backends.simplex.layout import kernel, shared_kernel
from policies.stage.backends.sparse.factors import CANCELLED, MATRICES, NEGLIGIBLE, Factors, bit


@kernel
def add_entry(vector: np.ndarray, pattern: np.ndarray, count: int, index: int, amount: float) -> int:
    before = vector[index]
    pattern[count] = index
    vector[index] = before + amount if before + amount != 0.0 else CANCELLED
    return count + (before == 0.0)


@kernel
def clear_entries(vector: np.ndarray, pattern: np.ndarray, count: int) -> None:
    for place in range(count):
        vector[pattern[place]] = 0.0


@kernel
def _wake_later(factors: Factors, entry: int, after: int) -> None:
    """The vector has become nonzero at `entry`, so the matrices `after` this one that pivot there are pending."""
    k = factors.latest[entry]
    while k > after:
        factors.pending[np.uint64(k >> 6)] |= bit(k)
        k = factors.earlier[np.uint64(k)]


@shared_kernel
def solve(factors: Factors, vector: np.ndarray, pattern: np.ndarray, count: int) -> int:
    """`vector`, by row, becomes `inverse @ vector`, by position."""
    for place in range(count):
        _wake_later(factors, pattern[place], -1)
    for word in range(np.uint64((factors.sizes[MATRICES] >> 6) + 1)):
        factors.pending[word] |= factors.row_matrices[word]
        while factors.pending[word]:
            k = np.uint64(64) * word + trailing_zeros(factors.pending[word])  # type: ignore[call-arg]
            factors.pending[word] &= factors.pending[word] - np.uint64(1)
            pivot, n_before = factors.pivot[k], count
            if factors.is_row[k]:
                total = 0.0
                for entry in range(factors.start[k], factors.stop[k]):
                    total += factors.value[entry] * vector[factors.indices[entry]]
                if abs(total) > NEGLIGIBLE:
                    count = add_entry(vector, pattern, count, pivot, -total)
            elif abs(vector[pivot]) > NEGLIGIBLE:
                amount = vector[pivot] = vector[pivot] * factors.scale[k]
                for entry in range(factors.start[k], factors.stop[k]):
                    count = add_entry(vector, pattern, count, factors.indices[entry], -factors.value[entry] * amount)
            for place in range(n_before, count):
                _wake_later(factors, pattern[place], np.int64(k))
    return count


@kernel
def _wake_readers(factors: Factors, entry: int, before: int) -> None:
    """The vector has become nonzero at `entry`, so the matrices `before` this one that read it are pending."""
    last = np.uint64(before >> 6)
    for word in range(last):
        factors.pending[word] |= factors.readers[entry, word]
    factors.pending[last] |= factors.readers[entry, last] & (bit(before) - np.uint64(1))


@shared_kernel
def solve_transposed(factors: Factors, vector: np.ndarray, pattern: np.ndarray, count: int) -> int:
    """`vector`, by position, becomes `vector @ inverse`, by row."""
    for place in range(count):
        _wake_readers(factors, pattern[place], factors.sizes[MATRICES])
    for signed_word in range(factors.sizes[MATRICES] >> 6, -1, -1):
        word = np.uint64(signed_word)
        while factors.pending[word]:
            k = np.uint64(64) * word + np.uint64(63) - leading_zeros(factors.pending[word])  # type: ignore[call-arg]
            factors.pending[word] ^= bit(np.int64(k))
            pivot, n_before = factors.pivot[k], count
            amount = vector[pivot]
            if factors.is_row[k]:
                for entry in range(factors.start[k], factors.stop[k]):
                    count = add_entry(vector, pattern, count, factors.indices[entry], -factors.value[entry] * amount)
            else:
                for entry in range(factors.start[k], factors.stop[k]):
                    amount -= factors.value[entry] * vector[factors.indices[entry]]
                if abs(amount) > NEGLIGIBLE:
                    pattern[count] = pivot
                    count += vector[pivot] == 0.0
                    vector[pivot] = amount * factors.scale[k]
                elif vector[pivot] != 0.0:
                    vector[pivot] = CANCELLED
            for place in range(n_before, count):
                _wake_readers(factors, pattern[place], np.int64(k))
    return count
