"""Sums of convex piecewise-linear functions of one variable: of each state, and of a few weighted sums of the states.

The first kind alone is a separable approximation (Powell, Ruszczyński and Topaloglu, 2004). A function of a region's
stored energy alone is that of an equivalent energy reservoir (Arvanitidis and Rosing, 1970).
"""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from fitting.additive_regression import fit_hinges, leading_directions, place_knots
from fitting.family import Array, Samples, ValueFunction, standardise


class Additive(ValueFunction):
    """A cost-to-go that is a sum of hinges, in each state and in a few directions.

    With the arguments `t = [state, directions @ state]`, the value is::

        level + slope @ state + sum(jumps * maximum(t[:, None] - knots, 0)).

    A linear stage stays linear under it, and sparse, since only a direction needs a row. It is convex because no jump
    is negative. Tuning moves the knots, since a linear stage's decision does not move with the slopes.

    Attributes
    ----------
    level : array of shape ()
        The offset, in the objective's unit.
    slope : array of shape (n_states,)
        The gradient below all the knots, in the objective's unit for each unit of state.
    directions : array of shape (n_directions, n_states)
        The weights of each sum. There are at most `n_states + 2`.
    knots : array of shape (n_states + n_directions, capacity)
        Where each term bends, in the unit of its argument. They need not be in order.
    jumps : array of shape (n_states + n_directions, capacity)
        By how much its slope rises there. Unused places hold zero.
    n_given : int, default 0
        How many directions, at the front, a fit keeps as they are.
    n_learned : int, optional
        How many more it takes from the sampled gradients. By default that grows with the samples.
    n_knots : int, optional
        The knots that a fit gives each state; a direction gets three times as many. By default they grow with the
        samples.

    References
    ----------
    Powell, Ruszczyński and Topaloglu (2004); Arvanitidis and Rosing (1970).

    Examples
    --------
    >>> states = np.random.default_rng(0).random((200, 3))
    >>> lack = np.maximum(2 - states.sum(axis=1), 0)
    >>> samples = adp.Samples(states, lack**2, -2 * np.outer(lack, np.ones(3)))
    >>> value = adp.Additive.zero(3, directions=[[1, 1, 1]]).fit(samples)
    >>> round(float(value(np.array([0.2, 0.3, 0.5]))), 1)
    1.0
    """

    __module__ = "adp"

    level: Array
    slope: Array
    directions: Array
    knots: Array
    jumps: Array
    n_given: int = eqx.field(static=True, default=0)
    n_learned: int | None = eqx.field(static=True, default=None)
    n_knots: int | None = eqx.field(static=True, default=None)

    @classmethod
    def zero(
        cls,
        n_states: int,
        directions: Array | Sequence[Sequence[float]] = (),
        n_learned: int | None = None,
        n_knots: int | None = None,
    ) -> Self:
        """Make the member that is zero everywhere.

        Parameters
        ----------
        n_states : int
            The length of the state vector.
        directions : array_like of shape (n_given, n_states), optional
            The directions that every later fit keeps.
        n_learned : int, optional
            How many more a fit takes from the sampled gradients.
        n_knots : int, optional
            The knots that a fit gives each state.

        Returns
        -------
        Additive
        """
        given = np.array(directions, dtype=float).reshape(-1, n_states)
        hinges = np.zeros((n_states + len(given), 1))
        return cls(np.zeros(()), np.zeros(n_states), given, hinges, hinges, len(given), n_learned, n_knots)

    def __call__(self, state: Array) -> Array:
        beyond = jnp.concatenate([state, jnp.matmul(self.directions, state)])[:, None] - self.knots
        return self.level + jnp.dot(self.slope, state) + jnp.sum(self.jumps * jnp.maximum(beyond, 0))

    def fit(self, samples: Samples) -> Self:
        scaled, centre, radius, level, height = standardise(samples)
        count, n_states = scaled.states.shape
        given = np.asarray(self.directions[: self.n_given])
        # In the standardised states, each direction has the length one.
        lengths = np.linalg.norm(given * radius, axis=1, keepdims=True)
        given_scaled = given * radius / np.where(lengths > 0, lengths, 1.0)
        n_learned = min(self._count_learned(count, n_states), n_states + 2 - self.n_given)
        learned = leading_directions(scaled.gradients, n_learned)
        directions = np.vstack([given_scaled, learned])
        n_knots = self.n_knots or int(np.clip(0.8 * count**0.5, 2, _MOST_KNOTS))
        knots = place_knots(scaled.states, directions, n_knots)
        slope, jumps, constant = fit_hinges(scaled, directions, knots)

        # Back to the user's units, in which a given direction keeps its own length.
        in_units = np.vstack([given, learned / radius])
        stretch = np.concatenate([radius, np.where(lengths > 0, lengths, 1.0)[:, 0], np.ones(len(learned))])[:, None]
        knots = np.nan_to_num(knots) * stretch + np.append(centre, in_units @ centre)[:, None]
        slope = height * slope / radius
        offset = np.array(level + height * constant - slope @ centre)
        return type(self)(offset, slope, in_units, knots, height * jumps / stretch, *self._settings)

    @property
    def _settings(self) -> tuple[int, int | None, int | None]:
        return self.n_given, self.n_learned, self.n_knots

    def _count_learned(self, n_samples: int, n_states: int) -> int:
        """One more for each doubling of the samples. A single state is its own direction."""
        if self.n_learned is not None or n_states == 1:
            return min(self.n_learned or 0, n_states)
        doublings = int(np.log2(max(n_samples / _SAMPLES_FOR_A_DIRECTION, 1)))
        return min(doublings + (0 if self.n_given else _LEAST_LEARNED), n_states)

    @classmethod
    def stack(cls, members: Sequence[Self]) -> Self:
        n_directions = max(len(member.directions) for member in members)
        capacity = max(member.knots.shape[1] for member in members)

        def padded(member: Self) -> Self:
            more_rows = 0, n_directions - len(member.directions)
            more = more_rows, (0, capacity - member.knots.shape[1])
            knots, jumps = np.pad(member.knots, more), np.pad(member.jumps, more)
            directions = np.pad(member.directions, (more_rows, (0, 0)))
            return cls(member.level, member.slope, directions, knots, jumps, *members[0]._settings)

        return jax.tree.map(lambda *leaves: np.stack(leaves), *[padded(member) for member in members])

    def _is_sound(self) -> bool:
        if np.ndim(self.slope) != 2 or np.ndim(self.directions) != 3 or np.ndim(self.knots) != 3:
            return False
        n_states, n_directions = self.slope.shape[1], self.directions.shape[1]
        fits = self.knots.shape == self.jumps.shape and self.knots.shape[1] == n_states + n_directions
        return (
            fits
            and self.directions.shape[2] == n_states
            and n_directions <= n_states + 2
            and bool((self.jumps >= 0).all())
        )

    def unconstrained(self) -> Array:
        return jnp.zeros_like(self.knots)

    def constrained(self, parameters: Array | tuple[Array, ...]) -> Self:
        # A parameter moves its knot by that share of the range of its term's knots.
        is_used = self.jumps > 0
        first = jnp.where(is_used, self.knots, jnp.inf).min(axis=1, keepdims=True)
        last = jnp.where(is_used, self.knots, -jnp.inf).max(axis=1, keepdims=True)
        moved = self.knots + jnp.maximum(last - first, 0) * jnp.asarray(parameters)
        return eqx.tree_at(lambda member: member.knots, self, moved)


# More knots than this for a state slow the fit, and change no decision.
_MOST_KNOTS = 32
# Without given directions, a fit learns this many at least: about one for each region of a national system.
_LEAST_LEARNED = 5
# From twice this many samples on, each doubling pays for another direction.
_SAMPLES_FOR_A_DIRECTION = 200
