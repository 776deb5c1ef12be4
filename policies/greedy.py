"""The interface of a decision rule, and the rule that is greedy on a value function."""

from dataclasses import dataclass
from typing import Protocol

from fitting.family import ValueFunction
from policies.stage.answers import Queries
from policies.stage.eager import solve_all
from policies.stage.program import StageProgram
from policies.stage.solve import Solution


class Rule(Protocol):
    """Decides a batch of stage problems of one program, in NumPy. `values` is a stack, with one member a node."""

    @property
    def values(self) -> ValueFunction: ...

    def decide(self, queries: Queries) -> Solution: ...


@dataclass(frozen=True, eq=False)
class Greedy:
    """Minimise the stage's cost plus the node's value of the outgoing state."""

    program: StageProgram
    values: ValueFunction
    backend: str = "auto"

    def decide(self, queries: Queries) -> Solution:
        return solve_all(self.program, self.values, queries, self.backend)
