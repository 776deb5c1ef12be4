import cvxpy as cp
import numpy as np
import pytest

import adp


@pytest.mark.slow
@pytest.mark.parametrize("check", adp.testing.CHECKS)
@pytest.mark.parametrize("family", [adp.Cuts, adp.Grid, adp.Quadratic, adp.Neural, adp.Additive])
def test_every_family_meets_the_contract(family, check):
    check(family.zero(2))


def test_the_contract_catches_a_false_declaration():
    class Boastful(adp.Grid):
        is_lower_bound = True

    with pytest.raises(AssertionError, match="is_lower_bound"):
        adp.testing.CHECKS[3](Boastful.zero(2))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"gradient_weight": 1.0, "sampling": "visited"}])
def test_the_quadratic_family_reproduces_the_riccati_solution(options):
    a = np.array([[1, 0.3], [-0.2, 0.9]])
    b = np.array([[0.1], [1]])
    q = np.array([[2, 0.5], [0.5, 1]])
    r = 0.7
    x = adp.State("x", [1, -2])
    u = cp.Variable(1, name="u")
    noise = np.array([[0.5, 0.1], [-0.5, -0.1]])
    moves = [x.outgoing == a @ x.incoming + b @ u + cp.Parameter(2, name="w")]
    stage = adp.Stage(cp.quad_form(x.outgoing, q) + r * cp.sum_squares(u), moves)
    policy = adp.train(adp.Problem(stage, x, adp.independent({"w": noise}, 5)), "quadratic", **options)
    p, constant = np.zeros((2, 2)), 0.0
    for stage in reversed(range(5)):
        for state in np.array([[1.0, 2], [-3, 0.5], [0, 0]]):
            assert policy.value(stage, state) == pytest.approx(state @ p @ state + constant, rel=1e-5, abs=1e-5)
        gain = np.linalg.solve(r + b.T @ (q + p) @ b, b.T @ (q + p))
        kept = q + p - (q + p) @ b @ gain
        p, constant = a.T @ kept @ a, constant + noise[0] @ kept @ noise[0]
    assert policy.training.predicted == pytest.approx(x.initial @ p @ x.initial + constant, rel=1e-6)
    assert policy.decide(0, None, {"w": [0, 0]}).variables["u"] == pytest.approx(-gain @ a @ x.initial, rel=1e-5)


def test_the_semidefinite_fit_of_a_saddle_is_the_nearest_convex_quadratic(x64):
    axis = np.linspace(-1, 1, 7)
    states = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    fit = adp.Quadratic.zero(2).fit(adp.Samples(states, states**2 @ [3, -1], 2 * states * [3, -1]))
    np.testing.assert_allclose([fit(state) for state in states], 3 * states[:, 0] ** 2 - (axis**2).mean(), atol=1e-5)


@pytest.mark.parametrize(("n_states", "weight"), [(6, 0.0), (6, 2.0), (6, 1e6), (12, 1e6)])
def test_the_semidefinite_fit_matches_cvxpy(n_states, weight):
    random = np.random.default_rng(0)
    states = random.uniform(-1, 1, (8 * n_states, n_states)) @ np.triu(random.uniform(size=(n_states, n_states)))
    states = 2 * (states - states.min(axis=0)) / np.ptp(states, axis=0) - 1
    saddle = np.diag(random.normal(size=n_states))
    values, gradients = (states @ saddle * states).sum(axis=1) / 2, states @ saddle + random.normal(size=states.shape)
    fit = adp.Quadratic.zero(n_states, weight).fit(adp.Samples(states, values, gradients))
    shares = np.array([weight < 1e6, weight if weight < 1e6 else 1.0])

    def error(hessian, slope, level):
        heights = cp.sum(cp.multiply(states @ hessian, states), axis=1) / 2 + states @ slope + level
        tilts = states @ hessian + np.ones((len(states), 1)) @ cp.reshape(slope, (1, n_states), order="C")
        return shares[0] * cp.sum_squares(heights - values) + shares[1] * cp.sum_squares(tilts - gradients)

    unknowns = cp.Variable((n_states, n_states), PSD=True), cp.Variable(n_states), cp.Variable()
    least = cp.Problem(cp.Minimize(error(*unknowns))).solve(cp.SCS, eps=1e-7)
    assert error(fit.height * fit.root @ fit.root, fit.height * fit.slope, fit.level).value == pytest.approx(
        least, 1e-4
    )
