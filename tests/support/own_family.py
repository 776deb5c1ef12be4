"""A user's family, of which tests/samples keeps a saved policy."""

import jax.numpy as jnp
import numpy as np

import adp


class Bowl(adp.ValueFunction):
    """A parabola in one state."""

    is_quadratic = True
    coefficients: np.ndarray

    @classmethod
    def zero(cls, n_states):
        return cls(np.zeros(3))

    def __call__(self, state):
        return jnp.polyval(jnp.asarray(self.coefficients), state[0])

    def fit(self, samples):
        return Bowl(np.polyfit(samples.states[:, 0], samples.values, 2))
