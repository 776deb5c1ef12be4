"""A risk-neutral backward pass as one compiled call, for stages so small that Python would take a fifth of the time.

It does the same arithmetic as `Passes.cut`, and leaves to that method whatever is out of the ordinary.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from policies.classes.cuts.pool import CutPool, append_cuts
from policies.problem.compiled import Compiled
from policies.stage import linear
from policies.stage.queries.answers import empty_answers
from policies.stage.queries.threads import thread_map
from policies.stage.simplex.batch import cached_with_simplex, solve_batch


class _Flat(NamedTuple):
    """All branchings, end to end. Row g of `firsts` is where branching g's queries, parents and weights start."""

    firsts: np.ndarray
    structure: np.ndarray
    node: np.ndarray
    parameters: np.ndarray
    parents: np.ndarray
    weights: np.ndarray
    cost_scale: float
    state_scale: np.ndarray


def _cut_in_turn(
    layout: tuple, table: tuple, fields: tuple, answers: tuple, groups: np.ndarray, states: np.ndarray, most: np.ndarray
) -> int:
    """Cut for each of `groups` at its state, and return how many were done before a failure or a full table."""
    flat, n_states = _Flat(*fields), states.shape[1]
    _, reduced, _, cost, future, _, _, _ = answers
    for turn, group in enumerate(groups):
        (first, first_parent, first_weight), (stop, last_parent, last_weight) = (
            flat.firsts[group],
            flat.firsts[group + 1],
        )
        incoming, results = np.empty((stop - first, n_states)), np.empty((stop - first, 1 + n_states))
        for outcome in range(stop - first):
            for axis in range(n_states):
                incoming[outcome, axis] = states[turn, axis]
        queries = flat.structure[first:stop], flat.node[first:stop], flat.parameters[first:stop], incoming
        if solve_batch(layout, table, queries, answers, np.int64(0), stop - first, np.int64(0)):
            return turn
        for outcome in range(stop - first):
            results[outcome, 0] = (cost[outcome] + future[outcome]) * flat.cost_scale
            for axis in range(n_states):
                results[outcome, 1 + axis] = (
                    reduced[outcome, n_states + axis] / flat.state_scale[axis] * flat.cost_scale
                )
        parents = flat.parents[first_parent:last_parent]
        weights = flat.weights[first_weight:last_weight].reshape(len(parents), stop - first)
        most[turn] = append_cuts(table, parents, weights, np.zeros(len(parents)), results, states[turn])
        if most[turn] == table[1].shape[1]:
            return turn + 1
    return len(groups)


_compiled_cuts = cached_with_simplex(_cut_in_turn, Path(__file__).with_name("pool.py"))


class CompiledPass:
    """The flat arrays of one problem."""

    def __init__(self, compiled: Compiled) -> None:
        groups, self.program = compiled.branchings.groups, compiled.program
        sizes = [(len(own.outcomes), len(own.parents), own.weights.size) for own in groups]
        self.flat = _Flat(
            np.cumsum([(0, 0, 0), *sizes], axis=0),
            *compiled.outcome_queries(np.concatenate([own.outcomes for own in groups]), compiled.initial)[:3],
            np.concatenate([own.parents for own in groups]).astype(np.int64),
            np.concatenate([(compiled.graph.discount[own.parents, None] * own.weights).ravel() for own in groups]),
            self.program.scales.cost,
            self.program.state_scale,
        )
        self.n_outcomes = np.diff(self.flat.firsts[:, 0])
        self.answers: list[tuple] = []

    def cut(self, pool: CutPool, groups: np.ndarray, states: np.ndarray, pieces: Sequence[np.ndarray]) -> list[int]:
        """Cut at `states` (n, n_states) for `groups` (n,), and count how far each of `pieces` of those got in one call.

        Pieces run at once, so no two may share a group. Each has its own counts, which hide the others' new cuts.
        """
        while len(self.answers) < len(pieces):
            self.answers.append(tuple(empty_answers(self.program, self.n_outcomes.max())))
        layout, (slopes, intercepts, count) = linear.simplex_layout(self.program), pool.table
        counts, mosts = [count.copy() for _ in pieces], [np.zeros(len(own), dtype=np.int64) for own in pieces]
        calls = [
            (layout, (slopes, intercepts, own), tuple(self.flat), answers, groups[steps], states[steps], most)
            for own, answers, steps, most in zip(counts, self.answers, pieces, mosts)
        ]
        done = thread_map(lambda call: _compiled_cuts(*call), calls)
        np.max(counts, axis=0, out=count)
        for *_, own_groups, own_states, most in calls:
            for group, state, n_cuts in zip(own_groups.tolist(), own_states, most.tolist()):
                pool.record(group, state, n_cuts)
        return done
