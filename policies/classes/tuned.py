"""`tuned`: gradient descent on simulated cost, through every stage's solution."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fitting.family import ValueFunction
from markov.errors import InputError
from policies.evaluation.scan import GreedyDecider, Route, scan_stages
from policies.greedy import as_stack
from policies.policy import BasePolicy
from policies.policy_class import PolicyClass
from policies.problem.base import BaseProblem
from policies.problem.compiled import Compiled
from policies.rule import Greedy
from policies.stage.program.scaled import Program
from policies.stage.solve import choose_backend
from policies.stage.subproblems.batch import Status
from policies.tuning.descent import Effort, descend, starting_policy
from policies.work.budget import Budget, solve_seconds


def train_tuned(
    problem: BaseProblem,
    train: Callable[..., BasePolicy],
    *,
    start: BasePolicy | str = "quadratic",
    time_limit: float | None = None,
    seed: int = 0,
    iterations: int | None = None,
    batch_paths: int | None = None,
    validation_paths: int | None = None,
    learning_rate: float | None = None,
    sharing: float = 0.15,
) -> BasePolicy:
    """Improve `start`'s value functions, and keep the iterate that is best on validation paths, the first included."""
    compiled = problem._compiled
    budget = Budget("tuned", time_limit)
    policy = starting_policy(compiled.program, train, start, budget)
    values = as_stack(compiled, policy)
    if type(values).unconstrained is ValueFunction.unconstrained:
        raise InputError(f"the policy {policy.name!r} cannot be tuned; start from 'quadratic', 'neural' or 'additive'")
    # Adam moves every weight alike, so their joint effect grows with the states that they sum over.
    rate = min(0.02, 0.1 / compiled.program.n_states) if learning_rate is None else learning_rate
    effort = Effort(iterations, batch_paths, validation_paths, rate, sharing)
    seconds = solve_seconds(compiled.program, choose_backend(compiled.program, values))
    with jax.enable_x64():
        parameters = jax.tree.map(np.asarray, jax.vmap(type(values).unconstrained)(values))
    return descend(problem, policy, _Values(compiled, values, parameters), parameters, budget, effort, seconds, seed)


class _Values(NamedTuple):
    """Value functions scaled as `start` is, whose own parameters are `first`."""

    compiled: Compiled
    start: ValueFunction
    first: Any

    def rule(self, parameters: Any) -> Greedy:
        values = self.start if parameters is self.first else _constrained(self.start, parameters)
        return Greedy(self.compiled.program, jax.tree.map(np.asarray, values))

    def gradient(self, parameters: Any, routed: Route) -> tuple[Any, Any]:
        compiled = self.compiled
        return _gradient(compiled.program, self.start, parameters, routed, compiled.definition.design, compiled.initial)


@jax.jit
def _constrained(start: ValueFunction, parameters: Any) -> ValueFunction:
    return jax.vmap(type(start).constrained)(start, parameters)


@functools.partial(jax.jit, static_argnums=0)
def _gradient(
    program: Program, start: ValueFunction, parameters: Any, routed: Route, design: Any, initial: Any
) -> tuple[Any, jax.Array]:
    """The gradient of the paths' total cost, and the number of fallbacks."""

    def cost(iterate: Any) -> tuple[jax.Array, jax.Array]:
        steps = scan_stages(GreedyDecider.of(program, start), _constrained(start, iterate), routed, design, initial)
        return steps.totals(routed).sum(), jnp.sum(steps.solution.status == int(Status.FALLBACK))

    return jax.grad(cost, has_aux=True)(parameters)


# The table of policy classes looks for this name in the module.
CLASS = PolicyClass(train_tuned, builds_on="start", is_smooth=True)
