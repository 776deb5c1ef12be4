"""`myopic`: the least cost now, and among equally cheap decisions the one that keeps the most."""

from markov.door import inside
from policies.greedy import greedy, keeping_values
from policies.policy import Policy
from policies.policy_class import PolicyClass
from policies.problem.base import BaseProblem


def train_myopic(problem: BaseProblem, *, backend: str = "auto", time_limit: float | None = None) -> Policy:
    """It learns nothing, so any `time_limit` is enough."""
    return greedy(problem, keeping_values(inside(problem)), name="myopic", backend=backend)


CLASS = PolicyClass(train_myopic, learns_values=False)
