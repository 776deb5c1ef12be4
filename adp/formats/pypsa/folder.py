"""The tables of a PyPSA CSV folder. They remember what was read, so that all the rest can be named."""

import contextlib
import csv
import io
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from adp.formats.reading import read_text
from markov import limits
from markov.errors import InputError

_DESCRIPTIVE = ("network", "carriers")
_EMPTY = ("", "0", "0.0", "false", "nan")
_FLAGS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
Table = dict[str, dict[str, str]]


class Folder:
    """`hours` (n_snapshots,) are the snapshots' weights in the objective."""

    def __init__(self, path: Path) -> None:
        if not path.is_dir():
            raise InputError(f"{path} is not a folder; give one from PyPSA's export_to_csv_folder")
        self.path = path
        self.tables = {file.stem: _read(file) for file in sorted(path.glob("*.csv"))}
        self.used: set[tuple[str, str]] = set()
        self.left_out: Counter[str] = Counter()
        snapshots = self.rows("snapshots")
        self.times = [(row.name, row.text("snapshot")) for row in snapshots] or [("now", "0")]
        self.hours = np.array([row.number("objective", row.number("weightings", 1.0)) for row in snapshots] or [1.0])
        for name in ("stores", "generators"):
            if any(row.number(name, hours) != hours for row, hours in zip(snapshots, self.hours)):
                self.used.discard(("snapshots", name))

    def rows(self, kind: str) -> list["Row"]:
        return [Row(self, kind, name) for name in self.tables.get(kind, {})]

    def not_modelled(self) -> list[str]:
        notes = [f"Not modelled: {count:,} {what}." for what, count in self.left_out.items()]
        for kind, table in self.tables.items():
            filled = dict.fromkeys(
                column for row in table.values() for column, cell in row.items() if cell.lower() not in _EMPTY
            )
            unread = [column for column in filled if (kind, column) not in self.used]
            if unread and kind not in _DESCRIPTIVE:
                which = f", its columns {', '.join(unread[:30])}" * any(own == kind for own, _ in self.used)
                notes.append(f"Not modelled: {kind}.csv{which}.")
        return notes


def _read(path: Path) -> Table:
    """Each row's cells by heading, by the row's name or else its first cell."""
    text = read_text(path)
    limits.check_limit(f"cells in {path}", text.count(","), limits.TABLE_CELLS, "export fewer snapshots")
    table: Table = {}
    try:
        reader = csv.reader(io.StringIO(text), skipinitialspace=True)
        rows = ([cell.strip() for cell in row] for row in reader if any(map(str.strip, row)))
        headings = next(rows, [])
        if len(set(headings[1:])) < len(headings[1:]) or (len(headings) == 1 and set(headings[0]) & set(";\t")):
            raise InputError(f"{path}: expected distinct headings with commas between them, as PyPSA writes them")
        # Only in a file of series are the headings names, whose case matters.
        headings = headings if "-" in path.stem else [heading.lower() for heading in headings]
        key = headings.index("name") if "name" in headings and "-" not in path.stem else 0
        for row in rows:
            if len(row) != len(headings) or row[key] in table:
                problem = (
                    f"{row[key]!r} appears twice" if len(row) == len(headings) else f"expected {len(headings)} cells"
                )
                raise InputError(f"{path}, line {reader.line_num}: {problem}; export the network again")
            table[row[key]] = {
                heading: cell for place, (heading, cell) in enumerate(zip(headings, row)) if place != key
            }
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}); export the network again") from None
    return table


@dataclass(frozen=True)
class Row:
    """One component."""

    folder: Folder
    kind: str
    name: str

    @contextlib.contextmanager
    def blaming(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            place = f"{self.folder.path / self.kind}.csv, row {self.name!r}: "
            raise InputError(place * (not str(error).startswith(str(self.folder.path))) + str(error)) from None

    def leave_out(self, why: str) -> None:
        self.folder.left_out[why] += 1

    def text(self, column: str) -> str:
        self.folder.used.add((self.kind, column))
        return self.folder.tables[self.kind][self.name].get(column, "")

    def flag(self, column: str, default: bool) -> bool:
        if (cell := self.text(column)) and cell.lower() not in _FLAGS:
            raise InputError(f"{column} = {cell!r:.60}: expected True or False")
        return _FLAGS.get(cell.lower(), default)

    def number(self, column: str, default: float | None) -> Any:
        if (cell := self.text(column)).lower() in ("", "nan"):
            return default
        with self.blaming():
            with contextlib.suppress(ValueError):
                if math.isfinite(value := float(cell)):
                    return value
            raise InputError(f"{column} = {cell!r:.60}: expected a finite number")

    def series(self, column: str, default: float) -> Any:
        """(n_snapshots,) if the file "kind-column.csv" has this component, else one number."""
        static, kind = self.number(column, default), f"{self.kind}-{column}"
        table = self.folder.tables.get(kind, {})
        if self.name not in next(iter(table.values()), {}):
            return static
        keys = [index if index in table else time for index, time in self.folder.times]
        values = [Row(self.folder, kind, key).number(self.name, None) if key in table else None for key in keys]
        if None in values:
            where = f"{self.folder.path / kind}.csv"
            raise InputError(f"{where} has no value for {self.name!r} at snapshot {keys[values.index(None)]!r}; add it")
        return np.array(values)
