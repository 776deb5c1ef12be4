"""Where the backward pass samples the cost-to-go, and which outcomes it draws there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import qmc

from adp.evaluation.walk import walk
from adp.model.compiled import Box, Compiled
from markov.errors import InputError, require_count, unknown
from markov.graph import Graph
from markov.paths import Paths
from policies.greedy import Rule

MAX_GRID_POINTS = 20_000
_KINDS = ("grid", "box", "visited")
_JITTER = 0.05
_EXPLORING_SHARE = 0.25


@dataclass(frozen=True)
class Sampler:
    """`kind` is "grid", of this `shape`, or `count` states from the "box" or near the "visited" ones."""

    kind: str
    shape: tuple[int, ...]
    count: int

    @classmethod
    def chosen(cls, n_states: int, kind: str | None, grid: int | Sequence[int] | None, count: int | None) -> Self:
        """By default a grid of a few hundred points, or the box where three points a state would be too many."""
        kind = kind or ("grid" if grid is not None or (count is None and 3**n_states <= 1000) else "box")
        if kind not in _KINDS:
            raise InputError(unknown("sampling", kind, _KINDS))
        count = max(384, 2 * (n_states + 1) * (n_states + 2)) if count is None else count
        require_count("n_samples", count, least=2)
        points = int(np.clip(300 ** (1 / n_states), 3, 50)) if grid is None else grid
        return cls(kind, _grid_shape(points, n_states) if kind == "grid" else (), count)

    def states(self, box: Box, visits: np.ndarray | None, random: np.random.Generator) -> np.ndarray:
        """(n, n_states)."""
        if self.kind == "grid":
            return _on_grid(box, self.shape)
        if self.kind == "box" or visits is None:
            return _in_box(box, self.count, random)
        return _near_visits(box, visits, self.count, random)


def _grid_shape(grid: int | Sequence[int], n_states: int) -> tuple[int, ...]:
    """The points along each state, or an error if they are too many."""
    shape = tuple(grid) if isinstance(grid, Sequence) else (grid,) * n_states
    if len(shape) != n_states:
        raise InputError(f"grid lists {len(shape)} counts, but the problem has {n_states} states")
    for count in shape:
        require_count("the points along a state", count, least=2)
    if math.prod(shape) > MAX_GRID_POINTS:
        raise InputError(
            f"a grid over {n_states} states would have {math.prod(shape):,} points, over the limit of "
            f"{MAX_GRID_POINTS:,}; use fewer points, or the policy 'cuts' or 'neural'"
        )
    return shape


def _on_grid(box: Box, shape: tuple[int, ...]) -> np.ndarray:
    axes = [np.unique(np.linspace(low, high, count)) for low, high, count in zip(*box, shape)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(shape))


def _in_box(box: Box, count: int, random: np.random.Generator) -> np.ndarray:
    return box[0] + (box[1] - box[0]) * qmc.LatinHypercube(len(box[0]), rng=random).random(count)


def _near_visits(box: Box, visits: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Mostly jittered `visits` (n, n_states), and some from the whole box, so that the fit is sane everywhere."""
    n_near = count - int(_EXPLORING_SHARE * count)
    near = visits[np.resize(random.permutation(len(visits)), n_near)]
    near = np.clip(near + _JITTER * (box[1] - box[0]) * random.normal(size=near.shape), *box)
    return np.vstack([near, _in_box(box, count - n_near, random)])


def visited_states(compiled: Compiled, rule: Rule, paths: Paths) -> dict[int, np.ndarray]:
    """For each branching that `paths` reach, the states (n, n_states) that its parents left."""
    visits: dict[int, list[np.ndarray]] = {}
    for step in walk(compiled, rule, paths):
        groups = compiled.graph._branchings.group[step.queries.node]
        for group in np.unique(groups[groups >= 0]).tolist():
            visits.setdefault(group, []).append(step.solution.state[groups == group])
    return {group: np.vstack(own) for group, own in visits.items()}


def finite_box(compiled: Compiled, parents: np.ndarray, visits: np.ndarray | None) -> Box:
    """The bounds on the parents' outgoing state. A missing one is put a little beyond the `visits`."""
    lower = compiled.outgoing_box[0][parents].min(axis=0)
    upper = compiled.outgoing_box[1][parents].max(axis=0)
    seen = np.clip(compiled.initial[None] if visits is None else visits, lower, upper)
    margin = np.where(
        np.ptp(seen, axis=0) > 0, np.ptp(seen, axis=0) / 4, np.abs(seen[0]) + compiled.program._state_scale
    )
    lower = np.where(np.isinf(lower), seen.min(axis=0) - margin, lower)
    return lower, np.where(np.isinf(upper), seen.max(axis=0) + margin, upper)


def draw_outcomes(
    graph: Graph, node: int, n_states: int, draws: int | None, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Outcomes (n_states, n) of `node` and their weights (n,): all of them, or a systematic sample for each state."""
    own = np.arange(graph.first_outcome[node], graph.first_outcome[node + 1])
    if draws is None or len(own) <= draws:
        return np.tile(own, (n_states, 1)), graph.probabilities[own]
    quantiles = (np.arange(draws) + random.random((n_states, 1))) / draws
    picks = np.minimum(np.searchsorted(graph.probabilities[own].cumsum(), quantiles), len(own) - 1)
    return own[picks], np.full(draws, 1 / draws)
