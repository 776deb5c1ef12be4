"""`solve`: one subproblem as a JAX function. It calls a back end, attaches the derivative and unscales."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from fitting.additive import Additive
from fitting.family import ValueFunction
from fitting.planes import Planes
from markov.errors import InputError, unknown
from markov.public import public
from policies.stage.backends import linear
from policies.stage.backends.interface import BACKENDS, Backend, integers_or_cones
from policies.stage.backends.quadratic_models import choose
from policies.stage.derivative.conditions import differentiable
from policies.stage.program.handle import StageProgram
from policies.stage.program.scaled import Program
from policies.stage.subproblems.batch import ScaledSolutions, Status, Subproblems, Turn

INTERIOR_SIZE = 100
"""Under a curved stage cost, the dense normal equations lose to Clarabel above this many rows plus twice the states."""
SMOOTH_SIMPLEX_ROWS = 1000
"""Under a smooth value, the simplex's dense inverse is used up to this many rows (docs/reference/performance.md)."""


@public()
class Solution(NamedTuple):
    """A solved subproblem, in the user's units, as a minimisation.
    Every field is an array whose leading axes, written `...`, are the batch axes of the call. Where `status` reports a
    failure, the other fields are NaN.

    Attributes
    ----------
    state : array, shape (..., n_states)
        The outgoing state, in the states' units.
    cost : array, shape (...)
        The stage cost, in cost units.
    value : array, shape (...)
        The stage cost plus the cost-to-go at `state`, in cost units.
    gradient : array, shape (..., n_states)
        A subgradient of `value` in the incoming state, in cost units per unit of state. It is the slope of a cut.
    decisions : array, shape (..., n_columns)
        Every variable, in its own unit and in the program's order. `Policy.decide` gives them by name.
    reduced_costs : array, shape (..., n_columns)
        The derivative of `value` in each variable's active bound, in cost units per unit of that variable.
    duals : array, shape (..., n_rows)
        The derivative of `value` in each row's right-hand side, in cost units per unit of that row.
    status : array of int, shape (...)
        How each solve ended, as the values of `Status`.

    Examples
    --------
    >>> import jax
    >>> stock, bought = adp.State("stock", 0, 0, 1), cp.Variable(name="bought", nonneg=True)
    >>> balance = stock.outgoing == stock.incoming + bought - 1
    >>> stage = adp.Stage(cp.Parameter(name="price") * bought, [balance])
    >>> problem = adp.Problem(stage, stock, adp.independent({"price": [1, 5]}, n_stages=2))
    >>> policy = adp.train(problem, iterations=5)
    >>> with jax.enable_x64():
    ...     solution = adp.solve(problem.program, policy.values.take(0), [0.5], problem.parameters(0, {"price": 5}))
    ...     print(solution.cost, solution.gradient)
    2.5 [-5.]
    """

    state: Any
    cost: Any
    value: Any
    gradient: Any
    decisions: Any
    reduced_costs: Any
    duals: Any
    status: Any


def require_x64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError("this function needs float64: call it, and make its arrays, inside `with jax.enable_x64():`")


def require_derivatives(program: Program) -> None:
    if feature := integers_or_cones(program):
        raise InputError(
            f"a stage with {feature} has no derivatives here, and so no sensitivities or training by "
            "gradient; compare `with_design` runs, or use another class"
        )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_derivative(program: Program, numbers: Any, inputs: Any) -> Any:
    return numbers


@_without_derivative.defjvp
def _refuse(program: Program, primals: Any, tangents: Any) -> Any:
    require_derivatives(program)


def choose_backend(program: Program, value: ValueFunction, backend: str = "auto", smoothing: float = 0.0) -> str:
    """The name of the back end that `solve` uses, or an `InputError` if the one asked for does not apply."""
    if backend != "auto" and backend not in list(BACKENDS):
        raise InputError(unknown("back end", backend, ("auto", *BACKENDS)))
    can_smooth = backend == "auto" or BACKENDS[backend].can_smooth
    if not smoothing >= 0 or (smoothing and not can_smooth):
        raise InputError(f"smoothing must be 0, or positive with the back end 'interior'; got {smoothing}, {backend!r}")
    if backend == "auto":
        backend = _default_backend(program, value, smoothing)
    if message := BACKENDS[backend].refusal(program, value):
        raise InputError(message)
    return backend


def _default_backend(program: Program, value: ValueFunction, smoothing: float) -> str:
    """The fastest back end for this kind and size of subproblem (docs/reference/performance.md)."""
    if smoothing:
        return "interior"
    if integers_or_cones(program):
        return "highs"
    if isinstance(value, Planes):
        return linear.linear_backend(program)
    if isinstance(value, Additive):
        return "highs" if linear.linear_backend(program) == "highs" else "sparse"
    if program.is_linear:
        return "simplex" if program.n_rows <= SMOOTH_SIMPLEX_ROWS else "highs"
    return "interior" if program.n_rows + 2 * program.n_states <= INTERIOR_SIZE else "highs"


def solve(
    program: StageProgram,
    value: ValueFunction,
    state: ArrayLike,
    parameters: ArrayLike,
    *,
    structure: ArrayLike = 0,
    node: ArrayLike | None = None,
    backend: str = "auto",
    smoothing: float = 0.0,
) -> Solution:
    """Minimise the stage cost plus the cost-to-go `value` of the outgoing state.
    This is the subproblem of SDDP: minimise `cost(z) + value(outgoing)` over the stage's variables `z`, subject to its
    constraints at these `parameters` and to `incoming == state`. It works under `jit`, `vmap`, `scan` and `grad`, and
    must be called inside `with jax.enable_x64():`.

    Every solution is certified by its residuals and duality gap. One that fails is solved again by HiGHS or Clarabel
    and has the status `FALLBACK`. Nothing is raised for a subproblem without a solution: check `status`.

    Parameters
    ----------
    program : StageProgram
        The compiled stages, from `Problem.program`.
    value : ValueFunction
        The cost-to-go, from an outgoing state in the states' units to cost units. With `node`, it is a stack of them.
    state : array_like, shape (..., n_states)
        The incoming state, in the states' units. The batch axes of all arguments broadcast.
    parameters : array_like, shape (..., n_parameters)
        The stage's parameters for one outcome, each in its own unit, from `Problem.parameters`.
    structure : array_like of int, shape (...), default 0
        Which of the program's stage models applies, from `Problem.structure`.
    node : array_like of int, shape (...), optional
        Which member of the stack `value` applies. By default `value` is a single function.
    backend : {"auto", "simplex", "sparse", "interior", "highs"}, default "auto"
        The solver. The default chooses by the value's family and the program's size.
    smoothing : float, default 0.0
        A barrier weight, in cost units. If positive, the solution is the central point of that weight: feasible,
        within `smoothing` times the number of bounds of optimal, and smooth in everything. It has no fallback.

    Returns
    -------
    Solution
        The decisions, values, duals and status, each with the broadcast batch axes in front.

    Raises
    ------
    InputError
        If float64 is not enabled; if `state` or `parameters` ends in an axis of the wrong length; if `backend` is
        unknown, or it or `smoothing` does not apply to this stage and value; or if a stage with integers or cones is
        differentiated.
    NotImplementedError
        If a second derivative is taken.

    Examples
    --------
    >>> import jax
    >>> stock, bought = adp.State("stock", 0, 0, 1), cp.Variable(name="bought", nonneg=True)
    >>> balance = stock.outgoing == stock.incoming + bought - 1
    >>> stage = adp.Stage(cp.Parameter(name="price") * bought, [balance])
    >>> problem = adp.Problem(stage, stock, adp.independent({"price": [1, 5]}, n_stages=2))
    >>> policy = adp.train(problem, iterations=5)
    >>> with jax.enable_x64():
    ...     print(adp.solve(problem.program, policy.values.take(0), [0.0], problem.parameters(0)).value.round(6))
    [2. 8.]
    """
    return solve_program(program._program, value, state, parameters, structure, node, backend, smoothing)


def solve_program(
    program: Program,
    value: ValueFunction,
    state: ArrayLike,
    parameters: ArrayLike,
    structure: ArrayLike,
    node: ArrayLike | None,
    backend: str,
    smoothing: float,
) -> Solution:
    require_x64()
    backend = choose_backend(program, value, backend, smoothing)
    state = jnp.asarray(state, dtype=float)
    parameters = jnp.asarray(parameters, dtype=float)
    if state.shape[-1:] != (program.n_states,) or parameters.shape[-1:] != (program.n_parameters,):
        raise InputError(
            f"state and parameters must end in axes of {program.n_states} and {program.n_parameters}, "
            f"but their shapes are {state.shape} and {parameters.shape}"
        )
    if isinstance(value, Planes) and np.shape(value.slopes)[-2] != program.n_states:
        raise InputError(f"the cuts are in {np.shape(value.slopes)[-2]} states, but the stage has {program.n_states}")
    stack = jax.tree.map(jnp.asarray, value)
    if node is None:
        stack = jax.tree.map(lambda leaf: leaf[None], stack)
    subproblems = Subproblems(
        jnp.asarray(structure, dtype=int), jnp.asarray(0 if node is None else node, dtype=int), parameters, state
    )
    return _solve(program, BACKENDS[backend], smoothing / program.scales.cost, stack, subproblems)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(
    program: Program, backend: Backend, barrier: float, stack: ValueFunction, subproblems: Subproblems
) -> Solution:
    tails = [(), (), (program.n_parameters,), (program.n_states,)]
    batch = jnp.broadcast_shapes(*(array.shape[: array.ndim - len(tail)] for array, tail in zip(subproblems, tails)))
    count = jnp.zeros(batch).size
    subproblems = Subproblems._make(
        jnp.broadcast_to(a, batch + tail).reshape(count, *tail) for a, tail in zip(subproblems, tails)
    )
    # The simplex does not check its indices, and JAX would clamp them silently.
    n_nodes = len(jax.tree.leaves(stack)[0])
    structure = jnp.clip(subproblems.structure, 0, len(program.base) - 1)
    node = jnp.clip(subproblems.node, 0, n_nodes - 1)
    is_valid = (structure == subproblems.structure) & (node == subproblems.node)
    subproblems = subproblems._replace(structure=structure, node=node)
    turn = Turn(subproblems.parameters @ program.effects, subproblems.state @ (1 / program.state_scale))
    solutions, _ = solve_in_turn(program, backend, barrier, stack, subproblems, turn)
    solutions = solutions._replace(status=jnp.where(is_valid, solutions.status, int(Status.FAILED)))
    solution = certified_or_nan(unscale(program, subproblems.structure, solutions))
    return Solution._make(array.reshape(batch + array.shape[1:]) for array in solution)


def solve_in_turn(
    program: Program,
    backend: Backend,
    barrier: float,
    stack: ValueFunction,
    subproblems: Subproblems,
    turn: Turn,
    is_differentiable: bool = True,
) -> tuple[ScaledSolutions, tuple]:
    """The core of `solve`: a flat batch with valid indices, under tracing. Also returns the next `warm_start`.

    A program that is never differentiated compiles sooner without `is_differentiable`.
    """
    if turn.is_wanted is not None:
        first_wanted = jnp.argmax(turn.is_wanted)
        turn = turn._replace(is_wanted=turn.is_wanted.at[first_wanted].set(True))

    def solve_batch(stack: ValueFunction, subproblems: Subproblems, turn: Turn) -> tuple[ScaledSolutions, tuple]:
        return backend.solve_in_turn(program, stack, subproblems, barrier, turn)

    solutions, warm_start = _flattening(solve_batch)(*jax.lax.stop_gradient((stack, subproblems, turn)))
    if not is_differentiable:
        return solutions, warm_start
    if integers_or_cones(program):
        guarded = _without_derivative(program, solutions[:5], (stack, subproblems))
        return ScaledSolutions._make([*guarded, *solutions[5:]]), warm_start
    if turn.is_wanted is not None:
        # A padding row has no solution, and its NaN would reach the gradient even at weight zero, so it copies another.
        rows = jnp.where(turn.is_wanted, jnp.arange(len(turn.is_wanted)), first_wanted)
        subproblems, solutions = jax.tree.map(lambda array: array[rows], (subproblems, solutions))
    return differentiable(program, stack, subproblems, solutions, barrier), warm_start


def certified_or_nan(solution: Solution) -> Solution:
    """A traced batch, with NaN for every number of a subproblem that has no certified solution."""
    blanks = (jnp.nan,) * (len(solution) - 1)
    numbers = choose(jnp, solution.status <= int(Status.FALLBACK), solution[:-1], blanks)
    return Solution._make((*numbers, solution.status))


def unscale(program: Program, structure: Any, solutions: ScaledSolutions) -> Solution:
    """A batch of solutions in the user's units, in NumPy or JAX as they come."""
    rows, columns, cost = program.scales
    if len(rows) > 1:
        as_array: Callable = jnp.asarray if isinstance(structure, jax.Array) else np.asarray
        rows = as_array(rows)[structure]
        columns = as_array(columns)[structure]
    decisions = solutions.primal * columns
    reduced = solutions.reduced * (cost / columns)
    return Solution(
        state=decisions[:, : program.n_states],
        cost=solutions.cost * cost,
        value=(solutions.cost + solutions.cost_to_go) * cost,
        gradient=reduced[:, program.incoming],
        decisions=decisions,
        reduced_costs=reduced,
        duals=solutions.dual * cost / rows,
        status=solutions.status,
    )


def _flattening(
    solve_batch: Callable[..., tuple[ScaledSolutions, tuple]],
) -> Callable[..., tuple[ScaledSolutions, tuple]]:
    """`solve_batch` with a `vmap` rule that folds the new axis into its batch, so the back ends see one flat batch."""
    wrapped = jax.custom_batching.custom_vmap(solve_batch)

    @wrapped.def_vmap
    def fold(size: int, is_mapped: list, stack: ValueFunction, subproblems: Subproblems, turn: Turn) -> tuple:
        def spread(array: jax.Array, has_axis: bool) -> jax.Array:
            return array if has_axis else jnp.broadcast_to(array, (size, *array.shape))

        def merge(array: jax.Array) -> jax.Array:
            return array.reshape(size * array.shape[1], *array.shape[2:])

        subproblems = jax.tree.map(spread, subproblems, is_mapped[1])
        if any(jax.tree.leaves(is_mapped[0])):
            stack = jax.tree.map(spread, stack, is_mapped[0])
            offsets = jax.tree.leaves(stack)[0].shape[1] * jnp.arange(size)[:, None]
            stack = jax.tree.map(merge, stack)
            subproblems = subproblems._replace(node=subproblems.node + offsets)
        # A mapped warm start belongs to no one of the folded batches, so they start cold, and it passes by unused.
        is_warm_start_mapped = any(is_mapped[2].warm_start)
        by_row = jax.tree.map(merge, jax.tree.map(spread, tuple(turn[:3]), tuple(is_mapped[2][:3])))
        folded_turn = Turn._make((*by_row, () if is_warm_start_mapped else turn.warm_start))
        solutions, warm_start = wrapped(stack, jax.tree.map(merge, subproblems), folded_turn)
        unfolded = jax.tree.map(lambda array: array.reshape(size, len(array) // size, *array.shape[1:]), solutions)
        is_output_mapped = jax.tree.map(lambda _: True, solutions)
        if is_warm_start_mapped:
            return (unfolded, turn.warm_start), (is_output_mapped, is_mapped[2].warm_start)
        return (unfolded, warm_start), (is_output_mapped, (False,) * len(warm_start))

    return wrapped
