"""The command `sweep`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import adp
from adp.cli import options as o
from adp.cli.terminal import progress_bars, say, say_frame, say_json
from markov.errors import InputError
from policies.classes.table import DEFAULT_CLASS


def sweep(
    cases: Annotated[list[str], Argument(metavar="CASE...", help="One or more cases.")],
    policies: o.Policies = DEFAULT_CLASS,
    vary: Annotated[list[str] | None, Option(metavar="QUANTITY=A,B,C", help="Values of a design quantity.")] = None,
    seeds: Annotated[int, Option(min=1, max=100_000, help="How many seeds, from 0.")] = 1,
    paths: o.NPaths = 1000,
    inflows: o.Inflows = None,
    columns: o.Columns = None,
    iterations: o.Iterations = None,
    time_limit: o.TimeLimit = None,
    extra: o.Extra = None,
    scheduler: o.Scheduler = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Keep each finished run, and never repeat it.")] = None,
    as_json: o.Json = False,
) -> None:
    """Run every combination of cases, design values, policies and seeds."""
    from markov.graphs.outcomes import finite_array

    listed = [f"{name}=[{values}]" for name, _, values in (item.partition("=") for item in vary or [])]
    design = {
        name: finite_array(f"--vary {name}", values).ravel().tolist()
        for name, values in o.assignments("--vary", listed).items()
    }
    if not all(design.values()):
        raise InputError(f"--vary {vary}: expected QUANTITY=A,B,C")
    names = o.listed(policies)
    problems = {case: o.load(case, inflows, columns, None, False, None) for case in cases}
    options = o.training_options(names, extra, iterations=iterations, time_limit=time_limit)
    with progress_bars():
        frame = adp.sweep(
            problems,
            names,
            design=design,
            seeds=range(seeds),
            paths=paths,
            options=options,
            folder=out,
            client=scheduler,
        )
    notes = list(dict.fromkeys(note for problem in problems.values() for note in problem.notes))
    if as_json:
        say_json({"runs": frame.to_dict("records"), "notes": notes})
    else:
        say_frame(frame.drop(columns=["predicted", "stage_solves", "fallbacks"]))
        say(*notes)
