"""Algorithms on a graph's transition matrix, (n_nodes + 1, n_nodes) with the start as its last row."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from markov import limits
from markov.errors import InputError
from markov.graphs.outcomes import distribution
from markov.graphs.paths import ENDED

# Paths on a cycle must end somewhere. At this discount, what is left out is far below any sampling error.
NEGLIGIBLE_DISCOUNT = 1e-6

# In a wider level only a shared child joins nodes, since a group's table of probabilities grows with its square.
_WIDEST_LEVEL = 256


def members(offsets: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The ranges `offsets[g]` to `offsets[g + 1]` of all `groups`, joined."""
    counts = offsets[groups + 1] - offsets[groups]
    return np.repeat(offsets[groups] - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def stacked_cdf(probabilities: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Cumulative probabilities that run from g to g + 1 within group g, so one search draws from any group."""
    counts = np.diff(offsets)
    total = np.concatenate([[0.0], np.cumsum(probabilities)])
    return total[1:] + np.repeat(np.arange(len(counts)) - total[offsets[:-1]], counts)


def draw(cdf: np.ndarray, offsets: np.ndarray, groups: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """One member of each of `groups`, from a `stacked_cdf` and uniform numbers."""
    return np.clip(np.searchsorted(cdf, groups + uniforms, side="right"), offsets[groups], offsets[groups + 1] - 1)


def heights(transition: sparse.csr_array) -> np.ndarray | None:
    """(n_nodes + 1,) the most steps from each node to the end, or None if there is a cycle."""
    into = transition.tocsc()
    waiting = np.diff(transition.indptr)
    height = np.full(len(waiting), -1)
    ready = np.flatnonzero(waiting == 0)
    level = 0
    while ready.size:
        height[ready] = level
        parents = into.indices[members(into.indptr, ready[ready < transition.shape[1]])]
        np.subtract.at(waiting, parents, 1)
        ready = np.unique(parents[waiting[parents] == 0])
        level += 1
    return None if (height < 0).any() else height


def horizon(transition: sparse.csr_array, discount: np.ndarray, is_cyclic: bool) -> int:
    """The number of steps after which no path has weight left."""
    if not is_cyclic:
        return int(np.asarray(heights(transition))[-1])
    edges = transition.tocoo()
    weight = np.append(np.zeros(transition.shape[1]), 1.0)
    for step in range(limits.STAGES):
        following = np.zeros_like(weight)
        np.maximum.at(following, edges.col, (weight * discount)[edges.row])
        weight = following
        if weight.max() < NEGLIGIBLE_DISCOUNT:
            return step
    raise InputError(
        f"costs on a cycle of the graph still count after {limits.STAGES:,} steps; "
        "discount every cycle, with probabilities that sum to less than 1 or with `Graph.discounted`"
    )


def connect(
    transition: sparse.csr_array, tails: np.ndarray, heads: np.ndarray, probabilities: ArrayLike
) -> sparse.csr_array:
    """`transition` with edges from `tails` to `heads`, of probabilities (n_tails or 1, n_heads)."""
    block = np.atleast_2d(distribution("the closing probabilities", probabilities))
    if block.shape not in ((1, len(heads)), (len(tails), len(heads))):
        raise InputError(f"the closing probabilities have shape {block.shape}; expected {len(tails), len(heads)}")
    new = sparse.coo_array(np.broadcast_to(block, (len(tails), len(heads))))
    return transition + sparse.csr_array((new.data, (tails[new.row], heads[new.col])), shape=transition.shape)


@dataclass(frozen=True)
class NodeGroup:
    """Nodes that share descendants, so that each child is solved once, at one state, for all of them.

    Attributes
    ----------
    parents, outcomes
        (n_parents,) nodes, and (n_outcomes,) all the outcomes of all their children.
    probabilities
        (n_parents, n_outcomes) probability of each outcome after each parent.
    """

    parents: np.ndarray
    outcomes: np.ndarray
    probabilities: np.ndarray


@dataclass(frozen=True)
class NodeGroups:
    """All of a graph's node groups, children before their parents, and last the start's.

    `group` and `row`, both (n_nodes + 1,), give a node's group (-1 for a leaf) and its place among the parents.
    """

    groups: list[NodeGroup]
    group: np.ndarray
    row: np.ndarray

    def after(self, node: int) -> NodeGroup | None:
        return self.groups[self.group[node]] if self.group[node] >= 0 else None


def _group_leaders(edges: sparse.coo_array, level: np.ndarray) -> np.ndarray:
    """For each node, the first of those in its level that share a descendant with it.

    Not only children count. Otherwise a Markov state that holds for a week would be cut only when visited,
    and the rare states' initial lower bounds would hold the bound down.
    """
    first = np.arange(len(level))
    order = np.argsort(level[edges.row], kind="stable")
    for level_edges in np.split(order, np.flatnonzero(np.diff(level[edges.row[order]])) + 1):
        parents, parent = np.unique(edges.row[level_edges], return_inverse=True)
        if len(parents) > 1:
            heads = first[edges.col[level_edges]] if len(parents) <= _WIDEST_LEVEL else edges.col[level_edges]
            child = np.unique(heads, return_inverse=True)[1]
            size = len(parents) + len(level_edges)
            links = sparse.coo_array((np.ones(len(level_edges)), (parent, len(parents) + child)), shape=(size, size))
            component = connected_components(links, directed=False)[1][: len(parents)]
            _, earliest, index = np.unique(component, return_index=True, return_inverse=True)
            first[parents] = parents[earliest[index]]
    return first


def node_groups(
    transition: sparse.csr_array, first_outcome: np.ndarray, probabilities: np.ndarray, stages: np.ndarray
) -> NodeGroups:
    """Group the nodes of each level by the descendants that they share."""
    height = heights(transition)
    level = np.append(stages.max() - stages if height is None else height[:-1], 0)
    level[-1] = level.max() + 1
    edges = transition.tocoo()
    leader = _group_leaders(edges, level)
    parents = np.unique(edges.row)
    parents = parents[np.lexsort((leader[parents], level[parents]))]
    groups = list[NodeGroup]()
    group = np.full(len(level), -1)
    row = np.zeros(len(level), dtype=int)
    for siblings in np.split(parents, np.flatnonzero(np.diff(leader[parents])) + 1):
        out_edges = members(transition.indptr, siblings)
        children, column = np.unique(transition.indices[out_edges], return_inverse=True)
        outcomes = members(first_outcome, children)
        limits.check_memory("one stage's probabilities", len(siblings) * len(outcomes), "use fewer nodes or outcomes")
        group[siblings] = len(groups)
        row[siblings] = np.arange(len(siblings))
        to_child = np.zeros((len(siblings), len(children)))
        to_child[row[edges.row[out_edges]], column] = transition.data[out_edges]
        counts = first_outcome[children + 1] - first_outcome[children]
        groups.append(NodeGroup(siblings, outcomes, np.repeat(to_child, counts, axis=1) * probabilities[outcomes]))
    return NodeGroups(groups, group, row)


@dataclass(frozen=True)
class EventTree:
    """A graph unrolled: one event for each history, parents first. All arrays are (n_events,).

    `parent` is -1 in the first stage, and `probability` is that of the whole history.
    """

    parent: np.ndarray
    outcome: np.ndarray
    probability: np.ndarray

    def leaf_paths(self) -> tuple[np.ndarray, np.ndarray]:
        """The outcomes (n_paths, n_steps) along each complete history, and its probability (n_paths,)."""
        leaves = np.setdiff1d(np.arange(len(self.parent)), self.parent)
        trail = [leaves]
        while (trail[-1] >= 0).any():
            trail.append(np.where(trail[-1] >= 0, self.parent[trail[-1]], -1))
        events = np.array(trail[:-1]).T[:, ::-1]
        events = np.take_along_axis(events, np.argsort(events < 0, axis=1, kind="stable"), axis=1)
        return np.where(events >= 0, self.outcome[events], ENDED), self.probability[leaves]


def n_events(tree: NodeGroups, owners: np.ndarray) -> float:
    """How many histories an acyclic graph has, of all lengths."""
    below = np.zeros(len(tree.group))
    for node_group in tree.groups:
        below[node_group.parents] = np.minimum(
            (node_group.probabilities > 0) @ (1 + below[owners[node_group.outcomes]]), 1e300
        )
    return float(below[-1])


def unroll(tree: NodeGroups, owners: np.ndarray, is_cyclic: bool, limit: int) -> EventTree:
    """List every history, unless there are over `limit`."""
    if is_cyclic:
        raise InputError("a cyclic graph has endless paths; sample it instead")
    count = n_events(tree, owners)
    if count > limit:
        raise InputError(f"the graph unrolls to {count:.3g} stage problems, over the limit of {limit:,}; sample it")
    parent: list[int] = []
    outcome: list[int] = []
    probability: list[float] = []
    for event in range(-1, int(count)):
        node = len(tree.group) - 1 if event < 0 else owners[outcome[event]]
        following = tree.after(node)
        if following is not None:
            weights = following.probabilities[tree.row[node]]
            parent += [event] * np.count_nonzero(weights)
            outcome += list(following.outcomes[weights > 0])
            probability += list(weights[weights > 0] * (1.0 if event < 0 else probability[event]))
    return EventTree(np.array(parent), np.array(outcome), np.array(probability))
