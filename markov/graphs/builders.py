"""Ways to build an uncertainty graph."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from markov import limits
from markov.distributions.distribution import Distribution
from markov.errors import InputError, require_count, unknown
from markov.graphs.graph import Graph
from markov.graphs.outcomes import (
    PROBABILITY_TOLERANCE,
    Node,
    Outcomes,
    OutcomesLike,
    Shapes,
    as_outcomes,
    distribution,
    field_slices,
    finite_array,
)

# While a graph is built, an edge is a name and a probability in Python, which take as much as this many floats.
_FLOATS_PER_EDGE = 25


def graph_from_nodes(nodes: Mapping[str, Node], start: Mapping[str, float]) -> Graph:
    """Build any policy graph, cycles included, from its named nodes.

    Parameters
    ----------
    nodes : mapping of str to Node
        The nodes by name, each with its outcomes and its successors.
    start : mapping of str to float
        The probability of starting at each node. These must sum to one.

    Returns
    -------
    Graph
        The graph of those nodes.

    Raises
    ------
    InputError
        If probabilities are invalid, a successor is unknown, a node without a given stage cannot be reached, a random
        quantity changes its shape, a cycle is not discounted, or the graph is over a size limit.

    Examples
    --------
    >>> nodes = {
    ...     "dry": adp.Node({"inflow": [0, 10]}, {"dry": 0.6, "wet": 0.3}),
    ...     "wet": adp.Node({"inflow": [30, 50]}, {"dry": 0.3, "wet": 0.6}),
    ... }
    >>> adp.graph_from_nodes(nodes, {"dry": 0.5, "wet": 0.5}).is_cyclic
    True
    """
    limits.check_limit("nodes in the graph", len(nodes), limits.NODES, "use fewer stages or states")
    distribution("the starting probabilities", list(start.values()))
    transition, discount = _edges(list(nodes), [*(node.successors for node in nodes.values()), start])
    outcomes = [as_outcomes(node.outcomes) for node in nodes.values()]
    fields = _common_fields(dict(zip(nodes, outcomes)))
    first_outcome = np.concatenate([[0], np.cumsum([len(node_outcomes) for node_outcomes in outcomes])])
    slices = field_slices(fields)
    width = max((part.stop for part in slices.values()), default=0)
    check_outcomes(first_outcome[-1], width)
    values = np.zeros((first_outcome[-1], width))
    for node_outcomes, first in zip(outcomes, first_outcome):
        for name, array in node_outcomes.values.items():
            values[first : first + len(node_outcomes), slices[name]] = array.reshape(len(node_outcomes), -1)
    defined = np.array([[name in node_outcomes.values for name in fields] for node_outcomes in outcomes], dtype=bool)
    probabilities = np.concatenate([node_outcomes.probabilities for node_outcomes in outcomes])
    stages = _stages(nodes, transition)
    parts = stages, transition, discount, first_outcome, probabilities, values
    graph = Graph(tuple(nodes), *parts, fields, defined, _source_distributions(outcomes))
    limits.check_limit("stages", max(graph.n_stages, graph.n_steps), limits.STAGES, "use longer stages")
    return graph


def _source_distributions(outcomes: list[Outcomes]) -> tuple[tuple[Distribution, str, np.ndarray], ...]:
    """`Graph.laws`: each distribution that was discretised, with its field and the nodes that use it."""
    nodes: dict[tuple[Distribution, str], list[int]] = {}
    for node, node_outcomes in enumerate(outcomes):
        for name, source in node_outcomes._distributions.items():
            nodes.setdefault((source, name), []).append(node)
    return tuple((*key, np.array(indices)) for key, indices in nodes.items())


def _check_size(n_states: list[int]) -> None:
    """Refuse a Markov chain with these states in each stage before any of it is built, if it is over a limit."""
    advice = "use fewer stages or states"
    limits.check_limit("stages", len(n_states), limits.STAGES, "use longer stages")
    limits.check_limit("nodes in the graph", sum(n_states), limits.NODES, advice)
    n_edges = sum(before * after for before, after in itertools.pairwise(n_states))
    limits.check_memory("the graph's transitions", _FLOATS_PER_EDGE * n_edges, advice)


def check_outcomes(count: float, width: int) -> None:
    advice = "use fewer stages, states or scenarios"
    limits.check_limit("outcomes in the graph", count, limits.OUTCOMES, advice)
    limits.check_memory("the graph's outcomes", count * (width + 4), advice)


def _edges(names: list[str], successors: list[Mapping[str, float]]) -> tuple[sparse.csr_array, np.ndarray]:
    """The transition matrix, and the discount factors that rows summing to less than one stand for."""
    index = {name: position for position, name in enumerate(names)}
    rows, columns, probabilities = [], [], []
    discount = np.ones(len(successors))
    for row, (name, following) in enumerate(zip([*names, "the start"], successors)):
        total = sum(following.values())
        if not all(probability >= 0 for probability in following.values()) or total > 1 + PROBABILITY_TOLERANCE:
            raise InputError(f"after {name!r} the probabilities {dict(following)} are negative or sum to over 1")
        if 0 < total < 1 - PROBABILITY_TOLERANCE:
            discount[row] = total
        for child, probability in following.items():
            if child not in index:
                raise InputError(f"after {name!r}: " + unknown("node", child, names))
            if probability > 0:
                rows.append(row)
                columns.append(index[child])
                probabilities.append(probability / total)
    return sparse.csr_array((probabilities, (rows, columns)), shape=(len(successors), len(names))), discount


def _common_fields(outcomes: Mapping[str, Outcomes]) -> Shapes:
    fields: Shapes = {}
    for node, node_outcomes in outcomes.items():
        for name, array in node_outcomes.values.items():
            if fields.setdefault(name, array.shape[1:]) != array.shape[1:]:
                raise InputError(f"{name!r} has shape {array.shape[1:]} at node {node!r}, but {fields[name]} before")
    return fields


def _stages(nodes: Mapping[str, Node], transition: sparse.csr_array) -> np.ndarray:
    square = sparse.csr_matrix(sparse.hstack([transition, sparse.csr_array((len(nodes) + 1, 1))]))
    depths = shortest_path(square, unweighted=True, indices=len(nodes))
    stages = [depth - 1 if node.stage is None else node.stage for node, depth in zip(nodes.values(), depths)]
    for name, stage in zip(nodes, stages):
        if not 0 <= stage < np.inf:
            raise InputError(f"node {name!r} cannot be reached from the start; link it, remove it or give its stage")
    return np.array(stages, dtype=int)


def independent(outcomes: OutcomesLike | Sequence[OutcomesLike] = None, n_stages: int | None = None) -> Graph:
    """Build a graph of stagewise independent noise, which has one node a stage.

    Parameters
    ----------
    outcomes : Outcomes, mapping of str to array_like, None, or a sequence of those
        The outcomes of every stage, or a list of them by stage. A mapping holds equally likely outcomes, as arrays
        (n_outcomes, ...). None stands for a deterministic stage.
    n_stages : int, optional
        The number of stages. It is needed unless `outcomes` is a list.

    Returns
    -------
    Graph
        The graph, whose nodes are named "stage:0".

    Raises
    ------
    InputError
        If `n_stages` is missing or disagrees with the list, or the outcomes are invalid.

    Examples
    --------
    >>> graph = adp.independent({"inflow": [0, 50]}, n_stages=3)
    >>> graph.n_nodes, len(graph.all_paths())
    (3, 8)
    """
    if not isinstance(outcomes, Sequence):
        require_count("n_stages", n_stages)
        limits.check_limit("stages", n_stages or 0, limits.STAGES, "use longer stages")
        outcomes = [as_outcomes(outcomes)] * (n_stages or 0)
    elif n_stages not in (None, len(outcomes)):
        raise InputError(f"n_stages is {n_stages}, but outcomes are listed for {len(outcomes)} stages")
    return markov_chain([[stage_outcomes] for stage_outcomes in outcomes], transition=[[1.0]], start=[1.0])


def markov_chain(outcomes: Sequence[Sequence[OutcomesLike]], transition: ArrayLike, start: ArrayLike) -> Graph:
    """Build a Markov chain with its own outcomes in each state.

    Nodes are named "stage:state", both counted from 0.

    Parameters
    ----------
    outcomes : sequence of sequences of Outcomes, mapping or None
        `outcomes[stage][state]`, each as in `independent`. The number of states may differ by stage.
    transition : array_like
        One matrix (n_states, n_states), or one for each stage but the last, (n_states now, n_states next). Each row
        sums to one.
    start : array_like of shape (n_states,)
        The probability of each state in the first stage.

    Returns
    -------
    Graph
        The graph, with a node for each stage and state.

    Raises
    ------
    InputError
        If the number or the shape of the matrices does not match `outcomes`, or probabilities are invalid.

    Examples
    --------
    >>> states = [{"price": [20]}, {"price": [80]}]
    >>> adp.markov_chain([states] * 2, transition=[[0.9, 0.1], [0.3, 0.7]], start=[1, 0]).names
    ('0:0', '0:1', '1:0', '1:1')
    """
    require_count("the number of stages", len(outcomes))
    _check_size([len(states) for states in outcomes])
    listed: list[Any] = list(transition)  # type: ignore[arg-type]
    matrices = [listed] * (len(outcomes) - 1) if listed and np.ndim(listed[0]) == 1 else listed
    if len(matrices) != len(outcomes) - 1:
        raise InputError(f"{len(outcomes)} stages need {len(outcomes) - 1} transition matrices, not {len(matrices)}")
    nodes = {}
    for stage, states in enumerate(outcomes):
        matrix = np.empty((len(states), 0))
        if stage < len(matrices):
            matrix = distribution(f"the transition probabilities of a state in stage {stage}", matrices[stage])
            expected = (len(states), len(outcomes[stage + 1]))
            if matrix.shape != expected:
                raise InputError(f"the transition after stage {stage} has shape {matrix.shape}; expected {expected}")
        for state, node_outcomes in enumerate(states):
            successors = {f"{stage + 1}:{child}": probability for child, probability in enumerate(matrix[state])}
            nodes[f"{stage}:{state}"] = Node(node_outcomes, successors, stage)
    probabilities = np.atleast_1d(finite_array("the starting probabilities", start))
    return graph_from_nodes(nodes, {f"0:{state}": probability for state, probability in enumerate(probabilities)})


def scenario_tree(scenarios: Mapping[str, ArrayLike], probabilities: ArrayLike | None = None) -> Graph:
    """Build a tree in which scenarios share a node for as long as their values agree.

    Nodes are named "stage:scenario", after the first scenario that passes through them.

    Parameters
    ----------
    scenarios : mapping of str to array_like
        For each random quantity, an array (n_scenarios, n_stages, ...).
    probabilities : array_like of shape (n_scenarios,), optional
        The probability of each scenario. They are equal by default.

    Returns
    -------
    Graph
        The tree, with one outcome at each node.

    Raises
    ------
    InputError
        If the arrays differ in their first two axes, one is a distribution, or the probabilities are invalid.

    Examples
    --------
    >>> adp.scenario_tree({"demand": [[5, 5, 6], [5, 7, 9]]}).names
    ('0:0', '1:0', '1:1', '2:0', '2:1')
    """
    whole = Outcomes(scenarios, probabilities)
    if whole._distributions:
        name = next(iter(whole._distributions))
        raise InputError(f"a tree needs scenarios, but {name!r} is a distribution; take a `product` with `independent`")
    lengths = {name: array.shape[1:2] for name, array in whole.values.items()}
    if len(set(lengths.values())) != 1 or () in lengths.values():
        raise InputError(f"each array must be (n_scenarios, n_stages, ...), but their second axes are {lengths}")
    nodes: dict[str, Node] = {}
    start: dict[str, float] = {}
    bundles = [(start, list(range(len(whole))))]
    for stage in range(next(iter(lengths.values()))[0]):
        parents = bundles
        bundles = []
        for edges, bundle in parents:
            branches: dict[tuple[float, ...], list[int]] = {}
            for scenario in bundle:
                seen = itertools.chain.from_iterable(array[scenario, stage].flat for array in whole.values.values())
                branches.setdefault(tuple(seen), []).append(scenario)
            for branch in branches.values():
                name = f"{stage}:{branch[0]}"
                edges[name] = whole.probabilities[branch].sum() / whole.probabilities[bundle].sum()
                successors: dict[str, float] = {}
                nodes[name] = Node({key: array[branch[:1], stage] for key, array in whole.values.items()}, successors)
                bundles.append((successors, branch))
    return graph_from_nodes(nodes, start)
