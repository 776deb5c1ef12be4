"""A definition made ready for the solvers."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from markov.errors import InputError
from markov.graphs.observed import conformed
from markov.graphs.paths import Paths, is_traced
from markov.graphs.topology import NodeGroup, NodeGroups
from policies.problem import here_and_now
from policies.problem.definition import Definition, all_entry_names
from policies.problem.digits import Digits, choose_digits, with_digits
from policies.problem.feasibility_cuts import FeasibilityCuts, add_feasibility_cuts
from policies.stage.program.bounds import extract_bounds
from policies.stage.program.cones import with_restated_cones
from policies.stage.program.scaled import Program
from policies.stage.program.scaling import Scales
from policies.stage.program.structure import Part
from policies.stage.subproblems.batch import Subproblems
from policies.stage.subproblems.tours import tour_order

# A state this near its bounds, relative to its size, is taken to be on them: solvers meet bounds only to a tolerance.
_SNAP_TOLERANCE = 1e-6

Box = tuple[np.ndarray, np.ndarray]
"""Lower and upper bounds on states."""

# With cones, training keeps this share of a state's size from its bounds, where a cut's slope may be infinite.
_BOUND_MARGIN = 1e-3


class Compiled:
    """What training and evaluation work on: always a minimisation, in which every outcome is seen before deciding.

    Attributes
    ----------
    definition, graph, initial
        With the decision nodes and extra states that here-and-now decisions need, and then any `digits`.
    programs
        Compiled JAX functions of this problem, by name.
    steps_per_stage
        2 with decision nodes, else 1.
    feasibility_cuts, origin
        The feasibility cuts; and (n_structures,) what each structure was before it got any.
    after_feasibility_search
        By the effort of each search so far, the same problem with the feasibility cuts that it found.
    """

    def __init__(
        self,
        original: Definition,
        program: Program | None = None,
        feasibility_cuts: FeasibilityCuts | None = None,
        digits: Digits | None = None,
        plain: "Compiled | None" = None,
    ) -> None:
        """Passing the `program` of a problem that differs only in its numbers saves scaling and compiling again.

        So does passing the `plain` problem, which is this one without its feasibility cuts.
        """
        self.original = original
        self.steps_per_stage = 2 if any(len(model.here_and_now) for model in original.models) else 1
        widened = here_and_now.with_decision_nodes(original) if self.steps_per_stage == 2 else original
        self._plain = plain
        digits = digits if plain is None else plain.digits
        if digits is None and any(model.structure.integers for model in original.models):
            lower, upper = Compiled(original, digits=Digits()).outgoing_box
            digits = choose_digits(
                original, lower[: original.graph.n_nodes].min(axis=0), upper[: original.graph.n_nodes].max(axis=0)
            )
        self.digits: Digits = Digits() if digits is None else digits
        if self.digits.axes.size:
            widened = with_digits(widened, self.digits)
        if not widened.states:
            widened = here_and_now.with_idle_state(widened)
        self.feasibility_cuts = dict(feasibility_cuts or {})
        self.after_feasibility_search: dict[tuple, Compiled] = {}
        self.definition, self.origin = add_feasibility_cuts(widened, self.feasibility_cuts)
        self.graph = self.definition.graph
        self.initial = self.definition.initial
        self.structure = self.definition.node_model
        self.parameters = self.definition.parameters
        presolved = (extract_bounds(with_restated_cones(model.structure)) for model in self.definition.models)
        self.structures, self.row_maps = zip(*presolved)
        self.state_names = all_entry_names(self.definition.states, original.labels)
        self.topology = self.graph._topology
        self._program = program
        self.programs: dict[str, Any] = {}

    @cached_property
    def program(self) -> Program:
        if self._program is not None or not self.feasibility_cuts:
            return self._program or Program(self.structures, self.typical, self.initial)
        # A feasibility cut comes scaled, so it takes the scale one and leaves the other scales as they are.
        plain = self.plain.program
        rows = np.ones((len(self.structures), max(1, *(structure.n_rows for structure in self.structures))))
        for index, origin in enumerate(self.origin):
            kept, kept_before = self.row_maps[index].row, self.plain.row_maps[origin].row
            is_common = (kept[: len(kept_before)] >= 0) & (kept_before >= 0)
            rows[index, kept[: len(kept_before)][is_common]] = plain.scales.rows[origin, kept_before[is_common]]
        scales = Scales(rows, plain.scales.columns[self.origin], plain.scales.cost)
        return Program(self.structures, self.typical, self.initial, scales)

    @property
    def plain(self) -> "Compiled":
        """The same problem without any feasibility cuts."""
        if self.feasibility_cuts and self._plain is None:
            self._plain = Compiled(self.original)
        return self._plain or self

    @cached_property
    def typical(self) -> np.ndarray:
        """(n_parameters,) the mean magnitude of each parameter where it is not zero."""
        parts = (self.graph.values, self.definition.data, self.definition.design[None])
        return np.concatenate([np.abs(part).sum(axis=0) / np.maximum((part != 0).sum(axis=0), 1) for part in parts])

    @cached_property
    def outcome_effects(self) -> np.ndarray:
        """(n_values,) how much a unit of each random quantity moves the scaled data."""
        return self.program.effects[: self.graph.values.shape[1]]

    @cached_property
    def outcome_rank(self) -> np.ndarray:
        """(n_outcomes,) an order, node by node, in which neighbours are alike and so share most of a basis."""
        return tour_order(self.graph.values[:, self.outcome_effects > 0], self.topology.owners).argsort()

    @cached_property
    def node_groups(self) -> NodeGroups:
        """The graph's, with the outcomes in that order."""
        tree = self.topology.node_groups
        groups = []
        for group in tree.groups:
            order = self.outcome_rank[group.outcomes].argsort()
            groups.append(NodeGroup(group.parents, group.outcomes[order], group.probabilities[:, order].copy()))
        return NodeGroups(groups, tree.group, tree.row)

    def lift(self, paths: Paths) -> Paths:
        """A user's paths as paths of `graph`."""
        graph = self.original.graph
        paths = conformed(graph, paths)
        # Traced nodes cannot be checked. JAX clamps every index, so they can do the solvers no harm.
        are_nodes_known = not is_traced((paths.nodes, paths.outcomes))
        if are_nodes_known:
            outcomes = None if paths.outcomes is None else np.asarray(paths.outcomes)
            paths = dataclasses.replace(paths, nodes=np.asarray(paths.nodes), outcomes=outcomes)
        fits = paths.values.shape[2] == graph.values.shape[1]
        if fits and are_nodes_known:
            fits = paths.nodes.max() < graph.n_nodes
        if fits and are_nodes_known:
            last = paths.nodes[np.arange(len(paths)), (paths.nodes >= 0).sum(axis=1) - 1]
            is_given = self.original.history is not None and paths.source == self.original.history.source
            fits = graph.is_cyclic or is_given or graph._topology.is_leaf[last].all()
        if fits and are_nodes_known and paths.outcomes is not None:
            seen = np.minimum(paths.outcomes[0], len(graph.values) - 1)[paths.nodes[0] >= 0]
            fits = np.array_equal(graph._topology.owners[seen], paths.nodes[0, : len(seen)])
        if not fits:
            raise InputError(
                f"the {paths.source} do not run through this problem's graph; use its `sample` or `replay`"
            )
        return here_and_now.with_decision_steps(graph, paths) if self.steps_per_stage == 2 else paths

    def is_decision_node(self, nodes: Any) -> Any:
        """Whether each of `nodes` is a decision node."""
        return nodes >= self.original.graph.n_nodes

    def subproblems(self, nodes: np.ndarray, values: np.ndarray, states: np.ndarray) -> Subproblems:
        return Subproblems(self.structure[nodes], nodes, self.parameters(nodes, values), states)

    def outcome_subproblems(self, outcomes: np.ndarray, states: np.ndarray) -> Subproblems:
        return self.subproblems(self.topology.owners[outcomes], self.graph.values[outcomes], states)

    def first_stage_subproblems(self) -> tuple[NodeGroup, Subproblems]:
        """Every outcome of the first stage, from the initial state."""
        start = self.topology.node_groups.groups[-1]
        return start, self.outcome_subproblems(start.outcomes, np.tile(self.initial, (len(start.outcomes), 1)))

    @cached_property
    def outgoing_box(self) -> Box:
        """The bounds (n_nodes, n_states) on each node's outgoing state, over all its outcomes."""
        graph = self.graph
        n_states = len(self.initial)
        box = []
        for side, widest, infinity in ((Part.LOWER, np.minimum, -np.inf), (Part.UPPER, np.maximum, np.inf)):
            bounds = np.empty((len(graph.values), n_states))
            for index, structure in enumerate(self.structures):
                terms = structure.terms.where((structure.terms.part == side) & (structure.terms.column < n_states))
                outcomes = np.flatnonzero(self.structure[graph._topology.owners] == index)
                placing = np.eye(n_states)[terms.column]
                for part in np.array_split(outcomes, 1 + len(outcomes) // 10_000):
                    parameters = self.parameters(graph._topology.owners[part], graph.values[part])
                    bounds[part] = np.where(placing.any(axis=0), terms.evaluated(parameters) @ placing, infinity)
            box.append(widest.reduceat(bounds, graph.first_outcome[:-1]))
        return box[0], box[1]

    def away_from_bounds(self, states: np.ndarray) -> np.ndarray:
        """Where to train instead of at `states` (n, n_states), since a root or a logarithm has no slope at zero."""
        program = self.program
        if program.is_integer or self.feasibility_cuts or not program.has_cones:
            return states
        lower, upper = self.outgoing_box[0].min(axis=0), self.outgoing_box[1].max(axis=0)
        margin = np.minimum(_BOUND_MARGIN * program.state_scale, _BOUND_MARGIN * (upper - lower))
        return np.clip(states, lower + margin, upper - margin)

    def snapped(self, states: np.ndarray) -> np.ndarray:
        """`states` (..., n_states), with any that rounding left a hair outside all bounds put back."""
        inside = np.clip(states, self.outgoing_box[0].min(axis=0), self.outgoing_box[1].max(axis=0))
        return np.where(
            np.abs(inside - states) <= _SNAP_TOLERANCE * (np.abs(inside) + self.program.state_scale), inside, states
        )
