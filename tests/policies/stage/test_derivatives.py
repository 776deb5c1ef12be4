"""Derivatives of stages and rollouts, against central differences."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adp

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(scope="module")
def problem():
    size, turbine, price = (
        cp.Parameter(name=n, value=v) for n, v in [("size", 6.3), ("turbine", 2.9), ("price", 11.0)]
    )
    water = adp.State("water", [3.1, 1.7], 0, cp.hstack([size, 4]))
    released = cp.Variable(2, nonneg=True)
    cheap = cp.Variable(bounds=[0, 1.3])
    dear = cp.Variable(nonneg=True)
    rows = [
        water.outgoing <= water.incoming + cp.Parameter(2, name="inflow") - released,
        released <= turbine,
        cp.Parameter(name="yield") * released[0] + released[1] + cheap + dear == 5,
    ]
    outcomes = {"inflow": [[0.3, 0.45], [1.9, 1.25], [5.7, 2.65]], "yield": [0.93, 1.07, 1.21]}
    return adp.Problem(adp.Stage(4 * cheap + price * dear, rows), water, adp.independent(outcomes, 5))


def member(kind):
    states = np.random.default_rng(0).uniform(0, [6.3, 4], (12 if kind == "cuts" else 100, 2))
    empty = [7, 5] - states
    samples = adp.Samples(
        states, 0.6 * (empty**2).sum(axis=1) + 0.2 * empty.prod(axis=1), -1.2 * empty - 0.2 * empty[:, ::-1]
    )
    if kind == "additive":
        # No jump may be zero, or a difference would step outside the convex members.
        fitted = adp.Additive.zero(2, [[1.0, 0.6]], n_learned=0, n_knots=3).fit(samples)
        knots = np.random.default_rng(1).uniform(0.2, 5, fitted.knots.shape)
        return eqx.tree_at(lambda member: (member.knots, member.jumps), fitted, (knots, 0.2 + fitted.jumps))
    return {"cuts": adp.Cuts, "quadratic": adp.Quadratic, "neural": adp.Neural}[kind].zero(2).fit(samples)


def assert_matches_central_differences(function, point, step=1e-4):
    """Along a random direction in each argument, in reverse mode."""
    random = np.random.default_rng(1)
    compiled = jax.jit(function)
    gradients = jax.jit(jax.grad(function))(point)
    for place, gradient in enumerate(gradients):
        direction = jax.tree.map(lambda leaf: random.normal(size=np.shape(leaf)), point[place])
        ends = []
        for h in (step, -step):
            moved = jax.tree.map(lambda x, d, h=h: x + h * d, point[place], direction)
            ends.append(compiled((*point[:place], moved, *point[place + 1 :])))
        found = float(sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, direction))))
        assert abs(found) > 1e-3 and found == pytest.approx(float(ends[0] - ends[1]) / (2 * step), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("cuts", {"backend": "simplex"}),
        ("cuts", {"backend": "highs"}),
        ("cuts", {"backend": "interior"}),
        ("cuts", {"smoothing": 0.05}),
        ("quadratic", {"backend": "simplex"}),
        ("quadratic", {"backend": "interior"}),
        ("quadratic", {"backend": "highs"}),
        ("neural", {}),
        ("cuts", {"backend": "sparse"}),
        ("additive", {"backend": "sparse"}),
        ("additive", {"backend": "highs"}),
    ],
    ids=str,
)
def test_a_stages_derivatives_in_state_outcome_design_and_value(problem, kind, options):
    numbers, rest = eqx.partition(member(kind), eqx.is_inexact_array_like)

    def summary(point):
        found = adp.solve(problem.program, eqx.combine(point[2], rest), point[0], point[1], **options)
        return jnp.sum(found.value + 0.7 * found.cost + (found.state + 0.1 * found.gradient) @ np.array([1.0, -2]))

    assert_matches_central_differences(summary, (np.array([2.2, 2.4]), problem.parameters(0), numbers))


@pytest.mark.slow
def test_only_smoothing_moves_a_linear_solution_with_its_costs(problem):
    def outgoing(price, smoothing):
        parameters = jnp.asarray(problem.parameters(0)[0]).at[3 + list(problem.design).index("price")].set(price)
        return adp.solve(problem.program, member("cuts"), [1.0, 1.0], parameters, smoothing=smoothing).state.sum()

    assert jax.grad(outgoing)(11.0, 0.0) == 0 and jax.grad(outgoing)(11.0, 0.5) < -1e-3


@pytest.mark.slow
def test_a_rollouts_gradient_under_jit_and_vmap(problem):
    values = adp.Quadratic.stack([member("quadratic")] * 5)
    paths = problem.graph.sample(8)

    def mean_cost(point):
        def from_state(state):
            return adp.rollout(problem, point[0], paths, design=point[1], initial_state=state).totals.mean()

        return jax.vmap(from_state)(point[2]).sum()

    assert_matches_central_differences(mean_cost, (values, problem.design, np.array([[3.1, 1.7], [0.4, 2.2]])))
    expected = adp.simulate(adp.greedy(problem, values), paths).totals
    np.testing.assert_allclose(adp.rollout(problem, values, paths).totals, expected, rtol=1e-6, atol=1e-12)


def test_sensitivities_match_retraining(problem):
    table = adp.sensitivities(adp.train(problem, iterations=600), 80_000)
    for name, value in problem.design.items():
        ends = [adp.deterministic_equivalent(problem.with_design({name: value + step})) for step in (1e-4, -1e-4)]
        found, error = table.loc[name, ["derivative", "stderr"]]
        assert found == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-6, abs=3 * error) and 15 * error < abs(found)


@pytest.mark.slow
def test_derivatives_on_new_zealand(data):
    problem = adp.load_case(data / "new-zealand" / "case" / "case.toml")
    policy = adp.train(problem, "quadratic", n_samples=24, draws=1, iterations=2)
    paths = problem.graph.sample(4)

    def mean_cost(point):
        values = eqx.tree_at(lambda stack: stack.slope, policy.values, point[0])
        return adp.rollout(problem, values, paths, design=point[1], initial_state=point[2]).totals.mean()

    # A shorter step drowns in the rounding of a cost of 2e7, and a longer one crosses a kink.
    assert_matches_central_differences(mean_cost, (policy.values.slope, problem.design, problem.initial_state), 1e-5)
    table = adp.sensitivities(policy, paths)
    for name in table["derivative"].abs().nlargest(3).index:
        changed = [problem.with_design({name: problem.design[name] + step}) for step in (1e-7, -1e-7)]
        ends = [adp.simulate(adp.greedy(variant, policy), paths).estimate.mean for variant in changed]
        assert table.loc[name, "derivative"] == pytest.approx((ends[0] - ends[1]) / 2e-7, rel=1e-4)


def test_sensitivities_of_a_stage_of_over_a_thousand_rows():
    # Each of 1,100 hours draws on one lake or pays its own price, so one more unit saves the marginal hour's price.
    prices = np.linspace(1, 2, 1100)
    size = cp.Parameter(name="inflow", value=300.5)
    lake = adp.State("lake", 0, 0, 0)
    hydro, thermal = (cp.Variable(1100, nonneg=True) for _ in range(2))
    rows = [lake.outgoing == lake.incoming + size - cp.sum(hydro), hydro + thermal == 1]
    problem = adp.Problem(adp.Stage(prices @ thermal, rows), lake, adp.independent(None, 2))
    table = adp.sensitivities(adp.train(problem, iterations=2), problem.graph.all_paths())
    assert table.loc["inflow", "derivative"] == pytest.approx(-2 * prices[-301])
