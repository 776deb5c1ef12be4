"""Linear subproblems by HiGHS's simplex, each from the basis of the one before, with row generation for the cuts."""

from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from policies.stage.backends.library.certificate import Attempt, CostToGo
from policies.stage.program.clock import OutOfTime, seconds_left
from policies.stage.program.scaled import Data, Program
from policies.stage.program.ties import tie_weights
from policies.stage.subproblems.batch import Status

BARRIER_ROWS = 30_000
"""Above this many rows, as in a whole day of a large grid, HiGHS's interior point beats even a warm simplex."""

# Every round of row generation adds a cut, so it ends anyway; the cap only bounds the time when it goes badly.
_MAX_ROUNDS = 1000
# Adding a few of the most violated cuts saves calls of HiGHS, while adding all would fill the model with slack rows.
_CUTS_PER_ROUND = 3
# Only the endings that decide a subproblem are listed, so that any other counts as FAILED and goes to the fallback.
_VERDICTS = {
    highspy.HighsModelStatus.kOptimal: Status.SOLVED,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}


def new_highs(
    matrix: sparse.sparray, rows: tuple[np.ndarray, np.ndarray], cost: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]
) -> highspy.Highs:
    """A silent, single-threaded HiGHS holding a linear program, with tolerances well inside the certificate's."""
    model = highspy.Highs()
    options = {
        "output_flag": False,
        "threads": 1,
        "small_matrix_value": 1e-12,
        "simplex_iteration_limit": 10_000_000,
        "primal_feasibility_tolerance": 1e-9,
        "dual_feasibility_tolerance": 1e-9,
    }
    for name, value in options.items():
        model.setOptionValue(name, value)
    by_row = sparse.csr_array(matrix)
    model.addCols(len(cost), cost, *bounds, 0, [], [], [])
    model.addRows(by_row.shape[0], *rows, by_row.nnz, by_row.indptr[:-1], by_row.indices, by_row.data)
    return model


def verdict(model: highspy.Highs, has_integers: bool = False) -> Status:
    """Run HiGHS for the time that is left, and say how it ended."""
    if (left := seconds_left()) <= 0:
        raise OutOfTime
    # For a linear program the limit counts all the runs of the model (github.com/ERGO-Code/HiGHS/issues/1477).
    model.setOptionValue("time_limit", left if has_integers else model.getRunTime() + left)
    if model.run() == highspy.HighsStatus.kError:
        # HiGHS refuses a thread count other than the one that earlier code started its scheduler with.
        model.setOptionValue("threads", 0)
        model.run()
    if model.getModelStatus() == highspy.HighsModelStatus.kUnboundedOrInfeasible:
        model.setOptionValue("presolve", "off")
        model.run()
    # HiGHS keeps the first thread count that it is run with, and would refuse the host program any other.
    highspy.Highs.resetGlobalScheduler(False)
    if model.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
        raise OutOfTime
    return _VERDICTS.get(model.getModelStatus(), Status.FAILED)


class Start(NamedTuple):
    """A basis for a model of this `structure`, whose last rows are these `cuts`. It is a hint, never trusted."""

    structure: int
    cuts: list[int]
    basis: highspy.HighsBasis

    def __reduce__(self) -> tuple[Any, ...]:
        sides = (bytes(map(int, statuses)) for statuses in (self.basis.col_status, self.basis.row_status))
        return _unpickled_start, (self.structure, self.cuts, *sides)


def _unpickled_start(structure: int, cuts: list[int], columns: bytes, rows: bytes) -> Start:
    basis = highspy.HighsBasis()
    kinds = list(map(highspy.HighsBasisStatus, range(5)))
    basis.col_status, basis.row_status = ([kinds[code] for code in codes] for codes in (columns, rows))
    basis.valid = True
    basis.alien = False
    return Start(structure, cuts, basis)


class WarmModel:
    """A HiGHS model that is edited from one problem to the next. Cuts get a row only once they are violated.

    The incoming state is moved to the right-hand side, so that a random coefficient on it spares the factorisation.
    """

    def __init__(self, program: Program, structure: int, data: Data) -> None:
        self.program = program
        self.structure = structure
        self._is_incoming = program.columns // program.n_states == 1
        self.data = data = self._without_incoming(data)
        self.cuts: list[int] = []
        self._were_active: set[int] = set()
        shape = program.n_rows, program.n_columns + 1
        matrix = sparse.csr_array((data.matrix, program.columns, program.row_starts), shape=shape)
        bounds = np.append(data.lower, -np.inf), np.append(data.upper, np.inf)
        self.highs = new_highs(matrix, (self._row_lower(data), data.rhs), np.append(data.cost, 1.0), bounds)
        self.highs.setOptionValue("presolve", "on" if program.n_rows > BARRIER_ROWS else "off")
        # The program is scaled already, and exact steepest-edge weights would be rebuilt for every added row.
        self.highs.setOptionValue("simplex_scale_strategy", 0)
        self.highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)

    def expect_new_costs(self) -> None:
        """Let HiGHS take the primal simplex whenever only the costs have changed."""
        self.highs.setOptionValue("simplex_strategy", 0)

    def _without_incoming(self, data: Data) -> Data:
        program = self.program
        is_incoming = self._is_incoming
        moved = np.bincount(
            program.rows[is_incoming],
            data.matrix[is_incoming] * data.lower[program.columns[is_incoming]],
            program.n_rows,
        )
        return data._replace(matrix=np.where(is_incoming, 0.0, data.matrix), rhs=data.rhs - moved)

    def _row_lower(self, data: Data) -> np.ndarray:
        return np.where(self.program.is_inequality[self.structure], -np.inf, data.rhs)

    def update(self, data: Data) -> None:
        """Change what differs, within the same structure."""
        old = self.data
        data = self._without_incoming(data)
        self.data = data
        entries = np.flatnonzero(data.matrix != old.matrix)
        for entry in zip(
            *(array[entries].tolist() for array in (self.program.rows, self.program.columns, data.matrix))
        ):
            self.highs.changeCoeff(*entry)
        rows = np.flatnonzero(data.rhs != old.rhs)
        if rows.size:
            self.highs.changeRowsBounds(len(rows), rows, self._row_lower(data)[rows], data.rhs[rows])
        columns = np.flatnonzero(data.cost != old.cost)
        if columns.size:
            self.highs.changeColsCost(len(columns), columns, data.cost[columns])
        columns = np.flatnonzero((data.lower != old.lower) | (data.upper != old.upper))
        if columns.size:
            self.highs.changeColsBounds(len(columns), columns, data.lower[columns], data.upper[columns])

    def _add_cuts(self, cost_to_go: CostToGo, cuts: np.ndarray) -> None:
        entries = np.column_stack([cost_to_go.slopes[cuts], np.full(len(cuts), -1.0)])
        rows, axes = np.nonzero(entries)
        columns = np.where(axes < self.program.n_states, axes, self.program.n_columns)
        sides = np.full(len(cuts), -np.inf), -cost_to_go.intercepts[cuts]
        firsts = np.searchsorted(rows, np.arange(len(cuts)))
        self.highs.addRows(len(cuts), *sides, len(rows), firsts, columns, entries[rows, axes])
        self.cuts += cuts.tolist()

    def _drop_cuts(self, places: list[int]) -> None:
        self.highs.deleteRows(len(places), self.program.n_rows + np.array(places, dtype=np.int32))
        self.cuts = np.delete(self.cuts, places).tolist()

    def begin_from(self, start: Start, cost_to_go: CostToGo) -> None:
        """Take up `start`, whose cuts may be those of another node."""
        if self.cuts:
            self._drop_cuts(list(range(len(self.cuts))))
        self._add_cuts(cost_to_go, np.minimum(start.cuts, len(cost_to_go.intercepts) - 1))
        self._were_active = set()
        self.highs.setBasis(start.basis)

    def as_start(self) -> Start:
        """The basis after a solve, without the cuts that were slack in every solve so far."""
        if idle := [place for place in range(len(self.cuts)) if place not in self._were_active]:
            self._drop_cuts(idle)
        self._were_active = set(range(len(self.cuts)))
        return Start(self.structure, list(self.cuts), self.highs.getBasis())

    def solve(self, cost_to_go: CostToGo) -> Attempt:
        """Solve, add the most violated cuts as rows, and repeat until no cut is violated."""
        n_rows = self.program.n_rows
        n_states = self.program.n_states
        if not self.cuts:
            heights = cost_to_go.intercepts + cost_to_go.slopes @ self.data.lower[self.program.incoming]
            self._add_cuts(cost_to_go, heights.argmax(keepdims=True))
        for count in range(_MAX_ROUNDS):
            if n_rows > BARRIER_ROWS:
                self.highs.setOptionValue("solver", "simplex" if count else "ipm")
            status = verdict(self.highs)
            if status == Status.UNBOUNDED:
                # A cut that has no row yet may bound the problem.
                rest = np.setdiff1d(np.arange(len(cost_to_go.slopes)), self.cuts)
                if rest.size:
                    self._add_cuts(cost_to_go, rest)
                    continue
            if status != Status.SOLVED:
                return Attempt(status)
            solution = self.highs.getSolution()
            primal = np.array(solution.col_value)
            excess = cost_to_go.intercepts + cost_to_go.slopes @ primal[:n_states] - primal[-1]
            tolerance = 1e-9 + 1e-11 * abs(primal[-1])
            excess_in_model = excess[self.cuts]
            excess[self.cuts] = 0
            violated = np.flatnonzero(excess > tolerance)
            if not violated.size:
                dual = np.array(solution.row_dual)
                self._were_active.update(np.flatnonzero(excess_in_model > -1e3 * tolerance).tolist())
                return Attempt(status, primal[:-1], dual[:n_rows], np.array(self.cuts), -dual[n_rows:])
            self._add_cuts(cost_to_go, violated[np.argsort(-excess[violated])[:_CUTS_PER_ROUND]])
        return Attempt(Status.FAILED)

    def break_ties(self, cost_to_go: CostToGo, optimum: Attempt) -> Attempt:
        """Just after `solve` gave `optimum`: the point that the tie rule picks, with the same duals."""
        # The interior point starts from nothing, so its solution depends on nothing else anyway.
        if optimum.status != Status.SOLVED or self.program.n_rows > BARRIER_ROWS:
            return optimum
        highs = self.highs
        data = self.data
        solution = self.highs.getSolution()
        is_open = np.concatenate([data.lower < data.upper, [True], self.program.is_inequality[self.structure]])
        is_open = np.pad(is_open, (0, len(self.cuts)), constant_values=True)
        is_held = is_open & (np.abs(np.append(solution.col_dual, solution.row_dual)) > 1e-9)
        basic = highs.getBasicVariables()[1]
        width = len(data.cost) + 1
        is_open[np.where(basic < 0, width - 1 - basic, basic)] = False
        if not (is_open & ~is_held).any():
            return optimum
        # Hold whatever has a nonzero multiplier, which leaves the optimal face, and minimise the tie weights over that.
        columns = np.flatnonzero(is_held[: width - 1])
        rows = np.flatnonzero(is_held[width:])
        sides = np.append(data.rhs, -cost_to_go.intercepts[self.cuts])[rows]
        highs.changeColsBounds(len(columns), columns, optimum.primal[columns], optimum.primal[columns])
        highs.changeRowsBounds(len(rows), rows, sides, sides)
        highs.changeColsCost(width, np.arange(width), np.append(self._tie_costs(), 0.0))
        settled = self.solve(cost_to_go)
        highs.changeColsBounds(len(columns), columns, data.lower[columns], data.upper[columns])
        highs.changeRowsBounds(len(rows), rows, np.full(len(rows), -np.inf), sides)
        highs.changeColsCost(width, np.arange(width), np.append(data.cost, 1.0))
        return optimum._replace(primal=settled.primal) if settled.status == Status.SOLVED else Attempt(Status.FAILED)

    def _tie_costs(self) -> np.ndarray:
        program = self.program
        columns, slacks = (weights[self.structure] for weights in tie_weights(program))
        return columns - np.bincount(program.columns, slacks[program.rows] * self.data.matrix, program.n_columns)
