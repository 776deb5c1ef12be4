"""Time as a budget: a user's limit on the clock, or else an amount of work that suits the problem's size."""

import math
import warnings

from policies.stage.program import clock
from policies.stage.program.clock import OutOfTime
from policies.stage.program.scaled import Program
from policies.work.progress import report
from policies.work.record import ConvergenceWarning


def solve_seconds(program: Program, backend: str) -> float:
    """Roughly what one stage problem takes, from its size alone, so that default efforts are alike on all machines."""
    size = program.n_rows + program.n_states
    pivots = 1.5 + 0.025 * program.n_columns + 0.003 * size * min(size, 1000) + 0.03 * program.n_states**2
    if program.is_integer:
        return 1e-6 * (3000 + 100 * pivots)
    if backend == "sparse":
        return 1e-6 * (5 + 0.05 * program.n_columns + 0.004 * size * min(size, 1000))
    if backend == "interior":
        return 1e-6 * (20 + 0.004 * size**3)
    return 1e-6 * (pivots if backend == "simplex" else pivots + (200 if program.is_linear else 600 + 10 * size))


class Budget:
    """The `limit` of one training run, in seconds from the call of `train`; or any time, if that is None."""

    def __init__(self, name: str, limit: float | None) -> None:
        self.name, self.limit = name, math.inf if limit is None else limit
        self.is_timed = limit is not None
        self._clock = clock.current()

    @property
    def seconds(self) -> float:
        return self._clock.seconds

    @property
    def left(self) -> float:
        return self.limit - self.seconds

    def check(self, reserve: float = 0.0) -> None:
        """Raise `OutOfTime` unless over `reserve` seconds are left."""
        if self.left <= reserve:
            raise OutOfTime

    def report(self, share: float, detail: str) -> None:
        """Say that this `share` of the work is done, or the share of the time that has passed if that is more."""
        report(self.name, round(1000 * min(max(share, self.seconds / self.limit), 1.0)), 1000, detail)

    def warn_too_short(self, consequence: str) -> None:
        message = f"the time limit of {self.limit:g} s was too short for {self.name}: {consequence}; allow more time"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
