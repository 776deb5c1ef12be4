"""How long jobs say where they are. Nothing is shown unless someone listens, as the command line does."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

Listener = Callable[[str, int, int | None, str], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(task: str, done: int, total: int | None, detail: str = "") -> None:
    if (listener := _listener.get()) is not None:
        listener(task, done, total, detail)


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


_milestones: ContextVar[list[tuple[float, Any]] | None] = ContextVar("milestones", default=None)
_SPACING = 1.7


def milestone(seconds: float, rule: Callable[[], Any]) -> None:
    """Offer the rule that training has after these `seconds`. It is made only if it is to be kept."""
    if (kept := _milestones.get()) is not None and (not kept or seconds >= _SPACING * kept[-1][0]):
        kept.append((seconds, rule()))


@contextlib.contextmanager
def keeping_milestones() -> Iterator[list[tuple[float, Any]]]:
    """A list that fills with seconds and rules, ever further apart."""
    token = _milestones.set(kept := list[tuple[float, Any]]())
    try:
        yield kept
    finally:
        _milestones.reset(token)
