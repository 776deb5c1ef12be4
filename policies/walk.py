"""Stepping a rule along paths, and the exact expectations one step ahead of them."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from markov.graphs.paths import ENDED, Paths
from policies.problem.compiled import Compiled
from policies.problem.diagnosis import require_solved
from policies.rule import Rule, sees_paths, with_warm_starts
from policies.stage.program.clock import check_deadline
from policies.stage.solve import Solution
from policies.stage.subproblems.batch import Subproblems, alike_in_turn

# A batch holds about this many decision variables, so that memory stays bounded however many outcomes follow.
_FLOATS_AT_ONCE = 1_000_000


class Step(NamedTuple):
    """One step of the paths at `rows`, which come from the nodes `previous` and have the discount `weights`."""

    number: int
    rows: np.ndarray
    previous: np.ndarray
    weights: np.ndarray
    subproblems: Subproblems
    solution: Solution


def decide(compiled: Compiled, rule: Rule, subproblems: Subproblems) -> Solution:
    """The rule's decisions, or a `StageError`."""
    solution = rule.decide(subproblems)
    require_solved(compiled, subproblems, solution.status)
    return solution


def walk(
    compiled: Compiled,
    rule: Rule,
    paths: Paths,
    watch: Callable[[Subproblems, Solution], None] | None = None,
    move: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Iterator[Step]:
    """Follow `paths` of the compiled graph from the initial state. `watch` sees each step first, even a failed one.

    `move` may change the states on their way to the next step.
    """
    states = np.tile(compiled.initial, (len(paths), 1))
    weights = compiled.topology.weights(paths)
    previous = np.full(len(paths), compiled.graph.n_nodes)
    rule = with_warm_starts(rule)
    ranks = np.zeros_like(paths.nodes) if paths.outcomes is None else compiled.outcome_rank[paths.outcomes]
    costs_to_go = np.zeros(len(paths))
    for number, nodes in enumerate(paths.nodes.T):
        check_deadline()
        rows = np.flatnonzero(nodes != ENDED)
        if not rows.size:
            return
        if not sees_paths(rule):
            rows = rows[alike_in_turn(nodes[rows], ranks[rows, number], costs_to_go[rows])]
        subproblems = compiled.subproblems(nodes[rows], paths.values[rows, number], states[rows])
        solution = rule.decide(subproblems)
        if watch is not None:
            watch(subproblems, solution)
        require_solved(compiled, subproblems, solution.status)
        yield Step(number, rows, previous[rows], weights[rows, number], subproblems, solution)
        states[rows] = move(solution.state)
        costs_to_go[rows] = solution.value - solution.cost
        previous = nodes


def total_costs(compiled: Compiled, rule: Rule, paths: Paths, check: Callable[[], None]) -> np.ndarray:
    """(n_paths,) discounted. `check` is called at each step, and may raise."""
    costs = np.zeros(len(paths))
    for step in walk(compiled, rule, paths):
        check()
        costs[step.rows] += step.weights * step.solution.cost
    return costs


def successor_subproblems(
    compiled: Compiled, parents: np.ndarray, states: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, Subproblems]]:
    """All that may follow `parents` (n,) from `states`, in batches.

    A batch is some of the rows, their outcomes, the probabilities of those, and a subproblem for each row and outcome,
    row by row.
    """
    tree = compiled.node_groups
    size = max(_FLOATS_AT_ONCE // compiled.program.n_columns, 1)
    for parent in np.unique(parents):
        node_group = tree.groups[tree.group[parent]]
        probabilities = node_group.probabilities[tree.row[parent]]
        outcomes = node_group.outcomes[probabilities > 0]
        at_parent = np.flatnonzero(parents == parent)
        n_batches = min(len(at_parent), math.ceil(len(at_parent) * len(outcomes) / size))
        for rows in np.array_split(at_parent, n_batches):
            subproblems = compiled.outcome_subproblems(
                np.tile(outcomes, len(rows)), states[rows].repeat(len(outcomes), 0)
            )
            yield rows, outcomes, probabilities[probabilities > 0], subproblems
