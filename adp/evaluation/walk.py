"""Stepping a rule along paths, and the exact expectations one step ahead of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from adp.model.compiled import Compiled
from adp.model.diagnosis import require_solved
from markov.paths import ENDED, Paths
from policies.greedy import Rule
from policies.stage.answers import Queries
from policies.stage.solve import Solution

_BATCH = 4096


class Step(NamedTuple):
    """One step of the paths at `rows`, which come from the nodes `previous` and have the discount `weights`."""

    number: int
    rows: np.ndarray
    previous: np.ndarray
    weights: np.ndarray
    queries: Queries
    solution: Solution


def decide(compiled: Compiled, rule: Rule, queries: Queries) -> Solution:
    """The rule's decisions, or a `StageError`."""
    solution = rule.decide(queries)
    require_solved(compiled, queries, solution.status)
    return solution


def walk(compiled: Compiled, rule: Rule, paths: Paths) -> Iterator[Step]:
    """Follow `paths` of the compiled graph from the initial state."""
    states, weights = np.tile(compiled.initial, (len(paths), 1)), compiled.graph._weights(paths.nodes)
    previous = np.full(len(paths), compiled.graph.n_nodes)
    for number, nodes in enumerate(paths.nodes.T):
        # Neighbours with like outcomes share most of a basis.
        rows = np.argsort(nodes if paths.outcomes is None else paths.outcomes[:, number], kind="stable")
        rows = rows[nodes[rows] != ENDED]
        if not rows.size:
            return
        queries = compiled.queries(nodes[rows], paths.values[rows, number], states[rows])
        solution = decide(compiled, rule, queries)
        yield Step(number, rows, previous[rows], weights[rows, number], queries, solution)
        states[rows], previous = solution.state, nodes


def total_costs(compiled: Compiled, rule: Rule, paths: Paths) -> np.ndarray:
    """(n_paths,) discounted."""
    costs = np.zeros(len(paths))
    for step in walk(compiled, rule, paths):
        costs[step.rows] += step.weights * step.solution.cost
    return costs


def expectations(compiled: Compiled, rule: Rule, parents: np.ndarray, states: np.ndarray) -> np.ndarray:
    """(n, 1 + n_states) the rule's mean value and gradient over all that may follow `parents` (n,) from `states`."""
    tree = compiled.graph._branchings
    cases, index = np.unique(np.column_stack([parents, states]), axis=0, return_inverse=True)
    means = np.zeros((len(cases), 1 + states.shape[1]))
    for parent in np.unique(parents):
        branching = tree.groups[tree.group[parent]]
        chances = branching.weights[tree.row[parent]]
        outcomes, own = branching.outcomes[chances > 0], np.flatnonzero(cases[:, 0] == parent)
        for rows in np.array_split(own, min(len(own), -(-len(own) * len(outcomes) // _BATCH))):
            queries = compiled.outcome_queries(np.tile(outcomes, len(rows)), cases[rows, 1:].repeat(len(outcomes), 0))
            solution = decide(compiled, rule, queries)
            results = np.column_stack([solution.value, solution.gradient]).reshape(len(rows), len(outcomes), -1)
            means[rows] = chances[chances > 0] @ results
    return means[index.ravel()]


class Surprises(NamedTuple):
    """How far a rule's value and gradient were from their expectations, discounted. Each has mean zero.

    `costs` and `values` are (n_paths,), summed over the steps. `gradients` and the incoming `states` at which they
    were taken are (n_paths, n_steps, n_states).
    """

    costs: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    states: np.ndarray


def surprises(compiled: Compiled, rule: Rule, paths: Paths) -> Surprises:
    """Solves every outcome at every step of `paths`, which must follow the graph's own distribution."""
    shape = (*paths.nodes.shape, len(compiled.initial))
    found = Surprises(np.zeros(len(paths)), np.zeros(len(paths)), np.zeros(shape), np.zeros(shape))
    for step in walk(compiled, rule, paths):
        means = expectations(compiled, rule, step.previous, step.queries.state)
        found.costs[step.rows] += step.weights * step.solution.cost
        found.values[step.rows] += step.weights * (step.solution.value - means[:, 0])
        found.gradients[step.rows, step.number] = step.weights[:, None] * (step.solution.gradient - means[:, 1:])
        found.states[step.rows, step.number] = step.queries.state
    return found
