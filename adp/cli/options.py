"""The options that several commands share, and how they are read."""

import dataclasses
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import adp
from markov.errors import InputError, unknown
from policies.classes.table import class_names

if TYPE_CHECKING:
    from policies.problem.base import BaseProblem

# Each alias is one argument or option, declared once so that every command spells and explains it alike.
Case = Annotated[
    str, Argument(metavar="CASE", help="A built-in name (see `adp cases`), or a .toml, .sof.json or SMPS .sto file.")
]
Policies = Annotated[str, Option(help=f"From {', '.join(class_names())}.")]
PolicyFile = Annotated[Path, Argument(metavar="POLICY", help="A file from `adp train --out`.")]
Inflows = Annotated[Path | None, Option(help="A record of inflows to use in place of the case's own.")]
Columns = Annotated[str | None, Option(help="Columns to read, renamed if needed: bonete=APORTE-BONETE,palmar")]
DecimalMark = Annotated[str | None, Option(help="The decimal mark, where a data file leaves it open.")]
DayFirst = Annotated[bool | None, Option("--day-first/--month-first", help="The order in its dates, likewise.")]
TimeZone = Annotated[str | None, Option(help="The zone in which a data file's days are counted: Europe/Berlin")]
Stamps = Annotated[str | None, Option(metavar="start|end", help="Which end of its interval a row's time marks.")]
Changes = Annotated[
    list[str] | None, Option("--set", metavar="COMPONENT.FIELD=VALUE", help="Change a field of the case.")
]
Relax = Annotated[bool, Option("--relax", help="Solve the continuous relaxation of an integer model.")]
Slack = Annotated[float | None, Option(help="Let constraints be violated at this cost a unit.")]
Seed = Annotated[int, Option(min=0, help="Fixes training and the paths.")]
Iterations = Annotated[int | None, Option(min=1, help="Stop after this many in all, in place of the default rule.")]
TimeLimit = Annotated[float | None, Option(metavar="SECONDS", help="Stop training a policy after this long.")]
Extra = Annotated[
    list[str] | None, Option("--option", metavar="[POLICY.]NAME=VALUE", help="Another option of training.")
]
NPaths = Annotated[int, Option("--paths", min=1, help="How many model paths.")]
Historical = Annotated[bool, Option("--historical", help="Replay the record's years, or the validation scenarios.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to share the work with.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing results.")]


RiskText = Annotated[
    str | None,
    Option(
        help="expectation, worst-case, entropic:aversion=A, avar:tail_fraction=F,tail_weight=W, "
        "chi-squared:radius=R or wasserstein:radius=R."
    ),
]


def risk_measure(text: str | None) -> Any:
    if text is None:
        return None
    measures: dict[str, Any] = {
        "expectation": adp.Expectation,
        "worst-case": adp.WorstCase,
        "entropic": adp.Entropic,
        "avar": adp.AVaR,
        "chi-squared": adp.ChiSquared,
        "wasserstein": adp.Wasserstein,
    }
    name, _, fields = text.partition(":")
    if name not in measures:
        raise InputError(unknown("risk measure", name, measures))
    try:
        return measures[name](**assignments("--risk", fields.split(",") if fields else []))
    except TypeError:
        names = [field.name for field in dataclasses.fields(measures[name])]
        raise InputError(f"--risk {text!r}: {name} takes the numbers {names}, as {name}:NAME=VALUE") from None


def assignments(flag: str, items: list[str] | None) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is read as TOML, or else as text."""
    pairs = {}
    for item in items or []:
        name, sign, text = item.partition("=")
        if not sign or name.strip() in pairs:
            raise InputError(f"{flag} {item!r}: expected NAME=VALUE, with each name once")
        try:
            pairs[name.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            pairs[name.strip()] = text
    return pairs


def column_names(columns: str | None) -> dict[str, str] | None:
    """The headings to read by their new names, from "name=HEADING,other"."""
    if columns is None:
        return None
    items = [item.split("=") for item in columns.split(",")]
    return {parts[0].strip(): parts[-1].strip() for parts in items}


def listed(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def changed_fields(columns: str | None, changes: list[str] | None) -> dict[str, Any]:
    return assignments("--set", changes) | ({} if columns is None else {"inflows.columns": column_names(columns)})


def load(
    case: str, inflows: Path | None, columns: str | None, changes: list[str] | None, relax: bool, slack: float | None
) -> "BaseProblem":
    problem = adp.load_case(case, inflows=inflows, changes=changed_fields(columns, changes), relax=relax)
    return problem if slack is None else problem.with_slacks(slack)


def training_options(policies: list[str], extra: list[str] | None, **common: Any) -> dict[str, dict[str, Any]]:
    """Each policy's options. One that names no policy goes to all that take it, and some must."""
    from adp.training.train import options_of

    allowed = {policy: options_of(policy) for policy in policies}
    options: dict[str, dict[str, Any]] = {policy: {} for policy in policies}
    given = {name: value for name, value in common.items() if value is not None} | assignments("--option", extra)
    for key, value in given.items():
        target, _, name = key.replace("-", "_").rpartition(".")
        takers = [policy for policy in policies if target in ("", policy) and allowed[policy].takes(name)]
        if not takers:
            names = {policy: list(allowed[policy]) for policy in policies}
            raise InputError(
                f"the option {key!r} applies to none of the policies {policies}, whose options are {names}"
            )
        for policy in takers:
            options[policy][name] = value
    return options


def history_of(problem: "BaseProblem") -> Any:
    if problem.history is None:
        raise InputError(
            f"{problem.name!r} has no history to replay: that needs inflows as its only uncertainty, "
            "or validation scenarios"
        )
    return problem.history
