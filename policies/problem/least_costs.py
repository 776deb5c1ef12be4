"""A constant lower bound on each node's cost-to-go, derived from the model. It is SDDP's first cut.

Where a stage's cost has no lower bound over all incoming states, `sddp/first_cuts.py` makes cuts with a slope instead.
"""

import dataclasses

import numpy as np

from fitting.planes import Planes
from markov.graphs.topology import members
from policies.problem.compiled import Box, Compiled
from policies.stage.backends.library.fallback import solve_plain
from policies.stage.in_numpy import solve_all
from policies.stage.program.clock import check_deadline
from policies.stage.program.scaled import Data, Program
from policies.stage.program.structure import Part, Terms
from policies.stage.subproblems.batch import Status, Subproblems

# A minimum from a solver is lowered by its tolerance, so that it is a true bound.
_MARGIN = 1e-7
# Outcomes are taken in batches of about this many numbers (8 MB), so that memory does not grow with the graph.
_FLOATS_AT_ONCE = 1_000_000
# A cycle is swept until discounting has shrunk costs this many times a millionfold, which leaves only rounding.
_HORIZONS = 4


def constant_bounds(compiled: Compiled, tightens_states: bool = False) -> np.ndarray | None:
    """(n_nodes,) values that the cost after each node cannot fall below, in any state and under any risk measure.

    It sums the least cost of each stage. That comes from the variables' bounds if they suffice, or else from solves.
    It is None if a stage has no least cost. If it `tightens_states`, their missing bounds are first sought by solves.
    """
    graph = compiled.graph
    incoming = _incoming_box(compiled, _reachable_box(compiled) if tightens_states else compiled.outgoing_box)
    least = np.zeros(graph.n_nodes)
    later = np.unique(graph.transition[:-1].indices)
    for structure in np.unique(compiled.structure[later]).tolist():
        nodes = later[compiled.structure[later] == structure]
        least[nodes] = _least_by_intervals(compiled, nodes, incoming)
        nodes = nodes[np.isinf(least[nodes])]
        # Nodes whose states lack the same bounds share a program.
        is_bounded = np.isfinite(np.hstack(incoming)[nodes])
        for pattern in np.unique(is_bounded, axis=0):
            alike = nodes[(is_bounded == pattern).all(axis=1)]
            least[alike] = _least_by_solves(compiled, alike, incoming)
            if np.isinf(least[alike]).any():
                return None
    return _along_cheapest_path(compiled, least)


def least_cost(compiled: Compiled) -> float:
    """What no policy's whole cost can fall below, by the variables' bounds alone, so that it takes no solve."""
    incoming = _incoming_box(compiled, compiled.outgoing_box)
    least = np.zeros(compiled.graph.n_nodes)
    for structure in np.unique(compiled.structure):
        nodes = np.flatnonzero(compiled.structure == structure)
        least[nodes] = _least_by_intervals(compiled, nodes, incoming)
    if np.isinf(least).any():
        return -np.inf
    return float((least + _along_cheapest_path(compiled, least))[compiled.graph.transition[[-1]].indices].min())


def _along_cheapest_path(compiled: Compiled, least: np.ndarray) -> np.ndarray:
    """(n_nodes,) the least discounted sum of the stages' `least` costs after each node, from the last stage back."""
    graph, edges = compiled.graph, compiled.graph.transition
    bounds = np.zeros(graph.n_nodes)
    steps = []
    for group in compiled.topology.node_groups.groups[:-1]:
        counts = edges.indptr[group.parents + 1] - edges.indptr[group.parents]
        steps.append((group.parents, edges.indices[members(edges.indptr, group.parents)], counts.cumsum() - counts))
    # A sweep covers at least one step of any cycle, and a whole one where the stages follow in turn.
    for _ in range(_HORIZONS * graph.n_steps if graph.is_cyclic else 1):
        check_deadline()
        before = bounds.copy()
        for parents, children, firsts in steps:
            bounds[parents] = graph.discount[parents] * np.minimum.reduceat(least[children] + bounds[children], firsts)
        if np.array_equal(before, bounds):
            break
    return bounds


def _incoming_box(compiled: Compiled, outgoing: Box) -> Box:
    """The box (n_nodes, n_states) of incoming states, from the `outgoing` boxes of each node's parents."""
    edges = compiled.graph.transition.tocoo()
    box = []
    for bounds, widest, infinity in zip(outgoing, (np.minimum, np.maximum), (np.inf, -np.inf)):
        side = np.full(bounds.shape, infinity)
        for axis, of_parents in enumerate(np.vstack([bounds, compiled.initial]).T):
            widest.at(side[:, axis], edges.col, of_parents[edges.row])
        # No edge leads to a state of a Markov chain that only history visits.
        box.append(np.where(side == infinity, compiled.initial, side))
    return box[0], box[1]


def _outcome_batches(compiled: Compiled, nodes: np.ndarray) -> list[np.ndarray]:
    """All the outcomes of `nodes`. One comes first and alone, since an unbounded subproblem is slow to tell."""
    outcomes = members(compiled.graph.first_outcome, nodes)
    size = max(_FLOATS_AT_ONCE // compiled.program.offsets[-1], 1)
    return np.split(outcomes, range(1, len(outcomes), size))


def _least_of_nodes(compiled: Compiled, nodes: np.ndarray, of_outcomes: list[np.ndarray]) -> np.ndarray:
    counts = np.diff(compiled.graph.first_outcome)[nodes]
    return np.minimum.reduceat(np.concatenate(of_outcomes), counts.cumsum() - counts)


def _outcome_data(compiled: Compiled, outcomes: np.ndarray, incoming: Box) -> Data:
    """The scaled data of `outcomes` of one structure, on a last axis, with the incoming state free within its box."""
    program, nodes = compiled.program, compiled.topology.owners[outcomes]
    structure = compiled.structure[nodes[0]]
    parameters = compiled.parameters(nodes, compiled.graph.values[outcomes])
    data = program.split(program.base[structure][:, None] + program.maps[structure] @ parameters.T)
    data.lower[program.incoming] = (incoming[0][nodes] / program.state_scale).T
    data.upper[program.incoming] = (incoming[1][nodes] / program.state_scale).T
    return data


def _least_by_intervals(compiled: Compiled, nodes: np.ndarray, incoming: Box) -> np.ndarray:
    """(n,) the least stage cost of `nodes` over the variables' bounds alone, in the user's units."""
    least = []
    for outcomes in _outcome_batches(compiled, nodes):
        check_deadline()
        data = _outcome_data(compiled, outcomes, incoming)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Adding zero turns a curvature of -0.0 into 0.0, so that the quotient has the right sign.
            unconstrained = np.where(data.cost == 0, 0.0, -data.cost / (data.curvature + 0.0))
            best = np.clip(unconstrained, data.lower, data.upper)
            costs = ((data.cost + data.curvature * best / 2) * best).sum(axis=0) + data.constant[0]
        least.append(np.where(np.isinf(best).any(axis=0), -np.inf, costs * compiled.program.scales.cost))
    return _least_of_nodes(compiled, nodes, least)


def _with_free_state(program: Program, index: int, is_bounded: np.ndarray) -> Program:
    """One structure, relaxed, that chooses its incoming state. The state's lower and upper bounds are more parameters.

    `is_bounded` (2 * n_states,) says which of them it has.
    """
    structure, n_states = program.structures[index], program.n_states
    places = np.arange(structure.n_columns)
    places[program.incoming] = structure.n_columns + np.arange(n_states)
    moved = structure.moved(places, n_states, structure.n_columns + n_states)
    sides = np.flatnonzero(is_bounded)
    bounds = Terms.of(Part.LOWER, np.ones(len(sides)), 0, structure.n_columns + sides % n_states)
    bounds = bounds._replace(
        part=np.where(sides < n_states, Part.LOWER, Part.UPPER), source=program.n_parameters + sides
    )
    free = dataclasses.replace(moved.extended(bounds), integers=())
    return program.alone(index, free, np.empty(0), program.state_scale, np.tile(program.state_scale, 2))


def _least_by_solves(compiled: Compiled, nodes: np.ndarray, incoming: Box) -> np.ndarray:
    """(n,) the least stage cost of like `nodes`. An infeasible outcome is left for training to explain."""
    limits = np.hstack([side[nodes] for side in incoming])
    program = _with_free_state(compiled.program, compiled.structure[nodes[0]], np.isfinite(limits[0]))
    limits = np.where(np.isfinite(limits), limits, 0.0)
    no_cost_to_go = Planes.stack([Planes.zero(program.n_states)])
    least = []
    for outcomes in _outcome_batches(compiled, nodes):
        check_deadline()
        owners, zeros = compiled.topology.owners[outcomes], 0 * outcomes
        parameters = compiled.parameters(owners, compiled.graph.values[outcomes])
        parameters = np.hstack([parameters, limits[np.searchsorted(nodes, owners)]])
        subproblems = Subproblems(zeros, zeros, parameters, np.zeros((len(zeros), program.n_states)))
        solution = solve_all(program, no_cost_to_go, subproblems, breaks_ties=False)
        if (solution.status > Status.INFEASIBLE).any():
            return np.full(len(nodes), -np.inf)
        values = solution.value - _MARGIN * (program.scales.cost + np.abs(solution.value))
        least.append(np.where(solution.status == Status.INFEASIBLE, np.inf, values))
    return np.nan_to_num(_least_of_nodes(compiled, nodes, least), posinf=0.0)


def _reachable_box(compiled: Compiled) -> Box:
    """The outgoing boxes, with each missing bound replaced by the furthest that the node's constraints allow."""
    topology, graph = compiled.topology, compiled.graph
    box = compiled.outgoing_box[0].copy(), compiled.outgoing_box[1].copy()
    for group in reversed(topology.node_groups.groups):
        incoming = _incoming_box(compiled, box)
        children = np.unique(topology.owners[group.outcomes])
        for node in children[~topology.is_leaf[children]]:
            data = _outcome_data(compiled, np.arange(*graph.first_outcome[node : node + 2]), incoming)
            for bounds, direction in zip(box, (1, -1)):
                for axis in np.flatnonzero(np.isinf(bounds[node])).tolist():
                    least = _least_along(compiled.program, compiled.structure[node], data, axis, direction)
                    bounds[node, axis] = direction * least * compiled.program.state_scale[axis]
    return box


def _least_along(program: Program, structure: int, data: Data, axis: int, direction: int) -> float:
    """The least of `direction` times one scaled outgoing state, over the outcomes on the last axis of `data`."""
    cost = direction * (np.arange(program.n_columns) == axis).astype(float)
    minima = []
    for outcome in map(Data._make, zip(*(part.T for part in data))):
        status, point = solve_plain(program, structure, outcome._replace(cost=cost, curvature=0 * cost))
        if status == Status.SOLVED:
            minima.append(direction * point[axis])
        elif status != Status.INFEASIBLE:
            return -np.inf
    least = min(minima, default=0.0)
    return least - _MARGIN * (1 + abs(least))
