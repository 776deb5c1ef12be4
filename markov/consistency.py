"""Checks of what was loaded. The solvers do not check their indices, so everything from a file passes one."""

from typing import Any

import numpy as np


def expect(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} is inconsistent")


def indices(array: np.ndarray, stop: int, what: str, start: int = 0) -> np.ndarray:
    expect(array.dtype.kind == "i" and ((array >= start) & (array < stop)).all(), what)
    return array


def shaped(array: np.ndarray, shape: tuple[int, ...], what: str) -> np.ndarray:
    expect(array.shape == shape and np.isfinite(array).all(), what)
    return array
