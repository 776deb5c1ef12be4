"""Batches of subproblems under cuts, in NumPy: by the simplex or by HiGHS, with integers, and the fallback."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from policies.stage.backends.library.certificate import CostToGo
from policies.stage.backends.library.fallback import solve_cold
from policies.stage.backends.library.integer import INTEGRALITY_TOLERANCE, set_digits, solve_integer
from policies.stage.backends.library.warm_starts import WarmStarts, solve_in_runs
from policies.stage.backends.simplex.batch import solve_batch
from policies.stage.backends.simplex.cutting import PostSolveHook
from policies.stage.backends.simplex.layout import Layout, allocate, lay_out
from policies.stage.backends.sparse import batch as sparse
from policies.stage.backends.sparse.pieces import Segments
from policies.stage.program.scaled import Program
from policies.stage.subproblems.batch import (
    CutTable,
    ScaledSolutions,
    Status,
    Subproblems,
    blank_unsolved,
    empty_solutions,
    put_back,
    store,
)
from policies.stage.subproblems.threads import thread_map

SIMPLEX_ROWS, SPARSE_ROWS = 200, 2000
"""Above these rows, the fastest is the sparse simplex, and then HiGHS (docs/reference/performance.md)."""

# A span of the sparse simplex starts warm but cannot be interrupted, so it has at most this many subproblems times
# rows.
_SPARSE_SPAN_WORK = 40_000
# Subproblems times rows squared, above which a second thread repays its start.
_THREADED_WORK = 40_000
# A span starts cold, which costs as much as some twenty warm solves.
_LONGEST_SPAN = 512

Span = tuple[int, int]
CutSolver = Callable[[Program, CutTable, Subproblems, WarmStarts | None, bool], ScaledSolutions]
"""Gives certified solutions under cuts. All arrays must be contiguous and writable, and the indices int64. The
subproblems of one node should be adjacent, and similar neighbours make it faster."""


def linear_backend(program: Program) -> str:
    """The faster back end for `program` with a piecewise-linear value."""
    if not program.is_linear or program.is_integer or program.n_rows > SPARSE_ROWS:
        return "highs"
    return "simplex" if program.n_rows <= SIMPLEX_ROWS else "sparse"


@functools.lru_cache(maxsize=64)
def simplex_layout(program: Program, has_cuts: bool, breaks_ties: bool) -> Layout:
    return lay_out(program, has_cuts, breaks_ties)


def spans(program: Program, count: int) -> list[Span]:
    """How threads share a batch. It depends on the batch alone, so that solutions never depend on the threads."""
    if count < 8 or count * (program.n_rows + program.n_states) ** 2 < _THREADED_WORK:
        return [(0, count)]
    # An even number, so that two threads finish together.
    n_spans = 2 * math.ceil(count / (2 * _LONGEST_SPAN))
    return [(count * span // n_spans, count * (span + 1) // n_spans) for span in range(n_spans)]


def faster_solver(program: Program) -> CutSolver:
    """The solver of `linear_backend`."""
    return {"simplex": by_simplex, "sparse": by_sparse_simplex, "highs": by_highs}[linear_backend(program)]


def by_highs(
    program: Program,
    table: CutTable,
    subproblems: Subproblems,
    warm_starts: WarmStarts | None = None,
    breaks_ties: bool = True,
) -> ScaledSolutions:
    """Solve by HiGHS, from the bases in `warm_starts`."""
    if program.is_integer:
        return _solve_integers(program, table, subproblems, warm_starts, breaks_ties)
    return solve_in_runs(program, table, subproblems, warm_starts or WarmStarts(), breaks_ties)


def by_simplex(
    program: Program,
    table: CutTable,
    subproblems: Subproblems,
    warm_starts: WarmStarts | None = None,
    breaks_ties: bool = True,
) -> ScaledSolutions:
    """Solve by the dual simplex, a span to a thread, and give its failures to the library solvers."""
    count = len(subproblems.node)
    solutions = empty_solutions(program, count)
    layout = simplex_layout(program, True, breaks_ties)
    if warm_starts is not None and warm_starts.keeps_basis:
        workspace = warm_starts.workspace(lambda: allocate(layout, table.intercepts.shape[1]))
        failures = [solve_batch(layout, table, subproblems, solutions, 0, count, workspace=workspace)]
    else:
        failures = thread_map(
            lambda span: solve_batch(layout, table, subproblems, solutions, *span), spans(program, count)
        )
    if any(failures):
        solve_failed(program, table, subproblems, solutions)
    return solutions


def in_sparse_spans(
    program: Program,
    table: CutTable,
    segments: Segments,
    subproblems: Subproblems,
    warm_starts: WarmStarts | None,
    breaks_ties: bool,
) -> tuple[ScaledSolutions, np.ndarray]:
    """Solutions by the sparse simplex, some perhaps FAILED; and the subgradients (n, n_terms) of any segments."""
    count = len(subproblems.node)
    solutions = empty_solutions(program, count)
    subgradients = np.zeros((count, segments.counts.shape[1]))
    layout = simplex_layout(program, True, breaks_ties)
    warm_starts = warm_starts or WarmStarts()
    solve = functools.partial(sparse.solve_batch, layout, table, segments, subproblems, solutions, subgradients)
    # The tie weights are part of a start, so each rule has its own. Without one, the first subproblem finds it for all.
    starts, first = warm_starts.sparse_starts, 0
    if count and breaks_ties not in starts:
        starts[breaks_ties], first = solve((0, 1), None), 1
    n_spans = 2 * math.ceil((count - first) * program.n_rows / (2 * _SPARSE_SPAN_WORK))
    edges = np.unique(np.linspace(first, count, n_spans + 1).astype(int)).tolist()
    if ends := thread_map(functools.partial(solve, start=starts.get(breaks_ties)), list(itertools.pairwise(edges))):
        starts[breaks_ties] = ends[0]
    return solutions, subgradients


def by_sparse_simplex(
    program: Program,
    table: CutTable,
    subproblems: Subproblems,
    warm_starts: WarmStarts | None = None,
    breaks_ties: bool = True,
) -> ScaledSolutions:
    """Solve by the sparse simplex, a span to a thread, and give its failures to the library solvers."""
    solutions, _ = in_sparse_spans(program, table, sparse.NO_SEGMENTS, subproblems, warm_starts, breaks_ties)
    solve_failed(program, table, subproblems, solutions)
    return solutions


def _solve_integers(
    program: Program, table: CutTable, subproblems: Subproblems, warm_starts: WarmStarts | None, breaks_ties: bool
) -> ScaledSolutions:
    """The relaxation's solution where it is integral, else branch and bound, once for each distinct subproblem."""
    solutions = faster_solver(program.relaxed)(program.relaxed, table, subproblems, warm_starts, breaks_ties)
    is_fractional = np.zeros(len(subproblems.node), dtype=bool)
    for index, structure in enumerate(program.structures):
        rows = np.flatnonzero(subproblems.structure == index)
        set_digits(program, index, table, subproblems.node, solutions, rows)
        place = np.ix_(rows, np.array(structure.integers, dtype=int))
        units = program.scales.columns[index, place[1]]
        amounts = solutions.primal[place] * units
        is_fractional[rows] = (np.abs(amounts - amounts.round()) > INTEGRALITY_TOLERANCE).any(axis=1)
        solutions.primal[place] = amounts.round() / units

    def branch_and_bound(index: int) -> ScaledSolutions:
        data = program.data(subproblems.structure[index], subproblems.parameters[index], subproblems.state[index])
        return solve_integer(
            program, subproblems.structure[index], data, CostToGo.of(program, table, subproblems.node[index])
        )

    rows = np.flatnonzero(is_fractional)
    _, firsts, kinds = np.unique(np.column_stack(subproblems)[rows], axis=0, return_index=True, return_inverse=True)
    found = thread_map(branch_and_bound, rows[firsts].tolist())
    for row, kind in zip(rows, kinds.ravel()):
        store(solutions, row, found[kind])
    return solutions


def solve_failed(program: Program, table: CutTable, subproblems: Subproblems, solutions: ScaledSolutions) -> None:
    """Give to the library solvers whatever the simplex could not certify."""
    for index in np.flatnonzero(solutions.status == Status.FAILED).tolist():
        structure = subproblems.structure[index]
        cost_to_go = CostToGo.of(program, table, subproblems.node[index])
        data = program.data(structure, subproblems.parameters[index], subproblems.state[index])
        store(solutions, index, solve_cold(program, structure, data, cost_to_go), True)
    blank_unsolved(solutions)


def solve_in_order(
    program: Program,
    table: CutTable,
    subproblems: Subproblems,
    solver: CutSolver,
    warm_starts: WarmStarts | None = None,
    breaks_ties: bool = True,
) -> ScaledSolutions:
    """`solver` for subproblems in any order."""
    order = np.lexsort((subproblems.node, subproblems.structure))
    in_order = (np.diff(order) > 0).all()
    if in_order:
        arranged = Subproblems._make(np.require(array, requirements=["C", "W"]) for array in subproblems)
    else:
        arranged = Subproblems._make(array.take(order, axis=0) for array in subproblems)
    solutions = solver(program, table, arranged, warm_starts, breaks_ties)
    return solutions if in_order else put_back(solutions, order)


def solve_along_paths(
    program: Program, table: CutTable, subproblems: Subproblems, onward: np.ndarray
) -> ScaledSolutions | None:
    """Brief solutions for whole paths in one call of the simplex, or None if one failed.

    Each outgoing state is written over the incoming state of the later subproblem that `onward` (n,) names, if not -1.
    """
    count = len(subproblems.node)
    solutions = empty_solutions(program, count, is_brief=True)
    layout = simplex_layout(program, True, True)
    failures = solve_batch(layout, table, subproblems, solutions, 0, count, PostSolveHook(onward))
    return None if failures else solutions
