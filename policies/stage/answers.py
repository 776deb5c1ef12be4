"""What the back ends are asked and what they answer, and the certificate that an answer must pass."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from policies.stage.program import StageProgram

TOLERANCE = 1e-7
"""The largest relative primal residual, dual residual or duality gap that an answer may have."""


class Status(IntEnum):
    """How a stage problem ended. The first two are certified optimal; with the others, all numbers are NaN."""

    SOLVED = 0
    FALLBACK = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    FAILED = 4


class Queries(NamedTuple):
    """A batch of stage problems, along the first axis, in the user's units.

    `node` indexes the stack of value functions.
    """

    structure: Any
    node: Any
    parameters: Any
    state: Any


class PlaneTable(NamedTuple):
    """A stack of `Planes` as plain arrays: (n_nodes, n_states, capacity), (n_nodes, capacity) and (n_nodes,)."""

    slopes: Any
    intercepts: Any
    count: Any


class Answers(NamedTuple):
    """A batch of scaled solutions, along the first axis.

    Attributes
    ----------
    primal, reduced, dual
        (n, n_columns), (n, n_columns) and (n, n_rows). The last two are derivatives in the bounds and the rows.
    cost, future
        (n,) the stage's cost, and the value function at the outgoing state.
    planes, shares
        (n, n_states + 2) the planes that may be active, or -1, and their multipliers, which sum to one.
    """

    primal: Any
    reduced: Any
    dual: Any
    cost: Any
    future: Any
    planes: Any
    shares: Any
    status: Any


def n_slots(n_states: int) -> int:
    """At most n_states + 1 planes are active at a vertex, so one slot more is always free."""
    return n_states + 2


def empty_answers(program: StageProgram, count: int) -> Answers:
    columns, slots = (count, program.n_columns), (count, n_slots(program.n_states))
    return Answers(
        np.empty(columns),
        np.empty(columns),
        np.empty((count, program.n_rows)),
        np.empty(count),
        np.empty(count),
        np.empty(slots, dtype=np.int32),
        np.empty(slots),
        np.empty(count, dtype=np.int32),
    )


def store(answers: Answers, index: Any, answer: Answers, is_fallback: bool = False) -> None:
    for array, value in zip(answers, answer):
        array[index] = value
    if is_fallback and answer.status == Status.SOLVED:
        answers.status[index] = Status.FALLBACK


def optimality_error(
    xp: Any,
    reductions: tuple[Any, Any],
    point: Any,
    bounds: tuple[Any, Any],
    gradient: Any,
    dual: Any,
    rows: tuple[Any, Any],
    columns: tuple[Any, Any],
) -> Any:
    """The largest of the relative primal residual, dual residual and duality gap. Reduces over the first axis.

    Parameters
    ----------
    xp, reductions
        NumPy or `jax.numpy`, and its sum and maximum over the first axis.
    point, gradient
        A point within `bounds`, and the objective's gradient there.
    rows, columns
        `matrix @ point - rhs` and `gradient - matrix.T @ dual`, each with the sum of its terms' magnitudes.
    """
    (total, largest), (residual, row_size), (reduced, column_size) = reductions, rows, columns
    room = xp.where(reduced > 0, point - bounds[0], bounds[1] - point)
    # Against a far or missing bound, a reduced cost is judged as a dual residual, not by its product with the room.
    is_near = room < 1e3 * (1 + xp.abs(point))
    wrong_sign = xp.where(is_near, 0.0, xp.abs(reduced) / (1 + column_size))
    gap = total(xp.abs(reduced) * xp.where(is_near, room, 0.0)) + xp.abs(total(dual * residual))
    infeasibility = xp.maximum(largest(xp.abs(residual) / (1 + row_size)), largest(wrong_sign))
    return xp.maximum(infeasibility, gap / (1 + total(xp.abs(gradient * point))))
