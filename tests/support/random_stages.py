"""Seeded stage problems, and their optima by CVXPY, which shares no code with the solvers under test."""

import cvxpy as cp
import numpy as np

import adp


class OwnNetwork(adp.Neural):
    """The solvers cannot know what it computes, so it goes the way of a user's family."""

    def __call__(self, state):
        return super().__call__(state)


class RandomStage:
    """Has free variables, one-sided bounds, a redundant row and tied costs. Its matrix, costs and sides are random.

    The model is written in `units`, powers of ten up to `spread`; the reference solves it in units of one. States lie
    between 0 and 5, or within a wider `limit` on both sides, which the reference leaves out.
    """

    def __init__(self, seed, n_states=3, n_rows=4, n_columns=9, spread=0, curved=False, n_cases=40, limit=5):
        random = self.random = np.random.default_rng(seed)
        self.n_states, self.curved, self.limit = n_states, curved, limit
        self.units = {
            name: 10.0 ** random.integers(-spread, spread + 1, size)
            for name, size in (("state", n_states), ("row", n_rows), ("column", n_columns), ("cost", ()))
        }
        self.matrix = random.integers(-2, 3, (n_rows, n_columns)) * (random.random((n_rows, n_columns)) < 0.6)
        self.release = random.integers(-1, 2, (n_states, n_columns))
        self.outcomes = {
            "side": random.integers(-3, 4, (n_cases, n_rows))
            + random.normal(size=(n_cases, n_rows)) * (np.arange(n_cases) % 2)[:, None],
            "price": random.integers(-2, 3, (n_cases, n_columns)).astype(float),
            "gain": random.choice([0.5, 1.0, 1.5], (n_cases, n_columns)),
            "cap": random.integers(0, 4, (n_cases, n_columns)).astype(float),
        }
        self.states = np.clip(random.uniform(-1, 6, (n_cases, n_states)), 0, 5)
        lower = 0 if limit == 5 else -limit
        state = adp.State("x", self.units["state"], lower * self.units["state"], limit * self.units["state"])
        parameters = {name: cp.Parameter(array.shape[1:], name=name) for name, array in self.outcomes.items()}
        decisions = cp.Variable(n_columns, name="z") / self.units["column"]
        cost, rows = self._model(
            state.incoming / self.units["state"],
            state.outgoing / self.units["state"],
            decisions,
            parameters,
            self.units["row"],
        )
        self.problem = adp.Problem(adp.Stage(self.units["cost"] * cost, rows), state, adp.independent(self.outcomes, 2))

    def _model(self, incoming, outgoing, z, given, row_units):
        n_rows = len(self.matrix)
        miss, loss, free = cp.Variable(n_rows), cp.Variable(self.n_states), cp.Variable()
        activity = cp.multiply(row_units, self.matrix @ cp.multiply(given["gain"], z) + miss - given["side"])
        rows = [
            activity[::2] == 0,
            activity[1::2] <= 0,
            2 * activity[0] == 0,
            free == cp.sum(z),
            z >= 0,
            z <= given["cap"],
        ]
        rows.append(outgoing == incoming + self.release @ z + loss)
        cost = given["price"] @ z + 5 * cp.norm1(miss) + 7 * cp.norm1(loss) + free / 2
        return cost + (
            cp.sum_squares(z[:3] - 1) + cp.quad_form(z[2:4], np.array([[2, 1], [1, 2]])) if self.curved else 0
        ), rows

    def value(self, kind, n_flat=1):
        """A value function in the model's units, and as a CVXPY function in units of one."""
        random = self.random
        size = self.n_states
        state = self.units["state"]
        cost = self.units["cost"]
        if kind == "quadratic":
            root = random.normal(size=(size, size)) * (np.arange(size) >= n_flat)[:, None]
            slope = np.clip(random.normal(size=size) * 3, -6, 6)
            family = adp.Quadratic(root, slope, np.zeros(()), np.array(cost), np.zeros(size), state)
            return family, lambda x: cp.sum_squares(root @ x) / 2 + slope @ x
        if kind == "additive":
            return self._additive()
        if kind in ("neural", "own"):
            return self._network(OwnNetwork if kind == "own" else adp.Neural)
        points = random.uniform(0, 5, (kind, size))
        points[1::2] = points[::2][: kind // 2] + 1e-7 * random.normal(size=(kind // 2, size))
        slopes, intercepts = points - 4, -(points**2).sum(axis=1) / 2
        return adp.Cuts.of(cost * slopes / state, cost * intercepts), lambda x: cp.max(slopes @ x + intercepts)

    def _additive(self):
        """Its knots are in no order, some repeat, and some have no jump."""
        random, state, cost = self.random, self.units["state"], self.units["cost"]
        directions = random.integers(-1, 3, (2, self.n_states)).astype(float)
        shape = self.n_states + 2, 6
        knots, jumps = random.integers(0, 12, shape) / 2, random.random(shape) * (random.random(shape) < 0.7)
        slope, units = random.uniform(-4, 0, self.n_states), np.append(state, [1, 1])[:, None]

        def additive(x):
            arguments = cp.hstack([x, directions @ x])
            return 3 + slope @ x + sum(jumps[:, k] @ cp.pos(arguments - knots[:, k]) for k in range(6))

        leaves = np.array(3 * cost), cost * slope / state, directions / state, knots * units, cost * jumps / units
        return adp.Additive(*leaves), additive

    def _network(self, family):
        size, state = self.n_states, self.units["state"]
        weights = list(adp.Neural.zero(size, width=6, seed=self.random.integers(1000)).weights)
        weights[0], weights[-1] = weights[0] * self.random.choice([0.3, 1, 8]), self.random.uniform(-2, 2, size)
        first, first_bias, skip, between, second_bias, from_first, from_second, linear = weights

        def network(x):
            hidden = cp.logistic(4 * (first @ (x - 2) + first_bias)) / 4
            deep = cp.logistic(4 * (skip @ (x - 2) + between**2 @ hidden + second_bias)) / 4
            return 2 * (from_first**2 @ hidden + from_second**2 @ deep + linear @ (x - 2))

        return family(tuple(weights), np.zeros(()), np.array(2 * self.units["cost"]), 2 * state, state), network

    def reference(self, cost_to_go):
        """A function from a case and a state to the optimal value, in units of one."""
        incoming = cp.Parameter(self.n_states)
        outgoing = cp.Variable(self.n_states, bounds=[0, 5] if self.limit == 5 else None)
        given = {name: cp.Parameter(array.shape[1:]) for name, array in self.outcomes.items()}
        cost, rows = self._model(
            incoming, outgoing, cp.Variable(self.matrix.shape[1]), given, np.ones(len(self.matrix))
        )
        problem = cp.Problem(cp.Minimize(cost + cost_to_go(outgoing)), rows)

        def optimum(case, state):
            incoming.value = state
            for name, parameter in given.items():
                parameter.value = self.outcomes[name][case]
            if problem.objective.args[0].is_pwl():
                return problem.solve(cp.HIGHS, warm_start=False)
            return problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)

        return optimum

    def solve(self, value, **options):
        return adp.solve(
            self.problem.program, value, self.states * self.units["state"], self.problem.parameters(0), **options
        )
