"""The value and subgradient of every outcome at some trial states: the work that threads and workers share."""

import copy
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from policies.sddp.outcomes.shared_duals import OutcomeSample, reuse_duals, sampled_pairs
from policies.stage.backends import linear
from policies.stage.backends.library.warm_starts import WarmStarts
from policies.stage.backends.simplex.batch import solve_batch
from policies.stage.program.scaled import Program
from policies.stage.subproblems.batch import CutTable, ScaledSolutions, Status, Subproblems, empty_solutions

UNVISITED = -1
"""In place of a node, for a trial state that the latest forward pass did not visit."""

# A block starts cold, which costs as much as some twenty warm solves, so it should hold about this many.
_BLOCK_SOLVES = 800
# More states have more dual solutions to share, but every pair has to look through them all.
_BLOCK_DUALS = 400


class TrialStates(NamedTuple):
    """Where to cut the parents of one node group.

    `states` is (n, n_states). `visitors` (n,) are the nodes that left them, or `UNVISITED`. An infeasible outcome is an
    error only if it can follow the visitor; otherwise its parents merely get no cut at that state.
    """

    group: int
    states: np.ndarray
    visitors: np.ndarray

    @classmethod
    def unvisited(cls, group: int, states: np.ndarray) -> "TrialStates":
        return cls(group, states, np.full(len(states), UNVISITED))


class Task(NamedTuple):
    """What all blocks of a step have in common. Without a `sample`, every outcome is solved at every state."""

    outcomes: Subproblems
    sample: OutcomeSample | None
    traces_cuts: bool
    sparse_starts: dict | None = None


class Tangents(NamedTuple):
    """The solved outcomes of a node group.

    Attributes
    ----------
    results
        (n_trials, n_outcomes, 1 + n_states) each value, and then its subgradient, in the user's units.
    status
        (n_trials, n_outcomes).
    active_cuts, cut_multipliers
        (n_trials, n_outcomes, n_states + 2) as in `ScaledSolutions`; empty unless the task `traces_cuts`.
    shortfall
        (n_blocks, n_outcomes) as in `ReusedDuals`.
    counts
        (n_blocks, 2) the solves, and the fallbacks.
    """

    results: np.ndarray
    status: np.ndarray
    active_cuts: np.ndarray
    cut_multipliers: np.ndarray
    shortfall: np.ndarray
    counts: np.ndarray

    @property
    def has_no_solution(self) -> np.ndarray:
        return self.status > int(Status.FALLBACK)


def joined(parts: Sequence[Tangents]) -> Tangents:
    return parts[0] if len(parts) == 1 else Tangents._make(map(np.concatenate, zip(*parts)))


def blocks(program: Program, task: Task, states: np.ndarray) -> list[np.ndarray]:
    """`states` in an even number of parts, or in one if it is little work. Threads and workers have no say in it."""
    if task.sample is None:
        n_solves = len(states) * len(task.outcomes.node)
        full_blocks = n_solves / _BLOCK_SOLVES
    else:
        n_solves = len(states) * task.sample.n_solved
        full_blocks = len(states) * task.sample.size / _BLOCK_DUALS
    is_worth_threads = len(linear.spans(program, n_solves)) > 1
    n_blocks = min(2 * int(-(-full_blocks // 2)), len(states)) if is_worth_threads else 1
    edges = [len(states) * block // n_blocks for block in range(n_blocks + 1)]
    return [states[start:stop] for start, stop in itertools.pairwise(edges)]


@functools.lru_cache(maxsize=64)
def _order(n_trials: int, node_changes: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each subproblem's state and outcome, and the subproblem (n_trials, n_outcomes) of each pair.

    They go node by node. The outcomes run forth for one state and back for the next, so that neighbours are alike.
    """
    nodes = np.append(0, np.frombuffer(node_changes, dtype=bool).cumsum())
    state, outcome = np.divmod(np.arange(n_trials * len(nodes)), len(nodes))
    order = np.lexsort((np.where(state % 2, -outcome, outcome), state, nodes[outcome]))
    return state[order], outcome[order], order.argsort().reshape(n_trials, -1)


def _paired(outcomes: Subproblems, states: np.ndarray, state: np.ndarray, outcome: np.ndarray) -> Subproblems:
    """The subproblems of the pairs with these indices."""
    structure, node, parameters = (column.take(outcome, axis=0) for column in outcomes[:3])
    return Subproblems(structure, node, parameters, states.take(state, axis=0))


def at_states(outcomes: Subproblems, states: np.ndarray) -> tuple[Subproblems, np.ndarray]:
    """Every outcome at each of `states` (n, n_states), and the subproblem (n, n_outcomes) of each pair."""
    state, outcome, place = _order(len(states), (outcomes.node[1:] != outcomes.node[:-1]).tobytes())
    return _paired(outcomes, states, state, outcome), place


def values_and_gradients(program: Program, solutions: ScaledSolutions) -> np.ndarray:
    """(n, 1 + n_states) in the user's units. Less its duality gap, a value supports a valid cut despite rounding."""
    # The incoming state's reduced costs are the subgradient. The column before them makes room for the value.
    results = solutions.reduced[:, program.n_states - 1 : 2 * program.n_states].copy()
    results[:, 0] = solutions.cost + solutions.cost_to_go - solutions.duality_gap
    return results * (program.scales.cost / np.append(1.0, program.state_scale))


def gathered(
    task: Task, results: np.ndarray, solutions: ScaledSolutions, place: np.ndarray, shortfall: np.ndarray | None = None
) -> Tangents:
    """Tangents whose `results` (n, n_outcomes, ...) rest on the solutions at `place` (n, n_outcomes)."""
    n_fallbacks = np.count_nonzero(solutions.status == int(Status.FALLBACK))
    traced = place if task.traces_cuts else place[:0]
    return Tangents(
        results,
        solutions.status.take(place),
        solutions.active_cuts.take(traced, axis=0),
        solutions.cut_multipliers.take(traced, axis=0),
        (np.zeros(place.shape[1]) if shortfall is None else shortfall)[None],
        np.array([[len(solutions.status), n_fallbacks]]),
    )


def tangents_by(
    solve: Callable[[Subproblems], ScaledSolutions], program: Program, task: Task, states: np.ndarray
) -> Tangents:
    """Do `task` at `states` (n, n_states), with `solve`."""
    outcomes, sample = task.outcomes, task.sample
    n_wasted = 0
    if sample is not None:
        pairs = sampled_pairs(sample.sets.firsts, len(states), sample.size, sample.offset)
        solutions = solve(_paired(outcomes, states, pairs[0], sample.sets.members[pairs[1]]))
        if solutions.status.max() <= int(Status.FALLBACK):
            reused = reuse_duals(program, outcomes, states, sample, pairs, solutions)
            return gathered(task, reused.results, solutions, reused.sources, reused.shortfall)
        # An infeasible subproblem has no dual solution to share, and where there is one, there may be others.
        n_wasted = len(solutions.status)
    subproblems, place = at_states(outcomes, states)
    solutions = solve(subproblems)
    tangents = gathered(task, values_and_gradients(program, solutions).take(place, axis=0), solutions, place)
    tangents.counts[0, 0] += n_wasted
    return tangents


def by_simplex(program: Program, table: CutTable, task: Task, states: np.ndarray) -> Tangents:
    """One block, on this thread: by the sparse simplex if the task has starts for it, and else by the dense one."""

    def solve(subproblems: Subproblems) -> ScaledSolutions:
        if task.sparse_starts is not None:
            return linear.by_sparse_simplex(
                program, table, subproblems, WarmStarts(sparse_starts={**task.sparse_starts}), False
            )
        count = len(subproblems.node)
        solutions = empty_solutions(program, count, is_brief=task.sample is None)
        n_failed = solve_batch(linear.simplex_layout(program, True, False), table, subproblems, solutions, 0, count)
        if n_failed:
            linear.solve_failed(program, table, subproblems, solutions)
        return solutions

    return tangents_by(solve, program, task, states)


def bundled(table: CutTable, task: Task, parts: list[np.ndarray], count: int) -> list[tuple]:
    """The blocks `parts` as up to `count` bundles for `solve_bundle`, with only the cuts that they need."""
    nodes, places = np.unique(task.outcomes.node, return_inverse=True)
    used = slice(table.count[nodes].max())
    needed = CutTable(table.slopes[nodes, :, used], table.intercepts[nodes, used], table.count[nodes])
    task = task._replace(outcomes=task.outcomes._replace(node=places))
    bundles = np.array_split(np.arange(len(parts)), min(count, len(parts)))
    return [(needed, task, [parts[index] for index in bundle]) for bundle in bundles]


def solve_bundle(program: Program, bundle: tuple[CutTable, Task, list[np.ndarray]]) -> Tangents:
    """One worker's share of a step."""
    # What has crossed the network may be read-only, and the kernel is compiled for writable arrays.
    table = CutTable._make(np.array(array, order="C") for array in bundle[0])
    task, parts = copy.deepcopy(bundle[1:])
    return joined([by_simplex(program, table, task, states) for states in parts])
