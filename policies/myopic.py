"""The myopic policy: the least cost now, and among equally cheap decisions the one that keeps the most."""

import numpy as np

from fitting.planes import Planes
from policies.stage.program import StageProgram

# Of the least cost in the stage: too small to outweigh it, yet far above the simplex's tolerance.
_REWARD = 1e-5


def tie_break(program: StageProgram, worth: np.ndarray, n_nodes: int) -> Planes:
    """A stack of value functions that faintly reward `worth @ outgoing`, with `worth` (n_states,)."""
    costs = [program._data(index, program._typical, 0 * worth).cost for index in range(len(program._base))]
    least = np.clip(np.abs(costs)[np.nonzero(costs)].min(initial=1.0), 1e-2, 1.0)
    size = np.abs(worth * program._state_scale).max() or 1.0
    slopes = -_REWARD * least * program._scales.cost / size * worth
    return Planes(np.tile(slopes[:, None], (n_nodes, 1, 1)), np.zeros((n_nodes, 1)), np.ones(n_nodes, dtype=int))
