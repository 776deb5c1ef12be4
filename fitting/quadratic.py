"""Convex quadratics, fitted by a semidefinite program (Castellano et al.)."""

import functools
import threading
from typing import Any, ClassVar, Self

import cvxpy as cp
import equinox as eqx
import jax.numpy as jnp
import numpy as np

from fitting.family import Array, Samples, ValueFunction, standardise

_LOCK = threading.Lock()


class Quadratic(ValueFunction):
    """`level + height * (|root @ u|² / 2 + slope @ u)` with `u = (state - centre) / radius`.

    Holding the Hessian's root keeps it positive semidefinite, whatever a fit or a gradient step does.

    Attributes
    ----------
    gradient_weight
        The weight of errors in the gradient against errors in the value, both standardised. Zero is the paper's fit.
    axes
        The entries of the state that it depends on; all if None.
    """

    is_quadratic: ClassVar[bool] = True

    root: Array
    slope: Array
    level: Array
    height: Array
    centre: Array
    radius: Array
    gradient_weight: float = eqx.field(static=True, default=0.0)
    axes: tuple[int, ...] | None = eqx.field(static=True, default=None)

    @classmethod
    def zero(cls, n_states: int, gradient_weight: float = 0.0, axes: tuple[int, ...] | None = None) -> Self:
        n_states = n_states if axes is None else len(axes)
        zeros, ones = np.zeros(n_states), np.ones(n_states)
        return cls(
            np.zeros((n_states, n_states)), zeros, np.zeros(()), np.zeros(()), zeros, ones, gradient_weight, axes
        )

    @property
    def _chosen(self) -> slice | np.ndarray:
        return slice(None) if self.axes is None else np.array(self.axes)

    def __call__(self, state: Array) -> Array:
        scaled = (jnp.asarray(state)[self._chosen] - self.centre) / self.radius
        return self.level + self.height * (jnp.sum((self.root @ scaled) ** 2) / 2 + self.slope @ scaled)

    def fit(self, samples: Samples) -> Self:
        scaled, centre, radius, level, height = standardise(
            Samples(samples.states[:, self._chosen], samples.values, samples.gradients[:, self._chosen])
        )
        n_states = len(centre)
        design, target = _regression(scaled, self.gradient_weight)
        coefficients = _convex_least_squares(design, target, n_states)
        curvatures, turns = np.linalg.eigh(_hessian(coefficients, n_states))
        root = (turns * np.sqrt(np.maximum(curvatures, 0))) @ turns.T
        slope = coefficients[-n_states - 1 : -1]
        offset = np.array(level + height * coefficients[-1])
        return type(self)(root, slope, offset, np.array(height), centre, radius, self.gradient_weight, self.axes)

    def unconstrained(self) -> tuple[Array, ...]:
        return self.root, self.slope

    def constrained(self, parameters: Array | tuple[Array, ...]) -> Self:
        return eqx.tree_at(lambda member: (member.root, member.slope), self, tuple(parameters))


@functools.cache
def _basis(n_states: int) -> np.ndarray:
    """(n_pairs, n_states, n_states) symmetric matrices, one for each entry of a Hessian's upper triangle."""
    rows, columns = np.triu_indices(n_states)
    basis = np.zeros((len(rows), n_states, n_states))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
    return basis


def _hessian(coefficients: np.ndarray, n_states: int) -> np.ndarray:
    return np.tensordot(coefficients[: -n_states - 1], _basis(n_states), 1)


def _regression(samples: Samples, gradient_weight: float) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares problem in (Hessian's upper triangle, slope, constant), reduced to a square one."""
    states = samples.states
    count, n_states = states.shape
    bent = np.moveaxis(_basis(n_states) @ states.T, (0, 1, 2), (2, 1, 0))
    rows = [np.column_stack([(bent * states[..., None]).sum(axis=1) / 2, states, np.ones(count), samples.values])]
    if gradient_weight:
        affine = np.tile(np.eye(n_states, n_states + 1), (count, 1))
        slopes = np.column_stack([bent.reshape(count * n_states, -1), affine, samples.gradients.ravel()])
        rows.append(np.sqrt(gradient_weight) * slopes)
    width = rows[0].shape[1]
    # The faint ridge sets to zero what the samples do not determine.
    ridge = 1e-7 * np.eye(width - 1, width)
    triangle: Any = np.linalg.qr(np.vstack([np.vstack(rows) / np.sqrt(count), ridge]), mode="r")
    return triangle[: width - 1, :-1], triangle[: width - 1, -1]


@functools.cache
def _semidefinite_program(n_states: int) -> cp.Problem:
    """One compiled problem serves every fit of this dimension, since its data are square."""
    basis = _basis(n_states)
    size = len(basis) + n_states + 1
    coefficients = cp.Variable(size, name="coefficients")
    hessian = cp.reshape(basis.reshape(len(basis), -1).T @ coefficients[: len(basis)], basis.shape[1:], order="C")
    error = cp.Parameter((size, size), name="design") @ coefficients - cp.Parameter(size, name="target")
    return cp.Problem(cp.Minimize(cp.sum_squares(error)), [hessian >> 0])


def _convex_least_squares(design: np.ndarray, target: np.ndarray, n_states: int) -> np.ndarray:
    free = np.linalg.solve(design, target)
    if np.linalg.eigvalsh(_hessian(free, n_states))[0] >= 0:
        return free
    with _LOCK:
        problem = _semidefinite_program(n_states)
        problem.param_dict["design"].value = design
        problem.param_dict["target"].value = target
        problem.solve(cp.SCS, eps_abs=1e-8, eps_rel=1e-8, max_iters=20_000, warm_start=False)
        if problem.status not in cp.settings.SOLUTION_PRESENT:
            raise ArithmeticError(f"the quadratic fit ended as {problem.status}; sample more states, further apart")
        return problem.var_dict["coefficients"].value
