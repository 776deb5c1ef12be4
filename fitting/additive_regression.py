"""The fit of an additive function to sampled gradients, by nonnegative least squares. The values only set its level.

A hinge's derivative is a step. The regression takes a ramp across the knot's cell in its place, so that it does not
depend on which side of a knot a sample happens to lie. All of it is in standardised states.
"""

import numpy as np
from scipy import linalg
from scipy.optimize import nnls

from fitting.family import Samples

# A direction stands for many states at once, so it gets this many times the knots of one.
_DIRECTION_FACTOR = 3
# The ridge, as a share of each feature's own weight. It shares a slope evenly among terms that the samples cannot tell
# apart.
_RIDGE = 1e-3
# Block principal pivoting usually ends after a dozen guesses, and past this many it is cycling.
_MOST_GUESSES = 40


def leading_directions(gradients: np.ndarray, count: int) -> np.ndarray:
    """(count, n_states) those along which the `gradients` (n, n_states) vary most (Constantine, Dow and Wang, 2014)."""
    centred = gradients - gradients.mean(axis=0)
    # The root keeps a few steep samples from choosing them all.
    centred /= np.sqrt(np.linalg.norm(centred, axis=1, keepdims=True) + 1e-300)
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :count].T
    return axes * np.where(axes.sum(axis=1) < 0, -1.0, 1.0)[:, None]


def place_knots(states: np.ndarray, directions: np.ndarray, n_knots: int) -> np.ndarray:
    """(n_terms, capacity) rising, over the samples' range; NaN in unused places.

    A state's are closer together near its ends, where a reservoir is about to spill or run dry. A direction's are
    halfway between even spacing and the samples' quantiles.
    """
    n_states = states.shape[1]
    capacity = _DIRECTION_FACTOR * n_knots if len(directions) else n_knots
    knots = np.full((n_states + len(directions), capacity), np.nan)
    shares = (1 - np.cos(np.pi * (np.arange(n_knots) + 0.5) / n_knots)) / 2
    knots[:n_states, :n_knots] = states.min(axis=0)[:, None] + np.ptp(states, axis=0)[:, None] * shares
    sums = directions @ states.T
    shares = (np.arange(capacity) + 0.5) / capacity
    even = sums.min(axis=1)[:, None] + np.ptp(sums, axis=1)[:, None] * shares
    knots[n_states:] = (even + np.quantile(sums, shares, axis=1).T) / 2
    return knots


def _ramps(arguments: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(n_terms, n, n_knots) each knot's smoothed step at `arguments` (n_terms, n)."""
    if knots.shape[1] == 1:
        return 1.0 * (arguments[:, :, None] > knots[:, None])
    middles = (knots[:, 1:] + knots[:, :-1]) / 2
    edges = np.hstack([2 * knots[:, :1] - middles[:, :1], middles, 2 * knots[:, -1:] - middles[:, -1:]])
    widths = np.maximum(np.diff(edges), 1e-9)
    return np.clip((arguments[:, :, None] - edges[:, None, :-1]) / widths[:, None], 0, 1)


def fit_hinges(samples: Samples, directions: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The slope (n_states,), the jumps at the `knots`, and the level.

    A state's hinges act on its own entry of the gradient alone, so their normal equations are block diagonal. The slope
    is free, and drops out once all features are centred.
    """
    states, values, gradients = samples
    count, n_states = states.shape
    n_knots = int(np.isfinite(knots[0]).sum())
    of_states = _ramps(states.T, knots[:n_states, :n_knots])
    of_sums = _ramps(directions @ states.T, knots[n_states:]).transpose(1, 0, 2).reshape(count, -1)
    weights = directions.repeat(knots.shape[1], axis=0)
    state_means, sum_means = of_states.mean(axis=1), of_sums.mean(axis=0)
    of_states, of_sums = of_states - state_means[:, None], of_sums - sum_means

    by_state = of_states.transpose(0, 2, 1)
    across = ((by_state @ of_sums) * weights.T[:, None]).reshape(n_states * n_knots, -1)
    among_sums = of_sums.T @ of_sums * (weights @ weights.T)
    gram = np.block([[linalg.block_diag(*(by_state @ of_states)), across], [across.T, among_sums]])
    moments = np.append(by_state @ gradients.T[:, :, None], (of_sums * (gradients @ weights.T)).sum(axis=0))
    found = _nonnegative_solution(gram, moments)

    jumps = np.zeros(knots.shape)
    jumps[:n_states, :n_knots] = found[: n_states * n_knots].reshape(n_states, n_knots)
    jumps[n_states:] = found[n_states * n_knots :].reshape(-1, knots.shape[1])
    slope = gradients.mean(axis=0) - (state_means * jumps[:n_states, :n_knots]).sum(axis=1)
    slope -= (sum_means * jumps[n_states:].ravel()) @ weights
    beyond = np.hstack([states, states @ directions.T])[:, :, None] - np.nan_to_num(knots)
    heights = states @ slope + (np.maximum(beyond, 0) * jumps).sum(axis=(1, 2))
    return slope, jumps, float((values - heights).mean())


def _nonnegative_solution(gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The nonnegative least-squares solution from its normal equations, by block principal pivoting.

    It guesses which coefficients are zero, solves for the rest, and changes every wrong guess at once (Portugal, Júdice
    and Vicente, 1994). With hundreds of coefficients that is several times as fast as SciPy's method, which frees one
    at a time; but it need not end, and then SciPy's takes over.
    """
    sizes = np.sqrt(gram.diagonal() + 1e-6 * gram.diagonal().max() + 1e-12)
    gram = gram / np.outer(sizes, sizes) + _RIDGE * np.eye(len(gram))
    moments = moments / sizes
    is_free = np.zeros(len(gram), dtype=bool)
    for _ in range(_MOST_GUESSES):
        free = np.flatnonzero(is_free)
        solution = np.zeros(len(gram))
        if free.size:
            factor = linalg.cho_factor(gram[free][:, free], check_finite=False)
            solution[free] = linalg.cho_solve(factor, moments[free], check_finite=False)
        is_wrong = np.where(is_free, solution < 0, moments - gram @ solution > 1e-10 * np.abs(moments).max())
        if not is_wrong.any():
            return solution / sizes
        is_free ^= is_wrong
    root = linalg.cholesky(gram)
    target = linalg.solve_triangular(root, moments, trans="T")
    return nnls(root, target, maxiter=30 * len(gram))[0] / sizes
