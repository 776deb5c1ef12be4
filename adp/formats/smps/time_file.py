"""The time file: the stage of each row and column of the core."""

import functools
from typing import NamedTuple

import numpy as np

from adp.formats.reading import PathLike
from adp.formats.smps.core_file import Core, Entry
from adp.formats.smps.lines import Line, Section, find, parse_file
from markov import limits


class Periods(NamedTuple):
    """Each stage's index by its name, and the stages (n_rows,) and (n_columns,) of the core's rows and columns."""

    names: dict[str, int]
    rows: list[int]
    columns: list[int]

    def stage_of(self, entry: Entry) -> int:
        """The stage whose subproblem holds `entry`."""
        if entry.row >= 0:
            return self.rows[entry.row]
        return self.columns[entry.column] if entry.column >= 0 else 0


def read_periods(path: PathLike, core: Core) -> Periods:
    return parse_file(path, "TIME", ("PERIODS", "ROWS", "COLUMNS"), functools.partial(_parse, core))


def _parse(core: Core, sections: list[Section]) -> Periods:
    order = [section.name for section in sections[1:]]
    if order[:1] != ["PERIODS"] or sorted(order[1:]) not in ([], ["COLUMNS", "ROWS"]) or not sections[1].lines:
        raise sections[-1].heading.error("a time file needs PERIODS, and then either both ROWS and COLUMNS or neither")
    periods, *listings = sections[1:]
    limits.check_limit("periods", len(periods.lines), limits.STAGES, "use longer stages")
    names: dict[str, int] = {}
    for line in periods.lines:
        if len(line.fields) != (1 if listings else 3):
            raise line.malformed("a period's name" if listings else "a period's first column, first row and name")
        if line.fields[-1] in names:
            raise line.error(f"the period {line.fields[-1]!r} is listed twice; rename one")
        names[line.fields[-1]] = len(names)
    if not listings:
        return _implicit(core, names, periods.lines)
    columns, rows = sorted(listings, key=lambda section: section.name)
    free_rows = {row: 0 for row, sense in enumerate(core.senses) if sense == "N"}
    row_stages = _explicit(rows, "row", core.rows, names, free_rows)
    return Periods(names, row_stages, _explicit(columns, "column", core.columns, names, {}))


def _implicit(core: Core, names: dict[str, int], lines: list[Line]) -> Periods:
    """Each period runs from its first column and first row up to those of the next."""
    first_columns = [find(line, "column", line.fields[0], core.columns) for line in lines]
    first_rows = [find(line, "row", line.fields[1], core.rows) for line in lines]
    if core.senses[first_rows[0]] == "N":
        first_rows[0] = 0
    if first_columns[0] or set(core.senses[: first_rows[0]]) - {"N"}:
        raise lines[0].error("the core has rows or columns before the first period's; name its very first ones")
    for stage, line in enumerate(lines[1:], 1):
        if first_columns[stage] <= first_columns[stage - 1] or first_rows[stage] < first_rows[stage - 1]:
            raise line.error("this period begins before the last one in the core file; sort that by period")
    rows = np.searchsorted(first_rows[1:], np.arange(len(core.rows)), side="right")
    columns = np.searchsorted(first_columns[1:], np.arange(len(core.columns)), side="right")
    return Periods(names, rows.tolist(), columns.tolist())


def _explicit(
    section: Section, kind: str, known: dict[str, int], periods: dict[str, int], optional: dict[int, int]
) -> list[int]:
    """The stage of each of the `known` rows or columns. The `optional` ones have a default."""
    stages: dict[int, int] = {}
    for line in section.lines:
        if len(line.fields) != 2:
            raise line.malformed(f"a {kind} and its period")
        index = find(line, kind, line.fields[0], known)
        if index in stages:
            raise line.error(f"the {kind} {line.fields[0]!r} is listed twice")
        stages[index] = find(line, "period", line.fields[1], periods)
    stages = optional | stages
    for name, index in known.items():
        if index not in stages:
            raise section.heading.error(f"the {kind} {name!r} has no period; list it")
    return [stages[index] for index in known.values()]
