"""The public ways to read a system. The reading itself is in `adp.formats`."""

from collections.abc import Sequence

from adp.power.core.component import Component
from adp.power.system import System
from markov.handed import PathLike, handed


def read_system(case: PathLike, kinds: Sequence[type[Component]] = ()) -> System:
    """The system in a TOML file, or a built-in one by name. `kinds` are components of your own, by their `section`."""
    return handed("read_system")(case, kinds)


def read_pypsa(folder: PathLike) -> System:
    """The dispatch problem in a folder from PyPSA's `export_to_csv_folder`, with a stage for each snapshot.

    Buses, lines, transformers, lossless links, generators, loads and storage units are read. The system's `notes` name
    every other file, row and column that holds something. Lines, transformers, links and loads are named as "line 7".
    """
    return handed("read_pypsa")(folder)
