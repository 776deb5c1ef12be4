"""A problem's definition as a tree for the archive, and back. The keys are the file format: never rename one."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from markov import limits
from markov.consistency import expect, indices, shaped
from markov.distributions.distribution import Distribution
from markov.graphs.graph import Graph
from markov.graphs.outcomes import Shapes
from markov.graphs.paths import ENDED, Paths
from policies.problem.definition import Definition, StageModel
from policies.stage.program.structure import CONES, ONE, Cone, Part, Structure, Terms

# JSON values and arrays, by key.
Tree = dict[str, Any]
# The attributes that are stored under their own names: those of `Terms`, of a `Graph`, and of a `Definition`. They are
# spelt out, so that renaming an attribute cannot silently change the format.
_TERMS = ("part", "row", "column", "source", "weight")
_GRAPH = ("names", "stages", "discount", "first_outcome", "probabilities", "values", "fields", "defined")
_PLAIN = ("node_model", "states", "initial", "worth", "data", "data_shapes", "design", "design_shapes", "sign")
_DESCRIPTIVE = ("name", "unit", "notes", "labels")


def encode_definition(definition: Definition) -> Tree:
    graph = definition.graph
    history = definition.history
    edges = {"first_edge": graph.transition.indptr, "heads": graph.transition.indices, "chances": graph.transition.data}
    plain = (int, float, str, list, tuple)
    stored_history = None
    if history:
        stored_history = {"nodes": history.nodes, "values": history.values, "source": history.source}
        if history.ends_at_random:
            stored_history["ends_at_random"] = True
    settings = {
        name: {key: value for key, value in options.items() if isinstance(value, plain) and key not in ("risk", "stop")}
        for name, options in definition.settings.items()
    }
    return {key: getattr(definition, key) for key in _PLAIN + _DESCRIPTIVE} | {
        "graph": {key: getattr(graph, key) for key in _GRAPH} | edges | _encode_distributions(graph),
        "models": [_encode_model(model) for model in definition.models],
        "history": stored_history,
        "settings": settings,
        "revision": definition.revision,
        "directions": definition.directions,
        "expands_implied": definition.expands_implied,
    }


def _encode_distributions(graph: Graph) -> Tree:
    entries = [source.description() | {"field": name, "nodes": nodes} for source, name, nodes in graph.laws]
    return {"laws": entries} if entries else {}


def _decode_distributions(tree: Tree, fields: Shapes) -> Iterator[tuple[Distribution, str, np.ndarray]]:
    for entry in tree.get("laws", ()):
        distribution = Distribution.named(entry["family"], entry["args"], entry["keywords"])
        expect(distribution.shape == fields[entry["field"]], "a distribution")
        yield distribution, entry["field"], indices(entry["nodes"], len(tree["names"]), "a distribution")


def _encode_model(model: StageModel) -> Tree:
    divisors = {} if model.divisors is None else {"divisors": dict(zip(_TERMS, model.divisors))}
    return (
        divisors
        | {
            "n_columns": model.structure.n_columns,
            "is_inequality": model.structure.is_inequality,
            "terms": dict(zip(_TERMS, model.structure.terms)),
            "readout": dict(zip(_TERMS, model.readout)),
            "constraints": {name: np.asarray(rows) for name, rows in model.constraints.items()},
            "outputs": {name: np.asarray(rows) for name, rows in model.outputs.items()},
            "here_and_now": model.here_and_now,
        }
        | {key: value for key in ("integers", "cones") if (value := getattr(model.structure, key))}
    )


def decode_definition(tree: Tree) -> Definition:
    graph = _decode_graph(tree["graph"])
    states, n_states = _shapes(tree["states"])
    data, n_data = _shapes(tree["data_shapes"])
    design, n_design = _shapes(tree["design_shapes"])
    models = tuple(
        _decode_model(model, n_states, graph.values.shape[1] + n_data + n_design) for model in tree["models"]
    )
    expect(tree["sign"] in (1, -1) and tree["worth"].shape == (n_states,), "the problem")
    history, directions = tree["history"], tree.get("directions")
    if history is not None:
        nodes = indices(history["nodes"], graph.n_nodes, "the history", ENDED)
        values = shaped(history["values"], (len(nodes), len(nodes.T), graph.values.shape[1]), "the history")
        history = Paths(nodes, values, str(history["source"]), ends_at_random=history.get("ends_at_random") is True)
    return Definition(
        graph,
        models,
        indices(shaped(tree["node_model"], (graph.n_nodes,), "the nodes' stages"), len(models), "the nodes' stages"),
        states,
        shaped(tree["initial"], (n_states,), "the initial state"),
        tree["worth"],
        shaped(tree["data"], (graph.n_stages, n_data), "the data"),
        data,
        shaped(tree["design"], (n_design,), "the design"),
        design,
        tree["sign"],
        str(tree["name"]),
        str(tree["unit"]),
        tuple(map(str, tree["notes"])),
        {name: tuple(map(str, entries)) for name, entries in tree["labels"].items()},
        history,
        {name: dict(options) for name, options in tree["settings"].items()},
        _decode_dates(tree.get("dates"), graph.n_stages),
        revision=int(tree.get("revision", 0)),
        directions=None if directions is None else shaped(directions, (len(directions), n_states), "the directions"),
        expands_implied=tree.get("expands_implied") is True,
    )


def _decode_dates(minutes: np.ndarray | None, n_stages: int) -> np.ndarray | None:
    return None if minutes is None else shaped(minutes, (n_stages + 1,), "the dates").astype("datetime64[m]")


def _shapes(tree: Tree) -> tuple[Shapes, int]:
    shapes = {name: tuple(shape) for name, shape in tree.items()}
    expect(all(type(length) is int and length >= 0 for shape in shapes.values() for length in shape), "a shape")
    return shapes, sum(map(math.prod, shapes.values()))


def _decode_graph(tree: Tree) -> Graph:
    n_nodes = len(tree["names"])
    n_outcomes = len(tree["values"])
    (fields, width) = _shapes(tree["fields"])
    transition = sparse.csr_array((tree["chances"], tree["heads"], tree["first_edge"]), shape=(n_nodes + 1, n_nodes))
    transition.check_format(full_check=True)
    first = indices(shaped(tree["first_outcome"], (n_nodes + 1,), "the outcomes"), n_outcomes + 1, "the outcomes")
    expect(first[0] == 0 and first[-1] == n_outcomes and (np.diff(first) > 0).all(), "the outcomes")
    probabilities = shaped(tree["probabilities"], (n_outcomes,), "the probabilities")
    totals = np.append(
        np.add.reduceat(probabilities, first[:-1]), transition.sum(axis=1)[np.diff(transition.indptr) > 0]
    )
    expect(
        np.allclose(totals, 1) and transition[[-1]].nnz and min(probabilities.min(), transition.data.min()) > 0,
        "a distribution",
    )
    return Graph(
        tuple(map(str, tree["names"])),
        indices(shaped(tree["stages"], (n_nodes,), "the stages"), limits.STAGES, "the stages"),
        transition,
        shaped(tree["discount"], (n_nodes + 1,), "the discount"),
        first,
        probabilities,
        shaped(tree["values"], (n_outcomes, width), "the outcomes"),
        fields,
        shaped(tree["defined"], (n_nodes, len(fields)), "the outcomes"),
        tuple(_decode_distributions(tree, fields)),
    )


def _decode_terms(tree: Tree, n_rows: int, n_columns: int, n_parameters: int) -> Terms:
    terms = Terms._make(shaped(tree[key], (len(tree["part"]),), "a stage") for key in _TERMS)
    for array, stop in zip(terms, (len(Part), max(n_rows, 1), n_columns)):
        indices(array, stop, "a stage")
    indices(terms.source, n_parameters, "a stage", ONE)
    return terms


def _decode_model(tree: Tree, n_states: int, n_parameters: int) -> StageModel:
    n_rows = len(tree["is_inequality"])
    n_columns = tree["n_columns"]
    expect(type(n_columns) is int and 2 * n_states <= n_columns <= limits.OUTCOMES, "a stage's size")
    expect(tree["is_inequality"].dtype == bool and tree["is_inequality"].ndim == 1, "a stage's rows")
    terms = _decode_terms(tree["terms"], n_rows, n_columns, n_parameters)
    integers = tuple(tree.get("integers", ()))
    cones = tuple(Cone(kind, tuple(columns), tuple(powers)) for kind, columns, powers in tree.get("cones", ()))
    indices(np.array([0, *integers, *(column for cone in cones for column in cone.columns)]), n_columns, "a stage")
    for cone in cones:
        sizes = {"exponential": 3, "power": len(cone.powers) + 1}
        expect(cone.kind in CONES and len(cone.columns) == sizes.get(cone.kind, len(cone.columns) or 1), "a cone")
    return StageModel(
        Structure(n_states, n_columns, tree["is_inequality"], terms, integers, cones),
        {name: indices(rows, n_rows, f"constraint {name!r}", -1) for name, rows in tree["constraints"].items()},
        _decode_terms(tree["readout"], limits.OUTCOMES, n_columns, n_parameters),
        {name: indices(rows, limits.OUTCOMES, f"output {name!r}") for name, rows in tree["outputs"].items()},
        indices(tree["here_and_now"], n_columns, "the here-and-now decisions", 2 * n_states),
        _decode_terms(tree["divisors"], limits.OUTCOMES, n_columns, n_parameters) if "divisors" in tree else None,
    )
