"""Estimates of the gap during and after a run of SDDP, and how many paths they can afford."""

import dataclasses
from collections.abc import Callable

from markov.errors import require_count
from policies.evaluation.gap import has_exact_gap, measure_gap
from policies.rule import Greedy
from policies.sddp.effort import Effort
from policies.sddp.inner_bound import inner_bound
from policies.sddp.run import Run
from policies.sddp.stopping import CertifiedGap
from policies.work.budget import Budget
from policies.work.record import Gap

# Under a time limit, this share of it may go to the last estimate, which leaves training nearly all.
_TIME_SHARE = 0.15
# A check may take this share of the solves so far. Checks come at doubling iterations, so all take about twice that.
_CHECK_SHARE = 1 / 8
# A check may always take this long, by `solve_seconds`, since nobody notices it.
_FREE_SECONDS = 0.3
# With fewer paths than the first, a confidence limit is too wide to certify; beyond the second it narrows slowly.
_LEAST_CHECK_PATHS, _MOST_PATHS = 40, 200
# A path round a cycle meets each stage many times, so fewer tell as much.
_LEAST_CHECK_PATHS_ON_CYCLE = 20
# The last estimate only informs, so it takes a tenth of training's work, and this many paths at least.
_FINAL_SHARE, _LEAST_FINAL_PATHS = 0.1, 10
# A solve of the gap also breaks its ties, which makes it this much slower than one of the backward pass.
_TIE_FACTOR = 1.5
# Each point of the inner approximation is a column of every subproblem, so free time buys this many at most.
_MOST_FREE_POINTS = 300


class GapChecks:
    """Measures the gap of the policy that `rule` gives at the time.

    Attributes
    ----------
    gaps
        The estimates so far.
    seconds_per_solve
        The pace of the latest batch; zero before the first.
    """

    def __init__(self, run: Run, rule: Callable[[], Greedy], effort: Effort, budget: Budget) -> None:
        self.run = run
        self.rule = rule
        self.effort = effort
        self.budget = budget
        self.gaps: list[Gap] = []
        self.seconds_per_solve = 0.0
        self._n_paths_used = 0
        # The iteration of the last gap that has no sampling error, and so need not be measured twice.
        self._exact_at = -1

    def measure(self, n_paths: int, confidence: float) -> Gap:
        """Estimate the gap on paths that no earlier estimate has used."""
        require_count("gap_paths", n_paths, least=2)
        run = self.run
        if not run.risk.is_neutral:
            return self._inner_gap()
        if self._exact_at == run.log.iteration:
            gap = dataclasses.replace(self.gaps[-1], confidence=confidence)
        else:
            sample = n_paths, confidence, run.seed, self._n_paths_used
            gap = measure_gap(run.compiled, self.rule(), run.log.bound, *sample, self._interrupt)
            self._exact_at = run.log.iteration if has_exact_gap(run.compiled) else -1
        self.gaps.append(gap)
        self._n_paths_used += n_paths
        return gap

    def affordable_paths(self) -> int:
        """For a full check by a stopping rule."""
        n_paths = max(_CHECK_SHARE * self._work_in_paths(), _FREE_SECONDS / self.effort.path_seconds)
        least = _LEAST_CHECK_PATHS_ON_CYCLE if self.run.graph.is_cyclic else _LEAST_CHECK_PATHS
        return int(min(max(n_paths, least), _MOST_PATHS))

    def final(self, n_paths: int | None) -> Gap:
        """The gap that certified the stop, at the confidence that holds over all the checks; or else a fresh one."""
        rule = self.run.stopped_by
        if isinstance(rule, CertifiedGap) and self.gaps and self.run.risk.is_neutral:
            return dataclasses.replace(self.gaps[-1], confidence=rule.confidence)
        return self.measure(self._final_paths(n_paths), 0.95)

    def final_seconds(self, n_paths: int | None) -> float:
        """The time to keep for the last estimate; none if it would take most of the limit."""
        seconds = self._final_paths(n_paths) * self._path_seconds()
        return seconds if self.seconds_per_solve and seconds < self.budget.limit / 2 else 0.0

    def _interrupt(self) -> None:
        """An estimate that is nearly done may overrun the limit a little, rather than be lost."""
        self.budget.check(-min(1.0, self.budget.limit / 10))

    def _work_in_paths(self) -> float:
        """How many paths of the gap would take the solves of all the training so far."""
        return self.run.solver.stage_solves / self.effort.path_solves

    def _path_seconds(self) -> float:
        if not self.seconds_per_solve:
            return self.effort.path_seconds
        return _TIE_FACTOR * self.seconds_per_solve * self.effort.path_solves

    def _final_paths(self, n_paths: int | None) -> int:
        if n_paths:
            return n_paths
        work = min(self.run.log.iteration, self._work_in_paths())
        usual = min(max(_FINAL_SHARE * work, _LEAST_FINAL_PATHS), _MOST_PATHS)
        return int(min(usual, max(_TIME_SHARE * self.budget.limit / self._path_seconds(), 2)))

    def _inner_gap(self) -> Gap:
        """It has no sampling error, so one is enough for each count of iterations. A point costs about a path."""
        run, compiled = self.run, self.run.compiled
        if self._exact_at != run.log.iteration:
            free_points = int(min(_FREE_SECONDS / self.effort.path_seconds, _MOST_FREE_POINTS))
            n_points = max(run.log.iteration // 4, free_points, _LEAST_FINAL_PATHS)
            rule = dataclasses.replace(self.rule(), backend=run.solver.backend)
            upper = inner_bound(compiled, rule, run.risk, run.cuts.trial_states, n_points, run.seed, self._interrupt)
            # A bound of zero would make any gap infinite, so a small share of the usual cost stands in for it.
            gap = (upper - run.log.bound) / max(abs(run.log.bound), 1e-5 * compiled.program.scales.cost)
            self.gaps.append(Gap(gap, gap, 1.0, compiled.definition.sign * upper, 0.0, 1.0, 0))
            self._exact_at = run.log.iteration
        return self.gaps[-1]
