"""An additive cost-to-go as a few planes that agree with it at a solution, so that it is differentiated as cuts are.

One plane is the function just below every knot on which the solution rests. Each such knot adds a plane that meets the
first along that knot. These hold the solution to the same equalities as the kinks do, and with suitable multipliers
they give the same subgradient.
"""

import jax
import jax.numpy as jnp

from fitting.additive import Additive
from fitting.planes import Planes
from policies.stage.program.scaled import Program
from policies.stage.subproblems.batch import ScaledSolutions, Subproblems


def as_planes(
    program: Program, stack: Additive, subproblems: Subproblems, solutions: ScaledSolutions
) -> tuple[Planes, Subproblems, ScaledSolutions]:
    """A member for each subproblem, differentiable in `stack`; and subproblems and solutions for those."""
    count, n_slots = solutions.active_cuts.shape

    def local(member: Additive, state: jax.Array, kinks: jax.Array) -> tuple[jax.Array, jax.Array]:
        weights = jnp.vstack([jnp.eye(program.n_states), member.directions])
        is_kink = kinks >= 0
        term, place = jnp.divmod(jnp.maximum(kinks, 0), member.knots.shape[1])
        rests = jnp.zeros(member.knots.shape, dtype=int).at[term, place].add(is_kink.astype(int)) > 0
        passed = jnp.where(((weights @ state)[:, None] > member.knots) & ~rests, member.jumps, 0.0)
        # The multipliers must sum to one, so each kink's plane is steeper, and its multiplier smaller, by the slots.
        jumps = jnp.where(is_kink, n_slots * member.jumps[term, place], 0.0)
        slopes = (member.slope + passed.sum(axis=1) @ weights)[None] + jumps[:, None] * weights[term]
        return slopes.T, member.level - (passed * member.knots).sum() - jumps * member.knots[term, place]

    states = solutions.primal[:, : program.n_states] * program.state_scale[None]
    slopes, intercepts = jax.vmap(local)(stack.take(subproblems.node), states, solutions.active_cuts)
    # The last slot never holds a kink, and so is the first plane.
    is_active = (solutions.active_cuts >= 0).at[:, -1].set(True)
    multipliers = solutions.cut_multipliers / n_slots
    solutions = solutions._replace(
        active_cuts=jnp.where(is_active, jnp.arange(n_slots, dtype=jnp.int32)[None], -1),
        cut_multipliers=multipliers.at[:, -1].set(1 - multipliers.sum(axis=1)),
    )
    return Planes(slopes, intercepts, jnp.full(count, n_slots)), subproblems._replace(node=jnp.arange(count)), solutions
