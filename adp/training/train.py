"""One entry point for every policy class."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from adp.model.problem import Problem
from adp.model.scaling_check import warn_of_scaling
from adp.policy import Policy
from adp.training.backward import fit_backward
from adp.training.baselines import state_indices, train_lookahead, train_myopic, train_schedule
from adp.training.option_types import check_option, option_types
from adp.training.sddp import train_cuts
from adp.training.tuning import tune
from fitting.family import ValueFunction
from fitting.grid import Grid
from fitting.neural import Neural
from fitting.quadratic import Quadratic
from markov.errors import InputError, require_count, unknown


def _quadratic(
    problem: Problem, *, gradient_weight: float = 0.0, states: Sequence[str] | None = None, **options: Any
) -> Policy:
    if not 0 <= gradient_weight < np.inf:
        raise InputError(f"gradient_weight must be zero or positive, not {gradient_weight!r}")
    axes = None if states is None else tuple(state_indices(problem, states).tolist())
    return fit_backward(
        problem, Quadratic.zero(problem.program.n_states, gradient_weight, axes), "quadratic", **options
    )


def _neural(problem: Problem, *, width: int = 16, steps: int = 600, seed: int = 0, **options: Any) -> Policy:
    require_count("width", width)
    require_count("steps", steps)
    n_samples = max(256, 32 * problem.program.n_states)
    options = {"sampling": "visited", "n_samples": n_samples, "draws": 4, **options}
    family = Neural.zero(problem.program.n_states, width, steps, seed=seed)
    return fit_backward(problem, family, "neural", seed=seed, **options)


def _grid(problem: Problem, **options: Any) -> Policy:
    options = {"sampling": "grid", "draws": None} | options
    return fit_backward(problem, Grid.zero(problem.program.n_states), "grid", **options)


def _tuned(problem: Problem, *, start: Policy | str = "quadratic", seed: int = 0, **options: Any) -> Policy:
    return tune(problem, train(problem, start, seed=seed) if isinstance(start, str) else start, seed=seed, **options)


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
