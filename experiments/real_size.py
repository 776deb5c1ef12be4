"""Every class with the same time, on New Zealand and on ten years of Brazil with autoregressive inflows.

Usage: python experiments/real_size.py [--cases new-zealand brazil] [--seconds 120] [--quick]
"""

import time

import pandas as pd
from brazil_model import brazil
from common import arguments, show
from public_data import new_zealand

import adp

CLASSES = ("cuts", "quadratic", "neural", "tuned", "lookahead", "myopic")
CASES = {"new-zealand": new_zealand, "brazil": lambda: brazil(120, "autoregressive")}


def race(problem: adp.Problem, seconds: float, n_paths: int) -> pd.DataFrame:
    """In millions, on common paths that no training sees. `lookahead` is slow to follow, so it gets a tenth of them."""
    paths, rows, reference = problem.graph.sample(n_paths), {}, None
    for name in CLASSES:
        started = time.perf_counter()
        policy = adp.train(problem, name, time_limit=seconds)
        elapsed, training = time.perf_counter() - started, policy.training
        run = adp.simulate(policy, paths[: n_paths // 10] if name == "lookahead" else paths)
        reference = run.totals if reference is None else reference
        paired = reference[: len(run.totals)]
        behind = adp.Estimate.of(100 * (run.totals - paired) / paired.mean())
        rows[name] = {"cost": run.estimate.mean / 1e6, "% over cuts": behind.mean, "stderr": behind.stderr}
        rows[name] |= {"bound": training.bound and training.bound / 1e6, "seconds": elapsed}
        rows[name] |= {"iterations": training.iterations, "stopped by": training.stopped_by}
        rows[name] |= {"solves": training.stage_solves, "fallbacks": training.fallbacks + run.fallbacks}
    return pd.DataFrame.from_dict(rows, orient="index")


if __name__ == "__main__":
    given = arguments(
        __doc__,
        cases={"nargs": "+", "choices": list(CASES), "default": list(CASES)},
        seconds={"type": float, "default": 120.0},
    )
    for case in given.cases:
        table = race(CASES[case](), *((10, 100) if given.quick else (given.seconds, 2000)))
        show(table, f"{case}: millions, and paired differences", given.out / f"{case}.csv")
