"""Hold some states to a plan, and decide the rest myopically."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fitting.family import ValueFunction
from policies.greedy import Greedy
from policies.stage.answers import Queries
from policies.stage.eager import solve_all
from policies.stage.program import StageProgram
from policies.stage.solve import Solution
from policies.stage.structure import Part, Structure, Terms

# Times the stage's largest cost, so that the plan is left only where it cannot be followed.
_PENALTY = 100.0


@dataclass(frozen=True, eq=False)
class Schedule:
    """The outgoing states at the indices `held` follow `plan`.

    The plan is an array (n_nodes, n_states), or another rule whose decisions are copied.
    """

    program: StageProgram
    values: ValueFunction
    held: np.ndarray
    plan: np.ndarray | Greedy

    @cached_property
    def _held_program(self) -> StageProgram:
        program, scale = self.program, self.program._state_scale[self.held]
        structures = [self._holding(index, own) for index, own in enumerate(program._structures)]
        return StageProgram(structures, np.append(program._typical, scale), program._initial_state)

    def _holding(self, index: int, structure: Structure) -> Structure:
        program, count = self.program, len(self.held)
        dearest = np.abs(program._data(index, program._typical, program._initial_state).cost).max(initial=1.0)
        penalty = _PENALTY * dearest * program._scales.cost / program._state_scale[self.held]
        rows = structure.n_rows + np.arange(count)
        columns = structure.n_columns + np.arange(2 * count)
        terms = Terms.join(
            Terms.of(Part.MATRIX, 1.0, rows, self.held),
            Terms.of(Part.MATRIX, np.repeat([1.0, -1.0], count), np.tile(rows, 2), columns),
            Terms.of(Part.RHS, 1.0, rows, 0, program.n_parameters + np.arange(count)),
            Terms.of(Part.COST, np.tile(penalty, 2), 0, columns),
            Terms.of(Part.LOWER, 0.0, 0, columns),
        )
        return structure.extended(terms, 2 * count, np.zeros(count))

    def decide(self, queries: Queries) -> Solution:
        targets = self.plan.decide(queries).state if isinstance(self.plan, Greedy) else self.plan[queries.node]
        parameters = np.hstack([queries.parameters, targets[:, self.held]])
        solution = solve_all(self._held_program, self.values, queries._replace(parameters=parameters))
        cost = np.empty(len(parameters))
        for index in np.unique(queries.structure):
            rows = queries.structure == index
            cost[rows] = self.program._structures[index].objective(solution.decisions[rows], parameters[rows])
        columns = slice(self.program.n_columns)
        return solution._replace(
            cost=cost,
            value=cost,
            decisions=solution.decisions[:, columns],
            reduced_costs=solution.reduced_costs[:, columns],
            duals=solution.duals[:, : self.program.n_rows],
        )
