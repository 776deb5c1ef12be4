"""`grid`: classical stochastic dynamic programming, with convex interpolation between the points."""

from typing import Any

from fitting.grid import Grid
from markov.door import inside
from policies.policy import Policy
from policies.policy_class import PolicyClass
from policies.problem.base import BaseProblem
from policies.sweeps.training import fit_backward


def train_grid(problem: BaseProblem, **options: Any) -> Policy:
    n_states, options = len(inside(problem).initial), {"sampling": "grid", "draws": None} | options
    return fit_backward(problem, Grid.zero(n_states), "grid", 4e-4 * 3**n_states, **options)


CLASS = PolicyClass(train_grid, passes_on_to=fit_backward, families={"grid": Grid})
