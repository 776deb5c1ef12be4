"""How time and memory grow, what a second core brings, start-up, and where HiGHS overtakes the simplex."""

import os
import subprocess
import sys
import tempfile

import cvxpy as cp
import numpy as np
import uruguay_arrays as uruguay
from brazil_model import brazil
from common import peak_memory_gb
from measure import in_child, in_turns, timed

import adp


def cascades(
    n_reservoirs: int = 4, n_stages: int = 12, n_outcomes: int = 20, n_blocks: int = 1, is_curved: bool = False
) -> adp.Problem:
    """A synthetic system: rivers of four dams, and five thermal steps. Each load block adds a row and some columns."""
    random = np.random.default_rng(0)
    sizes = random.uniform(2, 8, n_reservoirs)
    water = adp.State("water", sizes / 2, 0, sizes)
    spill = cp.Variable(n_reservoirs, nonneg=True)
    turbined = cp.Variable((n_reservoirs, n_blocks), bounds=[0, 3])
    thermal = cp.Variable((5, n_blocks), bounds=[0, np.outer([0.2] * 4 + [9], np.full(n_blocks, n_reservoirs))])
    leaving = np.eye(n_reservoirs) - np.diag(np.arange(1, n_reservoirs) % 4 > 0, -1)
    rows = [
        water.outgoing
        == water.incoming + cp.Parameter(n_reservoirs, name="inflow") - leaving @ (cp.mean(turbined, axis=1) + spill),
        random.uniform(0.5, 1.5, n_reservoirs) @ turbined + cp.sum(thermal, axis=0)
        == n_reservoirs * random.uniform(2, 2.4, n_blocks),
    ]
    inflows = 0.5 * random.lognormal(0, 0.5, (n_outcomes, 1)) * random.lognormal(0, 0.2, (n_outcomes, n_reservoirs))
    cost = cp.mean(np.array([1, 2, 4, 8, 30]) @ thermal)
    stage = adp.Stage(cost + cp.sum_squares(thermal) / thermal.size if is_curved else cost, rows)
    return adp.Problem(stage, water, adp.independent({"inflow": inflows}, n_stages))


def grown(iterations: int = 100, n_paths: int = 10_000, **sizes: int) -> dict:
    adp.train(problem := cascades(**sizes), iterations=1, gap_paths=0)
    policy = adp.train(problem, iterations=iterations, gap_paths=0, cut_selection=False)
    seconds = timed(lambda: adp.estimate_cost(policy, n_paths))[0]
    training = policy.training
    found = {"train s": training.seconds, "µs a solve": 1e6 * training.seconds / training.stage_solves}
    return found | {
        "fallbacks": training.fallbacks,
        "paths": n_paths,
        "simulate s": seconds,
        "peak GB": peak_memory_gb(),
    }


def growth(quick: bool) -> list[dict]:
    changes = {
        "12 stages, 20 outcomes, 4 reservoirs, 100 cuts": {},
        "120 stages": {"n_stages": 120},
        "200 outcomes": {"n_outcomes": 200},
        "1,000 cuts": {"iterations": 1000},
        "100,000 paths": {"n_paths": 100_000},
        "a million paths": {"n_paths": 1_000_000},
        "40 reservoirs": {"n_reservoirs": 40},
        "160 reservoirs": {"n_reservoirs": 160, "n_paths": 1000},
    }
    return [
        {"work": work} | in_child("scaling.grown", 2, **change)
        for work, change in list(changes.items())[: 2 if quick else None]
    ]


def hand_over(quick: bool) -> list[dict]:
    """Two seconds of training by each back end, as the stage grows by reservoirs or by load blocks."""
    rows = []
    sizes = [(50, 1), (100, 1), (200, 1), (400, 1), (4, 50), (4, 100), (4, 200), (4, 400), (4, 1000), (4, 3000)]
    for backend in ("simplex", "sparse"):
        adp.train(cascades(), iterations=1, gap_paths=0, backend=backend)
    for n_reservoirs, n_blocks in sizes[:1] if quick else sizes:
        problem = cascades(n_reservoirs, 4, 30, n_blocks)
        row = {"work": f"{n_reservoirs} reservoirs, {n_blocks} blocks", "rows": problem.program.n_rows}
        # A dense tableau of a thousand rows would not finish one iteration.
        for backend in ("simplex", "sparse", "highs")[problem.program.n_rows > 500 :]:
            training = adp.train(problem, gap_paths=0, backend=backend, iterations=60, time_limit=2).training
            row[f"`{backend}`"] = 1e6 * training.seconds / training.stage_solves if training.stage_solves else None
        rows.append(row)
    return rows


def threads(quick: bool) -> list[dict]:
    """Threads of our own on two cores. XLA may use both cores on either side."""
    weekly = uruguay.problem()
    monthly = brazil(12)
    daily = adp.load_case("uruguay-battery")
    cuts = adp.train(weekly, iterations=100, gap_paths=0)
    quadratic = adp.train(weekly, "quadratic", draws=1)
    works = {
        "cuts, Brazil, 12 stages": lambda: adp.train(monthly, iterations=400, gap_paths=0).training.bound,
        "cuts, uruguay-battery": lambda: adp.train(daily, iterations=40, gap_paths=0).training.bound,
        "quadratic, uruguay": lambda: adp.train(weekly, "quadratic", draws=3).training.predicted,
        "20,000 paths of cuts, uruguay": lambda: adp.estimate_cost(cuts, 20_000).mean,
        "4,000 paths of quadratic, uruguay": lambda: adp.estimate_cost(quadratic, 4000).mean,
    }
    rows = []
    for name, work in works.items():
        turns = [lambda count=count, work=work: os.environ.update(ADP_THREADS=count) or work() for count in "12"]
        (one, first), (two, second) = in_turns(*turns, rounds=1 if quick else 3)
        rows.append(
            {"work": name, "1 thread s": one, "2 threads s": two, "speed-up": one / two, "same": first == second}
        )
    return rows


def start_up(quick: bool) -> list[dict]:
    """Whole commands, first with empty caches of compiled code and then again."""
    rows = []
    for command in (["--help"], ["compare"]):
        with tempfile.TemporaryDirectory() as folder:
            settings = os.environ | {"XDG_CACHE_HOME": folder, "NUMBA_CACHE_DIR": folder}
            for state in ("cold", "warm"):
                process = subprocess.Popen(
                    [sys.executable, "-m", "adp", *command], env=settings, stdout=subprocess.DEVNULL
                )
                seconds, (_, status, usage) = timed(lambda process=process: os.wait4(process.pid, 0))
                # A child's peak starts from its parent's, which would hide that of --help.
                peak = usage.ru_maxrss / 1e6 if command == ["compare"] else None
                rows.append({"work": f"adp {command[0]}, {state}", "s": seconds, "peak GB": peak, "status": status})
    return rows
