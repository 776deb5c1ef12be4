"""Backward sample-and-fit (Castellano et al.), for any family of value functions."""

import time
from collections.abc import Sequence

import numpy as np

from adp.evaluation.walk import decide
from adp.model.compiled import Compiled
from adp.model.diagnosis import require_solved
from adp.model.problem import Problem
from adp.policy import Policy
from adp.progress import report
from adp.training.baselines import as_stack, keeping_values
from adp.training.log import Training
from adp.training.sampling import Sampler, draw_outcomes, finite_box, visited_states
from adp.training.streams import Stream
from fitting.family import Samples, ValueFunction
from markov.errors import InputError, require_count
from markov.topology import Branching
from policies.greedy import Greedy, Rule
from policies.stage.answers import Status
from policies.stage.eager import solve_all
from policies.stage.threads import thread_map

_BATCH = 16_384
_INSET = 1e-3
_SKIPPED_SHARE = 0.8


def fit_backward(
    problem: Problem,
    family: ValueFunction,
    name: str,
    *,
    seed: int = 0,
    sampling: str | None = None,
    grid: int | Sequence[int] | None = None,
    n_samples: int | None = None,
    draws: int | None = 10,
    iterations: int | None = None,
    time_limit: float | None = None,
    warm_start: Policy | None = None,
    backend: str = "auto",
) -> Policy:
    """The options are described in docs/policy-classes.md. `family` is the zero member."""
    compiled = problem._compiled
    sampler = Sampler.chosen(len(compiled.initial), sampling, grid, n_samples)
    require_count("draws", 1 if draws is None else draws)
    is_boxed = np.isfinite(np.array(compiled.outgoing_box)[:, ~compiled.graph._is_leaf]).all()
    if family.is_upper_bound and not is_boxed:
        raise InputError(
            f"the policy {name!r} needs a lower and an upper bound on every state; add them, or use 'cuts'"
        )
    needs_visits = sampler.kind == "visited" or not is_boxed
    rule: Rule | None = None if warm_start is None else Greedy(compiled.program, as_stack(compiled, warm_start))
    sweeper = _Sweeper(compiled, family, draws, backend, np.random.default_rng([Stream.TRAINING, seed]), name)
    n_sweeps = iterations or (2 if needs_visits and rule is None else 1)
    started = time.perf_counter()
    for sweep in range(n_sweeps):
        visits = {}
        if needs_visits and (rule is not None or not is_boxed):
            paths = compiled.graph.sample(256, seed, start=256 * sweep, stream=Stream.TRAINING)
            visits = visited_states(compiled, rule or Greedy(compiled.program, keeping_values(compiled)), paths)
        sweeper.sweep(sampler, visits)
        rule = Greedy(compiled.program, type(family).stack(sweeper.members), backend)
        if is_late := time_limit is not None and time.perf_counter() - started >= time_limit:
            break
    assert rule is not None
    start, queries = compiled.start_queries()
    predicted = compiled.definition.sign * float(start.weights[0] @ decide(compiled, rule, queries).value)
    is_sure = family.is_upper_bound and sampler.kind == "grid" and sweeper.is_exact and not compiled.graph.is_cyclic
    training = Training(
        predicted=predicted,
        guarantee=predicted if is_sure else None,
        iterations=sweep + 1,
        seconds=time.perf_counter() - started,
        stage_solves=sweeper.stage_solves,
        fallbacks=sweeper.fallbacks,
        stopped_by="time_limit" if is_late else "iterations",
        seed=seed,
    )
    return Policy(problem, name, training, rule)


class _Sweeper:
    """Fits every node from its children, and counts the work. `is_exact` says that no outcome or state was skipped."""

    def __init__(
        self,
        compiled: Compiled,
        family: ValueFunction,
        draws: int | None,
        backend: str,
        random: np.random.Generator,
        name: str,
    ) -> None:
        self.compiled = compiled
        self.family = family
        self.draws = draws
        self.backend = backend
        self.random = random
        self.name = name
        self.members = [family] * compiled.graph.n_nodes
        self.stage_solves, self.fallbacks, self.is_exact = 0, 0, True
        # This compiles the solver before the clock starts.
        queries = compiled.start_queries()[1]
        solve_all(compiled.program, type(family).stack([family]), queries._replace(node=0 * queries.node), backend)

    def sweep(self, sampler: Sampler, visits: dict[int, np.ndarray]) -> None:
        """From the last stage to the first; round a cycle, for as many laps as still count."""
        graph = self.compiled.graph
        n_laps = -(-graph.n_steps // (graph.n_stages * self.compiled.steps_per_stage)) if graph.is_cyclic else 1
        groups = list(enumerate(graph._branchings.groups[:-1])) * n_laps
        for done, (group, branching) in enumerate(groups):
            lower, upper = finite_box(self.compiled, branching.parents, visits.get(group))
            # On the very edge of what is feasible, any steep enough slope is a subgradient, and would spoil a fit.
            inset = 0.0 if self.family.is_upper_bound else _INSET * (upper - lower)
            box = lower + inset, upper - inset
            self._fit(branching, sampler.states(box, visits.get(group), self.random))
            report(self.name, done + 1, len(groups))

    def _fit(self, branching: Branching, states: np.ndarray) -> None:
        graph = self.compiled.graph
        children = np.unique(graph._owners[branching.outcomes])
        results = self._evaluate(children, states)
        chances = graph.transition[branching.parents][:, children].toarray()

        def fit(row: int) -> ValueFunction:
            possible = chances[row] > 0
            means = graph.discount[branching.parents[row]] * np.tensordot(chances[row, possible], results[possible], 1)
            usable = ~np.isnan(means[:, 0])
            # The child in the same place is the same hydrologic state, one stage on.
            start = self.members[children[row if len(children) == len(chances) else chances[row].argmax()]]
            return start.fit(Samples(states[usable], means[usable, 0], means[usable, 1:]))

        for parent, member in zip(branching.parents, thread_map(fit, range(len(chances)))):
            self.members[parent] = member

    def _evaluate(self, children: np.ndarray, states: np.ndarray) -> np.ndarray:
        """(n_children, n, 1 + n_states) each child's mean value and gradient; NaN at a state where it is infeasible."""
        compiled = self.compiled
        stack = type(self.family).stack([self.members[child] for child in children])
        drawn = [draw_outcomes(compiled.graph, child, len(states), self.draws, self.random) for child in children]
        self.is_exact &= all(len(own[1]) == n for own, n in zip(drawn, np.diff(compiled.graph.first_outcome)[children]))
        outcomes = np.concatenate([own.ravel() for own, _ in drawn])
        rows = np.concatenate([np.arange(len(states)).repeat(len(weights)) for _, weights in drawn])
        results = np.empty((len(rows), 1 + states.shape[1]))
        status = np.empty(len(rows), dtype=int)
        for part in np.array_split(np.arange(len(rows)), -(-len(rows) // _BATCH)):
            queries = compiled.outcome_queries(outcomes[part], states[rows[part]])
            local = queries._replace(node=np.searchsorted(children, queries.node))
            solution = solve_all(compiled.program, stack, local, self.backend)
            results[part] = np.column_stack([solution.value, solution.gradient])
            status[part] = solution.status
        self.stage_solves = self.stage_solves + len(rows)
        self.fallbacks = self.fallbacks + int((status == Status.FALLBACK).sum())
        # The box may hold states that no policy reaches. They are left out, unless too few would remain.
        is_skipped = status == Status.INFEASIBLE
        if len(np.unique(rows[is_skipped])) < _SKIPPED_SHARE * len(states) and not self.family.is_upper_bound:
            status[is_skipped], results[is_skipped] = Status.SOLVED, np.nan
        failed = np.flatnonzero(status > Status.FALLBACK)[:1]
        require_solved(compiled, compiled.outcome_queries(outcomes[failed], states[rows[failed]]), status[failed])
        parts = np.split(results, np.cumsum([own.size for own, _ in drawn])[:-1])
        return np.array([weights @ part.reshape(*own.shape, -1) for part, (own, weights) in zip(parts, drawn)])
