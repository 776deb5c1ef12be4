"""Quantities that vary in time: lists, arrays, and columns of files."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import PlainValidator, model_validator

from adp.power.core.horizon import Horizon
from adp.power.core.schema import Index, Number, Positive, Table
from markov.errors import InputError
from markov.graphs.outcomes import finite_array
from markov.handed import handed


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, list) and any(isinstance(item, bool | str) for item in np.array(value, dtype=object).flat):
        raise ValueError("expected only numbers")
    array = finite_array("it", value)
    if isinstance(value, bool | str) or not array.size:
        raise ValueError("expected a number, a list of numbers, or a table such as {file = ..., column = ...}")
    return array


Numbers = Annotated[Any, PlainValidator(_as_array)]


class Series(Table):
    """Values over time, from `values` or from a `column` of a `file`.

    They are one a stage or one a block; or, given `step_hours`, a trace that is averaged over each block.

    Attributes
    ----------
    skip, repeat
        Leave out this many values at the start; start again at the end.
    by_block
        Factors, one a block.
    mean, scale
        Rescale to this mean over the horizon; then multiply by `scale`.
    decimal, day_first, keep_repeats
        As in `read_series`.
    """

    values: Numbers = None
    file: str | None = None
    column: str | None = None
    step_hours: Positive | None = None
    skip: Index = 0
    repeat: bool = False
    by_block: tuple[Number, ...] | None = None
    mean: Positive | None = None
    scale: Number = 1.0
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    keep_repeats: bool = False

    @model_validator(mode="after")
    def _check(self) -> "Series":
        if (self.values is None) == (self.file is None):
            raise ValueError("give either values or file")
        return self


def _column(series: Series) -> pd.Series:
    columns = None if series.column is None else [series.column]
    frame = handed("read_series")(
        str(series.file), columns, decimal=series.decimal, day_first=series.day_first, keep_repeats=series.keep_repeats
    )
    if frame.shape[1] != 1:
        raise InputError(f"{series.file} has the columns {list(frame.columns)}; choose one with `column`")
    if (missing := frame.index[frame.iloc[:, 0].isna()]).size:
        raise InputError(
            f"{series.file} lacks {len(missing):,} values of {frame.columns[0]!r}, "
            f"the first at {missing.tolist()[0]}; fill them in"
        )
    if not series.keep_repeats:
        _require_no_gap(frame.index, str(series.file))
    return frame.iloc[:, 0]


def raw_values(series: Series) -> np.ndarray:
    return series.values if series.file is None else _column(series).to_numpy()


def scenarios_of(series: Series, horizon: Horizon) -> np.ndarray:
    """(n_scenarios, n_stages, n_blocks), from a file with a column `scenario`, or the first axis of `values`."""
    if series.file is None:
        return np.array([on_horizon(series, own, horizon) for own in np.atleast_1d(series.values)])
    column = _column(series)
    if "path" not in column.index.names:
        raise InputError(f"{series.file} needs a column headed scenario or path, to tell its scenarios apart")
    return np.array([on_horizon(series, own.to_numpy(), horizon) for _, own in column.groupby(level="path")])


def on_horizon(series: Series, raw: np.ndarray, horizon: Horizon) -> np.ndarray:
    """`raw` as (n_stages, n_blocks)."""
    hours = horizon.block_hours
    values = raw
    if raw.ndim == 1:
        values = (_by_count if series.step_hours is None else _averaged)(series, raw[series.skip :], hours)
    if values.shape not in ((), hours.shape, (len(hours), 1)) or len(series.by_block or hours.T) != horizon.n_blocks:
        raise InputError(
            f"the shape {values.shape} and by_block = {series.by_block} do not fit {hours.shape}, stages by blocks"
        )
    values = np.broadcast_to(values, hours.shape) * np.array(series.by_block or 1.0)
    if series.mean is not None and np.average(values, weights=hours) <= 0:
        raise InputError(f"its mean is not positive, so it cannot be rescaled to mean = {series.mean}")
    return series.scale * values * (1.0 if series.mean is None else series.mean / np.average(values, weights=hours))


def _by_count(series: Series, raw: np.ndarray, hours: np.ndarray) -> np.ndarray:
    if series.repeat and 0 < len(raw) != hours.size:
        return np.resize(raw, len(hours))[:, None]
    if len(raw) not in (len(hours), hours.size):
        raise InputError(
            f"{series.file or 'the list'} has {len(raw):,} values; expected {len(hours):,} (one a stage)"
            + f" or {hours.size:,} (one a block)" * (hours.size > len(hours))
            + ", or set step_hours for a trace, or repeat = true"
        )
    return raw.reshape(len(hours), -1)


def _averaged(series: Series, raw: np.ndarray, hours: np.ndarray) -> np.ndarray:
    step = series.step_hours or 1.0
    edges = np.append(0.0, hours.cumsum()) / step
    if not len(raw) or (len(raw) < edges[-1] - 1e-6 and not series.repeat):
        raise InputError(
            f"{series.file or 'the list'} is too short: its {len(raw):,} values cover {len(raw) * step:,g} hours, "
            f"and the horizon has {hours.sum():,g}; add values, or set repeat = true"
        )
    laps, rest = np.divmod(edges, len(raw))
    totals = laps * raw.sum() + np.interp(rest, np.arange(len(raw) + 1), np.append(0.0, raw.cumsum()))
    return np.clip(np.diff(totals) / np.diff(edges), raw.min(), raw.max()).reshape(hours.shape)


def _require_no_gap(index: pd.Index, file: str) -> None:
    """A missing row would shift all the later values to the wrong time."""
    for name in index.names:
        if name in ("year", "week", "month", "period", "day", "hour", "date"):
            times = np.unique(index.get_level_values(name))
            steps = np.diff(times).astype(float)
            for place in np.flatnonzero(steps > 1.5 * steps.min(initial=np.inf)):
                raise InputError(f"{file} jumps from {name} {times[place]} to {times[place + 1]}; add the missing rows")


@dataclass(frozen=True)
class Varying:
    """Marks a field that may be a number, a series or random. Within a stage it is constant unless `per_block`."""

    is_nonnegative: bool
    per_block: bool

    def parse(self, value: Any) -> float | Series | None:
        if value is None or isinstance(value, Series):
            return value
        if isinstance(value, dict):
            return Series(**value)
        array = _as_array(value)
        self.check(array)
        return Series(values=array) if array.ndim else float(array)

    def check(self, values: np.ndarray) -> None:
        if self.is_nonnegative and values.min() < 0:
            raise InputError(f"it cannot be negative, but reaches {values.min():g}")


_AMOUNT = Varying(True, False)
_PROFILE = Varying(True, True)
_PRICE = Varying(False, False)
_TARIFF = Varying(False, True)
Amount = Annotated[Any, PlainValidator(_AMOUNT.parse), _AMOUNT]
"""Nonnegative, and constant within a stage."""
Profile = Annotated[Any, PlainValidator(_PROFILE.parse), _PROFILE]
"""Nonnegative, and may differ by block."""
Price = Annotated[Any, PlainValidator(_PRICE.parse), _PRICE]
"""Of any sign, and constant within a stage."""
Tariff = Annotated[Any, PlainValidator(_TARIFF.parse), _TARIFF]
"""Of any sign, and may differ by block."""
