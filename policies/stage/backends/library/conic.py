"""Subproblems with curved costs or cones: by Clarabel, with SCS as the second opinion."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scs
from scipy import sparse

from policies.stage.backends.library.certificate import Attempt, CostToGo
from policies.stage.backends.library.cones import cone_rows, rows_of_cones
from policies.stage.program.clock import check_deadline, seconds_left
from policies.stage.program.scaled import Data, Program
from policies.stage.program.structure import CONES, Cone, Part, Structure
from policies.stage.subproblems.batch import Status

# Only the endings that decide a subproblem are listed, so that any other, even a new one, counts as FAILED.
_ENDINGS = {"Solved": Status.SOLVED, "PrimalInfeasible": Status.INFEASIBLE, "DualInfeasible": Status.UNBOUNDED}
# SCS's status codes. Its "solved, inaccurate" (2) counts as solved, since the certificate is the judge.
_SCS_ENDINGS = {1: Status.SOLVED, 2: Status.SOLVED, -1: Status.UNBOUNDED, -2: Status.INFEASIBLE}
# Scaled solutions are near one, so a scaled limit beyond this is first tried as no limit at all.
_DISTANT = 1e6
# The solvers' rays are accurate to about 1e-8 of their length, and a false one is wrong by most of it.
_RAY_ERROR = 1e-4


class _Matrix(NamedTuple):
    """As much of a CSC matrix as Clarabel reads. SciPy would take longer to build one than Clarabel to solve."""

    data: list[float]
    indices: list[int]
    indptr: list[int]
    shape: tuple[int, int]
    has_canonical_format: bool = True

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, shape: tuple[int, int]) -> "_Matrix":
        order = np.flatnonzero(entries)
        order = order[(columns[order] * shape[0] + rows[order]).argsort()]
        starts = np.searchsorted(columns[order], np.arange(shape[1] + 1))
        return cls(entries[order].tolist(), rows[order].tolist(), starts.tolist(), shape)

    def in_scipy(self) -> sparse.csc_matrix:
        return sparse.csc_matrix(self[:3], self.shape, dtype=float)


class _Form(NamedTuple):
    """Least `z @ hessian @ z / 2 + cost @ z`, with `sides - matrix @ z` zero, then not negative, then in `cones`.

    `places` is where the stage's rows went, and then the cuts'. The last column is the cuts' epigraph.
    """

    hessian: _Matrix
    cost: np.ndarray
    matrix: _Matrix
    sides: np.ndarray
    n_zero: int
    n_linear: int
    cones: tuple[Cone, ...]
    places: np.ndarray


def _bounded(data: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each column is fixed, and the columns that need a row for a lower and for an upper bound."""
    is_fixed = data.lower == data.upper
    return is_fixed, np.flatnonzero(np.isfinite(data.lower) & ~is_fixed), np.flatnonzero(np.isfinite(data.upper))


def _sides(
    data: Data, cost_to_go: CostToGo, places: np.ndarray, lower_bounded: np.ndarray, upper_bounded: np.ndarray
) -> np.ndarray:
    # The cuts' common level would only blunt the solver's relative tolerance.
    levels = cost_to_go.intercepts.max() - cost_to_go.intercepts
    sides = np.zeros(len(places))
    linear = np.concatenate([data.rhs, levels, -data.lower[lower_bounded], data.upper[upper_bounded]])
    sides[places[: len(linear)]] = linear
    return sides


def _form(program: Program, structure: int, data: Data, cost_to_go: CostToGo) -> _Form:
    n_cuts, n_states = cost_to_go.slopes.shape
    width = program.n_columns + 1
    cones = cone_rows(program, structure)
    is_fixed, lower_bounded, upper_bounded = _bounded(data)
    # Rows in the order: the stage's, the cuts', then one for each bound and each entry of a cone.
    bounded = np.concatenate([lower_bounded, upper_bounded])
    is_zero = np.concatenate(
        [~program.is_inequality[structure], np.zeros(n_cuts + len(lower_bounded), bool), is_fixed[upper_bounded]]
    )
    height = program.n_rows + n_cuts + len(bounded) + cones.n_rows
    # Conic solvers want the equalities first, then the inequalities, then the cones.
    places = np.empty(height, dtype=int)
    places[np.argsort(~is_zero, kind="stable")] = np.arange(len(is_zero))
    places[len(is_zero) :] = np.arange(len(is_zero), height)
    cut, axis = np.divmod(np.arange(n_cuts * (n_states + 1)), n_states + 1)
    bound_rows = program.n_rows + n_cuts + np.arange(len(bounded))
    rows = np.concatenate([program.rows, program.n_rows + cut, bound_rows, len(is_zero) + cones.rows])
    columns = np.concatenate([program.columns, np.where(axis < n_states, axis, width - 1), bounded, cones.columns])
    cut_entries = np.concatenate([cost_to_go.slopes, np.full((n_cuts, 1), -1.0)], axis=1).ravel()
    entries = np.concatenate(
        [data.matrix, cut_entries, np.full(len(lower_bounded), -1.0), np.ones(len(upper_bounded)), -cones.factors]
    )
    sides = _sides(data, cost_to_go, places, lower_bounded, upper_bounded)
    matrix = _Matrix.of(places[rows], columns, entries, (height, width))
    cost = np.append(data.cost, 1.0)
    return _Form(_hessian(data, cost_to_go), cost, matrix, sides, int(is_zero.sum()), len(is_zero), cones.cones, places)


def _hessian(data: Data, cost_to_go: CostToGo) -> _Matrix:
    axes = np.arange(len(data.cost))
    diagonal = data.curvature.copy()
    parts = [(axes, axes, diagonal)]
    if cost_to_go.hessian is not None:
        diagonal[: len(cost_to_go.hessian)] += cost_to_go.hessian.diagonal()
        above = np.triu_indices(len(cost_to_go.hessian), 1)
        parts.append((*above, cost_to_go.hessian[above]))
    rows, columns, entries = map(np.concatenate, zip(*parts))
    width = len(axes) + 1
    return _Matrix.of(rows, columns, entries, (width, width))


def _clarabel_cone(cone: Cone) -> Any:
    if cone.kind == "exponential":
        return clarabel.ExponentialConeT()
    if cone.kind == "second-order":
        return clarabel.SecondOrderConeT(len(cone.columns))
    return clarabel.PowerConeT(cone.powers[0])


def _clarabel(form: _Form, accuracy: float, **changes: Any) -> Any:
    check_deadline()
    settings = clarabel.DefaultSettings()
    settings.time_limit = seconds_left()
    settings.verbose = False
    settings.max_threads = 1
    settings.max_iter = 200
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
    for name, value in changes.items():
        setattr(settings, name, value)
    cones = [
        clarabel.ZeroConeT(form.n_zero),
        clarabel.NonnegativeConeT(form.n_linear - form.n_zero),
        *map(_clarabel_cone, form.cones),
    ]
    return clarabel.DefaultSolver(form.hessian, form.cost.tolist(), form.matrix, form.sides.tolist(), cones, settings)


def _by_clarabel(form: _Form, accuracy: float) -> tuple[Status, Any, Any, Any]:
    result = _clarabel(form, accuracy).solve()
    ending = str(result.status)
    is_undecided = ending.removeprefix("Almost") not in _ENDINGS
    if ending == "MaxIterations" or (form.cones and is_undecided):
        # Its long steps cycle on about one of Uruguay's subproblems in a million, and shorter ones do not.
        result = _clarabel(form, accuracy, max_step_fraction=0.8).solve()
    return _ENDINGS.get(str(result.status).removeprefix("Almost"), Status.FAILED), result.x, result.z, result.s


def _by_scs(form: _Form, accuracy: float) -> tuple[Status, Any, Any, Any]:
    """It takes the cones kind by kind."""
    kinds = np.repeat([CONES.index(cone.kind) for cone in form.cones], [len(cone.columns) for cone in form.cones])
    order = np.append(np.full(form.n_linear, -1), kinds).argsort(kind="stable")
    second, exponential, power = ([cone for cone in form.cones if cone.kind == kind] for kind in CONES)
    cones = {
        "z": form.n_zero,
        "l": form.n_linear - form.n_zero,
        "ep": len(exponential),
        "q": [len(cone.columns) for cone in second],
        "p": [cone.powers[0] for cone in power],
    }
    data = {
        "P": form.hessian.in_scipy(),
        "A": form.matrix.in_scipy()[order].tocsc(),
        "b": form.sides[order],
        "c": form.cost,
    }
    check_deadline()
    # To SCS, a limit of zero is none.
    limits = {"max_iters": 50_000, "time_limit_secs": np.nan_to_num(max(seconds_left(), 1e-3), posinf=0.0)}
    found = scs.solve(data, cones, verbose=False, eps_abs=accuracy, eps_rel=accuracy, **limits)
    status = _SCS_ENDINGS.get(found["info"]["status_val"], Status.FAILED)
    places = order.argsort()
    return status, found["x"], found["y"][places], found["s"][places]


def _attempt(
    program: Program, form: _Form, cost_to_go: CostToGo, status: Status, primal: Any, dual: Any, slack: Any
) -> Attempt:
    n_rows = program.n_rows
    n_cuts = len(cost_to_go.intercepts)
    dual = np.array(dual)
    by_row = dual[form.places[: n_rows + n_cuts]]
    in_cones = np.array(slack[form.n_linear :]), dual[form.n_linear :]
    return Attempt(status, np.array(primal[:-1]), -by_row[:n_rows], np.arange(n_cuts), by_row[n_rows:], in_cones)


def _by_cautious_clarabel(form: _Form, accuracy: float) -> tuple[Status, Any, Any, Any]:
    """For a feasible set with almost no interior, where the usual regularisation leaves too large a residual."""
    result = _clarabel(form, accuracy, max_step_fraction=0.8, static_regularization_constant=1e-12).solve()
    return _ENDINGS.get(str(result.status).removeprefix("Almost"), Status.FAILED), result.x, result.z, result.s


def by_conic_solver(
    program: Program, structure: int, data: Data, cost_to_go: CostToGo, solver: str, accuracy: float
) -> Attempt:
    """A FAILED attempt has a point too, which may still pass the certificate."""
    solve = {"clarabel": _by_clarabel, "cautious clarabel": _by_cautious_clarabel, "scs": _by_scs}[solver]

    def attempt_on(given: Data) -> Attempt:
        form = _form(program, structure, given, cost_to_go)
        return _attempt(program, form, cost_to_go, *solve(form, accuracy))

    # An interior point method starts between the limits, so one that is a mere placeholder ruins its accuracy.
    is_distant = program.is_inequality[structure] & (data.rhs > _DISTANT)
    lower = np.where(data.lower < -_DISTANT, -np.inf, data.lower)
    upper = np.where(data.upper > _DISTANT, np.inf, data.upper)
    if is_distant.any() or (lower != data.lower).any() or (upper != data.upper).any():
        matrix = data.matrix * ~is_distant[program.rows]
        near = attempt_on(
            data._replace(matrix=matrix, rhs=np.where(is_distant, 1.0, data.rhs), lower=lower, upper=upper)
        )
        activity = np.bincount(program.rows, data.matrix * near.primal[program.columns], program.n_rows)
        is_beyond = (lower != data.lower) & (near.primal < data.lower) | (upper != data.upper) & (
            near.primal > data.upper
        )
        if near.status == Status.SOLVED and not is_beyond.any() and (activity <= data.rhs)[is_distant].all():
            return near._replace(dual=near.dual * ~is_distant)
    attempt = attempt_on(data)
    if attempt.status == Status.UNBOUNDED and not _is_ray(program, structure, data, attempt.primal):
        return attempt._replace(status=Status.FAILED)
    return attempt


def _is_ray(program: Program, structure: int, data: Data, direction: np.ndarray) -> bool:
    """Whether no bound, linear row or curvature stops `direction`, a solver's proof of unboundedness."""
    moves = direction / (np.abs(direction).max() or 1.0)
    terms = data.matrix * moves[program.columns]
    change, size = (np.bincount(program.rows, each, program.n_rows) for each in (terms, np.abs(data.matrix)))
    change = np.where(program.is_inequality[structure], change, np.abs(change))
    is_stopped = (moves > _RAY_ERROR) & np.isfinite(data.upper) | (moves < -_RAY_ERROR) & np.isfinite(data.lower)
    is_stopped |= (np.abs(moves) > _RAY_ERROR) & (data.curvature > 0)
    return not is_stopped.any() and bool((change <= _RAY_ERROR * size).all())


def solve_unscaled(structure: Structure) -> np.ndarray:
    """(n_columns,) a quick, uncertified solution of a stage that has no parameters, bounds or states; or NaN."""
    n_columns = structure.n_columns
    entries, rhs, cost, curvature = (structure.terms.where(structure.terms.part == part) for part in Part if part < 4)
    cones = rows_of_cones(structure.cones, np.ones(n_columns))
    places = np.argsort(structure.is_inequality, kind="stable").argsort()
    height = structure.n_rows + cones.n_rows
    rows = np.append(places[entries.row], structure.n_rows + cones.rows)
    positions, index = np.unique(rows * n_columns + np.append(entries.column, cones.columns), return_inverse=True)
    summed = np.bincount(index, np.append(entries.weight, -cones.factors), len(positions))
    axes = np.arange(n_columns)
    form = _Form(
        _Matrix.of(axes, axes, np.bincount(curvature.column, curvature.weight, n_columns), (n_columns, n_columns)),
        np.bincount(cost.column, cost.weight, n_columns),
        _Matrix.of(*np.divmod(positions, n_columns), summed, (height, n_columns)),
        np.bincount(places[rhs.row], rhs.weight, height),
        int((~structure.is_inequality).sum()),
        structure.n_rows,
        cones.cones,
        places,
    )
    result = _clarabel(form, 1e-8).solve()
    return np.array(result.x) if str(result.status) == "Solved" else np.full(n_columns, np.nan)


class KeptCones:
    """A quick first try for a run of subproblems: Clarabel is set up again only when more than the sides change."""

    def __init__(self, program: Program, structure: int, cost_to_go: CostToGo) -> None:
        self._program = program
        self._structure = structure
        self._future = cost_to_go
        self._key = b""

    def solve(self, data: Data) -> Attempt:
        """Always claims success, since the certificate is the judge."""
        check_deadline()
        bounded = _bounded(data)
        _, lower_bounded, upper_bounded = bounded
        key = b"".join(array.tobytes() for array in (data.matrix, data.cost, data.curvature, *bounded))
        if key != self._key:
            self._key = key
            self._form = _form(self._program, self._structure, data, self._future)
            self._solver = _clarabel(self._form, 1e-9, presolve_enable=False, iterative_refinement_enable=False)
        # Also after a fresh set-up, which rounds differently, so that the solution does not depend on the one before.
        self._solver.update(b=_sides(data, self._future, self._form.places, lower_bounded, upper_bounded).tolist())
        result = self._solver.solve()
        return _attempt(self._program, self._form, self._future, Status.SOLVED, result.x, result.z, result.s)
