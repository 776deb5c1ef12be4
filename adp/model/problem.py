"""The problem as a user states it: stages, states and uncertainty together."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from adp.model.assemble import Stages, assemble
from adp.model.stage import State
from markov.graphs.graph import Graph
from markov.graphs.paths import Paths
from policies.problem.base import BaseProblem
from policies.problem.compiled import Compiled


class Problem(BaseProblem):
    """A multistage stochastic program. It is compiled here, once, and never changes.

    Parameters
    ----------
    stages
        One `Stage` for all nodes, a list with one for each stage, or a mapping with one for each node's name.
    states
        A `State`, or several.
    graph
        The uncertainty. Its random quantities set the CVXPY parameters of the same names.
    data
        Parameters that are known but vary in time: for each name, an array (n_stages, ...).
    terminal
        A CVXPY expression of the outgoing states, added to the objective of the last stage.
    name, unit, notes
        For reports: a title, the objective's unit, and assumptions to show beside every result.
    history
        Historical paths, for comparisons to replay.
    settings
        For each policy class, the options that `train` takes by default on this problem.
    """

    def __init__(
        self,
        stages: Stages,
        states: State | Sequence[State],
        graph: Graph,
        *,
        data: Mapping[str, ArrayLike] | None = None,
        terminal: cp.Expression | None = None,
        name: str = "problem",
        unit: str = "",
        notes: Sequence[str] = (),
        history: Paths | None = None,
        settings: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        definition = assemble(stages, [states] if isinstance(states, State) else states, graph, data or {}, terminal)
        options = {key: dict(own) for key, own in (settings or {}).items()}
        definition = dataclasses.replace(
            definition, name=name, unit=unit, notes=tuple(notes), history=history, settings=options
        )
        super().__init__(Compiled(definition))
