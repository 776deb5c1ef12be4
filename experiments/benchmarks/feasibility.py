"""Feasibility cuts on demand, against a whole search beforehand, where the feasible set has few facets and many."""

import cvxpy as cp
import numpy as np
from measure import timed

import adp


def factory(n_products: int, n_stages: int) -> adp.Problem:
    """Demand outgrows two capacities that the products share, so stock must be built up in time."""
    random = np.random.default_rng(1)
    stock = adp.State("stock", np.full(n_products, 5.0), 0, 40)
    made = cp.Variable(n_products, nonneg=True)
    rows = [stock.outgoing == stock.incoming + made - cp.Parameter(n_products, name="demand")]
    rows += [random.uniform(0.5, 1.5, (2, n_products)) @ made <= 5.5 * n_products]
    growth = np.append(np.ones(n_stages - 4), np.linspace(1, 2.5, 4))
    demands = [{"demand": random.uniform(2, 4, (3, n_products)) * factor} for factor in growth]
    return adp.Problem(adp.Stage(cp.sum(made) + 0.1 * cp.sum(stock.outgoing), rows), stock, adp.independent(demands))


def against_search(quick: bool) -> list[dict]:
    """A myopic policy carries the problem with all the cuts that the search finds."""
    adp.train(factory(2, 5))
    rows = []
    for size in [(2, 24), (5, 5)] if quick else [(2, 24), (5, 5), (8, 5), (10, 4)]:
        ours, policy = timed(lambda size=size: adp.train(factory(*size)))
        theirs, other = timed(lambda size=size: adp.train(adp.train(factory(*size), "myopic").problem))
        difference = abs(policy.training.bound / other.training.bound - 1)
        row = {"work": f"{size[0]} products, {size[1]} stages", "default s": ours, "search first s": theirs}
        rows.append(row | {"bounds differ by": difference})
    return rows
