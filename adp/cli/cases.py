"""The commands on cases: `cases`, `init`, `check` and `export`."""

import os
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import adp
from adp.cases.catalogue import FOLDER, case_path, list_cases
from adp.cli import options as o
from adp.cli.terminal import say, say_json
from adp.formats.reading import read_bytes
from markov.errors import InputError, unknown
from policies.classes.table import BASELINE


def cases(as_json: o.Json = False) -> None:
    """List the built-in cases. Their inflows are synthetic."""
    if as_json:
        say_json(list_cases())
    else:
        say(*(f"{name:17}{description}" for name, description in list_cases().items()))


def init(
    target: Annotated[Path, Argument(help="The .toml file to write, or a folder for case.toml.")] = Path("case.toml"),
    source: Annotated[str | None, Option("--from", metavar="CASE", help="Copy this built-in case.")] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Write a commented case to start from, or a copy of a built-in one with its data files."""
    from adp.cases.casefile import files_of
    from adp.formats.writing import require_unused, write_together

    if source is not None and source not in list_cases():
        raise InputError(unknown("case", source, list_cases()))
    target = target if target.suffix.lower() == ".toml" else target / "case.toml"
    main, *others = files_of(FOLDER / "template" / "case.toml" if source is None else case_path(source))
    if target.name in (file.name for file in others):
        raise InputError(f"the case needs another file named {target.name}; choose a different name")
    contents = {target: read_bytes(main)} | {target.parent / file.name: read_bytes(file) for file in others}
    require_unused(
        [path for path in contents if not (path.is_file() and read_bytes(path) == contents[path])], overwrite
    )
    write_together(contents)
    say(f"Wrote {', '.join(map(os.fspath, contents))}", f"Next: adp check {target}, then adp compare {target}")


def check(
    case: o.Case,
    inflows: o.Inflows = None,
    columns: o.Columns = None,
    changes: o.Changes = None,
    relax: o.Relax = False,
    decimal: o.DecimalMark = None,
    day_first: o.DayFirst = None,
    time_zone: o.TimeZone = None,
    stamps: o.Stamps = None,
    as_json: o.Json = False,
) -> None:
    """Validate a case, solve it myopically on a few paths, and summarise it. Or show how a data file is read."""
    from collections import Counter

    from adp.cases.inventory import described, inventory
    from adp.cases.loading import changed_system, is_exchange_format
    from adp.formats.tables.containers import archive_of

    reading: dict[str, Any] = {"decimal": decimal, "day_first": day_first, "time_zone": time_zone, "stamps": stamps}
    if archive_of(case) or (
        Path(case).is_file() and not is_exchange_format(case) and Path(case).suffix.lower() != ".toml"
    ):
        frame = adp.read_series(case, o.column_names(columns), **reading)
        found = {"data": described(frame, case), "notes": frame.attrs["notes"]}
        return say_json(found) if as_json else _say_data(*found.values())
    if given := [name for name, value in reading.items() if value is not None]:
        raise InputError(
            f"{given[0]} is an option for a data file; in a case, write it beside the `file` that needs it"
        )
    problem = o.load(case, inflows, columns, changes, relax, None)
    graph = problem.graph
    program = problem.program
    facts: dict[str, Any] = {"case": problem.name, "sense": problem.sense, "unit": problem.unit}
    system = None if is_exchange_format(case) else changed_system(case, inflows, o.changed_fields(columns, changes))
    facts |= {"components": dict(Counter(component.section for component in system.components))} if system else {}
    data, notes = inventory(system) if system else ([], [])
    facts |= {"stages": graph.n_stages, "nodes": graph.n_nodes, "outcomes": len(graph.values), "rows": program.n_rows}
    facts |= {"columns": program.n_columns, "states": problem.state_names, "random": list(graph.fields)}
    facts |= {"design": list(problem.design), "historical paths": len(problem.history or ()), "notes": problem.notes}
    adp.simulate(adp.train(problem, BASELINE), 4)
    if as_json:
        say_json(facts | {"data": data})
        return
    say(f"{case} is valid.")
    for key, value in facts.items():
        if key == "notes" or not value:
            continue
        if isinstance(value, dict):
            value = [f"{count} {kind}" for kind, count in value.items()]
        if isinstance(value, list):
            value = ", ".join([*value[:20], "..."] if len(value) > 20 else value)
        say(f"  {key}: {value}")
    _say_data(data, list(dict.fromkeys([*notes, *problem.notes])))


def _say_data(data: Any, notes: Any) -> None:
    for row in data:
        unit = f" in {row['unit']}" if row["unit"] else ""
        use = f", for {row['for']}" if "for" in row else ""
        say(
            f"  {row['file']}: {row['column']}{unit}{use}: "
            f"{row['values']:,} values, {row['from']} to {row['to']}, mean {row['mean']:,.6g}"
        )
    say(*notes)


def export(
    case: o.Case,
    target: Annotated[Path, Argument(help="The .sof.json or .sof.json.gz file to write.")],
    inflows: o.Inflows = None,
    columns: o.Columns = None,
    changes: o.Changes = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Write a case as StochOptFormat, for other solvers."""
    from adp.formats.writing import require_unused

    require_unused([target], overwrite)
    adp.write_sof(o.load(case, inflows, columns, changes, False, None), target)
    say(f"Wrote {target}")
