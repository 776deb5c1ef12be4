"""How long jobs say where they are. Nothing is shown unless someone listens, as the command line does."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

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
