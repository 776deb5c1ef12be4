"""The Bellman operator at sampled states: solve the children's subproblems, and take their expectation."""

from collections.abc import Callable, Sequence

import numpy as np

from fitting.family import ValueFunction
from markov.graphs.risk import NestedRisk
from policies.problem.diagnosis import require_solved
from policies.stage.backends.library.warm_starts import WarmStarts
from policies.stage.in_numpy import solve_all
from policies.stage.subproblems.batch import Status
from policies.value_iteration.region import Region
from policies.work.budget import solve_seconds

# A batch of solves cannot be interrupted and is held in memory whole, so it is limited in count and in time.
_LARGEST_BATCH, _BATCH_SECONDS = 16_384, 0.5
# Fewer solves than this would be mostly overhead. So many are also enough to find an unbounded subproblem.
_SMALLEST_BATCH = 16
# With a smaller share of feasible samples than this, a fit would rest on too few, so they are drawn in.
_LEAST_FEASIBLE_SHARE = 0.2
# Each retreat leaves a third of the distance to the visits' mean, so after this many the samples are as good as there.
_RETREATS = 3


class BellmanOperator:
    """Applies the Bellman operator, with `draws` outcomes of each child at each state, or all if that is None.

    Attributes
    ----------
    is_exact
        Whether the present pass has taken every outcome, at feasible samples that span the states' bounds.
    stage_solves, fallbacks
        The counts so far.
    interrupt
        Called between batches of solves, and may raise.
    """

    def __init__(self, region: Region, risk: NestedRisk, backend: str, draws: int | None) -> None:
        self.region = region
        self.compiled = region.compiled
        self.risk = risk
        self.backend = backend
        self.draws = draws
        # The last group is the start, which has no value function.
        self.node_groups = self.compiled.node_groups.groups[:-1]
        self.solve_seconds = solve_seconds(self.compiled.program, backend)
        self.is_exact = True
        self.stage_solves = self.fallbacks = 0
        self.interrupt: Callable[[], None] = lambda: None
        self._warm_starts = WarmStarts()

    def children(self, group: int) -> np.ndarray:
        return np.unique(self.compiled.topology.owners[self.node_groups[group].outcomes])

    def solves_per_sample(self) -> int:
        """The subproblems of one cycle through the stages, for each sampled state."""
        counts = np.diff(self.compiled.graph.first_outcome).clip(max=self.draws or np.inf)
        return sum(int(counts[self.children(group)].sum()) for group in range(len(self.node_groups)))

    def apply(self, group: int, states: np.ndarray, values: Sequence[ValueFunction]) -> tuple[np.ndarray, np.ndarray]:
        """The cost-to-go of a node group's parents at `states` (n, n_states), given every node's `values`.

        Returns
        -------
        states
            Those that were used. Samples may stray to states that no decision can serve, and are then drawn towards
            the visits, whose mean is feasible.
        targets
            (n_parents, n, 1 + n_states) the discounted value and gradient; NaN where a possible outcome is infeasible.
        """
        children = self.children(group)
        stack = type(values[0]).stack([values[child] for child in children])
        visits = self.region.visits(group)
        n_failures = 0
        while (results := self._evaluate(children, stack, states, may_fail=n_failures <= _RETREATS)) is None:
            n_failures += 1
            self.is_exact = False
            middle = visits.mean(axis=0)
            # The feasible states may be flat, as under an equality, and then only the visits themselves will do.
            states = middle + (states - middle) / 3 if n_failures <= _RETREATS else visits[: len(states)]
        discount = self.compiled.graph.discount[self.node_groups[group].parents]
        return states, discount[:, None, None] * self._expectation(group, children, results)

    def _expectation(self, group: int, children: np.ndarray, results: np.ndarray) -> np.ndarray:
        """(n_parents, n, 1 + n_states) the mean, or the risk, of `results`; NaN where one that counts is."""
        node_group = self.node_groups[group]
        is_infeasible = np.isnan(results[:, :, 0])
        finite = np.nan_to_num(results)
        if self.risk.is_neutral:
            probabilities = self.compiled.graph.transition[node_group.parents][:, children].toarray()
            expected = np.tensordot(probabilities, finite, 1)
        else:
            probabilities = node_group.probabilities
            worst_cases = [self.risk.adjust(node_group, at_state) for at_state in finite[:, :, 0].T]
            weights, penalties = map(np.array, zip(*worst_cases))
            expected = np.einsum("npo,ond->pnd", weights, finite)
            expected[:, :, 0] -= penalties.T
        return np.where(((probabilities > 0) @ is_infeasible)[:, :, None], np.nan, expected)

    def _draw_outcomes(self, node: int, n_samples: int) -> tuple[np.ndarray, np.ndarray]:
        """Outcomes (n_samples, n) of `node` and their weights (n,): all, or a systematic sample for each state."""
        graph = self.compiled.graph
        outcomes = np.arange(graph.first_outcome[node], graph.first_outcome[node + 1])
        outcomes = outcomes[self.compiled.outcome_rank[outcomes].argsort()]
        if self.draws is None or len(outcomes) <= self.draws:
            return np.tile(outcomes, (n_samples, 1)), graph.probabilities[outcomes]
        self.is_exact = False
        quantiles = (np.arange(self.draws) + self.region.random.random((n_samples, 1))) / self.draws
        picks = np.minimum(np.searchsorted(graph.probabilities[outcomes].cumsum(), quantiles), len(outcomes) - 1)
        return outcomes[picks], np.full(self.draws, 1 / self.draws)

    def _evaluate(
        self, children: np.ndarray, stack: ValueFunction, states: np.ndarray, may_fail: bool
    ) -> np.ndarray | None:
        """(n_children, n, 1 + n_states) each child's mean value and gradient; NaN at a state where it is infeasible.

        Under a risk measure it has each outcome's instead, in the node group's order. If too few states are feasible,
        it is None where it `may_fail`, and else a `StageError`.
        """
        compiled = self.compiled
        drawn, weights = zip(*(self._draw_outcomes(child, len(states)) for child in children))
        outcomes = np.concatenate([of_child.ravel() for of_child in drawn])
        rows = np.concatenate([np.arange(len(states)).repeat(of_child.shape[1]) for of_child in drawn])
        results, status = self._solve(children, stack, outcomes, states[rows])

        is_infeasible = status == Status.INFEASIBLE
        self.is_exact &= not is_infeasible.any()
        if len(np.unique(rows[is_infeasible])) < (1 - _LEAST_FEASIBLE_SHARE) * len(states):
            status[is_infeasible] = Status.SOLVED
        elif may_fail:
            return None
        failed = np.flatnonzero(status > Status.FALLBACK)[:1]
        require_solved(compiled, compiled.outcome_subproblems(outcomes[failed], states[rows[failed]]), status[failed])

        if not self.risk.is_neutral:
            ranks = np.unique(compiled.outcome_rank[outcomes], return_inverse=True)[1]
            by_outcome = np.empty((ranks.max() + 1, len(states), results.shape[1]))
            by_outcome[ranks, rows] = results
            return by_outcome
        by_child = np.split(results, np.cumsum([of_child.size for of_child in drawn])[:-1])
        return np.array(
            [weight @ part.reshape(len(states), len(weight), -1) for weight, part in zip(weights, by_child)]
        )

    def _solve(
        self, children: np.ndarray, stack: ValueFunction, outcomes: np.ndarray, states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each value and gradient (n, 1 + n_states), and each status (n,). `stack` holds the children's values."""
        results = np.empty((len(states), 1 + states.shape[1]))
        status = np.empty(len(states), dtype=int)
        size = int(np.clip(_BATCH_SECONDS / self.solve_seconds, _SMALLEST_BATCH, _LARGEST_BATCH))
        # An unbounded subproblem is slow to tell, so where there may be one, a few are tried before the rest.
        may_be_unbounded = (self.region.is_open[children] & self.region.is_controlled).any()
        first_size = _SMALLEST_BATCH if may_be_unbounded else size
        for part in np.split(np.arange(len(states)), range(first_size, len(states), size)):
            self.interrupt()
            subproblems = self.compiled.outcome_subproblems(outcomes[part], states[part])
            in_stack = subproblems._replace(node=np.searchsorted(children, subproblems.node))
            solution = solve_all(
                self.compiled.program, stack, in_stack, self.backend, self._warm_starts, breaks_ties=False
            )
            results[part] = np.column_stack([solution.value, solution.gradient])
            status[part] = solution.status
            self.stage_solves += len(part)
            self.fallbacks += int((solution.status == Status.FALLBACK).sum())
            self.region.require_near_samples(subproblems, solution)
        return results, status
