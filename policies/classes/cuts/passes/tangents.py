"""Every outcome of a branching at some states: the work that threads and workers share."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from policies.stage import linear
from policies.stage.program.scaled import Program
from policies.stage.queries.answers import Answers, PlaneTable, Queries, empty_answers
from policies.stage.simplex.batch import solve_batch

# A block starts cold, which costs as much as some twenty warm solves.
_BLOCK_QUERIES = 800


class Tangents(NamedTuple):
    """All are (n, n_outcomes, ...). `results` are a value and its gradient, in the user's units; see `Answers`."""

    results: np.ndarray
    status: np.ndarray
    planes: np.ndarray
    shares: np.ndarray


def joined(parts: Sequence[Tangents]) -> Tangents:
    return parts[0] if len(parts) == 1 else Tangents._make(map(np.concatenate, zip(*parts)))


def blocks(program: Program, states: np.ndarray, n_outcomes: int) -> list[np.ndarray]:
    """`states` in an even number of parts, or in one if it is little work. Threads and workers have no say in it."""
    count = len(states) * n_outcomes
    n_blocks = min(2 * -(-count // (2 * _BLOCK_QUERIES)), len(states)) if len(linear.spans(program, count)) > 1 else 1
    return [states[len(states) * own // n_blocks : len(states) * (own + 1) // n_blocks] for own in range(n_blocks)]


@functools.lru_cache(maxsize=64)
def _order(n_states: int, changes: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each query's state and outcome, and the query (n_states, n_outcomes) of each pair."""
    nodes = np.append(0, np.frombuffer(changes, dtype=bool).cumsum())
    state, outcome = np.divmod(np.arange(n_states * len(nodes)), len(nodes))
    order = np.lexsort((np.where(state % 2, -outcome, outcome), state, nodes[outcome]))
    return state[order], outcome[order], order.argsort().reshape(n_states, -1)


def at_states(outcomes: Queries, states: np.ndarray) -> tuple[Queries, np.ndarray]:
    """The queries for all `outcomes` at all `states`, and the place (n, n_outcomes) of each.

    They go node by node, and the outcomes' tour runs forth for one state and back for the next.
    """
    state, outcome, place = _order(len(states), (outcomes.node[1:] != outcomes.node[:-1]).tobytes())
    return Queries._make((*(array.take(outcome, axis=0) for array in outcomes[:3]), states.take(state, axis=0))), place


def results_of(program: Program, answers: Answers) -> np.ndarray:
    """(n, 1 + n_states)."""
    results = answers.reduced[:, program.n_states - 1 : 2 * program.n_states].copy()
    results[:, 0] = answers.cost + answers.future - answers.doubt
    return results * (program.scales.cost / np.append(1.0, program.state_scale))


def arranged(results: np.ndarray, answers: Answers, place: np.ndarray) -> Tangents:
    return Tangents._make(own.take(place, axis=0) for own in (results, answers.status, answers.planes, answers.shares))


def by_simplex(program: Program, table: PlaneTable, outcomes: Queries, states: np.ndarray) -> Tangents:
    """One block, on this thread."""
    queries, place = at_states(outcomes, states)
    answers = empty_answers(program, place.size, is_brief=True)
    if solve_batch(linear.simplex_layout(program, True, False), table, queries, answers, 0, place.size):
        linear.solve_failed(program, table, queries, answers)
    return arranged(results_of(program, answers), answers, place)


def bundled(table: PlaneTable, outcomes: Queries, parts: list[np.ndarray], count: int) -> list[tuple]:
    """The blocks `parts` as up to `count` tasks for `solve_bundle`, with only the cuts that they need."""
    nodes, places = np.unique(outcomes.node, return_inverse=True)
    used = slice(table.count[nodes].max())
    own = PlaneTable(table.slopes[nodes, :, used], table.intercepts[nodes, used], table.count[nodes])
    shares = np.array_split(np.arange(len(parts)), min(count, len(parts)))
    return [(own, outcomes._replace(node=places), [parts[index] for index in share]) for share in shares]


def solve_bundle(program: Program, task: tuple[PlaneTable, Queries, list[np.ndarray]]) -> Tangents:
    # What has crossed the network may be read-only, and the kernel is compiled for writable arrays.
    table = PlaneTable._make(np.array(array, order="C") for array in task[0])
    return joined([by_simplex(program, table, task[1], states) for states in task[2]])
