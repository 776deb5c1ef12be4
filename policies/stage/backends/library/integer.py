"""Subproblems with integers, by HiGHS's branch and bound."""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from policies.stage.backends.library.certificate import CostToGo
from policies.stage.backends.library.fallback import solve_cold
from policies.stage.backends.library.highs import new_highs, verdict
from policies.stage.program.scaled import Data, Program
from policies.stage.program.structure import Part, Terms
from policies.stage.subproblems.batch import CutTable, ScaledSolutions, Status

INTEGRALITY_TOLERANCE = 1e-9
"""How far from a whole number an integer may be. It matches the solvers' feasibility tolerance."""


class IntegerSolution(NamedTuple):
    """A scaled `point` (n_columns,), its objective with the cost-to-go, and a lower `bound` on the optimum."""

    status: Status
    point: np.ndarray = np.empty(0)
    value: float = np.nan
    bound: float = np.nan


class IntegerModel:
    """A stage with all its cuts. The columns `integers` are held in the user's units, in which they are whole."""

    def __init__(
        self, program: Program, structure: int, data: Data, cost_to_go: CostToGo, integers: np.ndarray
    ) -> None:
        self.program = program
        self.integers = integers
        self.units = np.ones(program.n_columns + 1)
        self._scales = program.scales.columns[structure]
        self.units[integers] = self._scales[integers]
        cut_entries = np.column_stack([cost_to_go.slopes, -np.ones(len(cost_to_go.slopes))])
        cut, axis = np.nonzero(cut_entries)
        columns = np.append(program.columns, np.where(axis < program.n_states, axis, program.n_columns))
        entries = np.append(data.matrix, cut_entries[cut, axis]) / self.units[columns]
        shape = program.n_rows + len(cut_entries), len(self.units)
        matrix = sparse.csr_array((entries, (np.append(program.rows, program.n_rows + cut), columns)), shape)
        lowest = np.append(
            np.where(program.is_inequality[structure], -np.inf, data.rhs), np.full(len(cut_entries), -np.inf)
        )
        lower = np.append(data.lower, -np.inf) * self.units
        upper = np.append(data.upper, np.inf) * self.units
        lower[integers] = np.ceil(lower[integers] - 1e-7)
        upper[integers] = np.floor(upper[integers] + 1e-7)
        self.cost = np.append(data.cost, 1.0)
        sides = lowest, np.append(data.rhs, -cost_to_go.intercepts)
        self.highs = new_highs(matrix, sides, self.cost / self.units, (lower, upper))
        self.highs.changeObjectiveOffset(data.constant[0])
        self.highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), dtype=np.uint8))
        options = {"mip_rel_gap": 1e-9, "mip_abs_gap": 1e-9, "mip_feasibility_tolerance": INTEGRALITY_TOLERANCE}
        # This heuristic alone takes ten times as long as a small stage's whole search.
        for name, value in (options | {"mip_heuristic_run_feasibility_jump": False}).items():
            self.highs.setOptionValue(name, value)

    def add_equalities(self, terms: Terms) -> None:
        """Constant rows from 0, in the user's units."""
        for row in np.unique(terms.row):
            in_row = terms.row == row
            entries = terms.where(in_row & (terms.part == Part.MATRIX))
            rhs = terms.weight[in_row & (terms.part == Part.RHS)].sum()
            coefficients = entries.weight * self._scales[entries.column] / self.units[entries.column]
            self.highs.addRow(rhs, rhs, len(entries.column), entries.column, coefficients)

    def solve(self, prices: np.ndarray | None = None) -> IntegerSolution:
        """With any `prices` (n_states,) earned on the scaled incoming state."""
        if prices is not None:
            incoming = np.arange(self.program.n_states, 2 * self.program.n_states)
            self.highs.changeColsCost(len(incoming), incoming, (self.cost[incoming] - prices) / self.units[incoming])
        status = verdict(self.highs, has_integers=bool(self.integers.size))
        if status != Status.SOLVED:
            is_open = self.highs.getModelStatus() == highspy.HighsModelStatus.kUnboundedOrInfeasible
            return IntegerSolution(Status.UNBOUNDED if is_open else status)
        point = np.array(self.highs.getSolution().col_value)
        info = self.highs.getInfo()
        point[self.integers] = point[self.integers].round()
        value = info.objective_function_value
        bound = min(info.mip_dual_bound, value) if self.integers.size else value
        return IntegerSolution(status, (point / self.units)[:-1], value, bound)


def set_digits(
    program: Program, structure: int, table: CutTable, nodes: np.ndarray, solutions: ScaledSolutions, rows: np.ndarray
) -> None:
    """In the relaxation's `solutions` at `rows`, replace fractional digits by those of the state, if that costs
    nothing.

    The relaxation has no reason to choose whole digits, and that alone would send it to branch and bound.
    """
    expansions = program.structures[structure].expansions
    rows = rows[solutions.status[rows] <= Status.FALLBACK]
    if not expansions or not rows.size:
        return
    units = program.scales.columns[structure]
    amounts = solutions.primal[rows] * units
    is_whole = np.ones(len(rows), dtype=bool)
    for axis, lowest, digits, remainder in expansions:
        number = amounts[:, axis] - lowest
        is_whole &= np.abs(number - number.round()) <= INTEGRALITY_TOLERANCE
        amounts[:, digits] = number.round()[:, None] // 2.0 ** np.arange(len(digits)) % 2
        if remainder >= 0:
            amounts[:, remainder] = 0.0
    for row, point in zip(rows[is_whole], amounts[is_whole] / units):
        cuts = CostToGo.of(program, table, nodes[row])
        height = (cuts.intercepts + cuts.slopes @ point[: program.n_states]).max()
        if height <= solutions.cost_to_go[row] + 1e-12 * abs(height):
            solutions.primal[row] = point


def solve_integer(program: Program, structure: int, data: Data, cost_to_go: CostToGo) -> ScaledSolutions:
    """One solution. Its prices, and its certificate, are those of the linear program with the integers held."""
    integers = np.array(program.structures[structure].integers, dtype=int)
    found = IntegerModel(program, structure, data, cost_to_go, integers).solve()
    if found.status != Status.SOLVED:
        return ScaledSolutions(np.nan, np.nan, np.nan, np.nan, np.nan, -1, np.nan, np.nan, found.status)
    lower = data.lower.copy()
    upper = data.upper.copy()
    lower[integers] = upper[integers] = found.point[integers]
    solution = solve_cold(program, structure, data._replace(lower=lower, upper=upper), cost_to_go)
    if solution.status > Status.FALLBACK:
        return solution._replace(status=Status.FAILED)
    return solution._replace(duality_gap=max(solution.duality_gap, solution.cost + solution.cost_to_go - found.bound))
