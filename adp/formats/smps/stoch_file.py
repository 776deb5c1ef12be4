"""The stoch file: independent blocks of random entries, or scenarios."""

import functools
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np

from adp.formats.reading import PathLike
from adp.formats.smps.core_file import RANGE, Core, Entry
from adp.formats.smps.lines import Line, Section, find, is_number, listed, parse_file
from adp.formats.smps.time_file import Periods
from markov.graphs.outcomes import PROBABILITY_TOLERANCE
from policies.stage.program.structure import Part

# The types of bound that may be random, and what each sets.
_RANDOM_BOUNDS = {"UP": (Part.UPPER,), "LO": (Part.LOWER,), "FX": (Part.LOWER, Part.UPPER)}
# Three thirds written as 0.33 fall short by 0.01. A larger error is more likely a slip than rounding.
_MOST_ROUNDING = 0.011


@dataclass
class Realisation:
    """One realisation of a block, or one scenario, with the values that the file lists for it.

    Attributes
    ----------
    written
        Its probability as the file has it, whose digits tell how much rounding to expect.
    period
        The name of the period in which it becomes known; empty if the file gives none.
    parent
        For a scenario, the index of the one that it branches from, or -1 for the core.
    """

    line: Line
    written: str
    period: str
    parent: int = -1
    values: dict[Entry, float] = field(default_factory=dict)


@dataclass
class Stoch:
    """Either `blocks`, by name, of which an INDEP entry is one; or `scenarios`."""

    blocks: dict[str, list[Realisation]] = field(default_factory=dict)
    scenarios: list[Realisation] = field(default_factory=list)


def read_stoch(path: PathLike, core: Core, periods: Periods) -> Stoch:
    return parse_file(path, "STOCH", ("INDEP", "BLOCKS", "SCENARIOS"), functools.partial(_parse, core, periods))


def _parse(core: Core, periods: Periods, sections: list[Section]) -> Stoch:
    stoch = Stoch()
    scenario_names: dict[str, int] = {}
    for section in sections[1:]:
        reader = _SectionReader(core, periods, section)
        if section.name == "INDEP":
            reader.read_independent(stoch.blocks)
        elif section.name == "BLOCKS":
            reader.read_blocks(stoch.blocks)
        else:
            reader.read_scenarios(stoch.scenarios, scenario_names)
        if stoch.blocks and stoch.scenarios:
            raise section.heading.error("SCENARIOS beside INDEP or BLOCKS is not supported; use one or the other")
    return stoch


class _SectionReader:
    """Reads one section, whose heading says whether its numbers replace, add to or multiply the core's."""

    def __init__(self, core: Core, periods: Periods, section: Section) -> None:
        self.core = core
        self.periods = periods
        self.lines = section.lines
        self.mode = "REPLACE"
        for word in map(str.upper, section.heading.fields[1:]):
            if word in ("REPLACE", "ADD", "MULTIPLY"):
                self.mode = word
            elif word != "DISCRETE":
                raise section.heading.error(
                    f"{section.name} {word:.40} is not supported; list the distribution's points under DISCRETE"
                )

    def read_independent(self, blocks: dict[str, list[Realisation]]) -> None:
        for line in self.lines:
            n_leading = 4 if self._is_bound(line.fields) else 3
            if len(line.fields) - n_leading not in (1, 2):
                raise line.malformed("a column, a row, a value, a period and a probability")
            *period, probability = line.fields[n_leading:]
            realisation = Realisation(line, probability, "".join(period))
            self._read_values(line._replace(fields=line.fields[:n_leading]), realisation)
            blocks.setdefault("entry " + " ".join(line.fields[: n_leading - 1]), []).append(realisation)

    def read_blocks(self, blocks: dict[str, list[Realisation]]) -> None:
        realisation = None
        for line in self.lines:
            if self._opens(line, "BL"):
                if len(line.fields) not in (3, 4):
                    raise line.malformed("BL, a block's name, its period and a probability")
                realisation = Realisation(line, line.fields[-1], "".join(line.fields[2:-1]))
                blocks.setdefault(f"block {line.fields[1]}", []).append(realisation)
            elif realisation is None:
                raise line.malformed("a line that begins with BL")
            else:
                self._read_values(line, realisation)

    def read_scenarios(self, scenarios: list[Realisation], names: dict[str, int]) -> None:
        for line in self.lines:
            if self._opens(line, "SC"):
                if len(line.fields) not in (4, 5):
                    raise line.malformed("SC, a scenario's name, its parent, a probability and a period")
                _, name, parent_name, probability, *period = line.fields
                if name in names:
                    raise line.error(f"the scenario {name!r} is listed twice; rename one")
                is_root = parent_name not in names and parent_name.strip("'\"").upper() == "ROOT"
                parent = -1 if is_root else find(line, "earlier scenario", parent_name, names)
                names[name] = len(scenarios)
                scenarios.append(Realisation(line, probability, "".join(period), parent))
            elif not scenarios:
                raise line.malformed("a line that begins with SC")
            else:
                self._read_values(line, scenarios[-1])

    def _is_coefficient(self, fields: list[str]) -> bool:
        """A column may be named BL, SC or UP."""
        has_names = len(fields) > 2 and fields[0] in self.core.columns and fields[1] in self.core.rows
        return has_names and is_number(fields[2])

    def _opens(self, line: Line, code: str) -> bool:
        return line.fields[0].upper() == code and not self._is_coefficient(line.fields)

    def _is_bound(self, fields: list[str]) -> bool:
        return len(fields) > 3 and fields[0].upper() in _RANDOM_BOUNDS and not self._is_coefficient(fields)

    def _read_values(self, line: Line, realisation: Realisation) -> None:
        for entry, text in self._entries(line):
            value = line.value(text)
            if self.mode != "REPLACE":
                value = self.core.value(entry) + value if self.mode == "ADD" else self.core.value(entry) * value
            if not np.isfinite(value):
                raise line.error(f"{self.core.described(entry)} is infinite in the core, so {self.mode} cannot apply")
            if entry in realisation.values:
                raise line.error(f"{self.core.described(entry)} is given twice since line {realisation.line.number}")
            if not self.core.is_ignored(entry):
                realisation.values[entry] = value

    def _entries(self, line: Line) -> list[tuple[Entry, str]]:
        """The places that a line sets, each with its number as written."""
        core, fields = self.core, line.fields
        if self._is_bound(fields):
            if len(fields) != 4:
                raise line.malformed("a bound's type, a set, a column and a number")
            if fields[1] != core.sets.get("BOUNDS", fields[1]):
                raise line.error(f"the core's set of bounds is {core.sets['BOUNDS']!r}, not {fields[1]!r:.60}")
            column = find(line, "column", fields[2], core.columns)
            return [(Entry(side, -1, column), fields[3]) for side in _RANDOM_BOUNDS[fields[0].upper()]]
        if len(fields) not in (3, 5):
            raise line.malformed("a column and one or two pairs of a row and a number, or a bound UP, LO or FX")
        return [
            (self._entry(line, fields[0], find(line, "row", row, core.rows)), text)
            for row, text in zip(fields[1::2], fields[2::2])
        ]

    def _entry(self, line: Line, name: str, row: int) -> Entry:
        """`name` is a column, or the set of right-hand sides or of ranges."""
        core = self.core
        meanings = []
        if name in core.columns:
            meanings.append(core.coefficient(row, core.columns[name]))
        if name == core.sets.get("RHS"):
            meanings.append(core.right_hand_side(row))
        if name == core.sets.get("RANGES") and Entry(RANGE, row) in core.numbers:
            meanings.append(Entry(RANGE, row))
        if len(meanings) > 1:
            raise line.error(f"{name!r} may mean {' or '.join(map(core.described, meanings))}; rename one in the core")
        if meanings:
            return meanings[0]
        if name.upper() == "RHS":
            return core.right_hand_side(row)
        raise line.error(f"{name!r:.60} is neither a column of the core, nor its set of right-hand sides, nor a range")


def probabilities_of(what: str, realisations: list[Realisation], rounded: dict[str, float]) -> np.ndarray:
    """(n,) summing to one. If the file's do so only up to rounding, their sum is entered in `rounded`."""
    probabilities = np.array([each.line.value(each.written) for each in realisations])
    for realisation, probability in zip(realisations, probabilities):
        if not 0 <= probability <= 1:
            raise realisation.line.error(f"the probability {realisation.written} is not between 0 and 1")
    total = probabilities.sum()
    if abs(total - 1) > PROBABILITY_TOLERANCE:
        last_digit = min(int(Decimal(repr(value)).as_tuple().exponent) for value in probabilities.tolist())
        allowed = min(len(probabilities) * 10.0**last_digit, _MOST_ROUNDING)
        # An error as large as a whole probability is a line that was lost or repeated.
        if abs(total - 1) > min(max(allowed, 1e-6), 0.99 * np.median(probabilities[probabilities > 0]) if total else 0):
            raise realisations[0].line.error(
                f"the probabilities of {what} sum to {total:.9g}, which is further from 1 than rounding explains"
            )
        rounded[what] = total
    return probabilities / total


def rounding_notes(rounded: dict[str, float]) -> list[str]:
    sums = [f"{what} ({total:.9g})" for what, total in rounded.items()]
    return [f"Rounded probabilities are scaled to sum to 1, for {listed(sums)}."] if sums else []
