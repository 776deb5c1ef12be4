"""Rules that end SDDP. Training stops when any of its rules says so."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from markov.errors import InputError, require_count
from policies.estimate import Estimate
from policies.work.record import Gap

BEATEN = 1e-5
"""A gap this far below zero is no rounding: the bound is wrong."""


@dataclass(frozen=True)
class Progress:
    """What a stopping rule sees after each iteration, as a minimisation.

    Attributes
    ----------
    bounds, forward_costs
        The bound after each iteration, and the cost of each forward path since training last started.
    measure_gap
        Estimates the gap on fresh paths, given a number of paths and a confidence. A path costs about one iteration.
    """

    iteration: int
    seconds: float
    bounds: list[float]
    forward_costs: list[float]
    measure_gap: Callable[[int, float], Gap]


class StoppingRule(ABC):
    """Set `needs_expectation` in a rule that compares simulated costs with the bound."""

    needs_expectation = False

    @abstractmethod
    def should_stop(self, progress: Progress) -> bool: ...


def _require_share(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}")


@dataclass(frozen=True)
class BoundStalling(StoppingRule):
    """Stop once the bound has risen by at most the share `tolerance` over `window` iterations. This proves nothing."""

    window: int = 100
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        require_count("window", self.window)
        _require_share("tolerance", self.tolerance)

    def should_stop(self, progress: Progress) -> bool:
        bounds = progress.bounds
        return len(bounds) > self.window and bounds[-1] - bounds[-1 - self.window] <= self.tolerance * abs(bounds[-1])


@dataclass(frozen=True)
class PereiraPinto(StoppingRule):
    """Stop once the bound is inside the confidence interval of the last `n_paths` forward costs.

    The noisier the costs, the sooner it stops, so it often stops too early.
    """

    n_paths: int = 50
    confidence: float = 0.95
    needs_expectation = True

    def __post_init__(self) -> None:
        require_count("n_paths", self.n_paths, least=2)
        _require_share("confidence", self.confidence)

    def should_stop(self, progress: Progress) -> bool:
        if len(progress.forward_costs) < self.n_paths:
            return False
        low, high = Estimate.of(np.array(progress.forward_costs[-self.n_paths :])).interval(self.confidence)
        rounding = 1e-9 * abs(progress.bounds[-1])
        return low - rounding <= progress.bounds[-1] <= high + rounding


@dataclass(frozen=True)
class CertifiedGap(StoppingRule):
    """Stop once the gap's upper confidence limit is at most `tolerance`.

    It is checked at iteration `first_check` and at each doubling of it. Check k gets the share 2^-k of the allowed
    error, so that `confidence` holds over all of them together.
    """

    tolerance: float = 1e-3
    confidence: float = 0.95
    first_check: int = 100
    needs_expectation = True

    def __post_init__(self) -> None:
        _require_share("tolerance", self.tolerance)
        _require_share("confidence", self.confidence)
        require_count("first_check", self.first_check)

    def should_stop(self, progress: Progress) -> bool:
        multiple, rest = divmod(progress.iteration, self.first_check)
        if rest or multiple.bit_count() != 1:
            return False
        confidence = 1 - (1 - self.confidence) / (2 * multiple)
        # A small sample may rule stopping out, but only a large one may rule it in.
        looks_closed = progress.measure_gap(10, confidence).estimate <= self.tolerance
        if not looks_closed:
            return False
        gap = progress.measure_gap(200, confidence)
        return gap.estimate >= -BEATEN and gap.upper_limit <= self.tolerance
