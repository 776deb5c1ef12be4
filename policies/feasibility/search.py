"""The search for reachable states that need a feasibility cut, along paths that push the state to its extremes.

The cut itself is derived in `policies.feasibility.cuts`.
"""

import contextlib
import math
import warnings
from typing import NamedTuple, TypeVar

import numpy as np

from fitting.planes import Planes
from markov.graphs.outcomes import field_slices
from markov.graphs.paths import ENDED, Stream
from policies.feasibility.cuts import FeasibilityCutPool
from policies.problem.base import BaseProblem, holding
from policies.problem.compiled import Compiled
from policies.problem.diagnosis import StageError
from policies.stage.backends.linear import linear_backend
from policies.stage.program import clock
from policies.stage.subproblems.batch import Status, Subproblems, select
from policies.work.budget import solve_seconds
from policies.work.progress import report

Kind = TypeVar("Kind", bound=BaseProblem)

# The estimated work of the first round. It is small because every problem pays it, and most need no cut.
_FIRST_ROUND_SECONDS = 0.1
# The estimated work of each later round. A problem that needs one cut is likely to need more, so these look harder.
_ROUND_SECONDS = 2.0
# Rounds are random, so one that finds nothing proves little. The search ends after this many in a row.
_CLEAN_ROUNDS = 3
# A curved feasible set has no last cut, so the search needs an end of its own.
_MOST_ROUNDS = 200
# A state is pushed at most this many times its usual size, so that one without bounds leaves the subproblem bounded.
_FAR = 30.0
# A path's probability of taking a new direction at each step: low, so that it has time to reach an extreme.
_TURN_PROBABILITY = 0.25
# A feasible set with more facets than a box has, and this many, may have exponentially many. SDDP then does better to
# cut only where its own passes go (experiments/benchmarks/feasibility.py).
_SPARE_FACETS = 8
# Under a time limit, the search may take this share of what is left.
_TIME_SHARE = 1 / 3


class _Effort(NamedTuple):
    """A search gives up once a node has more cuts than this, or once it still finds some after so many rounds."""

    cuts_at_a_node: float = math.inf
    rounds: float = math.inf


class _TooManyCuts(Exception):
    """The search is not about to end."""


def _pushes(compiled: Compiled, count: int, random: np.random.Generator) -> Planes:
    """Values that fall in one direction each, as far as `_FAR`: all states down, all up, and then at random."""
    program = compiled.program
    signs = np.vstack([np.outer([1, -1], np.ones(program.n_states)), random.standard_normal((count, program.n_states))])
    slopes = np.stack([signs, 0 * signs], axis=2) * (program.scales.cost / program.state_scale)[:, None]
    levels = np.column_stack(
        [-slopes[:, :, 0] @ compiled.initial, -_FAR * program.scales.cost * np.abs(signs).sum(axis=1)]
    )
    return Planes(slopes, levels, np.full(len(signs), 2))


def _solve_and_cut(
    pool: FeasibilityCutPool,
    subproblems: Subproblems,
    pushes: Planes,
    members: np.ndarray,
    states: np.ndarray | None = None,
) -> int:
    """Solve `subproblems`, write any `states` (n, n_states) that they leave, and cut off the infeasible ones."""
    clock.check_deadline()
    count = 0
    for rows, solution in pool.solve(subproblems, pushes, members):
        if states is not None:
            states[rows] = solution.state
        count += pool.cut_off(select(subproblems, rows[solution.status == Status.INFEASIBLE]))
        if pool.most_at_a_node > pool.allowed_at_a_node:
            raise _TooManyCuts
    return count


def _at_bounds(compiled: Compiled, nodes: np.ndarray, values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """`values` (n, n_values) with each bounded distribution at an end: all low, all high or mixed, by turns."""
    graph = compiled.original.graph
    values = values.copy()
    turns = (np.arange(len(nodes)) + random.integers(4))[:, None] % 4
    is_high = np.where(turns < 2, turns, random.integers(2, size=values.shape)).astype(bool)
    slices = field_slices(graph.fields)
    for distribution, name, owners in graph.laws:
        rows, part = np.isin(nodes, owners), slices[name]
        ends = np.where(is_high[rows, part], distribution.extremes[1], distribution.extremes[0])
        values[rows, part] = np.where(np.isnan(ends), values[rows, part], ends)
    return values


def _search_round(pool: FeasibilityCutPool, seconds: float, random: np.random.Generator) -> int:
    """Forward along a few paths, and back with their states through other outcomes. Returns the number of new cuts."""
    compiled = pool.plain
    graph = pool.plain.graph
    n_steps = min(graph.n_steps, max(4 * graph.n_stages * compiled.steps_per_stage, 50))
    solves = seconds / solve_seconds(compiled.program, linear_backend(compiled.program)) / n_steps
    n_paths = int(min(solves**0.5, 64))
    if n_paths < 2:
        return 0
    paths = compiled.topology.sample(n_paths, n_steps, int(random.integers(2**62)), 0, Stream.TRAINING)
    pushes = _pushes(compiled, 4 * n_paths, random)
    members = np.arange(n_paths)
    states = np.tile(compiled.initial, (n_paths, 1))
    visits = [(np.array([graph.n_nodes]), compiled.initial[None])]
    count = 0
    for step, nodes in enumerate(paths.nodes.T):
        rows = np.flatnonzero((nodes != ENDED) & np.isfinite(states).all(axis=1))
        if not rows.size:
            break
        # The first two paths never turn: they push all states down, and all up.
        turns = (random.random(n_paths) < _TURN_PROBABILITY) & (members > 1)
        members = np.where(turns, random.integers(2, 2 + 4 * n_paths, n_paths), members)
        values = paths.values[rows, step]
        if pool.covers_bounds:
            values = _at_bounds(compiled, nodes[rows], values, random)
        subproblems = compiled.subproblems(nodes[rows], values, states[rows])
        outgoing = states[rows]
        count += _solve_and_cut(pool, subproblems, pushes, members[rows], outgoing)
        states[rows] = outgoing
        goes_on = np.isfinite(outgoing).all(axis=1) & ~compiled.topology.is_leaf[nodes[rows]]
        if goes_on.any():
            visits.append((nodes[rows][goes_on], outgoing[goes_on]))
    for nodes, outgoing in reversed(visits):
        outcomes = [_outcomes_to_check(compiled, node, int(solves / n_paths), random) for node in nodes]
        incoming = outgoing.repeat(list(map(len, outcomes)), axis=0)
        subproblems = compiled.outcome_subproblems(np.concatenate(outcomes), incoming)
        count += _solve_and_cut(pool, subproblems, pushes, 0 * subproblems.node)
        if pool.covers_bounds:
            values = _at_bounds(compiled, subproblems.node, graph.values[np.concatenate(outcomes)], random)
            at_bounds = compiled.subproblems(subproblems.node, values, incoming)
            count += _solve_and_cut(pool, at_bounds, pushes, 0 * subproblems.node)
    return count


def _outcomes_to_check(compiled: Compiled, node: int, most: int, random: np.random.Generator) -> np.ndarray:
    """All the outcomes that may follow `node`; or `most` of them, the extreme ones first."""
    node_group = compiled.node_groups.groups[compiled.node_groups.group[node]]
    outcomes = node_group.outcomes[node_group.probabilities[compiled.node_groups.row[node]] > 0]
    if len(outcomes) <= most:
        return outcomes
    values = compiled.graph.values[outcomes]
    is_extreme = np.isin(np.arange(len(outcomes)), [values.argmin(axis=0), values.argmax(axis=0)])
    return outcomes[np.sort(np.argsort(random.random(len(outcomes)) - is_extreme)[:most])]


def _search_until_clean(pool: FeasibilityCutPool, random: np.random.Generator, patience: float = math.inf) -> None:
    """It gives up if a round still finds cuts after `patience` of them."""
    n_clean = 0
    for count in range(_MOST_ROUNDS):
        report("feasibility cuts", count, _MOST_ROUNDS)
        n_new_cuts = _search_round(pool, _ROUND_SECONDS, random)
        if n_new_cuts and count >= patience:
            raise _TooManyCuts
        n_clean = 0 if n_new_cuts else n_clean + 1
        if n_clean == _CLEAN_ROUNDS:
            break


def _search(compiled: Compiled, covers_bounds: bool, effort: _Effort) -> tuple[Compiled, bool]:
    """The problem with the cuts that were found, and whether the search had the time to end."""
    pool, random = FeasibilityCutPool(compiled, covers_bounds, effort.cuts_at_a_node), np.random.default_rng(0)
    has_ended = False
    with contextlib.suppress(clock.OutOfTime), clock.ending_after(_TIME_SHARE * clock.seconds_left()):
        if _search_round(pool, _FIRST_ROUND_SECONDS, random):
            _search_until_clean(pool, random, effort.rounds)
        has_ended = True
    return pool.compiled(), has_ended


def _search_distributions(compiled: Compiled, effort: _Effort) -> tuple[Compiled, bool]:
    """`_search` for every draw of the bounded distributions; or if no policy can meet those, for the outcomes."""
    if not any(np.isfinite(distribution.bounds).any() for distribution, _, _ in compiled.original.graph.laws):
        return _search(compiled, False, effort)
    try:
        return _search(compiled, True, effort)
    except StageError as error:
        found = _search(compiled, False, effort)
        warnings.warn(f"a simulation may fail on a rare draw, since at the distributions' bounds {error}", stacklevel=5)
        return found


def _searched(problem: Kind, effort: _Effort) -> Kind:
    """`problem` after a search of this `effort`, which is made only once; or as it is, if the search gave up."""
    compiled = problem._compiled
    known = compiled.after_feasibility_search
    if compiled.feasibility_cuts or known.get(_Effort()) is compiled:
        return problem
    found = known.get(effort)
    if found is None:
        try:
            found, has_ended = _search_distributions(compiled, effort)
        except _TooManyCuts:
            found = known[effort] = compiled
        else:
            if has_ended:
                # A search that ends within its effort has found all that one without a limit would.
                known[effort] = known[_Effort()] = found
    return problem if found is compiled else holding(type(problem), found)


def with_feasibility_cuts(problem: Kind, is_needed: bool = False) -> Kind:
    """`problem`, with feasibility cuts if a first round finds that it needs any. They depend on the problem alone.

    Where no policy is feasible that is an error if one `is_needed`; otherwise some paths may still be followed.
    """
    try:
        return _searched(problem, _Effort())
    except StageError as error:
        if is_needed:
            raise
        warnings.warn(str(error), stacklevel=3)
        return problem


def with_few_feasibility_cuts(problem: Kind, visits_whole_tree: bool) -> Kind:
    """`with_feasibility_cuts` if a few cuts end the search, and otherwise `problem` as it is.

    A search that ends protects the policy in states that its training never reached. If training `visits_whole_tree`,
    it will find every cut that its policy needs, so still less effort is worth while.
    """
    if visits_whole_tree:
        return _searched(problem, _Effort(_SPARE_FACETS, _CLEAN_ROUNDS))
    return _searched(problem, _Effort(_SPARE_FACETS + 2 * len(problem._compiled.initial)))


def cut_off_infeasible(problem: Kind, subproblems: Subproblems, searches: bool) -> Kind | None:
    """`problem` with the states of infeasible `subproblems` cut off; None if that cannot be done.

    If it `searches`, it goes on to look for other such states.
    """
    pool = FeasibilityCutPool(problem._compiled)
    if not pool.cut_off(subproblems):
        return None
    if searches:
        _search_until_clean(pool, np.random.default_rng(len(problem._compiled.feasibility_cuts)))
    return holding(type(problem), pool.compiled())
