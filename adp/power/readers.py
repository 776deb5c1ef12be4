"""The public ways to read a system. The reading itself is in `adp.formats`."""

from collections.abc import Sequence
from typing import Any

from adp.power.core.component import Component
from adp.power.system import System
from markov.handed import PathLike, handed


def read_system(case: PathLike, kinds: Sequence[type[Component]] = ()) -> System:
    """The system in a TOML file, or a built-in one by name. `kinds` are components of your own, by their `section`."""
    return handed("read_system")(case, kinds)


def read_pypsa(folder: Any) -> System:
    """The dispatch problem of a PyPSA network, with a stage for each snapshot.

    `folder` is one from `export_to_csv_folder`, a netCDF file, or the `Network` itself. The system's `notes` name every
    table and column that holds something and is not modelled. Branches, loads and stores are named as "line 7".
    """
    return handed("read_pypsa")(folder)
