"""With integers, SDDP first runs on the relaxation, whose cuts are far cheaper (McDaniel and Devine, 1977)."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np

from fitting.planes import Cuts
from policies.policy import BasePolicy
from policies.problem.diagnosis import StageError
from policies.rule import Greedy
from policies.sddp.stopping import BoundStalling
from policies.stage.program import clock
from policies.work.record import ConvergenceWarning

# The relaxation's cuts are only a start, so they get few iterations, and under a limit this share of the time.
_ITERATIONS, _TIME_SHARE = 200, 0.25
# They end sooner once their bound has stopped moving.
_STALLING = BoundStalling(window=30, tolerance=1e-7)


def with_relaxation_cuts(start: BasePolicy, train: Callable[..., BasePolicy], seconds_left: float) -> BasePolicy:
    """`start` with the cuts that `train` makes for the relaxation of its problem, if that can be trained."""
    limit = _TIME_SHARE * seconds_left if np.isfinite(seconds_left) else None
    try:
        with clock.limited_to(limit), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            relaxed = train(start.problem.relaxed(), iterations=_ITERATIONS, stop=_STALLING, time_limit=limit)
    except (StageError, clock.OutOfTime):
        # The integer problem will explain its own trouble.
        return start
    compiled, cuts = start.problem._compiled, relaxed.values
    assert isinstance(cuts, Cuts)
    slopes = np.pad(cuts.slopes, ((0, 0), (0, len(compiled.digits.axes)), (0, 0)))
    training = dataclasses.replace(start.training, seconds=relaxed.training.seconds)
    rule = Greedy(compiled.program, Cuts(slopes, cuts.intercepts, cuts.count))
    return dataclasses.replace(start, training=training, _rule=rule)
