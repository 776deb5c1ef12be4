"""One entry point for every policy class."""

import functools
import time
from typing import Any

import numpy as np

from fitting.family import ValueFunction
from markov.door import inside
from markov.errors import InputError, require_count, unknown
from policies.classes.table import DEFAULT_CLASS, policy_class
from policies.feasibility.search import viable, with_lesson
from policies.policy import Policy
from policies.policy_class import check_option, option_types
from policies.problem.base import BaseProblem
from policies.problem.diagnosis import Infeasible
from policies.sweeps.training import fit_backward
from policies.work.scaling_check import warn_of_scaling

# How often training may start again after it has met a state without a feasible future.
_MOST_LESSONS = 30


def options_of(policy: str | ValueFunction) -> dict[str, Any]:
    """The options that `train` takes for a policy class, and their types."""
    return option_types([fit_backward]) if isinstance(policy, ValueFunction) else policy_class(policy).options


def train(
    problem: BaseProblem, policy: str | ValueFunction = DEFAULT_CLASS, *, seed: int = 0, **options: Any
) -> Policy:
    """Train a policy on `problem`.

    Parameters
    ----------
    policy
        The name of a class, or the zero member of a family of your own.
    options
        Those of the class. They override the problem's `settings`. docs/policy-classes.md lists classes and options.
    """
    name = type(policy).__name__ if isinstance(policy, ValueFunction) else policy
    allowed = options_of(policy)
    options = inside(problem).original.settings.get(name, {}) | options
    for option in options.keys() - set(allowed):
        raise InputError(f"the policy {name!r}: " + unknown("option", option, allowed))
    for option, value in options.items():
        check_option(option, value, allowed[option])
    require_count("the seed", seed, least=0)
    if options.get("iterations") is not None:
        require_count("iterations", options["iterations"])
    if options.get("time_limit") is not None and not 0 < options["time_limit"] < np.inf:
        raise InputError(f"time_limit must be a positive number of seconds, not {options['time_limit']!r}")
    warn_of_scaling(inside(problem))
    options |= {"seed": seed} if "seed" in allowed else {}
    fenced, started = (
        viable(problem, is_needed=isinstance(policy, ValueFunction) or policy_class(policy).learns_values),
        time.monotonic(),
    )
    for _ in range(_MOST_LESSONS):
        try:
            return _train_once(fenced, policy, name, seed, options)
        except Infeasible as error:
            if error.query is None or (wiser := with_lesson(fenced, error.query)) is None:
                raise
        fenced, spent, started = wiser, time.monotonic() - started, time.monotonic()
        if (limit := options.get("time_limit")) is not None:
            options["time_limit"] = max(limit - spent, limit / 10)
    return _train_once(fenced, policy, name, seed, options)


def _train_once(
    problem: BaseProblem, policy: str | ValueFunction, name: Any, seed: int, options: dict[str, Any]
) -> Policy:
    if isinstance(policy, ValueFunction):
        return fit_backward(problem, policy, name, **options)
    kind = policy_class(policy)
    return kind.train(problem, *[functools.partial(train, problem, seed=seed)] * bool(kind.builds_on), **options)
