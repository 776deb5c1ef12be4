"""Solve a batch of stage problems, each from the basis of the one before."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from policies.stage.program.compiling import cached
from policies.stage.queries.answers import TOLERANCE, Answers, PlaneTable, Queries, Status
from policies.stage.simplex.basis import (
    compute_reduced_costs,
    exchange,
    place_nonbasic,
    refactor,
    restore_rows,
    set_slack_basis,
    transform_column,
)
from policies.stage.simplex.certificate import certify, is_infeasible
from policies.stage.simplex.layout import (
    AT_LOWER,
    BASIC,
    DUALS,
    INVERSE,
    KERNEL_OPTIONS,
    PRIMAL,
    PRIMAL_TOLERANCE,
    Basis,
    Layout,
    Problem,
    Scratch,
    allocate,
    kernel,
)
from policies.stage.simplex.pivot import choose_leaving, pivot
from policies.stage.simplex.slots import admit_plane, highest_plane, write_slot

RUN_LENGTH = 128
"""The basis is dropped at every multiple of this index, so that threads can split a batch without changing it."""

EVERYTHING = INVERSE + 1
AIM = 1e-2 * TOLERANCE
SOLVED, _INFEASIBLE, _FAILED = int(Status.SOLVED), int(Status.INFEASIBLE), int(Status.FAILED)


@kernel
def load(layout: Layout, problem: Problem, queries: Queries, index: int) -> int:
    """Write query `index` over the last one of the same structure. Returns the worst that the change spoils."""
    structure, spoiled = queries.structure[index], PRIMAL
    target, source = layout.target[structure], layout.source[structure]
    for k in range(len(target)):
        problem.flat[target[k]] = layout.base[structure, target[k]]
    for k in range(len(target)):
        parameter = queries.parameters[index, source[k]]
        problem.flat[target[k]] += layout.weight[structure, k] * parameter
        if parameter != problem.parameters_seen[k]:
            spoiled = max(spoiled, np.int64(layout.spoils[structure, k]))  # type: ignore[assignment]
            problem.parameters_seen[k] = parameter
    for axis in range(layout.n_states):
        incoming = queries.state[index, axis] / layout.state_scale[axis]
        problem.lower[layout.n_states + axis] = problem.upper[layout.n_states + axis] = incoming
    return spoiled


@kernel
def sign_off(layout: Layout, problem: Problem, answers: Answers, index: int, error: float, is_refuted: bool) -> int:
    """Set the status of answer `index`, and return 1 unless it is solved. `is_refuted` is a proof of infeasibility."""
    # Comparisons with a NaN bound all fail, which would look like feasibility.
    total = 0.0
    for k in range(len(problem.parameters_seen)):
        total += problem.parameters_seen[k]
    for axis in range(layout.n_states):
        total += problem.lower[layout.n_states + axis]
    status = SOLVED if error <= TOLERANCE else _INFEASIBLE if is_refuted else _FAILED
    answers.status[index] = status if abs(total) < np.inf else _FAILED
    return 1 * (answers.status[index] != SOLVED)


@kernel
def load_afresh(layout: Layout, problem: Problem, basis: Basis, queries: Queries, index: int) -> None:
    """Query `index`, with the slack basis."""
    for k in range(len(problem.flat)):
        problem.flat[k] = layout.base[queries.structure[index], k]
    load(layout, problem, queries, index)
    for column in range(len(basis.side)):
        basis.side[column] = BASIC if column > layout.n_columns else AT_LOWER
        basis.point[column] = 0.0
    set_slack_basis(layout, basis)


@kernel
def _start_cold(
    layout: Layout, problem: Problem, basis: Basis, scratch: Scratch, table: PlaneTable, queries: Queries, index: int
) -> None:
    """The slack basis, but with the epigraph on the plane that is highest at the incoming state."""
    load_afresh(layout, problem, basis, queries, index)
    for slot in range(len(problem.slot_plane)):
        problem.slot_plane[slot] = -1
    plane, _ = highest_plane(layout, table, queries.node[index], problem.lower[layout.n_states :], scratch.heights)
    write_slot(layout, problem, table, queries.node[index], plane, np.int64(0))
    basis.side[basis.basic[layout.n_rows]] = AT_LOWER
    transform_column(layout, problem, basis, layout.n_columns, scratch.pivot_column)
    exchange(basis, layout.n_rows, layout.n_columns, scratch.pivot_column)


@kernel
def _iterate(layout: Layout, problem: Problem, basis: Basis, scratch: Scratch, table: PlaneTable, node: int) -> float:
    """Pivot until no bound or plane is violated. Returns the value function at the end, or NaN on giving up."""
    for _ in range(200 + 20 * len(basis.basic)):
        position = choose_leaving(problem, basis)
        if position < 0:
            plane, height = highest_plane(layout, table, node, basis.point, scratch.heights)
            if height - basis.point[layout.n_columns] <= 2 * PRIMAL_TOLERANCE + 1e-11 * abs(height):
                return height
            for slot in range(len(problem.slot_plane)):
                # Only rounding can violate a plane that already has a row; the certificate decides whether it matters.
                if problem.slot_plane[slot] == plane:
                    return height
            position = admit_plane(layout, problem, basis, scratch, table, node, plane)
        if position < 0 or not pivot(layout, problem, basis, scratch, position):
            break
    return np.nan


@kernel
def _solve_range(
    layout: Layout,
    problem: Problem,
    basis: Basis,
    scratch: Scratch,
    table: PlaneTable,
    queries: Queries,
    answers: Answers,
    start: int,
    stop: int,
    stride: int,
) -> int:
    n_failed = 0
    for index in range(start, stop):
        node = queries.node[index]
        is_warm = (
            index > start
            and answers.status[index - 1] == SOLVED
            and index % RUN_LENGTH != 0
            and node == queries.node[index - 1]
        )
        is_warm = is_warm and queries.structure[index] == queries.structure[index - 1]
        spoiled = load(layout, problem, queries, index) if is_warm else EVERYTHING
        # A doubtful answer is polished from a fresh inverse, then sought from a cold start, then polished again.
        for attempt in range(4):
            if spoiled == EVERYTHING or (spoiled == INVERSE and not refactor(layout, problem, basis, scratch)):
                _start_cold(layout, problem, basis, scratch, table, queries, index)
            if spoiled >= DUALS:
                compute_reduced_costs(layout, problem, basis, scratch)
            place_nonbasic(problem, basis)
            height = 0.0
            # New duals may send columns far out and back, so a second round refines away the rounding.
            for _ in range(2 if spoiled >= DUALS else 1):
                if not np.isnan(height):
                    restore_rows(layout, problem, basis, scratch)
                    height = _iterate(layout, problem, basis, scratch, table, node)
            error = certify(layout, problem, basis, scratch, height, answers, index)
            is_refuted = np.isnan(height) and is_infeasible(layout, problem, basis, scratch)
            if is_refuted or error <= (TOLERANCE if attempt else AIM):
                break
            spoiled = EVERYTHING if attempt == 1 else INVERSE
        n_failed += sign_off(layout, problem, answers, index, error, is_refuted)
        for axis in range(layout.n_states if stride and index + stride < stop else 0):
            queries.state[index + stride, axis] = answers.primal[index, axis] * layout.state_scale[axis]
    return n_failed


def _solve_batch(
    layout: tuple, table: tuple, queries: tuple, answers: tuple, start: int, stop: int, stride: int
) -> int:
    """Answer the queries from `start` to `stop`, and count the failures. Plain tuples are the quickest to pass.

    With a `stride`, each outgoing state is written as the incoming state of the query that many places on.
    """
    named, planes = Layout(*layout), PlaneTable(*table)
    problem, basis, scratch = allocate(named, planes.intercepts.shape[1])
    return _solve_range(
        named, problem, basis, scratch, planes, Queries(*queries), Answers(*answers), start, stop, stride
    )


def cached_with_simplex(function: Callable, *other_sources: Path, allocates: bool = True) -> Any:
    """`function` compiled. Numba's cache watches only its own file, so it is named after the kernels' sources too."""
    sources = [
        *sorted(Path(__file__).parent.glob("*.py")),
        Path(__file__).parents[1] / "queries" / "answers.py",
        *other_sources,
    ]
    function.__qualname__ += hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    options: dict[str, Any] = {} if allocates else KERNEL_OPTIONS | {"no_cpython_wrapper": False}
    return cached(function, **options)


solve_batch = cached_with_simplex(_solve_batch)
