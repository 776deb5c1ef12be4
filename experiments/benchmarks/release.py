"""This code against a release: the same works in two processes that take turns.

`ADP_RELEASE` is a folder that holds the release, as `git worktree add FOLDER a6f773a` makes. `ADP_WORKS`, a regular
expression, chooses among the works.
"""

import functools
import os
import re
import statistics
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import uruguay_arrays
from brazil_model import brazil
from measure import timed
from public_data import new_zealand
from scaling import cascades

import adp

Work = Callable[[], Any]
PROBLEMS: dict[str, Callable[[], adp.Problem]] = {
    "Uruguay": uruguay_arrays.problem,
    "New Zealand": new_zealand,
    "uruguay-merit": lambda: adp.load_case("uruguay-merit"),
    "uruguay-daily": lambda: adp.load_case("uruguay-daily"),
    "Brazil": lambda: brazil(12),
    "Brazil, 120 stages": lambda: brazil(120),
    "Brazil, autoregressive": lambda: brazil(120, "autoregressive"),
    "4 reservoirs": cascades,
    "40 reservoirs": lambda: cascades(40),
    "200 outcomes": lambda: cascades(n_outcomes=200),
    "400 rows": lambda: cascades(4, 6, 10, 400),
}


@functools.cache
def problem(case: str) -> adp.Problem:
    return PROBLEMS[case]()


@functools.cache
def policy(case: str, name: str) -> adp.Policy:
    options = {"cuts": {"iterations": 100, "gap_paths": 0}, "quadratic": {"iterations": 1}}
    return adp.train(problem(case), name, **options[name])


def training(case: str, name: str = "cuts", **options: Any) -> Work:
    options = {"gap_paths": 0} | options if name == "cuts" else options
    return lambda: adp.train(problem(case), name, **options)


def simulation(case: str, name: str, n_paths: int, **options: Any) -> Work:
    return lambda: adp.simulate(policy(case, name), n_paths, **options)


def solves() -> None:
    cuts = policy("Brazil", "cuts").values.take(4)
    states = problem("Brazil").initial_state * np.linspace(0.2, 1, 400)[:, None, None]
    with jax.enable_x64():
        np.asarray(adp.solve(problem("Brazil").program, cuts, states, problem("Brazil").parameters(4)).value)


@functools.cache
def gradient_program() -> Callable:
    paths = problem("Uruguay").graph.sample(100)
    return jax.jit(jax.grad(lambda values: adp.rollout(problem("Uruguay"), values, paths).totals.mean()))


def gradients() -> None:
    with jax.enable_x64():
        for _ in range(5):
            jax.block_until_ready(gradient_program()(policy("Uruguay", "quadratic").values))


def episodes() -> None:
    environment = adp.environment(problem("uruguay-merit"), 1000)
    environment.reset(seed=0)
    for actions in np.random.default_rng(0).uniform(-1, 1, (52, *environment.action_space.shape)):
        environment.step(actions)


WORKS: dict[str, Work] = {
    "cuts, uruguay-merit": training("uruguay-merit", iterations=400),
    "cuts, uruguay-daily": training("uruguay-daily", iterations=70),
    "cuts, New Zealand": training("New Zealand", iterations=70),
    "cuts, Brazil": training("Brazil", iterations=400),
    "cuts, Brazil, 120 stages": training("Brazil, 120 stages", iterations=40),
    "cuts, Brazil, autoregressive": training("Brazil, autoregressive", iterations=200),
    "cuts, 4 reservoirs": training("4 reservoirs", iterations=1000),
    "cuts, 40 reservoirs": training("40 reservoirs", iterations=100),
    "cuts, 200 outcomes": training("200 outcomes", iterations=100),
    "cuts, 400 rows": training("400 rows", iterations=10),
    "cuts with the gap, uruguay-merit": training("uruguay-merit", iterations=100, gap_paths=40),
    "quadratic, Uruguay": training("Uruguay", "quadratic"),
    "quadratic, 40 reservoirs": training("40 reservoirs", "quadratic"),
    "simulate cuts, Uruguay": simulation("Uruguay", "cuts", 4000),
    "simulate quadratic, Uruguay": simulation("Uruguay", "quadratic", 4000),
    "simulate cuts, New Zealand": simulation("New Zealand", "cuts", 500),
    "simulate quadratic, New Zealand": simulation("New Zealand", "quadratic", 500),
    "simulate and record, Brazil": simulation("Brazil", "cuts", 500, record=True),
    "simulate and record, Brazil, 120 stages": simulation("Brazil, 120 stages", "cuts", 100, record=True),
    "estimate_cost, 4 reservoirs": lambda: adp.estimate_cost(policy("4 reservoirs", "cuts"), 50_000),
    "solve, Brazil": solves,
    "a rollout's gradient, Uruguay": gradients,
    "foresight, Uruguay": lambda: adp.foresight(problem("Uruguay"), 1000),
    "foresight, New Zealand": lambda: adp.foresight(problem("New Zealand"), 40),
    "penalised bound, Uruguay": lambda: adp.penalised_bound(policy("Uruguay", "cuts"), 100),
    "environment, uruguay-merit": episodes,
}


def against_release(quick: bool) -> list[dict]:
    """Each work's median time on either side, after one call that compiles and prepares."""
    if "ADP_RELEASE" not in os.environ:
        return [{"work": "ADP_RELEASE is not set"}]
    here = Path(__file__).parent
    workers = [
        subprocess.Popen(
            [sys.executable, __file__],
            env=os.environ | {"PYTHONPATH": os.pathsep.join([str(root), str(here.parent)])},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for root in (here.parents[1], os.environ["ADP_RELEASE"])
    ]

    def seconds(worker: subprocess.Popen, work: str) -> float:
        print(work, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    rows = []
    for work in filter(re.compile(os.environ.get("ADP_WORKS", "")).search, WORKS):
        _, *rounds = ([seconds(worker, work) for worker in workers] for _ in range(2 if quick else 4))
        ours, released = map(statistics.median, zip(*rounds))
        rows.append({"work": work, "s": ours, "the release's s": released, "time ratio": ours / released})
        print(rows[-1], file=sys.stderr)
    for worker in workers:
        worker.communicate()
    return rows


def compile_times(quick: bool) -> list[dict]:
    """What the first simulation of a shape takes beyond a later one. Run it twice with `JAX_COMPILATION_CACHE_DIR`."""
    compiling = []

    def note(event: str, duration: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compiling.append(duration)

    # The first simulation of a process also loads the custom call.
    adp.simulate(policy("4 reservoirs", "cuts"), 2, engine="jax")
    jax.monitoring.register_event_duration_secs_listener(note)
    rows = []
    for case in ("4 reservoirs", "Uruguay", "New Zealand"):
        for name in ("cuts", "quadratic"):
            work = functools.partial(adp.simulate, policy(case, name), 100, engine="jax")
            compiling.clear()
            first, later = timed(work)[0], timed(work)[0]
            rows.append({"work": f"{name}, {case}", "added s": first - later, "of which XLA s": sum(compiling)})
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(timed(WORKS[line.strip()])[0], flush=True)
