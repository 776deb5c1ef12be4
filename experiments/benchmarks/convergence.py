"""How fast the gap closes on cases of real size, and what more cores would bring."""

import cProfile
import functools
import os
import pstats
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from brazil_model import brazil
from common import save_figure
from public_data import new_zealand

import adp

CASES = {
    "uruguay-merit (synthetic)": functools.partial(adp.load_case, "uruguay-merit"),
    "uruguay-daily (synthetic)": functools.partial(adp.load_case, "uruguay-daily"),
    "New Zealand": new_zealand,
    "Brazil, 120 stages, autoregressive": functools.partial(brazil, 120, "autoregressive"),
}


def gap_against_time(quick: bool) -> list[dict]:
    """One run a case, resumed after each estimate of the gap, which the clock leaves out."""
    rows = []
    for name, load in CASES.items():
        problem, policy = load(), None
        for iterations in (30, 100) if quick else (30, 100, 300, 1000):
            policy = adp.train(problem, iterations=iterations, gap_paths=40, resume=policy)
            training = policy.training
            gap = {"gap %": 100 * training.gap.estimate, "at most %": 100 * training.gap.upper_limit}
            rows.append({"work": name, "iterations": iterations, "seconds": training.seconds} | gap)
    return rows


def plot_gaps(table: pd.DataFrame, path: Path) -> None:
    plt.figure(figsize=(6.4, 3.8))
    for (name, own), colour in zip(table.groupby("work", sort=False), ("#0072B2", "#E69F00", "#009E73", "#CC79A7")):
        plt.loglog(own["seconds"], own["gap %"], "o-", label=name, color=colour)
        plt.fill_between(own["seconds"], own["gap %"], own["at most %"], alpha=0.2, color=colour, linewidth=0)
    for axis in (plt.gca().xaxis, plt.gca().yaxis):
        axis.set_major_formatter("{x:g}")
    plt.gca().set(xlabel="seconds of training on two cores", ylabel="gap, %")
    plt.legend(frameon=False, fontsize=8)
    save_figure(path, "The gap of cuts after 30 to 1,000 iterations, with its 95% limit")


def _on_threads(count: int, problem: adp.Problem, iterations: int) -> adp.Training:
    os.environ["ADP_THREADS"] = str(count)
    return adp.train(problem, iterations=iterations, gap_paths=0).training


def many_cores(quick: bool) -> list[dict]:
    """A model of the speed-up. What runs outside the shared blocks is serial, and a step has only so many blocks.

    It is fitted to a profile on one thread, and checked on two.
    """
    rows = []
    for name, problem, iterations in (("New Zealand", new_zealand(), 200), ("Brazil, 120 stages", brazil(120), 400)):
        iterations = iterations // 4 if quick else iterations
        _on_threads(1, problem, 2)
        one, two = (_on_threads(count, problem, iterations) for count in (1, 2))
        with cProfile.Profile() as profile:
            _on_threads(1, problem, iterations)
        calls = pstats.Stats(profile).get_stats_profile()
        blocks, steps, paths = (calls.func_profiles[own] for own in ("by_simplex", "_evaluate", "follow_some"))
        shared = (blocks.cumtime + paths.cumtime) / calls.total_tt
        width = int(blocks.ncalls) / int(steps.ncalls)
        model = {f"model, {n} cores": 1 / (1 - shared + shared / min(n, max(width, 2))) for n in (2, 64)}
        found = {"measured, 2 cores": one.seconds / two.seconds, "same": one.bound == two.bound}
        rows.append({"work": name, "serial share": 1 - shared, "blocks a step": width} | found | model)
    return rows
