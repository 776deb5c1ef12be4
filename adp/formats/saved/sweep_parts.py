"""The finished runs of a sweep, a file each, named by all that their results depend on."""

import hashlib
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from adp.formats.json_trees import parse_json
from adp.formats.reading import read_text
from adp.formats.saved.problems import encode_definition
from adp.formats.writing import write_atomically
from markov.errors import InputError
from policies.policy import BasePolicy
from policies.problem.definition import Definition

# Every part states these, so that a foreign file or one of another version is never taken for a result.
FORMAT = "jax-adp sweep part"
VERSION = 1
# The figures that are kept of a run. A part with other keys is refused, so changing them changes the format.
RESULTS = ("mean", "stderr", "bound", "predicted", "train_seconds", "stage_solves", "fallbacks")
# A run's settings, or its results, by name.
Run = dict[str, Any]


def problem_digest(definition: Definition) -> str:
    tree = encode_definition(definition)
    # A correction that touches the problem changes the rest, and one that does not must leave its parts their names.
    del tree["revision"]
    # These follow from the rest, and earlier releases did not have them.
    del tree["directions"], tree["expands_implied"]
    return _digest([tree, definition.settings])


def part_name(problem: str, run: Run) -> str:
    """`problem` is a `problem_digest`."""
    return f"{_digest([problem, run])}.json"


def write_part(file: Path, run: Run, result: Run) -> None:
    part = {"format": FORMAT, "version": VERSION, "run": run, "result": result}
    write_atomically(file, json.dumps(part, default=repr).encode())


def _digest(tree: Any) -> str:
    def stand_in(value: Any) -> str:
        if isinstance(value, np.ndarray):
            return hashlib.sha256(value.tobytes()).hexdigest()
        # A trained policy's repr names it, but does not tell one from another.
        return (
            _digest([np.asarray(leaf) for leaf in jax.tree.leaves(value.values)])
            if isinstance(value, BasePolicy)
            else repr(value)
        )

    return hashlib.sha256(json.dumps(tree, sort_keys=True, default=stand_in).encode()).hexdigest()[:24]


def read_part(file: Path) -> Run:
    part = parse_json(read_text(file), file)
    is_ours = isinstance(part, dict) and (part.get("format"), part.get("version")) == (FORMAT, VERSION)
    if not is_ours or not isinstance(part.get("result"), dict) or part["result"].keys() != set(RESULTS):
        raise InputError(f"{file} is not a {FORMAT} of version {VERSION}; delete it to repeat that run")
    return part["result"]
