"""Each back end as a traceable function from a batch of queries to answers."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fitting.family import ValueFunction
from fitting.planes import Planes
from policies.stage import host, local
from policies.stage.answers import TOLERANCE, Answers, PlaneTable, Queries, Status, n_slots
from policies.stage.callback import call_host
from policies.stage.interior.form import standard_form
from policies.stage.interior.mehrotra import gradient_at, minimise
from policies.stage.interior.newton import apply
from policies.stage.program import StageProgram

_CHUNK = 128
_MAX_NEWTON_STEPS = 50
_ALL_PLANES = 32


def choose(mask: jax.Array, chosen: Any, others: Any) -> Any:
    """Row by row, the tree `chosen` where `mask` holds and `others` elsewhere."""
    return jax.tree.map(lambda a, b: jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), chosen, others)


def on_host(program: StageProgram, stack: Planes, queries: Queries, backend: str) -> Answers:
    """`simplex` or `highs` for a piecewise-linear value, in one callback."""
    table = PlaneTable(stack.slopes, stack.intercepts, stack.count)
    return call_host(
        functools.partial(host.solve_in_order, program, backend=backend), program, len(queries.node), table, queries
    )


def by_interior(
    program: StageProgram, stack: ValueFunction, queries: Queries, barrier: float, planes: jax.Array | None = None
) -> Answers:
    """`interior`, in chunks that fit the cache. A piecewise-linear value needs the `planes` (n, n_planes) to use."""
    count = len(queries.node)
    n_chunks = -(-count // _CHUNK)
    rows = np.minimum(np.arange(n_chunks * -(-count // n_chunks)), count - 1).reshape(n_chunks, -1)
    chunks = jax.tree.map(lambda array: array[rows], (queries, planes))
    answers = jax.lax.map(lambda chunk: _interior_chunk(program, stack, barrier, *chunk), chunks)
    return jax.tree.map(lambda array: array.reshape(rows.size, *array.shape[2:])[:count], answers)


def _interior_chunk(
    program: StageProgram, stack: ValueFunction, barrier: float, queries: Queries, planes: jax.Array | None
) -> Answers:
    form = plain = standard_form(program, queries)
    if isinstance(stack, Planes) and planes is not None:
        form = local.add_planes(form, program, stack, queries.node, planes)
    value = local.smooth_part(program, stack, queries.node)
    point, dual, error = minimise(form, value, barrier)
    reduced = gradient_at(form, value, point) - form.matrix.transposed.times(dual)
    primal = jnp.clip(point, form.lower, form.upper)
    slots = (len(error), n_slots(program.n_states))
    return Answers(
        primal[: program.n_columns].T,
        reduced[: program.n_columns].T,
        dual[: program.n_rows].T,
        plain.objective(primal[: len(plain.cost)]),
        local.evaluator(program, stack, queries.node)(primal[: program.n_states]),
        jnp.full(slots, -1, dtype=jnp.int32) if planes is None else planes,
        jnp.zeros(slots) if planes is None else -dual[program.n_rows :].T,
        jnp.where(error <= TOLERANCE, int(Status.SOLVED), int(Status.FAILED)).astype(jnp.int32),
    )


def planes_by_interior(program: StageProgram, stack: Planes, queries: Queries, barrier: float) -> Answers:
    """`interior` with planes as rows: all of them if they are few, else those nearest to the exact solution."""
    capacity = stack.intercepts.shape[1]
    in_use = np.arange(capacity)[None] < stack.count[queries.node][:, None]

    def exact() -> Answers:
        return on_host(program, stack, queries, host.host_backend(program))

    if capacity <= _ALL_PLANES:
        width = max(capacity, n_slots(program.n_states))
        planes = jnp.where(jnp.pad(in_use, ((0, 0), (0, width - capacity))), np.arange(width)[None], -1)
    else:
        vertex, members = exact(), stack.take(queries.node)
        outgoing = vertex.primal[:, : program.n_states] * program._state_scale[None]
        heights = members.intercepts + jnp.einsum("bs,bsk->bk", outgoing, members.slopes)
        is_active = (vertex.planes[:, :, None] == np.arange(capacity)[None, None]).any(axis=1)
        _, planes = jax.lax.top_k(jnp.where(is_active, jnp.inf, heights), min(capacity, 2 * n_slots(program.n_states)))
        planes = jnp.where(jnp.take_along_axis(in_use, planes, axis=1), planes, -1)
    answers = by_interior(program, stack, queries, barrier, planes.astype(jnp.int32))
    if barrier:
        return answers
    # A plane that was given no row may be the highest at this solution, which is then not optimal.
    outgoing = answers.primal[:, : program.n_states] * program._state_scale[None]
    listed = stack.intercepts[queries.node[:, None], planes]
    listed = listed + (stack.slopes[queries.node[:, None], :, planes] * outgoing[:, None]).sum(axis=2)
    excess = answers.future - jnp.where(planes >= 0, listed, -jnp.inf).max(axis=1) / program._scales.cost
    failed = (answers.status != int(Status.SOLVED)) | (excess > 1e-2 * TOLERANCE * (1 + jnp.abs(answers.future)))

    def fall_back() -> Answers:
        again, padding = exact(), ((0, 0), (0, planes.shape[1] - n_slots(program.n_states)))
        again = again._replace(
            planes=jnp.pad(again.planes, padding, constant_values=-1), shares=jnp.pad(again.shares, padding)
        )
        return choose(failed, _counted(again), answers)

    return jax.lax.cond(failed.any(), fall_back, lambda: answers)


def _counted(answers: Answers) -> Answers:
    return answers._replace(status=jnp.maximum(answers.status, int(Status.FALLBACK)))


def smooth_by_interior(program: StageProgram, stack: ValueFunction, queries: Queries) -> Answers:
    """`interior`, and the library solver for any answer that fails its certificate."""
    answers = by_interior(program, stack, queries, 0.0)
    failed = answers.status != int(Status.SOLVED)

    def fall_back() -> Answers:
        return choose(failed, _counted(smooth_by_library(program, stack, queries, failed)), answers)

    return jax.lax.cond(failed.any(), fall_back, lambda: answers)


def smooth_by_library(program: StageProgram, stack: ValueFunction, queries: Queries, wanted: jax.Array) -> Answers:
    """Newton's method: the library solves the value's quadratic model until the model's gradient is the true one."""
    value = local.smooth_part(program, stack, queries.node)
    evaluate = local.evaluator(program, stack, queries.node)

    def solve_model(centre: jax.Array, is_open: jax.Array) -> tuple[Answers, jax.Array]:
        hessian = value.hessian(centre)
        slope = value.gradient(centre) - apply(hessian, centre)
        solve = functools.partial(host.solve_quadratic, program)
        answers = call_host(solve, program, len(is_open), queries, slope.T, jnp.moveaxis(hessian, -1, 0), is_open)
        outgoing = answers.primal[:, : program.n_states].T
        gradient = value.gradient(outgoing)
        mismatch = jnp.abs(gradient - slope - apply(hessian, outgoing)) / (1 + jnp.abs(gradient))
        status = jnp.where(mismatch.max(axis=0) > TOLERANCE / 10, int(Status.FAILED), answers.status)
        goes_on = is_open & (answers.status == int(Status.SOLVED)) & (status != int(Status.SOLVED))
        return answers._replace(future=evaluate(outgoing), status=status), goes_on

    answers, is_open = solve_model((queries.state / program._state_scale[None]).T, wanted)
    if stack.is_quadratic:
        return answers

    def iterate(carry: tuple) -> tuple:
        count, centre, cost, answers, is_open = carry
        fresh, goes_on = solve_model(centre, is_open)
        # The stage's cost is convex, so interpolating it overestimates, which is safe for a line search.
        lengths = 0.5 ** np.arange(12)[:, None]
        costs = cost[None] + lengths * (fresh.cost - cost)[None]
        centres = centre[None] + lengths[..., None] * (fresh.primal[:, : program.n_states].T - centre)[None]
        totals = costs + jax.vmap(evaluate)(centres)
        best = jnp.argmax(totals <= (totals.min(axis=0) + 1e-9 * (1 + jnp.abs(totals[0])))[None], axis=0)
        columns = np.arange(len(best))
        return count + 1, centres[best, :, columns].T, costs[best, columns], choose(is_open, fresh, answers), goes_on

    first = (0, answers.primal[:, : program.n_states].T, answers.cost, answers, is_open)
    return jax.lax.while_loop(lambda carry: (carry[0] < _MAX_NEWTON_STEPS) & carry[4].any(), iterate, first)[3]
