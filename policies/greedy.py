"""The interface of a decision rule, and the rule that is greedy on a value function."""

import dataclasses
from dataclasses import dataclass
from typing import Protocol

from fitting.family import ValueFunction
from policies.stage.answers import Queries
from policies.stage.eager import solve_all
from policies.stage.library.runs import Memory
from policies.stage.program import StageProgram
from policies.stage.solve import Solution


class Rule(Protocol):
    """Decides a batch of stage problems of one program, in NumPy. `values` is a stack, with one member a node."""

    @property
    def values(self) -> ValueFunction: ...

    def decide(self, queries: Queries) -> Solution: ...


@dataclass(frozen=True, eq=False)
class Greedy:
    """Minimise the stage's cost plus the node's value of the outgoing state.

    With a `memory`, HiGHS starts each batch where the last one ended, so ties may break by what was asked before.
    """

    program: StageProgram
    values: ValueFunction
    backend: str = "auto"
    memory: Memory | None = None

    def decide(self, queries: Queries) -> Solution:
        return solve_all(self.program, self.values, queries, self.backend, self.memory)


def remembering(rule: Rule) -> Rule:
    """`rule` for one sequence of batches, each of which is much like the last."""
    return dataclasses.replace(rule, memory=Memory()) if isinstance(rule, Greedy) else rule
