"""The record of a run of SDDP. Every bound in it was computed."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from policies.sddp.stopping import Progress
from policies.sddp.strategies.schedule import Pass
from policies.stage.program import clock
from policies.work.record import Gap, Training


class GapSource(Protocol):
    """What a stopping rule needs in order to estimate the gap."""

    gaps: list[Gap]

    def measure(self, n_paths: int, confidence: float) -> Gap: ...

    def affordable_paths(self) -> int: ...


class Log:
    """One row for each iteration, as a minimisation, going on from the record of `earlier` training.

    An iteration inside a batch has no bound of its own, so its row repeats the last computed one, with its time.

    Attributes
    ----------
    bound
        The latest lower bound.
    times, bounds
        The rows.
    computed
        The iterations after which a bound was computed.
    """

    gap_source: GapSource

    def __init__(self, earlier: Training, sign: int, is_cyclic: bool) -> None:
        self.times: list[float] = earlier.progress[:, 0].tolist()
        self.bounds: list[float] = (sign * earlier.progress[:, 1]).tolist()
        self.computed: list[int] = earlier.convergence[:, 0].astype(int).tolist()
        self.forward_costs: list[float] = []
        self.bound = -np.inf
        self._earlier_seconds = earlier.seconds
        self._is_cyclic = is_cyclic
        self._started = clock.now()

    @property
    def iteration(self) -> int:
        return len(self.bounds)

    @property
    def seconds(self) -> float:
        """Since training last started."""
        return clock.now() - self._started

    @property
    def total_seconds(self) -> float:
        return self._earlier_seconds + self.seconds

    def start(self, bound: float) -> None:
        """Start the clock, at the `bound` of the cuts that the run begins with."""
        self.bound = bound
        self._started = clock.now()

    def record(self, iteration: int, bound: float) -> None:
        """Log the `bound` that was computed after `iteration`, and fill the rows before it with the previous one."""
        n_repeats = iteration - self.iteration - 1
        previous_time, previous_bound = (self.times[-1], self.bounds[-1]) if self.bounds else (0.0, self.bound)
        # Both are valid bounds, and only rounding can make the newer one lower.
        self.bound = max(self.bound, bound)
        self.times += [previous_time] * n_repeats + [self.total_seconds]
        self.bounds += [previous_bound] * n_repeats + [self.bound]
        self.computed.append(iteration)

    def rewind(self, iteration: int) -> None:
        """Forget all that came after `iteration`."""
        del self.times[iteration:], self.bounds[iteration:]
        self.computed = [computed for computed in self.computed if computed <= iteration]
        self.bound = self.bounds[-1]

    def add_forward_costs(self, costs: np.ndarray, plan: Pass) -> None:
        """Keep the costs of whole paths. On a cycle no path is whole, and each ends on its cuts' cost-to-go."""
        if plan.n_steps is None or self._is_cyclic:
            self.forward_costs += costs.tolist()

    def progress(self) -> Progress:
        """A snapshot, which later iterations leave as it is."""
        return self._progress(self.bounds.copy(), self.forward_costs.copy(), self.computed.copy())

    def progress_by_iteration(self, start: int) -> Iterator[Progress]:
        """What the stopping rules see for each iteration after `start`, since a rule may count on being asked at each.

        The last bound is always that of the present cuts. Were it the repeated one, the bound would seem to stall.
        """
        bounds = self.bounds[:start]
        for logged in self.bounds[start:]:
            bounds.append(self.bound)
            yield self._progress(bounds, self.forward_costs, self.computed)
            bounds[-1] = logged

    def _progress(self, bounds: list[float], forward_costs: list[float], computed: list[int]) -> Progress:
        source = self.gap_source
        return Progress(
            len(bounds),
            self.seconds,
            bounds,
            forward_costs,
            source.measure,
            source.gaps,
            source.affordable_paths(),
            computed,
        )
