"""How set-up grows with size: from the model to the end of SDDP's first iteration, each in a fresh process."""

import tracemalloc

import cvxpy as cp
import numpy as np
from measure import in_child, timed

import adp


def battery(n_stages: int) -> adp.Problem:
    """Eight Markov prices in each hour."""
    charge, bought = adp.State("charge", 0, 0, 4), cp.Variable(name="bought", bounds=[-1, 1])
    prices = [{"price": [price]} for price in np.linspace(20, 90, 8)]
    graph = adp.markov_chain([prices] * n_stages, 0.6 * np.eye(8) + 0.05, np.full(8, 1 / 8))
    stage = adp.Stage(cp.Parameter(name="price") * bought, [charge.outgoing == charge.incoming + bought])
    return adp.Problem(stage, charge, graph)


def ramping(n_rows: int) -> adp.Problem:
    """One reservoir beside plants with ramp limits, over 100 hours a stage. Each plant brings 100 rows."""
    n_plants, n_hours = n_rows // 100 - 1, 100
    random = np.random.default_rng(0)
    water, hydro = adp.State("water", 50, 0, 100), cp.Variable(n_hours, nonneg=True)
    output = cp.Variable((n_plants, n_hours), bounds=[0, 5])
    rows = [cp.sum(output, axis=0) + hydro == n_plants * random.uniform(2.5, 3.4, n_hours)]
    rows += [cp.diff(output, axis=1) <= 1, cp.sum(output, axis=1) <= 4 * n_hours]
    rows += [water.outgoing <= water.incoming + cp.Parameter(name="inflow") - cp.sum(hydro)]
    stage = adp.Stage(cp.sum(random.uniform(1, 3, n_plants) @ output), rows)
    return adp.Problem(stage, water, adp.independent({"inflow": [0, 40]}, n_stages=3))


def measured(model: str, size: int) -> dict:
    """Set-up ends where the first iteration would begin. Memory is Python's and NumPy's peak, in a second run."""

    class Halt(Exception):
        pass

    class Halting(adp.sddp.GrowingBatches):
        def batch_end(self, iteration: int) -> int:
            raise Halt

    def set_up(size: int) -> adp.Problem:
        problem = globals()[model](size)
        try:
            adp.train(problem, variant=adp.sddp.Variant(schedule=Halting()))
        except Halt:
            return problem
        raise AssertionError("training did not ask its schedule")

    adp.train(globals()[model](200), iterations=1, gap_paths=0)
    seconds, problem = timed(lambda: set_up(size))
    training = adp.train(problem, iterations=1, gap_paths=0).training
    tracemalloc.start()
    set_up(size)
    return {"set-up s": seconds, "set-up MB": tracemalloc.get_traced_memory()[1] / 1e6, "iteration s": training.seconds}


def growth(quick: bool) -> list[dict]:
    rows = []
    for model, unit, size in ("battery", "stages", 876), ("ramping", "rows", 1000):
        sizes = (size // 5, size) if quick else (size, 10 * size)
        small, large = (in_child("set_up.measured", 2, model=model, size=each) for each in sizes)
        rows += [{"work": f"{each:,} {unit}"} | found for each, found in zip(sizes, (small, large))]
        rows.append({"work": f"ratio, in {unit}"} | {key: large[key] / small[key] for key in small})
    return rows
