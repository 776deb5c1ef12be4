"""Many runs over cases, parameters, policies and seeds, which a restart does not repeat."""

import hashlib
import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from adp.cluster import completed_tasks
from adp.evaluation.simulation import estimate_cost
from adp.files import write_atomically
from adp.json_trees import parse_json, without_nan
from adp.model.problem import Problem
from adp.policy import Policy
from adp.progress import report
from adp.saving.problems import encode_definition
from adp.training.train import options_of, train
from markov.errors import InputError, require_count, unknown
from markov.reading.files import PathLike, read_text

FORMAT, VERSION = "jax-adp sweep part", 1
_RESULTS = ("mean", "stderr", "bound", "predicted", "train_seconds", "stage_solves", "fallbacks")
Run = dict[str, Any]


def sweep(
    problems: Problem | Mapping[str, Problem],
    policies: Sequence[str] = ("cuts",),
    *,
    design: Mapping[str, Sequence[float]] | None = None,
    seeds: Sequence[int] = (0,),
    paths: int = 1000,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    folder: PathLike | None = None,
    client: Any = None,
) -> pd.DataFrame:
    """Train and evaluate every combination, and return one row for each. Runs with one seed share their paths.

    Parameters
    ----------
    problems
        One, or several by label.
    design
        For each design quantity, the values to try.
    options
        For each policy, options of `train`.
    folder
        Where each finished run is kept. A later call takes from there whatever it would only repeat.
    client
        A Dask client or a scheduler's address. Without one, all runs in this process, with the same results.
    """
    cases = {problems.name: problems} if isinstance(problems, Problem) else dict(problems)
    design, options = design or {}, options or {}
    require_count("the number of paths", paths)
    for policy in options.keys() - set(policies):
        raise InputError("options: " + unknown("policy to train", policy, policies))
    for policy in policies:
        options_of(policy)
    designs = [dict(zip(design, map(float, values))) for values in itertools.product(*design.values())]
    for problem, changes in itertools.product(cases.values(), designs):
        problem.with_design(changes)
    runs: list[Run] = [
        {
            "case": case,
            "design": changes,
            "policy": policy,
            "seed": int(seed),
            "paths": paths,
            "options": dict(options.get(policy, {})),
        }
        for case, changes, policy, seed in itertools.product(cases, designs, policies, seeds)
    ]
    digests = {
        case: _digest([encode_definition(own._definition), own._definition.settings]) for case, own in cases.items()
    }
    files = [None if folder is None else Path(folder) / f"{_digest([digests[run['case']], run])}.json" for run in runs]
    results = {index: _read_part(file) for index, file in enumerate(files) if file is not None and file.exists()}
    waiting = [index for index in range(len(runs)) if index not in results]
    for place, result in completed_tasks(_run, cases, [runs[index] for index in waiting], client if waiting else None):
        index = waiting[place]
        if (file := files[index]) is not None:
            part = {"format": FORMAT, "version": VERSION, "run": runs[index], "result": result}
            write_atomically(file, json.dumps(part, default=repr).encode())
        results[index] = result
        report("sweep", len(results), len(runs))
    rows = [
        {"case": run["case"], **run["design"], "policy": run["policy"], "seed": run["seed"], **results[index]}
        for index, run in enumerate(runs)
    ]
    return pd.DataFrame(rows)


def _digest(tree: Any) -> str:
    def stand_in(value: Any) -> str:
        if isinstance(value, np.ndarray):
            return hashlib.sha256(value.tobytes()).hexdigest()
        # A trained policy's repr names it, but does not tell one from another.
        return (
            _digest([np.asarray(leaf) for leaf in jax.tree.leaves(value.values)])
            if isinstance(value, Policy)
            else repr(value)
        )

    return hashlib.sha256(json.dumps(tree, sort_keys=True, default=stand_in).encode()).hexdigest()[:24]


def _read_part(file: Path) -> Run:
    part = parse_json(read_text(file), file)
    is_ours = isinstance(part, dict) and (part.get("format"), part.get("version")) == (FORMAT, VERSION)
    if not is_ours or not isinstance(part.get("result"), dict) or part["result"].keys() != set(_RESULTS):
        raise InputError(f"{file} is not a {FORMAT} of version {VERSION}; delete it to repeat that run")
    return part["result"]


def _run(cases: dict[str, Problem], run: Run) -> Run:
    policy = train(cases[run["case"]].with_design(run["design"]), run["policy"], seed=run["seed"], **run["options"])
    estimate = estimate_cost(policy, run["paths"], seed=run["seed"])
    found = policy.training._summary() | {"mean": estimate.mean, "stderr": estimate.stderr}
    return without_nan({key: found[key] for key in _RESULTS})
