"""The stages of a system, and the blocks inside them."""

import datetime
import numbers
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, field_validator, model_validator

from adp.formats.tables.series import read_rows
from adp.power.core import timeline
from adp.power.core.calendar import Span, on_span
from adp.power.core.schema import Count, NonNegative, Positive, Table
from markov import limits
from markov.errors import InputError, blaming
from markov.graphs.outcomes import distribution, finite_array
from markov.public import public

# The steps of a fixed length. Months are not among them, since they follow the calendar.
_HOURS = {"week": 168.0, "day": 24.0, "hour": 1.0}
# Hours in a year. Leap days are ignored, so that a discount rate means the same in every year.
_YEAR = 8760


class BlockFile(Table):
    file: str
    columns: tuple[str, ...] | None = None
    repeat: bool = False
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None


@public("adp.power")
class Horizon(Table):
    """The stages of a system, and the blocks inside them.

    Attributes
    ----------
    stages : int
        The number of stages.
    step : {"month", "week", "day", "hour"}, optional
        The length of a stage. Months are calendar months from `start`.
    hours : float or tuple of float, optional
        In place of `step`: the length in hours of every stage, or of each.
    start : datetime.date
        The first day. Dated series are laid on the horizon by it.
    blocks : int or tuple of float, default 1
        How many equal parts a stage has, or each part's share of it. Batteries and ramps take them in order.
    hours_by_block : array_like of shape (n_stages, n_blocks) or table, optional
        In place of `blocks`: one row for all stages, a row for each, or a `file` with a row a stage and `columns`.
        Listed rows need no `step` or `hours`. They may add up to a fifth more or less than the step, as in a year's
        last week.
    discount_rate_per_year : float, default 0.0
        The discount rate, such as 0.1 for 10%.
    repeats : bool, default False
        Whether the first stage follows the last, for ever. It needs a discount rate, and no final value.

    Examples
    --------
    >>> power.Horizon(stages=2, step="month", blocks=[0.25, 0.75]).block_hours
    array([[186., 558.],
           [168., 504.]])
    """

    section = "horizon"

    stages: Annotated[Count, Field(le=limits.STAGES)]
    step: Literal["month", "week", "day", "hour"] | None = None
    hours: tuple[Positive, ...] | None = None
    start: datetime.date = datetime.date(2019, 1, 1)
    blocks: Annotated[Count, Field(le=_YEAR)] | tuple[Positive, ...] = 1
    hours_by_block: BlockFile | tuple[tuple[Positive, ...], ...] | None = None
    discount_rate_per_year: NonNegative = 0.0
    repeats: bool = False

    @field_validator("hours", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return [value] if isinstance(value, int | float) else value

    @field_validator("hours_by_block", mode="before")
    @classmethod
    def _in_rows(cls, value: Any) -> Any:
        is_one_row = isinstance(value, list | tuple | np.ndarray) and len(value) and isinstance(value[0], numbers.Real)
        return [value] if is_one_row else value

    @model_validator(mode="after")
    def _check(self) -> "Horizon":
        has_length = self.step is not None or self.hours is not None or isinstance(self.hours_by_block, tuple)
        if not has_length or (self.step is not None and self.hours is not None):
            raise ValueError(
                "give either step or hours; or list hours_by_block, whose sums are then the stages' lengths"
            )
        if isinstance(self.hours_by_block, tuple) and len(self.hours_by_block) not in (1, self.stages):
            raise ValueError(
                f"hours_by_block has {len(self.hours_by_block)} rows; give 1 or {self.stages} rows, one a stage"
            )
        if self.hours is not None and (len(self.hours) not in (1, self.stages) or max(self.hours) > 100 * _YEAR):
            raise ValueError(f"hours = {self.hours!r:.80}: give 1 or {self.stages} lengths, each under a century")
        if isinstance(self.blocks, tuple):
            distribution(f"the shares in blocks = {list(self.blocks)}", self.blocks)
        if self.hours_by_block is not None and "blocks" in self.model_fields_set:
            raise ValueError("give either blocks or hours_by_block")
        if self.repeats and not self.discount_rate_per_year:
            raise ValueError("a horizon that repeats needs a positive discount_rate_per_year")
        return self

    @property
    def n_blocks(self) -> int:
        """The number of blocks in each stage."""
        if self.hours_by_block is not None:
            return self.block_hours.shape[1]
        return len(self.blocks) if isinstance(self.blocks, tuple) else self.blocks

    @cached_property
    def block_hours(self) -> np.ndarray:
        """The length of each block in hours, of shape (n_stages, n_blocks)."""
        lengths = calendar_hours(self)
        if self.hours_by_block is not None:
            with blaming("horizon: hours_by_block"):
                return self._given_blocks(lengths)
        limits.check_limit("stages times blocks", self.stages * self.n_blocks, limits.TABLE_CELLS, "use fewer")
        return (
            np.outer(lengths, self.blocks)
            if isinstance(self.blocks, tuple)
            else np.outer(lengths, np.ones(self.blocks)) / self.blocks
        )

    def _given_blocks(self, lengths: np.ndarray) -> np.ndarray:
        hours: Any = self.hours_by_block
        if isinstance(hours, BlockFile):
            rows = read_rows(hours.file, hours.columns, decimal=hours.decimal, day_first=hours.day_first)
            line = timeline.of_rows(rows, [])
            span = span_of(self, lengths[:, None])
            hours = rows.frame if line is None else on_span(line, span, hours.file, [], 0, hours.repeat)
        hours = finite_array("it", hours)
        if isinstance(self.hours_by_block, tuple) and len(hours) == 1:
            hours = hours.repeat(self.stages, axis=0)
        if hours.ndim != 2 or len(hours) != self.stages or hours.min() <= 0:
            raise InputError(f"expected positive hours in {self.stages} rows, one a stage; its shape is {hours.shape}")
        misfits = np.flatnonzero(np.abs(hours.sum(axis=1) - lengths) > 0.2 * lengths)
        if misfits.size:
            stage = misfits[0]
            raise InputError(
                f"stage {stage} has {lengths[stage]:g} hours, but its blocks add up to {hours[stage].sum():g}"
            )
        return hours

    @property
    def is_last(self) -> np.ndarray:
        """(n_stages,) whether nothing follows."""
        return (np.arange(self.stages) == self.stages - 1) & (not self.repeats)

    @property
    def dates(self) -> np.ndarray | None:
        """(n_stages + 1,) when each stage starts, and the last one ends. None with neither a `step` nor a `start`."""
        if self.step is None and "start" not in self.model_fields_set:
            return None
        first = np.datetime64(self.start, "M" if self.step == "month" else "D").astype("datetime64[m]")
        return first + np.append(0, 60 * calendar_hours(self).cumsum()).round().astype("timedelta64[m]")

    @property
    def discount(self) -> np.ndarray:
        """(n_stages,) the factor from each stage to the next."""
        years = np.full(self.stages, 1 / 12) if self.step == "month" else self.block_hours.sum(axis=1) / _YEAR
        return (1 + self.discount_rate_per_year) ** -years

    def periods(self, n_periods: int) -> list[int]:
        """Find the period of a record in which each stage's middle falls.

        Parameters
        ----------
        n_periods : int
            The periods in a year of the record, such as 12 or 52.

        Returns
        -------
        list of int
            The period of each stage, from 0.
        """
        lengths = calendar_hours(self)
        if n_periods not in (12, 52) and np.allclose(lengths, _YEAR / n_periods, rtol=0.1):
            first = (self.start.timetuple().tm_yday - 1) * n_periods // 365
            return ((first + np.arange(self.stages)) % n_periods).tolist()
        if n_periods not in (12, 52) or lengths.max() > 1.1 * _YEAR / n_periods:
            raise InputError(f"a record of {n_periods} periods a year does not fit stages of {lengths.max():g} hours")
        if self.step == "month":
            return ((self.start.month - 1 + np.arange(self.stages)) % 12).tolist()
        if n_periods == 52 and np.allclose(lengths, _HOURS["week"], rtol=1e-12):
            return ((min((self.start.timetuple().tm_yday - 1) // 7, 51) + np.arange(self.stages)) % 52).tolist()
        middles = np.datetime64(self.start, "h") + (lengths.cumsum() - lengths / 2).astype("timedelta64[h]")
        if n_periods == 12:
            return (middles.astype("datetime64[M]").astype(int) % 12).tolist()
        days = (middles.astype("datetime64[D]") - middles.astype("datetime64[Y]")).astype(int)
        return np.minimum(days // 7, 51).tolist()


class InSeason(Horizon):
    """A horizon without a `start` beside a record of inflows, which ties it to 1 January of no particular year."""


def calendar_hours(horizon: Horizon) -> np.ndarray:
    """(n_stages,) from each stage's start to the next one's."""
    if horizon.step is None and horizon.hours is None:
        return np.broadcast_to([sum(row) for row in horizon.hours_by_block], horizon.stages)  # type: ignore[arg-type, union-attr]
    if horizon.step != "month":
        return np.broadcast_to(horizon.hours or _HOURS[str(horizon.step)], horizon.stages)
    months = np.datetime64(horizon.start, "M") + np.arange(horizon.stages + 1)
    return np.diff(months.astype("datetime64[h]")).astype(float)


def span_of(horizon: Horizon, hours: np.ndarray) -> Span:
    hours = hours * (calendar_hours(horizon) / hours.sum(axis=1))[:, None]
    if "start" in horizon.model_fields_set:
        known = "day"
    elif isinstance(horizon, InSeason):
        known = "season"
    else:
        known = "nothing"
    start = horizon.start.replace(day=1) if horizon.step == "month" else horizon.start
    return Span(start, hours, known, horizon.step)  # type: ignore[arg-type]
