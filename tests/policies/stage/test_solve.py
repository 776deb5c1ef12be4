import cvxpy as cp
import jax
import known
import numpy as np
import pytest
from random_stages import RandomStage

import adp
from policies.sddp import fused
from policies.sddp.outcomes import tangents
from policies.stage.backends import linear
from policies.stage.backends.library.certificate import CostToGo
from policies.stage.backends.library.conic import by_conic_solver
from policies.stage.program.scaled import Data, Program
from policies.stage.program.structure import Part, Structure, Terms
from policies.stage.subproblems.batch import Status

pytestmark = pytest.mark.usefixtures("x64")


def assert_matches_reference(stage, kind, backend):
    value, future = stage.value(kind)
    found, optimum = stage.solve(value, backend=backend), stage.reference(future)
    values = np.asarray(found.value) / stage.units["cost"]
    gradients = np.asarray(found.gradient) * stage.units["state"] / stage.units["cost"]
    # Planes that differ by 1e-7 make the interior point's normal equations singular, so it may need the fallback.
    assert found.status.max() <= Status.FALLBACK and found.status.sum() <= 2 * ((kind, backend) == (8, "interior"))
    for case, state in enumerate(stage.states):
        assert values[case] == pytest.approx(optimum(case, state), rel=1e-6, abs=1e-6)
        step = stage.random.normal(size=len(state)) * stage.random.choice([0.01, 1])
        assert optimum(case, state + step) >= values[case] + gradients[case] @ step - 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("backend", "kind"), [("simplex", None), ("sparse", None), ("sparse", "additive")])
def test_simplex_agrees_with_highs(seed, backend, kind):
    stage = RandomStage(seed, n_states=1 + seed % 5, n_rows=2 + seed, n_columns=5 + 2 * seed, spread=4 * (seed % 2))
    assert_matches_reference(stage, kind or [1, 8, 300][seed % 3], backend)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "backend", "options"),
    [
        ("quadratic", "interior", {}),
        ("quadratic", "interior", {"spread": 4, "curved": True}),
        ("quadratic", "interior", {"spread": 4, "n_rows": 14, "n_columns": 20}),
        (8, "interior", {"spread": 4}),
        ("quadratic", "highs", {"spread": 4}),
        (300, "highs", {"spread": 4}),
        (8, "auto", {"curved": True}),
        ("additive", "highs", {"spread": 4}),
        ("additive", "simplex", {"spread": 4}),
        ("additive", "auto", {"curved": True}),
    ],
)
def test_the_other_back_ends_agree_with_the_libraries(kind, backend, options):
    assert_matches_reference(RandomStage(1, **options), kind, backend)


@pytest.mark.parametrize("n_prices", [1, 3, 3000])
def test_thousands_of_units_are_dispatched_in_merit_order_without_a_fallback(n_prices):
    random, demands = np.random.default_rng(0), [40.5, 2900.0, 700.25, 1800.0]
    prices, sizes = random.uniform(1, 9, n_prices)[np.arange(3000) % n_prices], random.uniform(0.5, 1.5, 3000)
    level, output = adp.State("level", 0, 0, 1), cp.Variable(3000, bounds=[0, sizes])
    rows = [level.outgoing == level.incoming, cp.sum(output) == cp.Parameter(name="demand")]
    problem = adp.Problem(adp.Stage(prices @ output, rows), level, adp.independent({"demand": demands}, 2))
    training = adp.train(problem, iterations=2, gap_paths=0, backend="simplex").training
    order = prices.argsort()
    costs = np.interp(demands, sizes[order].cumsum(), (prices * sizes)[order].cumsum())
    assert training.bound == pytest.approx(2 * costs.mean(), rel=1e-9) and training.fallbacks == 0


def test_works_under_jit_vmap_and_scan():
    stage = RandomStage(0, n_cases=6)
    program = stage.problem.program
    parameters = stage.problem.parameters(0)
    value = stage.value(8)[0]

    def walk(state):
        def step(incoming, outcome):
            found = adp.solve(program, value, incoming, outcome)
            return found.state, found.value

        return jax.lax.scan(step, state, parameters[:1])[1][0]

    expected = adp.solve(program, value, stage.states, parameters[0]).value
    np.testing.assert_allclose(jax.jit(jax.vmap(walk))(stage.states), expected, rtol=1e-9)


def test_vmap_over_value_functions():
    stage = RandomStage(0, n_cases=3)
    members = [stage.value(8)[0] for _ in range(2)]
    together = jax.vmap(lambda member: stage.solve(member).value)(adp.Cuts.stack(members))
    np.testing.assert_allclose(together, [stage.solve(member).value for member in members], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["simplex", "interior", "highs"])
def test_a_problem_without_a_solution_gives_its_status_and_nan(backend):
    level, price = adp.State("level", 1, lower=0), cp.Parameter(name="price")
    sold = known.positive("sold")
    stage = adp.Stage(price * sold, [level.outgoing == level.incoming, sold >= level.incoming])
    problem = adp.Problem(stage, level, adp.independent({"price": [1, 2]}, 1))
    value = adp.Quadratic.zero(1) if backend == "interior" else adp.Cuts.zero(1)
    found = adp.solve(
        problem.program, value, [[1.0], [-1.0], [1.0], [np.nan]], [[2.0], [2.0], [-1.0], [1.0]], backend=backend
    )
    assert list(found.status) == [Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED, Status.FAILED]
    assert found.value[0] == pytest.approx(2) and np.isnan(found.value[1:]).all()


def test_a_simplex_failure_falls_back_and_is_counted(monkeypatch):
    def fail(layout, table, subproblems, solutions, start, stop, hook=None):
        solutions[-1][start:stop] = Status.FAILED
        return stop - start

    for module in (linear, fused, tangents):
        monkeypatch.setattr(module, "solve_batch", fail)
    training = adp.train(known.three_stage_hydro(), iterations=10).training
    assert training.fallbacks == training.stage_solves > 0
    assert training.bound == pytest.approx(25000 / 3)


@pytest.mark.slow
def test_an_unfinished_interior_point_fails_its_certificate_and_falls_back(monkeypatch):
    monkeypatch.setattr("policies.stage.backends.interior.mehrotra.MAX_ITERATIONS", 2)
    stage = RandomStage(77, n_cases=5)
    value, future = stage.value("quadratic")
    found, optimum = stage.solve(value, backend="interior"), stage.reference(future)
    np.testing.assert_array_equal(found.status, Status.FALLBACK)
    np.testing.assert_allclose(found.value, [optimum(*case) for case in enumerate(stage.states)], rtol=1e-6)


def test_needs_float64_and_says_so():
    stage = RandomStage(0, n_cases=2)
    with jax.enable_x64(False), pytest.raises(adp.InputError, match="enable_x64"):
        stage.solve(adp.Cuts.zero(3))


def test_the_fallback_solves_a_stage_on_which_clarabel_cycles():
    """A scaled stage of uruguay-merit. Columns: outgoing and incoming water, demand, spill, supply, turbines."""
    half = [[0.1336, 0.0268, 0.036, 0.0503], [0, 0.0234, 0.01, 0.0292], [0, 0, 0.0303, 0.0256], [0, 0, 0, 0.238]]
    hessian = np.pad(half + np.triu(half, 1).T, (0, 19))
    cost = np.r_[-1.1188, -0.2584, -0.3606, -0.7548, [0] * 9, 0.706, 1.4612, 1.0485, 1.3094, 3.0762, 24.6094, [0] * 4]
    water, river = np.diag([1, 0.5, 1, 1]), 1.2096 * (np.diag([1, 1, 0], -1) - np.diag([0.5, 1, 1, 1]))
    power = np.r_[[0] * 8, -1.5204, [0] * 4, 0.6562, 1.3125, [0.6562] * 3, 1.3125, 0.5991, 0.3424, 0.6367, 1.1813]
    matrix = np.vstack([np.hstack([-water, water, np.zeros((4, 1)), river, np.zeros((4, 6)), river]), power])
    rhs, lower = np.array([-0.1186, -0.0004, -3.8689, -1.5629, -1.4612]), 2.0 * (np.arange(23) == 8)
    supply = [0.2734, 1.0391, 1.0547, 0.7812, 0.3906, 3.9062]
    upper = np.r_[8.0078, 0.8203, 2.5391, 1.4648, [0] * 4, 2, [np.inf] * 4, supply, 0.6641, 0.8086, 1.3406, 2.0508]
    places = np.nonzero(matrix)
    program = Program(
        [Structure(4, 23, np.zeros(5, dtype=bool), Terms.of(Part.MATRIX, matrix[places], *places))],
        np.zeros(0),
        np.ones(4),
    )
    data, future = (
        Data(matrix[places], rhs, cost, 0 * cost, lower, upper, np.zeros(1)),
        CostToGo.zero(4)._replace(hessian=hessian[:4, :4]),
    )
    status, found = by_conic_solver(program, 0, data, future, "clarabel", 1e-11)[:2]
    point = cp.Variable(23, bounds=[lower, upper])
    reference = cp.Problem(cp.Minimize(cp.quad_form(point, hessian) / 2 + cost @ point), [matrix @ point == rhs])
    assert status == Status.SOLVED
    assert found @ hessian @ found / 2 + cost @ found == pytest.approx(reference.solve(cp.SCS, eps=1e-10), rel=1e-7)


@pytest.mark.slow
def test_the_callback_for_other_devices_gives_the_same(monkeypatch):
    stage = RandomStage(5, n_cases=4)
    value = stage.value("quadratic")[0]
    expected = stage.solve(value).value
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    np.testing.assert_array_equal(stage.solve(value).value, expected)
