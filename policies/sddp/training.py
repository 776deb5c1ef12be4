"""What wraps the SDDP loop: limits on iterations and time, checkpoints, progress bars, and the final gap.

The loop itself is in `algorithm.py`.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fitting.planes import Cuts
from markov.errors import InputError, require_count
from markov.graphs.risk import NestedRisk
from policies.policy import BasePolicy, PartialBatch
from policies.problem.compiled import Compiled
from policies.rule import Greedy
from policies.sddp.algorithm import lower_bound, sddp
from policies.sddp.cut_pool import CutPool, highest_cuts
from policies.sddp.effort import effort_of
from policies.sddp.gap_checks import GapChecks
from policies.sddp.log import Log
from policies.sddp.outcomes import shared_duals
from policies.sddp.outcomes.solver import OutcomeSolver
from policies.sddp.run import Run
from policies.sddp.starting import warm_start_from
from policies.sddp.stopping import Progress, StoppingRule
from policies.sddp.strategies import trial_states
from policies.sddp.strategies.schedule import Batch
from policies.sddp.variant import Variant
from policies.stage.program import clock
from policies.stage.program.clock import OutOfTime
from policies.stage.solve import choose_backend
from policies.work.budget import Budget
from policies.work.cluster import Workers
from policies.work.progress import milestone
from policies.work.record import described

DEFAULT_SECONDS = 240.0
"""The work that training may do without a limit, by `solve_seconds`: about as long as one waits at a desk."""
DEFAULT_ITERATIONS = 10, 2000
"""The least and the most iterations without a limit. Fewer give no policy, and more are for the user to ask for."""

# No batch does more than this work, by `solve_seconds`, so that checkpoints and stopping rules keep their turn.
_BATCH_SECONDS = 60.0
# Nor does it make more than this many cuts a node, which bounds the memory of its paths.
_MOST_CUTS_IN_BATCH = 1000
# Under a time limit, a batch is planned to fill this share of the time left, since its pace may slow.
_PLANNED_SHARE = 0.9


class Trainer:
    """Runs the loop from the policy `start`. A resumed run does what one that never stopped would have done."""

    def __init__(
        self,
        start: BasePolicy,
        variant: Variant,
        risk: NestedRisk,
        budget: Budget,
        *,
        backend: str,
        client: Any,
        integer_cuts: str,
        forward_paths: int,
        backward_pieces: int,
        gap_paths: int | None,
    ) -> None:
        """No gap is estimated at the end if `gap_paths` is 0."""
        assert isinstance(start.values, Cuts)
        compiled = start.problem._compiled
        chosen_backend = choose_backend(compiled.program, start.values, backend)
        if chosen_backend == "interior":
            raise InputError("cuts are trained with the back end 'simplex', 'sparse' or 'highs', not 'interior'")
        workers = None if client is None else Workers(client, compiled.program)
        solver = OutcomeSolver(compiled, CutPool(start.values, start._trials), chosen_backend, workers, integer_cuts)
        log = Log(start.training, compiled.definition.sign, compiled.graph.is_cyclic)
        self.run = run = Run(solver, variant, risk, log, start.training.seed, forward_paths, backward_pieces)
        if backward_pieces > 1 and (forward_paths > 1 or not run.fused.can_solve_all):
            raise InputError(
                f"backward_pieces={backward_pieces} needs small linear stages, one forward path, a built-in choice of "
                "trial states, some cut selection, and no cycle or risk measure; leave it out, since batches share the "
                "cores anyway"
            )

        self.start = start
        self.budget = budget
        self.backend = backend
        self.gap_paths = gap_paths
        self.effort = effort_of(run)
        self.gap_checks = log.gap_source = GapChecks(run, self._rule, self.effort, budget)
        self._partial_batch = start._unfinished
        self._before_batch: PartialBatch | None = None
        self._cap: int | None = None
        self._batch: Batch | None = None
        self._batch_started = 0.0
        self._solves_before_batch = 0
        self._seconds_per_iteration = self._solves_per_iteration = 0.0

        with clock.stopped():
            load_kernels(compiled)
        bound = lower_bound(run)
        solver.stage_solves = start.training.stage_solves
        solver.fallbacks = start.training.fallbacks
        solver.interrupt = self._check_clock_and_report
        log.start(bound)

    def default_iterations(self) -> int:
        """As many as `DEFAULT_SECONDS` allow. The first solves every outcome, so it costs as much as several."""
        affordable = DEFAULT_SECONDS / self.effort.iteration_seconds - (self.run.dual_reuse.saving - 1)
        return int(np.clip(affordable, *DEFAULT_ITERATIONS))

    def train(
        self,
        rules: Sequence[StoppingRule],
        cap: int | None,
        warm_start: BasePolicy | None,
        callback: Callable[[Progress], object] | None,
        checkpoint: Callable[[BasePolicy], None] | None,
        checkpoint_seconds: float,
    ) -> BasePolicy:
        """Run the loop until a rule, `cap` iterations or the budget ends it."""
        run, log = self.run, self.run.log
        self._cap = cap
        saved_at = clock.now()
        try:
            if warm_start is not None:
                warm_start_from(run, warm_start)
                log.bound = lower_bound(run)
            if cap is None or cap > log.iteration:
                self._undo_partial_batch()
            for progress in sddp(run, rules, self._next_batch):
                self._note_pace()
                milestone(log.total_seconds, self._rule)
                if checkpoint is not None and clock.now() - saved_at >= checkpoint_seconds:
                    checkpoint(self.policy("checkpoint"))
                    saved_at = clock.now()
                if callback is not None:
                    callback(progress)
        except OutOfTime:
            return self.policy("time_limit")
        return self.policy("iterations" if run.stopped_by is None else type(run.stopped_by).__name__)

    def with_final_gap(self, policy: BasePolicy) -> BasePolicy:
        """`policy` with the last estimate of its gap, if one is wanted, finite, and done in time."""
        if self.gap_paths != 0:
            with contextlib.suppress(OutOfTime):
                gap = self.gap_checks.final(self.gap_paths)
                if np.isfinite(gap.expected):
                    return dataclasses.replace(policy, training=dataclasses.replace(policy.training, gap=gap))
        return policy

    def policy(self, stopped_by: str) -> BasePolicy:
        """The present cuts, with the record so far."""
        run, log, earlier = self.run, self.run.log, self.start.training
        sign = run.compiled.definition.sign
        variant = described(run.variant)
        if earlier.variant.endswith(variant):
            variant = earlier.variant
        elif earlier.iterations:
            variant = f"{earlier.variant or 'an unrecorded variant'}, then {variant}"
        training = dataclasses.replace(
            earlier,
            predicted=sign * log.bound,
            bound=sign * log.bound,
            gap=None,
            iterations=log.iteration,
            seconds=log.total_seconds,
            stage_solves=run.solver.stage_solves,
            fallbacks=run.solver.fallbacks,
            stopped_by=stopped_by,
            progress=np.column_stack([log.times, sign * np.array(log.bounds)]),
            variant=variant,
        )
        trials = dict(run.cuts.trial_states)
        return BasePolicy(self.start.problem, "cuts", training, self._rule(), trials, self._partial_batch)

    def _rule(self) -> Greedy:
        """Cuts from a file of version 1 keep their old way with ties, until training has gone on."""
        has_trained = self.run.solver.stage_solves > self.start.training.stage_solves
        breaks_ties = has_trained or getattr(self.start._rule, "breaks_ties", True)
        return Greedy(self.run.compiled.program, self.run.cuts.as_stack(), self.backend, None, breaks_ties)

    def _undo_partial_batch(self) -> None:
        """Take back the last batch if the limit on iterations cut it short, so that it can be made whole."""
        if self._partial_batch is not None:
            self.run.cuts.rewind(self._partial_batch.n_cuts, self._partial_batch.n_trials)
            self.run.log.rewind(self._partial_batch.iterations)
            self._partial_batch = None

    def _next_batch(self) -> Batch | None:
        """The schedule's next batch, shortened to fit the limits; None once the iterations are done."""
        run, start = self.run, self.run.log.iteration
        if self._cap is not None and start >= self._cap:
            return None
        reserve = 0.0 if self.gap_paths == 0 else self.gap_checks.final_seconds(self.gap_paths)
        self.budget.check(reserve)

        planned_end = run.schedule.batch_end(start)
        require_count(f"the end of the batch after iteration {start}", planned_end, least=start + 1)
        longest = min(_BATCH_SECONDS / self.effort.iteration_seconds, _MOST_CUTS_IN_BATCH / run.forward_paths)
        whole_end = min(planned_end, start + max(int(longest), 1))
        end = min(whole_end, self._cap or whole_end)
        if self.budget.is_timed and self._seconds_per_iteration:
            affordable = _PLANNED_SHARE * (self.budget.left - reserve) / self._seconds_per_iteration
            end = min(end, start + max(int(affordable), 1))

        self._before_batch = PartialBatch(
            start, run.cuts.table.count.copy(), run.cuts.trial_counts(len(run.node_groups))
        )
        self._batch = run.batch(end, is_partial=start > 0 and self._cap == end < whole_end)
        self._batch_started = run.log.seconds
        self._solves_before_batch = run.solver.stage_solves
        return self._batch

    def _note_pace(self) -> None:
        """Learn from the batch that has just ended."""
        assert self._batch is not None
        n_iterations = self._batch.end - self._batch.start
        seconds = self.run.log.seconds - self._batch_started
        n_solves = self.run.solver.stage_solves - self._solves_before_batch
        self._seconds_per_iteration = seconds / n_iterations
        self._solves_per_iteration = n_solves / n_iterations
        self.gap_checks.seconds_per_solve = seconds / n_solves
        self._partial_batch = self._before_batch if self._batch._is_partial else None

    def _check_clock_and_report(self) -> None:
        """Called between solves. It ends the loop when time is up, and moves the progress bar by the work done."""
        self.budget.check()
        if self._batch is None:
            return
        start, size = self._batch.start, self._batch.end - self._batch.start
        n_solves = self.run.solver.stage_solves - self._solves_before_batch
        done = start + min(n_solves / (self._solves_per_iteration or np.inf), size)
        bound = self.run.compiled.definition.sign * self.run.log.bound
        self.budget.report(done / (self._cap or np.inf), f"{start}: bound {bound:.6g}")


def load_kernels(compiled: Compiled) -> None:
    """Run each kernel once on a pool of its own, so that no clock counts the loading or compiling."""
    state, nodes = compiled.initial[None].copy(), np.zeros(1, dtype=int)
    cut = np.ones((1, 1 + state.size))
    pool = CutPool(Cuts.stack([Cuts.zero(state.size)]), {})
    pool.add(0, nodes, cut[None], state)
    pool.mean_gain(0, cut, state)
    highest_cuts(tuple(pool.table), 0, state)
    trial_states.load_kernels()
    outcomes = OutcomeSolver(compiled, pool, "simplex").widest_outcomes()
    if np.diff(outcomes.sets.firsts).max() > 1:
        shared_duals.load_kernels(compiled.program, *outcomes)
