"""Options come from case files and the command line too, so their types are checked against the trainers' own."""

import numbers
import types
import typing
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from markov.errors import InputError

_PLAIN = {
    bool: (bool, "true or false"),
    int: (numbers.Integral, "a whole number"),
    float: (numbers.Real, "a number"),
    str: (str, "text"),
    type(None): (type(None), "None"),
}


def option_types(functions: Iterable[Callable]) -> dict[str, Any]:
    """The annotation of each keyword-only parameter."""
    return {name: typing.get_type_hints(own)[name] for own in functions for name in own.__kwdefaults__ or ()}


def _choices(annotation: Any) -> tuple[Any, ...]:
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    return typing.get_args(annotation) if is_union else (annotation,)


def _fits(value: Any, kind: Any) -> bool:
    if typing.get_origin(kind) is Sequence:
        return isinstance(value, list | tuple) and all(_fits(item, typing.get_args(kind)[0]) for item in value)
    if kind in _PLAIN:
        return isinstance(value, _PLAIN[kind][0]) and isinstance(value, bool) == (kind is bool)
    return isinstance(value, typing.get_origin(kind) or kind)


def _in_words(kind: Any) -> str:
    if typing.get_origin(kind) is Sequence:
        return f"a list, each item {_in_words(typing.get_args(kind)[0])}"
    return _PLAIN[kind][1] if kind in _PLAIN else f"a {kind.__name__}"


def check_option(name: str, value: Any, annotation: Any) -> None:
    if annotation is not Any and not any(_fits(value, kind) for kind in _choices(annotation)):
        raise InputError(f"{name} must be {' or '.join(map(_in_words, _choices(annotation)))}, not {value!r:.80}")
