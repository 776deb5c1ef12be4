"""Policies that need no training: greedy on given values, myopic, lookahead and a fixed schedule."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from adp.evaluation.walk import decide
from adp.model.compiled import Compiled
from adp.model.problem import Problem
from adp.policy import Policy
from adp.training.log import Training
from fitting.family import ValueFunction, check_stack
from fitting.planes import Planes
from markov.errors import InputError, require_count, unknown
from markov.outcomes import field_slices, finite_array
from policies.greedy import Greedy
from policies.lookahead import Lookahead
from policies.myopic import tie_break
from policies.schedule import Schedule
from policies.stage.solve import choose_backend

Values = Policy | ValueFunction | Sequence[ValueFunction]


def as_stack(compiled: Compiled, values: Values) -> ValueFunction:
    """One value function for each node, from a policy, a stack or a list."""
    if isinstance(values, Sequence):
        if not values:
            raise InputError("the list of value functions is empty; give one for each node")
        values = type(values[0]).stack(values)
    stack = values.values if isinstance(values, Policy) else values
    try:
        check_stack(stack, compiled.graph.n_nodes, len(compiled.initial))
    except ValueError as error:
        raise InputError(f"these value functions do not fit {compiled.definition.name!r}: {error}") from None
    return stack


def greedy(problem: Problem, values: Values, *, name: str = "greedy", backend: str = "auto") -> Policy:
    """The policy that minimises each stage's cost plus `values`: a list or stack by node, or another policy's."""
    stack = as_stack(problem._compiled, values)
    choose_backend(problem.program, stack, backend)
    return Policy(problem, name, Training(), Greedy(problem.program, stack, backend))


def keeping_values(compiled: Compiled) -> Planes:
    """The myopic tie-break. A state without a stated worth counts by the share of its range that is kept."""
    lower, upper = compiled.outgoing_box
    span, worth = upper.max(axis=0) - lower.min(axis=0), compiled.definition.worth
    return tie_break(
        compiled.program, np.where(np.isnan(worth), 1 / np.where(span > 0, span, np.inf), worth), len(lower)
    )


def train_myopic(problem: Problem, *, backend: str = "auto", time_limit: float | None = None) -> Policy:
    """Like the other classes here it learns nothing, so any `time_limit` is enough."""
    return greedy(problem, keeping_values(problem._compiled), name="myopic", backend=backend)


def lookahead_rule(compiled: Compiled, values: ValueFunction, horizon: int) -> Lookahead:
    """`horizon` counts steps of the compiled graph."""
    require_count("horizon", horizon, least=0)
    graph = compiled.graph
    parameters = compiled.parameters(np.arange(graph.n_nodes), graph._node_means())
    steps, tie_slopes = min(horizon, graph.n_steps), tuple(keeping_values(compiled).slopes[0, :, 0].tolist())
    return Lookahead(compiled.program, values, steps, graph, compiled.structure, parameters, tie_slopes)


def train_lookahead(
    problem: Problem, *, horizon: int | None = 12, terminal: Values | None = None, time_limit: float | None = None
) -> Policy:
    compiled = problem._compiled
    values = keeping_values(compiled) if terminal is None else as_stack(compiled, terminal)
    require_count("horizon", 0 if horizon is None else horizon, least=0)
    steps = compiled.graph.n_steps if horizon is None else horizon * compiled.steps_per_stage
    return Policy(problem, "lookahead", Training(), lookahead_rule(compiled, values, steps))


def train_schedule(
    problem: Problem, *, states: Sequence[str] | None = None, plan: Any = None, time_limit: float | None = None
) -> Policy:
    """`plan` is an array (n_stages, n_held), or a policy whose outgoing states are copied."""
    compiled = problem._compiled
    held, values = state_indices(problem, states), keeping_values(compiled)
    if isinstance(plan, Policy):
        targets: np.ndarray | Greedy = Greedy(compiled.program, as_stack(compiled, plan))
    else:
        by_stage = _expected_plan(compiled, values)[:, held] if plan is None else finite_array("the plan", plan)
        if by_stage.shape != (expected := (compiled.graph.n_stages, len(held))):
            raise InputError(f"the plan has shape {by_stage.shape}; expected {expected}, stages by held states")
        targets = np.zeros((compiled.graph.n_nodes, len(compiled.initial)))
        targets[:, held] = by_stage[compiled.graph.stages]
    return Policy(problem, "schedule", Training(), Schedule(compiled.program, values, held, targets))


def state_indices(problem: Problem, names: Sequence[str] | None) -> np.ndarray:
    """The places in the state vector of whole states or single entries; all if `names` is None."""
    everything = np.arange(len(problem.state_names))
    known = {name: everything[part] for name, part in field_slices(problem._definition.states).items()}
    known |= {name: everything[[index]] for index, name in enumerate(problem.state_names)}
    for name in set(names or ()) - known.keys():
        raise InputError(unknown("state", name, known))
    return np.unique(np.concatenate([known[name] for name in names])) if names else everything


def _expected_plan(compiled: Compiled, values: ValueFunction) -> np.ndarray:
    """(n_stages, n_states) the optimal states if every stage brought its expected outcome."""
    graph = compiled.graph
    rule = lookahead_rule(compiled, values, graph.n_stages * compiled.steps_per_stage - 1)
    start = graph.transition[[-1]].toarray()[0]
    first = np.array([start.argmax()])
    queries = compiled.queries(first, graph.values[:1], compiled.initial[None])
    queries = queries._replace(parameters=(start @ rule.node_parameters)[None])
    decide(compiled, rule, queries)
    states = rule.planned_states(queries)[0, compiled.steps_per_stage - 1 :: compiled.steps_per_stage]
    return np.pad(states, ((0, graph.n_stages - len(states)), (0, 0)), mode="edge")
