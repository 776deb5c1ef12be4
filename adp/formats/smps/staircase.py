"""The core's staircase as one model for each stage.

A column that a later stage's rows use is a state. It takes a place in the state vector from its own stage until that of
its last use, and each stage in between hands it on unchanged. After that, another column may take the place.
"""

import heapq
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from adp.formats.smps.core_file import RANGE, Core, Entry
from adp.formats.smps.time_file import Periods
from adp.formats.smps.uncertainty import Uncertainty
from markov import limits
from markov.errors import InputError
from policies.problem.definition import StageModel
from policies.stage.program.structure import ONE, Part, Structure, Terms

# A number as an affine function of the stage's random entries: pairs of a source and its weight.
Amount = list[tuple[int, float]]


class Staircase(NamedTuple):
    """Each stage's model, and a name for each place in the state vector."""

    models: list[StageModel]
    state_names: list[str]


def staircase_of(core: Core, periods: Periods, uncertainty: Uncertainty) -> Staircase:
    coefficients: dict[int, list[Entry]] = defaultdict(list)
    last_use = list(periods.columns)
    nonzero = [entry for entry, value in core.numbers.items() if value]
    for entry in dict.fromkeys([*nonzero, *(entry for places in uncertainty.places for entry in places)]):
        if entry.part != Part.MATRIX or core.is_ignored(entry):
            continue
        if periods.rows[entry.row] < periods.columns[entry.column]:
            message = f"{core.described(entry)} ties a row to a later period's column; check the time file"
            raise core.lines[entry].error(message) if entry in core.lines else InputError(message)
        coefficients[entry.row].append(entry)
        last_use[entry.column] = max(last_use[entry.column], periods.rows[entry.row])

    columns: list[list[int]] = [[] for _ in periods.names]
    rows: list[list[int]] = [[] for _ in periods.names]
    for column, stage in enumerate(periods.columns):
        columns[stage].append(column)
    for row, stage in enumerate(periods.rows):
        if core.senses[row] != "N":
            rows[stage].append(row)
    n_handed_on = sum(last - stage for last, stage in zip(last_use, periods.columns))
    limits.check_limit("states handed from stage to stage", n_handed_on, limits.OUTCOMES, "sum old columns in new ones")
    outgoing = _state_places(columns, last_use)
    names = _Names(list(core.rows), list(core.columns))
    state_names = _state_names(outgoing, names.columns)

    models = []
    for stage, leaving in enumerate(outgoing):
        builder = _StageBuilder(core, names, uncertainty, stage, len(state_names))
        builder.add_columns(columns[stage], outgoing[stage - 1] if stage else {}, leaving)
        for row in rows[stage]:
            builder.add_row(row, coefficients[row])
        models.append(builder.model(state_names))
    return Staircase(models, state_names)


def _state_places(columns: list[list[int]], last_use: list[int]) -> list[dict[int, int]]:
    """For each stage, the place in the outgoing state of each column that it hands on."""
    outgoing: list[dict[int, int]] = []
    held: dict[int, int] = {}
    free: list[int] = []
    for stage, of_stage in enumerate(columns):
        for column in [column for column in held if last_use[column] == stage]:
            heapq.heappush(free, held.pop(column))
        for column in of_stage:
            if last_use[column] > stage:
                held[column] = heapq.heappop(free) if free else len(held)
        outgoing.append(dict(held))
    return outgoing


def _state_names(outgoing: list[dict[int, int]], column_names: list[str]) -> list[str]:
    """A place is named after its column, or after the first and the last of its columns."""
    held: dict[int, list[str]] = defaultdict(list)
    for places in outgoing:
        for column, place in places.items():
            held[place].append(column_names[column])
    return [" to ".join(dict.fromkeys([held[place][0], held[place][-1]])) for place in range(len(held))]


class _Names(NamedTuple):
    rows: list[str]
    columns: list[str]


class _StageBuilder:
    """Gathers one stage's terms. Its columns are the outgoing state, the incoming state, and then the others."""

    def __init__(self, core: Core, names: _Names, uncertainty: Uncertainty, stage: int, n_states: int) -> None:
        self.core = core
        self.names = names
        self.graph = uncertainty.graph
        self.random = uncertainty.places[stage]
        self.stage = stage
        self.n_states = n_states
        self.n_columns = 2 * n_states
        self.terms: list[tuple[int, int, int, int, float]] = []
        self.is_inequality: list[bool] = []
        self.constraints: dict[str, np.ndarray] = {}
        self.outputs: dict[str, int] = {}
        self.integers: list[int] = []
        # Where each of the core's columns that this stage can see lies among its own.
        self.places: dict[int, int] = {}

    def _amount(self, entry: Entry, factor: float = 1.0) -> Amount:
        return [(self.random[entry], factor)] if entry in self.random else [(ONE, factor * self.core.value(entry))]

    def _add_terms(self, part: Part, amount: Amount, row: int = 0, column: int = 0) -> None:
        self.terms += [(part, row, column, source, weight) for source, weight in amount if weight]

    def _constrain(self, name: str | None, left: list[tuple[int, Amount]], sense: str, right: Amount) -> None:
        """A row of this `sense`, "L", "G" or "E", unless its limit is infinite."""
        if any(math.isinf(weight) for _, weight in right):
            return
        row, sign = len(self.is_inequality), -1.0 if sense == "G" else 1.0
        self.is_inequality.append(sense != "E")
        if name is not None:
            self.constraints[name] = np.array(row)
        for column, amount in left:
            self._add_terms(Part.MATRIX, [(source, sign * weight) for source, weight in amount], row, column)
        self._add_terms(Part.RHS, [(source, sign * weight) for source, weight in right], row)

    def add_columns(self, columns: list[int], incoming: dict[int, int], outgoing: dict[int, int]) -> None:
        """The stage's own `columns`, and the states that it hands on or leaves empty."""
        one = [(ONE, 1.0)]
        self.places = {column: self.n_states + place for column, place in incoming.items()}
        for column in columns:
            place = self.places[column] = outgoing.get(column, self.n_columns)
            self.n_columns += column not in outgoing
            name = self.names.columns[column]
            self.outputs[name] = place
            self._add_terms(Part.COST, self._amount(Entry(Part.COST, -1, column), self.core.sign), 0, place)
            self._constrain(f"{name} lower bound", [(place, one)], "G", self._amount(Entry(Part.LOWER, -1, column)))
            self._constrain(f"{name} upper bound", [(place, one)], "L", self._amount(Entry(Part.UPPER, -1, column)))
            if column in self.core.integers:
                self.integers.append(place)
        for column in incoming:
            if column in outgoing:
                place = outgoing[column]
                self._constrain(None, [(place, one), (self.n_states + place, [(ONE, -1.0)])], "E", [])
        for place in sorted(set(range(self.n_states)) - set(outgoing.values())):
            self._constrain(None, [(place, one)], "E", [])
        if self.stage == 0:
            self._add_terms(Part.CONSTANT, self._amount(Entry(Part.CONSTANT), -self.core.sign))

    def add_row(self, row: int, coefficients: list[Entry]) -> None:
        """A row with a range becomes two inequalities."""
        name, sense = self.names.rows[row], self.core.senses[row]
        left = [(self.places[entry.column], self._amount(entry)) for entry in coefficients]
        right = self._amount(Entry(Part.RHS, row))
        width = Entry(RANGE, row)
        if width not in self.core.numbers:
            self._constrain(name, left, sense, right)
            return
        if math.isinf(right[0][1]):
            raise self.core.lines[width].error(f"the row {name!r} has a range, and so needs a finite right-hand side")
        sign = self._sign_of(width)
        if sense == "E":
            sense = "G" if sign > 0 else "L"
        self._constrain(name, left, sense, right)
        other_side = right + self._amount(width, sign if sense == "G" else -sign)
        self._constrain(f"{name} range", left, "L" if sense == "G" else "G", other_side)

    def _sign_of(self, width: Entry) -> float:
        """A range counts by its size, and for an equality its sign says on which side it lies."""
        values = np.array([self.core.value(width)])
        if width in self.random:
            values = self.graph.values[self.graph.stages[self.graph._topology.owners] == self.stage, self.random[width]]
        if values.min() < 0 < values.max():
            raise InputError(f"{self.core.described(width)} takes both signs in the stoch file; give it one")
        return -1.0 if values.min() < 0 else 1.0

    def model(self, state_names: list[str]) -> StageModel:
        part, row, column, source, weight = np.reshape(self.terms, (-1, 5)).T
        terms = Terms(part.astype(int), row.astype(int), column.astype(int), source.astype(int), weight)
        senses = np.array(self.is_inequality, dtype=bool)
        structure = Structure(self.n_states, max(self.n_columns, 1), senses, terms, tuple(self.integers))
        outputs = dict(zip(state_names, range(self.n_states))) | self.outputs
        readout = Terms.of(Part.MATRIX, np.ones(len(outputs)), np.arange(len(outputs)), np.array([*outputs.values()]))
        return StageModel(structure, self.constraints, readout, dict(zip(outputs, map(np.array, range(len(outputs))))))
