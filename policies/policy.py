"""A trained policy, and its use on one observation."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from fitting.family import ValueFunction
from markov.door import inside
from markov.errors import InputError, unknown
from markov.graphs.observed import locate
from markov.graphs.outcomes import field_slices, finite_array
from markov.handed import PathLike, handed
from policies.problem.base import BaseProblem
from policies.problem.here_and_now import decision_nodes
from policies.problem.signature import require_same
from policies.readout import Readout, with_early_prices
from policies.rule import Rule, departure_of, remembering
from policies.walk import decide
from policies.work.record import Training

StateLike = ArrayLike | Mapping[str, ArrayLike] | None


@dataclass(frozen=True)
class Decision:
    """One stage's decision, in the problem's units and sense.

    Attributes
    ----------
    node
        The node that the observation was assigned to.
    objective, state
        The stage's own cost or earnings, and the outgoing state (n_states,).
    variables, prices
        By name. See `Simulation`.
    water_values
        (n_states,) what one more unit of each incoming state would gain.
    departure
        See `Simulation.departures`.
    """

    node: str
    objective: float
    state: np.ndarray
    variables: dict[str, np.ndarray]
    prices: dict[str, np.ndarray]
    water_values: np.ndarray
    departure: float | None = None


class Unfinished(NamedTuple):
    """Where a last batch of cuts began that was cut short: the counts of cuts (n_nodes,) and trials (n_groups,)."""

    iterations: int
    n_cuts: np.ndarray
    n_trials: np.ndarray


class Workings(NamedTuple):
    """How a policy decides; and for each branching, the states (n, n_states) at which any cuts were made."""

    rule: Rule
    trials: dict[int, np.ndarray]
    unfinished: Unfinished | None


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """A way to decide every stage of `problem`. Get one from `train`, `greedy` or `load_policy`."""

    problem: BaseProblem
    name: str
    training: Training
    _rule: Rule
    _trials: dict[int, np.ndarray] = field(default_factory=dict)
    _unfinished: Unfinished | None = None

    def __repr__(self) -> str:
        return f"Policy({self.name!r} for {self.problem.name!r})"

    @property
    def values(self) -> ValueFunction:
        """The value functions, stacked by node, as costs to minimise."""
        return self._rule.values

    def value(self, node: str | int, state: StateLike) -> float:
        """The objective that is expected after `node` leaves `state`."""
        vector = self._state_vector(state)
        with jax.enable_x64():
            cost = self.values.take(inside(self.problem.graph).index(node))(vector)
        return inside(self.problem).original.sign * float(cost)

    def decide(
        self,
        stage: int = 0,
        state: StateLike = None,
        observation: Mapping[str, ArrayLike] | None = None,
        *,
        node: str | int | None = None,
        previous: str | int | None = None,
        record: bool | Iterable[str] = True,
    ) -> Decision:
        """Decide now.

        Parameters
        ----------
        stage
            From 0.
        state
            The incoming state, as a vector or by name. The initial one by default.
        observation
            The random quantities by name. They need not be one of the graph's outcomes.
        node, previous
            The current node. By default, the one with the nearest outcome in `stage`, or after the node `previous`.
            Here-and-now decisions depend on `previous`, so past the first stage they need it.
        """
        compiled, graph = inside(self.problem), self.problem.graph
        parent = None if previous is None else inside(graph).index(previous)
        index, values = locate(graph, stage, observation or {}, node, parent)
        incoming = compiled.snapped(self._state_vector(state))[None]
        chosen = record if isinstance(record, bool | str) else tuple(record)
        readout = self._readouts.get(chosen) or self._readouts.setdefault(chosen, Readout(compiled, chosen))
        first, early_entries = None, np.zeros(1)
        if compiled.steps_per_stage == 2:
            parent = inside(graph).sole_parent(index, state is None) if parent is None else parent
            early = decision_nodes(graph, np.array([parent]))
            first = decide(compiled, self._rule, queries := compiled.queries(early, 0 * values[None], incoming))
            incoming, early_entries = first.state, readout.read(queries, first)
        queries = compiled.queries(np.array([index]), values[None], incoming)
        solution = decide(compiled, self._online_rule, queries)
        named = readout.named(with_early_prices(readout.read(queries, solution), early_entries))
        variables, prices = ({name: array[0] for name, array in own.items()} for own in named)
        own = slice(len(compiled.original.initial))
        objective = compiled.definition.sign * float(solution.cost[0])
        return Decision(
            graph.names[index],
            objective,
            solution.state[0, own],
            variables,
            prices,
            0.0 - (first or solution).gradient[0, own],
            max(
                (float(far[0]) for own in (first, solution) if (far := own and departure_of(own)) is not None),
                default=None,
            ),
        )

    @cached_property
    def _readouts(self) -> dict[bool | str | tuple[str, ...], Readout]:
        return {}

    @cached_property
    def _online_rule(self) -> Rule:
        return remembering(self._rule)

    def save(self, path: PathLike) -> None:
        """Write the policy, with its problem, to one file. An existing one is replaced in a single step."""
        handed("save_policy")(self, path)

    def _state_vector(self, state: StateLike) -> np.ndarray:
        definition = inside(self.problem).original
        if isinstance(state, Mapping):
            parts = field_slices(definition.states)
            for name in state.keys() - parts.keys():
                raise InputError(unknown("state", name, parts))
            arrays = {name: finite_array(f"state {name!r}", value) for name, value in state.items()}
            if {name: array.size for name, array in arrays.items()} != {n: p.stop - p.start for n, p in parts.items()}:
                raise InputError(
                    f"the state must give exactly {definition.states} (names and shapes), not {state!r:.200}"
                )
            state = np.concatenate([[], *(arrays[name].ravel() for name in parts)])
        vector = np.atleast_1d(definition.initial if state is None else finite_array("the state", state))
        vector = vector.ravel() if [vector.shape] == list(definition.states.values()) else vector
        if vector.shape != definition.initial.shape:
            raise InputError(
                f"the state has shape {vector.shape}; expected one value for each of {self.problem.state_names}"
            )
        digits = inside(self.problem).digits.of(vector)
        return np.concatenate([vector, np.zeros(len(inside(self.problem).initial) - len(vector) - len(digits)), digits])

    @property
    def _inside(self) -> Workings:
        return Workings(self._rule, self._trials, self._unfinished)


def on_problem(policy: Policy, problem: BaseProblem) -> Policy:
    """`policy`, having checked that it belongs to `problem`."""
    require_same(inside(policy.problem).original, inside(problem).original)
    if inside(problem).program != inside(policy.problem).program:
        return policy
    return dataclasses.replace(policy, problem=problem)
