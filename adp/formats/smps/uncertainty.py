"""The stoch file's blocks or scenarios as a policy graph."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from adp.formats.smps.core_file import Core, Entry
from adp.formats.smps.lines import find, listed
from adp.formats.smps.stoch_file import Realisation, Stoch, probabilities_of, rounding_notes
from adp.formats.smps.time_file import Periods
from markov import limits
from markov.graphs.builders import graph_from_nodes
from markov.graphs.graph import Graph
from markov.graphs.outcomes import Node, Outcomes

FIELD = "random"
"""The graph's one random quantity: a stage's random entries, in the order of their first lines in the stoch file."""

# What to do about a distribution with too many outcomes to list.
_ADVICE = "pass `max_outcomes` to `read_smps`, which samples them"


class Uncertainty(NamedTuple):
    """The `graph`; for each stage, each random entry's place in `FIELD`; and the notes on how the file was read."""

    graph: Graph
    places: list[dict[Entry, int]]
    notes: list[str]


class _Block(NamedTuple):
    """Independent of all others: `values` (n, n_entries), `probabilities` (n,), and its entries' places and stages."""

    values: np.ndarray
    probabilities: np.ndarray
    places: np.ndarray
    stages: np.ndarray


def uncertainty_of(core: Core, periods: Periods, stoch: Stoch, max_outcomes: int | None, seed: int) -> Uncertainty:
    places: list[dict[Entry, int]] = [{} for _ in periods.names]
    realisations = stoch.scenarios or sorted(itertools.chain(*stoch.blocks.values()), key=lambda each: each.line.number)
    for entry in _entries_of(realisations):
        of_stage = places[periods.stage_of(entry)]
        of_stage[entry] = len(of_stage)
    notes: list[str] = []
    if stoch.scenarios:
        graph = _tree(core, periods, stoch.scenarios, places, notes)
    else:
        blocks = _blocks(core, periods, stoch.blocks, places, notes)
        graph = _graph_of_blocks(blocks, places, max_outcomes, np.random.default_rng(seed), notes)
    return Uncertainty(graph, places, notes)


def _entries_of(realisations: Iterable[Realisation]) -> dict[Entry, Realisation]:
    """Each entry that is set, in order, with a realisation that sets it."""
    return {entry: realisation for realisation in realisations for entry in realisation.values}


def _table(core: Core, realisations: list[Realisation], entries: list[Entry], parents: list[int]) -> np.ndarray:
    """(n, n_entries) the values. What a realisation does not list is as in its parent, or for -1 in the core."""
    limits.check_memory("the stoch file's values", len(realisations) * len(entries), "use fewer scenarios")
    columns = {entry: column for column, entry in enumerate(entries)}
    in_core = np.array([core.value(entry) for entry in entries])
    table = np.empty((len(realisations), len(entries)))
    for row, (realisation, parent) in enumerate(zip(realisations, parents)):
        table[row] = in_core if parent < 0 else table[parent]
        table[row, [columns[entry] for entry in realisation.values]] = list(realisation.values.values())
        if np.isinf(table[row]).any():
            entry = entries[np.isinf(table[row]).argmax()]
            raise realisation.line.error(f"{core.described(entry)} is random, and here it is infinite; give a number")
    return table


def _outcomes(values: np.ndarray, probabilities: np.ndarray | None = None) -> Outcomes:
    return Outcomes({FIELD: values} if values.shape[1] else {}, probabilities if values.shape[1] else None)


def _blocks(
    core: Core, periods: Periods, named: dict[str, list[Realisation]], places: list[dict[Entry, int]], notes: list[str]
) -> list[_Block]:
    """A block becomes known in the stage of its earliest entry."""
    blocks, mislabelled = [], []
    owners: dict[Entry, str] = {}
    rounded: dict[str, float] = {}
    for name, realisations in named.items():
        probabilities = probabilities_of(name, realisations, rounded)
        entries = _entries_of(realisations)
        for entry, realisation in entries.items():
            if owners.setdefault(entry, name) != name:
                raise realisation.line.error(f"{core.described(entry)} is random in both {owners[entry]} and {name}")
        if not entries:
            continue
        stages = np.array([periods.stage_of(entry) for entry in entries])
        if any(each.period and periods.names.get(each.period) != stages.min() for each in realisations):
            mislabelled.append(name)
        # The first realisation of a block is the base from which the others differ.
        values = _table(core, realisations, list(entries), [-1] + [0] * (len(realisations) - 1))
        in_field = np.array([places[stage][entry] for stage, entry in zip(stages, entries)])
        blocks.append(_Block(values[probabilities > 0], probabilities[probabilities > 0], in_field, stages))
    notes += rounding_notes(rounded)
    if mislabelled:
        notes.append(
            f"Random entries become known in the period of their row or column, and not in the other one that the "
            f"stoch file names, for {listed(mislabelled)}."
        )
    return blocks


def _graph_of_blocks(
    blocks: list[_Block],
    places: list[dict[Entry, int]],
    max_outcomes: int | None,
    random: np.random.Generator,
    notes: list[str],
) -> Graph:
    """The blocks of one stage make its outcomes. A block that spans stages is a Markov state for as long."""
    n_stages, width = len(places), max(map(len, places))
    local: list[list[_Block]] = [[] for _ in places]
    lasting: list[list[int]] = [[] for _ in range(n_stages + 1)]
    for index, block in enumerate(blocks):
        if np.ptp(block.stages):
            for stage in range(block.stages.min(), block.stages.max() + 1):
                lasting[stage].append(index)
        else:
            local[block.stages[0]].append(block)
    n_nodes = [_n_combinations([blocks[index] for index in indices]) for indices in lasting[:-1]]
    n_outcomes = [min(_n_combinations(of_stage), max_outcomes or math.inf) for of_stage in local]
    n_edges = sum(before * after for before, after in itertools.pairwise(n_nodes))
    limits.check_limit("nodes in the graph", sum(n_nodes), limits.NODES, "let fewer blocks span several periods")
    limits.check_limit("edges in the graph", n_edges, limits.OUTCOMES, "let fewer blocks span several periods")
    limits.check_limit("outcomes in the graph", np.dot(n_nodes, n_outcomes), limits.OUTCOMES, _ADVICE)
    limits.check_memory("the graph's outcomes", 3 * np.dot(n_nodes, n_outcomes) * (width + 4), _ADVICE)

    def children(stage: int, known: dict[int, int]) -> dict[str, float]:
        """The nodes of `stage` that agree with the `known` realisations, and their probabilities."""
        choices = [
            [(known[index], 1.0)] if index in known else list(enumerate(blocks[index].probabilities))
            for index in lasting[stage]
        ]
        return {
            _node_name(stage, [choice for choice, _ in chosen]): math.prod(probability for _, probability in chosen)
            for chosen in itertools.product(*choices)
        }

    nodes = {}
    for stage, of_stage in enumerate(local):
        values, probabilities = _combinations(of_stage, width, int(n_outcomes[stage]), random)
        for chosen in itertools.product(*(range(len(blocks[index].values)) for index in lasting[stage])):
            known = dict(zip(lasting[stage], chosen))
            at_node = values.copy()
            for index, choice in known.items():
                is_now = blocks[index].stages == stage
                at_node[:, blocks[index].places[is_now]] = blocks[index].values[choice, is_now]
            successors = children(stage + 1, known) if stage + 1 < n_stages else {}
            nodes[_node_name(stage, chosen)] = Node(_outcomes(at_node, probabilities), successors, stage)
    if any(count < _n_combinations(of_stage) for count, of_stage in zip(n_outcomes, local)):
        notes.append(f"Stages with more outcomes have a sample of {max_outcomes:,}, and bounds hold for that model.")
    return graph_from_nodes(nodes, children(0, {}))


def _node_name(stage: int, choices: Iterable[int]) -> str:
    return f"{stage}:{','.join(map(str, choices)) or 0}"


def _n_combinations(blocks: list[_Block]) -> float:
    """A float, capped, since it may have hundreds of digits."""
    return float(min(math.prod(len(block.values) for block in blocks), 10**100))


def _combinations(
    blocks: list[_Block], width: int, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Joint values (count, width) and probabilities (count,): all of them, or else a Latin hypercube sample."""
    is_sample = count < _n_combinations(blocks)
    values = np.zeros((count, width))
    probabilities = np.full(count, 1 / count if is_sample else 1.0)
    stride = count
    for block in blocks:
        if is_sample:
            uniforms = (random.permutation(count) + random.random(count)) / count
            choices = np.searchsorted(block.probabilities.cumsum()[:-1], uniforms)
        else:
            stride //= len(block.values)
            choices = np.arange(count) // stride % len(block.values)
            probabilities *= block.probabilities[choices]
        values[:, block.places] = block.values[choices]
    return values, probabilities


def _tree(
    core: Core, periods: Periods, scenarios: list[Realisation], places: list[dict[Entry, int]], notes: list[str]
) -> Graph:
    """A scenario shares its parent's nodes until it branches. The leaves after a node are one node's outcomes."""
    n_stages, width = len(places), max(map(len, places))
    limits.check_memory("the scenario tree", 3.0 * len(scenarios) * n_stages * (width + 4), "use fewer scenarios")
    rounded: dict[str, float] = {}
    probabilities = probabilities_of("the scenarios", scenarios, rounded)
    notes += rounding_notes(rounded)
    entries = [entry for of_stage in places for entry in of_stage]
    table = _table(core, scenarios, entries, [scenario.parent for scenario in scenarios])
    by_stage = np.split(table, np.cumsum([len(of_stage) for of_stage in places])[:-1], axis=1)
    owners = _owners(periods, scenarios, by_stage)
    for stage, values in enumerate(by_stage):
        _, firsts, node = np.unique(owners[:, stage], return_index=True, return_inverse=True)
        for scenario, place in np.argwhere(values != values[firsts[node]])[:1]:
            raise scenarios[scenario].line.error(
                f"this scenario shares period {list(periods.names)[stage]} with the one on line "
                f"{scenarios[firsts[node[scenario]]].line.number}, but {core.described(list(places[stage])[place])} "
                "differs; let it branch earlier"
            )

    nodes: dict[str, Node] = {}
    start: dict[str, float] = {}
    bundles = [(start, np.flatnonzero(probabilities))]
    for stage, values in enumerate(by_stage):
        padded = np.pad(values, ((0, 0), (0, width - values.shape[1])))
        parents, bundles = bundles, []
        for edges, bundle in parents:
            _, firsts, branch = np.unique(owners[bundle, stage], return_index=True, return_inverse=True)
            shares = np.bincount(branch, probabilities[bundle]) / probabilities[bundle].sum()
            if stage == n_stages - 1:
                edges[f"{stage}:{bundle[0]}"] = 1.0
                nodes[f"{stage}:{bundle[0]}"] = Node(_outcomes(padded[bundle[firsts]], shares), {}, stage)
                continue
            members = np.split(bundle[branch.argsort(kind="stable")], np.bincount(branch).cumsum()[:-1])
            for through, share in zip(members, shares):
                successors: dict[str, float] = {}
                edges[f"{stage}:{through[0]}"] = share
                nodes[f"{stage}:{through[0]}"] = Node(_outcomes(padded[through[:1]]), successors, stage)
                bundles.append((successors, through))
    return graph_from_nodes(nodes, start)


def _owners(periods: Periods, scenarios: list[Realisation], by_stage: list[np.ndarray]) -> np.ndarray:
    """(n_scenarios, n_stages) the scenario that began each one's node, or -1 for the core."""
    owners = np.full((len(scenarios) + 1, len(by_stage)), -1)
    for index, scenario in enumerate(scenarios):
        if scenario.period:
            branches_at = find(scenario.line, "period", scenario.period, periods.names)
        elif len(by_stage) <= 2:
            branches_at = 0
        else:
            raise scenario.line.error("with more than two periods, a scenario must name the one in which it branches")
        owners[index] = owners[scenario.parent]
        owners[index, branches_at:] = index
    # Files often let every scenario branch in the first period. Nothing tells apart those whose data agree there.
    owners[:-1, 0] = np.unique(by_stage[0], axis=0, return_inverse=True)[1].ravel()
    return owners[:-1]
