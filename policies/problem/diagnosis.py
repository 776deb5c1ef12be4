"""Explanations of stages that have no solution."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from markov.errors import InputError
from markov.public import public
from policies.problem.compiled import Compiled
from policies.problem.definition import StageModel, all_entry_names, entry_names
from policies.stage.backends.library.highs import new_highs, verdict
from policies.stage.program.clock import without_deadline
from policies.stage.program.cones import with_restated_cones
from policies.stage.program.scaled import Program
from policies.stage.program.structure import Part
from policies.stage.subproblems.batch import Status, Subproblems, select

# A message lists this many values or variables, so that it stays readable for a large stage.
_SHOWN = 12
# Every message about infeasibility ends with this, so that they all offer the same remedy.
SLACK_ADVICE = "add a slack with a cost, or call `Problem.with_slacks(penalty)` (--slack-penalty)"


@public()
class StageError(InputError):
    """A stage problem is infeasible or unbounded, or no solver could certify a solution of it.

    Examples
    --------
    >>> bought = cp.Variable(name="bought", bounds=[0, 1])
    >>> problem = adp.Problem(adp.Stage(bought, {"demand": bought >= 2}), [], adp.independent(None, n_stages=1))
    >>> try:
    ...     adp.train(problem)
    ... except adp.StageError as error:
    ...     print("demand" in str(error))
    True
    """

    # The infeasible subproblems, if that is the trouble, from which feasibility cuts may be made.
    _infeasible: Subproblems | None = None
    # Gives the rest of the message. That takes a solve, which is wasted on an error that leads to a feasibility cut.
    _explain: Callable[[], str] | None = None

    def __str__(self) -> str:
        if self._explain is not None:
            with without_deadline():
                self.args = (f"{self.args[0]} {self._explain()}",)
            self._explain = None
        return super().__str__()

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (str(self),)


def require_solved(compiled: Compiled, subproblems: Subproblems, status: np.ndarray) -> None:
    """Raise a `StageError` for the first subproblem without a certified solution."""
    if status.max(initial=0) <= Status.FALLBACK:
        return
    index = int(np.argmax(status > Status.FALLBACK))
    subproblem = Subproblems._make(array[index] for array in subproblems)
    model = compiled.definition.models[subproblem.structure]
    place = place_of(compiled, subproblem)
    if status[index] == Status.FAILED:
        advice = "look for very large or very small numbers in it"
        if compiled.program.structures[subproblem.structure].cones:
            advice += ", and keep what is under a root, a power or a logarithm above zero, as in `log(0.001 + x)`"
        raise StageError(f"no solver could certify the stage {place}; {advice}")
    if status[index] == Status.INFEASIBLE:
        error = StageError(f"the stage is infeasible {place}.")
        error._explain = lambda: (
            f"These constraints conflict: {conflict(compiled, subproblem)}. "
            f"For states and outcomes that training did not foresee, {SLACK_ADVICE}"
        )
        error._infeasible = select(subproblems, status == Status.INFEASIBLE)
        raise error
    program = Program([with_restated_cones(model.structure)], compiled.typical, compiled.initial)
    growing = _runaways(program, model, compiled.definition.labels, subproblem.parameters, subproblem.state)
    raise StageError(f"the stage is unbounded {place}. These can grow without limit: {growing}. Give them bounds")


def place_of(compiled: Compiled, subproblem: Subproblems) -> str:
    """Of a single subproblem, without a batch's axis."""
    seen = _listed(all_entry_names(compiled.graph.fields, compiled.definition.labels), subproblem.parameters)
    node = f"{compiled.graph.names[subproblem.node]!r} of stage {compiled.graph.stages[subproblem.node]}"
    return f"at node {node}, with outcome {seen} and state {_listed(compiled.state_names, subproblem.state)}"


def conflict(compiled: Compiled, subproblem: Subproblems) -> str:
    model = compiled.definition.models[subproblem.structure]
    program = Program([with_restated_cones(model.structure)], compiled.typical, compiled.initial)
    named = _conflict(program, model, compiled.definition.labels, subproblem.parameters, subproblem.state)
    if named:
        return named
    if program.is_integer:
        return "those with the integers' being whole"
    if program.has_cones:
        return "those with the nonlinear ones"
    return "none in this stage alone, so a later one does"


def _listed(names: list[str], values: np.ndarray) -> str:
    pairs = [f"{name}={value:.9g}" for name, value in zip(names, values)]
    return "{" + ", ".join(pairs[:_SHOWN]) + (", ...}" if len(pairs) > _SHOWN else "}")


def _conflict(program: Program, model: StageModel, labels: dict, parameters: np.ndarray, state: np.ndarray) -> str:
    """The rows with a price in the least total violation, which together prove infeasibility."""
    data = program.data(0, parameters, state)
    identity = sparse.eye_array(program.n_rows)
    matrix = sparse.hstack([program.sparse_matrix(data.matrix), identity, -identity])
    extra = (0, 2 * program.n_rows)
    bounds = np.pad(data.lower, extra), np.pad(data.upper, extra, constant_values=np.inf)
    rows = np.where(program.is_inequality[0], -np.inf, data.rhs), data.rhs
    highs = new_highs(matrix, rows, np.pad(0 * data.cost, extra, constant_values=1), bounds)
    verdict(highs)
    guilty = np.append(np.abs(highs.getSolution().row_dual) > 1e-9, False)
    names = [
        entry
        for name, constraint_rows in model.constraints.items()
        for entry, row in zip(entry_names(name, constraint_rows.shape, labels), constraint_rows.ravel())
        if guilty[row]
    ]
    unnamed = ["the variables' own bounds"] if guilty.sum() > len(names) else []
    return ", ".join([*map(repr, names[: 2 * _SHOWN]), *unnamed])


def _runaways(program: Program, model: StageModel, labels: dict, parameters: np.ndarray, state: np.ndarray) -> str:
    """The outputs that move along a ray of falling cost; the states, if only the value function falls."""
    data = program.data(0, parameters, state)
    is_straight = data.curvature == 0
    bounds = -1.0 * (np.isinf(data.lower) & is_straight), 1.0 * (np.isinf(data.upper) & is_straight)
    rows = np.where(program.is_inequality[0], -np.inf, 0.0), 0 * data.rhs
    highs = new_highs(program.sparse_matrix(data.matrix), rows, data.cost, bounds)
    verdict(highs)
    ray = np.array(highs.getSolution().col_value)
    if data.cost @ ray > -1e-9:
        return "the outgoing states, whose estimated value keeps improving"
    moving = model.readout.row[(model.readout.part == Part.MATRIX) & (np.abs(ray[model.readout.column]) > 1e-9)]
    names = [
        repr(entry)
        for name, output_rows in model.outputs.items()
        for entry, row in zip(entry_names(name, output_rows.shape, labels), output_rows.ravel())
        if row in moving
    ]
    return ", ".join(names[:_SHOWN]) or "unnamed variables"
