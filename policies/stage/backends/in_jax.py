"""The solvers as traceable functions from a batch of subproblems to solutions: in JAX itself, or by callbacks."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from fitting.additive import Additive
from fitting.closed_form import ClosedForm, closed_form, has_closed_form
from fitting.family import Array, ValueFunction
from fitting.planes import Planes
from policies.stage.backends import linear, quadratic_models, segments, smooth
from policies.stage.backends.interior import batched_values
from policies.stage.backends.interior.form import standard_form
from policies.stage.backends.interior.mehrotra import gradient_at, minimise
from policies.stage.backends.quadratic_models import SmoothSolver, choose
from policies.stage.program.scaled import Program
from policies.stage.subproblems.batch import TOLERANCE, CutTable, ScaledSolutions, Status, Subproblems, n_cut_rows
from policies.stage.subproblems.callback import call_host

# The interior point solves this many subproblems at once: enough to vectorise, and few enough to fit the cache.
_CHUNK = 128
# Up to this many cuts all get a row. Every row enlarges the dense normal equations, so more are screened first.
_ALL_CUTS = 32


def cuts_on_host(
    program: Program, stack: Planes, subproblems: Subproblems, solver: linear.CutSolver
) -> ScaledSolutions:
    """Solve under cuts with a host back end's `solver`, in one callback."""
    table = CutTable(stack.slopes, stack.intercepts, stack.count)
    return call_host(
        functools.partial(linear.solve_in_order, program, solver=solver),
        program,
        len(subproblems.node),
        table,
        subproblems,
    )


def segments_on_host(
    program: Program, stack: Additive, subproblems: Subproblems, solver: linear.CutSolver
) -> ScaledSolutions:
    """Solve under additive values with a host back end's `solver`, in one callback."""
    solve = functools.partial(segments.solve, program, solver=solver)
    return call_host(solve, program, len(subproblems.node), stack, subproblems)


def by_interior(
    program: Program, stack: ValueFunction, subproblems: Subproblems, barrier: float, cuts: jax.Array | None = None
) -> ScaledSolutions:
    """`interior`, in chunks that fit the cache. A piecewise-linear value needs the `cuts` (n, n_cuts) to use."""
    count = len(subproblems.node)
    n_chunks = math.ceil(count / _CHUNK)
    chunk_size = math.ceil(count / n_chunks)
    # The last chunk is padded with copies of the last subproblem.
    rows = np.minimum(np.arange(n_chunks * chunk_size), count - 1).reshape(n_chunks, -1)
    chunks = jax.tree.map(lambda array: array[rows], (subproblems, cuts))
    solutions = jax.lax.map(lambda chunk: _interior_chunk(program, stack, barrier, *chunk), chunks)
    return jax.tree.map(lambda array: array.reshape(rows.size, *array.shape[2:])[:count], solutions)


def _interior_chunk(
    program: Program, stack: ValueFunction, barrier: float, subproblems: Subproblems, cuts: jax.Array | None
) -> ScaledSolutions:
    form = plain = standard_form(program, subproblems)
    if isinstance(stack, Planes) and cuts is not None:
        form = batched_values.add_cuts(form, program, stack, subproblems.node, cuts)
    value = batched_values.smooth_part(program, stack, subproblems.node)
    point, dual, error = minimise(form, value, barrier)
    reduced = gradient_at(form, value, point) - form.matrix.transposed.times(dual)
    primal = jnp.clip(point, form.lower, form.upper)
    cut_shape = (len(error), n_cut_rows(program.n_states))
    if cuts is None:
        active_cuts = jnp.full(cut_shape, -1, dtype=jnp.int32)
        cut_multipliers = jnp.zeros(cut_shape)
    else:
        active_cuts = cuts
        cut_multipliers = -dual[program.n_rows :].T
    return ScaledSolutions(
        primal=primal[: program.n_columns].T,
        reduced=reduced[: program.n_columns].T,
        dual=dual[: program.n_rows].T,
        cost=plain.objective(primal[: len(plain.cost)]),
        cost_to_go=batched_values.evaluator(program, stack, subproblems.node)(primal[: program.n_states]),
        active_cuts=active_cuts,
        cut_multipliers=cut_multipliers,
        duality_gap=jnp.zeros(len(error)),
        status=jnp.where(error <= TOLERANCE, int(Status.SOLVED), int(Status.FAILED)).astype(jnp.int32),
    )


def cuts_by_interior(program: Program, stack: Planes, subproblems: Subproblems, barrier: float) -> ScaledSolutions:
    """`interior` with cuts as rows: all of them if they are few, else those nearest to the exact solution."""
    capacity = stack.intercepts.shape[1]
    in_use = np.arange(capacity)[None] < stack.count[subproblems.node][:, None]

    def exact() -> ScaledSolutions:
        return cuts_on_host(program, stack, subproblems, linear.faster_solver(program))

    if capacity <= _ALL_CUTS:
        width = max(capacity, n_cut_rows(program.n_states))
        cuts = jnp.where(jnp.pad(in_use, ((0, 0), (0, width - capacity))), np.arange(width)[None], -1)
    else:
        vertex = exact()
        members = stack.take(subproblems.node)
        outgoing = vertex.primal[:, : program.n_states] * program.state_scale[None]
        heights = members.intercepts + jnp.einsum("bs,bsk->bk", outgoing, members.slopes)
        is_active = (vertex.active_cuts[:, :, None] == np.arange(capacity)[None, None]).any(axis=1)
        _, cuts = jax.lax.top_k(jnp.where(is_active, jnp.inf, heights), min(capacity, 2 * n_cut_rows(program.n_states)))
        cuts = jnp.where(jnp.take_along_axis(in_use, cuts, axis=1), cuts, -1)
    solutions = by_interior(program, stack, subproblems, barrier, cuts.astype(jnp.int32))
    if barrier:
        return solutions
    # A cut that was given no row may be the highest at this solution, which is then not optimal.
    outgoing = solutions.primal[:, : program.n_states] * program.state_scale[None]
    listed = stack.intercepts[subproblems.node[:, None], cuts]
    listed = listed + (stack.slopes[subproblems.node[:, None], :, cuts] * outgoing[:, None]).sum(axis=2)
    excess = solutions.cost_to_go - jnp.where(cuts >= 0, listed, -jnp.inf).max(axis=1) / program.scales.cost
    misses_a_cut = excess > 1e-2 * TOLERANCE * (1 + jnp.abs(solutions.cost_to_go))
    failed = (solutions.status != int(Status.SOLVED)) | misses_a_cut

    def fall_back() -> ScaledSolutions:
        again = exact()
        padding = (0, 0), (0, cuts.shape[1] - n_cut_rows(program.n_states))
        again = again._replace(
            active_cuts=jnp.pad(again.active_cuts, padding, constant_values=-1),
            cut_multipliers=jnp.pad(again.cut_multipliers, padding),
        )
        return choose(jnp, failed, _as_fallback(again), solutions)

    return jax.lax.cond(failed.any(), fall_back, lambda: solutions)


def _as_fallback(solutions: ScaledSolutions) -> ScaledSolutions:
    return solutions._replace(status=jnp.maximum(solutions.status, int(Status.FALLBACK)))


def smooth_by_interior(
    program: Program, stack: ValueFunction, subproblems: Subproblems, fallback: SmoothSolver
) -> ScaledSolutions:
    """The interior-point method, and `fallback` for any solution that fails its certificate."""
    solutions = by_interior(program, stack, subproblems, 0.0)
    failed = solutions.status != int(Status.SOLVED)

    def fall_back() -> ScaledSolutions:
        again = by_newton(program, stack, subproblems, fallback, failed)
        return choose(jnp, failed, _as_fallback(again), solutions)

    return jax.lax.cond(failed.any(), fall_back, lambda: solutions)


def smooth_on_host(
    program: Program, stack: ValueFunction, subproblems: Subproblems, solver: SmoothSolver
) -> ScaledSolutions:
    """Solve under a smooth value on the host: in one callback if it has a closed form, else in one a Newton step."""
    if not has_closed_form(stack):
        return by_newton(program, stack, subproblems, solver, jnp.ones(len(subproblems.node), dtype=bool))
    form = closed_form(stack, program.n_states).in_units(program.state_scale, program.scales.cost)
    solve = functools.partial(smooth.solve_unordered, program, solver=solver)
    return call_host(solve, program, len(subproblems.node), form, subproblems)


def by_newton(
    program: Program, stack: ValueFunction, subproblems: Subproblems, solver: SmoothSolver, wanted: Array
) -> ScaledSolutions:
    """Solutions where `wanted`, with JAX's derivatives of the value and the host's solver for each model."""

    def batch_first(transform: Callable) -> Callable[[jax.Array], jax.Array]:
        evaluate = batched_values.evaluator(program, stack, subproblems.node, transform)
        return lambda states: jnp.moveaxis(evaluate(states.T), -1, 0)

    def solve(models: ClosedForm, is_open: jax.Array) -> ScaledSolutions:
        on_host = functools.partial(smooth.solve_models, program, solver)
        return call_host(on_host, program, len(is_open), models, subproblems, is_open)

    values, gradients, hessians = map(batch_first, (lambda value: value, jax.grad, jax.hessian))
    newton = quadratic_models.Newton(jnp, jax.lax.while_loop, jax.vmap(values), gradients, hessians, solve)
    return quadratic_models.minimise(newton, subproblems.state / program.state_scale[None], wanted, stack.is_quadratic)
