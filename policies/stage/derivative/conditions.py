"""Derivatives of a solved stage by implicit differentiation of its optimality conditions, for any back end.

The conditions are written as ordinary JAX functions of the data at the fixed solution, so JAX supplies their
derivatives in whatever the data depend on. One linear solve turns those into the solution's.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from fitting.additive import Additive
from fitting.family import ValueFunction
from fitting.planes import Planes
from policies.stage.backends.interior import batched_values
from policies.stage.backends.interior.form import Form, Matrix, standard_form, with_slacks
from policies.stage.backends.interior.mehrotra import gradient_at
from policies.stage.backends.interior.newton import apply
from policies.stage.derivative import active_set
from policies.stage.derivative.first_order import first_order_only
from policies.stage.derivative.local_planes import as_planes
from policies.stage.program.scaled import Program
from policies.stage.subproblems.batch import ScaledSolutions, Subproblems

# A column on a bound with no multiplier has only one-sided derivatives. This stiffness, relative to the gradient's
# size, keeps it on the bound unless the rows need it to move.
_DEGENERATE = 1e-3
# Interior-point solutions never reach a bound exactly, so a column this near to one counts as on it.
_ON_BOUND = 1e-8


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(respond: Callable, outputs: tuple, conditions: tuple, frozen: tuple) -> tuple:
    """`outputs`, whose tangent is `respond(frozen, tangent of conditions)`. Undifferentiated, it costs nothing."""
    return outputs


@_attach.defjvp
def _attach_tangent(respond: Callable, primals: tuple, tangents: tuple) -> tuple:
    outputs, conditions, frozen = primals
    gate = first_order_only(conditions)
    changes = respond(frozen, tangents[1])
    return jax.tree.map(lambda array: array * gate, (outputs, changes))


def differentiable(
    program: Program, stack: ValueFunction, subproblems: Subproblems, solutions: ScaledSolutions, barrier: float
) -> ScaledSolutions:
    """`solutions`, which carry no derivative, made differentiable in the value function and the subproblems."""
    if isinstance(stack, Additive):
        stack, subproblems, solutions = as_planes(program, stack, subproblems, solutions)
    form = plain = standard_form(program, subproblems)
    primal = with_slacks(plain, solutions.primal.T)
    dual = solutions.dual.T
    outgoing = solutions.primal[:, : program.n_states].T
    cost_to_go = jnp.zeros_like(solutions.cost_to_go)
    if isinstance(stack, Planes):
        form = batched_values.add_cuts(plain, program, stack, subproblems.node, solutions.active_cuts)
        epigraph = solutions.cost_to_go
        if barrier:
            # On the central path each slack is the barrier weight over its multiplier.
            epigraph = epigraph + barrier / solutions.cut_multipliers.max(axis=1)
        primal = with_slacks(form, jnp.concatenate([primal, epigraph[None]]))
        dual = jnp.concatenate([dual, -solutions.cut_multipliers.T])
    else:
        cost_to_go = batched_values.evaluator(program, stack, subproblems.node)(outgoing)
    primal = stop_gradient(primal)
    value = batched_values.smooth_part(program, stack, subproblems.node)
    reduced = gradient_at(form, value, primal) - form.matrix.transposed.times(dual)
    primal_residual = form.rhs - form.matrix.times(primal)
    lower, upper = (jnp.where(jnp.isfinite(bound), bound, 0.0) for bound in (form.lower, form.upper))
    cost = plain.objective(primal[: len(plain.cost)])
    conditions = (cost, cost_to_go, reduced, primal_residual, lower, upper)
    arrays_only = form._replace(matrix=form.matrix.entries)
    frozen = stop_gradient((arrays_only, primal, dual, reduced, value.hessian(outgoing)))
    is_vertex = isinstance(stack, Planes) and program.is_linear and not barrier
    respond = functools.partial(_respond, program, form.matrix[:-1], len(plain.cost), barrier, is_vertex)
    outputs = (solutions.primal.T, solutions.reduced.T, solutions.dual.T, solutions.cost, solutions.cost_to_go)
    primal, reduced, dual, cost, cost_to_go = _attach(respond, outputs, conditions, frozen)
    return solutions._replace(primal=primal.T, reduced=reduced.T, dual=dual.T, cost=cost, cost_to_go=cost_to_go)


def _bound_weights(form: Form, primal: jax.Array, reduced: jax.Array, size: jax.Array, barrier: float) -> tuple:
    """Which columns are pinned to a bound, how stiffly the others are held, and the lower bound's fraction of that."""
    below = primal - form.lower
    above = form.upper - primal
    is_fixed = form.upper - form.lower <= 1e-12
    follows_lower = jnp.where(is_fixed, reduced >= 0, below <= above)
    if barrier:
        from_lower, from_upper = (barrier / jnp.maximum(room, 1e-15) ** 2 for room in (below, above))
        lower_fraction = jnp.where(is_fixed, follows_lower, from_lower / (from_lower + from_upper + 1e-300))
        return is_fixed, jnp.where(is_fixed, 0.0, from_lower + from_upper), lower_fraction
    room = jnp.minimum(below, above)
    pressure = jnp.where(follows_lower, reduced, -reduced) / size
    is_pinned = is_fixed | (pressure > jnp.maximum(room, 1e-11))
    return is_pinned, jnp.where(room < _ON_BOUND, _DEGENERATE * size, 0.0), 1.0 * follows_lower


def _respond(
    program: Program, pattern: tuple, n_plain: int, barrier: float, is_vertex: bool, frozen: tuple, changes: tuple
) -> tuple:
    """The change of the solution, linear in the `changes` of the optimality conditions."""
    form, primal, dual, reduced, block = frozen
    d_cost, d_cost_to_go, d_reduced, d_primal_residual, d_lower, d_upper = changes
    matrix = Matrix._make([*pattern, form.matrix])
    gradient = reduced + matrix.transposed.times(dual)
    size = 1 + jnp.abs(gradient).max(axis=0, keepdims=True)
    is_pinned, stiffness, lower_fraction = _bound_weights(form, primal, reduced, size, barrier)
    d_bound = lower_fraction * d_lower + (1 - lower_fraction) * d_upper

    def hessian_times(step: jax.Array) -> jax.Array:
        return (form.curvature * step).at[: len(block)].add(apply(block, step[: len(block)]))

    def solve(dual_rhs: jax.Array, primal_residual: jax.Array, moved: jax.Array) -> tuple[jax.Array, jax.Array]:
        held = jnp.where(is_pinned, moved, 0.0)
        left = jnp.where(is_pinned, 0.0, dual_rhs + stiffness * moved - hessian_times(held))
        d_primal, d_dual = active_set.respond(
            matrix, block, form.curvature + stiffness, is_pinned, size, left, primal_residual - matrix.times(held)
        )
        return held + d_primal, d_dual

    if is_vertex:
        # A vertex does not move with the costs, even at a tie, nor do its prices move with the quantities.
        d_primal = solve(0 * d_reduced, d_primal_residual, d_bound)[0]
        d_dual = solve(-d_reduced, 0 * d_primal_residual, 0 * d_bound)[1]
    else:
        d_primal, d_dual = solve(-d_reduced, d_primal_residual, d_bound)
    d_stage = d_cost + ((form.cost + form.curvature * primal) * d_primal)[:n_plain].sum(axis=0)
    if barrier:
        d_total = d_cost + d_cost_to_go + (gradient * d_primal).sum(axis=0)
        if len(primal) > n_plain:
            # The reported cost-to-go is the highest cut, which lies below the epigraph by its slack.
            is_highest = jax.nn.one_hot(dual[program.n_rows :].argmin(axis=0), len(primal) - n_plain - 1, axis=0)
            d_total = d_total - (is_highest * d_primal[n_plain + 1 :]).sum(axis=0)
    else:
        # The envelope theorem holds even where the solution itself has no derivative.
        d_total = d_cost + d_cost_to_go + (dual * d_primal_residual).sum(axis=0) + (reduced * d_bound).sum(axis=0)
    d_prices = d_reduced + hessian_times(d_primal) - matrix.transposed.times(d_dual)
    columns = slice(program.n_columns)
    rows = slice(program.n_rows)
    return d_primal[columns], d_prices[columns], d_dual[rows], d_stage, d_total - d_stage
