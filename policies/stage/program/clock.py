"""The one clock: the deadline of the call in progress, which every loop and library solver below it reads.

A class plans its work to end at the user's limit (`policies/work/budget.py`). The deadline here lies a little later,
and ends whatever did not keep to that plan, even in the middle of a solve.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass

source: Callable[[], float] = time.perf_counter
"""Gives the time in seconds. Tests replace it, so that no result of theirs depends on real time."""

# The deadline is this share and these seconds past the limit, so that a step that is nearly done can end. That leaves
# as much again for wrapping up, within the promised 1.1 T + 2 s.
_GRACE_SHARE, _GRACE_SECONDS = 0.05, 1.0


class OutOfTime(Exception):
    """The limit has passed. Whoever set it keeps what is finished."""


@dataclass
class Clock:
    """That of one call, which may take `allowed` seconds, within the time of the call `outer`."""

    allowed: float
    started: float
    outer: "Clock | None" = None
    stopped_at: float | None = None

    @property
    def seconds(self) -> float:
        """Since the call began, less the time for which the clock was stopped."""
        return (now() if self.stopped_at is None else self.stopped_at) - self.started

    @property
    def left(self) -> float:
        if self.stopped_at is not None:
            return math.inf
        return min(self.allowed - self.seconds, math.inf if self.outer is None else self.outer.left)


_current: ContextVar[Clock | None] = ContextVar("clock", default=None)


def now() -> float:
    return source()


def current() -> Clock:
    """The clock of the call in progress; or if there is none, one that starts now and never runs out."""
    return _current.get() or Clock(math.inf, now())


def seconds_left() -> float:
    """Until the deadline; infinite if there is none."""
    clock = _current.get()
    return math.inf if clock is None else clock.left


def check_deadline() -> None:
    if seconds_left() <= 0:
        raise OutOfTime


@contextlib.contextmanager
def _using(clock: Clock | None) -> Iterator[None]:
    token = _current.set(clock)
    try:
        yield
    finally:
        _current.reset(token)


def limited_to(limit: float | None) -> contextlib.AbstractContextManager[None]:
    """Start the clock of a call with a user's time limit, in seconds."""
    return ending_after(math.inf if limit is None else (1 + _GRACE_SHARE) * limit + _GRACE_SECONDS)


def ending_after(seconds: float) -> contextlib.AbstractContextManager[None]:
    """Start a clock without any grace, for one step of a call."""
    return _using(Clock(seconds, now(), _current.get()))


def without_deadline() -> contextlib.AbstractContextManager[None]:
    """For code that `OutOfTime` must not pass through: a user's own, and JAX's."""
    return _using(None)


@contextlib.contextmanager
def stopped() -> Iterator[None]:
    """Stop every clock while a solver compiles, which it does once after installation and cannot cut short."""
    running = []
    clock, before = _current.get(), now()
    while clock is not None and clock.stopped_at is None:
        clock.stopped_at = before
        running.append(clock)
        clock = clock.outer
    try:
        yield
    finally:
        for clock in running:
            clock.started += now() - before
            clock.stopped_at = None
