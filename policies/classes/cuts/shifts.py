"""How cuts move when a design quantity changes: each carries its derivative, taken backwards through the stages."""

from typing import NamedTuple

import numpy as np

from fitting.planes import Cuts
from markov.graphs.paths import Stream
from policies.classes.cuts.passes import Passes
from policies.classes.cuts.pool import CutPool
from policies.classes.cuts.risk import NestedRisk
from policies.problem.compiled import Compiled
from policies.stage import linear
from policies.stage.queries.answers import Answers, Queries
from policies.stage.solve import Solution, unscale

_MOST_ITERATIONS = 500


def design_gradient(compiled: Compiled, queries: Queries, solution: Solution) -> np.ndarray:
    """(n, n_design) each stage's derivative in the design, with its value function held, by the envelope theorem."""
    n_design = len(compiled.definition.design)
    first = compiled.program.n_parameters - n_design
    gradient = np.zeros((len(queries.node), n_design))
    for index in np.unique(queries.structure):
        rows = np.flatnonzero(queries.structure == index)[:, None]
        terms = compiled.structures[index].terms
        terms = terms.where(terms.source >= first)
        amount = solution.decisions[rows, terms.column]
        reduced = solution.reduced_costs[rows, terms.column]
        dual = solution.duals[rows, terms.row]
        by_part = [-dual * amount, dual, amount, amount**2 / 2, np.maximum(reduced, 0), np.minimum(reduced, 0), 1.0]
        gradient[rows[:, 0]] = (np.choose(terms.part, by_part) * terms.weight) @ np.eye(n_design)[terms.source - first]
    return gradient


class _ShiftingPasses(Passes):
    """Cuts with one more slope for each design quantity, which the solvers never read."""

    def _results(self, queries: Queries, answers: Answers) -> np.ndarray:
        own = design_gradient(self.compiled, queries, unscale(self.program, queries.structure, answers))
        moved = self.pool.table.slopes[queries.node[:, None], self.program.n_states :, answers.planes]
        inherited = np.einsum("qp,qpd->qd", answers.shares * (answers.planes >= 0), moved)
        return np.hstack([super()._results(queries, answers), own + inherited])


class Shifted(NamedTuple):
    """Cuts, their intercepts' derivatives (n_nodes, n_design, capacity), and the bound with its own (n_design,)."""

    cuts: Cuts
    shifts: np.ndarray
    bound: float
    bound_shifts: np.ndarray


def cuts_with_shifts(compiled: Compiled, cuts: Cuts, trials: dict[int, np.ndarray], target: float | None) -> Shifted:
    """The cuts made again at their trial states; and with a `target`, more until their bound has reached it again."""
    n_states, n_design = len(compiled.initial), len(compiled.definition.design)
    floor = Cuts(np.zeros((len(cuts.count), n_states + n_design, 1)), cuts.intercepts[:, :1], np.ones_like(cuts.count))
    passes = _ShiftingPasses(
        compiled, CutPool(floor, {}), NestedRisk(None, compiled.graph), linear.linear_backend(compiled.program)
    )
    passes.compiled_pass = None
    passes.recut({group: list(states) for group, states in trials.items()})
    for count in range(0 if target is None else _MOST_ITERATIONS):
        if passes.bound() >= target - 1e-9 * abs(target):  # type: ignore[operator, arg-type]
            break
        path = compiled.graph.sample(1, start=count, stream=Stream.TRAINING)
        passes.backward(path, passes.forward(path)[0], 1)
    wide, first = passes.pool.cuts(), passes.tree.groups[-1].weights[0] @ passes.first_results()
    narrow = Cuts(wide.slopes[:, :n_states].copy(), wide.intercepts, wide.count)
    return Shifted(narrow, np.asarray(wide.slopes[:, n_states:]), first[0], first[1 + n_states :])
