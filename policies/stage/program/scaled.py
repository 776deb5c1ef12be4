"""The compiled stage: scaled arrays, affine in the parameters, that every back end reads."""

import dataclasses
import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from policies.stage.program.scaling import Scales, choose_scales
from policies.stage.program.structure import ONE, Part, Structure, Terms


class Data(NamedTuple):
    """Scaled subproblems, in NumPy or JAX, one field for each `Part`. `matrix` holds the nonzero entries only."""

    matrix: Any
    rhs: Any
    cost: Any
    curvature: Any
    lower: Any
    upper: Any
    constant: Any


class Program:
    """Every distinct stage of a problem, scaled and padded to one shape. Equal programs share compiled code.

    The columns are the outgoing state, the incoming state, then all other variables. `rows` and `columns` place the
    matrix's entries.
    """

    def __init__(
        self,
        structures: Sequence[Structure],
        typical: np.ndarray,
        initial_state: np.ndarray,
        scales: Scales | None = None,
    ) -> None:
        """`typical` (n_parameters,) and `initial_state` (n_states,) only guide the choice of `scales`."""
        self.structures = tuple(structures)
        self.typical = typical
        self.initial_state = initial_state
        self.n_states = structures[0].n_states
        self.n_parameters = len(typical)
        self.n_rows = max(1, *(structure.n_rows for structure in structures))
        self.n_columns = max(structure.n_columns for structure in structures)
        self.scales = scales or choose_scales(structures, (self.n_rows, self.n_columns), typical, initial_state)
        self.state_scale = self.scales.columns[0, : self.n_states].copy()
        entries = Terms.join(*(structure.terms.where(structure.terms.part == Part.MATRIX) for structure in structures))
        self._pattern = np.unique(entries.row * self.n_columns + entries.column)
        self.rows, self.columns = np.divmod(self._pattern, self.n_columns)
        self.offsets = np.cumsum([0, len(self._pattern), self.n_rows, *[self.n_columns] * 4, 1])
        self.is_inequality = np.array([np.pad(s.is_inequality, (0, self.n_rows - s.n_rows)) for s in structures])
        laid_out = [self._lay_out(index, structure) for index, structure in enumerate(structures)]
        # The data of structure s is `base[s] + maps[s] @ parameters`, cut at `offsets`.
        self.base = np.array([base for base, _ in laid_out])
        self.maps = [varying for _, varying in laid_out]

    def _lay_out(self, index: int, structure: Structure) -> tuple[np.ndarray, sparse.csr_array]:
        terms = structure.terms
        row = self.scales.rows[index, terms.row]
        column = self.scales.columns[index, terms.column]
        cost = self.scales.cost
        factors = [column / row, 1 / row, column / cost, column**2 / cost, 1 / column, 1 / column, 1 / cost]
        weight = terms.weight * np.choose(terms.part, factors)
        entry = np.searchsorted(self._pattern, terms.row * self.n_columns + terms.column)
        target = self.offsets[terms.part] + np.choose(terms.part, [entry, terms.row, *[terms.column] * 4, 0])
        fixed = terms.source == ONE
        base = np.bincount(target[fixed], weight[fixed], self.offsets[-1]).astype(float)
        for part, infinity in ((Part.LOWER, -np.inf), (Part.UPPER, np.inf)):
            unbounded = np.setdiff1d(np.arange(structure.n_columns), terms.column[terms.part == part])
            base[self.offsets[part] + unbounded] = infinity
        shape = (len(base), self.n_parameters)
        return base, sparse.csr_array((weight[~fixed], (target[~fixed], terms.source[~fixed])), shape=shape)

    @cached_property
    def digest(self) -> bytes:
        arrays = [self.offsets, self._pattern, self.base, self.is_inequality, *self.scales, *self.terms]
        integers_and_cones = [(structure.integers, structure.cones) for structure in self.structures]
        header = repr((self.n_states, self.n_parameters, integers_and_cones)).encode()
        return hashlib.sha256(header + b"".join(np.asarray(array).tobytes() for array in arrays)).digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.digest == other.digest

    @cached_property
    def terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The maps as target, source and weight, each (n_structures, n_terms), padded with weight zero."""
        shape = (len(self.maps), max(varying.nnz for varying in self.maps))
        target = np.full(shape, self.offsets[-2])
        source = np.zeros(shape, dtype=int)
        weight = np.zeros(shape)
        for index, triplets in enumerate(varying.tocoo() for varying in self.maps):
            target[index, : triplets.nnz] = triplets.row
            source[index, : triplets.nnz] = triplets.col
            weight[index, : triplets.nnz] = triplets.data
        return target, source, weight

    @cached_property
    def varies(self) -> Data:
        """Whether each entry depends on the parameters or the structure."""
        varies = (self.base != self.base[0]).any(axis=0)
        varies[self.terms[0].ravel()] = True
        return self.split(varies)

    @cached_property
    def effects(self) -> np.ndarray:
        """(n_parameters,) how much a unit of each moves the scaled data."""
        return np.sum([abs(varying).sum(axis=0) for varying in self.maps], axis=0)

    @cached_property
    def is_linear(self) -> bool:
        return not (self.has_cones or self.split(self.base[0]).curvature.any() or self.varies.curvature.any())

    @cached_property
    def has_cones(self) -> bool:
        return any(structure.cones for structure in self.structures)

    @cached_property
    def is_integer(self) -> bool:
        return any(structure.integers for structure in self.structures)

    @cached_property
    def relaxed(self) -> "Program":
        structures = [dataclasses.replace(structure, integers=()) for structure in self.structures]
        return Program(structures, self.typical, self.initial_state, self.scales) if self.is_integer else self

    def alone(
        self,
        index: int,
        structure: Structure,
        new_rows: np.ndarray,
        new_columns: np.ndarray,
        new_parameters: ArrayLike = (),
    ) -> "Program":
        """Of one `structure`, which is that at `index` with more rows, columns and parameters, of these sizes."""
        original = self.structures[index]
        scales = self.scales
        rows = np.append(scales.rows[index, : original.n_rows], np.exp2(np.log2(new_rows).round()))
        columns = np.append(scales.columns[index, : original.n_columns], np.exp2(np.log2(new_columns).round()))
        found = Scales((rows if rows.size else np.ones(1))[None], columns[None], scales.cost)
        return Program([structure], np.append(self.typical, new_parameters), self.initial_state, found)

    @cached_property
    def is_fixed(self) -> np.ndarray:
        """(n_columns,) whether a column is fixed in every problem, as the incoming state is."""
        lower, upper = (slice(*self.offsets[part : part + 2]) for part in (Part.LOWER, Part.UPPER))
        is_fixed = (self.base[:, lower] == self.base[:, upper]).all(axis=0)
        for varying in self.maps:
            is_fixed &= abs(varying[lower] - varying[upper]).sum(axis=1) == 0
        is_fixed[self.incoming] = True
        return is_fixed

    @property
    def incoming(self) -> slice:
        return slice(self.n_states, 2 * self.n_states)

    def split(self, flat: Any) -> Data:
        """Cut flat data along its first axis."""
        return Data(*(flat[start:stop] for start, stop in zip(self.offsets, self.offsets[1:])))

    def data(self, structure: int, parameters: np.ndarray, state: np.ndarray) -> Data:
        """One scaled problem in NumPy, with the incoming columns fixed at `state`, in the user's units."""
        data = self.split(self.base[structure] + self.maps[structure] @ parameters)
        data.lower[self.incoming] = data.upper[self.incoming] = state / self.state_scale
        return data

    def sparse_matrix(self, entries: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((entries, self.columns, self.row_starts), shape=(self.n_rows, self.n_columns))

    @cached_property
    def row_starts(self) -> np.ndarray:
        return np.searchsorted(self.rows, np.arange(self.n_rows + 1))
