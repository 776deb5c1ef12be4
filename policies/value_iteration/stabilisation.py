"""Stabilisation: how a node's samples are changed before they are fitted, so that passes settle instead of swinging."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import numpy as np

from fitting.family import Samples, ValueFunction
from markov.errors import InputError, require_count
from markov.public import public

# Weights are applied by repeating samples, to this many times their number in all, so that any family can take them.
_REPEATS = 3


@public("adp.value_iteration")
class Stabilisation(ABC):
    """The interface of a stabilisation. It changes the samples and not the fit, and so serves every family.

    Examples
    --------
    >>> class Clipped(adp.value_iteration.Stabilisation):
    ...     def steadied(self, samples, earlier, n_passes):
    ...         return samples._replace(gradients=samples.gradients.clip(-1e6, 1e6))
    >>> variant = adp.value_iteration.Variant(stabilisation=Clipped())
    >>> adp.train(adp.load_case("guatemala"), "quadratic", variant=variant, iterations=1).training.iterations
    1
    """

    @abstractmethod
    def steadied(self, samples: Samples, earlier: ValueFunction, n_passes: int) -> Samples:
        """Choose what one node is fitted to.

        Parameters
        ----------
        samples : Samples
            What the Bellman operator has just given.
        earlier : ValueFunction
            The node's last fit; or in the first pass, that of a node one stage later.
        n_passes : int
            How many backward passes have ended.

        Returns
        -------
        Samples
            Any number of them.
        """


@public("adp.value_iteration")
@dataclass(frozen=True, kw_only=True)
class DampedAndWeighted(Stabilisation):
    """Average each fit with the earlier ones, and weigh down the samples at which the cost-to-go is steep.

    A few droughts would otherwise decide every coefficient. The weight is `(1 + steepness / median) ** -power`. It
    takes the steepness from the earlier fit, since that of the sample itself is noisy, and would bias the fit towards
    flatness. Averaging is the stepsize rule of approximate dynamic programming (Powell, 2011).

    Attributes
    ----------
    power : float, default 1.5
        Zero weighs all samples alike.
    free_passes : int, default 2
        How many passes replace the earlier fit outright, while the visited states still move far.
    least_step : float, default 0.25
        After those, a pass counts for a half, then a third and so on, down to this share. One switches averaging off.

    Examples
    --------
    >>> variant = adp.value_iteration.Variant(stabilisation=adp.value_iteration.DampedAndWeighted(power=1.0))
    >>> adp.train(adp.load_case("guatemala"), "additive", variant=variant, iterations=3).training.iterations
    3
    """

    power: float = 1.5
    free_passes: int = 2
    least_step: float = 0.25

    def __post_init__(self) -> None:
        require_count("free_passes", self.free_passes)
        if not (0 <= self.power < np.inf and 0 < self.least_step <= 1):
            raise InputError(
                f"power must not be negative, and least_step in (0, 1]; got {self.power}, {self.least_step}"
            )

    def steadied(self, samples: Samples, earlier: ValueFunction, n_passes: int) -> Samples:
        values, gradients = values_and_gradients(earlier, samples.states)
        step = max(1 / max(n_passes - self.free_passes + 2, 1), self.least_step)
        # The level is the newest, since it does not swing, and on a cycle has far to go.
        values = values + samples.values.mean() - values.mean()
        blended = Samples(
            samples.states,
            step * samples.values + (1 - step) * values,
            step * samples.gradients + (1 - step) * gradients,
        )
        steepness = np.linalg.norm(gradients * np.ptp(samples.states, axis=0), axis=1)
        if not self.power or not np.median(steepness) > 0:
            return blended
        weights = (1 + steepness / np.median(steepness)) ** -self.power
        counts = np.maximum(np.diff(np.round(np.append(0, weights.cumsum()) * _REPEATS / weights.mean())), 1).astype(
            int
        )
        return Samples._make(array.repeat(counts, axis=0) for array in blended)


@functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def _traced(member: ValueFunction, states: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(jax.value_and_grad(member))(states)


def values_and_gradients(member: ValueFunction, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n,) and (n, n_states). The states are padded to a power of two, so that few shapes are compiled."""
    padded = np.resize(states, (2 ** int(np.ceil(np.log2(len(states)))), states.shape[1]))
    with jax.enable_x64():
        values, gradients = _traced(member, padded)
    return np.asarray(values)[: len(states)], np.asarray(gradients)[: len(states)]
