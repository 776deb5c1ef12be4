"""Cuts for stages with integers (Zou, Ahmed and Sun, 2019).

Let the subproblem choose its own incoming state within the bounds, and earn a price on it. Whatever the price, the
least cost plus the price of a state is below the value at that state. The relaxation's price gives the strengthened
Benders cut. The best price gives the Lagrangian cut, which is tight at the corners of the bounds, and so at binary
states.

Each is dearer than the last, so by default they are a ladder (Angulo, Ahmed and Dey, 2016). The relaxation's own cut is
taken for as long as it raises the cost-to-go. Where that stalls, the integer subproblem is solved. If it is large and
the state is binary, the relaxation's cut is lifted to that value at this one state, which is the integer L-shaped cut
of Laporte and Louveaux (1993) with the relaxation as its lower bound. Otherwise the best price is sought.
"""

import numpy as np
from scipy import sparse

from policies.problem.compiled import Compiled
from policies.problem.whole_states import whole_states
from policies.stage.backends import linear
from policies.stage.backends.library.certificate import CostToGo
from policies.stage.backends.library.highs import new_highs, verdict
from policies.stage.backends.library.integer import IntegerModel
from policies.stage.subproblems.batch import CutTable, ScaledSolutions, Status, Subproblems
from policies.stage.subproblems.threads import thread_map

KINDS = ("auto", "relaxation", "strengthened", "lagrangian")
"""The values of the option `integer_cuts`."""

# A cut within this share of the subproblem's value is tight, as far as the solvers' tolerances can tell.
_TIGHT = 1e-8
# At a corner a tight cut exists, so the search may be long. Elsewhere it may not, and the last steps gain little.
_STEPS_AT_CORNERS, _STEPS_ELSEWHERE = 200, 12
# Integer states recur, so searches are remembered, up to this many to bound the memory.
_REMEMBERED = 100_000
# The level method aims this far from the best value found towards the model's maximum.
_LEVEL = 0.9
# It stops once the model promises under this share of the duality gap that will remain anyway.
_NEGLIGIBLE_GAIN = 1e-3

# The relaxation's cut has stalled once it raises the cost-to-go by less than this share.
_STALLED = 1e-4
# With more integers than this in a stage, one search for a price costs more than the many lifted cuts that it spares.
_MOST_SEARCHED = 100


class IntegerCuts:
    """Makes cuts of one of `KINDS`. "auto" climbs the ladder."""

    def __init__(self, compiled: Compiled, kind: str) -> None:
        self.compiled = compiled
        self.program = compiled.program
        self.kind = kind
        axes = range(len(compiled.initial))
        is_integer = np.array([all(axis in structure.integers for structure in compiled.structures) for axis in axes])
        self._integer_incoming = self.program.n_states + np.flatnonzero(is_integer & (compiled.initial % 1 == 0))
        lower, upper = (side[~compiled.topology.is_leaf] for side in compiled.outgoing_box)
        self._is_binary = np.zeros(len(axes), dtype=bool)
        if compiled.steps_per_stage == 1 and lower.size:
            is_whole = whole_states(compiled.definition)
            self._is_binary = is_whole & (lower.min(axis=0) >= 0) & (upper.max(axis=0) <= 1)
        # Digits determine their states, so only the others must be binary too.
        self._can_lift = kind == "auto" and np.delete(self._is_binary, compiled.digits.axes).all()
        self._edges = compiled.graph.transition.tocsc()
        self._searched: dict[bytes, tuple[float, np.ndarray]] = {}

    def relaxation(self, table: CutTable, subproblems: Subproblems) -> ScaledSolutions:
        """The solutions that give the Benders cut."""
        return linear.faster_solver(self.program.relaxed)(self.program.relaxed, table, subproblems, None, False)

    def has_stalled(self, cut_values: np.ndarray, present_values: np.ndarray) -> bool:
        """Whether the relaxation's cuts add too little at the trial state to any parent's present cost-to-go."""
        return not (
            cut_values - present_values > _STALLED * np.abs(cut_values) + _TIGHT * self.program.scales.cost
        ).any()

    def solve(self, table: CutTable, subproblems: Subproblems, is_first_stage: bool) -> ScaledSolutions:
        """Solutions whose value less its duality gap, with the incoming state's reduced costs, is a valid cut.

        The first stage needs no cut, so there they are the exact solutions.
        """
        program = self.program
        exact = None
        if is_first_stage or self.kind != "relaxation":
            exact = linear.by_highs(program, table, subproblems, breaks_ties=False)
            if is_first_stage:
                return exact
        solutions = self.relaxation(table, subproblems)
        if exact is None:
            return solutions
        values = solutions.cost + solutions.cost_to_go - solutions.duality_gap
        targets = exact.cost + exact.cost_to_go - exact.duality_gap

        def strengthen(row: int) -> None:
            subproblem = Subproblems._make(column[row] for column in subproblems)
            cost_to_go = CostToGo.of(program, table, subproblem.node)
            key = np.hstack([*subproblem, cost_to_go.intercepts.sum(), len(cost_to_go.intercepts)]).tobytes()
            if key not in self._searched:
                prices = solutions.reduced[row, program.incoming].copy()
                if self._should_lift(subproblem):
                    self._searched[key] = self._lifted(subproblem.state, values[row], prices, targets[row])
                else:
                    self._searched[key] = self._search(subproblem, cost_to_go, values[row], prices, targets[row])
            solutions.cost[row], solutions.reduced[row, program.incoming] = self._searched[key]
            solutions.cost_to_go[row] = solutions.duality_gap[row] = solutions.cut_multipliers[row] = 0

        if len(self._searched) >= _REMEMBERED:
            self._searched = {}
        thread_map(strengthen, np.flatnonzero(targets - values > _TIGHT * (1 + np.abs(targets))).tolist())
        return solutions._replace(status=np.maximum(solutions.status, exact.status))

    def _should_lift(self, subproblem: Subproblems) -> bool:
        """A state from a warm start may be fractional, or not match its digits, and then a lifted cut is not valid."""
        state, digits = subproblem.state, self.compiled.digits
        is_exact = np.allclose(state, state.round(), rtol=0, atol=1e-9)
        is_exact = is_exact and np.array_equal(digits.of(state), state[len(state) - len(digits.axes) :].round())
        is_large = len(self.program.structures[subproblem.structure].integers) > _MOST_SEARCHED
        return bool(self._can_lift and is_large and is_exact and np.isin(state[self._is_binary].round(), (0, 1)).all())

    def _lifted(self, state: np.ndarray, value: float, prices: np.ndarray, target: float) -> tuple[float, np.ndarray]:
        """The relaxation's cut plus `(target - value) * (1 - d)`, where d counts the binaries that differ from `state`.

        At any other state d is at least one, so it lies below the relaxation's cut there.
        """
        towards_state = np.where(state > 0.5, 1.0, -1.0) * self._is_binary * self.program.state_scale
        return target, prices + (target - value) * towards_state

    def _incoming_bounds(self, node: int) -> tuple[np.ndarray, np.ndarray]:
        """The scaled bounds (n_states,) on the states that can enter `node`."""
        parents = self._edges[:, [node]].nonzero()[0]
        lower, upper = (
            np.vstack([side, self.compiled.initial])[parents] / self.program.state_scale
            for side in self.compiled.outgoing_box
        )
        return lower.min(axis=0), upper.max(axis=0)

    def _search(
        self, subproblem: Subproblems, cost_to_go: CostToGo, value: float, first_prices: np.ndarray, target: float
    ) -> tuple[float, np.ndarray]:
        """A level method on the Lagrangian dual, from the relaxation's `value` up towards the integer one, `target`."""
        program, digits = self.program, self.compiled.digits
        state = subproblem.state / program.state_scale
        data = program.data(subproblem.structure, subproblem.parameters, subproblem.state)
        bounds = self._incoming_bounds(subproblem.node)
        data.lower[program.incoming], data.upper[program.incoming] = bounds
        integers = np.append(program.structures[subproblem.structure].integers, self._integer_incoming).astype(int)
        model = IntegerModel(program, subproblem.structure, data, cost_to_go, integers)
        model.add_equalities(digits.tying(program.n_states, 0, program.n_states))

        is_corner = np.delete(np.isclose(bounds, state).any(axis=0), digits.axes).all()
        if self.kind == "strengthened":
            n_steps = 1
        elif is_corner or self.kind == "lagrangian":
            n_steps = _STEPS_AT_CORNERS
        else:
            n_steps = _STEPS_ELSEWHERE

        best_value, best_prices, prices = value, first_prices, first_prices
        costs: list[float] = []
        supergradients: list[np.ndarray] = []
        for _ in range(n_steps):
            found = model.solve(prices)
            if found.status != Status.SOLVED:
                break
            if (dual_value := found.bound + prices @ state) > best_value:
                best_value, best_prices = dual_value, prices
            costs.append(found.value + prices @ found.point[program.incoming])
            supergradients.append(state - found.point[program.incoming])
            next_prices = _next_prices(np.array(costs), np.array(supergradients), first_prices, best_value, target)
            if next_prices is None:
                break
            prices = next_prices
        return best_value, best_prices


def _next_prices(
    costs: np.ndarray, supergradients: np.ndarray, first: np.ndarray, best: float, target: float
) -> np.ndarray | None:
    """The prices nearest to the `first` at which `min(costs + supergradients @ prices)` nears its maximum.

    None ends the search. The columns are the prices' rises, their falls, and the model's value.
    """
    tolerance = _TIGHT * (1 + abs(target))
    if target - best <= tolerance:
        return None
    n_moves = 2 * len(first)
    matrix = sparse.csr_array(np.column_stack([supergradients, -supergradients, -np.ones(len(costs))]))
    sides = -costs - supergradients @ first, np.full(len(costs), np.inf)
    bounds = np.append(np.zeros(n_moves), -np.inf), np.append(np.full(n_moves, np.inf), target)
    highs = new_highs(matrix, sides, np.append(np.zeros(n_moves), -1.0), bounds)
    if verdict(highs) != Status.SOLVED:
        return None
    top = -highs.getObjectiveValue()
    if top - best <= max(tolerance, _NEGLIGIBLE_GAIN * (target - top)):
        return None

    level = top if target - top <= tolerance else best + _LEVEL * (top - best)
    highs.changeColBounds(n_moves, level, level)
    highs.changeColsCost(n_moves + 1, np.arange(n_moves + 1), np.append(np.ones(n_moves), 0.0))
    if verdict(highs) != Status.SOLVED:
        return None
    moves = np.array(highs.getSolution().col_value)
    return first + moves[: len(first)] - moves[len(first) : -1]
