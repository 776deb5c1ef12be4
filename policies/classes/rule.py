"""`rule`: a decision rule, linear or a small network, trained by gradient through the rollout."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from fitting.family import ValueFunction
from fitting.planes import Planes
from markov.consistency import expect, shaped
from markov.errors import InputError, require_count
from markov.graphs.paths import Stream
from policies.evaluation.scan import Route, TracedRule, scan_stages
from policies.policy import BasePolicy
from policies.policy_class import PolicyClass
from policies.problem.base import BaseProblem
from policies.problem.compiled import Compiled
from policies.stage.backends.linear import linear_backend
from policies.stage.in_numpy import solve_all
from policies.stage.solve import Solution, solve_program
from policies.stage.subproblems.batch import Status, Subproblems, Turn
from policies.steering.aims import aims_of, usual_names
from policies.steering.steer import Steered, Steering
from policies.tuning.descent import Effort, descend, starting_policy
from policies.value_iteration.effort import DEFAULT_SECONDS
from policies.walk import Step, walk
from policies.work.budget import Budget, solve_seconds

# About how many decisions of the starting policy are imitated. The fit is only a first iterate, so its work is capped.
_IMITATED_STEPS = 20_000
# The share of the time that imitating may take. A start from fewer paths is mended by the descent.
_IMITATING_SHARE = 0.2
# The penalty on the weights common to all nodes. It keeps the fit well posed when inputs are constant or collinear.
_RIDGE = 1e-2
# The half-width, in output units, of the dead zone in which a relative rule leaves the myopic decision as it is.
_FLAT = 6.0


class Frame(NamedTuple):
    """The inputs, which are the incoming state and the outcome, and the outputs are counted from a centre in a unit."""

    input_centre: Any
    input_unit: Any
    output_centre: Any
    output_unit: Any


class Weights(NamedTuple):
    """By node: (inputs + 1, outputs), (inputs + 1, width) and (width, outputs). The last input is a one."""

    linear: Any
    hidden: Any
    mixing: Any


def _inputs(xp: Any, frame: Frame, states: Any, parameters: Any) -> Any:
    raw = xp.concatenate([states, parameters[:, : len(frame.input_centre) - states.shape[1]]], axis=1)
    return xp.concatenate([(raw - frame.input_centre) / frame.input_unit, xp.ones((len(raw), 1))], axis=1)


def _wanted(xp: Any, frame: Frame, weights: Weights, states: Any, parameters: Any, is_relative: bool) -> Any:
    """(n, outputs), in NumPy or JAX, with `weights` for each of the n."""
    inputs = _inputs(xp, frame, states, parameters)[:, :, None]
    hidden = xp.tanh((inputs * weights.hidden).sum(axis=1))[:, :, None]
    outputs = (inputs * weights.linear).sum(axis=1) + (hidden * weights.mixing).sum(axis=1)
    return frame.output_centre + frame.output_unit * (_flattened(xp, outputs) if is_relative else outputs)


def _flattened(xp: Any, outputs: Any) -> Any:
    """Nearly zero over a wide stretch: the myopic decision is often just right, and any noise around it costs."""
    return xp.logaddexp(0, outputs - _FLAT) - xp.logaddexp(0, -outputs - _FLAT)


def _myopic(steering: Steering, subproblems: Subproblems) -> np.ndarray:
    """(n, outputs); zero in a stage without a solution, which steering then reports."""
    found = solve_all(steering.program, steering.values, subproblems._replace(node=0 * subproblems.node))
    return np.nan_to_num(steering.aims.reached(subproblems.structure, found.decisions, subproblems.parameters))


@dataclass(frozen=True, eq=False)
class DecisionRule:
    """If it `is_relative`, it gives the departure from the myopic decision, as a reservoir's hedging rule does."""

    kind: ClassVar[str] = "decision rule"
    steering: Steering
    frame: Frame
    weights: Weights
    is_relative: bool

    @property
    def values(self) -> Planes:
        return self.steering.values

    def decide(self, subproblems: Subproblems) -> Steered:
        node_weights = Weights._make(array[subproblems.node] for array in self.weights)
        wanted = _wanted(np, self.frame, node_weights, subproblems.state, subproblems.parameters, self.is_relative)
        if self.is_relative:
            wanted += _myopic(self.steering, subproblems)
        return self.steering.decide(subproblems, wanted.clip(self.steering.aims.lower, self.steering.aims.upper))

    def saved(self) -> dict[str, Any]:
        arrays = {"frame": list(self.frame), "weights": list(self.weights)}
        return {"sets": list(self.steering.aims.shapes), "relative": self.is_relative} | arrays

    @classmethod
    def restored(cls, compiled: Compiled, values: ValueFunction, saved: dict[str, Any]) -> Self:
        aims = aims_of(compiled, saved["sets"])
        n_nodes = compiled.graph.n_nodes
        n_inputs = len(compiled.initial) + compiled.graph.values.shape[1]
        n_outputs = len(aims.units)
        width = saved["weights"][1].shape[-1]
        sizes = (n_inputs, n_inputs, n_outputs, n_outputs)
        frame = Frame._make(shaped(array, (size,), "the rule") for array, size in zip(saved["frame"], sizes))
        shapes = (n_inputs + 1, n_outputs), (n_inputs + 1, width), (width, n_outputs)
        expect((frame.input_unit > 0).all(), "the rule")
        weights = (shaped(array, (n_nodes, *shape), "the rule") for array, shape in zip(saved["weights"], shapes))
        return cls(Steering(compiled, aims), frame, Weights._make(weights), saved["relative"] is True)

    def rule(self, parameters: Weights) -> Self:
        return dataclasses.replace(self, weights=parameters)

    def gradient(self, parameters: Weights, routed: Route) -> tuple[Any, Any]:
        return self._gradient(parameters, routed)

    @functools.cached_property
    def _gradient(self) -> Callable[[Weights, Route], tuple[Weights, jax.Array]]:
        return jax.jit(jax.grad(self._total_cost, has_aux=True))

    def _total_cost(self, weights: Weights, routed: Route) -> tuple[jax.Array, jax.Array]:
        compiled = self.steering.compiled
        decider = _RuleDecider(self.steering, self.frame, self.is_relative, is_elastic=True)
        steps = scan_stages(decider, weights, routed, compiled.definition.design, compiled.initial)
        return steps.totals(routed).sum(), jnp.sum(steps.solution.status == int(Status.FALLBACK))

    def traced(self) -> TracedRule | None:
        """None if a here-and-now decision is left open, since choosing it takes a program for each node."""
        if self.steering.needs_hedging.any():
            return None
        return TracedRule(self._decider, self.weights, linear_backend(self.steering.elastic) != "simplex")

    @functools.cached_property
    def _decider(self) -> "_RuleDecider":
        return _RuleDecider(self.steering, self.frame, self.is_relative, is_elastic=False)


@dataclass(frozen=True, eq=False)
class _RuleDecider:
    """`DecisionRule.decide` in JAX. In training, steering is one step, which `is_elastic` and has a slope."""

    steering: Steering
    frame: Frame
    is_relative: bool
    is_elastic: bool

    def cold_start(self, members: Weights) -> tuple:
        return ()

    def decide(self, members: Weights, subproblems: Subproblems, turn: Turn) -> tuple[Solution, jax.Array, tuple]:
        steering, aims = self.steering, self.steering.aims
        structure, node, parameters, states = subproblems
        weights = Weights._make(array[node] for array in members)
        wanted = _wanted(jnp, self.frame, weights, states, parameters, self.is_relative)
        if self.is_relative:
            myopic = solve_program(
                steering.program, self.steering.values.take(0), states, parameters, structure, None, "auto", 0.0
            )
            wanted += aims.reached(structure, myopic.decisions, parameters, jnp)
        return *steering.decide_traced(subproblems, jnp.clip(wanted, aims.lower, aims.upper), self.is_elastic), ()


def _imitated_steps(compiled: Compiled, policy: BasePolicy, seed: int, seconds: float) -> list[Step]:
    """`policy`'s decisions, on as many paths as about `seconds` of work allow, by `solve_seconds`."""
    # A relative rule solves each stage a second time.
    path_seconds = 2 * compiled.graph.n_steps * solve_seconds(compiled.program, linear_backend(compiled.program))
    usual = np.clip(_IMITATED_STEPS // compiled.graph.n_steps, 16, 256)
    n_paths = int(np.clip(seconds / path_seconds, 2, usual))
    return list(walk(compiled, policy._rule, compiled.graph.sample(n_paths, seed, stream=Stream.TRAINING)))


def _imitating(
    steering: Steering, policy: BasePolicy, width: int, is_relative: bool, seed: int, seconds: float
) -> DecisionRule:
    """The least-squares linear rule for `policy`'s decisions, each node's drawn towards that of all."""
    compiled = steering.compiled
    aims = steering.aims
    steps = _imitated_steps(compiled, policy, seed, seconds)
    asked = Subproblems._make(map(np.concatenate, zip(*(step.subproblems for step in steps))))
    made = aims.reached(asked.structure, np.concatenate([step.solution.decisions for step in steps]), asked.parameters)
    if is_relative:
        made -= _myopic(steering, asked)
    raw = np.hstack([asked.state, asked.parameters[:, : compiled.graph.values.shape[1]]])
    is_set = aims.is_present[asked.structure]
    typical = np.append(compiled.program.state_scale, compiled.typical[: compiled.graph.values.shape[1]])
    centre = (not is_relative) * made.sum(axis=0) / np.maximum(is_set.sum(axis=0), 1)
    frame = Frame(
        raw.mean(axis=0),
        raw.std(axis=0) + 0.1 * np.where(typical > 0, typical, 1),
        centre,
        aims.units / (20 if is_relative else 4),
    )
    inputs = _inputs(np, frame, asked.state, asked.parameters)
    outputs = (made - centre) / frame.output_unit * is_set

    if is_relative:
        grid = np.linspace(-50, 50, 1001)
        # From a hair above the myopic decision, since no gradient reaches a wish that is below a bound.
        outputs = np.interp(outputs + 0.02, _flattened(np, grid), grid)

    def fitted(rows: np.ndarray, prior: np.ndarray, pull: float) -> np.ndarray:
        """Ridge regression on `rows`, shrunk towards `prior` with the weight `pull`."""
        design = inputs[rows]
        residuals = outputs[rows] - design @ prior
        return prior + np.linalg.solve(design.T @ design + pull * np.eye(len(prior)), design.T @ residuals)

    common = fitted(is_set.any(axis=1), np.zeros((inputs.shape[1], outputs.shape[1])), _RIDGE)
    linear = np.tile(common, (compiled.graph.n_nodes, 1, 1))
    by_node = asked.node.argsort(kind="stable")
    for rows in np.split(by_node, np.flatnonzero(np.diff(asked.node[by_node])) + 1):
        linear[asked.node[rows[0]]] = fitted(rows, common, 1.0)
    hidden = np.random.default_rng([Stream.TUNING, seed]).normal(0, len(common) ** -0.5, (len(common), width))
    mixing = np.zeros((len(linear), width, outputs.shape[1]))
    return DecisionRule(steering, frame, Weights(linear, np.tile(hidden, (len(linear), 1, 1)), mixing), is_relative)


def train_rule(
    problem: BaseProblem,
    train: Callable[..., BasePolicy],
    *,
    sets: Sequence[str] | None = None,
    width: int = 16,
    relative: bool | None = None,
    start: BasePolicy | str = "myopic",
    time_limit: float | None = None,
    seed: int = 0,
    iterations: int | None = None,
    batch_paths: int | None = None,
    validation_paths: int | None = None,
    learning_rate: float | None = None,
    sharing: float = 0.15,
) -> BasePolicy:
    """The rule `sets` these states or variables, and begins as the best linear imitation of `start`."""
    require_count("width", width, least=0)
    compiled = problem._compiled
    budget = Budget("rule", time_limit)
    steering = Steering(compiled, aims_of(compiled, sets or usual_names(compiled)))
    is_relative = compiled.steps_per_stage == 1 if relative is None else relative
    if is_relative and compiled.steps_per_stage > 1:
        raise InputError("with here-and-now decisions, a rule cannot be relative to the myopic one; leave that out")
    policy = starting_policy(compiled.program, train, start, budget)
    first = _imitating(steering, policy, width, is_relative, seed, _IMITATING_SHARE * min(budget.left, DEFAULT_SECONDS))
    default_rate = 0.2 if is_relative else 0.02
    rate = default_rate if learning_rate is None else learning_rate
    effort = Effort(iterations, batch_paths, validation_paths, rate, sharing)
    # Steering takes two solves, and a relative rule needs the myopic decision as well.
    solves_per_decision = 3 if is_relative else 2
    seconds = solves_per_decision * solve_seconds(steering.elastic, linear_backend(steering.elastic))
    return descend(problem, policy, first, first.weights, budget, effort, seconds, seed)


# The table of policy classes looks for this name in the module.
CLASS = PolicyClass(train_rule, rule=DecisionRule, builds_on="start", learns_values=False)
