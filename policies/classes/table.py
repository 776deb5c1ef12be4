"""The table of policy classes. Training, saving, comparing and the command line read it, and name no class.

Nothing heavy is imported until a class is used, so that `--help` can list them at once.
"""

import functools
import importlib
import importlib.metadata
import re
from typing import TYPE_CHECKING

from markov.errors import InputError

if TYPE_CHECKING:
    from policies.policy_class import PolicyClass

# Each class's name, and the module that holds its `CLASS`.
CLASSES = {
    "myopic": "policies.classes.myopic",
    "cuts": "policies.classes.cuts",
    "quadratic": "policies.classes.quadratic",
    "neural": "policies.classes.neural",
    "additive": "policies.classes.additive",
    "tuned": "policies.classes.tuned",
    "grid": "policies.classes.grid",
    "lookahead": "policies.classes.lookahead",
    "scenarios": "policies.classes.scenarios",
    "rule": "policies.classes.rule",
    "schedule": "policies.classes.schedule",
}
DEFAULT_CLASS = "cuts"
BASELINE = "myopic"
DEFAULT_COMPARISON = (BASELINE, "quadratic", DEFAULT_CLASS)


ENTRY_POINTS = "jax_adp.policies"
"""The group of entry points in which other packages list their trainers."""

registered: dict[str, "PolicyClass"] = {}
"""The classes from outside that are in use: those of `adp.register`, and any entry point that has been loaded."""


def add(name: str, kind: "PolicyClass") -> None:
    """Register a class from outside."""
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name):
        raise InputError(f"a policy class's name must be letters, digits, '_' and '-', not {name!r:.80}")
    if name in CLASSES or name == "foresight":
        raise InputError(f"the name {name!r} is taken by jax-adp itself; choose another")
    registered[name] = kind


@functools.cache
def entry_points() -> dict[str, importlib.metadata.EntryPoint]:
    """The trainers that installed packages offer, by name."""
    return {entry.name: entry for entry in importlib.metadata.entry_points(group=ENTRY_POINTS)}


def class_names() -> list[str]:
    """Every class that can be trained, the built-in ones first."""
    return list(dict.fromkeys([*CLASSES, *registered, *entry_points()]))
