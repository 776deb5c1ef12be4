"""The forward and backward passes of Markov SDDP."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from markov.graphs.paths import ENDED, Paths
from policies.classes.cuts.compiled_pass import CompiledPass
from policies.classes.cuts.pool import CutPool
from policies.classes.cuts.risk import NestedRisk
from policies.problem.compiled import Compiled
from policies.problem.diagnosis import require_solved
from policies.stage import linear
from policies.stage.library.warm_starts import Memory
from policies.stage.queries.answers import Answers, PlaneTable, Queries, Status, empty_answers, store

Solver = Callable[[PlaneTable, Queries, Memory], Answers]


class Passes:
    """Adds cuts to `pool`, and counts the work. `solver` may replace the local one in backward passes.

    `check` is called between steps. If it raises, the cuts made so far stay, and are valid.
    """

    def __init__(
        self, compiled: Compiled, pool: CutPool, risk: NestedRisk, backend: str, solver: Solver | None = None
    ) -> None:
        self.compiled = compiled
        self.pool = pool
        self.risk = risk
        self.backend = backend
        self.solver = solver
        self.program, self.tree = compiled.program, compiled.branchings
        self.stage_solves = self.fallbacks = 0
        self.check: Callable[[], None] = lambda: None
        self._memory = Memory()
        self._queries: dict[int, Queries] = {}

    def _solve(self, queries: Queries, is_needed: np.ndarray | bool = True, solver: Solver | None = None) -> Answers:
        if solver is None:
            answers = linear.solve_planes(self.program, self.pool.table, queries, self.backend, self._memory)
        else:
            answers = solver(self.pool.table, queries, self._memory)
        self.stage_solves += len(answers.status)
        if np.count_nonzero(answers.status):
            self.fallbacks += int((answers.status == Status.FALLBACK).sum())
            require_solved(self.compiled, queries, answers.status * is_needed)
        return answers

    def forward(self, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        """The outgoing states (n_steps, n_paths, n_states) along `paths`, and each path's cost."""
        nodes, initial = paths.nodes.T.ravel(), self.compiled.initial
        values = paths.values.swapaxes(0, 1).reshape(len(nodes), paths.values.shape[2])
        queries = self.compiled.queries(nodes, values, initial[None].repeat(len(nodes), axis=0))
        answers = None
        if self.backend == "simplex" and nodes.min() != ENDED:
            answers = linear.solve_along_paths(self.program, self.pool.table, queries, len(paths))
        if answers is None:
            answers = self._step_by_step(queries, len(paths))
        else:
            self.stage_solves += len(nodes)
        states = answers.primal[:, : len(initial)].reshape(-1, len(paths), len(initial)) * self.program.state_scale
        costs = answers.cost.reshape(-1, len(paths)).T * self.compiled.topology.weights(paths)
        return states, costs.sum(axis=1) * self.program.scales.cost

    def _step_by_step(self, queries: Queries, n_paths: int) -> Answers:
        """`linear.solve_along_paths` for any back end, with fallbacks. Once a path has ended, its answers are zero."""
        answers = Answers._make(map(np.zeros_like, empty_answers(self.program, len(queries.node))))
        for rows in np.arange(len(queries.node)).reshape(-1, n_paths):
            if (rows := rows[queries.node[rows] != ENDED]).size:
                self.check()
                if rows[0] >= n_paths:
                    outgoing = answers.primal[rows - n_paths, : self.program.n_states]
                    queries.state[rows] = outgoing * self.program.state_scale
                store(answers, rows, self._solve(Queries._make(array[rows] for array in queries)))
        return answers

    def backward(self, paths: Paths, states: np.ndarray, n_pieces: int) -> None:
        """Cut at the states of a forward pass, from the last step to the first, or in `n_pieces` such runs at once."""
        if len(paths) == 1 and self.compiled_pass is not None:
            self._compiled_backward(self.compiled_pass, paths.nodes[0], states[:, 0], n_pieces)
            return
        groups = np.where(paths.nodes == ENDED, -1, self.tree.group[paths.nodes]).T.tolist()
        for step in reversed(range(len(groups))):
            for group in sorted(set(groups[step]) - {-1}):
                rows = [row for row, own in enumerate(groups[step]) if own == group]
                self.cut(group, states[step, rows], paths.nodes[rows, step])

    @cached_property
    def compiled_pass(self) -> CompiledPass | None:
        """The quicker backward pass for a single path, where it applies."""
        is_large = linear.is_worth_threads(self.program, max(len(own.outcomes) for own in self.tree.groups))
        is_plain = self.backend == "simplex" and self.risk.is_neutral and self.solver is None
        return CompiledPass(self.compiled) if is_plain and not is_large else None

    def _compiled_backward(
        self, compiled_pass: CompiledPass, nodes: np.ndarray, states: np.ndarray, n_pieces: int
    ) -> None:
        """Whichever step the compiled pass stops at is taken by `cut`, with its fallbacks and its errors."""
        groups = self.tree.group[nodes]
        steps = np.flatnonzero((nodes != ENDED) & (groups >= 0))[::-1]
        pieces = [steps] if n_pieces == 1 else np.array_split(steps, n_pieces)
        while pieces := [own for own in pieces if own.size]:
            for index, done in enumerate(compiled_pass.cut(self.pool, groups, states, pieces)):
                self.stage_solves += int(compiled_pass.n_outcomes[groups[pieces[index][:done]]].sum())
                for step in pieces[index][done : done + 1]:
                    self.cut(groups[step].item(), states[[step]], nodes[[step]])
                pieces[index] = pieces[index][done + 1 :]

    def load_kernels(self) -> None:
        """Cut nowhere, so that no clock counts the loading or compiling."""
        nowhere, initial = np.empty(0, dtype=int), self.compiled.initial
        self.pool.add(0, nowhere, np.empty((0, 0)), np.empty(0), np.empty((0, 0)), initial)
        if self.compiled_pass is not None:
            self.compiled_pass.cut(self.pool, nowhere, np.empty((0, len(initial))), [nowhere])

    def cut(self, group: int, states: np.ndarray, visitors: np.ndarray | None = None) -> None:
        """Solve each child of a branching once at each of `states` (n, n_states), and cut for all its parents.

        A child may be infeasible at a state unless it can follow the node, among `visitors` (n,), that led there.
        """
        self.check()
        branching = self.tree.groups[group]
        is_needed = False if visitors is None else (branching.weights[self.tree.row[visitors]] > 0).ravel()
        discount = self.compiled.graph.discount[branching.parents]
        for state, results in zip(states, self._evaluate(group, states, is_needed)):
            weights, penalties = self.risk.adjust(
                branching, results[:, 0] if self.risk.is_neutral else np.nan_to_num(results[:, 0])
            )
            if not self.risk.is_neutral and np.isnan(results[:, 0]).any():
                weights = weights + np.where(np.isnan(results[:, 0]), branching.weights, 0.0)
            self.pool.add(group, branching.parents, discount[:, None] * weights, discount * penalties, results, state)

    def _evaluate(self, group: int, states: np.ndarray, is_needed: np.ndarray | bool) -> np.ndarray:
        """(n, n_outcomes, 1 + n_states) the value and gradient of every outcome at each state."""
        if group not in self._queries:
            self._queries[group] = self.compiled.outcome_queries(self.tree.groups[group].outcomes, states)
        fixed: tuple[np.ndarray, ...] = self._queries[group][:3]
        count = len(fixed[0])
        if len(states) > 1:
            fixed = tuple(np.concatenate([array] * len(states)) for array in fixed)
        queries = Queries._make((*fixed, states.repeat(count, axis=0)))
        return self._results(queries, self._solve(queries, is_needed, self.solver)).reshape(len(states), count, -1)

    def _results(self, queries: Queries, answers: Answers) -> np.ndarray:
        results = np.empty((len(answers.cost), 1 + self.program.n_states))
        results[:, 0] = answers.cost + answers.future
        results[:, 1:] = answers.reduced[:, self.program.incoming] / self.program.state_scale
        return results * self.program.scales.cost

    def first_results(self) -> np.ndarray:
        """(n_outcomes, 1 + n_states) the value and gradient of each outcome of the first stage."""
        return self._evaluate(len(self.tree.groups) - 1, self.compiled.initial[None], True)[0]

    def bound(self) -> float:
        """The risk-adjusted value of the first stage."""
        costs = self.first_results()[:, 0]
        weights, penalties = self.risk.adjust(self.tree.groups[-1], costs)
        return float(weights[0] @ costs - penalties[0])

    def select(self) -> None:
        """Drop dominated cuts, but none of the first stage's, so that the bound cannot fall."""
        first = self.compiled.topology.owners[self.tree.groups[-1].outcomes]
        for group in self.pool.trials:
            self.pool.select(group, np.setdiff1d(self.tree.groups[group].parents, first))

    def recut(self, trials: dict[int, list[np.ndarray]]) -> None:
        """Cut at another run's trial states. Those are only places to look, so nothing invalid can carry over."""
        graph = self.compiled.graph
        for _ in range(min(graph.n_steps // graph.n_stages, 20) if graph.is_cyclic else 1):
            for group in sorted(trials):
                for block in np.array_split(np.array(trials[group]), 1 + len(trials[group]) // 32):
                    self.cut(group, block)
