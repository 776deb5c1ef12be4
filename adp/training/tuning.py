"""Gradient descent on simulated cost, through every stage's solution."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse

from adp.evaluation.rollout import Route, follow, route
from adp.evaluation.walk import total_costs
from adp.model.problem import Problem
from adp.policy import Policy
from adp.progress import report
from adp.training.baselines import as_stack
from adp.training.log import Training
from adp.training.streams import Stream
from fitting.family import ValueFunction
from markov.errors import InputError, require_count
from markov.graph import Graph
from policies.greedy import Greedy
from policies.stage.answers import Status
from policies.stage.program import StageProgram
from policies.stage.threads import thread_map

_SHARDS = 2
_VALIDATIONS = 10


def tune(
    problem: Problem,
    policy: Policy,
    *,
    seed: int = 0,
    iterations: int | None = None,
    time_limit: float | None = None,
    batch_paths: int = 128,
    validation_paths: int = 1024,
    learning_rate: float = 0.02,
    sharing: float = 0.15,
) -> Policy:
    """Improve `policy`'s value functions, and keep the iterate that is best on validation paths, the first included."""
    require_count("batch_paths", batch_paths, least=_SHARDS)
    require_count("validation_paths", validation_paths)
    if not (0 < learning_rate < np.inf and 0 <= sharing < np.inf):
        raise InputError(f"learning_rate must be positive and sharing not negative; got {learning_rate} and {sharing}")
    compiled, n_steps = problem._compiled, iterations or 150
    graph, start = compiled.graph, as_stack(compiled, policy)
    if type(start).unconstrained is ValueFunction.unconstrained:
        raise InputError(f"the policy {policy.name!r} cannot be tuned; start from 'quadratic' or 'neural'")
    validation = graph.sample(validation_paths, seed, stream=Stream.VALIDATION)
    size = batch_paths // _SHARDS
    blend = _blending(graph, sharing)

    def gradient(shard: int) -> tuple[Any, Any]:
        way = route(compiled, graph.sample(size, seed, start=shard * size, stream=Stream.TUNING))
        with jax.enable_x64():
            found = _gradient(compiled.program, start, parameters, way, compiled.definition.design, compiled.initial)
            return jax.tree.map(np.asarray, found)

    def validate() -> tuple[float, ValueFunction]:
        values = jax.tree.map(np.asarray, _constrained(start, parameters))
        cost = float(total_costs(compiled, Greedy(compiled.program, values), validation).mean())
        progress.append((policy.training.seconds + time.perf_counter() - started, compiled.definition.sign * cost))
        return cost, values

    with jax.enable_x64():
        parameters = jax.vmap(type(start).unconstrained)(start)
        optimiser = optax.adam(optax.cosine_decay_schedule(learning_rate, n_steps, 0.02), eps=1e-300)
        state = optimiser.init(parameters)
        progress = list[tuple[float, float]]()
        fallbacks = 0
        update = jax.jit(optimiser.update)
        gradient(0)
        started = time.perf_counter()
        best = validate()
        for step in range(1, n_steps + 1):
            shards = thread_map(gradient, range(_SHARDS * step, _SHARDS * (step + 1)))
            total, n_fallbacks = jax.tree.map(lambda *parts: np.sum(parts, axis=0), *shards)
            moves, state = update(_if_finite(_mixed(blend.T, total)), state)
            parameters = jax.tree.map(np.add, parameters, _mixed(blend, moves))
            fallbacks = fallbacks + int(n_fallbacks)
            is_late = time_limit is not None and time.perf_counter() - started >= time_limit
            if is_late or step == n_steps or step % -(-n_steps // _VALIDATIONS) == 0:
                best = min(best, validate(), key=lambda candidate: candidate[0])
            report("tuned", step, n_steps, f"validation {compiled.definition.sign * best[0]:.6g}")
            if is_late:
                break
    training = Training(
        iterations=step,
        seconds=progress[-1][0],
        stage_solves=policy.training.stage_solves
        + graph.n_steps * (step * _SHARDS * size + len(progress) * validation_paths),
        fallbacks=policy.training.fallbacks + fallbacks,
        stopped_by="time_limit" if is_late else "iterations",
        seed=seed,
        progress=np.array(progress),
    )
    return Policy(problem, "tuned", training, Greedy(compiled.program, best[1]))


@jax.jit
def _constrained(start: ValueFunction, parameters: Any) -> ValueFunction:
    return jax.vmap(type(start).constrained)(start, parameters)


@functools.partial(jax.jit, static_argnums=0)
def _gradient(
    program: StageProgram, start: ValueFunction, parameters: Any, way: Route, design: Any, initial: Any
) -> tuple[Any, jax.Array]:
    """The gradient of the paths' total cost, and the number of fallbacks."""

    def cost(own: Any) -> tuple[jax.Array, jax.Array]:
        found = follow(program, "auto", 0.0, _constrained(start, own), way, design, initial)
        return found.totals.sum(), jnp.sum(found.status == int(Status.FALLBACK))

    return jax.grad(cost, has_aux=True)(parameters)


def _blending(graph: Graph, sharing: float) -> sparse.csr_array:
    """(n_nodes, n_nodes) averages each node with those in the same place of the stages within `sharing` of the horizon.

    A batch tells little about one node, but neighbouring weeks need much the same correction.
    """
    order = np.argsort(graph.stages, kind="stable")
    stages = graph.stages[order]
    table = np.full((graph.n_stages, np.bincount(stages).max()), -1)
    table[stages, np.arange(len(order)) - np.searchsorted(stages, stages)] = order
    reach, parts = int(sharing * graph.n_stages), []
    for lag in range(-min(reach, graph.n_stages - 1), min(reach, graph.n_stages - 1) + 1):
        own = table[max(lag, 0) : len(table) + min(lag, 0)]
        other = table[max(-lag, 0) : len(table) + min(-lag, 0)]
        both = (own >= 0) & (other >= 0)
        parts.append((np.full(both.sum(), 1 - abs(lag) / (reach + 1)), own[both], other[both]))
    weights, rows, columns = map(np.concatenate, zip(*parts))
    return sparse.csr_array((weights / np.bincount(rows, weights)[rows], (rows, columns)), shape=(graph.n_nodes,) * 2)


def _mixed(matrix: Any, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: (matrix @ np.reshape(leaf, (len(leaf), -1))).reshape(leaf.shape), tree)


def _if_finite(gradient: Any) -> Any:
    """A batch with a path that has no solution gives no step."""
    is_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    return gradient if is_finite else jax.tree.map(np.zeros_like, gradient)
