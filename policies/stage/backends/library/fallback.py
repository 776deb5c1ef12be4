"""One subproblem from a cold start, by whichever library solver succeeds: the fallback of every back end."""

import numpy as np

from policies.stage.backends.library.certificate import Attempt, CostToGo, certified
from policies.stage.backends.library.conic import by_conic_solver
from policies.stage.backends.library.highs import WarmModel, new_highs, verdict
from policies.stage.program.clock import check_deadline
from policies.stage.program.scaled import Data, Program
from policies.stage.subproblems.batch import TOLERANCE, ScaledSolutions, Status

# Each solver with its accuracy, in the order in which they are tried. The looser setting accepts a state that rounding
# has left a hair outside the feasible set.
_FOR_LINEAR = [("highs", 1e-9), ("highs", TOLERANCE / 2)]
# SCS gives the second opinion on curved stages. It is slower, and therefore last.
_LAST_RESORTS = [("cautious clarabel", 1e-10), ("scs", 1e-10)]
_FOR_QUADRATIC = [("clarabel", 1e-11), ("clarabel", 1e-9), *_LAST_RESORTS]
_FOR_CONES = [("clarabel", 1e-9), ("clarabel", 1e-11), *_LAST_RESORTS]
# At a cone's tip, as for a root of zero, the multiplier is infinite, and so rounding alone leaves a gap.
_TOLERANCE_AT_A_TIP = 1e-3
# Scaled multipliers are usually near one, so a cone's multiplier above this is taken as the sign of a tip.
_MULTIPLIER_AT_A_TIP = 30.0


def _is_at_a_tip(claim: Attempt) -> bool:
    return bool(np.abs(claim.in_cones[1]).max(initial=0) > _MULTIPLIER_AT_A_TIP)


def solve_cold(program: Program, structure: int, data: Data, cost_to_go: CostToGo) -> ScaledSolutions:
    """One certified solution, trying each applicable solver and setting in turn; else NaN and the reason."""
    reasons = []
    claims = []
    is_usable = all(np.isfinite(part).all() for part in (*data[:4], *cost_to_go[:2], data.lower[program.incoming]))
    is_usable = is_usable and not np.isnan(data.lower + np.minimum(data.upper, 0)).any()
    if not is_usable:
        attempts = []
    elif program.structures[structure].cones:
        attempts = _FOR_CONES
    elif cost_to_go.hessian is None and not data.curvature.any():
        attempts = _FOR_LINEAR + _FOR_QUADRATIC
    else:
        attempts = _FOR_QUADRATIC
    for solver, accuracy in attempts:
        if solver == "scs" and Status.INFEASIBLE in reasons and program.is_linear:
            # At the edge of feasibility it would spend all its iterations, and agree.
            break
        if solver == "highs":
            model = WarmModel(program, structure, data)
            model.highs.setOptionValue("primal_feasibility_tolerance", accuracy)
            model.highs.setOptionValue("simplex_scale_strategy", 2 if accuracy < 1e-8 else 0)
            attempt = model.solve(cost_to_go)
        else:
            attempt = by_conic_solver(program, structure, data, cost_to_go, solver, accuracy)
        # A conic solve that stalled just short of its own tolerance may still pass the certificate.
        has_stalled = solver != "highs" and attempt.status == Status.FAILED
        claim = attempt._replace(status=Status.SOLVED) if has_stalled else attempt
        if solution := certified(program, structure, data, cost_to_go, claim):
            return solution._replace(status=Status.FALLBACK) if (solver, accuracy) in _LAST_RESORTS else solution
        # A solver that ran out of time has not failed.
        check_deadline()
        reasons.append(attempt.status)
        claims.append(claim)
        if reasons in ([Status.INFEASIBLE] * 2, [Status.UNBOUNDED] * 2):
            break
    for claim in filter(_is_at_a_tip, claims):
        if solution := certified(program, structure, data, cost_to_go, claim, _TOLERANCE_AT_A_TIP):
            return solution._replace(status=Status.FALLBACK)
    reason = next((status for status in reasons if status in (Status.INFEASIBLE, Status.UNBOUNDED)), Status.FAILED)
    return ScaledSolutions(np.nan, np.nan, np.nan, np.nan, np.nan, -1, np.nan, np.nan, reason)


def solve_plain(program: Program, structure: int, data: Data) -> tuple[Status, np.ndarray]:
    """The status and scaled solution of a problem with no value function, whose incoming state need not be fixed.

    Any integers are relaxed.
    """
    if data.curvature.any() or program.structures[structure].cones:
        return by_conic_solver(program, structure, data, CostToGo.zero(program.n_states), "clarabel", 1e-9)[:2]
    matrix = program.sparse_matrix(data.matrix)
    is_inequality = program.is_inequality[structure]
    highs = new_highs(
        matrix, (np.where(is_inequality, -np.inf, data.rhs), data.rhs), data.cost, (data.lower, data.upper)
    )
    return verdict(highs), np.array(highs.getSolution().col_value)
