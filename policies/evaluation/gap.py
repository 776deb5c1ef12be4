"""The gap between a policy's expected cost and its bound.

The expected cost is the first stage's value plus the Bellman residuals at the states that the policy reaches. Each
residual is exact, over all outcomes one step on; only the states are sampled. The large residuals lie where training
has seldom been, so states are drawn by importance sampling, which favours unusual ones, and weighted without bias.
Independent replications, each of which follows a population of states, give the standard error.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from markov.graphs import topology
from markov.graphs.paths import Stream
from policies.estimate import Estimate
from policies.evaluation.bellman import BellmanStepper
from policies.problem.compiled import Compiled
from policies.rule import Rule, with_warm_starts
from policies.walk import decide, successor_subproblems
from policies.work.record import Gap

# A graph that unrolls to at most this many subproblems is cheap to evaluate in full, without any sampling error.
_EXACT_EVENTS = 10_000
# The fewest replications. The confidence limit rests on their spread, which fewer would estimate poorly.
_REPLICATIONS = 10
# A stratum is light below this share of the mean stratum's weight. Noise in so small a weight does little harm.
_LIGHT = 0.5
# A state is followed with a probability that goes as this power of its weight, so runs of rare outcomes are seen too.
_TEMPERING = 0.4
# On a cycle, residuals are extrapolated once the discount has fallen to this. That part is such a share of the gap, not
# of the cost, so its own error is negligible, and it spares three steps in four.
_TAIL_WEIGHT = 0.03
# A pilot sample, which claims no confidence, only has to tell a gap that is far too large.
_PILOT_TAIL_WEIGHT = 0.5
# It also waits for this many cycles, so that the later half has forgotten the initial state.
_LEAST_CYCLES = 8


class _States(NamedTuple):
    """States after some step, along the first axis. `weight` is a probability times the discount so far."""

    replication: np.ndarray
    node: np.ndarray
    weight: np.ndarray
    state: np.ndarray
    cost: np.ndarray
    cost_to_go: np.ndarray
    importance_score: np.ndarray

    def at(self, rows: np.ndarray | slice) -> "_States":
        return _States._make(array[rows] if isinstance(rows, slice) else array.take(rows, axis=0) for array in self)


def _joined(parts: list[_States]) -> _States:
    return _States._make(map(np.concatenate, zip(*parts)))


def has_exact_gap(compiled: Compiled) -> bool:
    """Whether the graph is small enough for a policy's expected cost to be computed, and not estimated."""
    if compiled.graph.is_cyclic:
        return False
    return topology.n_events(compiled.topology.node_groups, compiled.topology.owners) <= _EXACT_EVENTS


def measure_gap(
    compiled: Compiled,
    rule: Rule,
    bound: float,
    n_paths: int,
    confidence: float,
    seed: int,
    start: int,
    check: Callable[[], None],
) -> Gap:
    """Exactly on a small graph, and otherwise on about `n_paths` states a step. `start` tells estimates apart."""
    if not has_exact_gap(compiled):
        n_replications = min(n_paths, max(_REPLICATIONS, round(n_paths**0.5)))
        random = np.random.default_rng([Stream.GAP, seed, start])
        size = n_paths // n_replications
        tail_weight = _TAIL_WEIGHT if confidence > 0.5 else _PILOT_TAIL_WEIGHT
        costs, plain = _run_replications(compiled, rule, n_replications, size, tail_weight, random, check)
        cost = Estimate.of(costs)
        count = size * n_replications
        margin = _margin(costs, confidence)
        rounding = 1e-12 * abs(cost.mean) + 1e-300
        variance_reduction = max(plain.std(), rounding) / max(costs.std(), rounding)
    else:
        cost = _exact_cost(compiled, rule, check)
        count = cost.n
        margin = 0.0
        variance_reduction = 1.0
    unit = max(abs(bound), 1e-5 * compiled.program.scales.cost)
    estimate = (cost.mean - bound) / unit
    expected = compiled.definition.sign * cost.mean
    return Gap(estimate, estimate + margin / unit, confidence, expected, cost.stderr, float(variance_reduction), count)


def _exact_cost(compiled: Compiled, rule: Rule, check: Callable[[], None]) -> Estimate:
    """The expected cost over the whole tree. Histories that reach one node in one state are followed as one."""
    graph = compiled.graph
    rule = with_warm_starts(rule)
    # For each node and state: its probability times the discount so far, and how many histories reach it.
    nodes, states, amounts = np.array([graph.n_nodes]), compiled.initial[None], np.ones((1, 2))
    total, n_paths = 0.0, 0
    while nodes.size:
        reached = []
        for rows, outcomes, probabilities, subproblems in successor_subproblems(compiled, nodes, states):
            check()
            solution = decide(compiled, rule, subproblems)
            weights = np.outer(amounts[rows, 0] * graph.discount[nodes[rows]], probabilities).ravel()
            total += weights @ solution.cost
            counts = amounts[rows, 1].repeat(len(outcomes))
            reached.append(np.column_stack([weights, counts, subproblems.node, solution.state]))
        following = np.vstack(reached)
        has_ended = compiled.topology.is_leaf[following[:, 2].astype(int)]
        n_paths += int(following[has_ended, 1].sum())
        following = following[~has_ended]
        keys = (following[:, 2:] / np.append(1.0, compiled.program.state_scale)).round(12)
        _, firsts, case = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        nodes, states = following[firsts, 2].astype(int), following[firsts, 3:]
        amounts = np.column_stack([np.bincount(case.ravel(), column) for column in following[:, :2].T])
    return Estimate(float(total), 0.0, n_paths)


def _margin(costs: np.ndarray, confidence: float) -> float:
    """Student's one-sided margin, widened by the Cornish-Fisher term for a long upper tail, as residuals have."""
    count = len(costs)
    spread = costs.std(ddof=1)
    quantile = stdtrit(count - 1, confidence)
    skew = np.mean((costs - costs.mean()) ** 3) / spread**3 if spread else 0.0
    # A sample that has missed the tail also hides its skew, so that of an exponential is the least assumed.
    return float(spread / count**0.5 * (quantile + max(skew, 2.0) * (2 * quantile**2 + 1) / (6 * count**0.5)))


def _run_replications(
    compiled: Compiled,
    rule: Rule,
    n_replications: int,
    size: int,
    tail_weight: float,
    random: np.random.Generator,
    check: Callable[[], None],
) -> tuple[np.ndarray, np.ndarray]:
    """Each replication's estimate (n_replications,) of the expected cost; and that from the stages' costs alone."""
    graph = compiled.graph
    share = np.log(tail_weight) / np.log(topology.NEGLIGIBLE_DISCOUNT) if graph.is_cyclic else 1
    step = BellmanStepper(compiled, rule, n_replications * size, int(share * graph.n_steps), check)
    cycle_steps = graph.n_stages * compiled.steps_per_stage
    zeros = np.zeros(n_replications)
    members = _States(
        replication=np.arange(n_replications),
        node=np.full(n_replications, graph.n_nodes),
        weight=np.ones(n_replications),
        state=np.tile(compiled.initial, (n_replications, 1)),
        cost=zeros,
        cost_to_go=zeros,
        importance_score=zeros,
    )
    totals = np.zeros(n_replications)
    plain_totals = np.zeros(n_replications)
    # For each step, every replication's sum of weighted residuals, and its sum of weights.
    history: list[np.ndarray] = []
    for _ in range(graph.n_steps):
        residuals, reached = _successors(step, members)
        weighted = members.weight * residuals, members.weight
        history.append(np.array([np.bincount(members.replication, part, n_replications) for part in weighted]))
        totals += history[-1][0]
        plain_totals += np.bincount(reached.replication, reached.weight * reached.cost, n_replications)
        goes_on = ~compiled.topology.is_leaf[reached.node] & (reached.weight > 0)
        if not goes_on.any():
            break
        if graph.is_cyclic and (tail := _tail_of_cycle(history, cycle_steps, tail_weight)) is not None:
            return totals + tail, plain_totals
        if not goes_on.all():
            reached = reached.at(np.flatnonzero(goes_on))
        reached = reached._replace(importance_score=_importance_scores(reached, compiled.program.state_scale))
        reached = _merged(reached)
        boundaries = np.flatnonzero(np.diff(reached.replication, prepend=-1, append=-1)).tolist()
        populations = (reached.at(slice(first, end)) for first, end in itertools.pairwise(boundaries))
        members = _joined([_choose(population, size, random) for population in populations])
    return totals, plain_totals


def _tail_of_cycle(history: list[np.ndarray], cycle_steps: int, tail_weight: float) -> np.ndarray | None:
    """(n_replications,) the residuals of all later steps, once those weigh little; None until then.

    Whole cycles' weighted residuals then fall geometrically with the discount, as the states have long been mixing. So
    those of the later half of the steps are continued as a geometric series.
    """
    n_cycles, rest = divmod(len(history), cycle_steps)
    if rest or n_cycles < _LEAST_CYCLES or history[-1][1].max() > tail_weight:
        return None
    length = n_cycles // 2 * cycle_steps
    later = np.array(history[-length:])
    factor = later[-1, 1].sum() / history[-length - 1][1].sum()
    return later[:, 0].sum(axis=0) * factor / (1 - factor) if factor < 0.9 else None


def _successors(step: BellmanStepper, members: _States) -> tuple[np.ndarray, _States]:
    """Each member's Bellman residual, and the decision at every outcome that may follow it."""
    # Members of different replications often share a state, which is solved once.
    _, firsts, case = np.unique(
        np.column_stack([members.node, members.state]), axis=0, return_index=True, return_inverse=True
    )
    case = case.ravel()
    found = step(members.node[firsts], members.state[firsts], members.cost_to_go[firsts])

    tables = step.tables
    probabilities = tables.probabilities[members.node]
    member, column = np.nonzero(probabilities)
    parent = members.node[member]
    place = case[member] * probabilities.shape[1] + column
    reached = _States(
        replication=members.replication[member],
        node=tables.owners[tables.outcomes[tables.group[parent], column]],
        weight=(members.weight * tables.discount[members.node])[member] * probabilities[member, column],
        state=found.state.reshape(found.cost.size, -1).take(place, axis=0),
        cost=found.cost.take(place),
        cost_to_go=found.cost_to_go.take(place),
        importance_score=np.zeros(len(place)),
    )
    return found.residual[case], reached


def _importance_scores(reached: _States, state_scale: np.ndarray) -> np.ndarray:
    """(n,) the largest squared deviation of the value or of a state, each in its own standard deviations."""
    features = np.vstack([reached.cost + reached.cost_to_go, reached.state.T / state_scale[:, None]])
    shares = reached.weight / reached.weight.sum()
    deviations = (features - np.einsum("fn,n->f", features, shares)[:, None]) ** 2
    rounding = 1e-14 * (1 + np.abs(features).max(axis=1)) ** 2
    return (deviations / (np.einsum("fn,n->f", deviations, shares) + rounding)[:, None]).max(axis=0)


def _merged(reached: _States) -> _States:
    """Each replication's states in the order of their cost-to-go, and equal neighbours as one."""
    order = reached.cost_to_go.argsort()
    reached = reached.at(order[reached.replication[order].astype(np.uint16).argsort(kind="stable")])
    differs = (np.diff(reached.node) != 0) | (np.diff(reached.replication) != 0)
    for coordinate in reached.state.T:
        differs |= np.abs(np.diff(coordinate)) > 1e-12 * np.abs(coordinate[1:])
    firsts = np.append(0, np.flatnonzero(differs) + 1)
    return reached.at(firsts)._replace(weight=np.add.reduceat(reached.weight, firsts))


def _choose(reached: _States, size: int, random: np.random.Generator) -> _States:
    """At most `size` of one replication's states, one from each stratum of like states, weighted without bias."""
    if len(reached.weight) <= size:
        return reached
    room = _room((reached.weight * (1 + reached.importance_score)) ** _TEMPERING, size)
    order = np.log(reached.weight / room).round().argsort(kind="stable")
    rooms = np.append(0, room[order].cumsum())
    cumulative_weight = np.append(0, reached.weight[order].cumsum())
    edges = np.interp(np.arange(size + 1), rooms, cumulative_weight)
    draws = random.random(size)
    by_weight = order[np.searchsorted(cumulative_weight[1:-1], edges[:-1] + draws * np.diff(edges))]
    by_room = order[np.searchsorted(rooms[1:-1], np.arange(size) + draws)]
    # A draw by weight keeps its stratum's total, so weights stay steady. Light strata can afford to favour the rarest.
    is_light = np.diff(edges) < _LIGHT * cumulative_weight[-1] / size
    weights = np.where(is_light, (reached.weight / room)[by_room], np.diff(edges))
    return reached.at(np.where(is_light, by_room, by_weight))._replace(weight=weights)


def _room(priorities: np.ndarray, size: int) -> np.ndarray:
    """(n,) each state's share of a stratum: in proportion to `priorities`, at most one, and `size` in all."""
    rests = np.sort(priorities).cumsum()[::-1][:size]
    return np.minimum(priorities * ((size - np.arange(size)) / rests).max(), 1)
