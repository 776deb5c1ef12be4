"""Solving the subproblems of a backward pass: on threads, on a cluster, or with integers."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from policies.problem.compiled import Compiled
from policies.problem.diagnosis import require_solved
from policies.sddp.cut_pool import CutPool
from policies.sddp.outcomes import tangents
from policies.sddp.outcomes.fixed_recourse import FixedRecourseSets, fixed_recourse_sets
from policies.sddp.outcomes.integer_cuts import IntegerCuts
from policies.sddp.outcomes.shared_duals import OutcomeSample
from policies.sddp.outcomes.tangents import UNVISITED, Tangents, Task, TrialStates
from policies.stage.backends.interface import host_backend
from policies.stage.backends.library.warm_starts import WarmStarts, solve_in_runs, solve_run
from policies.stage.subproblems.batch import ScaledSolutions, Status, Subproblems
from policies.stage.subproblems.threads import thread_map
from policies.work.cluster import Workers

# The solutions of one chunk of trial states are all held at once, so this keeps them to about 64 MB.
_FLOATS_AT_ONCE = 8_000_000


class GroupOutcomes(NamedTuple):
    """All that may follow a node group, as subproblems without a state, and their sets with fixed recourse."""

    subproblems: Subproblems
    sets: FixedRecourseSets


class OutcomeSolver:
    """Solves outcomes at trial states, under the present `cuts`. With `workers`, they do the solving.

    Attributes
    ----------
    stage_solves, fallbacks
        The counts so far.
    interrupt
        Called before each batch of solves. If it raises, the cuts made so far stay, and are valid.
    traces_cuts
        Whether the tangents say which of the children's cuts they rest on.
    """

    def __init__(
        self,
        compiled: Compiled,
        cuts: CutPool,
        backend: str,
        workers: Workers | None = None,
        integer_cuts: str = "auto",
    ) -> None:
        self.compiled = compiled
        self.program = compiled.program
        self.cuts = cuts
        self.backend = backend
        self.workers = workers
        self.stage_solves = self.fallbacks = 0
        self.interrupt: Callable[[], None] = lambda: None
        self.traces_cuts = False
        self.warm_starts = WarmStarts()
        self._integer_cuts = IntegerCuts(compiled, integer_cuts) if self.program.is_integer else None
        self._groups = compiled.node_groups.groups
        self._outcomes: dict[int, GroupOutcomes] = {}

    def outcomes(self, group: int) -> GroupOutcomes:
        if group not in self._outcomes:
            no_states = self.compiled.initial[None][:0]
            subproblems = self.compiled.outcome_subproblems(self._groups[group].outcomes, no_states)
            self._outcomes[group] = GroupOutcomes(subproblems, fixed_recourse_sets(self.program, subproblems))
        return self._outcomes[group]

    def widest_outcomes(self) -> GroupOutcomes:
        """Those of the node group that has the most."""
        return self.outcomes(int(np.argmax([len(group.outcomes) for group in self._groups])))

    def in_chunks(self, trials: TrialStates) -> Iterator[TrialStates]:
        """`trials` in parts that fit in memory. With integers a solve is slow, so each state is a part."""
        program = self.program
        floats_per_solve = program.n_parameters + 2 * program.n_columns + program.n_rows
        floats_per_state = floats_per_solve * len(self._groups[trials.group].outcomes)
        size = 1 if program.is_integer else max(_FLOATS_AT_ONCE // floats_per_state, 1)
        for first in range(0, len(trials.states), size):
            part = slice(first, first + size)
            yield TrialStates(trials.group, trials.states[part], trials.visitors[part])

    def solve_outcomes(self, trials: TrialStates, sample: OutcomeSample | None = None) -> Tangents:
        """The value and subgradient of every outcome at every trial state; with a `sample`, lower bounds on them."""
        self.interrupt()
        return self._solve(trials, sample)

    def solve_first_stage(self) -> np.ndarray:
        """(n_outcomes, 1 + n_states) the value and subgradient of each outcome of the first stage."""
        start = np.array([self.compiled.graph.n_nodes])
        return self._solve(TrialStates(len(self._groups) - 1, self.compiled.initial[None], start), None).results[0]

    def _solve(self, trials: TrialStates, sample: OutcomeSample | None) -> Tangents:
        outcomes = self.outcomes(trials.group).subproblems
        task = Task(outcomes, sample, self.traces_cuts)
        found = self._by_relaxation(trials, task) or self._tangents(trials.group, task, trials.states)
        n_solves, n_fallbacks = found.counts.sum(axis=0).tolist()
        self.stage_solves += n_solves
        self.fallbacks += n_fallbacks
        if found.status.any():
            self._require_reachable_solved(trials, outcomes, found.status)
        return found

    def _by_relaxation(self, trials: TrialStates, task: Task) -> Tangents | None:
        """With integers, the relaxation's tangents at a single state; None if those have stalled, or are not wanted."""
        ladder, group = self._integer_cuts, self._groups[trials.group]
        if ladder is None or ladder.kind != "auto" or trials.group == len(self._groups) - 1:
            return None
        solve = functools.partial(ladder.relaxation, self.cuts.table)
        found = tangents.tangents_by(solve, self.program, task, trials.states)
        cut_values = self.compiled.graph.discount[group.parents] * (group.probabilities @ found.results[0, :, 0])
        present_values = np.array([self.cuts.value(parent, trials.states[0]) for parent in group.parents])
        return None if ladder.has_stalled(cut_values, present_values) else found

    def _require_reachable_solved(self, trials: TrialStates, outcomes: Subproblems, status: np.ndarray) -> None:
        """Raise a `StageError` for an outcome without a solution that can follow a visited state."""
        is_visited = trials.visitors != UNVISITED
        rows = np.where(is_visited, self.compiled.node_groups.row[trials.visitors], 0)
        can_follow = (self._groups[trials.group].probabilities[rows] > 0) & is_visited[:, None]
        trial, outcome = np.nonzero((status > Status.FALLBACK) & can_follow)
        failed = Subproblems._make((*(column[outcome] for column in outcomes[:3]), trials.states[trial]))
        require_solved(self.compiled, failed, status[trial, outcome])

    def _tangents(self, group: int, task: Task, states: np.ndarray) -> Tangents:
        program, table, workers = self.program, self.cuts.table, self.workers
        if self.backend != "highs" and self._integer_cuts is None and len(states) > 1:
            task = task._replace(sparse_starts=self.warm_starts.sparse_starts if self.backend == "sparse" else None)
            parts = tangents.blocks(program, task, states)
            if workers is not None and len(parts) > 1:
                bundles = tangents.bundled(table, task, parts, workers.n_threads)
                return tangents.joined(workers.map(tangents.solve_bundle, bundles))
            return tangents.joined(thread_map(functools.partial(tangents.by_simplex, program, table, task), parts))

        def solve(subproblems: Subproblems) -> ScaledSolutions:
            if self._integer_cuts is not None:
                return self._integer_cuts.solve(table, subproblems, is_first_stage=group == len(self._groups) - 1)
            if self.backend == "highs" and workers is not None:
                on_workers = functools.partial(workers.map, solve_run)
                return solve_in_runs(program, table, subproblems, self.warm_starts, False, on_workers)
            return host_backend(self.backend).solve_with_cuts(program, table, subproblems, self.warm_starts, False)

        return tangents.tangents_by(solve, program, task, states)
