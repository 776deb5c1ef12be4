"""The error raised for anything that the user can correct."""

import contextlib
import difflib
import math
from collections.abc import Collection, Iterable, Iterator
from numbers import Real

from markov.public import public


@public()
class InputError(ValueError):
    """A model, file or argument is wrong. The message says what, where and what to try.

    Examples
    --------
    >>> try:
    ...     adp.Outcomes({"inflow": [0, 50]}, [0.5, 0.6])
    ... except adp.InputError as error:
    ...     print(error)
    the outcomes' probabilities sum to 1.1; they must sum to 1
    """


@contextlib.contextmanager
def blaming(place: object) -> Iterator[None]:
    """Put `place`, unless it is empty, before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}" if place else str(error)) from error.__cause__


def unknown(kind: str, name: object, choices: Iterable[str]) -> str:
    """Say that `name` is not one of `choices`, and suggest the closest."""
    known = list(choices)
    close = difflib.get_close_matches(str(name), known, n=1)
    if close:
        return f"unknown {kind} {name!r}; did you mean {close[0]!r}?"
    listed = ", ".join(known[:20]) + (", ..." if len(known) > 20 else "")
    return f"unknown {kind} {name!r}; " + (f"choose from: {listed}" if known else "there are none")


def require_known(kind: str, names: Iterable[str], choices: Collection[str]) -> None:
    """Refuse the first of `names` that is not one of `choices`."""
    for name in names:
        if name not in choices:
            raise InputError(unknown(kind, name, choices))


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_seconds(name: str, value: object) -> None:
    """Refuse anything but None or a positive, finite number."""
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf
    ):
        raise InputError(f"{name} must be a positive number of seconds, not {value!r}")
