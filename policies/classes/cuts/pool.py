"""The cuts of every node, held in the layout that the simplex reads."""

import numpy as np

from fitting.planes import PADDING, Cuts
from markov import limits
from policies.stage.program.compiling import cached
from policies.stage.queries.answers import PlaneTable


@cached
def append_cuts(
    table: tuple, parents: np.ndarray, weights: np.ndarray, shifts: np.ndarray, results: np.ndarray, state: np.ndarray
) -> int:
    """Give each parent the cut `weights @ results - shifts` if it is higher at `state` than all that it has.

    Returns the most cuts that one of those parents now has, or 0 if none got one.
    """
    slopes, intercepts, count = table
    most = 0
    for row, parent in enumerate(parents):
        cut = np.zeros(results.shape[1])
        for outcome in range(len(results)):
            if weights[row, outcome] != 0.0:
                for part in range(len(cut)):
                    cut[part] += weights[row, outcome] * results[outcome, part]
        height, used = cut[0] - shifts[row], count[parent]
        known = intercepts[parent, :used].copy()
        for axis in range(len(state)):
            for plane in range(used):
                known[plane] += state[axis] * slopes[parent, axis, plane]
        if height > known.max() + 1e-11 * abs(height):
            slopes[parent, :, used] = cut[1:]
            for axis in range(len(state)):
                height -= cut[1 + axis] * state[axis]
            intercepts[parent, used] = height
            count[parent] += 1
            most = max(most, used + 1)
    return most


class CutPool:
    """Growing cuts. The first of each node is its floor.

    Attributes
    ----------
    trials
        For each branching, the states at which its parents got a cut.
    """

    def __init__(self, cuts: Cuts, trials: dict[int, list[np.ndarray]]) -> None:
        self.table = PlaneTable(np.array(cuts.slopes), np.array(cuts.intercepts), np.array(cuts.count, dtype=np.int64))
        self.trials = trials
        self._grow()

    def _grow(self) -> None:
        slopes, intercepts, count = self.table
        more = 16 + intercepts.shape[1] // 2
        limits.check_memory("the cuts", 2 * (slopes.size + intercepts.size), "train fewer iterations, or fewer nodes")
        wider = np.pad(intercepts, ((0, 0), (0, more)), constant_values=PADDING)
        self.table = PlaneTable(np.pad(slopes, ((0, 0), (0, 0), (0, more))), wider, count)

    def add(
        self,
        group: int,
        parents: np.ndarray,
        weights: np.ndarray,
        shifts: np.ndarray,
        results: np.ndarray,
        state: np.ndarray,
    ) -> None:
        """Cut at `state`, from values and gradients (n_outcomes, 1 + n_states). A NaN spoils only its parents."""
        self.record(group, state, append_cuts(tuple(self.table), parents, weights, shifts, results, state))

    def record(self, group: int, state: np.ndarray, most: int) -> None:
        """Follow up a call of `append_cuts` that returned `most`."""
        if most:
            self.trials.setdefault(group, []).append(state)
            if most == self.table.intercepts.shape[1]:
                self._grow()

    def select(self, group: int, nodes: np.ndarray) -> None:
        """Keep only the cuts of `nodes` that are highest at some trial state (level-one dominance), and the floor."""
        slopes, intercepts, count = self.table
        trials = np.array(self.trials[group])
        for node in nodes:
            used = count[node]
            blocks = np.array_split(trials, 1 + len(trials) // 256)
            best = [(block @ slopes[node, :, :used] + intercepts[node, :used]).argmax(axis=1) for block in blocks]
            kept = np.unique(np.concatenate([[0], *best]))
            slopes[node, :, : len(kept)] = slopes[node][:, kept]
            intercepts[node, : len(kept)] = intercepts[node, kept]
            slopes[node, :, len(kept) :] = 0.0
            intercepts[node, len(kept) :] = PADDING
            count[node] = len(kept)

    def cuts(self) -> Cuts:
        """A copy, as a stack."""
        slopes, intercepts, count = self.table
        return Cuts(slopes[..., : count.max()].copy(), intercepts[:, : count.max()].copy(), count.copy())
