"""Why a CVXPY stage cannot be compiled, and where."""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp

from markov.errors import InputError


def check_stage(where: str, objective: cp.Minimize, constraints: Mapping[str, cp.Constraint]) -> None:
    """Refuse integer variables, and anything not convex or not DPP."""
    for name, part in _parts(objective, constraints):
        if not isinstance(part, cp.Minimize | cp.Constraint):
            raise InputError(f"{where}: {name} is {part!r:.60}, not a CVXPY constraint; does it hold a variable?")
        if isinstance(part, cp.FiniteSet):
            raise InputError(
                f"{where}: {name} holds a value to a finite set, and only convex stages are supported; "
                "bound it by the set's ends to solve the relaxation"
            )
        for variable in part.variables():
            if variable.attributes["integer"] or variable.attributes["boolean"]:
                raise InputError(
                    f"{where}: variable {variable.name()!r} in {name} is integer, and only convex stages are "
                    "supported; declare it continuous, with bounds, to solve the relaxation"
                )
        if not part.is_dcp():
            raise InputError(
                f"{where}: {name} is not convex by CVXPY's rules, at {_culprit(part, lambda e: e.is_dcp())!s:.200}; "
                "rewrite it with CVXPY's atoms, and declare the sign of any parameter that scales a curved term"
            )
        if not part.is_dcp(dpp=True):
            raise InputError(
                f"{where}: {name} is not DPP, at {_culprit(part, lambda e: e.is_dcp(dpp=True))!s:.200}; parameters "
                "may not multiply each other or divide, so pass the product or the reciprocal as one parameter"
            )


def refuse_cone(where: str, objective: cp.Minimize, constraints: Mapping[str, cp.Constraint]) -> InputError:
    """The error for a stage that needs more than linear constraints, naming the first part that does."""
    for name, part in _parts(objective, constraints):
        alone = cp.Problem(part) if part is objective else cp.Problem(cp.Minimize(0), [part])
        if cones := other_cones(alone.get_problem_data(cp.CLARABEL)[0]["param_prob"]):
            return InputError(
                f"{where}: {name}, {part!s:.200}, needs the cone {cones[0]}; only linear constraints and a linear or "
                "quadratic objective are supported, so approximate it by a maximum of affine pieces"
            )
    return InputError(f"{where}: a variable's attributes need a cone; only signs and bounds are supported")


def other_cones(compiled: Any) -> list[str]:
    return [kind for row in compiled.constraints if (kind := type(row).__name__) not in ("Zero", "NonNeg")]


def _parts(objective: cp.Minimize, constraints: Mapping[str, cp.Constraint]) -> list[tuple[str, Any]]:
    return [("the objective", objective), *((f"constraint {name!r}", part) for name, part in constraints.items())]


def _culprit(part: Any, is_sound: Callable[[Any], bool]) -> Any:
    """The smallest subexpression that is not sound."""
    return next((_culprit(argument, is_sound) for argument in part.args if not is_sound(argument)), part)
