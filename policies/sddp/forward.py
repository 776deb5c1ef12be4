"""The forward pass of SDDP: follow the present cuts along sampled paths."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from markov.graphs.paths import ENDED, Paths
from policies.problem.compiled import Compiled
from policies.rule import Greedy
from policies.stage.backends import linear
from policies.stage.subproblems.batch import CutTable, Status
from policies.stage.subproblems.threads import thread_map
from policies.walk import walk

# One compiled call cannot be interrupted, and holds all its solutions at once, so it takes this many paths at most.
_MOST_PATHS_AT_ONCE = 128


class Trajectories(NamedTuple):
    """Where a forward pass went.

    Attributes
    ----------
    paths
        The paths that it followed.
    states
        (n_paths, n_steps, n_states) the outgoing states.
    costs
        (n_paths,) discounted. A path that was cut off ends on the cuts' cost-to-go.
    fallbacks
        How many subproblems went to a library solver.
    """

    paths: Paths
    states: np.ndarray
    costs: np.ndarray
    fallbacks: int


def forward_pass(compiled: Compiled, rule: Greedy, paths: Paths, interrupt: Callable[[], None]) -> Trajectories:
    """Solve each path's subproblems in turn, each from the state that the last one left.

    `rule` is greedy on cuts, and names its back end. `interrupt` is called now and then, and may raise.
    """
    if rule.backend != "simplex" or paths.outcomes is None:
        return _step_by_step(compiled, rule, paths, interrupt)

    def follow(rows: np.ndarray) -> Trajectories:
        interrupt()
        return _in_one_call(compiled, rule, paths[rows]) or _step_by_step(compiled, rule, paths[rows], interrupt)

    is_worth_threads = len(paths) > 1 and len(linear.spans(compiled.program, paths.nodes.size)) > 1
    # An even number of parts keeps two cores equally busy.
    n_parts = 2 * -(-len(paths) // (2 * _MOST_PATHS_AT_ONCE)) if is_worth_threads else 1
    _, states, costs, fallbacks = zip(*thread_map(follow, np.array_split(np.arange(len(paths)), n_parts)))
    return Trajectories(paths, np.concatenate(states), np.concatenate(costs), sum(fallbacks))


def _step_by_step(compiled: Compiled, rule: Greedy, paths: Paths, interrupt: Callable[[], None]) -> Trajectories:
    states = np.zeros((*paths.nodes.shape, len(compiled.initial)))
    costs = np.zeros(len(paths))
    fallbacks = 0
    for step in walk(compiled, rule, paths, move=compiled.away_from_bounds):
        interrupt()
        states[step.rows, step.number] = compiled.away_from_bounds(step.solution.state)
        is_last = step.number == paths.nodes.shape[1] - 1
        costs[step.rows] += step.weights * (step.solution.value if is_last else step.solution.cost)
        fallbacks += int((step.solution.status == Status.FALLBACK).sum())
    return Trajectories(paths, states, costs, fallbacks)


def _in_one_call(compiled: Compiled, rule: Greedy, paths: Paths) -> Trajectories | None:
    """The same as `_step_by_step`, in one call of the simplex. None if a solve failed."""
    assert paths.outcomes is not None
    program = compiled.program
    n_paths, n_steps = paths.nodes.shape

    # Within a step, alike outcomes are adjacent, so that each solve starts from a nearly optimal basis.
    path = compiled.outcome_rank[paths.outcomes.T].argsort(axis=1, kind="stable").ravel()
    step = np.arange(n_steps).repeat(n_paths)
    is_live = paths.nodes[path, step] != ENDED
    path, step = path[is_live], step[is_live]
    place = np.full((n_paths, n_steps + 1), -1)
    place[path, step] = np.arange(len(path))

    initial_states = compiled.initial[None].repeat(len(path), axis=0)
    subproblems = compiled.outcome_subproblems(paths.outcomes[path, step], initial_states)
    table = CutTable.of(rule.values)
    solutions = linear.solve_along_paths(program, table, subproblems, place[path, step + 1])
    if solutions is None:
        return None

    states = solutions.primal[place[:, :-1], : program.n_states] * program.state_scale
    costs = solutions.cost + solutions.cost_to_go * (step == n_steps - 1)
    totals = np.bincount(path, costs * compiled.topology.weights(paths)[path, step], n_paths)
    return Trajectories(paths, states, totals * program.scales.cost, 0)
