"""Stage problems by the library solvers: HiGHS if linear, Clarabel if not. Their answers are certified too."""

from typing import NamedTuple

import clarabel
import highspy
import numpy as np
from scipy import sparse

from policies.stage.answers import TOLERANCE, Answers, Status, n_slots, optimality_error
from policies.stage.program import Data, StageProgram

_MAX_ROUNDS = 1000
_PLANES_A_ROUND = 3
_VERDICTS = {
    highspy.HighsModelStatus.kOptimal: Status.SOLVED,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}


class Future(NamedTuple):
    """A scaled value function, `max(intercepts + slopes @ x) + x @ hessian @ x / 2`. `slopes` is (n_planes, n_states)."""

    slopes: np.ndarray
    intercepts: np.ndarray
    hessian: np.ndarray | None = None


class Attempt(NamedTuple):
    """A solver's uncertified claim. `shares` are the multipliers of the planes listed in `planes`."""

    status: Status
    primal: np.ndarray = np.empty(0)
    dual: np.ndarray = np.empty(0)
    planes: np.ndarray = np.empty(0)
    shares: np.ndarray = np.empty(0)


def new_highs(
    matrix: sparse.sparray, rows: tuple[np.ndarray, np.ndarray], cost: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]
) -> highspy.Highs:
    """A silent, single-threaded HiGHS holding a linear program, with tolerances well inside the certificate's."""
    model = highspy.Highs()
    options = {"output_flag": False, "threads": 1, "small_matrix_value": 1e-12, "simplex_iteration_limit": 10_000_000}
    for name, value in (options | {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}).items():
        model.setOptionValue(name, value)
    by_row = sparse.csr_array(matrix)
    model.addCols(len(cost), cost, *bounds, 0, [], [], [])
    model.addRows(by_row.shape[0], *rows, by_row.nnz, by_row.indptr[:-1], by_row.indices, by_row.data)
    return model


def verdict(model: highspy.Highs) -> Status:
    """Run HiGHS and say how it ended."""
    if model.run() == highspy.HighsStatus.kError:
        # HiGHS refuses a thread count other than the one that earlier code started its scheduler with.
        model.setOptionValue("threads", 0)
        model.run()
    if model.getModelStatus() == highspy.HighsModelStatus.kUnboundedOrInfeasible:
        model.setOptionValue("presolve", "off")
        model.run()
    return _VERDICTS.get(model.getModelStatus(), Status.FAILED)


class WarmModel:
    """A HiGHS model that is edited from one problem to the next. Planes get a row only once they are violated."""

    def __init__(self, program: StageProgram, structure: int, data: Data) -> None:
        self.program, self.data, self.structure = program, data, structure
        self.planes: list[int] = []
        matrix = sparse.hstack([program._sparse_matrix(data.matrix), sparse.csr_array((program.n_rows, 1))])
        bounds = np.append(data.lower, -np.inf), np.append(data.upper, np.inf)
        self.highs = new_highs(matrix, (self._row_lower(data), data.rhs), np.append(data.cost, 1.0), bounds)
        self.highs.setOptionValue("presolve", "off")
        # The program is scaled already, and exact steepest-edge weights would be rebuilt for every added row.
        self.highs.setOptionValue("simplex_scale_strategy", 0)
        self.highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)

    def _row_lower(self, data: Data) -> np.ndarray:
        return np.where(self.program._is_inequality[self.structure], -np.inf, data.rhs)

    def update(self, data: Data) -> None:
        """Change what differs, within the same structure."""
        old, self.data = self.data, data
        for k in np.flatnonzero(data.matrix != old.matrix):
            self.highs.changeCoeff(self.program._rows[k], self.program._columns[k], data.matrix[k])
        if (rows := np.flatnonzero(data.rhs != old.rhs)).size:
            self.highs.changeRowsBounds(len(rows), rows, self._row_lower(data)[rows], data.rhs[rows])
        if (columns := np.flatnonzero(data.cost != old.cost)).size:
            self.highs.changeColsCost(len(columns), columns, data.cost[columns])
        if (columns := np.flatnonzero((data.lower != old.lower) | (data.upper != old.upper))).size:
            self.highs.changeColsBounds(len(columns), columns, data.lower[columns], data.upper[columns])

    def add_planes(self, future: Future, planes: np.ndarray) -> None:
        columns = np.append(np.arange(self.program.n_states), self.program.n_columns)
        for plane in planes:
            row = np.append(future.slopes[plane], -1.0)
            self.highs.addRow(
                -np.inf, -future.intercepts[plane], np.count_nonzero(row), columns[row != 0], row[row != 0]
            )
            self.planes.append(int(plane))

    def solve(self, future: Future) -> Attempt:
        n_rows, n_states = self.program.n_rows, self.program.n_states
        if not self.planes:
            heights = future.intercepts + future.slopes @ self.data.lower[self.program._incoming]
            self.add_planes(future, heights.argmax(keepdims=True))
        for _ in range(_MAX_ROUNDS):
            status = verdict(self.highs)
            if status == Status.UNBOUNDED and len(self.planes) < len(future.intercepts):
                self.add_planes(future, np.setdiff1d(np.arange(len(future.intercepts)), self.planes))
                continue
            if status != Status.SOLVED:
                return Attempt(status)
            solution = self.highs.getSolution()
            primal = np.array(solution.col_value)
            excess = future.intercepts + future.slopes @ primal[:n_states] - primal[-1]
            excess[self.planes] = 0
            violated = np.flatnonzero(excess > 1e-9 + 1e-11 * abs(primal[-1]))
            if not violated.size:
                dual = np.array(solution.row_dual)
                return Attempt(status, primal[:-1], dual[:n_rows], np.array(self.planes), -dual[n_rows:])
            self.add_planes(future, violated[np.argsort(-excess[violated])[:_PLANES_A_ROUND]])
        return Attempt(Status.FAILED)


def solve_conic(
    hessian: sparse.sparray,
    cost: np.ndarray,
    matrix: sparse.csr_array,
    rhs: np.ndarray,
    is_inequality: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    accuracy: float = 1e-11,
) -> tuple[Status, np.ndarray, np.ndarray]:
    """A quadratic program by Clarabel: its status, solution, and derivative in `rhs`."""
    lower, upper = bounds
    fixed = lower == upper
    has_lower, has_upper = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
    identity = sparse.eye_array(len(cost), format="csr")
    blocks = [identity[fixed], matrix[~is_inequality], matrix[is_inequality], -identity[has_lower], identity[has_upper]]
    sides = np.concatenate([lower[fixed], rhs[~is_inequality], rhs[is_inequality], -lower[has_lower], upper[has_upper]])
    n_equal = int(fixed.sum() + (~is_inequality).sum())
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, 200
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
    cones = [clarabel.ZeroConeT(n_equal), clarabel.NonnegativeConeT(len(sides) - n_equal)]
    stacked = sparse.csc_matrix(sparse.vstack(blocks))
    result = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.triu(hessian)), cost, stacked, sides, cones, settings
    ).solve()
    dual = np.empty(len(rhs))
    dual[np.argsort(is_inequality, kind="stable")] = -np.array(result.z)[fixed.sum() :][: len(rhs)]
    ending = str(result.status).removeprefix("Almost")
    statuses = {"Solved": Status.SOLVED, "PrimalInfeasible": Status.INFEASIBLE, "DualInfeasible": Status.UNBOUNDED}
    return statuses.get(ending, Status.FAILED), np.array(result.x), dual


def _by_clarabel(program: StageProgram, structure: int, data: Data, future: Future, accuracy: float) -> Attempt:
    n_planes, rest = len(future.intercepts), program.n_columns - program.n_states
    hessian = sparse.diags_array(np.append(data.curvature, 0.0))
    if future.hessian is not None:
        hessian = hessian + sparse.block_diag([future.hessian, sparse.csr_array((rest + 1, rest + 1))])
    planes = sparse.hstack([sparse.csr_array(future.slopes), sparse.csr_array((n_planes, rest))])
    matrix = sparse.block_array([[program._sparse_matrix(data.matrix), None], [planes, -np.ones((n_planes, 1))]])
    status, primal, dual = solve_conic(
        hessian,
        np.append(data.cost, 1.0),
        sparse.csr_array(matrix),
        # The planes' common level would only blunt the solver's relative tolerance.
        np.append(data.rhs, future.intercepts.max() - future.intercepts),
        np.append(program._is_inequality[structure], np.ones(n_planes, dtype=bool)),
        (np.append(data.lower, -np.inf), np.append(data.upper, np.inf)),
        accuracy,
    )
    # A solve that stalled just short of its own tolerance may still pass the certificate.
    claim = Status.SOLVED if status == Status.FAILED else status
    return Attempt(claim, primal[:-1], dual[: program.n_rows], np.arange(n_planes), -dual[program.n_rows :])


def certified(program: StageProgram, structure: int, data: Data, future: Future, attempt: Attempt) -> Answers | None:
    """The attempt as one answer, if it passes the certificate."""
    if attempt.status != Status.SOLVED or not attempt.shares.max() > 0:
        return None
    n_states, is_inequality = program.n_states, program._is_inequality[structure]
    point = np.maximum(np.minimum(attempt.primal, data.upper), data.lower)
    dual = np.where(is_inequality, np.minimum(attempt.dual, 0), attempt.dual)
    shares = np.maximum(attempt.shares, 0) / np.maximum(attempt.shares, 0).sum()
    heights = future.intercepts + future.slopes @ point[:n_states]
    bend = np.zeros(n_states) if future.hessian is None else future.hessian @ point[:n_states]
    gradient = data.cost + data.curvature * point
    gradient[:n_states] += shares @ future.slopes[attempt.planes] + bend
    flows, charges = data.matrix * point[program._columns], data.matrix * dual[program._rows]
    residual = np.bincount(program._rows, flows, program.n_rows) - data.rhs
    slack = np.where(is_inequality, np.maximum(-residual, 0), 0)
    row_size = np.bincount(program._rows, np.abs(flows), program.n_rows) + np.abs(data.rhs)
    reduced = gradient - np.bincount(program._columns, charges, program.n_columns)
    column_size = np.abs(gradient) + np.bincount(program._columns, np.abs(charges), program.n_columns)
    error = optimality_error(
        np,
        (np.sum, np.max),
        point,
        (data.lower, data.upper),
        gradient,
        dual,
        (residual + slack, row_size),
        (reduced, column_size),
    )
    slack_gap = heights.max() - shares @ heights[attempt.planes] - dual @ slack
    error = np.maximum(error, slack_gap / (1 + np.abs(gradient * point).sum() + abs(heights.max())))
    if not error <= TOLERANCE or (point - data.upper > TOLERANCE * (1 + np.abs(point))).any():
        return None
    active = np.argsort(-shares)[: n_slots(n_states)]
    padding = (0, n_slots(n_states) - len(active))
    return Answers(
        point,
        reduced,
        dual,
        (data.cost + data.curvature * point / 2) @ point + data.constant[0],
        heights.max() + bend @ point[:n_states] / 2,
        np.pad(attempt.planes[active], padding, constant_values=-1),
        np.pad(shares[active], padding),
        Status.SOLVED,
    )


def solve_afresh(program: StageProgram, structure: int, data: Data, future: Future) -> Answers:
    """One certified answer, trying each applicable solver and setting in turn; else NaN and the reason."""
    reasons = []
    is_usable = all(np.isfinite(part).all() for part in (*data[:4], *future[:2], data.lower[program._incoming]))
    is_usable = is_usable and not np.isnan(data.lower + np.minimum(data.upper, 0)).any()
    is_linear = future.hessian is None and not data.curvature.any()
    # The looser settings accept a state that rounding has left a hair outside the feasible set.
    for solver, accuracy in [("highs", 1e-9), ("highs", TOLERANCE / 2)] * is_linear + [
        ("clarabel", 1e-11),
        ("clarabel", 1e-9),
    ]:
        if not is_usable:
            break
        if solver == "highs":
            model = WarmModel(program, structure, data)
            model.highs.setOptionValue("primal_feasibility_tolerance", accuracy)
            model.highs.setOptionValue("simplex_scale_strategy", 2 if accuracy < 1e-8 else 0)
            attempt = model.solve(future)
        else:
            attempt = _by_clarabel(program, structure, data, future, accuracy)
        if answer := certified(program, structure, data, future, attempt):
            return answer
        reasons.append(attempt.status)
    reason = next((status for status in reasons if status in (Status.INFEASIBLE, Status.UNBOUNDED)), Status.FAILED)
    return Answers(np.nan, np.nan, np.nan, np.nan, np.nan, -1, np.nan, reason)


def solve_plain(program: StageProgram, structure: int, data: Data) -> tuple[Status, np.ndarray]:
    """The status and scaled solution of a problem with no value function, whose incoming state need not be fixed."""
    matrix, is_inequality = program._sparse_matrix(data.matrix), program._is_inequality[structure]
    if data.curvature.any():
        hessian = sparse.diags_array(data.curvature)
        return solve_conic(hessian, data.cost, matrix, data.rhs, is_inequality, (data.lower, data.upper), 1e-9)[:2]
    highs = new_highs(
        matrix, (np.where(is_inequality, -np.inf, data.rhs), data.rhs), data.cost, (data.lower, data.upper)
    )
    return verdict(highs), np.array(highs.getSolution().col_value)
