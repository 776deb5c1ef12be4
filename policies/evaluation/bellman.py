"""One step of the Bellman equation as a vectorised JAX program: every outcome that may follow some states."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fitting.family import ValueFunction
from policies.evaluation.scan import SMALL_JOB, GreedyDecider, on_device, traced_rule
from policies.problem.compiled import Compiled
from policies.rule import Rule, with_warm_starts
from policies.stage.solve import unscale
from policies.stage.subproblems.batch import ScaledSolutions, Status, Subproblems, Turn
from policies.stage.subproblems.threads import thread_map
from policies.walk import decide, successor_subproblems

# One call solves about this many subproblems: enough to repay its cold start, and few enough to share among threads.
_SOLVES_IN_CALL = 1024


class Successors(NamedTuple):
    """What may follow each node, and last the start, as tables of one width. A probability of zero pads them.

    Attributes
    ----------
    group, probabilities, discount
        (n_nodes + 1,), (n_nodes + 1, width) and (n_nodes + 1,).
    outcomes
        (n_groups, width) those of each node group.
    owners, values
        (n_outcomes,) and (n_outcomes, n_values) each outcome's node and random quantities.
    structure, data
        (n_nodes,) and (n_nodes, n_data).
    """

    group: Any
    probabilities: Any
    discount: Any
    outcomes: Any
    owners: Any
    values: Any
    structure: Any
    data: Any

    @classmethod
    def of(cls, compiled: Compiled) -> "Successors":
        graph, node_groups = compiled.graph, compiled.node_groups
        width = max(len(group.outcomes) for group in node_groups.groups)
        outcomes = np.array([np.resize(group.outcomes, width) for group in node_groups.groups])
        probabilities = np.zeros((graph.n_nodes + 1, width))
        for group in node_groups.groups:
            probabilities[group.parents, : len(group.outcomes)] = group.probabilities
        owners, data = compiled.topology.owners, compiled.definition.data[graph.stages]
        return cls(
            node_groups.group, probabilities, graph.discount, outcomes, owners, graph.values, compiled.structure, data
        )


def solve_successors(
    decider: GreedyDecider,
    values: ValueFunction,
    tables: Successors,
    design: Any,
    parents: Any,
    states: Any,
    is_live: Any,
) -> tuple[Subproblems, ScaledSolutions, jax.Array]:
    """Solve every outcome after `parents` (n,) from `states` (n, n_states), where `is_live` (n,).

    Returns the subproblems and their solutions, row by row and flat, and their probabilities (n, width). A solution
    means nothing where its probability is zero.
    """
    outcomes = tables.outcomes[tables.group[parents]].ravel()
    probabilities = jnp.where(is_live[:, None], tables.probabilities[parents], 0.0)
    nodes = tables.owners[outcomes]
    designs = jnp.broadcast_to(design, (len(nodes), len(design)))
    parameters = jnp.hstack([tables.values[outcomes], tables.data[nodes], designs])
    subproblems = Subproblems(tables.structure[nodes], nodes, parameters, states.repeat(probabilities.shape[1], axis=0))
    # The outcomes are already in an order in which neighbours are alike.
    as_given = jnp.zeros(len(nodes))
    solutions, _ = decider.solve(values, subproblems, Turn(as_given, as_given, probabilities.ravel() > 0))
    return subproblems, solutions, probabilities


def expectation(probabilities: jax.Array, array: jax.Array) -> jax.Array:
    """(n, ...) the mean of the flat `array` (n * width, ...) over each row's outcomes."""
    by_row = array.reshape(*probabilities.shape, *array.shape[1:])
    weights = probabilities.reshape(probabilities.shape + (1,) * (array.ndim - 1))
    return (weights * jnp.where(weights > 0, by_row, 0.0)).sum(axis=1)


class BellmanStep(NamedTuple):
    """All that follows n states. The last three are (n, width, ...), and mean nothing where the probability is zero.

    Attributes
    ----------
    residual
        (n,) the Bellman residual: the discounted expected value one step on, less the cost-to-go that predicted it.
    state, cost, cost_to_go
        Each outcome's outgoing state, its stage's cost, and the value function there.
    """

    residual: Any
    state: Any
    cost: Any
    cost_to_go: Any


@functools.partial(jax.jit, static_argnums=0)
def _bellman_step(
    decider: GreedyDecider,
    values: ValueFunction,
    tables: Successors,
    design: Any,
    parents: Any,
    states: Any,
    cost_to_go: Any,
    is_live: Any,
) -> tuple[BellmanStep, jax.Array]:
    """Also whether every subproblem was solved."""
    subproblems, scaled, probabilities = solve_successors(decider, values, tables, design, parents, states, is_live)
    solution = unscale(decider.program, subproblems.structure, scaled)
    residual = tables.discount[parents] * expectation(probabilities, solution.value) - cost_to_go
    found = solution.state, solution.cost, solution.value - solution.cost
    by_row = (array.reshape(*probabilities.shape, *array.shape[1:]) for array in found)
    is_solved = (solution.status <= int(Status.FALLBACK)) | (probabilities.ravel() == 0)
    return BellmanStep(residual, *by_row), is_solved.all()


class BellmanStepper:
    """Takes Bellman steps under one `rule`: in JAX if `n_paths` times `n_steps` repay compiling, and else in NumPy."""

    def __init__(
        self, compiled: Compiled, rule: Rule, n_paths: int, n_steps: int, interrupt: Callable[[], None]
    ) -> None:
        self.compiled = compiled
        self.rule = with_warm_starts(rule)
        self.interrupt = interrupt
        self.tables = Successors.of(compiled)
        width = self.tables.outcomes.shape[1]
        self._size = max(min(_SOLVES_IN_CALL // width, 64), 1)
        self._in_jax = None
        traced = traced_rule(rule)
        is_large = n_paths * n_steps * width >= SMALL_JOB
        if is_large and traced and isinstance(traced.decider, GreedyDecider) and not traced.needs_library:
            with jax.enable_x64():
                constants = on_device(traced.members), *jax.device_put((self.tables, compiled.definition.design))
            self._in_jax = functools.partial(_bellman_step, traced.decider, *constants)

    def __call__(self, parents: np.ndarray, states: np.ndarray, cost_to_go: np.ndarray) -> BellmanStep:
        """From `states` (n, n_states), which `parents` (n,) have left with this `cost_to_go` (n,)."""
        in_jax = self._in_jax
        if in_jax is None:
            return self._in_numpy(parents, states, cost_to_go)

        def solve_block(first: int) -> tuple[BellmanStep, Any]:
            self.interrupt()
            rows = np.arange(first, first + self._size)
            is_live = rows < len(parents)
            rows = np.minimum(rows, len(parents) - 1)
            with jax.enable_x64():
                return jax.tree.map(np.asarray, in_jax(parents[rows], states[rows], cost_to_go[rows], is_live))

        blocks, is_solved = zip(*thread_map(solve_block, range(0, len(parents), self._size)))
        if not all(is_solved):
            # NumPy explains the subproblem that has no solution.
            return self._in_numpy(parents, states, cost_to_go)
        return BellmanStep._make(np.concatenate(parts)[: len(parents)] for parts in zip(*blocks))

    def _in_numpy(self, parents: np.ndarray, states: np.ndarray, cost_to_go: np.ndarray) -> BellmanStep:
        probabilities = self.tables.probabilities[parents]
        outgoing = np.zeros((*probabilities.shape, states.shape[1]))
        costs, values = np.zeros(probabilities.shape), np.zeros(probabilities.shape)
        for rows, outcomes, _, subproblems in successor_subproblems(self.compiled, parents, states):
            self.interrupt()
            solution = decide(self.compiled, self.rule, subproblems)
            place = np.ix_(rows, np.flatnonzero(probabilities[rows[0]]))
            outgoing[place] = solution.state.reshape(len(rows), len(outcomes), -1)
            costs[place] = solution.cost.reshape(len(rows), -1)
            values[place] = solution.value.reshape(len(rows), -1)
        residual = self.tables.discount[parents] * (probabilities * values).sum(axis=1) - cost_to_go
        return BellmanStep(residual, outgoing, costs, values - costs)
