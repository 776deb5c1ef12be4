"""The policy that is greedy on given values, and the values that merely break ties."""

from collections.abc import Sequence

import numpy as np

from fitting.family import ValueFunction, check_stack
from fitting.planes import Planes
from markov.errors import InputError, require_known
from markov.graphs.outcomes import field_slices
from policies.feasibility.search import with_feasibility_cuts
from policies.policy import BasePolicy
from policies.problem.base import BaseProblem, with_states_of
from policies.problem.compiled import Compiled
from policies.rule import Greedy
from policies.stage.solve import choose_backend
from policies.work.record import Training

# Of the least cost in the stage: too small to outweigh it, yet far above the simplex's tolerance.
_REWARD = 1e-5

Values = BasePolicy | ValueFunction | Sequence[ValueFunction]


def as_stack(compiled: Compiled, values: Values) -> ValueFunction:
    """One value function for each node, from a policy, a stack or a list."""
    if isinstance(values, Sequence):
        if not values:
            raise InputError("the list of value functions is empty; give one for each node")
        values = type(values[0]).stack(values)
    stack = values.values if isinstance(values, BasePolicy) else values
    if (
        isinstance(values, BasePolicy)
        and isinstance(stack, Planes)
        and values.problem._compiled.original.expands_implied
    ):
        stack = (
            stack if compiled.original.expands_implied else _without_digits(stack, values.problem._compiled, compiled)
        )
    try:
        check_stack(stack, compiled.graph.n_nodes, len(compiled.initial))
    except ValueError as error:
        raise InputError(f"these value functions do not fit {compiled.definition.name!r}: {error}") from None
    return stack


def _without_digits(cuts: Planes, expanded: Compiled, compiled: Compiled) -> Planes:
    """Cuts for `compiled`, each at its least over all the binary digits of the problem that they were made for."""
    intercepts = cuts.intercepts + np.minimum(cuts.slopes[:, -len(expanded.digits.axes) :], 0).sum(axis=1)
    n_states = len(expanded.initial) - len(expanded.digits.axes)
    slopes = np.pad(cuts.slopes[:, :n_states], ((0, 0), (0, len(compiled.digits.axes)), (0, 0)))
    return type(cuts)(slopes, intercepts, cuts.count)


def greedy_policy(problem: BaseProblem, values: Values, name: str, backend: str) -> BasePolicy:
    """The policy that minimises each stage's cost plus `values`: a list or stack by node, or another policy's."""
    problem = with_feasibility_cuts(with_states_of(problem, getattr(values, "values", values)))
    stack = as_stack(problem._compiled, values)
    choose_backend(problem._compiled.program, stack, backend)
    return BasePolicy(problem, name, Training(), Greedy(problem._compiled.program, stack, backend))


def tie_breaking_values(compiled: Compiled) -> Planes:
    """A stack that faintly rewards what is kept. A state without a stated worth counts by the share of its range."""
    program = compiled.program
    lower, upper = compiled.outgoing_box
    worth = compiled.definition.worth
    span = upper.max(axis=0) - lower.min(axis=0)
    worth = np.where(np.isnan(worth), 1 / np.where(span > 0, span, np.inf), worth)
    costs = [program.data(index, program.typical, 0 * worth).cost for index in range(len(program.base))]
    least = np.clip(np.abs(costs)[np.nonzero(costs)].min(initial=1.0), 1e-2, 1.0)
    size = np.abs(worth * program.state_scale).max() or 1.0
    slopes = -_REWARD * least * program.scales.cost / size * worth
    n_nodes = len(lower)
    return Planes(np.tile(slopes[:, None], (n_nodes, 1, 1)), np.zeros((n_nodes, 1)), np.ones(n_nodes, dtype=int))


def state_indices(problem: BaseProblem, names: Sequence[str] | None) -> np.ndarray:
    """The places in the state vector of whole states or single entries; all if `names` is None."""
    everything = np.arange(len(problem.state_names))
    known = {name: everything[part] for name, part in field_slices(problem._compiled.original.states).items()}
    known |= {name: everything[[index]] for index, name in enumerate(problem.state_names)}
    require_known("state", names or (), known)
    return np.unique(np.concatenate([known[name] for name in names])) if names else everything
