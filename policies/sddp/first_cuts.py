"""First cuts for an acyclic problem whose cost-to-go has no constant lower bound, as in nested Benders decomposition.

A cut needs no lower bound if the children already have a cut each, and the last stage needs none. So one backward
pass gives every node its first. The trouble is that a subproblem may be unbounded under so few cuts. Its outgoing state
is then held in a box to find the direction of descent, and the next pass cuts far out that way, where the slope is
nearer to that at infinity (after Birge and Louveaux, 2011). Whether a subproblem is bounded does not depend on its
incoming state, so once a pass has met no unbounded one, training never will.
"""

import dataclasses

import numpy as np

from fitting.planes import Cuts
from markov.graphs.risk import NestedRisk
from policies.problem.compiled import Compiled
from policies.problem.diagnosis import require_solved
from policies.sddp.cut_pool import CutPool
from policies.stage.backends.library.warm_starts import WarmStarts
from policies.stage.in_numpy import solve_all
from policies.stage.program.clock import check_deadline
from policies.stage.program.scaled import Program
from policies.stage.program.structure import Part, Terms
from policies.stage.solve import Solution
from policies.stage.subproblems.batch import Status, Subproblems, select

# The box's half-width in the states' usual sizes: at first, and at most, where the solvers' accuracy ends.
_FIRST_RADIUS, _LARGEST_RADIUS = 4.0, 2.0**16
# Each pass closes at least one direction of descent, and this many for each state have sufficed wherever any did.
_PASSES_PER_STATE, _LEAST_PASSES = 4, 40


def first_cuts(compiled: Compiled, risk: NestedRisk) -> Cuts:
    """Valid cuts under which every subproblem is bounded; or a `StageError` for one that stays unbounded."""
    passes = _Passes(compiled, risk)
    n_passes = _LEAST_PASSES + _PASSES_PER_STATE * len(compiled.initial)
    for count in range(n_passes):
        passes.forward(min(_FIRST_RADIUS * 2.0**count, _LARGEST_RADIUS))
        if passes.backward(is_last=count == n_passes - 1):
            break
    return passes.pool.as_stack()


def _boxed(program: Program) -> Program:
    """`program` with rows that hold each outgoing state within a radius of its usual sizes, as a last parameter."""
    axes = np.tile(np.arange(program.n_states), 2)
    structures = []
    for structure in program.structures:
        rows = structure.n_rows + np.arange(len(axes))
        signs = np.repeat([1.0, -1.0], program.n_states)
        terms = Terms.join(
            Terms.of(Part.MATRIX, signs / program.state_scale[axes], rows, axes),
            Terms.of(Part.RHS, 1.0, rows, 0, program.n_parameters),
        )
        structures.append(structure.extended(terms, 0, np.ones(len(axes))))
    row_scales = np.ones((len(structures), max(structure.n_rows for structure in structures)))
    for index, structure in enumerate(program.structures):
        row_scales[index, : structure.n_rows] = program.scales.rows[index, : structure.n_rows]
    scales = program.scales._replace(rows=row_scales)
    return Program(structures, np.append(program.typical, 1.0), program.initial_state, scales)


class _Passes:
    """Passes with one trial state for each node group, on the relaxation of any integers."""

    def __init__(self, compiled: Compiled, risk: NestedRisk) -> None:
        self.compiled = compiled
        self.risk = risk
        self.program = compiled.program.relaxed
        self.boxed = _boxed(self.program)
        self.groups = compiled.node_groups.groups
        n_nodes, n_states = compiled.graph.n_nodes, len(compiled.initial)
        # Until a node has its first cut, its cost-to-go is taken as zero, which serves only to find trial states.
        self.pool = CutPool(Cuts(np.zeros((n_nodes, n_states, 1)), np.zeros((n_nodes, 1)), np.ones(n_nodes, int)), {})
        self.has_cut = np.append(compiled.topology.is_leaf, False)
        self.trial_states = np.tile(compiled.initial, (len(self.groups), 1))
        self.is_unbounded = np.zeros(len(compiled.graph.values), dtype=bool)
        self._warm_starts = WarmStarts()

    def _solve(self, program: Program, subproblems: Subproblems) -> Solution:
        check_deadline()
        warm_starts = self._warm_starts if program is self.program else None
        return solve_all(program, Cuts(*self.pool.table), subproblems, "auto", warm_starts, breaks_ties=False)

    def forward(self, radius: float) -> None:
        """Choose the trial states, through an outcome that was unbounded wherever there is one."""
        compiled = self.compiled
        for index in reversed(range(len(self.groups))):
            outcomes = self.groups[index].outcomes
            outcomes = outcomes[np.argsort(~self.is_unbounded[outcomes], kind="stable")]
            following, firsts = np.unique(
                compiled.node_groups.group[compiled.topology.owners[outcomes]], return_index=True
            )
            if following[-1] < 0:
                continue
            outcomes, following = outcomes[firsts[following >= 0]], following[following >= 0]
            subproblems = compiled.outcome_subproblems(outcomes, np.tile(self.trial_states[index], (len(outcomes), 1)))
            reach = radius + np.abs(self.trial_states[index] / self.program.state_scale).max()
            parameters = np.column_stack([subproblems.parameters, np.full(len(outcomes), reach)])
            solution = self._solve(self.boxed, subproblems._replace(parameters=parameters))
            for row, group in enumerate(following):
                if solution.status[row] <= Status.FALLBACK:
                    self.trial_states[group] = solution.state[row]
                else:
                    self.trial_states[group] = self._beyond_the_box(select(subproblems, [row]))

    def _beyond_the_box(self, subproblem: Subproblems) -> np.ndarray:
        """Any feasible outgoing state; or the `StageError` from which a feasibility cut can be made."""
        index = int(subproblem.structure[0])
        costless = dataclasses.replace(self.program.structures[index].without_costs(), integers=())
        program = self.program.alone(index, costless, np.empty(0), np.empty(0))
        zero = Cuts.stack([Cuts.zero(program.n_states)])
        solution = solve_all(
            program, zero, subproblem._replace(structure=0 * subproblem.node, node=0 * subproblem.node)
        )
        require_solved(self.compiled, subproblem, solution.status)
        return solution.state[0]

    def backward(self, is_last: bool) -> bool:
        """Cut wherever all the children are bounded, and say whether that was everywhere."""
        compiled = self.compiled
        for index, group in enumerate(self.groups):
            state = self.trial_states[index]
            subproblems = compiled.outcome_subproblems(group.outcomes, np.tile(state, (len(group.outcomes), 1)))
            if not self.has_cut[subproblems.node].all():
                continue
            solution = self._solve(self.program, subproblems)
            is_unbounded = self.is_unbounded[group.outcomes] = solution.status == Status.UNBOUNDED
            # No cut can bound the last stage.
            may_close = is_unbounded & ~compiled.topology.is_leaf[subproblems.node] & (not is_last)
            require_solved(compiled, subproblems, np.where(may_close, Status.SOLVED, solution.status))
            if is_unbounded.any():
                continue
            if index == len(self.groups) - 1:
                return bool(self.has_cut[:-1].all() and not self.is_unbounded.any())
            weights, penalties = self.risk.adjust(group, solution.value)
            cuts = weights @ np.column_stack([solution.value, solution.gradient])
            cuts[:, 0] -= penalties
            self._add(index, compiled.graph.discount[group.parents, None] * cuts)
        return False

    def _add(self, index: int, cuts: np.ndarray) -> None:
        """`cuts` (n_parents, 1 + n_states) at the group's trial state. A first one replaces the zero."""
        parents, state = self.groups[index].parents, self.trial_states[index]
        if self.has_cut[parents[0]]:
            self.pool.add(index, parents, cuts[None], state[None])
            return
        self.pool.table.slopes[parents, :, 0] = cuts[:, 1:]
        self.pool.table.intercepts[parents, 0] = cuts[:, 0] - cuts[:, 1:] @ state
        self.has_cut[parents] = True
