"""The lines of an SMPS file as sections of fields, in the free or the fixed layout."""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

from adp.formats.reading import PathLike, read_text
from markov import limits
from markov.errors import InputError
from policies.stage.program.bounds import INFINITE

Parsed = TypeVar("Parsed")

# The fixed layout's six fields, as ranges of characters. Only there may a name hold blanks.
_FIXED_FIELDS = (1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61)
# Python would also read "1_0" and "nan". Fortran writes exponents with a D.
_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?|(?i:inf|infinity))")
# Sections that MPS and SMPS allow and that we do not translate, each with what it states.
_REFUSED = {
    **dict.fromkeys(("QUADOBJ", "QSECTION", "QMATRIX", "QCMATRIX"), "quadratic terms"),
    **dict.fromkeys(("SOS", "SETS"), "special ordered sets"),
    **dict.fromkeys(("LAZYCONS", "USERCUTS"), "a pool of further constraints"),
    **dict.fromkeys(("ARCS", "SUPPLY", "DEMAND"), "a problem in network form"),
    **dict.fromkeys(("SIMPLE", "ROBUST", "PLINQUAD"), "penalties for simple recourse"),
    "CSECTION": "cones",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear costs",
    "OBJNAME": "a choice among objectives",
    "CHANCE": "chance constraints",
    "ICC": "integrated chance constraints",
    "NODES": "a tree given node by node",
    "DISTRIB": "distributions for later transformations",
}


class LineError(InputError):
    """An error at a known line."""

    number = 0


class Line(NamedTuple):
    """The `fields` of the line with this `number`, counted from 1."""

    path: PathLike
    number: int
    fields: list[str]

    def error(self, message: str) -> LineError:
        error = LineError(f"{self.path}, line {self.number}: {message}")
        error.number = self.number
        return error

    def malformed(self, expected: str) -> LineError:
        return self.error(f"expected {expected}, but found {' '.join(self.fields)!r:.120}")

    def value(self, text: str, may_be_infinite: bool = False) -> float:
        """`text`, one of the fields, as a number. A limit of 1e20 or more is none at all."""
        if not is_number(text):
            raise self.error(f"{text!r:.40} is not a number; write one such as -1.5 or 2.5E+03")
        value = float(re.sub("[dD]", "e", text))
        if abs(value) < INFINITE:
            return value
        if not may_be_infinite:
            raise self.error(f"{text:.40} counts as infinite, which only a limit may be")
        return value * float("inf")


class Section(NamedTuple):
    """A heading, whose first field is the `name` in any case, and the data below it."""

    name: str
    heading: Line
    lines: list[Line]


def is_number(text: str) -> bool:
    return len(text) < 100 and _NUMBER.fullmatch(text) is not None


def parse_file(path: PathLike, title: str, names: Collection[str], parse: Callable[[list[Section]], Parsed]) -> Parsed:
    """`parse` the file's sections, which may have these `names`, in the free layout or else in the fixed one."""
    text = read_text(path)
    limits.check_limit(f"lines in {path}", text.count("\n"), limits.TABLE_CELLS, "use fewer scenarios")
    rows = text.split("\n")
    try:
        return parse(_sections(path, rows, title, names, str.split))
    except LineError as in_free_layout:
        try:
            return parse(_sections(path, rows, title, names, _fixed_fields))
        except LineError as in_fixed_layout:
            # The layout that reads further is the likelier one.
            raise max(in_free_layout, in_fixed_layout, key=lambda error: error.number) from None


def _fixed_fields(row: str) -> list[str]:
    """The fields that are not blank; or the words, where the row does not keep to the fixed layout."""
    fields = [row[start:stop].strip() for start, stop in _FIXED_FIELDS]
    if "\t" in row or "".join("".join(fields).split()) != "".join(row.split()):
        return row.split()
    return [field for field in fields if field]


def _sections(
    path: PathLike, rows: list[str], title: str, names: Collection[str], split: Callable[[str], list[str]]
) -> list[Section]:
    """The first is named `title`, whether the file says that, says NAME, or says neither."""
    sections = [Section(title, Line(path, 1, [title]), [])]
    is_first, has_ended = True, False
    for number, row in enumerate(rows, 1):
        words = row.split()
        if not words or row.lstrip().startswith("*"):
            continue
        line, name = Line(path, number, words), words[0].upper()
        if has_ended:
            raise line.error("the file goes on after ENDATA; remove the rest, or begin its lines with *")
        # Real files indent their headings, and the first field of data may be RHS, so the rest of the line decides.
        is_heading = len(words) <= 3 and not any(map(is_number, words[1:]))
        if is_first and name in (title, "NAME"):
            sections[0] = Section(title, line, [])
        elif is_heading and name in ("ENDATA", "ENDDATA"):
            has_ended = True
        elif is_heading and name in names and (len(words) < 3 or row[0] != " " or title == "STOCH"):
            sections.append(Section(name, line, []))
        elif name in _REFUSED and (len(words) == 1 or not row[0].isspace()):
            raise line.error(f"the section {name}, for {_REFUSED[name]}, is not supported")
        elif len(sections) == 1 or (len(words) == 1 and not row[0].isspace() and sections[-1].name != "OBJSENSE"):
            raise line.malformed(f"one of the sections {', '.join(names)}")
        else:
            sections[-1].lines.append(Line(path, number, split(row)))
        is_first = False
    if not has_ended:
        raise Line(path, len(rows), []).error("the file ends without ENDATA, so it may have been cut short")
    return sections


def find(line: Line, kind: str, name: str, known: dict[str, int]) -> int:
    """The index of a `name` on this line."""
    if name not in known:
        alike = [other for other in known if other.casefold() == name.casefold()]
        hint = f"did you mean {alike[0]!r}?" if alike else "check its spelling, and that the files belong together"
        raise line.error(f"unknown {kind} {name!r:.60}; {hint}")
    return known[name]


def listed(names: Collection[str]) -> str:
    """The first few of `names`, for a note."""
    return ", ".join(list(names)[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
