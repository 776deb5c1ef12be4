"""Batches of stage problems in NumPy: the `simplex` and `highs` back ends, and the fallback from both."""

import functools

import numpy as np

from policies.stage.library.certificate import Future
from policies.stage.library.fallback import solve_from_nothing
from policies.stage.library.integer import WHOLE, solve_whole
from policies.stage.library.warm_starts import Memory, solve_in_runs
from policies.stage.program.scaled import Program
from policies.stage.queries.answers import (
    Answers,
    PlaneTable,
    Queries,
    Status,
    blank_unsolved,
    empty_answers,
    put_back,
    store,
)
from policies.stage.queries.threads import thread_map
from policies.stage.simplex.batch import solve_batch
from policies.stage.simplex.cutting import Sequel
from policies.stage.simplex.layout import Layout, lay_out

SIMPLEX_ROWS = 300
"""Above this many rows, HiGHS is the faster (docs/performance.md)."""

# Queries times rows squared, above which a second thread repays its start.
_THREADED_WORK = 40_000
# A span starts cold, which costs as much as some twenty warm solves.
_LONGEST_SPAN = 512

Span = tuple[int, int]


def linear_backend(program: Program) -> str:
    """The faster back end for `program` with a piecewise-linear value."""
    return "simplex" if program.is_linear and not program.is_integer and program.n_rows <= SIMPLEX_ROWS else "highs"


@functools.lru_cache(maxsize=64)
def simplex_layout(program: Program, has_planes: bool, breaks_ties: bool) -> Layout:
    return lay_out(program, has_planes, breaks_ties)


def spans(program: Program, count: int) -> list[Span]:
    """How a batch is shared. It depends on the batch alone, so that the answers never depend on threads or workers."""
    if count < 8 or count * (program.n_rows + program.n_states) ** 2 < _THREADED_WORK:
        return [(0, count)]
    n_spans = 2 * -(-count // (2 * _LONGEST_SPAN))
    return [(count * own // n_spans, count * (own + 1) // n_spans) for own in range(n_spans)]


def solve_planes(
    program: Program,
    table: PlaneTable,
    queries: Queries,
    backend: str,
    memory: Memory | None = None,
    breaks_ties: bool = True,
) -> Answers:
    """Certified answers to `queries`. Alike neighbours make it faster, and those of one node should be adjacent.

    All arrays must be contiguous and writable, and the indices int64. HiGHS starts from the bases in `memory`.
    """
    if program.is_integer:
        return _solve_integers(program, table, queries, memory, breaks_ties)
    if backend == "highs":
        return solve_in_runs(program, table, queries, memory or Memory(), breaks_ties)
    answers, layout = empty_answers(program, len(queries.node)), simplex_layout(program, True, breaks_ties)
    shares = spans(program, len(queries.node))
    if any(thread_map(lambda span: solve_batch(layout, table, queries, answers, *span), shares)):
        solve_failed(program, table, queries, answers)
    return answers


def _solve_integers(
    program: Program, table: PlaneTable, queries: Queries, memory: Memory | None, breaks_ties: bool
) -> Answers:
    """The relaxation's answer where that is whole, and otherwise a search, once for each distinct query."""
    answers = solve_planes(program.relaxed, table, queries, linear_backend(program.relaxed), memory, breaks_ties)
    is_open = np.zeros(len(queries.node), dtype=bool)
    for index, structure in enumerate(program.structures):
        place = np.ix_(rows := np.flatnonzero(queries.structure == index), np.array(structure.integers, dtype=int))
        units = program.scales.columns[index, place[1]]
        is_open[rows] = (np.abs((amounts := answers.primal[place] * units) - amounts.round()) > WHOLE).any(axis=1)
        answers.primal[place] = amounts.round() / units

    def search(index: int) -> Answers:
        data = program.data(queries.structure[index], queries.parameters[index], queries.state[index])
        return solve_whole(program, queries.structure[index], data, Future.of(program, table, queries.node[index]))

    rows = np.flatnonzero(is_open)
    _, firsts, kinds = np.unique(np.column_stack(queries)[rows], axis=0, return_index=True, return_inverse=True)
    found = thread_map(search, rows[firsts].tolist())
    for row, kind in zip(rows, kinds.ravel()):
        store(answers, row, found[kind])
    return answers


def solve_failed(program: Program, table: PlaneTable, queries: Queries, answers: Answers) -> None:
    """Give to the library solvers whatever the simplex could not certify."""
    for index in np.flatnonzero(answers.status == Status.FAILED).tolist():
        structure, future = queries.structure[index], Future.of(program, table, queries.node[index])
        data = program.data(structure, queries.parameters[index], queries.state[index])
        store(answers, index, solve_from_nothing(program, structure, data, future), True)
    blank_unsolved(answers)


def solve_in_order(
    program: Program,
    table: PlaneTable,
    queries: Queries,
    backend: str,
    memory: Memory | None = None,
    breaks_ties: bool = True,
) -> Answers:
    """`solve_planes` for queries in any order."""
    order = np.lexsort((queries.node, queries.structure))
    in_order = (np.diff(order) > 0).all()
    arranged = Queries._make(
        np.require(array, requirements=["C", "W"]) if in_order else array.take(order, axis=0) for array in queries
    )
    answers = solve_planes(program, table, arranged, backend, memory, breaks_ties)
    return answers if in_order else put_back(answers, order)


def solve_along_paths(program: Program, table: PlaneTable, queries: Queries, onward: np.ndarray) -> Answers | None:
    """Brief answers for whole paths in one call of the simplex, or None if one failed.

    Each outgoing state is written over the incoming state of the later query that `onward` (n,) names, if not -1.
    """
    answers = empty_answers(program, count := len(queries.node), is_brief=True)
    failures = solve_batch(simplex_layout(program, True, True), table, queries, answers, 0, count, Sequel(onward))
    return None if failures else answers
