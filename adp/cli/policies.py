"""The commands `train`, `simulate` and `decide`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import adp
from adp.cli import options as o
from adp.cli.terminal import progress_bars, say, say_frame, say_json
from markov.errors import InputError, unknown

RiskText = Annotated[
    str | None,
    Option(help="expectation, worst-case, entropic:aversion=A, or avar:tail_fraction=F,tail_weight=W."),
]


def _risk(text: str | None) -> Any:
    if text is None:
        return None
    measures: dict[str, Any] = {
        "expectation": adp.Expectation,
        "worst-case": adp.WorstCase,
        "entropic": adp.Entropic,
        "avar": adp.AVaR,
    }
    name, _, fields = text.partition(":")
    if name not in measures:
        raise InputError(unknown("risk measure", name, measures))
    try:
        return measures[name](**o.assignments("--risk", fields.split(",") if fields else []))
    except TypeError:
        names = [field.name for field in dataclasses.fields(measures[name])]
        raise InputError(f"--risk {text!r}: {name} takes the numbers {names}, as {name}:NAME=VALUE") from None


def train(
    case: o.Case,
    policy: Annotated[str, Option(help="The policy class.")] = "cuts",
    iterations: o.Iterations = None,
    time_limit: o.TimeLimit = None,
    gap: Annotated[float | None, Option(help="Stop once the relative gap is certified to be at most this.")] = None,
    risk: RiskText = None,
    future_bound: Annotated[
        float | None, Option(help="A bound on the future objective, if none can be derived.")
    ] = None,
    extra: o.Extra = None,
    seed: o.Seed = 0,
    inflows: o.Inflows = None,
    columns: o.Columns = None,
    changes: o.Changes = None,
    relax: o.Relax = False,
    slack_penalty: o.Slack = None,
    scheduler: o.Scheduler = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save the policy; cuts also every ten seconds.")] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the cuts in --out, if it exists.")] = False,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Train one policy."""
    from adp.files import require_unused

    if resume and (out is None or policy != "cuts"):
        raise InputError("--resume needs --out FILE, and the policy cuts")
    require_unused([out] if out else [], overwrite or resume)
    if resume and out and not out.exists():
        say(f"{out} does not exist yet, so training starts afresh.", error=True)
    given = {
        "iterations": iterations,
        "time_limit": time_limit,
        "risk": _risk(risk),
        "future_bound": future_bound,
        "client": scheduler,
    }
    given |= {"stop": None if gap is None else adp.CertifiedGap(gap), "checkpoint": out if policy == "cuts" else None}
    options = o.training_options([policy], extra, resume=out if resume and out and out.exists() else None, **given)[
        policy
    ]
    problem = o.load(case, inflows, columns, changes, relax, slack_penalty)
    with progress_bars():
        trained = adp.train(problem, policy, **{"seed": seed} | options)
    if out and policy != "cuts":
        trained.save(out)
    if as_json:
        say_json({"case": problem.name, "policy": policy, "notes": problem.notes} | trained.training._summary())
    else:
        say(*_training_lines(trained), *problem.notes, *[f"Saved {out}"] * bool(out))


def _training_lines(policy: Any) -> list[str]:
    log, unit = policy.training, f" {policy.problem.unit}".rstrip()
    lines = [f"{policy.name} on {policy.problem.name}: {log.iterations:,} iterations in {log.seconds:.1f} s."]
    lines += [f"Stopped by {log.stopped_by}. {log.stage_solves:,} stage solves, {log.fallbacks:,} fallbacks."] * bool(
        log.stopped_by
    )
    if log.bound is not None:
        lines.append(f"Bound: {log.bound:,.10g}{unit}" + f", under {log.risk}" * bool(log.risk))
    elif log.predicted is not None:
        lines.append(f"Predicted: {log.predicted:,.10g}{unit}")
    if gap := log.gap:
        how = f"on {gap.n_paths} paths, with an interval {gap.narrowing:.3g} times narrower by the control variate"
        how = (
            f"at most {max(gap.upper_limit, 0):.3%} with {gap.confidence:.1%} confidence, {how}"
            if gap.stderr
            else "with no sampling error"
        )
        lines.append(f"Gap: {max(gap.estimate, 0):.3%}, {how}.")
    return lines


def simulate(
    policy_file: o.PolicyFile,
    paths: o.NPaths = 1000,
    historical: o.Historical = False,
    paths_file: Annotated[
        Path | None, Option(help="Your own paths: a row a stage, a column a random quantity.")
    ] = None,
    case: Annotated[str | None, Option(help="Refuse the policy unless it was trained on this case.")] = None,
    record: Annotated[str, Option(help="Variables and constraints for --out, with commas; or all, or none.")] = "all",
    seed: o.Seed = 0,
    scheduler: o.Scheduler = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write totals.csv and the tidy stages.csv.")] = None,
    sof_result: Annotated[
        Path | None, Option(metavar="FILE", help="Write the result file for the --case .sof.json.")
    ] = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Replay a saved policy on model paths, on history, or on your own paths."""
    from adp.files import require_unused

    files = [out / name for name in ("totals.csv", "stages.csv", "results.json")] if out else []
    require_unused([*files, *([sof_result] if sof_result else [])], overwrite)
    if historical + bool(paths_file) > 1 or (scheduler and (out or historical or paths_file)):
        raise InputError("choose one of --historical and --paths-file; --scheduler is for model paths without --out")
    if sof_result and not case:
        raise InputError("--sof-result needs --case, the .sof.json file that the policy was trained on")
    policy = adp.load_policy(policy_file, None if case is None else adp.load_case(case, relax=True))
    problem = policy.problem
    given = o.history_of(problem) if historical else adp.read_paths(paths_file, problem) if paths_file else None
    with progress_bars():
        if out or given:
            wanted = bool(out) and (record == "all" if record in ("all", "none") else o.listed(record))
            simulation = adp.simulate(policy, given or paths, seed=seed, record=wanted)
            estimate = simulation.estimate
        else:
            estimate = adp.estimate_cost(policy, paths, seed=seed, client=scheduler)
    source = given.source if given else "model paths"
    result = {"version": 1, "case": problem.name, "policy": policy.name, "paths": source, "unit": problem.unit}
    result |= dataclasses.asdict(estimate) | {"notes": problem.notes}  # type: ignore[arg-type]
    if out:
        _write_simulation(files, simulation, result)
    if sof_result and case:
        adp.write_sof_result(policy, case, sof_result)
    if as_json:
        say_json(result)
    else:
        say(
            f"{policy.name} on {estimate.n:,} {source} of {problem.name}: mean {estimate} {problem.unit}",
            *problem.notes,
        )


def _write_simulation(files: list[Path], simulation: Any, result: dict) -> None:
    import json

    import pandas as pd

    from adp.files import without_nan, write_together
    from adp.report.tables import to_csv

    totals = pd.DataFrame({"total": simulation.totals}).rename_axis("path").reset_index()
    write_together(
        dict(zip(files, (to_csv(totals), to_csv(simulation.to_frame()), json.dumps(without_nan(result)).encode())))
    )


def decide(
    policy_file: o.PolicyFile,
    stage: Annotated[int, Option(min=0, help="From 0.")] = 0,
    state: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Today's state, whole or by entry.")] = None,
    observe: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="What was seen; any value will do.")] = None,
    node: Annotated[str | None, Option(help="The node, if not the one with the nearest outcome.")] = None,
    previous: Annotated[str | None, Option(help="The node before, to narrow the choice.")] = None,
    as_json: o.Json = False,
) -> None:
    """Decide one stage with a saved policy: the dispatch, the prices and the value of what is stored."""
    import pandas as pd

    from adp.model.definition import entry_names

    policy = adp.load_policy(policy_file)
    problem, labels = policy.problem, policy.problem._definition.labels
    if stage and not state:
        raise InputError(f"after stage 0, give the state, as --state NAME=VALUE for each of {problem.state_names[:20]}")
    incoming = _whole("--state", state, problem._definition.states, labels) or None
    found = policy.decide(
        stage, incoming, _whole("--observe", observe, problem.graph.fields, labels), node=node, previous=previous
    )
    tables = {
        "state": dict(zip(problem.state_names, found.state)),
        "water_values": dict(zip(problem.state_names, found.water_values)),
    }
    for kind, arrays in (("variables", found.variables), ("prices", found.prices)):
        entries = (
            zip(entry_names(name, own.shape, labels), own.flat)
            for name, own in arrays.items()
            if as_json or not name.endswith(" bound")
        )
        tables[kind] = {name: value for own in entries for name, value in own if value == value}
    if as_json:
        say_json({"node": found.node, "objective": found.objective, "notes": problem.notes} | tables)
    else:
        say(f"At node {found.node}, the stage's objective is {found.objective:,.8g} {problem.unit}")
        rows = [
            (kind.replace("_", " "), name, float(value)) for kind, own in tables.items() for name, value in own.items()
        ]
        say_frame(pd.DataFrame(rows, columns=["kind", "name", "value"]))
        say(*problem.notes)


def _whole(flag: str, items: list[str] | None, shapes: dict, labels: dict) -> dict[str, Any]:
    """The assignments, with those to single entries such as "storage[north]" gathered into arrays."""
    import numpy as np

    from adp.model.definition import entry_names

    given = o.assignments(flag, items)
    for name, shape in shapes.items():
        entries = entry_names(name, shape, labels)
        if shape and given.keys() & set(entries):
            if missing := [entry for entry in entries if entry not in given]:
                raise InputError(f"{flag} lacks {missing[:20]}")
            given[name] = np.array([given.pop(entry) for entry in entries], dtype=object).reshape(shape).tolist()
    return given
