"""One stage's algebra before scaling: coefficients that are affine in a parameter vector."""

import dataclasses
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from markov.errors import InputError

ONE = -1
"""The `source` of a term that multiplies no parameter."""


class Part(IntEnum):
    """The parts of `min cost @ z + curvature @ z² / 2 + constant, matrix @ z (= or <=) rhs, lower <= z <= upper`."""

    MATRIX = 0
    RHS = 1
    COST = 2
    CURVATURE = 3
    LOWER = 4
    UPPER = 5
    CONSTANT = 6


class Terms(NamedTuple):
    """Term k adds `weight[k] * parameters[source[k]]` to the entry (`row[k]`, `column[k]`) of `part[k]`.

    An index that a part does not have is 0.
    """

    part: np.ndarray
    row: np.ndarray
    column: np.ndarray
    source: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(
        cls, part: int, weight: ArrayLike, row: ArrayLike = 0, column: ArrayLike = 0, source: ArrayLike = ONE
    ) -> Self:
        *indices, weights = np.broadcast_arrays(int(part), row, column, source, np.atleast_1d(weight))
        return cls._make([*(index.astype(int) for index in indices), weights.astype(float)])

    @classmethod
    def join(cls, *groups: Self) -> Self:
        return cls._make(map(np.concatenate, zip(*groups)))

    def where(self, mask: np.ndarray) -> Self:
        return self._make(array[mask] for array in self)  # type: ignore[arg-type, call-arg]

    @property
    def has_row(self) -> np.ndarray:
        return self.part <= Part.RHS

    @property
    def has_column(self) -> np.ndarray:
        return (self.part != Part.RHS) & (self.part != Part.CONSTANT)

    def renumbered(self, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> Self:
        """Send row i to `rows[i]` and column j to `columns[j]`, dropping the terms of those sent to -1."""
        row, column = self.row.copy(), self.column.copy()
        if rows is not None:
            row[self.has_row] = rows[row[self.has_row]]
        if columns is not None:
            column[self.has_column] = columns[column[self.has_column]]
        return self._replace(row=row, column=column).where((row >= 0) & (column >= 0))

    def evaluated(self, parameters: np.ndarray) -> np.ndarray:
        """Each term's contribution (..., n_terms) for `parameters` (..., n_parameters)."""
        ones = np.ones((*parameters.shape[:-1], 1))
        return self.weight * np.concatenate([parameters, ones], axis=-1)[..., self.source]


@dataclass(frozen=True)
class Structure:
    """A stage in the user's units. Its columns are the outgoing state, the incoming state, then the rest.

    A column without a term in `Part.LOWER` or `Part.UPPER` is unbounded on that side.
    """

    n_states: int
    n_columns: int
    is_inequality: np.ndarray
    terms: Terms

    @property
    def n_rows(self) -> int:
        return len(self.is_inequality)

    def extended(self, terms: Terms, n_columns: int = 0, is_inequality: ArrayLike = ()) -> Self:
        """The structure with more terms, and with more columns and rows at the end."""
        senses = np.concatenate([self.is_inequality, np.asarray(is_inequality, dtype=bool)])
        return dataclasses.replace(
            self, n_columns=self.n_columns + n_columns, is_inequality=senses, terms=Terms.join(self.terms, terms)
        )

    def objective(self, decisions: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """(n,) costs of `decisions` (n, n_columns) under `parameters` (n, n_parameters)."""
        terms = self.terms.where(np.isin(self.terms.part, (Part.COST, Part.CURVATURE, Part.CONSTANT)))
        amounts = decisions[:, terms.column]
        factors = np.where(terms.part == Part.CURVATURE, amounts**2 / 2, np.where(terms.has_column, amounts, 1.0))
        return (terms.evaluated(parameters) * factors).sum(axis=1)

    def with_rows(self, keep: np.ndarray) -> Self:
        """The structure with only the rows where `keep` holds."""
        terms = self.terms.renumbered(rows=np.where(keep, np.cumsum(keep) - 1, -1))
        return dataclasses.replace(self, is_inequality=self.is_inequality[keep], terms=terms)


class RowMap(NamedTuple):
    """Where each original row went in `extract_bounds`. All arrays are (n_original_rows,).

    A row that remains has its new index in `row`. One that became a bound has `row` -1, its `column`, and its
    `coefficient`. One that a tighter bound made redundant has -1 in both.
    """

    row: np.ndarray
    column: np.ndarray
    coefficient: np.ndarray
    is_inequality: np.ndarray

    def duals(self, row_duals: np.ndarray, reduced_costs: np.ndarray) -> np.ndarray:
        """The derivative of the value in each original right-hand side (..., n_original_rows)."""
        from_bound = reduced_costs[..., self.column] / self.coefficient
        from_bound = np.where(self.is_inequality, np.minimum(from_bound, 0), from_bound) * (self.column >= 0)
        return np.where(self.row >= 0, row_duals[..., self.row], from_bound)


def extract_bounds(structure: Structure) -> tuple[Structure, RowMap]:
    """Turn rows that hold a single variable, with a fixed coefficient, into bounds."""
    terms, n_rows, n_states = structure.terms, structure.n_rows, structure.n_states
    matrix, rhs = terms.where(terms.part == Part.MATRIX), terms.where(terms.part == Part.RHS)
    is_incoming = (matrix.column >= n_states) & (matrix.column < 2 * n_states)
    single = matrix.where((np.bincount(matrix.row)[matrix.row] == 1) & (matrix.source == ONE) & ~is_incoming)
    column, coefficient = np.full(n_rows, -1), np.ones(n_rows)
    coefficient[single.row] = single.weight
    varies = np.bincount(rhs.row, rhs.source != ONE, n_rows) > 0
    level = np.bincount(rhs.row, rhs.weight, n_rows) / np.abs(coefficient)
    keep = np.ones(n_rows, dtype=bool)
    owner: dict[tuple[Part, int], int] = {}
    # Equalities claim a column first, then parametric bounds, then the tightest fixed ones.
    for k in np.lexsort((level[single.row], ~varies[single.row], structure.is_inequality[single.row])):
        row, side = single.row[k], Part.UPPER if single.weight[k] > 0 else Part.LOWER
        sides = [(side, single.column[k])]
        if not structure.is_inequality[row]:
            sides = [(Part.LOWER, single.column[k]), (Part.UPPER, single.column[k])]
        rivals = [owner[key] for key in sides if key in owner]
        if not rivals:
            owner.update(dict.fromkeys(sides, row))
            column[row], keep[row] = single.column[k], False
        elif structure.is_inequality[rivals[0]] and not varies[[row, rivals[0]]].any():
            keep[row] = False
    bounds = []
    for side in (Part.LOWER, Part.UPPER):
        rows = np.array([row for (part, _), row in owner.items() if part == side], dtype=int)
        own = rhs.where(np.isin(rhs.row, rows))
        bounds.append(Terms.of(side, np.zeros(len(rows)), column=column[rows]))
        bounds.append(Terms.of(side, own.weight / coefficient[own.row], column=column[own.row], source=own.source))
    row_map = RowMap(np.where(keep, np.cumsum(keep) - 1, -1), column, coefficient, structure.is_inequality)
    return structure.with_rows(keep).extended(Terms.join(*bounds)), row_map


def diagonalised(
    where: str, structure: Structure, first: np.ndarray, second: np.ndarray, source: np.ndarray, weight: np.ndarray
) -> Structure:
    """Add `z @ H @ z / 2`, given by the terms of the symmetric H. Columns that H couples get its root as new rows."""
    coupled = np.unique(first[first != second])
    in_block = np.isin(first, coupled) & (source == ONE)
    if (source[first != second] != ONE).any():
        raise InputError(f"{where}: a parameter scales a quadratic form; write the form as `sum_squares(root @ x)`")
    structure = structure.extended(Terms.of(Part.CURVATURE, weight, 0, first, source).where(~in_block))
    if not coupled.size:
        return structure
    block = np.zeros((len(coupled), len(coupled)))
    np.add.at(block, tuple(np.searchsorted(coupled, index[in_block]) for index in (first, second)), weight[in_block])
    size = np.sqrt(np.abs(block.diagonal())) + (block.diagonal() == 0)
    curvatures, axes = np.linalg.eigh((block + block.T) / 2 / np.outer(size, size))
    if curvatures[0] < -1e-9:
        raise InputError(f"{where}: the quadratic objective is not convex; its Hessian has a negative eigenvalue")
    root = (axes * np.sqrt(np.maximum(curvatures, 0))).T[curvatures > 1e-14]
    row, column = np.nonzero(np.abs(root) > 1e-14)
    new = np.arange(len(root))
    terms = Terms.join(
        Terms.of(Part.MATRIX, (root * size)[row, column], structure.n_rows + row, coupled[column]),
        Terms.of(Part.MATRIX, -1.0, structure.n_rows + new, structure.n_columns + new),
        Terms.of(Part.CURVATURE, 1.0, 0, structure.n_columns + new),
    )
    return structure.extended(terms, len(root), np.zeros(len(root)))
