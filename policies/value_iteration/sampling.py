"""Sampling: at which states a backward pass of fitted value iteration evaluates the cost-to-go."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy

from markov.errors import InputError, require_count
from markov.public import public
from policies.problem.compiled import Box
from policies.value_iteration.region import LOOSE, WIDE, Region

MAX_GRID_POINTS = 20_000
"""Every point takes a solve for each outcome at each node, so a larger grid would not end in any useful time."""

# On the very edge of what is feasible, any steep enough slope is a subgradient, and would spoil a fit.
_INSET = 1e-3


@public("adp.value_iteration")
class SamplingRegion:
    """What is known of the states that one node group leaves, in the problem's units.

    A node group is the nodes that share their children, such as the Markov states of a stage. Here-and-now decisions
    come after the problem's own states.

    Attributes
    ----------
    stage : int
        The stage that leaves these states, from 0.
    visits : ndarray (n_visits, n_states)
        States that the policies so far have left there, mostly the latest policy.
    lower, upper : ndarray (n_states,)
        The states' bounds, which may be infinite.
    reach : ndarray (n_states,)
        About the range that the policies cover over the whole horizon.
    n_passes : int
        How many backward passes have ended. In the first, the visits are those of a myopic policy or a warm start.
    is_controlled : ndarray of bool (n_states,)
        False for a state that no decision can move, such as a past inflow.

    Examples
    --------
    >>> class NearEmpty(adp.value_iteration.StateSampling):
    ...     def states(self, region, count, random):
    ...         lower, upper = region.box()
    ...         return lower + (upper - lower) * random.beta(1, 2, (count, len(lower)))
    >>> problem = adp.load_case("guatemala")
    >>> variant = adp.value_iteration.Variant(sampling=NearEmpty())
    >>> adp.train(problem, "quadratic", variant=variant, iterations=2).training.predicted > 0
    True
    """

    def __init__(self, region: Region, group: int, needs_edge: bool, is_focused: bool, n_passes: int) -> None:
        self.n_passes = n_passes
        compiled = region.compiled
        self.stage = int(compiled.graph.stages[compiled.node_groups.groups[group].parents[0]])
        self.visits = region.visits(group)
        self.lower, self.upper = region.bounds(group)
        self.reach = region.reach
        self.is_controlled = region.is_controlled
        self._region, self._group = region, group
        self._needs_edge, self._is_focused = needs_edge, is_focused

    def box(self) -> Box:
        """Give a finite box to sample in.

        Returns
        -------
        tuple of two ndarray (n_states,)
            The bounds, with a missing or very distant one replaced by a value a little beyond the visits. Unless the
            family is an upper bound, which needs the very edge, they are moved 0.1% inwards.
        """
        lower, upper = self._region.box(self._group, LOOSE)
        inset = 0.0 if self._needs_edge else _INSET * (upper - lower)
        return lower + inset, upper - inset

    def _focus(self) -> Box | None:
        """After the first pass, the part of the box in which a grid should crowd its points."""
        return self._region.box(self._group, WIDE) if self._is_focused else None


@public("adp.value_iteration")
class StateSampling(ABC):
    """The interface of a sampling of states. A state with an infeasible outcome is left out of the fit.

    Examples
    --------
    >>> class Uniform(adp.value_iteration.StateSampling):
    ...     def states(self, region, count, random):
    ...         lower, upper = region.box()
    ...         return random.uniform(lower, upper, (count, len(lower)))
    >>> problem = adp.load_case("guatemala")
    >>> variant = adp.value_iteration.Variant(sampling=Uniform())
    >>> adp.train(problem, "quadratic", variant=variant, iterations=2).training.predicted > 0
    True
    """

    @abstractmethod
    def states(self, region: SamplingRegion, count: int, random: np.random.Generator) -> np.ndarray:
        """Sample the states of one node group.

        Parameters
        ----------
        region : SamplingRegion
            The bounds, and where policies have gone.
        count : int
            About how many states the budget allows.
        random : numpy.random.Generator
            The run's seeded generator.

        Returns
        -------
        ndarray (n, n_states)
            Solving is quicker if alike states are adjacent.
        """

    def default_count(self, n_states: int) -> int:
        """Say how many states the first pass takes, unless the option `n_samples` or the budget says otherwise.

        Parameters
        ----------
        n_states : int
            The length of the state vector.

        Returns
        -------
        int
            By default 8 for each state, and 128 at least.
        """
        return max(128, 8 * n_states)


@public("adp.value_iteration")
@dataclass(frozen=True, kw_only=True)
class NearVisits(StateSampling):
    """Sample around the states that the latest policies visited, since a value function must be right there.

    The error of fitted value iteration depends on how well the samples cover the visited states (Munos and Szepesvári,
    2008). Most samples stay close. The rest stray, so that the fit also tells the policy what it would find elsewhere.

    Attributes
    ----------
    jitter, exploration : float, default 0.04 and 0.3
        The standard deviations of the two kinds, as shares of each state's `reach`.
    exploring_share : float, default 0.15
        The share of the samples that stray.

    Examples
    --------
    >>> problem = adp.load_case("guatemala")
    >>> variant = adp.value_iteration.Variant(sampling=adp.value_iteration.NearVisits(jitter=0.1))
    >>> adp.train(problem, "quadratic", variant=variant, iterations=2).training.predicted > 0
    True
    """

    jitter: float = 0.04
    exploration: float = 0.3
    exploring_share: float = 0.15

    def states(self, region: SamplingRegion, count: int, random: np.random.Generator) -> np.ndarray:
        states = region.visits[np.resize(random.permutation(len(region.visits)), count)]
        spread = np.where(np.arange(count) < self.exploring_share * count, self.exploration, self.jitter)[:, None]
        states = states + spread * region.is_controlled * region.reach * random.normal(size=states.shape)
        inset = _INSET * np.minimum(region.reach, region.upper - region.lower)
        states = np.clip(states, region.lower + inset, region.upper - inset)
        return states[(states / region.reach).sum(axis=1).argsort()]


@public("adp.value_iteration")
@dataclass(frozen=True, kw_only=True)
class AcrossLevels(StateSampling):
    """Sample states that move together as well as apart, as the reservoirs of a large system do.

    With many states, independent noise cancels in every sum, and so tells nothing of the sums that matter most. The
    first pass draws a common level for all the states, since a myopic policy's visits say little. Later ones shift the
    visits.

    Attributes
    ----------
    together, apart : float, default 0.1 and 0.2
        The standard deviations of the common shift and of each state's own, as shares of the states' ranges.

    Examples
    --------
    >>> variant = adp.value_iteration.Variant(sampling=adp.value_iteration.AcrossLevels(apart=0.1))
    >>> adp.train(adp.load_case("guatemala"), "additive", variant=variant, iterations=2).training.iterations
    2
    """

    together: float = 0.1
    apart: float = 0.2

    def states(self, region: SamplingRegion, count: int, random: np.random.Generator) -> np.ndarray:
        # A bound that no policy comes near is no measure of a state's range.
        lower, upper = region._region.box(region._group, WIDE if region.n_passes else LOOSE)
        span = (upper - lower) * region.is_controlled
        states = region.visits[np.resize(random.permutation(len(region.visits)), count)]
        quantiles = (np.arange(count) + random.random(count))[:, None] / count
        if region.n_passes:
            states = states + self.together * span * scipy.special.ndtri(quantiles)
        else:
            states = np.where(region.is_controlled, lower + span * quantiles, states)
        states = states + self.apart * span * random.normal(size=states.shape)
        states = np.where(region.is_controlled, np.clip(states, lower + _INSET * span, upper - _INSET * span), states)
        return states[(states / region.reach).sum(axis=1).argsort()]

    def default_count(self, n_states: int) -> int:
        return 100


@public("adp.value_iteration")
@dataclass(frozen=True)
class InBox(StateSampling):
    """Sample the states' bounds evenly, by a Latin hypercube (McKay, Beckman and Conover, 1979).

    Examples
    --------
    >>> problem = adp.load_case("guatemala")
    >>> variant = adp.value_iteration.Variant(sampling=adp.value_iteration.InBox())
    >>> adp.train(problem, "quadratic", variant=variant, iterations=2).training.predicted > 0
    True
    """

    def states(self, region: SamplingRegion, count: int, random: np.random.Generator) -> np.ndarray:
        lower, upper = region.box()
        return lower + (upper - lower) * scipy.stats.qmc.LatinHypercube(len(lower), rng=random).random(count)

    def default_count(self, n_states: int) -> int:
        # Four samples for each coefficient of a quadratic.
        return max(384, 2 * (n_states + 1) * (n_states + 2))


@public("adp.value_iteration")
@dataclass(frozen=True, kw_only=True)
class OnGrid(StateSampling):
    """Sample the states' bounds on a regular grid, as stochastic dynamic programming and Castellano et al. do.

    If there are further passes, they crowd the points near the visits, with one more on each bound well beyond those.

    Attributes
    ----------
    points : int, tuple of int or None, default None
        The points along every state, or along each. None spreads the budget's count evenly.

    Examples
    --------
    >>> problem = adp.load_case("guatemala")
    >>> variant = adp.value_iteration.Variant(sampling=adp.value_iteration.OnGrid(points=3))
    >>> adp.train(problem, "quadratic", variant=variant, iterations=2).training.predicted > 0
    True
    """

    points: int | tuple[int, ...] | None = None

    def states(self, region: SamplingRegion, count: int, random: np.random.Generator) -> np.ndarray:
        box = region.box()
        return _grid(box, region._focus() or box, self._shape(count, len(box[0])))

    def default_count(self, n_states: int) -> int:
        return 300

    def _shape(self, count: int, n_states: int) -> tuple[int, ...]:
        """The points along each state."""
        if self.points is None:
            # A curve needs three points, and a single state gains little from over a sixth of the count.
            along_each = np.clip(count ** (1 / n_states) + 1e-9, 3, max(count // 6, 3))
            return (int(along_each),) * n_states
        shape = (self.points,) * n_states if np.ndim(self.points) == 0 else self.points
        return tuple(shape)  # type: ignore[arg-type]

    def _check(self, count: int, n_states: int) -> None:
        shape = self._shape(count, n_states)
        if len(shape) != n_states:
            raise InputError(f"grid lists {len(shape)} counts, but the problem has {n_states} states")
        for points in shape:
            require_count("the points along a state", points, least=2)
        if math.prod(shape) > MAX_GRID_POINTS:
            raise InputError(
                f"a grid over {n_states} states would have {math.prod(shape):,} points, over the limit of "
                f"{MAX_GRID_POINTS:,}; use fewer points, or the policy 'cuts' or 'neural'"
            )

    def _in_polytope(self, region: SamplingRegion, count: int, corners: np.ndarray, faces: np.ndarray) -> np.ndarray:
        """A grid over a polytope: its `corners`, and the points that lie inside its `faces`."""
        box = corners.min(axis=0), corners.max(axis=0)
        focus = np.clip(region._focus() or box, *box)
        points = _grid(box, (focus[0], focus[1]), self._shape(count, corners.shape[1]))
        is_inside = (points @ faces[:, :-1].T + faces[:, -1] <= 1e-12).all(axis=1)
        return np.vstack([corners, points[is_inside]])


def _grid(box: Box, focus: Box, shape: tuple[int, ...]) -> np.ndarray:
    """(n, n_states) evenly spaced within `focus`, with one more point on each side of `box` that lies beyond it."""
    axes = []
    for first, last, low, high, count in zip(*box, *focus, shape):
        n_inner = max(count - (first < low) - (high < last), 2)
        axes.append(np.unique([first, *np.linspace(low, high, n_inner), last]))
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(shape))
