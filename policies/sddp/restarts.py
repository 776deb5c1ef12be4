"""Feasibility cuts on demand, as in the L-shaped method (Van Slyke and Wets, 1969).

When a pass or a check of the gap meets infeasible subproblems, their parents get feasibility cuts. Those are rows of
the stage program, so the program is compiled anew. The cuts on the cost-to-go stay valid, and the loop goes on from
them, with the same paths as before.
"""

import dataclasses
from collections.abc import Callable

from policies.feasibility.search import cut_off_infeasible
from policies.policy import BasePolicy
from policies.problem.base import BaseProblem
from policies.problem.diagnosis import StageError
from policies.sddp.training import Trainer
from policies.stage.program.clock import OutOfTime

# A curved feasible set has no last cut, so the restarts need an end of their own.
_MOST_RESTARTS = 2000

Attempt = Callable[[BaseProblem, BasePolicy | None, Callable[[Trainer], None]], BasePolicy]
"""Trains a problem from a policy, or else afresh. It hands its `Trainer` to the last argument before it starts."""


def with_feasibility_cuts_on_demand(attempt: Attempt, problem: BaseProblem, start: BasePolicy | None) -> BasePolicy:
    """Repeat `attempt`, each time with more feasibility cuts, until it meets no infeasible subproblem."""
    for _ in range(_MOST_RESTARTS):
        problem = problem if start is None else start.problem
        trainers: list[Trainer] = []
        try:
            try:
                return attempt(problem, start, trainers.append)
            except StageError as error:
                start = trainers[0].policy("time_limit") if trainers else start
                restricted = (
                    None if error._infeasible is None else cut_off_infeasible(problem, error._infeasible, False)
                )
                if restricted is None:
                    raise
            problem = restricted
            start = None if start is None else _restricted(start, problem)
        except OutOfTime:
            if start is None or start.training.bound is None:
                raise
            return dataclasses.replace(start, training=dataclasses.replace(start.training, stopped_by="time_limit"))
    return attempt(problem, start, lambda trainer: None)


def _restricted(policy: BasePolicy, problem: BaseProblem) -> BasePolicy:
    """The same cuts on `problem`, which has more feasibility cuts."""
    rule = dataclasses.replace(policy._rule, program=problem._compiled.program)  # type: ignore[type-var]
    return dataclasses.replace(policy, problem=problem, _rule=rule)
