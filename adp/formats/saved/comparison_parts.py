"""The finished steps of a comparison, a file each, named by all that their results depend on."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from adp.formats.saved.archive import opened_archive, write_archive
from adp.formats.saved.sweep_parts import part_name, problem_digest
from markov.consistency import expect
from markov.graphs.paths import Paths
from policies.evaluation.simulation import BaseSimulation
from policies.problem.definition import Definition

FORMAT, VERSION = "jax-adp comparison part", 1
# What is kept of a simulation. Its policy has a file of its own, and its paths are in the file's name.
_SIMULATION = tuple(field.name for field in dataclasses.fields(BaseSimulation) if field.name not in ("policy", "paths"))


class Parts:
    """The files in `folder` for one problem on some `paths`. Without a folder, no file has a place."""

    def __init__(self, folder: Path | None, definition: Definition, paths: Paths) -> None:
        self.folder = folder
        self.n_paths = len(paths)
        self._problem = "" if folder is None else problem_digest(definition)
        self._paths = [np.asarray(paths.nodes), np.asarray(paths.values)]

    def file(self, label: str, kind: str, key: dict[str, Any], has_paths: bool = True) -> Path | None:
        """Where the part of this `kind` belongs. `key` holds whatever else it depends on."""
        if self.folder is None:
            return None
        digest = part_name(self._problem, key | {"paths": self._paths if has_paths else None}).removesuffix(".json")
        return self.folder / f"{re.sub(r'[^A-Za-z0-9_-]', '_', label)[:40]}-{digest}.{kind}"

    def read(self, file: Path | None) -> dict[str, Any] | None:
        """What `write` kept; None if it has not."""
        if file is None or not file.exists():
            return None
        with opened_archive(file, FORMAT, VERSION) as tree:
            fields = tree["fields"]
            expect(
                fields.keys() in (set(_SIMULATION), {"totals"}) and fields["totals"].shape == (self.n_paths,),
                "the result",
            )
            return fields

    def write(self, file: Path | None, result: BaseSimulation | np.ndarray) -> None:
        """A simulation, or the totals (n_paths,) of foresight."""
        if file is not None:
            fields = (
                {"totals": result}
                if isinstance(result, np.ndarray)
                else {name: getattr(result, name) for name in _SIMULATION}
            )
            write_archive(file, {"format": FORMAT, "version": VERSION, "fields": fields})
