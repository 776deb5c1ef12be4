"""Feasibility cuts, as in the L-shaped method.

Suppose that a node's subproblem is infeasible at the incoming state `x0`. Its phase-one problem measures the distance
from a state `x` to the states at which it is feasible::

    d(x) = min  sum((rise + fall) / state_scale)
           s.t. the subproblem is feasible from the incoming state x + rise - fall,  rise >= 0,  fall >= 0.

The function `d` is convex, and is zero exactly where the subproblem is feasible. With a subgradient `g` of `d` at `x0`,
which the duals give, every such state therefore satisfies the feasibility cut::

    d(x0) + g @ (x - x0) <= 0,

and `x0` does not. The cut becomes a constraint on the outgoing state of every parent of the node. It also carries the
derivative of `d` in the design quantities, so that sensitivities see it move.

Integers are relaxed in the phase-one problem. If `d(x0)` is then zero, a binary state is excluded by a no-good cut.

References
----------
Van Slyke and Wets (1969), "L-shaped linear programs with applications to optimal control and stochastic programming",
SIAM Journal on Applied Mathematics 17(4).
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from fitting.planes import Planes
from policies.problem.compiled import Compiled
from policies.problem.diagnosis import SLACK_ADVICE, StageError, conflict, place_of
from policies.problem.feasibility_cuts import with_cut_rows
from policies.stage.in_numpy import solve_all
from policies.stage.program.scaled import Program
from policies.stage.program.structure import Part, Structure, Terms
from policies.stage.solve import Solution
from policies.stage.subproblems.batch import Status, Subproblems, select

# A cut must be violated by more than this, in scaled states, or the violation may be the solver's rounding.
_ROUNDING = 1e-9
# A scaled slope below this is noise in the duals. Setting it to zero keeps the cut's row well scaled.
_NEGLIGIBLE_SLOPE = 1e-11


class _FeasibilityCut(NamedTuple):
    """The constraint `row @ [state, design, 1] <= 0`.

    `cause` is the subproblem whose own constraints began the chain of cuts that led to this one.
    """

    row: np.ndarray
    cause: Subproblems | None


class FeasibilityCutPool:
    """Gathers feasibility cuts for `compiled`, on top of those that it has. `plain` is the problem without any.

    If it `covers_bounds`, the search also tries the ends of bounded distributions, which no outcome of the graph is at.
    It gives up once `most_at_a_node`, the most cuts that any node has, is over `allowed_at_a_node`.
    """

    def __init__(self, compiled: Compiled, covers_bounds: bool = False, allowed_at_a_node: float = np.inf) -> None:
        self.allowed_at_a_node = allowed_at_a_node
        self.covers_bounds = covers_bounds
        self.plain = compiled.plain
        self._cuts = {
            node: [_FeasibilityCut(row, None) for row in rows] for node, rows in compiled.feasibility_cuts.items()
        }
        self._programs: dict[tuple[int, bool], Program] = {}
        self.most_at_a_node = max(map(len, self._cuts.values()), default=0)
        self._parents = self.plain.graph.transition.tocsc()
        n_parameters = self.plain.program.n_parameters
        self._design = range(n_parameters - len(compiled.definition.design), n_parameters)

    @property
    def feasibility_cuts(self) -> dict[int, np.ndarray]:
        return {node: np.array([cut.row for cut in cuts]) for node, cuts in self._cuts.items()}

    def compiled(self) -> Compiled:
        """The problem with all the cuts so far."""
        return (
            Compiled(self.plain.original, None, self.feasibility_cuts, plain=self.plain) if self._cuts else self.plain
        )

    def solve(self, subproblems: Subproblems, values: Planes, members: np.ndarray) -> list[tuple[np.ndarray, Solution]]:
        """Groups of rows and their solutions, subject to the cuts and at no cost but `members` (n,) of `values`."""
        # A node with cuts has a program to itself. The others share that of their structure, under a negative key.
        keys = np.where(
            [node in self._cuts for node in subproblems.node.tolist()], subproblems.node, -1 - subproblems.structure
        )
        found = []
        for key in np.unique(keys):
            rows = np.flatnonzero(keys == key)
            batch = Subproblems(0 * rows, members[rows], subproblems.parameters[rows], subproblems.state[rows])
            program = self._program(int(subproblems.node[rows[0]]), is_phase_one=False)
            found.append((rows, solve_all(program, values, batch, breaks_ties=False)))
        return found

    def _program(self, node: int, is_phase_one: bool) -> Program:
        """The node's stage with its feasibility cuts and no cost; or the phase-one problem of that."""
        base = self.plain.program
        index = int(self.plain.structure[node])
        key = (node if node in self._cuts else -1 - index, is_phase_one)
        if key not in self._programs:
            width = base.n_states + len(self._design) + 1
            rows = np.reshape([cut.row for cut in self._cuts.get(node, ())], (-1, width))
            structure = with_cut_rows(base.structures[index].without_costs(), rows, self._design.start)
            new_column_scales = np.empty(0)
            if is_phase_one:
                structure = _phase_one(structure, base)
                new_column_scales = np.tile(base.state_scale, 2)
            self._programs[key] = base.alone(index, structure, np.ones(len(rows)), new_column_scales)
        return self._programs[key]

    def cut_off(self, subproblems: Subproblems) -> int:
        """Give the parents cuts against the states of infeasible `subproblems`. Returns how many."""
        nodes = np.unique(subproblems.node)
        return sum(self._cut_off_at_node(select(subproblems, subproblems.node == node)) for node in nodes)

    def _cut_off_at_node(self, subproblems: Subproblems) -> int:
        base = self.plain.program
        program = self._program(int(subproblems.node[0]), is_phase_one=True)
        zeros = 0 * subproblems.node
        no_cost_to_go = Planes.stack([Planes.zero(base.n_states)])
        found = solve_all(program, no_cost_to_go, subproblems._replace(structure=zeros, node=zeros))
        design_slopes = program.structures[0].parameter_gradient(
            found.decisions, found.reduced_costs, found.duals, self._design
        )
        rows: list[np.ndarray] = []
        n_added = 0
        # The farthest state comes first, since its cut may exclude the others too.
        for index in np.argsort(-np.nan_to_num(found.value, nan=np.inf)):
            subproblem = Subproblems._make(array[index] for array in subproblems)
            point = np.concatenate([subproblems.state[index], self.plain.definition.design, [1]])
            if any(row @ point > _ROUNDING for row in rows):
                continue
            cause = self._cause(subproblem, found.duals[index])
            if found.status[index] == Status.INFEASIBLE:
                raise self._infeasibility_error(subproblem, cause, "from any state")
            # The cut d(x0) + g @ (x - x0) <= 0: first g, then the constant d(x0) - g @ x0.
            tangent = np.concatenate([found.gradient[index], design_slopes[index], [0]]) / base.scales.cost
            tangent[: base.n_states] *= np.abs(tangent[: base.n_states] * base.state_scale) > _NEGLIGIBLE_SLOPE
            tangent[-1] = found.value[index] / base.scales.cost - tangent @ point
            row = tangent if tangent @ point > _ROUNDING else self._no_good_cut(subproblem.state)
            if row is not None:
                rows.append(row)
                n_added += self._add_to_parents(subproblem, _FeasibilityCut(row, cause))
        return n_added

    def _no_good_cut(self, state: np.ndarray) -> np.ndarray | None:
        """Where only integrality makes the subproblem infeasible, a binary state can still be cut off alone."""
        lower, upper = self.plain.outgoing_box
        is_integer = all(set(range(len(state))) <= set(structure.integers) for structure in self.plain.structures)
        if not (is_integer and lower.min() >= 0 and upper.max() <= 1):
            return None
        return np.concatenate([2 * state.round() - 1, np.zeros(len(self._design)), [1 - state.round().sum()]])

    def _cause(self, subproblem: Subproblems, duals: np.ndarray) -> Subproblems:
        """The cause of the node's cut with the largest multiplier; or `subproblem` itself, if no cut binds."""
        cuts = self._cuts.get(int(subproblem.node), [])
        first_cut_row = self.plain.structures[self.plain.structure[subproblem.node]].n_rows
        multipliers = np.nan_to_num(np.abs(duals[first_cut_row : first_cut_row + len(cuts)]), nan=1.0)
        if not multipliers.any():
            return subproblem
        return cuts[multipliers.argmax()].cause or subproblem

    def _add_to_parents(self, subproblem: Subproblems, cut: _FeasibilityCut) -> int:
        """Returns the number of parents to which `cut` was new."""
        n_added = 0
        first, last = self._parents.indptr[subproblem.node], self._parents.indptr[subproblem.node + 1]
        for parent in self._parents.indices[first:last].tolist():
            if parent == self.plain.graph.n_nodes:
                # The root decides nothing, so the initial state must satisfy the cut as it is.
                if cut.row @ np.concatenate([self.plain.initial, self.plain.definition.design, [1]]) > _ROUNDING:
                    at_start = subproblem._replace(state=self.plain.initial)
                    raise self._infeasibility_error(at_start, cut.cause, "from the initial state")
                continue
            # Of parallel cuts, the tighter is enough.
            older = self._cuts.get(parent, [])
            rows = np.reshape([old.row for old in older], (-1, len(cut.row)))
            is_parallel = np.isclose(rows[:, :-1], cut.row[:-1], rtol=1e-10, atol=0).all(axis=1)
            if (rows[is_parallel, -1] >= cut.row[-1] - _ROUNDING).any():
                continue
            self._cuts[parent] = [*itertools.compress(older, ~is_parallel), cut]
            self.most_at_a_node = max(self.most_at_a_node, len(self._cuts[parent]))
            for is_phase_one in (False, True):
                self._programs.pop((parent, is_phase_one), None)
            n_added += 1
        return n_added

    def _infeasibility_error(self, subproblem: Subproblems, cause: Subproblems | None, origin: str) -> StageError:
        cause = cause or subproblem
        cause = cause._replace(structure=self.plain.structure[cause.node])
        with_cuts = self.compiled()
        subproblem = subproblem._replace(structure=with_cuts.structure[subproblem.node])
        message = (
            f"no policy is feasible, since the stage is infeasible {origin}: {place_of(with_cuts, subproblem)}, "
            f"these constraints conflict: {conflict(with_cuts, subproblem)}."
        )
        if cause.node != subproblem.node:
            message += (
                f" The feasibility cuts come from a stage that is infeasible {place_of(self.plain, cause)}, "
                f"where these conflict: {conflict(self.plain, cause)}."
            )
        return StageError(f"{message} Loosen one of those, or {SLACK_ADVICE}")


def _phase_one(structure: Structure, base: Program) -> Structure:
    """`structure` without integers, starting from the incoming state plus a rise less a fall, which are its cost."""
    n_states = base.n_states
    # The columns are the outgoing states, then the incoming ones, then the rest.
    incoming = structure.terms.where((structure.terms.part == Part.MATRIX) & (structure.terms.column // n_states == 1))
    shift = structure.n_columns - n_states
    columns = structure.n_columns + np.arange(2 * n_states)
    terms = Terms.join(
        incoming._replace(column=incoming.column + shift),
        incoming._replace(column=incoming.column + shift + n_states, weight=-incoming.weight),
        Terms.of(Part.COST, np.tile(base.scales.cost / base.state_scale, 2), 0, columns),
        Terms.of(Part.LOWER, 0.0, 0, columns),
    )
    return dataclasses.replace(structure.extended(terms, len(columns)), integers=())
