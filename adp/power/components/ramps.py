"""Thermal output under commitment and ramp limits.

Each function returns, as (n_units, n_blocks), the power, the most that is available, and whether the plant is on.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from adp.power.core.builder import StageBuilder, constants
from markov.door import inside
from markov.errors import InputError

Parts = tuple[Any, Any, Any]


def has_ramps(unit: Any) -> bool:
    return any(
        limit is not None
        for limit in (unit.ramp_up_mw_per_h, unit.ramp_down_mw_per_h, unit.start_up_mw, unit.shut_down_mw)
    )


def _limit(units: Sequence[Any], name: str) -> np.ndarray:
    """(n_units, 1), infinite where the field is not set."""
    return np.array([[np.inf if getattr(unit, name) is None else getattr(unit, name)] for unit in units])


def _commitment(units: Sequence[Any], stage: StageBuilder) -> np.ndarray:
    on = stage.numbers(units, "committed") + np.array([[unit.committed is None] for unit in units])
    for _, row, _ in np.argwhere((on != 0) & (on != 1)):
        raise InputError(
            f"thermal {units[row].name!r}: committed must be 0 or 1, not {np.setdiff1d(on[:, row], [0, 1])[0]:g}"
        )
    return on


def _between(
    stage: StageBuilder, name: str, units: Sequence[Any], value: Any, lower: np.ndarray, upper: np.ndarray
) -> None:
    stage.constrain(f"{name} lower bound", value >= stage.data(f"least {name}", lower), units)
    stage.constrain(f"{name} upper bound", value <= stage.data(f"most {name}", upper), units)


def committed(units: Sequence[Any], stage: StageBuilder) -> Parts:
    """Plants with a given commitment and no ramp limit."""
    on, power = _commitment(units, stage), cp.Variable((len(units), len(stage.hours)))
    most = on * stage.numbers(units, "capacity_mw")
    _between(stage, "committed_mw", units, power, on * stage.numbers(units, "min_mw"), most)
    return power, stage.data("most committed_mw", most), stage.data("commitment", on)


def ramped(units: Sequence[Any], stage: StageBuilder) -> Parts:
    """Plants with ramp limits, under a given commitment."""
    on, capacity = _commitment(units, stage), stage.numbers(units, "capacity_mw")
    in_time = [np.hstack(list(array)) for array in (on, on * stage.numbers(units, "min_mw"), on * capacity)]
    limits = _ramp_limits(units, stage.horizon.block_hours.ravel(), capacity.max(axis=(0, 2))[:, None], *in_time)
    lower, upper, fall, rise = (np.stack(np.split(array, len(on), axis=1)) for array in limits)
    power, before = inside(stage).carried(stage.state("output_mw", units, constants(units, "initial_mw")))
    change = cp.Variable(power.shape)
    _between(stage, "output_mw", units, power, lower, upper)
    _between(stage, "ramp_mw", units, change, -fall, rise)
    stage.constrain("ramp", power - before == change, units)
    return power, stage.data("most output_mw", upper), stage.data("ramped commitment", on)


def _ramp_limits(
    units: Sequence[Any], hours: np.ndarray, size: np.ndarray, on: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The bounds on output and on its fall and rise, (n_units, n_times).

    The bounds are tightened to what later ramps imply, so that no stage can leave the next one infeasible.
    """
    initial = constants(units, "initial_mw")
    is_given = np.array([unit.initial_mw is not None for unit in units])
    was_on = np.hstack([initial > 0, on[:, :-1] > 0])
    rise = np.where(was_on, _limit(units, "ramp_up_mw_per_h") * hours, _limit(units, "start_up_mw"))
    fall = np.where(on > 0, _limit(units, "ramp_down_mw_per_h") * hours, _limit(units, "shut_down_mw"))
    rise[~is_given, 0] = np.inf
    rise, fall = np.minimum(rise, size), np.minimum(fall, np.maximum(size, initial))
    for time in reversed(range(len(hours) - 1)):
        upper[:, time] = np.minimum(upper[:, time], upper[:, time + 1] + fall[:, time + 1])
        lower[:, time] = np.maximum(lower[:, time], lower[:, time + 1] - rise[:, time + 1])
    is_stuck = lower > upper + 1e-9 * size
    is_stuck[:, 0] |= (initial[:, 0] + rise[:, 0] < lower[:, 0]) | (initial[:, 0] - fall[:, 0] > upper[:, 0])
    for row, time in np.argwhere(is_stuck):
        raise InputError(
            f"thermal {units[row].name!r} cannot follow its commitment and limits at block {time} of the horizon; "
            "raise its ramps, start_up_mw or shut_down_mw, or change initial_mw"
        )
    return np.minimum(lower, upper), upper, fall, rise


def free_commitment(units: Sequence[Any], stage: StageBuilder) -> Parts:
    """Plants whose commitment, the output "on", is to be chosen. It is relaxed here, and `day_ahead` makes it whole."""
    initial = constants(units, "initial_mw")
    capacity = stage.numbers(units, "capacity_mw")
    on, was_on = inside(stage).carried(stage.state("last on", units, initial > 0))
    power, before = inside(stage).carried(stage.state("last output_mw", units, initial))
    most = cp.multiply(stage.data("capacity to commit", capacity), on)
    least = cp.multiply(stage.data("minimum to commit", stage.numbers(units, "min_mw")), on)
    # Where no initial output is given, the first block is free of start costs and ramps.
    is_linked = np.ones(capacity.shape)
    is_linked[0, :, 0] = [unit.initial_mw is not None for unit in units]
    size = capacity.max(axis=(0, 2))[:, None] + 0 * stage.hours
    loose = stage.data("unlinked", 1 - is_linked)
    rise, fall = (
        np.minimum(_limit(units, name) * stage.hours, size) for name in ("ramp_up_mw_per_h", "ramp_down_mw_per_h")
    )
    first, last = (np.minimum(_limit(units, name), size) for name in ("start_up_mw", "shut_down_mw"))
    started = stage.variable("started", units)
    constraints = {
        "on lower bound": on >= 0,
        "on upper bound": on <= 1,
        "least when on": power >= least,
        "most when on": power <= most,
        "start": started >= on - was_on - loose,
        "ramp up": power - before
        <= cp.multiply(rise, was_on) + cp.multiply(first, 1 - was_on) + cp.multiply(size, loose),
        "ramp down": before - power <= cp.multiply(fall, on) + cp.multiply(last, 1 - on),
    }
    for name, constraint in constraints.items():
        stage.constrain(name, constraint, units)
    stage.output("on", on, units)
    stage.add_cost(stage.scaled(constants(units, "start_cost"), started))
    return power, most, on
