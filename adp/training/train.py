"""One entry point for every policy class."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from adp.model.problem import Problem
from adp.model.scaling_check import warn_of_scaling
from adp.policy import Policy
from adp.training.backward import DEFAULT_SECONDS, fit_backward
from adp.training.baselines import state_indices, train_lookahead, train_myopic, train_schedule
from adp.training.budget import Budget
from adp.training.option_types import check_option, option_types
from adp.training.sampling import sampling_kind
from adp.training.sddp import train_cuts
from adp.training.tuning import tune
from fitting.family import ValueFunction
from fitting.grid import Grid
from fitting.neural import Neural
from fitting.quadratic import GRADIENTS_ALONE, Quadratic
from markov.errors import InputError, require_count, unknown

# Of a time limit, what `tuned` may spend on the policy that it starts from.
_START_SHARE = 0.4


def _quadratic(
    problem: Problem, *, gradient_weight: float | None = None, states: Sequence[str] | None = None, **options: Any
) -> Policy:
    is_papers = sampling_kind(options.get("sampling"), options.get("grid")) != "visited"
    weight = (0.0 if is_papers else GRADIENTS_ALONE) if gradient_weight is None else gradient_weight
    if not 0 <= weight < np.inf:
        raise InputError(f"gradient_weight must be zero or positive, not {weight!r}")
    axes = None if states is None else tuple(state_indices(problem, states).tolist())
    family = Quadratic.zero(problem.program.n_states, weight, axes)
    size = len(family.slope)
    fit_seconds = 1e-3 + (1e-5 * size**2 if weight >= GRADIENTS_ALONE else 4e-7 * size**4)
    options.setdefault("draws", 10 if is_papers else 4)
    return fit_backward(problem, family, "quadratic", fit_seconds, **options)


def _neural(problem: Problem, *, width: int = 16, steps: int | None = None, seed: int = 0, **options: Any) -> Policy:
    require_count("width", width)
    step_seconds = 5e-6 * width
    if steps is None:
        # The fits of one sweep may take a sixth of the budget.
        seconds = min(options.get("time_limit") or np.inf, DEFAULT_SECONDS) / 6
        steps = int(np.clip(seconds / step_seconds / problem._compiled.graph.n_nodes, 50, 600))
    require_count("steps", steps)
    family = Neural.zero(problem.program.n_states, width, steps, seed=seed)
    options.setdefault("draws", 4)
    return fit_backward(problem, family, "neural", steps * step_seconds, seed=seed, **options)


def _grid(problem: Problem, **options: Any) -> Policy:
    options = {"sampling": "grid", "draws": None} | options
    return fit_backward(
        problem, Grid.zero(problem.program.n_states), "grid", 4e-4 * 3**problem.program.n_states, **options
    )


def _tuned(
    problem: Problem,
    *,
    start: Policy | str = "quadratic",
    seed: int = 0,
    time_limit: float | None = None,
    **options: Any,
) -> Policy:
    budget = Budget("tuned", time_limit)
    if isinstance(start, str):
        limit = {} if time_limit is None else {"time_limit": _START_SHARE * time_limit}
        with budget.stopped():
            start = train(problem, start, seed=seed, **limit)
        budget.spend(start.training.seconds)
    return tune(problem, start, budget, seed=seed, **options)


# Each class's trainer, then the function to which it passes its other options.
_TRAINERS: dict[str, tuple[Callable[..., Policy], ...]] = {
    "myopic": (train_myopic,),
    "cuts": (train_cuts,),
    "quadratic": (_quadratic, fit_backward),
    "neural": (_neural, fit_backward),
    "tuned": (_tuned, tune),
    "grid": (_grid, fit_backward),
    "lookahead": (train_lookahead,),
    "schedule": (train_schedule,),
}


def options_of(policy: str | ValueFunction) -> dict[str, Any]:
    """The options that `train` takes for a policy class, and their types."""
    if not isinstance(policy, ValueFunction) and policy not in _TRAINERS:
        raise InputError(unknown("policy", policy, _TRAINERS))
    return option_types((fit_backward,) if isinstance(policy, ValueFunction) else _TRAINERS[policy])


def train(problem: Problem, policy: str | ValueFunction = "cuts", *, seed: int = 0, **options: Any) -> Policy:
    """Train a policy on `problem`.

    Parameters
    ----------
    policy
        "myopic", "cuts", "quadratic", "neural", "tuned", "grid", "lookahead" or "schedule"; or the zero member of a
        family of your own.
    options
        Those of the class, listed in docs/policy-classes.md and docs/sddp.md. They override the problem's `settings`.
    """
    name = type(policy).__name__ if isinstance(policy, ValueFunction) else policy
    allowed = options_of(policy)
    options = problem._definition.settings.get(name, {}) | options
    for option in options.keys() - set(allowed):
        raise InputError(f"the policy {name!r}: " + unknown("option", option, allowed))
    for option, value in options.items():
        check_option(option, value, allowed[option])
    require_count("the seed", seed, least=0)
    if options.get("iterations") is not None:
        require_count("iterations", options["iterations"])
    if options.get("time_limit") is not None and not 0 < options["time_limit"] < np.inf:
        raise InputError(f"time_limit must be a positive number of seconds, not {options['time_limit']!r}")
    warn_of_scaling(problem._compiled)
    if isinstance(policy, ValueFunction):
        return fit_backward(problem, policy, name, seed=seed, **options)
    return _TRAINERS[policy][0](problem, **options | ({"seed": seed} if "seed" in allowed else {}))
