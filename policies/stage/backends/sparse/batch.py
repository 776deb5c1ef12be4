"""The main loop of the sparse dual simplex over a batch, under cuts or under segments.

It shares the dense simplex's layout, loading and certificate. Each subproblem starts from the basis of the one before.
"""

from typing import NamedTuple

import numpy as np

from policies.stage.backends.simplex.batch import (
    EVERYTHING,
    SOLVED,
    TARGET_ERROR,
    cached_with_simplex,
    load,
    set_status,
)
from policies.stage.backends.simplex.certificate import certify, proves_infeasible
from policies.stage.backends.simplex.cut_rows import RETIRED, highest_cut, rests_on_retired, retire_cuts, write_cut_row
from policies.stage.backends.simplex.layout import (
    AT_LOWER,
    BASIC,
    INVERSE,
    PRIMAL_TOLERANCE,
    Basis,
    Layout,
    Problem,
    Scratch,
    allocate,
    kernel,
    problem_in,
    shared_kernel,
)
from policies.stage.backends.simplex.pivot import pivot_limit
from policies.stage.backends.sparse import factors as lu
from policies.stage.backends.sparse.factors import Factors, Ordering, allocate_factors, factorise
from policies.stage.backends.sparse.pieces import (
    Pieces,
    Segments,
    allocate_pieces,
    evaluate_term,
    lay_pieces,
    place_on_knots,
)
from policies.stage.backends.sparse.pivot import Work, allocate_work, choose_leaving, clear, pivot, rescore
from policies.stage.backends.sparse.solving import solve, solve_transposed
from policies.stage.backends.sparse.value_rows import admit_cut, drop_idle_cuts, write_directions
from policies.stage.program.compiling import SlowToCompile
from policies.stage.subproblems.batch import TOLERANCE, CutTable, ScaledSolutions, Subproblems

# The basis is factorised again once its updates have this share of the entries and rows of the fresh factors. Solves
# then take about as much longer as the factorisation costs.
_UPDATE_SHARE = 1.0

NO_SEGMENTS = Segments(
    np.zeros((0, 0, 0)), np.zeros((0, 0, 0)), np.zeros((0, 0), np.int64), np.zeros((0, 0, 0)), np.zeros(0)
)
"""What the kernel is given for segments when the cost-to-go is cuts."""
NO_CUTS = CutTable(np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros(0, np.int64))
"""And for cuts when it is segments."""


class Start(NamedTuple):
    """What one batch leaves for another to start from: the problem's memory, the basis and the pieces. It is a hint."""

    memory: tuple
    basis: tuple
    pieces: tuple


@kernel
def _start_cold(layout: Layout, problem: Problem, basis: Basis, subproblems: Subproblems, index: int) -> None:
    """Load subproblem `index`, with the slack basis and no row for the cost-to-go."""
    for k in range(len(problem.flat)):
        problem.flat[k] = layout.base[subproblems.structure[index], k]
    load(layout, problem, subproblems, index)
    for column in range(len(basis.side)):
        basis.side[column] = BASIC if column > layout.n_columns else AT_LOWER
        basis.point[column] = basis.lexicographic[column] = basis.reduced[column] = 0.0
        basis.norms[column] = 1.0
    for cut_row in range(len(problem.cut_in_row)):
        problem.cut_in_row[cut_row] = RETIRED


@kernel
def _list_nonzeros(vector: np.ndarray, pattern: np.ndarray, height: int) -> int:
    count = 0
    for index in range(height):
        pattern[count] = index
        count += vector[index] != 0.0
    return count


@shared_kernel
def _find_prices(layout: Layout, problem: Problem, height: int, factors: Factors, work: Work, out: np.ndarray) -> None:
    """From the basic columns' costs in `work.row`, by position: `out` becomes every column's price."""
    count = solve_transposed(factors, work.row, work.row_pattern, _list_nonzeros(work.row, work.row_pattern, height))
    clear(out)
    for place in range(count):
        row = np.int64(work.row_pattern[place])
        dual, work.row[row] = work.row[row], 0.0
        for k in range(layout.row_start[row], layout.row_start[row + 1]):
            out[layout.row_column[k]] += dual * problem.entries[k]


@kernel
def _take_up(layout: Layout, problem: Problem, basis: Basis, pieces: Pieces, factors: Factors, work: Work) -> None:
    """The dual solution of the present basis for the problem that is loaded, and the nonbasic columns' places."""
    height = basis.height[0]
    for position in range(height):
        work.row[position] = pieces.slopes[pieces.at[basis.basic[position]]]
    _find_prices(layout, problem, height, factors, work, pieces.price)
    if layout.breaks_ties:
        for position in range(height):
            work.row[position] = -problem.tie_weights[basis.basic[position]]
        _find_prices(layout, problem, height, factors, work, basis.lexicographic)
        for column in range(len(basis.lexicographic)):
            basis.lexicographic[column] += problem.tie_weights[column]
    place_on_knots(problem, basis, pieces, layout.n_columns + 1 + height)


@kernel
def _restore_rows(layout: Layout, problem: Problem, basis: Basis, pieces: Pieces, factors: Factors, work: Work) -> None:
    """Move the basic columns to satisfy the rows. It is also a step of iterative refinement."""
    height = basis.height[0]
    for row in range(height):
        residual = problem.rhs[row]
        for k in range(layout.row_start[row], layout.row_start[row + 1]):
            residual -= problem.entries[k] * basis.point[layout.row_column[k]]
        work.column[row] = residual
    solve(factors, work.column, work.column_pattern, _list_nonzeros(work.column, work.column_pattern, height))
    for position in range(height):
        basis.point[basis.basic[position]] += work.column[position]
        work.column[position] = 0.0
        rescore(basis, pieces, work, position)


@kernel
def _is_stale(factors: Factors, height: int) -> bool:
    """Whether the updates have grown too many."""
    sizes = factors.sizes
    n_entries = sizes[lu.ENTRIES] - sizes[lu.FRESH_ENTRIES]
    is_full = sizes[lu.MATRICES] - sizes[lu.FRESH_MATRICES] >= lu.MOST_UPDATES or not lu.has_room(factors, height)
    return is_full or n_entries > _UPDATE_SHARE * (sizes[lu.FRESH_ENTRIES] + height)


@kernel
def _iterate(
    layout: Layout,
    problem: Problem,
    basis: Basis,
    pieces: Pieces,
    factors: Factors,
    order: Ordering,
    work: Work,
    scratch: Scratch,
    table: CutTable,
    node: int,
) -> float:
    """Pivot until no segment or cut is violated. Returns the highest cut at the end, or NaN on giving up."""
    has_cuts = len(table.count) > 0
    for _ in range(pivot_limit(basis)):
        if _is_stale(factors, basis.height[0]):
            if has_cuts:
                drop_idle_cuts(layout, problem, basis, pieces)
            if not factorise(layout, problem, basis, factors, order):
                break
            for position in range(basis.height[0]):
                rescore(basis, pieces, work, position)
        position = choose_leaving(layout, basis, work)
        if position < 0:
            if not has_cuts:
                return 0.0
            cut, height = highest_cut(layout, table, node, basis.point, scratch.heights)
            if height - basis.point[layout.n_columns] <= 2 * PRIMAL_TOLERANCE + 1e-11 * abs(height):
                return height
            for cut_row in range(basis.height[0] - layout.n_rows):
                # Only rounding can violate a cut that already has a row; the certificate decides whether it matters.
                if problem.cut_in_row[cut_row] == cut:
                    return height
            position = admit_cut(layout, problem, basis, pieces, factors, scratch.sizes, table, node, cut)
        if position < 0 or not pivot(layout, problem, basis, pieces, factors, work, position):
            break
    return np.nan


@kernel
def _certify(
    layout: Layout,
    problem: Problem,
    basis: Basis,
    pieces: Pieces,
    work: Work,
    scratch: Scratch,
    segments: Segments,
    node: int,
    height: float,
    solutions: ScaledSolutions,
    index: int,
    subgradients: np.ndarray,
) -> float:
    """The dense simplex's certificate, on the linear program in which a subgradient stands for each term."""
    first_slack = layout.n_columns + 1
    for row in range(basis.height[0]):
        basis.reduced[first_slack + row] = -pieces.price[first_slack + row]
    cost_to_go = linear_part = 0.0
    for term in range(segments.counts.shape[1]):
        column = term if term < layout.n_states else first_slack + layout.n_rows + term - layout.n_states
        argument = min(max(basis.point[column], problem.lower[column]), problem.upper[column])
        cost = work.sizes[term] = problem.cost[column]
        value, subgradient = evaluate_term(segments, node, term, argument, pieces.price[column] - cost)
        subgradients[index, term] = subgradient
        problem.cost[column] = cost + subgradient
        cost_to_go += value
        linear_part += subgradient * argument
    error = certify(layout, problem, basis, scratch, height, solutions, index)
    for term in range(segments.counts.shape[1]):
        column = term if term < layout.n_states else first_slack + layout.n_rows + term - layout.n_states
        problem.cost[column] = work.sizes[term]
    if len(segments.level):
        solutions.cost[index] -= linear_part
        solutions.cost_to_go[index] = segments.level[node] + cost_to_go
        return error
    return np.inf if rests_on_retired(layout, problem, basis) else error


def _solve_range(given: tuple, workspace: tuple, start: int, stop: int) -> int:
    """The kernel behind `solve_batch`, which passes its named tuples as plain ones."""
    layout, table, segments = Layout(*given[0]), CutTable(*given[1]), Segments(*given[2])
    subproblems, solutions, subgradients = Subproblems(*given[3]), ScaledSolutions(*given[4]), given[5]
    problem, basis, pieces = problem_in(layout, workspace[0]), Basis(*workspace[1]), Pieces(*workspace[2])
    scratch, factors = Scratch(*workspace[3]), Factors(*workspace[4])
    order, work = Ordering(*workspace[5]), Work(*workspace[6])
    has_cuts = len(table.count) > 0
    n_failed = 0
    # A basis from an earlier call comes without factors, and rests on another cost-to-go.
    last_node = -1
    for index in range(start, stop):
        node = subproblems.node[index]
        invalidated = EVERYTHING
        if basis.last[0] == 1 + subproblems.structure[index]:
            if has_cuts and node != last_node:
                retire_cuts(layout, problem, basis, highest_cut(layout, table, node, basis.point, scratch.heights)[1])
            invalidated = max(load(layout, problem, subproblems, index), INVERSE * (node != last_node))
        # An inexact solution is polished from fresh factors, sought from a cold start, then polished again.
        for attempt in range(4):
            if invalidated == EVERYTHING:
                _start_cold(layout, problem, basis, subproblems, index)
                basis.height[0] = layout.n_rows + (1 if has_cuts else segments.directions.shape[1])
                if has_cuts:
                    cut, _ = highest_cut(layout, table, node, problem.lower[layout.n_states :], scratch.heights)
                    write_cut_row(layout, problem, table, node, cut, np.int64(0))
                    basis.side[layout.n_columns], basis.side[layout.n_columns + 1 + layout.n_rows] = BASIC, AT_LOWER
                for column in range(len(pieces.at)):
                    pieces.at[column], pieces.price[column] = pieces.first[column], 0.0
            height = np.nan
            if invalidated >= INVERSE:
                if has_cuts:
                    drop_idle_cuts(layout, problem, basis, pieces)
                else:
                    write_directions(layout, problem, segments, node)
            if invalidated < INVERSE or factorise(layout, problem, basis, factors, order):
                lay_pieces(problem, basis, pieces, segments, node, layout.n_columns + 1 + basis.height[0])
                _take_up(layout, problem, basis, pieces, factors, work)
                _restore_rows(layout, problem, basis, pieces, factors, work)
                height = _iterate(layout, problem, basis, pieces, factors, order, work, scratch, table, node)
            error = np.inf
            is_proved_infeasible = np.isnan(height) and proves_infeasible(
                layout, problem, work.row[: basis.height[0]], scratch
            )
            clear(work.row)
            if not np.isnan(height):
                error = _certify(
                    layout,
                    problem,
                    basis,
                    pieces,
                    work,
                    scratch,
                    segments,
                    node,
                    height,
                    solutions,
                    index,
                    subgradients,
                )
            if is_proved_infeasible or error <= (TOLERANCE if attempt else TARGET_ERROR):
                break
            # A solve that gave up has left no basis.
            invalidated = EVERYTHING if attempt == 1 or np.isnan(height) else INVERSE
        n_failed += set_status(layout, problem, solutions, index, error, is_proved_infeasible)
        basis.last[0] = 1 + subproblems.structure[index] if solutions.status[index] == SOLVED else 0
        last_node = node
    return n_failed


SPARSE_KERNEL = SlowToCompile(cached_with_simplex(_solve_range), "the solver for large stages")


def solve_batch(
    layout: Layout,
    table: CutTable,
    segments: Segments,
    subproblems: Subproblems,
    solutions: ScaledSolutions,
    subgradients: np.ndarray,
    span: tuple[int, int],
    start: Start | None,
) -> Start:
    """Solve a `span` of the subproblems from `start`, which is left as it is, and return where the last one ended.

    Under segments, each term's subgradient goes to `subgradients` (n, n_terms).
    """
    height, width = len(layout.row_start) - 1, len(layout.column_start) - 1
    memory, dense_basis, scratch = allocate(layout, table.intercepts.shape[1], has_inverse=False)
    # The Devex weights go by column, since a factorisation moves the columns' positions.
    fresh = Start(
        memory, tuple(Basis(*dense_basis)._replace(norms=np.ones(width))), tuple(allocate_pieces(layout, segments))
    )
    if start is not None and all(old.shape == new.shape for old, new in zip(sum(start, ()), sum(fresh, ()))):
        for old, new in zip(sum(start, ()), sum(fresh, ())):
            new[...] = old
    factors, order = allocate_factors(height, width, len(layout.row_column))
    workspace = *fresh, scratch, tuple(factors), tuple(order), tuple(allocate_work(height, width))
    given = tuple(layout), tuple(table), tuple(segments), tuple(subproblems), tuple(solutions), subgradients
    SPARSE_KERNEL(given, workspace, *span)
    return fresh
