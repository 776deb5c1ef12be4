"""Numba's cache on disk, where there is a place for it."""

from collections.abc import Callable
from typing import Any

import numba


def cached(function: Callable, **options: Any) -> Any:
    """`function` compiled, without the GIL. On a read-only install with no home folder, each process compiles anew."""
    try:
        return numba.njit(nogil=True, cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(nogil=True, **options)(function)
