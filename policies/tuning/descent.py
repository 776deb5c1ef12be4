"""Gradient descent on simulated cost, for any parameters that come in a stack with one member a node."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import optax
from scipy import sparse

from markov.errors import InputError, require_count
from markov.graphs.graph import Graph
from markov.graphs.paths import ENDED, Stream
from policies.evaluation.scan import Route, route
from policies.policy import BasePolicy
from policies.problem.base import BaseProblem
from policies.problem.compiled import Compiled
from policies.problem.diagnosis import StageError
from policies.rule import Rule
from policies.stage.program.clock import OutOfTime
from policies.stage.program.scaled import Program
from policies.stage.solve import require_derivatives
from policies.stage.subproblems.threads import thread_map
from policies.value_iteration.acceptance import is_better
from policies.value_iteration.effort import DEFAULT_SECONDS
from policies.walk import total_costs
from policies.work.budget import Budget
from policies.work.progress import milestone
from policies.work.record import Training

# Of a time limit, what may go to the policy that the descent starts from. The descent itself keeps the larger part.
_START_SHARE = 0.4
# A batch is split in this many parts that run on threads. It is fixed, so that results do not depend on the cores.
_SHARDS = 2
# Validations in a round. Each simulates all the validation paths, which is too dear to do after every step.
_VALIDATIONS = 10
# The most steps in a first round by default, so that a cheap problem ends soon instead of using all its time.
_USUAL_STEPS = 150
# A step costs about as much as this many solves of each stage on its paths. It turns a budget into a count of steps.
_SOLVES_A_GRADIENT = 2.5
# About what compiling the gradient takes, which no limit can cut short.
_COMPILE_SECONDS = 1.0
# On a cycle, a gradient's paths end at this share of the whole, where costs have shrunk about sixtyfold.
_CYCLE_SHARE = 0.3


class Tunable(Protocol):
    """A policy's form. Its parameters are a tree of arrays of order one, each with the node as its first axis."""

    def rule(self, parameters: Any) -> Rule: ...

    def gradient(self, parameters: Any, routed: Route) -> tuple[Any, Any]:
        """That of the paths' total cost, and the number of fallbacks."""


class Effort(NamedTuple):
    """The options that docs/guides/policy-classes.md gives for `tuned`. None leaves one to the budget."""

    iterations: int | None
    batch_paths: int | None
    validation_paths: int | None
    learning_rate: float
    sharing: float

    def within(self, affordable_paths: float) -> "Effort":
        """The same effort with no None left, for a budget that would simulate `affordable_paths`."""
        batch = self.batch_paths
        if batch is None:
            batch = int(np.clip(affordable_paths / 400, 8, 128))
        count = self.validation_paths
        if count is None:
            count = int(np.clip(affordable_paths / 40, 16, 1024))
        require_count("batch_paths", batch, least=_SHARDS)
        require_count("validation_paths", count)
        if not (0 < self.learning_rate < np.inf and 0 <= self.sharing < np.inf):
            raise InputError(
                f"learning_rate must be positive and sharing not negative; got {self.learning_rate} and {self.sharing}"
            )
        n_steps = self.iterations or int(np.clip(affordable_paths / _SOLVES_A_GRADIENT / batch, 10, _USUAL_STEPS))
        return self._replace(iterations=n_steps, batch_paths=batch, validation_paths=count)


def starting_policy(
    program: Program, train: Callable[..., BasePolicy], start: BasePolicy | str, budget: Budget
) -> BasePolicy:
    """`start`, trained within its share of the `budget` if it is a class's name."""
    require_derivatives(program)
    if isinstance(start, BasePolicy):
        return start
    return train(start, **{"time_limit": _START_SHARE * max(budget.left, 1e-3)} if budget.is_timed else {})


def descend(
    problem: BaseProblem,
    start: BasePolicy,
    form: Tunable,
    parameters: Any,
    budget: Budget,
    effort: Effort,
    solve_seconds: float,
    seed: int,
) -> BasePolicy:
    """The iterate that is best on validation paths, the first included. `start`'s training counts as part of this."""
    compiled = problem._compiled
    before = start.training
    settled: Any = effort.within(min(budget.limit, DEFAULT_SECONDS) / (compiled.graph.n_steps * solve_seconds))
    descent = _Descent(compiled, form, parameters, budget, settled, seed, before.seconds)
    try:
        with jax.enable_x64():
            is_open_ended = budget.is_timed and effort.iterations is None
            stopped_by = descent.run(settled.iterations, settled.learning_rate, is_open_ended)
    except OutOfTime:
        stopped_by = "time_limit"
    if len(descent.progress) < 2:
        budget.warn_too_short(f"no step was validated, so this is what it started from, by {start.name}")
    training = Training(
        iterations=descent.n_steps,
        seconds=before.seconds + descent.seconds,
        stage_solves=before.stage_solves + descent.stage_solves,
        fallbacks=before.fallbacks + descent.fallbacks,
        stopped_by=stopped_by,
        seed=seed,
        progress=np.reshape(descent.progress, (-1, 2)) * [1, compiled.definition.sign] + [before.seconds, 0],
    )
    return BasePolicy(problem, budget.name, training, form.rule(descent.best))


class _Descent:
    """Rounds of Adam, each from the `best` parameters so far, with a rate that decays over the round."""

    def __init__(
        self, compiled: Compiled, form: Tunable, start: Any, budget: Budget, effort: Any, seed: int, head_start: float
    ) -> None:
        self.compiled = compiled
        self.form = form
        self.best = start
        self.budget = budget
        self.seed = seed
        self.paths = compiled.graph.sample(effort.validation_paths, seed, stream=Stream.VALIDATION)
        self.size = effort.batch_paths // _SHARDS
        self.blend = _blending(compiled.graph, effort.sharing)
        self.costs = np.full(len(self.paths), np.inf)
        self.head_start = head_start
        self.progress: list[tuple[float, float]] = []
        self.n_steps = 0
        self.fallbacks = 0
        self.stage_solves = 0
        # The seconds that are held back for a last validation.
        self._reserve = 0.0
        self._started = budget.seconds

    @property
    def seconds(self) -> float:
        return self.budget.seconds - self._started

    def run(self, n_steps: int, rate: float, is_open_ended: bool) -> str:
        """One round; or if it `is_open_ended`, ever longer and gentler ones until two in a row do not help."""
        self.budget.check(_COMPILE_SECONDS)
        self._gradient(self.best, 0)
        self._started = self.budget.seconds
        self._validate(self.best)
        self._reserve = 1.5 * self.seconds
        n_stalls = 0
        while n_stalls < 2:
            before = self.costs
            self._round(n_steps, rate)
            if not is_open_ended:
                return "iterations"
            if is_better(self.costs, before):
                n_steps *= 2
                n_stalls = 0
            else:
                rate = rate / 4
                n_stalls += 1
        return "converged"

    def _round(self, n_steps: int, rate: float) -> None:
        """Under a time limit, it goes through its rates as quickly as it must to end in time."""
        self.budget.check(2 * self._reserve)
        parameters = self.best
        room = self.budget.left - self._reserve
        state = _ADAM.init(parameters)
        began = self.budget.seconds
        done = 0.0
        for step in range(1, n_steps + 1):
            self.n_steps += 1
            gradient = functools.partial(self._gradient, parameters)
            shards = thread_map(gradient, range(_SHARDS * self.n_steps, _SHARDS * (self.n_steps + 1)))
            total, n_fallbacks, n_solves = jax.tree.map(lambda *parts: np.sum(parts, axis=0), *shards)
            moves, state = _adam_step(_if_finite(_mixed(self.blend.T, total)), state)
            # Cosine decay, from the full rate down to 2% of it.
            length = rate * (0.02 + 0.49 * (1 + np.cos(np.pi * done)))
            parameters = jax.tree.map(
                lambda leaf, move, length=length: leaf - length * move, parameters, _mixed(self.blend, moves)
            )
            self.fallbacks += int(n_fallbacks)
            self.stage_solves += int(n_solves)
            before = done
            done = min(max(step / n_steps, (self.budget.seconds - began) / room), 1.0)
            if int(_VALIDATIONS * done) > int(_VALIDATIONS * before):
                self._validate(jax.tree.map(np.asarray, parameters))
            cost = self.compiled.definition.sign * self.costs.mean()
            self.budget.report(0.0 if self.budget.is_timed else done, f"step {self.n_steps}, validation {cost:.6g}")
            self.budget.check(self._reserve if step < n_steps else -np.inf)

    def _gradient(self, parameters: Any, shard: int) -> tuple[Any, Any, int]:
        """The gradient on one shard of paths, its fallbacks, and the steps that it decided."""
        graph = self.compiled.graph
        n_steps = max(int(_CYCLE_SHARE * graph.n_steps), 2 * graph.n_stages) if graph.is_cyclic else graph.n_steps
        paths = self.compiled.topology.sample(self.size, n_steps, self.seed, shard * self.size, Stream.TUNING)
        with jax.enable_x64():
            gradient, n_fallbacks = jax.tree.map(
                np.asarray, self.form.gradient(parameters, route(self.compiled, paths))
            )
        return gradient, n_fallbacks, paths.nodes.size

    def _validate(self, parameters: Any) -> None:
        """A step that leads to a stage without a solution is merely no improvement."""
        check = functools.partial(self.budget.check, -1.0)
        rule = self.form.rule(parameters)
        try:
            costs = total_costs(self.compiled, rule, self.paths, check)
        except StageError:
            if not self.progress:
                raise
            return
        self.stage_solves += int((self.paths.nodes != ENDED).sum())
        self.progress.append((self.seconds, float(costs.mean())))
        if costs.mean() < self.costs.mean():
            self.best = parameters
            self.costs = costs
            milestone(self.head_start + self.seconds, lambda: rule)


# Adam's usual epsilon would make the step depend on the objective's unit, so this one only prevents 0 / 0.
_ADAM = optax.scale_by_adam(eps=1e-300)


@jax.jit
def _adam_step(gradient: Any, state: Any) -> tuple[Any, Any]:
    """A gradient whose square underflows would give a move without limit."""
    moves, state = _ADAM.update(gradient, state)
    return jax.tree.map(lambda move: move.clip(-10, 10), moves), state


def _blending(graph: Graph, sharing: float) -> sparse.csr_array:
    """(n_nodes, n_nodes) averages each node with those in the same place of the stages within `sharing` of the horizon.

    A batch tells little about one node, but neighbouring weeks need much the same correction.
    """
    order = np.argsort(graph.stages, kind="stable")
    stages = graph.stages[order]
    table = np.full((graph.n_stages, np.bincount(stages).max()), -1)
    table[stages, np.arange(len(order)) - np.searchsorted(stages, stages)] = order
    reach = int(sharing * graph.n_stages)
    parts = []
    for lag in range(-min(reach, graph.n_stages - 1), min(reach, graph.n_stages - 1) + 1):
        nodes = table[max(lag, 0) : len(table) + min(lag, 0)]
        other = table[max(-lag, 0) : len(table) + min(-lag, 0)]
        both = (nodes >= 0) & (other >= 0)
        parts.append((np.full(both.sum(), 1 - abs(lag) / (reach + 1)), nodes[both], other[both]))
    weights, rows, columns = map(np.concatenate, zip(*parts))
    return sparse.csr_array((weights / np.bincount(rows, weights)[rows], (rows, columns)), shape=(graph.n_nodes,) * 2)


def _mixed(matrix: Any, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: (matrix @ np.reshape(leaf, (len(leaf), -1))).reshape(leaf.shape), tree)


def _if_finite(gradient: Any) -> Any:
    """A batch with a path that has no solution gives no step."""
    is_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    return gradient if is_finite else jax.tree.map(np.zeros_like, gradient)
