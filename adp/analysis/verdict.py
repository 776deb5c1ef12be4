"""What simulations on common paths allow one to say: who is ahead, and how far each is from the best bound."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adp.training.policy import Policy
from policies.estimate import Estimate
from policies.evaluation.simulation import BaseSimulation, simulate
from policies.problem.diagnosis import StageError

# The probability of naming a false winner, over all pairs together (Bonferroni). Reports call it "the 95% level".
_ERROR = 0.05
# Means this close, relatively, differ by the solvers' tolerances only, however small the standard error is.
_TIE = 1e-7
# Each earlier policy costs a simulation. It is paired with the final one, so this many paths are enough for a plot.
_RACE_PATHS = 200
# For the same reason only this many earlier policies are simulated: the last, which are nearest to the final one.
_LAST_MILESTONES = 6

# By the policy's label: its simulation; and the rules that it had on the way, each with its seconds of training.
Simulations = Mapping[str, BaseSimulation]
Milestones = Mapping[str, list[tuple[float, Any]]]


def over_solved(totals: np.ndarray, probabilities: np.ndarray | None) -> Estimate:
    """The mean over the paths that foresight had the time for. A part of all the paths is no sample, and gives NaN."""
    is_solved = ~np.isnan(totals)
    if is_solved.all():
        return Estimate.of(totals, probabilities)
    return Estimate.of(totals[is_solved]) if probabilities is None and is_solved.any() else Estimate(np.nan, np.nan, 0)


def _behind(first: BaseSimulation, others: np.ndarray) -> Estimate:
    """By how much `first` is worse than the totals `others` (n_paths,), path by path."""
    return over_solved(
        first.policy.problem._compiled.original.sign * (first.totals - others), first.paths.probabilities
    )


def is_tie(first: BaseSimulation, second: BaseSimulation) -> bool:
    return abs(first.estimate.mean - second.estimate.mean) <= _TIE * abs(first.estimate.mean)


def not_beaten(simulations: Simulations, best: str) -> list[str]:
    """Those that `best` does not beat at the 95% level. It was picked after the fact, so every pair is a test."""
    confidence = 1 - _ERROR / max(math.comb(len(simulations), 2), 1)
    leader = simulations[best]
    return [
        name
        for name, rival in simulations.items()
        if name != best and (is_tie(leader, rival) or not _behind(rival, leader.totals).interval(confidence)[0] > 0)
    ]


def cut_short(simulations: Simulations) -> list[str]:
    return [name for name, simulation in simulations.items() if simulation.policy.training.converged is False]


# Foresight that a time limit stopped before this many paths may look the tightest bound by luck alone.
_LEAST_FORESIGHT_PATHS = 30


class Bound(NamedTuple):
    """The tightest bound on the mean, where it is from, and how much worse each policy is."""

    source: str
    value: float
    distances: dict[str, Estimate]


def best_bound(simulations: Simulations, foresight: np.ndarray) -> Bound:
    """A distance to a policy's bound is the paired one to that policy plus its own gap, which both have little noise.

    Where the gap came from so few paths that the simulation is the more precise, it is the plain difference.
    """
    first = next(iter(simulations.values()))
    sign = first.policy.problem._compiled.original.sign
    paths = first.paths
    distances = {name: _behind(simulation, foresight) for name, simulation in simulations.items()}
    bounds = [Bound("foresight", over_solved(foresight, paths.probabilities).mean, distances)]
    for source, anchor in simulations.items():
        training = anchor.policy.training
        if training.bound is None or training.risk or paths.outcomes is None:
            continue
        if paths.probabilities is not None or training.gap is None or training.gap.stderr > anchor.estimate.stderr:
            distances = {
                name: _behind(simulation, np.array(training.bound)) for name, simulation in simulations.items()
            }
        else:
            gap = training.gap
            anchor_distance = sign * (gap.expected - training.bound)
            distances = {}
            for name, simulation in simulations.items():
                paired = _behind(simulation, anchor.totals)
                stderr = math.hypot(paired.stderr, gap.stderr)
                distances[name] = Estimate(paired.mean + anchor_distance, stderr, paired.n)
        bounds.append(Bound(source, training.bound, distances))
    if len(bounds) > 1 and (~np.isnan(foresight)).sum() < min(_LEAST_FORESIGHT_PATHS, len(paths)):
        del bounds[0]
    return min(bounds, key=lambda bound: np.nan_to_num(next(iter(bound.distances.values())).mean, nan=np.inf))


def cost_against_time(simulations: Simulations, milestones: Milestones) -> pd.DataFrame:
    """Each earlier policy is set against the final one on the first paths, and that difference added to the mean."""
    rows = []
    for name, final in simulations.items():
        paths = final.paths
        mean = final.estimate.mean
        paths = paths if paths.probabilities is not None else paths[:_RACE_PATHS]
        latest = 0.8 * final.policy.training.seconds
        earlier = [(seconds, rule) for seconds, rule in milestones.get(name, ()) if seconds < latest]
        for seconds, rule in earlier[-_LAST_MILESTONES:]:
            try:
                run = simulate(Policy(final.policy.problem, name, final.policy.training, rule), paths)
            except StageError:
                continue
            change = Estimate.of(run.totals - final.totals[: len(paths)], paths.probabilities)
            rows.append((name, seconds, mean + change.mean, change.stderr))
        rows.append((name, final.policy.training.seconds, mean, 0.0))
    return pd.DataFrame(rows, columns=["policy", "seconds", "mean", "stderr"])
