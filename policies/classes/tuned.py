"""`tuned`: gradient descent on simulated cost, through every stage's solution."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse

from fitting.family import ValueFunction
from markov.door import inside
from markov.errors import InputError, require_count
from markov.graphs.graph import Graph
from markov.graphs.paths import Paths, Stream
from policies.greedy import as_stack
from policies.policy import Policy
from policies.policy_class import PolicyClass
from policies.problem.base import BaseProblem
from policies.problem.compiled import Compiled
from policies.problem.diagnosis import StageError
from policies.rollout import Route, follow, route
from policies.rule import Greedy
from policies.stage.program.scaled import Program
from policies.stage.queries.answers import Status
from policies.stage.queries.threads import thread_map
from policies.stage.solve import choose_backend
from policies.sweeps.training import DEFAULT_SECONDS, is_better
from policies.walk import total_costs
from policies.work.budget import Budget, OutOfTime, solve_seconds
from policies.work.record import Training

# Of a time limit, what may go to the policy that tuning starts from.
_START_SHARE = 0.4
_SHARDS = 2
_VALIDATIONS = 10
_USUAL_STEPS = 150
# A step costs about as much as this many solves of each stage on its paths.
_SOLVES_A_GRADIENT = 2.5
# About what compiling the gradient takes, which no limit can cut short.
_COMPILE_SECONDS = 1.0


def train_tuned(
    problem: BaseProblem,
    train: Callable[..., Policy],
    *,
    start: Policy | str = "quadratic",
    time_limit: float | None = None,
    seed: int = 0,
    iterations: int | None = None,
    batch_paths: int | None = None,
    validation_paths: int | None = None,
    learning_rate: float | None = None,
    sharing: float = 0.15,
) -> Policy:
    """Improve `start`'s value functions, and keep the iterate that is best on validation paths, the first included."""
    compiled, budget = inside(problem), Budget("tuned", time_limit)
    with budget.stopped():
        limit = {} if time_limit is None else {"time_limit": _START_SHARE * time_limit}
        policy = train(start, **limit) if isinstance(start, str) else start
    budget.spend(0.0 if policy is start else policy.training.seconds)
    values = as_stack(compiled, policy)
    path_seconds = compiled.graph.n_steps * solve_seconds(compiled.program, choose_backend(compiled.program, values))
    affordable = min(budget.limit, DEFAULT_SECONDS) / path_seconds
    batch_paths = int(np.clip(affordable / 400, 8, 128)) if batch_paths is None else batch_paths
    validation_paths = int(np.clip(affordable / 40, 16, 1024)) if validation_paths is None else validation_paths
    # Adam moves every weight alike, so their joint effect grows with the states that they sum over.
    learning_rate = min(0.02, 0.1 / compiled.program.n_states) if learning_rate is None else learning_rate
    require_count("batch_paths", batch_paths, least=_SHARDS)
    require_count("validation_paths", validation_paths)
    if not (0 < learning_rate < np.inf and 0 <= sharing < np.inf):
        raise InputError(f"learning_rate must be positive and sharing not negative; got {learning_rate} and {sharing}")
    if type(values).unconstrained is ValueFunction.unconstrained:
        raise InputError(f"the policy {policy.name!r} cannot be tuned; start from 'quadratic' or 'neural'")
    validation = compiled.graph.sample(validation_paths, seed, stream=Stream.VALIDATION)
    descent = _Descent(compiled, values, budget, validation, batch_paths // _SHARDS, seed, sharing)
    n_steps = iterations or int(np.clip(affordable / _SOLVES_A_GRADIENT / batch_paths, 10, _USUAL_STEPS))
    try:
        with jax.enable_x64():
            stopped_by = descent.run(n_steps, learning_rate, is_open_ended=budget.is_timed and iterations is None)
    except OutOfTime:
        stopped_by = "time_limit"
    if len(descent.progress) < 2:
        budget.warn_too_short(f"no step was validated, so this is the {policy.name} policy that it started from")
    progress = np.reshape(descent.progress, (-1, 2)) * [1, compiled.definition.sign] + [policy.training.seconds, 0]
    training = Training(
        iterations=descent.n_steps,
        seconds=policy.training.seconds + descent.seconds,
        stage_solves=policy.training.stage_solves
        + compiled.graph.n_steps * (descent.n_steps * batch_paths + len(progress) * validation_paths),
        fallbacks=policy.training.fallbacks + descent.fallbacks,
        stopped_by=stopped_by,
        seed=seed,
        progress=progress,
    )
    return Policy(problem, "tuned", training, Greedy(compiled.program, descent.best))


class _Descent:
    """Rounds of Adam, each from the `best` values so far, with a rate that decays over the round."""

    def __init__(
        self,
        compiled: Compiled,
        start: ValueFunction,
        budget: Budget,
        paths: Paths,
        size: int,
        seed: int,
        sharing: float,
    ) -> None:
        self.compiled, self.best, self.budget, self.paths, self.size, self.seed = (
            compiled,
            start,
            budget,
            paths,
            size,
            seed,
        )
        self.blend = _blending(compiled.graph, sharing)
        self.costs = np.full(len(paths), np.inf)
        self.progress: list[tuple[float, float]] = []
        self.n_steps, self.fallbacks, self._reserve, self._started = 0, 0, 0.0, budget.seconds

    @property
    def seconds(self) -> float:
        return self.budget.seconds - self._started

    def run(self, n_steps: int, rate: float, is_open_ended: bool) -> str:
        """One round; or if it `is_open_ended`, ever longer and gentler ones until two in a row do not help."""
        self.budget.check(_COMPILE_SECONDS)
        self._gradient(self.best, _unconstrained(self.best), 0)
        self._started = self.budget.seconds
        self._validate(self.best)
        self._reserve, n_stalls = 1.5 * self.seconds, 0
        while n_stalls < 2:
            before = self.costs
            self._round(n_steps, rate)
            if not is_open_ended:
                return "iterations"
            has_gained = is_better(self.costs, before)
            n_steps, rate, n_stalls = (2 * n_steps, rate, 0) if has_gained else (n_steps, rate / 4, n_stalls + 1)
        return "converged"

    def _round(self, n_steps: int, rate: float) -> None:
        """Under a time limit, it goes through its rates as quickly as it must to end in time."""
        self.budget.check(2 * self._reserve)
        start, parameters, room = self.best, _unconstrained(self.best), self.budget.left - self._reserve
        state, began, done = _ADAM.init(parameters), self.budget.seconds, 0.0
        for step in range(1, n_steps + 1):
            self.n_steps += 1
            gradient = functools.partial(self._gradient, start, parameters)
            shards = thread_map(gradient, range(_SHARDS * self.n_steps, _SHARDS * (self.n_steps + 1)))
            total, n_fallbacks = jax.tree.map(lambda *parts: np.sum(parts, axis=0), *shards)
            moves, state = _adam_step(_if_finite(_mixed(self.blend.T, total)), state)
            length = rate * (0.02 + 0.49 * (1 + np.cos(np.pi * done)))
            parameters = jax.tree.map(
                lambda own, move, length=length: own - length * move, parameters, _mixed(self.blend, moves)
            )
            self.fallbacks += int(n_fallbacks)
            before, done = done, min(max(step / n_steps, (self.budget.seconds - began) / room), 1.0)
            if int(_VALIDATIONS * done) > int(_VALIDATIONS * before):
                self._validate(jax.tree.map(np.asarray, _constrained(start, parameters)))
            cost = self.compiled.definition.sign * self.costs.mean()
            self.budget.report(0.0 if self.budget.is_timed else done, f"step {self.n_steps}, validation {cost:.6g}")
            self.budget.check(self._reserve if step < n_steps else -np.inf)

    def _gradient(self, start: ValueFunction, parameters: Any, shard: int) -> tuple[Any, Any]:
        compiled = self.compiled
        way = route(
            compiled, compiled.graph.sample(self.size, self.seed, start=shard * self.size, stream=Stream.TUNING)
        )
        with jax.enable_x64():
            found = _gradient(compiled.program, start, parameters, way, compiled.definition.design, compiled.initial)
            return jax.tree.map(np.asarray, found)

    def _validate(self, values: ValueFunction) -> None:
        """A step that leads to a stage without a solution is merely no improvement."""
        check = functools.partial(self.budget.check, -1.0)
        try:
            costs = total_costs(self.compiled, Greedy(self.compiled.program, values), self.paths, check)
        except StageError:
            if not self.progress:
                raise
            return
        self.progress.append((self.seconds, float(costs.mean())))
        if costs.mean() < self.costs.mean():
            self.best, self.costs = values, costs


_ADAM = optax.scale_by_adam(eps=1e-300)
_adam_step = jax.jit(_ADAM.update)


def _unconstrained(stack: ValueFunction) -> Any:
    return jax.tree.map(np.asarray, jax.vmap(type(stack).unconstrained)(stack))


@jax.jit
def _constrained(start: ValueFunction, parameters: Any) -> ValueFunction:
    return jax.vmap(type(start).constrained)(start, parameters)


@functools.partial(jax.jit, static_argnums=0)
def _gradient(
    program: Program, start: ValueFunction, parameters: Any, way: Route, design: Any, initial: Any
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


CLASS = PolicyClass(train_tuned, builds_on="start", is_smooth=True)
