"""Brazil's 66 reservoirs, plant by plant: additive values against cuts, and every class on the operator's own files.

Usage: python experiments/brazil_plants.py [--only PART ...] [--seconds S] [--quick]

Policies and results are kept under --out, so the same command with --overwrite goes on where it stopped.
"""

import functools
import os
import signal
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
from common import arguments, show
from public_data import data_file

import adp

sys.path.append(str(Path(__file__).with_name("benchmarks")))

BILLION = 1e9
INFLOW_MODELS = {
    "independent": {"model": "weighted", "n_states": 1},
    "autoregressive": {"model": "multiplicative", "n_outcomes": 20},
}
# `grid` is left out, since it refuses more than a few states. The lookaheads are short, to be simulated in minutes.
CLASSES = {
    "cuts": {"gap_paths": 0},
    "additive": {},
    "quadratic": {},
    "neural": {},
    "tuned": {"start": "additive"},
    "rule": {},
    "lookahead": {"horizon": 4},
    "scenarios": {"horizon": 2, "n_scenarios": 2},
    "schedule": {},
    "myopic": {},
}


def one_block() -> adp.Problem:
    return adp.load_case(data_file("brazil-plants/one-block.toml"))


def kept(file: Path, problem: adp.Problem, name: str, **options: object) -> adp.Policy:
    if not file.exists():
        adp.train(problem, name, **options).save(file)
    return adp.load_policy(file, problem)


def against_cuts(cuts: adp.Policy, additive: adp.Policy, paths: adp.Paths, unit: float) -> dict[str, float]:
    theirs, ours = (adp.simulate(policy, paths, engine="numpy").totals / unit for policy in (cuts, additive))
    saving = adp.Estimate.of(100 * (theirs - ours) / theirs.mean())
    row = {"cuts s": cuts.training.seconds, "bound": cuts.training.bound / unit, "cuts": theirs.mean()}
    row |= {"additive s": additive.training.seconds, "additive": ours.mean()}
    return row | {"predicted": additive.training.predicted / unit, "saving %": saving.mean, "stderr": saving.stderr}


def seeds(given) -> pd.DataFrame:
    """Default `additive` against 800 iterations of cuts, on common paths."""
    problem, rows = one_block(), {}
    paths = problem.graph.sample(50 if given.quick else 2000, seed=77)
    for seed in range(1 if given.quick else 3):
        options = {"iterations": 20 if given.quick else 800, "gap_paths": 0, "seed": seed}
        cuts = kept(given.out / f"cuts-{seed}.adp", problem, "cuts", **options)
        additive = kept(given.out / f"additive-{seed}.adp", problem, "additive", seed=seed)
        rows[seed] = against_cuts(cuts, additive, paths, BILLION)
        print(rows[seed], flush=True)
    return pd.DataFrame(rows).T.rename_axis("seed")


def synthetic(given) -> pd.DataFrame:
    """Thirteen synthetic rivers of four dams, with equal time for both classes. The directions are learned."""
    from scaling import cascades

    problem, rows = cascades(52, 24, 40), {}
    paths = problem.graph.sample(100 if given.quick else 2000, seed=77)
    for name in ("cuts", "additive"):
        adp.train(problem, name, iterations=1)  # This compiles whatever is not compiled yet.
    for seconds in (3,) if given.quick else (10, 40):
        cuts = adp.train(problem, time_limit=seconds, gap_paths=0)
        rows[seconds] = against_cuts(cuts, adp.train(problem, "additive", time_limit=seconds), paths, 1.0)
    return pd.DataFrame(rows).T.rename_axis("seconds")


def every_class(inflow_model: str, given) -> pd.DataFrame:
    """The system from the deck, on model paths and on the record's spans of five years that do not overlap."""
    from newave_deck import brazil_plants

    problem = brazil_plants(data_file("brazil-plants/deck"), **INFLOW_MODELS[inflow_model]).problem()
    shared = {"time_limit": 10 if given.quick else given.seconds, "folder": given.out / inflow_model}
    paths, history = problem.graph.sample(4 if given.quick else 20), problem.history[:: 40 if given.quick else 5]
    policies, failed = {}, []
    for name, options in CLASSES.items():
        # Each class goes alone first, so that one which fails does not end the study. The folder keeps the work.
        try:
            alone = adp.compare(problem, [name], paths, options={name: options}, **shared)
            policies |= adp.compare(problem, alone.policies, history, **shared).policies
        except adp.StageError as error:
            print(f"{name} failed: {str(error)[:200]}", flush=True)
            failed.append(name)
    on_model, on_record = (adp.compare(problem, policies, each, **shared) for each in (paths, history))
    rows = {name: {} for name in [*on_model.ranking, *failed]}
    for name in [*on_model.ranking, "foresight"]:
        rows[name] = {}
        for where, comparison in {"model": on_model, "record": on_record}.items():
            cost = comparison.foresight if name == "foresight" else comparison.simulations[name].estimate
            behind = comparison.difference(name, "cuts")
            rows[name] |= {where: cost.mean, f"{where} behind": behind.mean, f"{where} stderr": behind.stderr}
    rows["bound of cuts"] = {"model": on_model.policies["cuts"].training.bound}
    return (pd.DataFrame(rows, dtype=float).T / BILLION).rename_axis("policy")


def cluster(given) -> pd.DataFrame:
    """Two worker processes train a class each. One is killed on the way, and its class is trained again."""
    from distributed import LocalCluster

    problem, folder = one_block(), given.out / "cluster"
    options = {"cuts": {"iterations": 20, "gap_paths": 0}, "additive": {"iterations": 1, "n_samples": 40}}
    compare = functools.partial(adp.compare, problem, list(options), 4, options=options)
    if folder.exists():
        raise SystemExit(f"{folder} holds a finished run, which would leave the workers nothing to do; remove it")
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as workers, workers.get_client() as client:
        processes = client.run(os.getpid)
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(compare, folder=folder, client=client)
            while not (busy := [address for address, tasks in client.processing().items() if tasks]):
                if running.done():
                    running.result()
                    raise SystemExit("the run ended before a worker could be killed")
                time.sleep(0.1)
            time.sleep(3)
            os.kill(processes[busy[0]], signal.SIGKILL)
            remote = running.result()
    runs = {"one worker killed": remote, "resumed from its folder": compare(folder=folder), "one process": compare()}
    return pd.DataFrame({label: run.to_frame()["mean"] / BILLION for label, run in runs.items()}).T.rename_axis("run")


PARTS = {"seeds": seeds, "synthetic": synthetic, "cluster": cluster}
PARTS |= {name: functools.partial(every_class, name) for name in INFLOW_MODELS}

if __name__ == "__main__":
    parsed = arguments(
        __doc__,
        only={"nargs": "+", "choices": list(PARTS), "default": list(PARTS)},
        seconds={"type": float, "default": 45.0, "help": "each class's training, on the deck"},
    )
    warnings.simplefilter("always", adp.ConvergenceWarning)
    for part in parsed.only:
        show(PARTS[part](parsed), part, parsed.out / f"{part}.csv", 3)
