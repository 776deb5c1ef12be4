"""The `highs` back end: a batch as short runs, each from a known basis, which threads or workers share.

A run is a pure function of its `Start`, so the solutions do not depend on who solves it.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fitting.closed_form import ClosedForm
from policies.stage.backends.library.certificate import CostToGo, certified
from policies.stage.backends.library.conic import KeptCones
from policies.stage.backends.library.decomposition import decompose
from policies.stage.backends.library.fallback import solve_cold
from policies.stage.backends.library.highs import BARRIER_ROWS, Start, WarmModel
from policies.stage.program.scaled import Program
from policies.stage.subproblems.batch import CutTable, ScaledSolutions, Status, Subproblems, empty_solutions, store
from policies.stage.subproblems.threads import thread_map

# Each run builds a HiGHS model, which favours long runs; short ones leave enough of them for the threads to share.
_LONGEST_RUN = 16


class Run(NamedTuple):
    """Subproblems of one structure, and of one node unless the value is `smooth`, when `cost_to_go` is zero."""

    cost_to_go: CostToGo
    subproblems: Subproblems
    start: Start | None
    breaks_ties: bool
    smooth: ClosedForm | None = None


Table = CutTable | ClosedForm
Finished = tuple[ScaledSolutions, Start | None]
RunAll = Callable[[Sequence[Run]], list[Finished]]


@dataclass
class WarmStarts:
    """What one caller keeps from batch to batch, to start warm: for HiGHS a basis for each node, and an idle model.
    For the sparse simplex it is where the last batch ended.

    If it `keeps_basis`, our simplex too goes on from its last basis, on one thread, just as it does in a compiled scan.
    All batches must then be of one program and one stack of values.
    """

    starts: dict[int, Start] = field(default_factory=dict)
    latest: Start | None = None
    models: list[tuple[CostToGo, WarmModel]] = field(default_factory=list)
    keeps_basis: bool = False
    sparse_starts: dict[bool, Any] = field(default_factory=dict)
    _workspace: tuple | None = None

    def __reduce__(self) -> tuple[type, tuple]:
        return WarmStarts, ()

    def workspace(self, allocate: Callable[[], tuple]) -> tuple:
        """The simplex's, allocated on first use."""
        self._workspace = self._workspace or allocate()
        return self._workspace

    def start(self, node: int, structure: int) -> Start | None:
        """The node's last basis, or else the latest of any node, provided that it fits `structure`."""
        for start in (self.starts.get(node), self.latest):
            if start and start.structure == structure:
                return start
        return None


def solve_run(program: Program, run: Run, idle: list[tuple[CostToGo, WarmModel]] | None = None) -> Finished:
    """The solutions and the last basis. A model is taken from `idle` if one fits, and left there."""
    solutions = empty_solutions(program, len(run.subproblems.node))
    structure = run.subproblems.structure[0]
    last, model = idle.pop() if idle else (None, None)
    is_ready = last is not None and all(map(np.array_equal, last[:2], run.cost_to_go[:2]))
    cones = KeptCones(program, structure, run.cost_to_go) if program.structures[structure].cones else None
    for index, (parameters, state) in enumerate(zip(run.subproblems.parameters, run.subproblems.state)):
        data = program.data(structure, parameters, state)
        solution = None
        is_finite = np.isfinite(state.sum() + parameters.sum())
        if cones and is_finite and run.smooth is None:
            solution = certified(program, structure, data, run.cost_to_go, cones.solve(data))
        elif program.is_linear and is_finite:
            if model is None or model.structure != structure or not (is_ready or run.start):
                model = WarmModel(program, structure, data)
                is_ready = False
            else:
                model.update(data)
            if run.start and not is_ready:
                model.begin_from(run.start, run.cost_to_go)
            if run.smooth is None:
                attempt = model.solve(run.cost_to_go)
                attempt = model.break_ties(run.cost_to_go, attempt) if run.breaks_ties else attempt
                solution = certified(program, structure, data, run.cost_to_go, attempt)
            else:
                solution = decompose(model, data, run.smooth, run.subproblems.node[index], run.breaks_ties)
        if not solution:
            # A model that has failed is not trusted with the next subproblem.
            model = None
        is_ready = True
        if solution is None and run.smooth is not None:
            solutions.status[index] = Status.FAILED
        else:
            is_fallback = solution is None and program.is_linear
            store(solutions, index, solution or solve_cold(program, structure, data, run.cost_to_go), is_fallback)
    if model is not None and idle is not None:
        idle.append((run.cost_to_go, model))
    return solutions, model.as_start() if model else None


def solve_in_runs(
    program: Program,
    table: Table,
    subproblems: Subproblems,
    warm_starts: WarmStarts,
    breaks_ties: bool,
    run_all: RunAll | None = None,
) -> ScaledSolutions:
    """Solve `subproblems`, of which those of one node should be adjacent, from the warm starts in `warm_starts`.
    Under a smooth value some may be left FAILED.
    """
    solutions = empty_solutions(program, len(subproblems.node))

    def solve(spans: list[tuple[int, int]]) -> None:
        runs = [_run(program, table, subproblems, warm_starts, breaks_ties, *span) for span in spans]
        if len(subproblems.node) == 1:
            finished = [solve_run(program, run, warm_starts.models) for run in runs]
        else:
            finished = run_all(runs) if run_all else thread_map(functools.partial(solve_run, program), runs)
        for (first, stop), (run_solutions, start) in reversed(list(zip(spans, finished))):
            store(solutions, slice(first, stop), run_solutions)
            if start is not None:
                warm_starts.starts[subproblems.node[first]] = warm_starts.latest = start

    if program.n_rows > BARRIER_ROWS:
        solve(list(itertools.pairwise(range(len(subproblems.node) + 1))))
        return solutions
    is_boundary = np.diff(subproblems.structure) != 0
    if isinstance(table, CutTable):
        is_boundary |= np.diff(subproblems.node) != 0
    changes = np.flatnonzero(is_boundary) + 1
    groups = list(itertools.pairwise([0, *changes.tolist(), len(subproblems.node)]))
    # Where no basis is known, one subproblem finds it for all the others.
    is_cold = [warm_starts.start(subproblems.node[first], subproblems.structure[first]) is None for first, _ in groups]
    solve([(first, first + 1) for (first, _), cold in zip(groups, is_cold) if cold])
    warm_spans = []
    for (first, stop), cold in zip(groups, is_cold):
        warm_spans += _spans(first + 1 if cold else first, stop)
    solve(warm_spans)
    return solutions


def _spans(first: int, stop: int) -> list[tuple[int, int]]:
    """An even number of runs of about equal length."""
    count = 2 * math.ceil((stop - first) / (2 * _LONGEST_RUN))
    return list(itertools.pairwise(np.unique(np.linspace(first, stop, count + 1).astype(int)).tolist()))


def _run(
    program: Program,
    table: Table,
    subproblems: Subproblems,
    warm_starts: WarmStarts,
    breaks_ties: bool,
    first: int,
    stop: int,
) -> Run:
    node = subproblems.node[first]
    in_run = Subproblems._make(array[first:stop] for array in subproblems)
    start = warm_starts.start(node, subproblems.structure[first])
    if isinstance(table, ClosedForm):
        return Run(CostToGo.zero(program.n_states), in_run, start, breaks_ties, table)
    return Run(CostToGo.of(program, table, node), in_run, start, breaks_ties)
