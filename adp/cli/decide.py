"""The command `decide`."""

from typing import Annotated, Any

from typer import Option

import adp
from adp.cli import options as o
from adp.cli.terminal import say, say_frame, say_json
from markov.door import inside
from markov.errors import InputError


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

    from policies.problem.definition import entry_names

    policy = adp.load_policy(policy_file)
    problem, labels = policy.problem, inside(policy.problem).original.labels
    if stage and not state:
        raise InputError(f"after stage 0, give the state, as --state NAME=VALUE for each of {problem.state_names[:20]}")
    incoming = _whole("--state", state, inside(problem).original.states, labels) or None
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

    from policies.problem.definition import entry_names

    given = o.assignments(flag, items)
    for name, shape in shapes.items():
        entries = entry_names(name, shape, labels)
        if shape and given.keys() & set(entries):
            if missing := [entry for entry in entries if entry not in given]:
                raise InputError(f"{flag} lacks {missing[:20]}")
            given[name] = np.array([given.pop(entry) for entry in entries], dtype=object).reshape(shape).tolist()
    return given
