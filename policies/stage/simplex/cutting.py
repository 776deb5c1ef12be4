"""Cuts made between queries, so that a whole risk-neutral backward pass along one path is a single call."""

from typing import NamedTuple

import numpy as np

from policies.stage.queries.answers import Answers, PlaneTable, Queries
from policies.stage.simplex.layout import Layout, Scratch, kernel, shared_kernel
from policies.stage.simplex.slots import highest_plane

RISE = 1e-11
"""A cut is kept if it raises the value at its state by more than this share."""


class Sequel(NamedTuple):
    """What follows from each answer of a batch. An empty `onward` or `closes` asks for nothing.

    Attributes
    ----------
    onward
        (n,) the later query that starts from this one's outgoing state, or -1.
    closes
        (n,) the step that ends with this query, or -1. A step is all the outcomes of a branching, at one state.
    steps
        (n_steps, 4) each step's first query, its first place and its end in `parents`, and its first in `weights`.
    parents, weights
        The nodes that a step cuts for, and for each in turn the discounted probabilities of the step's outcomes.
    rises
        (n_steps,) gets the most that a step raised a parent's scaled value.
    """

    onward: np.ndarray = np.empty(0, dtype=np.int64)
    closes: np.ndarray = np.empty(0, dtype=np.int64)
    steps: np.ndarray = np.empty((0, 4), dtype=np.int64)
    parents: np.ndarray = np.empty(0, dtype=np.int64)
    weights: np.ndarray = np.empty(0)
    rises: np.ndarray = np.empty(0)


@kernel
def _weigh(answers: Answers, first: int, weights: np.ndarray, cut: np.ndarray) -> float:
    """The mean of the answers from `first` on: returns their value, and writes their gradient to `cut`."""
    value = 0.0
    for axis in range(len(cut)):
        cut[axis] = 0.0
    for outcome in range(len(weights)):
        index = first + outcome
        value += weights[outcome] * (answers.cost[index] + answers.future[index] - answers.doubt[index])
        for axis in range(len(cut)):
            cut[axis] += weights[outcome] * answers.reduced[index, len(cut) + axis]
    return value


@shared_kernel
def close_step(
    layout: Layout, table: PlaneTable, queries: Queries, answers: Answers, sequel: Sequel, scratch: Scratch, last: int
) -> None:
    """Cut for the parents of the step that ends at query `last`. Each must have room for one more."""
    step, cut, state = sequel.closes[last], scratch.sizes[: layout.n_states], scratch.reduced
    first, count = sequel.steps[step, 0], last + 1 - sequel.steps[step, 0]
    for axis in range(layout.n_states):
        state[axis] = queries.state[last, axis] / layout.state_scale[axis]
    for row in range(sequel.steps[step, 2] - sequel.steps[step, 1]):
        parent, start = sequel.parents[sequel.steps[step, 1] + row], sequel.steps[step, 3] + row * count
        value = _weigh(answers, first, sequel.weights[start : start + count], cut)
        rise, used = value - highest_plane(layout, table, parent, state, scratch.heights)[1], table.count[parent]
        if rise > RISE * abs(value):
            for axis in range(layout.n_states):
                table.slopes[parent, axis, used] = cut[axis] * layout.cost_scale / layout.state_scale[axis]
                value -= cut[axis] * state[axis]
            table.intercepts[parent, used], table.count[parent] = value * layout.cost_scale, used + 1
            sequel.rises[step] = max(sequel.rises[step], rise)
