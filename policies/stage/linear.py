"""Batches of stage problems in NumPy: the `simplex` and `highs` back ends, and the fallback from both."""

import functools
import itertools

import numpy as np

from policies.stage.library.certificate import Future
from policies.stage.library.fallback import solve_from_nothing
from policies.stage.library.warm_starts import Memory, solve_in_runs
from policies.stage.program.scaled import Data, Program
from policies.stage.queries.answers import Answers, PlaneTable, Queries, Status, blank_unsolved, empty_answers, store
from policies.stage.queries.threads import n_threads, thread_map
from policies.stage.simplex.batch import RUN_LENGTH, solve_batch
from policies.stage.simplex.layout import lay_out

SIMPLEX_ROWS = 300
"""Above this many rows and plane slots, HiGHS is the faster (docs/performance.md)."""

# Queries times rows squared, above which a second thread repays its start.
_THREADED_WORK = 40_000


def linear_backend(program: Program) -> str:
    """The faster back end for `program` with a piecewise-linear value."""
    return "simplex" if program.is_linear and program.n_rows + program.n_states <= SIMPLEX_ROWS else "highs"


@functools.lru_cache(maxsize=32)
def simplex_layout(program: Program, has_planes: bool = True) -> tuple:
    return tuple(lay_out(program, has_planes))


def solve_planes(
    program: Program, table: PlaneTable, queries: Queries, backend: str, memory: Memory | None = None
) -> Answers:
    """Certified answers to `queries`. Alike neighbours make it faster, and those of one node should be adjacent.

    All arrays must be contiguous and writable, and the indices int64. HiGHS starts from the bases in `memory`.
    """
    if backend == "highs":
        return solve_in_runs(program, table, queries, memory or Memory())
    answers = empty_answers(program, len(queries.node))
    if _run_simplex(program, table, queries, answers):
        for index in np.flatnonzero(answers.status == Status.FAILED).tolist():
            future = Future.of(program, table, queries.node[index])
            store(answers, index, solve_from_nothing(program, *_problem(program, queries, index), future), True)
        blank_unsolved(answers)
    return answers


def solve_in_order(
    program: Program, table: PlaneTable, queries: Queries, backend: str, memory: Memory | None = None
) -> Answers:
    """`solve_planes` for queries in any order."""
    order = np.lexsort((queries.node, queries.structure))
    in_order = (np.diff(order) > 0).all()
    arranged = Queries._make(
        np.require(array, requirements=["C", "W"]) if in_order else array[order] for array in queries
    )
    answers = solve_planes(program, table, arranged, backend, memory)
    return answers if in_order else Answers._make(array[order.argsort()] for array in answers)


def solve_along_paths(program: Program, table: PlaneTable, queries: Queries, n_paths: int) -> Answers | None:
    """Whole paths in one call of the simplex, or None if an answer failed.

    `queries` go step by step. Each step's states but the first are overwritten with those that the last one left.
    """
    answers = empty_answers(program, count := len(queries.node))
    failures = solve_batch(simplex_layout(program), tuple(table), tuple(queries), tuple(answers), 0, count, n_paths)
    return None if failures else answers


def _problem(program: Program, queries: Queries, index: int) -> tuple[int, Data]:
    structure = queries.structure[index]
    return structure, program.data(structure, queries.parameters[index], queries.state[index])


def cold_starts(queries: Queries) -> np.ndarray:
    """The indices at which the simplex carries no basis over, and the end."""
    is_cold = np.ones(len(queries.node) + 1, dtype=bool)
    is_cold[1:-1] = (queries.node[1:] != queries.node[:-1]) | (queries.structure[1:] != queries.structure[:-1])
    is_cold[::RUN_LENGTH] = True
    return np.flatnonzero(is_cold)


def is_worth_threads(program: Program, count: int) -> bool:
    """Whether the simplex should share `count` queries among threads."""
    return count > 1 and count * (program.n_rows + program.n_states) ** 2 >= _THREADED_WORK


def _run_simplex(program: Program, table: PlaneTable, queries: Queries, answers: Answers) -> int:
    count = len(queries.node)
    arguments = simplex_layout(program), tuple(table), tuple(queries), tuple(answers)
    if not is_worth_threads(program, count) or n_threads() == 1:
        return solve_batch(*arguments, 0, count, 0)
    starts = cold_starts(queries)
    cuts = np.unique(starts[np.searchsorted(starts, np.linspace(0, count, 4 * n_threads() + 1))]).tolist()
    return sum(thread_map(lambda span: solve_batch(*arguments, *span, 0), list(itertools.pairwise(cuts))))
