"""`dual_bound`: perfect foresight, with or without a penalty for it, as one differentiable JAX function."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from fitting.family import ValueFunction
from markov.errors import InputError, require_count
from markov.graphs.paths import Paths
from policies.evaluation.bellman import Successors
from policies.evaluation.hindsight import in_hindsight
from policies.evaluation.penalty import Penalty, penalty
from policies.evaluation.rollout import design_vector, require_stack_for
from policies.evaluation.scan import GreedyDecider
from policies.feasibility.search import with_feasibility_cuts
from policies.problem.base import BaseProblem, with_states_of
from policies.problem.compiled import Compiled
from policies.stage.solve import require_x64
from policies.stage.subproblems.callback import as_operand

# A step of the penalty holds the solutions of every outcome for a block of paths, up to about this many floats (32 MB).
_FLOATS_AT_ONCE = 4_000_000


def dual_bound(
    problem: BaseProblem,
    paths: Paths,
    values: ValueFunction | None = None,
    design: Mapping[str, ArrayLike] | None = None,
    *,
    refinements: int = 0,
) -> jax.Array:
    """Bound the objective on each path by an information relaxation, as a differentiable JAX function.

    Without `values` this is perfect foresight: the best objective on the path, were it known from the start. With them,
    hindsight is charged the martingale differences ΔV and Δλ of the subproblems' values and gradients, taken along the
    states x̂ that the greedy policy visits:

        min over all decisions of  Σ_t cost_t - ΔV_t - Δλ_t · (x_t - x̂_t).

    The charge has mean zero under any policy that cannot see ahead. So the mean over paths bounds the optimum whatever
    `values` are, and is tight if they are exact.

    It works under `jit`, `vmap` and `grad`. The gradient in `values`, in `design` and in the observations of `paths`
    comes from the envelope theorem, so a bound can be tightened by gradient ascent. Evaluate the result on other paths.

    Parameters
    ----------
    problem : Problem
        The problem to bound.
    paths : Paths
        Paths through its graph. With `values` they must consist of the graph's own outcomes.
    values : ValueFunction, optional
        A stack with one cost-to-go function for each node, such as `Policy.values`.
    design : mapping of str to array_like, optional
        Values for some of the design quantities. The others keep the problem's.
    refinements : int, default 0
        Steps of a search that makes λ agree from stage to stage, which tightens the bound. It has no derivative.

    Returns
    -------
    jax.Array of shape (n_paths,)
        In the problem's unit and sense: lower bounds on a cost, and upper bounds on a profit. It is infinite where a
        path is unbounded, and NaN where a subproblem or the path has no solution.

    Raises
    ------
    InputError
        If float64 is off, a design quantity is unknown, or `values` or `paths` do not fit the problem.

    References
    ----------
    Brown, Smith and Sun (2010).

    Examples
    --------
    >>> import adp, jax
    >>> problem = adp.load_case("uruguay")
    >>> paths = problem.graph.sample(4)
    >>> def bound(price):
    ...     return adp.dual_bound(problem, paths, design={"thermal.cost_per_mwh": price}).mean()
    >>> with jax.enable_x64():
    ...     bool(jax.grad(bound)(200.0) > 0)
    True
    """
    return bound_within(math.inf, problem, paths, values, design, refinements)


def bound_within(
    seconds: float,
    problem: BaseProblem,
    paths: Paths,
    values: ValueFunction | None = None,
    design: Mapping[str, ArrayLike] | None = None,
    refinements: int = 0,
) -> jax.Array:
    """`dual_bound`, or NaN for every path if solving them in hindsight takes over `seconds`."""
    require_x64()
    require_count("refinements", refinements, least=0)
    if not isinstance(paths, Paths):
        raise InputError(f"paths must be `Paths`, such as those of `problem.graph.sample`, not {paths!r:.80}")
    compiled = (problem if values is None else with_feasibility_cuts(with_states_of(problem, values)))._compiled
    lifted = compiled.lift(paths)
    if values is not None:
        require_stack_for(compiled, values)
        if lifted.outcomes is None:
            raise InputError(
                f"the penalty has mean zero only on the model's own paths, not on {lifted.source}; "
                "use `problem.graph.sample(n, discretised=True)`"
            )
    # The program is kept with the problem, so that it is compiled once for each shape and freed with it.
    if "dual_bound" not in compiled.programs:
        compiled.programs["dual_bound"] = jax.jit(functools.partial(_dual_bound, compiled), static_argnums=0)
    arrays = lifted.nodes, lifted.outcomes, lifted.values, compiled.topology.weights(lifted), np.float64(seconds)
    return compiled.programs["dual_bound"](refinements, values, design_vector(problem, design), *arrays)


def _dual_bound(
    compiled: Compiled,
    refinements: int,
    values: ValueFunction | None,
    design: jax.Array,
    nodes: jax.Array,
    outcomes: jax.Array,
    observations: jax.Array,
    weights: jax.Array,
    seconds: jax.Array,
) -> jax.Array:
    if values is None:
        charged = Penalty(jnp.zeros(len(nodes)), jnp.zeros((*nodes.shape, len(compiled.initial))))
    elif refinements:
        inputs = jax.lax.stop_gradient((values, design))
        charged = _refusing_derivatives(_penalty(compiled, refinements, *inputs, outcomes, weights), (values, design))
    else:
        charged = _penalty(compiled, 0, values, design, outcomes, weights)
    costs = in_hindsight(compiled, nodes, seconds, weights, observations.astype(float), design, -charged.prices)
    return compiled.definition.sign * (costs - charged.constant)


def _penalty(
    compiled: Compiled, refinements: int, values: ValueFunction, design: Any, outcomes: jax.Array, weights: jax.Array
) -> Penalty:
    """`penalty`, in blocks of paths."""
    program, tables = compiled.program, Successors.of(compiled)
    decider = GreedyDecider.of(program, values)._replace(is_differentiable=not refinements)
    floats_per_path = tables.outcomes.shape[1] * (2 * program.n_columns + program.n_rows)
    n_paths = len(outcomes)
    n_blocks = min(-(-n_paths * floats_per_path // _FLOATS_AT_ONCE), n_paths)
    size = -(-n_paths // n_blocks)

    def in_blocks(array: jax.Array) -> jax.Array:
        """The padding has weight zero, and so is never solved."""
        return jnp.pad(array, ((0, n_blocks * size - n_paths), (0, 0))).reshape(n_blocks, size, -1)

    tables, box = jax.tree.map(as_operand, (tables, compiled.outgoing_box))
    of_block = functools.partial(penalty, decider, refinements, values, tables, box, design, compiled.initial)
    found = jax.lax.map(lambda block: of_block(*block), (in_blocks(outcomes), in_blocks(weights)))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:n_paths], found)


@jax.custom_jvp
def _refusing_derivatives(charged: Penalty, inputs: Any) -> Penalty:
    return charged


@_refusing_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError("the search of `refinements` has no derivative; differentiate the bound with refinements=0")
