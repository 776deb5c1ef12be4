"""The records that pass to and from the back ends: subproblems, cuts and scaled solutions."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from markov.public import public
from policies.stage.program.scaled import Program

TOLERANCE = 1e-7
"""The largest relative primal residual, dual residual or duality gap that a solution may have.

It is a hundred times the solvers' own tolerances, so that rounding alone does not send a solution to the fallback.
"""


@public()
class Status(IntEnum):
    """How the solve of a subproblem ended. `Solution.status` holds these as integers.
    The first two are certified optimal, so `status <= Status.FALLBACK` tests for success. With the others, all
    numbers of the solution are NaN.

    Attributes
    ----------
    SOLVED
        The chosen back end found a solution that passed the certificate.
    FALLBACK
        The first attempt failed, and a library solver then found a certified solution.
    INFEASIBLE
        No decision satisfies the constraints at this incoming state and outcome.
    UNBOUNDED
        The stage cost plus the cost-to-go has no lower bound.
    FAILED
        No solver gave a certified solution or a reason, or an input was NaN or an index out of range.

    Examples
    --------
    >>> adp.Status(0).name
    'SOLVED'
    """

    SOLVED = 0
    FALLBACK = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    FAILED = 4


class Subproblems(NamedTuple):
    """A batch of subproblems, along the first axis, in the user's units.

    `node` indexes the stack of value functions.
    """

    structure: Any
    node: Any
    parameters: Any
    state: Any


class CutTable(NamedTuple):
    """A stack of `Planes` as plain arrays: (n_nodes, n_states, capacity), (n_nodes, capacity) and (n_nodes,)."""

    slopes: Any
    intercepts: Any
    count: Any

    @classmethod
    def of(cls, stack: Any) -> "CutTable":
        """In the one layout for which the kernels are compiled. Another would make Numba compile them again."""
        arrays = zip((stack.slopes, stack.intercepts, stack.count), (float, float, np.int64))
        return cls._make(np.require(array, kind, ["C", "W", "E"]) for array, kind in arrays)


class ScaledSolutions(NamedTuple):
    """A batch of scaled solutions, along the first axis.

    Attributes
    ----------
    primal, reduced, dual
        (n, n_columns), (n, n_columns) and (n, n_rows). The last two are derivatives in the bounds and the rows.
    cost, cost_to_go
        (n,) the stage's cost, and the value function at the outgoing state.
    active_cuts, cut_multipliers
        (n, n_states + 2) the cuts that may be active, or -1, and their multipliers, which sum to one.
    duality_gap
        (n,) the duality gap. Less this, the value supports a valid cut, however large the numbers that were rounded.
    """

    primal: Any
    reduced: Any
    dual: Any
    cost: Any
    cost_to_go: Any
    active_cuts: Any
    cut_multipliers: Any
    duality_gap: Any
    status: Any


class Turn(NamedTuple):
    """How a traced batch may be solved quickly. A back end is free to ignore it.

    Attributes
    ----------
    outcome_keys, state_keys
        (n,) as for `alike_in_turn`. Zeros keep the given order within each node.
    is_wanted
        (n,) False for a row that only pads the batch; None if there is none. At least one must be wanted.
    warm_start
        What the back end returned after the last batch of the same program and shapes; empty to start cold.
    """

    outcome_keys: Any
    state_keys: Any
    is_wanted: Any = None
    warm_start: tuple = ()


def alike_in_turn(nodes: np.ndarray, outcome_keys: np.ndarray, state_keys: np.ndarray) -> np.ndarray:
    """An order of subproblems, node by node, in which neighbours share most of a basis. All arguments are (n,).

    Bands of `state_keys` stand for alike states. Outcomes run up one band and down the next.
    """
    count = len(nodes)
    n_bands = int(1 + count**0.5 / 2)
    ranks = state_keys.argsort(kind="stable").argsort()
    bands = ranks * n_bands // count
    return np.lexsort((np.where(bands % 2, -outcome_keys, outcome_keys), bands, nodes))


def n_cut_rows(n_states: int) -> int:
    """At most n_states + 1 cuts are active at a vertex, so one cut row more is always free."""
    return n_states + 2


def empty_solutions(program: Program, count: int, is_brief: bool = False) -> ScaledSolutions:
    """Brief solutions have room only for the states' columns, and for no duals."""
    column_shape = count, 2 * program.n_states if is_brief else program.n_columns
    cut_shape = count, n_cut_rows(program.n_states)
    return ScaledSolutions(
        np.empty(column_shape),
        np.empty(column_shape),
        np.empty((count, 0 if is_brief else program.n_rows)),
        np.empty(count),
        np.empty(count),
        np.empty(cut_shape, dtype=np.int32),
        np.empty(cut_shape),
        np.empty(count),
        np.empty(count, dtype=np.int32),
    )


def select(subproblems: Subproblems, rows: Any) -> Subproblems:
    """The subproblems at `rows`, which is any NumPy index."""
    return Subproblems._make(array[rows] for array in subproblems)


def as_fallback(solutions: ScaledSolutions) -> ScaledSolutions:
    """`solutions` with the status SOLVED changed to FALLBACK."""
    return solutions._replace(status=np.maximum(solutions.status, Status.FALLBACK))


def put_back(solutions: ScaledSolutions, order: np.ndarray) -> ScaledSolutions:
    """The solutions of subproblems that were taken in this `order` (n,), in their original order."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return ScaledSolutions._make(array.take(places, axis=0) for array in solutions)


def blank_unsolved(solutions: ScaledSolutions) -> None:
    """Overwrite with NaN the numbers of every solution that is not certified."""
    for array in solutions[:5]:
        array[solutions.status > Status.FALLBACK] = np.nan


def store(solutions: ScaledSolutions, index: Any, found: ScaledSolutions, is_fallback: bool = False) -> None:
    """Write `found` at `index`. Brief solutions take only the leading columns, for which they have room."""
    for array, value in zip(solutions, found):
        if array.ndim == 2 and np.ndim(value):
            array[index] = value[..., : array.shape[1]]
        else:
            array[index] = value
    if is_fallback and found.status == Status.SOLVED:
        solutions.status[index] = Status.FALLBACK
