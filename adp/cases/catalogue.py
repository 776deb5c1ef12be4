"""Finding the built-in cases. Nothing heavy is imported here, so that listing them is instant."""

import os
import tomllib
from pathlib import Path

from adp.formats.reading import read_text
from markov.errors import InputError, unknown

# The built-in cases ship as data files beside this module.
FOLDER = Path(__file__).parent


def list_cases() -> dict[str, str]:
    """List the built-in cases.

    Returns
    -------
    dict of str to str
        Each case's description, by the name that `load_case` takes.

    Examples
    --------
    >>> "uruguay" in adp.list_cases()
    True
    """
    paths = sorted(FOLDER.glob("*.toml"), key=lambda path: path.stem)
    heads = {path.stem: tomllib.loads(read_text(path)) for path in paths}
    return {name: head["description"] for name, head in heads.items() if "horizon" in head}


def case_path(case: str | os.PathLike[str]) -> Path:
    """The file of a built-in name, or the given path."""
    if isinstance(case, str) and not any(mark in case for mark in "./\\"):
        if case not in list_cases():
            raise InputError(
                unknown("case", case, list_cases()) + " (a file's name must end in .toml, .sof.json or .sto)"
            )
        return FOLDER / f"{case}.toml"
    return Path(case)
