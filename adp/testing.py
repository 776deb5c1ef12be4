"""The contract of a value-function family, as checks that any test runner can call.

Each check takes the family's zero member for two states, and raises an `AssertionError` that says what is broken::

    @pytest.mark.parametrize("check", adp.testing.CHECKS)
    def test_contract(check):
        check(MyFamily.zero(2))
"""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np

from adp.analysis.bounds import deterministic_equivalent
from adp.model.problem import Problem
from adp.model.stage import Stage, State
from adp.training.policy import greedy, load_policy
from adp.training.train import train
from fitting.additive import Additive
from fitting.family import Samples, ValueFunction
from fitting.planes import Planes
from markov.graphs.builders import independent
from policies.evaluation.simulation import simulate

__all__ = ["CHECKS"]

# The two states' ranges differ widely, so that a family that does not scale its inputs fails.
_SIZES = np.array([10.0, 4000.0])
# The cost of unmet demand in the test problem. It is of the order of the bowl's slopes, so that both bear on a
# decision.
_PRICE = 50.0


def _require(condition: object, broken: str) -> None:
    if not condition:
        raise AssertionError(broken)


def _bowl(states: np.ndarray) -> Samples:
    """A convex cost-to-go that falls as the states, in very different units, rise."""
    empty = 1 - states / _SIZES
    total = empty.sum(axis=1)
    return Samples(states, 300 * (total**2 + (empty**2).sum(axis=1)), -600 * (total[:, None] + empty) / _SIZES)


def _fitted(zero: ValueFunction) -> ValueFunction:
    axis = np.linspace(0, 1, 9)
    return zero.fit(_bowl(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2) * _SIZES))


def _probes(seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).random((200, 2)) * _SIZES


def _at(function: Callable, states: np.ndarray) -> np.ndarray:
    with jax.enable_x64():
        return np.asarray(jax.jit(jax.vmap(lambda state: function(state)))(states))


@functools.cache
def _two_reservoirs() -> Problem:
    water = State("water", _SIZES / 2, 0, _SIZES)
    released = cp.Variable(2, nonneg=True)
    lack = 0.8 - cp.sum(released / _SIZES)
    balance = water.outgoing <= water.incoming + cp.Parameter(2, name="inflow") - released
    stage = Stage(_PRICE * cp.pos(lack) + 9 * _PRICE * cp.pos(lack - 0.4), [balance])
    return Problem(stage, water, independent({"inflow": np.outer([0.0, 0.3], _SIZES)}, 4))


def check_zero(zero: ValueFunction) -> None:
    _require(not _at(zero, _probes()).any(), "the zero member is not zero everywhere")


def check_fit(zero: ValueFunction) -> None:
    truth = _bowl(_probes()).values
    error = np.abs(_at(_fitted(zero), _probes()) - truth).mean() / truth.std()
    _require(error < 0.25, f"the fit misses a smooth convex function by {error:.2f} standard deviations")


def check_convexity(zero: ValueFunction) -> None:
    """Also beyond the samples, and when they are not convex."""
    bowl = _bowl(_probes(2))
    for member in (_fitted(zero), zero.fit(Samples(bowl.states, -bowl.values, -bowl.gradients))):
        first, second = (3 * _probes(seed) - _SIZES for seed in (0, 1))
        tangents = _at(member, first) + (_at(jax.grad(member), first) * (second - first)).sum(axis=1)
        _require((_at(member, second) >= tangents - 1e-6).all(), "a fit lies below one of its tangents")


def check_declarations(zero: ValueFunction) -> None:
    member = _fitted(zero)
    excess = _at(member, _probes()) - _bowl(_probes()).values
    _require(not zero.is_lower_bound or excess.max() < 1e-6, "is_lower_bound is set, but a fit is above the function")
    _require(not zero.is_upper_bound or excess.min() > -1e-6, "is_upper_bound is set, but a fit is below the function")
    if not isinstance(zero, Planes | Additive):
        hessians = _at(jax.hessian(member), _probes()) * np.outer(_SIZES, _SIZES)
        _require(np.isfinite(hessians).all(), "a fit is not twice differentiable")
        _require(not zero.is_quadratic or np.allclose(hessians, hessians[0]), "is_quadratic is set, but it is not")


def check_stacking(zero: ValueFunction) -> None:
    members = [zero, _fitted(zero)]
    stack = type(zero).stack(members)
    for index, member in enumerate(members):
        _require(np.allclose(_at(stack.take(index), _probes()), _at(member, _probes())), "stacking changes a member")


def check_decision(zero: ValueFunction) -> None:
    """No feasible outgoing state beats the solver's."""
    problem = _two_reservoirs()
    member = _fitted(zero)
    found = greedy(problem, [member] * problem.graph.n_nodes).decide(observation={"inflow": [0, 0]})
    rivals = _probes() / 2
    lack = 0.8 - (0.5 - rivals / _SIZES).sum(axis=1)
    totals = _PRICE * (np.maximum(lack, 0) + 9 * np.maximum(lack - 0.4, 0)) + _at(member, rivals)
    _require(found.objective + _at(member, found.state[None]) <= totals.min() + 1e-5, "a decision is not optimal")


def check_policy(zero: ValueFunction) -> None:
    """It lands between the optimum and the myopic policy, and survives saving."""
    problem = _two_reservoirs()
    policy = train(problem, zero)
    paths = problem.graph.all_paths()
    cost, myopic = (simulate(tested, paths).estimate.mean for tested in (policy, train(problem, "myopic")))
    optimum = deterministic_equivalent(problem)
    _require(optimum - 1e-5 <= cost < myopic, f"the policy costs {cost:g}; expected {optimum:g} to {myopic:g}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "policy.adp"
        policy.save(path)
        loaded = load_policy(path, family=zero)
    _require(np.isclose(simulate(loaded, paths).estimate.mean, cost), "saving changes the policy")


# The whole contract, the simplest check first, so that the first failure is the easiest to read.
CHECKS: tuple[Callable[[ValueFunction], None], ...] = (
    check_zero,
    check_fit,
    check_convexity,
    check_declarations,
    check_stacking,
    check_decision,
    check_policy,
)
