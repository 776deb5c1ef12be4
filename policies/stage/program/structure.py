"""One stage's algebra before scaling: coefficients that are affine in a parameter vector."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

ONE = -1
"""The `source` of a term that multiplies no parameter. It indexes a one appended to the parameters."""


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
        row = self.row.copy()
        column = self.column.copy()
        if rows is not None:
            row[self.has_row] = rows[row[self.has_row]]
        if columns is not None:
            column[self.has_column] = columns[column[self.has_column]]
        return self._replace(row=row, column=column).where((row >= 0) & (column >= 0))

    def evaluated(self, parameters: np.ndarray) -> np.ndarray:
        """Each term's contribution (..., n_terms) for `parameters` (..., n_parameters)."""
        ones = np.ones((*parameters.shape[:-1], 1))
        return self.weight * np.concatenate([parameters, ones], axis=-1)[..., self.source]


class Cone(NamedTuple):
    """Columns that lie in a cone: "second-order", `x[0] >= |x[1:]|`; "exponential", `x[1] * exp(x[0] / x[1]) <= x[2]`;
    or "power", `prod(x[:-1] ** powers) >= |x[-1]|`. A program may also have the kind "rotated", which is never saved:
    `x[0] * x[1] >= |x[2:]|²`, with both factors nonnegative.
    """

    kind: str
    columns: tuple[int, ...]
    powers: tuple[float, ...] = ()


# The kinds of cone, in the order in which SCS wants their rows.
CONES = ("second-order", "exponential", "power")


class Expansion(NamedTuple):
    """The outgoing state `axis` is `lowest` plus the number in the binary `digits`, which are columns, least first.

    If `remainder` is not -1, that column holds any fraction that is left.
    """

    axis: int
    lowest: float
    digits: tuple[int, ...]
    remainder: int = -1


@dataclass(frozen=True)
class Structure:
    """A stage in the user's units. Its columns are the outgoing state, the incoming state, then the rest.

    A column without a term in `Part.LOWER` or `Part.UPPER` is unbounded on that side. `integers` are columns, and
    never the incoming state's. `expansions` only describe some of the rows, so that a solver can set digits directly.
    """

    n_states: int
    n_columns: int
    is_inequality: np.ndarray
    terms: Terms
    integers: tuple[int, ...] = ()
    cones: tuple[Cone, ...] = ()
    expansions: tuple[Expansion, ...] = ()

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
        factors = np.where(terms.has_column, amounts, 1.0)
        factors = np.where(terms.part == Part.CURVATURE, amounts**2 / 2, factors)
        return (terms.evaluated(parameters) * factors).sum(axis=1)

    def parameter_gradient(
        self, decisions: np.ndarray, reduced: np.ndarray, duals: np.ndarray, sources: range
    ) -> np.ndarray:
        """(n, len(sources)) the optimum's derivative in those parameters, by the envelope theorem."""
        terms = self.terms.where(np.isin(self.terms.source, sources))
        amount = decisions[:, terms.column]
        price = reduced[:, terms.column]
        dual = duals[:, terms.row]
        by_part: Any = [-dual * amount, dual, amount, amount**2 / 2, np.maximum(price, 0), np.minimum(price, 0), 1.0]
        placing = (terms.weight, (np.arange(len(terms.weight)), terms.source - sources.start))
        return np.choose(terms.part, by_part) @ sparse.csr_array(placing, shape=(len(terms.weight), len(sources)))

    def moved(self, places: np.ndarray, n_states: int, n_columns: int) -> "Structure":
        """With each column at its place among `n_columns`."""
        moved_integers = places[list(self.integers)].tolist()
        integers = tuple(column for column in moved_integers if not n_states <= column < 2 * n_states)
        cones = tuple(cone._replace(columns=tuple(places[list(cone.columns)].tolist())) for cone in self.cones)
        return Structure(
            n_states, n_columns, self.is_inequality, self.terms.renumbered(columns=places), integers, cones
        )

    def without_costs(self) -> Self:
        costs = np.isin(self.terms.part, (Part.COST, Part.CURVATURE, Part.CONSTANT))
        return dataclasses.replace(self, terms=self.terms.where(~costs))

    def with_cones(self, rows: Sequence[tuple[str, Sequence[int], tuple[float, ...]]]) -> Self:
        """Let the slacks of some equalities lie in cones, each given as its kind, its rows and its powers."""
        listed = [row for _, cone_rows, _ in rows for row in cone_rows]
        cones = []
        first = self.n_columns
        for kind, cone_rows, powers in rows:
            stop = first + len(cone_rows)
            cones.append(Cone(kind, tuple(range(first, stop)), powers))
            first = stop
        slacks = Terms.of(Part.MATRIX, np.ones(len(listed)), listed, np.arange(self.n_columns, first))
        return dataclasses.replace(self.extended(slacks, len(listed)), cones=(*self.cones, *cones))

    def with_rows(self, keep: np.ndarray) -> Self:
        """The structure with only the rows where `keep` holds."""
        terms = self.terms.renumbered(rows=np.where(keep, np.cumsum(keep) - 1, -1))
        return dataclasses.replace(self, is_inequality=self.is_inequality[keep], terms=terms)


def exogenous(structures: tuple[Structure, ...]) -> np.ndarray:
    """(n_states,) whether in every stage an equality sets the state from nothing but such states and the outcome."""
    found = np.ones(structures[0].n_states, dtype=bool)
    while True:
        fewer = found & np.all([_follows(structure, found) for structure in structures], axis=0)
        if np.array_equal(found, fewer):
            return found
        found = fewer


def _follows(structure: Structure, given: np.ndarray) -> np.ndarray:
    """Which outgoing states stand in an equality with nothing but the `given` incoming ones."""
    terms = structure.terms.where(structure.terms.part == Part.MATRIX)
    n_states = structure.n_states
    unknown = terms.where(~np.isin(terms.column, n_states + np.flatnonzero(given)))
    is_alone = (np.bincount(unknown.row)[unknown.row] == 1) & ~structure.is_inequality[unknown.row]
    return np.isin(np.arange(n_states), unknown.column[is_alone])
