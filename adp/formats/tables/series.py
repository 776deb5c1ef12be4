"""A table as numeric series, indexed by whatever time columns it has."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from adp.formats.tables.cells import MONTHS, SENTINELS, decimal_mark, fold, is_date, is_value, to_dates, to_number
from adp.formats.tables.table import Table, read_table
from markov.errors import InputError, unknown
from markov.handed import PathLike

Columns = Sequence[str] | Mapping[str, str] | None

_KEY_HEADINGS = {
    "path": "path scenario escenario cenario",
    "date": "date datetime time timestamp fecha data snapshot",
    "year": "year yr ano anio anho cronica",
    "month": "month mes",
    "week": "week wk semana estacion",
    "day": "day dia",
    "period": "period periodo stage etapa",
    "hour": "hour hora block",
}
_KEYS = {heading: key for key, headings in _KEY_HEADINGS.items() for heading in headings.split()}
_INDEX_HEADINGS = ("", "index", "unnamed: 0", "id", "#", "row", "no", "no.", "//")


def read_series(
    path: PathLike,
    columns: Columns = None,
    *,
    decimal: str | None = None,
    day_first: bool | None = None,
    keep_repeats: bool = False,
) -> pd.DataFrame:
    """Read series from CSV, TSV, space-separated text or xlsx. docs/data-files.md lists the forms.

    Parameters
    ----------
    columns
        The headings to read, or a mapping from new name to heading; all by default. Case and accents do not matter.
    decimal, day_first
        The decimal mark and the order of dates. Needed only where the file leaves them open.
    keep_repeats
        Keep the rows in the file's order even where a time repeats, as local time does when clocks change.

    Returns
    -------
    One float column a series, NaN where missing, sorted by an index with those of the levels path, date, year, month,
    week, day, period and hour that the file has. `attrs["notes"]` says what was missing or dropped.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    table = _long_form(read_table(path), columns)
    notes = list(table.notes)
    keys, candidates = _sort_columns(table)
    chosen = _choose(table, candidates, columns, notes)
    cells = (pair for position in chosen.values() for pair in zip(table.lines, table.columns[position]))
    mark = decimal or decimal_mark(cells, table.source, table.usual_mark)
    frame = pd.DataFrame({name: _numbers(table, position, mark, notes) for name, position in chosen.items()})
    if keys:
        levels = {key: _key_values(table, key, keys[key], day_first) for key in _KEY_HEADINGS if key in keys}
        frame.index = pd.MultiIndex.from_frame(pd.DataFrame(levels))
        frame = frame if keep_repeats else _without_repeats(frame, table, notes).sort_index()
    elif fold(table.headings[0]) in _INDEX_HEADINGS and all(cell.isdecimal() for cell in table.columns[0]):
        frame = frame.iloc[np.argsort([float(cell) for cell in table.columns[0]], kind="stable")].reset_index(drop=True)
    frame.attrs["notes"] = tuple(f"{Path(path).name}: {note}" for note in notes)
    return frame


def _key(heading: str) -> str | None:
    return _KEYS.get(fold(heading).lstrip("#/ "))


def _long_form(table: Table, columns: Columns) -> Table:
    """A table of years by months or weeks as one series; any other table as it is."""
    folded = [fold(heading).rstrip(".") for heading in table.headings]
    numbers = [MONTHS.get(name) or (int(name) if re.fullmatch("[0-9]{1,2}", name) else 0) for name in folded]
    periods = {number: position for position, number in enumerate(numbers) if number}
    years = [position for position, name in enumerate(folded) if _key(name) == "year"] or [0] * (not numbers[0])
    if not years or len(periods) not in (12, 52, 53) or sorted(filter(None, numbers)) != [*range(1, len(periods) + 1)]:
        return table
    name = next(iter(columns.values() if isinstance(columns, Mapping) else columns or [Path(table.source).stem]))
    cells = [
        table.columns[years[0]] * len(periods),
        [str(period) for period in periods for _ in table.lines],
        [cell for position in periods.values() for cell in table.columns[position]],
    ]
    headings = ["year", "month" if len(periods) == 12 else "week", name]
    return Table(table.source, headings, cells, table.lines * len(periods), table.usual_mark, table.notes)


def _sort_columns(table: Table) -> tuple[dict[str, int], list[int]]:
    """The positions of the time columns, by kind, and of the others."""
    keys: dict[str, int] = {}
    candidates = []
    for position, (heading, cells) in enumerate(zip(table.headings, table.columns)):
        key = "date" if is_date(cells[0]) else _key(heading)
        if key == "date" and not is_date(cells[0]) and not re.fullmatch("[0-9]{8}", cells[0]):
            # "Time" may count hours, and "data" is no date in English.
            key = (
                None if re.fullmatch(r"[-+.,0-9]*", cells[0]) and fold(heading) in ("time", "data", "snapshot") else key
            )
        if key is not None and key not in keys:
            keys[key] = position
        elif key is not None and key != "date":
            first = table.headings[keys[key]]
            raise InputError(f"{table.source}: both {first!r} and {heading!r} give the {key}; keep one")
        elif key is None and fold(heading) not in _INDEX_HEADINGS:
            candidates.append(position)
    return keys, candidates


def _is_text(cells: list[str]) -> bool:
    return not any(re.search(r"\d", cell) for cell in cells) and not all(map(is_value, cells))


def _choose(table: Table, candidates: list[int], columns: Columns, notes: list[str]) -> dict[str, int]:
    """The position of each wanted series, by its name in the result."""
    headings = [table.headings[position] for position in candidates]
    if not columns and (remarks := [table.headings[own] for own in candidates if _is_text(table.columns[own])]):
        notes.append(f"the columns {remarks} hold only text and were skipped")
        headings = [heading for heading in headings if heading not in remarks]
    wanted = columns if isinstance(columns, Mapping) else {name: name for name in columns or headings}
    if not wanted:
        raise InputError(f"{table.source} has no column of values besides {table.headings}")
    chosen = {}
    for name, heading in wanted.items():
        exact = [position for position in candidates if fold(table.headings[position]) == fold(heading)]
        found = exact or [p for p in candidates if fold(heading) in re.split(r"[\W_]+", fold(table.headings[p]))]
        if not found:
            raise InputError(f"{table.source}: " + unknown("column", heading, headings))
        if len(found) > 1:
            rivals = [table.headings[position] for position in found]
            raise InputError(f"{table.source}: the columns {rivals} all match {heading!r}; name one, or rename them")
        if not exact:
            notes.append(f"{name!r} was read from the column {table.headings[found[0]]!r}")
        chosen[name] = found[0]
    return chosen


def _numbers(table: Table, position: int, mark: str, notes: list[str]) -> np.ndarray:
    heading, cells = table.headings[position], table.columns[position]
    parsed = [to_number(cell, mark) for cell in cells]
    if None in parsed:
        row = parsed.index(None)
        raise InputError(
            f"{table.source}, line {table.lines[row]}: {cells[row]!r:.60} in column {heading!r} is not a number; "
            "correct it, write NA if it is missing, or choose the columns to read"
        )
    values = np.array(parsed, dtype=float)
    if n_missing := np.isnan(values).sum():
        notes.append(f"{n_missing:,} missing values in {heading!r}")
    if (coded := np.isin(values, SENTINELS)).any():
        notes.append(f"{coded.sum():,} sentinels such as {values[coded][0]:g} in {heading!r} count as missing")
    return np.where(coded, np.nan, values)


def _key_values(table: Table, key: str, position: int, day_first: bool | None) -> list:
    cells = table.columns[position]
    if key == "date":
        return to_dates(cells, table.lines, table.source, day_first)
    if key == "path" and not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return cells
    values = []
    for cell, line in zip(cells, table.lines):
        whole = re.fullmatch(r"([0-9]{1,9})(?:[.,]0{1,2}|:00(?::00)?)?", cell)
        value = int(whole[1]) if whole else MONTHS.get(fold(cell).rstrip(".")) if key == "month" else None
        least, most = {"year": (0, 9999), "month": (1, 12), "week": (0, 53), "day": (0, 366)}.get(key, (0, 10**9))
        if value is None or not least <= value <= most:
            raise InputError(
                f"{table.source}, line {line}: {cell!r:.60} is not a {key}; expected a whole number, {least} to {most}"
            )
        values.append(value)
    return values


def _without_repeats(frame: pd.DataFrame, table: Table, notes: list[str]) -> pd.DataFrame:
    repeated = frame.index.duplicated()
    if not repeated.any():
        return frame
    codes = frame.index.factorize()[0]
    first = np.flatnonzero(~repeated)[codes]
    values = frame.to_numpy()
    for row in np.flatnonzero(~np.isclose(values, values[first], rtol=0, atol=0, equal_nan=True).all(axis=1)):
        time = ", ".join(f"{key} {value}" for key, value in zip(frame.index.names, frame.index[row]))
        raise InputError(
            f"{table.source}, line {table.lines[row]}: {time} is also on line {table.lines[first[row]]}, "
            "with different values; keep one of them"
        )
    notes.append(f"{repeated.sum():,} repeated rows were dropped")
    return frame[~repeated]
