"""The cuts of every node, held in the layout that the simplex reads."""

import numpy as np

from fitting.planes import PADDING, Cuts
from markov import limits
from policies.stage.backends.simplex.cutting import RISE
from policies.stage.program.compiling import cached
from policies.stage.subproblems.batch import CutTable

# The mean gain of a step's cuts only steers dual reuse, and each probe scans every cut, so a few probes will do.
_PROBES = 16


@cached
def highest_cut(table: tuple, node: int, state: np.ndarray, heights: np.ndarray) -> int:
    """Write each of the node's cuts at `state` to `heights`, and return the first that is highest."""
    slopes, intercepts, count = table
    for cut in range(count[node]):
        heights[cut] = intercepts[node, cut]
    for axis in range(len(state)):
        axis_slopes, coordinate = slopes[node, axis], state[axis]
        for cut in range(count[node]):
            heights[cut] += coordinate * axis_slopes[cut]
    best, top = 0, heights[0]
    for cut in range(count[node]):
        if heights[cut] > top:
            best, top = cut, heights[cut]
    return best


@cached
def highest_cuts(table: tuple, node: int, states: np.ndarray) -> np.ndarray:
    """(n,) the first cut of `node` that is highest at each of `states` (n, n_states)."""
    heights = np.empty(table[1].shape[1])
    highest = np.empty(len(states), np.int64)
    for row in range(len(states)):
        highest[row] = highest_cut(table, node, states[row], heights)
    return highest


@cached
def _append(
    table: tuple, parents: np.ndarray, cuts: np.ndarray, states: np.ndarray, places: np.ndarray, keeps_redundant: bool
) -> float:
    slopes, intercepts, count = table
    heights = np.empty(intercepts.shape[1])
    largest_rise = 0.0
    for row in range(len(parents)):
        parent = parents[row]
        for trial in range(len(states)):
            value = cuts[trial, row, 0]
            rise = value - heights[highest_cut(table, parent, states[trial], heights)]
            is_new = rise > RISE * abs(value)
            places[trial, row] = -1
            if is_new:
                largest_rise = max(largest_rise, rise)
            if is_new or (keeps_redundant and not np.isnan(value)):
                place = count[parent]
                for axis in range(slopes.shape[1]):
                    slopes[parent, axis, place] = cuts[trial, row, 1 + axis]
                intercept = value
                for axis in range(states.shape[1]):
                    intercept -= cuts[trial, row, 1 + axis] * states[trial, axis]
                intercepts[parent, place] = intercept
                places[trial, row] = place
                count[parent] = place + 1
    return largest_rise


@cached
def _mean_gain(table: tuple, node: int, cuts: np.ndarray, states: np.ndarray) -> float:
    heights = np.empty(table[1].shape[1])
    total = 0.0
    n_probes = min(len(states), _PROBES)
    for probe in range(n_probes):
        trial = (2 * probe + 1) * len(states) // (2 * n_probes)
        best = heights[highest_cut(table, node, states[trial], heights)]
        for other in range(len(states)):
            height = cuts[other, 0]
            for axis in range(states.shape[1]):
                height += cuts[other, 1 + axis] * (states[trial, axis] - states[other, axis])
            if other != trial and height > best:
                best = height
        gain = cuts[trial, 0] - best
        if gain > RISE * abs(best):
            total += gain
    return total / n_probes


class CutPool:
    """Growing cuts. The first of each node is its initial lower bound.

    Attributes
    ----------
    trial_states
        For each node group, the states (n, n_states) at which its parents got a cut.
    keeps_redundant
        Whether a cut is added even if it does not raise the cost-to-go at its own trial state.
    """

    def __init__(self, cuts: Cuts, trial_states: dict[int, np.ndarray]) -> None:
        self.table = CutTable._make(array.copy() for array in CutTable.of(cuts))
        self.trial_states = dict(trial_states)
        self.keeps_redundant = False

    def make_room(self, needed: int) -> None:
        """Make room for this many cuts at a node. Growing by half at a time keeps the copying linear in all."""
        slopes, intercepts, count = self.table
        capacity = intercepts.shape[1]
        if needed > capacity:
            more = max(needed, 16 + 3 * capacity // 2) - capacity
            size = len(count) * (1 + slopes.shape[1]) * (2 * capacity + more)
            limits.check_memory("the cuts", size, "train fewer iterations, or fewer nodes")
            wider = np.pad(intercepts, ((0, 0), (0, more)), constant_values=PADDING)
            self.table = CutTable(np.pad(slopes, ((0, 0), (0, 0), (0, more))), wider, count)

    def add(self, group: int, parents: np.ndarray, cuts: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, float]:
        """Give the `parents` their `cuts` (n, n_parents, 1 + n_states), made at `states` (n, n_states).

        A cut is its value there and then its slope; a NaN is never added. Returns their places (n, n_parents), with -1
        for those left out, and the largest rise.
        """
        self.make_room(self.table.count[parents].max(initial=0) + len(states))
        places = np.empty(cuts.shape[:2], dtype=np.int64)
        rise = _append(tuple(self.table), parents.astype(np.int64), cuts, states, places, self.keeps_redundant)
        is_used = places.max(axis=1) >= 0
        if is_used.any():
            self.record(group, states[is_used])
        return places, rise

    def value(self, node: int, state: np.ndarray) -> float:
        """The cost-to-go of `node` at `state`, by its cuts."""
        slopes, intercepts, count = self.table
        return float((intercepts[node, : count[node]] + state @ slopes[node, :, : count[node]]).max())

    def mean_gain(self, node: int, cuts: np.ndarray, states: np.ndarray) -> float:
        """About how much one of `cuts` (n, 1 + n_states) adds at its state to the others and to those of `node`."""
        return _mean_gain(tuple(self.table), node, cuts.copy(), states)

    def record(self, group: int, states: np.ndarray) -> None:
        """Add `states` (n, n_states) to the trial states of a node group."""
        known = self.trial_states.get(group)
        self.trial_states[group] = states if known is None else np.concatenate([known, states])

    def trial_counts(self, n_groups: int) -> np.ndarray:
        return np.array([len(self.trial_states.get(group, ())) for group in range(n_groups)])

    def rewind(self, n_cuts: np.ndarray, n_trials: np.ndarray) -> None:
        """Keep only the first `n_cuts` (n_nodes,) and `n_trials` (n_groups,)."""
        for node, count in enumerate(n_cuts):
            self.keep(node, np.arange(count))
        self.trial_states = {
            group: states[: n_trials[group]] for group, states in self.trial_states.items() if n_trials[group]
        }

    def keep(self, node: int, kept: np.ndarray) -> None:
        """Keep only the cuts of `node` at the indices `kept`."""
        slopes, intercepts, count = self.table
        slopes[node, :, : len(kept)] = slopes[node][:, kept]
        slopes[node, :, len(kept) :] = 0.0
        intercepts[node, : len(kept)] = intercepts[node, kept]
        intercepts[node, len(kept) :] = PADDING
        count[node] = len(kept)

    def as_stack(self) -> Cuts:
        """A copy, as a stack of value functions."""
        slopes, intercepts, count = self.table
        return Cuts(slopes[..., : count.max()].copy(), intercepts[:, : count.max()].copy(), count.copy())
