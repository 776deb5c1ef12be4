"""A whole rollout as one differentiable JAX function: a scan over stages of a batch of paths."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from fitting.family import ValueFunction
from markov.errors import InputError, require_count, require_known
from markov.graphs.paths import Paths
from markov.public import public
from policies.evaluation.scan import GreedyDecider, Route, block_size, padded, route, scan_stages
from policies.feasibility.search import with_feasibility_cuts
from policies.problem.base import BaseProblem, with_states_of
from policies.problem.compiled import Compiled
from policies.stage.solve import require_x64


@public()
class Rollout(NamedTuple):
    """The result of `rollout`, in the problem's units and sense.

    A path through a stage without a solution is NaN from there on.

    Attributes
    ----------
    totals : jax.Array of shape (n_paths,)
        The discounted objective of each path.
    objectives : jax.Array of shape (n_paths, n_stages)
        Each stage's own objective, zero once a path has ended.
    states : jax.Array of shape (n_paths, n_stages, n_states)
        The outgoing states.
    status : jax.Array of shape (n_paths, n_stages)
        The `Status` of each subproblem.

    Examples
    --------
    >>> import jax
    >>> stock, bought = adp.State("stock", 0, 0, 1), cp.Variable(name="bought", nonneg=True)
    >>> balance = stock.outgoing == stock.incoming + bought - 1
    >>> stage = adp.Stage(cp.Parameter(name="price") * bought, [balance])
    >>> problem = adp.Problem(stage, stock, adp.independent({"price": [1, 5]}, n_stages=2))
    >>> policy = adp.train(problem, iterations=5)
    >>> with jax.enable_x64():
    ...     print(adp.rollout(problem, policy.values, problem.graph.all_paths()).totals.round(6))
    [ 2.  2.  6. 10.]
    """

    totals: Any
    objectives: Any
    states: Any
    status: Any


def rollout(
    problem: BaseProblem,
    values: ValueFunction,
    paths: Paths,
    *,
    design: Mapping[str, ArrayLike] | None = None,
    initial_state: ArrayLike | None = None,
    backend: str = "auto",
    smoothing: float = 0.0,
    devices: Sequence[Any] | None = None,
) -> Rollout:
    """Simulate the policy that is greedy on `values`, as a differentiable JAX function.

    Each stage minimises its cost plus the node's cost-to-go of the outgoing state. It is the scan that `simulate`
    runs, with the same tie rule and feasibility cuts. It works under `jit`, `vmap` and `grad` in `values`, `design`,
    `initial_state` and the observations of `paths`, with memory linear in stages times paths.

    Parameters
    ----------
    problem : Problem
        The problem to simulate.
    values : ValueFunction
        A stack with one cost-to-go function for each node, such as `Policy.values`.
    paths : Paths
        The paths to follow, through the problem's graph.
    design : mapping of str to array_like, optional
        Values for some of the design quantities. The others keep the problem's.
    initial_state : array_like of shape (n_states,), optional
        The state to start from. It is the problem's by default.
    backend : str, default "auto"
        The subproblems' solver, as in `solve`.
    smoothing : float, default 0.0
        As in `solve`.
    devices : sequence of jax.Device, optional
        Devices among which to shard the paths, in blocks of up to 250. The results are the same.

    Returns
    -------
    Rollout
        The objectives, states and statuses along each path.

    Raises
    ------
    InputError
        If a design quantity is unknown, or `values` or `paths` do not fit the problem's graph.

    Examples
    --------
    >>> import jax
    >>> stock, bought = adp.State("stock", 0, 0, 1), cp.Variable(name="bought", nonneg=True)
    >>> balance = stock.outgoing == stock.incoming + bought - 1
    >>> stage = adp.Stage(cp.Parameter(name="price") * bought, [balance])
    >>> problem = adp.Problem(stage, stock, adp.independent({"price": [1, 5]}, n_stages=2))
    >>> policy = adp.train(problem, iterations=5)
    >>> def mean_cost(initial):
    ...     return adp.rollout(problem, policy.values, problem.graph.all_paths(), initial_state=initial).totals.mean()
    >>> with jax.enable_x64():
    ...     print(jax.grad(mean_cost)(np.array([0.5])).round(6))
    [-3.]
    """
    require_x64()
    compiled = with_feasibility_cuts(with_states_of(problem, values))._compiled
    require_stack_for(compiled, values)
    n_states = len(problem.state_names)
    initial = jnp.asarray(compiled.initial)
    if initial_state is not None:
        initial = initial.at[:n_states].set(initial_state)

    # The blocks are those of `simulate`, and padding makes them all one size, and as many for each device.
    size = block_size(len(paths))
    n_devices = 1 if devices is None else len(devices)
    require_count("the number of devices", n_devices)
    n_blocks = n_devices * -(-len(paths) // (size * n_devices))
    routed = route(compiled, padded(compiled.lift(paths), n_blocks * size))
    decider = GreedyDecider.of(compiled.program, values, backend, smoothing)
    mesh = None if devices is None else jax.sharding.Mesh(np.array(devices), ("blocks",))
    found = _in_blocks(decider, n_blocks, mesh, values, routed, design_vector(problem, design), initial)

    totals, costs, states, status = (array[: len(paths)] for array in found)
    sign = compiled.definition.sign
    stages = slice(compiled.steps_per_stage - 1, None, compiled.steps_per_stage)
    status = status.reshape(len(paths), -1, compiled.steps_per_stage).max(axis=2)
    return Rollout(sign * totals, sign * costs[:, stages], states[:, stages, :n_states], status)


def require_stack_for(compiled: Compiled, values: ValueFunction) -> None:
    """Refuse `values`, which may be traced, unless they have one member for each node."""
    if not isinstance(values, ValueFunction):
        raise InputError(f"values must be a stack of value functions, such as `Policy.values`, not {values!r:.80}")
    count = len(jax.tree.leaves(values)[0])
    if count != compiled.graph.n_nodes:
        raise InputError(f"values must be a stack for {compiled.graph.n_nodes} nodes, but its first axis has {count}")
    first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf)[1:], jnp.result_type(leaf)), values)
    require_one_function(compiled, first, "each of the values")


def require_one_function(compiled: Compiled, value: ValueFunction, subject: str) -> None:
    """Refuse `value` unless it maps the problem's state to one number. Only its shapes are read."""
    n_states = len(compiled.initial)
    try:
        fits = jax.eval_shape(lambda member, state: member(state), value, np.zeros(n_states)).shape == ()
    except (TypeError, ValueError):
        fits = False
    if not fits:
        raise InputError(
            f"{subject} must be one function of this problem's {n_states} states, as `policy.values.take(node)` is"
        )


def design_vector(problem: BaseProblem, design: Mapping[str, ArrayLike] | None) -> Any:
    """(n_design,) the problem's design quantities, with those in `design` replaced, which may be traced."""
    if not design:
        return problem._compiled.definition.design
    quantities = problem.design
    require_known("design quantity", design, quantities)
    parts = []
    for name, default in quantities.items():
        given = jnp.asarray(design.get(name, default))
        try:
            parts.append(jnp.broadcast_to(given, default.shape).ravel())
        except ValueError:
            raise InputError(f"design quantity {name!r} has shape {default.shape}, not {given.shape}") from None
    return jnp.concatenate(parts).astype(float)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _in_blocks(
    decider: GreedyDecider, n_blocks: int, mesh: Any, values: ValueFunction, routed: Route, design: Any, initial: Any
) -> Rollout:
    """The scan of each block of paths in turn, or on each device of a `mesh`; as a minimisation, and path by path."""

    def split(array: jax.Array) -> jax.Array:
        return array.reshape(len(array), n_blocks, array.shape[1] // n_blocks, *array.shape[2:]).swapaxes(0, 1)

    def follow_blocks(blocks: Route, shared: tuple) -> Rollout:
        nodes, values, design, initial = shared

        def follow(block: Route) -> Rollout:
            steps = scan_stages(decider, values, block._replace(nodes=nodes), design, initial)
            found = steps.solution
            return Rollout(steps.totals(block), found.cost.T, found.state.swapaxes(0, 1), found.status.T)

        return jax.lax.map(follow, blocks)

    if mesh is not None:
        by_block, whole = jax.sharding.PartitionSpec("blocks"), jax.sharding.PartitionSpec()
        follow_blocks = jax.shard_map(
            follow_blocks, mesh=mesh, in_specs=(by_block, whole), out_specs=by_block, check_vma=False
        )
    found = follow_blocks(jax.tree.map(split, routed._replace(nodes=None)), (routed.nodes, values, design, initial))
    return jax.tree.map(lambda array: array.reshape(n_blocks * array.shape[1], *array.shape[2:]), found)
