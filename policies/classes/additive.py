"""`additive`: a sum of convex piecewise-linear functions for each node, fitted backwards to dual gradients."""

from typing import Any

import numpy as np

from fitting.additive import Additive
from markov.errors import InputError, require_count
from markov.graphs.outcomes import finite_array
from policies.policy import BasePolicy
from policies.policy_class import PolicyClass
from policies.problem.base import BaseProblem
from policies.value_iteration.training import fit_backward


def train_additive(
    problem: BaseProblem,
    *,
    directions: Any = None,
    n_learned: int | None = None,
    n_knots: int | None = None,
    **options: Any,
) -> BasePolicy:
    """Fit an `Additive` for each node.

    Parameters
    ----------
    directions : array_like of shape (n_directions, n_states), optional
        Weighted sums of the states on which the cost-to-go depends sharply. A power system sets its stored energy.
    n_learned : int, optional
        How many further directions come from the sampled gradients.
    n_knots : int, optional
        The knots of each state.
    **options
        Those of `fit_backward`.
    """
    require_count("n_learned", n_learned or 0, least=0)
    require_count("n_knots", 1 if n_knots is None else n_knots)
    n_own, n_states = len(problem.state_names), len(problem._compiled.initial)
    directions = problem._compiled.original.directions if directions is None else directions
    given = np.empty((0, n_own)) if directions is None else finite_array("directions", directions)
    given = given if given.size else np.empty((0, n_own))
    if given.ndim != 2 or given.shape[1] != n_own or len(given) > n_own + 2:
        raise InputError(f"directions has shape {given.shape}; give up to {n_own + 2} rows, each of {n_own} weights")
    # Values are fitted to the relaxation of any integers, which has no binary digits.
    n_states -= len(problem._compiled.digits.axes)
    family = Additive.zero(n_states, np.pad(given, ((0, 0), (0, n_states - n_own))), n_learned, n_knots)
    options.setdefault("draws", 4)
    # A rough model of a fit's time, by its count of coefficients.
    return fit_backward(problem, family, "additive", 1.5e-3 + 5e-6 * n_states**2, **options)


CLASS = PolicyClass(train_additive, passes_on_to=fit_backward, families={"additive": Additive})
