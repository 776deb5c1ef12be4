"""Quadratic stage problems by Clarabel."""

import clarabel
import numpy as np
from scipy import sparse

from policies.stage.library.certificate import Attempt, Future
from policies.stage.program.scaled import Data, Program
from policies.stage.queries.answers import Status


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
    upper_half, stacked = sparse.csc_matrix(sparse.triu(hessian)), sparse.csc_matrix(sparse.vstack(blocks))
    result = clarabel.DefaultSolver(upper_half, cost, stacked, sides, cones, settings).solve()
    if result.status == clarabel.SolverStatus.MaxIterations:
        # Its long steps cycle on about one of Uruguay's stage problems in a million, and shorter ones do not.
        settings.max_step_fraction = 0.8
        result = clarabel.DefaultSolver(upper_half, cost, stacked, sides, cones, settings).solve()
    dual = np.empty(len(rhs))
    dual[np.argsort(is_inequality, kind="stable")] = -np.array(result.z)[fixed.sum() :][: len(rhs)]
    ending = str(result.status).removeprefix("Almost")
    statuses = {"Solved": Status.SOLVED, "PrimalInfeasible": Status.INFEASIBLE, "DualInfeasible": Status.UNBOUNDED}
    return statuses.get(ending, Status.FAILED), np.array(result.x), dual


def by_clarabel(program: Program, structure: int, data: Data, future: Future, accuracy: float) -> Attempt:
    n_planes, rest = len(future.intercepts), program.n_columns - program.n_states
    hessian = sparse.diags_array(np.append(data.curvature, 0.0))
    if future.hessian is not None:
        hessian = hessian + sparse.block_diag([future.hessian, sparse.csr_array((rest + 1, rest + 1))])
    planes = sparse.hstack([sparse.csr_array(future.slopes), sparse.csr_array((n_planes, rest))])
    matrix = sparse.block_array([[program.sparse_matrix(data.matrix), None], [planes, -np.ones((n_planes, 1))]])
    status, primal, dual = solve_conic(
        hessian,
        np.append(data.cost, 1.0),
        sparse.csr_array(matrix),
        # The planes' common level would only blunt the solver's relative tolerance.
        np.append(data.rhs, future.intercepts.max() - future.intercepts),
        np.append(program.is_inequality[structure], np.ones(n_planes, dtype=bool)),
        (np.append(data.lower, -np.inf), np.append(data.upper, np.inf)),
        accuracy,
    )
    # A solve that stalled just short of its own tolerance may still pass the certificate.
    claim = Status.SOLVED if status == Status.FAILED else status
    return Attempt(claim, primal[:-1], dual[: program.n_rows], np.arange(n_planes), -dual[program.n_rows :])
