"""The command `compare`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import adp
from adp.cli import options as o
from adp.cli.terminal import progress_bars, say, say_frame, say_json
from markov.errors import InputError
from policies.classes.table import DEFAULT_CLASS, DEFAULT_COMPARISON, class_names

# The defaults of --policies and --paths, which are those of `adp.compare`.
_USUAL = ",".join(DEFAULT_COMPARISON)
_USUAL_PATHS = 1000
# A path round a cycle can have thousands of stages, so by default fewer are drawn, to make this many steps in all.
_CYCLE_STEPS = 300_000
# What is recorded for the report is held to this many floats a policy (40 MB), so that a large network fits in memory.
_RECORDED_FLOATS = 5_000_000
# The generation mix and the prices are what the report plots, so they are recorded first; and whatever the budget, if
# they have at most this many entries a stage.
_ESSENTIAL = ("energy_mwh", "balance")
_ESSENTIAL_ENTRIES = 32


def compare(
    case: o.Case = "uruguay",
    policies: Annotated[
        str, Option(help=f"From {', '.join(class_names())}; a saved policy, FILE.adp; or your own rule, FILE.py:NAME.")
    ] = _USUAL,
    paths: o.NPaths = _USUAL_PATHS,
    historical: o.Historical = False,
    inflows: o.Inflows = None,
    columns: o.Columns = None,
    changes: o.Changes = None,
    seed: o.Seed = 0,
    iterations: o.Iterations = None,
    time_limit: o.TimeLimit = None,
    extra: o.Extra = None,
    sensitivities: Annotated[bool, Option("--sensitivities", help="Derivatives in every design quantity.")] = False,
    penalised_bound: Annotated[bool, Option("--penalised-bound", help="A bound from each value function.")] = False,
    relax: o.Relax = False,
    slack_penalty: o.Slack = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write a report page, JSON, CSV files and plots.")] = None,
    overwrite: o.Overwrite = False,
    keep: Annotated[
        Path | None, Option(metavar="DIR", help="Keep each finished policy and result, and never repeat it.")
    ] = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
    risk: o.RiskText = None,
) -> None:
    """Train several policies, and compare them on the same paths, beside perfect foresight."""
    from adp.comparison import is_saved
    from adp.formats.rule_file import names_a_file, read_function
    from adp.formats.writing import require_unused
    from adp.report import folder, summary

    require_unused(folder.report_files(out) if out else [], overwrite)
    names = o.listed(policies)
    rules = {name: read_function(name) for name in names if names_a_file(name)}
    options = o.training_options(
        [name for name in names if name not in rules and not is_saved(name)],
        extra,
        iterations=iterations,
        time_limit=time_limit,
        risk=o.risk_measure(risk),
    )
    problem = o.load(case, inflows, columns, changes, relax, slack_penalty)
    if sensitivities and not problem.design:
        raise InputError(f"{problem.name!r} has no design quantities, so there are no sensitivities")
    entrants = [
        adp.from_function(problem, rules[name][1], name=rules[name][0]) if name in rules else name for name in names
    ]
    if paths == _USUAL_PATHS and problem.graph.is_cyclic:
        fewer = max(_CYCLE_STEPS // problem.graph.n_steps, 10)
        if fewer < paths:
            paths = fewer
            say(
                f"A path round this cycle has {problem.graph.n_steps:,} stages, so {paths} are drawn; "
                "--paths sets another number.",
                error=True,
            )
    model_paths = problem.graph.sample(paths, seed)
    main, other = (o.history_of(problem), model_paths) if historical else (model_paths, problem.history)
    with progress_bars():
        record = _worth_recording(problem, main.nodes.size) if out else False
        shared: dict[str, Any] = {"seed": seed, "time_limit": time_limit, "folder": keep}
        comparison = adp.compare(problem, entrants, main, options=options, record=record, client=scheduler, **shared)
        again = [] if other is None else [adp.compare(problem, comparison.policies, other, **shared)]
        others = tuple(dataclasses.replace(repeat, time_limit=comparison.time_limit) for repeat in again)
        extras = _extras(others[0] if historical else comparison, sensitivities, penalised_bound)
    if as_json:
        say_json(folder.as_json(comparison, others, extras))
    else:
        for shown in (comparison, *others):
            say(summary.as_renderable(shown), "")
        for title, frame in extras.items():
            say(f"{title.capitalize()}, on model paths")
            say_frame(frame)
            say("")
        say(*summary.remarks(comparison))
    if out:
        say(f"Wrote {folder.write_with_extras(out, comparison, others, extras, overwrite)}", error=True)


def _worth_recording(problem: Any, n_steps: int) -> list[str]:
    """As many named quantities as fit a modest table, the generation mix and the prices first."""
    import math

    from policies.readout import choose_wanted

    wanted = choose_wanted(problem._compiled, True)
    chosen = list[str]()
    room = _RECORDED_FLOATS // n_steps
    shapes = wanted.variables | {name: shape for name, shape in wanted.prices.items() if not name.endswith(" bound")}
    for name in sorted(shapes, key=lambda name: name not in _ESSENTIAL):
        size = math.prod(shapes[name])
        if size <= max(room, _ESSENTIAL_ENTRIES if name in _ESSENTIAL else 0):
            chosen.append(name)
            room -= size
    return chosen


def _extras(comparison: Any, sensitivities: bool, penalised_bound: bool) -> dict[str, Any]:
    import pandas as pd

    from adp.analysis.water_values import has_values

    extras = {}
    policies = comparison.policies
    valued = [name for name in comparison.ranking if has_values(policies[name])]
    if (sensitivities or penalised_bound) and not valued:
        raise InputError(f"sensitivities and penalised bounds need a value function; add the policy {DEFAULT_CLASS}")
    if sensitivities:
        name = min(valued, key=lambda name: policies[name].training.bound is None)
        extras["sensitivities"] = adp.sensitivities(policies[name], comparison.paths).reset_index().assign(policy=name)
    if penalised_bound:
        bounds = {
            name: dataclasses.asdict(
                adp.penalised_bound(policies[name], min(len(comparison.paths), 50), seed=comparison.seed)
            )
            for name in valued
        }
        extras["penalised bounds"] = pd.DataFrame.from_dict(bounds, orient="index").rename_axis("policy").reset_index()
    return extras
