"""The core file: one scenario of the whole problem, in MPS.

HiGHS reads MPS too, but it keeps neither line numbers nor the names of the sets to which the stoch file refers.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from adp.formats.reading import PathLike
from adp.formats.smps.lines import Line, Section, find, listed, parse_file
from policies.stage.program.structure import Part

RANGE = len(Part)
"""The `part` of an `Entry` that is the width of a row's range."""

BOUND_SIDES = {
    **dict.fromkeys(("UP", "UI", "PL"), (Part.UPPER,)),
    **dict.fromkeys(("LO", "LI", "MI"), (Part.LOWER,)),
    **dict.fromkeys(("FX", "FR", "BV"), (Part.LOWER, Part.UPPER)),
}
"""What each type of bound sets."""

# The types of bound that take no number, and what they set their sides to.
_IMPLIED_BOUNDS = {"PL": (math.inf,), "MI": (-math.inf,), "FR": (-math.inf, math.inf), "BV": (0.0, 1.0)}
# The spellings of OBJSENSE, and the sign that makes each a minimisation.
_SIGNS = {"MIN": 1, "MINIMIZE": 1, "MAX": -1, "MAXIMIZE": -1}


class Entry(NamedTuple):
    """The place of one number: a `Part` or `RANGE`, and its row and column, or -1 for one that it does not have."""

    part: int
    row: int = -1
    column: int = -1


@dataclass
class Core:
    """The rows and columns by name, in the file's order, and every number by its place.

    Attributes
    ----------
    senses
        For each row, "N", "L", "G" or "E". The first "N" is the `objective`.
    lines
        Where each number stands.
    sets
        The name of the file's one set of each of "RHS", "RANGES" and "BOUNDS".
    sign
        1 to minimise, -1 to maximise.
    """

    name: str = ""
    rows: dict[str, int] = field(default_factory=dict)
    columns: dict[str, int] = field(default_factory=dict)
    senses: list[str] = field(default_factory=list)
    objective: int = -1
    numbers: dict[Entry, float] = field(default_factory=dict)
    lines: dict[Entry, Line] = field(default_factory=dict)
    integers: set[int] = field(default_factory=set)
    sets: dict[str, str] = field(default_factory=dict)
    sign: int = 1
    notes: list[str] = field(default_factory=list)

    def value(self, entry: Entry) -> float:
        """The number at `entry`, or the format's default."""
        return self.numbers.get(entry, math.inf if entry.part == Part.UPPER else 0.0)

    def coefficient(self, row: int, column: int) -> Entry:
        return Entry(Part.COST, -1, column) if row == self.objective else Entry(Part.MATRIX, row, column)

    def right_hand_side(self, row: int) -> Entry:
        """That of the objective is its constant, negated."""
        return Entry(Part.CONSTANT) if row == self.objective else Entry(Part.RHS, row)

    def is_ignored(self, entry: Entry) -> bool:
        """Whether `entry` is in a free row, which constrains nothing."""
        return entry.row >= 0 and self.senses[entry.row] == "N"

    def described(self, entry: Entry) -> str:
        row, column = list(self.rows)[entry.row], list(self.columns)[entry.column]
        descriptions: dict[int, str] = {
            Part.MATRIX: f"the coefficient of {column!r} in {row!r}",
            Part.COST: f"the cost of {column!r}",
            Part.RHS: f"the right-hand side of {row!r}",
            Part.LOWER: f"the lower bound of {column!r}",
            Part.UPPER: f"the upper bound of {column!r}",
            Part.CONSTANT: "the objective's constant",
            RANGE: f"the range of {row!r}",
        }
        return descriptions[entry.part]

    def put(self, line: Line, entry: Entry, value: float) -> None:
        """Solvers disagree on whether a repeated number replaces the first or adds to it, so it is refused."""
        if entry in self.numbers:
            raise line.error(f"{self.described(entry)} was already given on line {self.lines[entry].number}")
        self.numbers[entry] = value
        self.lines[entry] = line


def read_core(path: PathLike) -> Core:
    return parse_file(path, "NAME", _READERS, _parse)


def _parse(sections: list[Section]) -> Core:
    title, *rest = sections
    core = Core(" ".join(title.heading.fields[1:]))
    seen = set[str]()
    for section in rest:
        if section.name in seen:
            raise section.heading.error(f"the section {section.name} comes twice; join the two")
        seen.add(section.name)
        _READERS[section.name](core, section)
    if core.objective < 0 or not core.columns:
        raise title.heading.error("a core file needs ROWS with an objective, of type N, and COLUMNS")
    _apply_conventions(core)
    return core


def _read_sense(core: Core, section: Section) -> None:
    words = [*section.heading.fields[1:], *(word for line in section.lines for word in line.fields)]
    if len(words) != 1 or words[0].upper() not in _SIGNS:
        raise section.heading.error(f"OBJSENSE must be MIN or MAX, not {' '.join(words)!r:.60}")
    core.sign = _SIGNS[words[0].upper()]


def _read_rows(core: Core, section: Section) -> None:
    for line in section.lines:
        if len(line.fields) != 2 or line.fields[0].upper() not in ("N", "L", "G", "E"):
            raise line.malformed("a row's type (N, L, G or E) and its name")
        sense, name = line.fields[0].upper(), line.fields[1]
        if name in core.rows:
            raise line.error(f"the row {name!r} is listed twice; rename one")
        if sense == "N" and core.objective < 0:
            core.objective = len(core.rows)
        core.rows[name] = len(core.rows)
        core.senses.append(sense)


def _read_columns(core: Core, section: Section) -> None:
    is_integer = False
    for line in section.lines:
        name, *rest = line.fields
        if rest and rest[0].upper() == "'MARKER'":
            expected = "'INTEND'" if is_integer else "'INTORG'"
            if [word.upper() for word in rest[1:]] != [expected]:
                raise line.malformed(f"the marker {expected}")
            is_integer = not is_integer
            continue
        if len(rest) not in (2, 4):
            raise line.malformed("a column, and one or two pairs of a row and a number")
        column = core.columns.setdefault(name, len(core.columns))
        if column != len(core.columns) - 1:
            raise line.error(f"the column {name!r} comes again after others; keep its lines together")
        if is_integer:
            core.integers.add(column)
        for row_name, text in zip(rest[::2], rest[1::2]):
            core.put(line, core.coefficient(find(line, "row", row_name, core.rows), column), line.value(text))


def _require_one_set(core: Core, line: Line, section: str, name: str) -> None:
    if core.sets.setdefault(section, name) != name:
        raise line.error(f"a second {section} set, {name!r} after {core.sets[section]!r}, is not supported; remove one")


def _read_sides(core: Core, section: Section) -> None:
    """RHS or RANGES. The set's name may be blank."""
    for line in section.lines:
        if not 2 <= len(line.fields) <= 5:
            raise line.malformed("a set, and one or two pairs of a row and a number")
        has_name = len(line.fields) % 2
        if has_name:
            _require_one_set(core, line, section.name, line.fields[0])
        for row_name, text in zip(line.fields[has_name::2], line.fields[has_name + 1 :: 2]):
            row = find(line, "row", row_name, core.rows)
            value = line.value(text, may_be_infinite=True)
            if section.name == "RANGES":
                if core.senses[row] == "N":
                    raise line.error(f"the row {row_name!r} is of type N, and so can have no range")
                core.put(line, Entry(RANGE, row), value)
            elif math.isinf(value) and core.senses[row] != ("L" if value > 0 else "G"):
                raise line.error(f"the row {row_name!r} can never equal or pass {text}, which counts as infinite")
            else:
                core.put(line, core.right_hand_side(row), value)
    if len(section.heading.fields) == 2:
        core.sets.setdefault(section.name, section.heading.fields[1])


def _read_bounds(core: Core, section: Section) -> None:
    for line in section.lines:
        kind, rest = line.fields[0].upper(), line.fields[1:]
        if kind not in BOUND_SIDES:
            raise line.error(f"a bound of type {kind!r:.20} is not supported; the types are {', '.join(BOUND_SIDES)}")
        if kind in _IMPLIED_BOUNDS:
            # Some writers add a number, which means nothing.
            has_number = len(rest) == 3 or (len(rest) == 2 and rest[1] not in core.columns and rest[0] in core.columns)
            if has_number:
                line.value(rest[-1], may_be_infinite=True)
            names, values = rest[:-1] if has_number else rest, _IMPLIED_BOUNDS[kind]
        elif len(rest) > 1:
            names, values = rest[:-1], (line.value(rest[-1], may_be_infinite=True),) * 2
        else:
            names = []
        if len(names) not in (1, 2):
            raise line.malformed("a bound's type, a set, a column and a number")
        if len(names) == 2:
            _require_one_set(core, line, "BOUNDS", names[0])
        column = find(line, "column", names[-1], core.columns)
        for side, value in zip(BOUND_SIDES[kind], values):
            if value == (math.inf if side == Part.LOWER else -math.inf):
                raise line.error(f"the column {names[-1]!r} can never reach {rest[-1]}, which counts as infinite")
            core.put(line, Entry(side, -1, column), value)
        if kind in ("BV", "LI", "UI"):
            core.integers.add(column)


def _apply_conventions(core: Core) -> None:
    """Where solvers read MPS differently, follow the usual way, and say so."""
    binary, unbounded = [], []
    for name, column in core.columns.items():
        lower, upper = Entry(Part.LOWER, -1, column), Entry(Part.UPPER, -1, column)
        if lower in core.numbers:
            continue
        if column in core.integers and upper not in core.numbers:
            core.numbers[upper] = 1.0
            binary.append(name)
        elif core.value(upper) < 0:
            core.numbers[lower] = -math.inf
            unbounded.append(name)
    free = [name for name, row in core.rows.items() if core.senses[row] == "N" and row != core.objective]
    for names, note in (
        (binary, "Integer columns without bounds are binary"),
        (unbounded, "Columns with only a negative upper bound have no lower bound"),
        (free, "Only the first row of type N is the objective, and these are left out"),
    ):
        if names:
            core.notes.append(f"{note}: {listed(names)}.")


_READERS = {
    "OBJSENSE": _read_sense,
    "ROWS": _read_rows,
    "COLUMNS": _read_columns,
    "RHS": _read_sides,
    "RANGES": _read_sides,
    "BOUNDS": _read_bounds,
}
