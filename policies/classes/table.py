"""The table of policy classes. Training, saving, comparing and the command line read it, and name no class.

Nothing heavy is imported until a class is used, so that `--help` can list them at once.
"""

import importlib
from typing import TYPE_CHECKING

from markov.errors import InputError, unknown

if TYPE_CHECKING:
    from policies.policy_class import PolicyClass

# Each class's name, and the module that holds its `CLASS`.
CLASSES = {
    "myopic": "policies.classes.myopic",
    "cuts": "policies.classes.cuts.training",
    "quadratic": "policies.classes.quadratic",
    "neural": "policies.classes.neural",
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


def policy_class(name: str) -> "PolicyClass":
    if not isinstance(name, str) or name not in CLASSES:
        raise InputError(unknown("policy", name, CLASSES))
    return importlib.import_module(CLASSES[name]).CLASS
