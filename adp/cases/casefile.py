"""A system from a TOML case file. docs/guides/case-files.md is the reference."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from adp.formats.json_trees import check_nesting
from adp.formats.reading import read_text
from adp.power.components.constraint import Constraint
from adp.power.components.emissions import Quota
from adp.power.components.load import Deficit, Demand, Surplus
from adp.power.components.network import Area, Line, Link
from adp.power.components.renewable import Renewable
from adp.power.components.reserve import Reserve
from adp.power.components.storage import Battery, PumpedHydro
from adp.power.components.trade import Export, Import
from adp.power.core.component import Component
from adp.power.core.horizon import Horizon
from adp.power.sources.chains import Chain, LoadGrowth
from adp.power.sources.forecast_error import ForecastError
from adp.power.sources.inflows import Inflows
from adp.power.sources.market import MarketPrices
from adp.power.sources.scenarios import Clusters, Noise, Tree
from adp.power.system import System
from adp.power.thermal.plants import Fuel, Thermal
from adp.power.water.parts import Canal, FinalValue, Hydro, Junction, Pump, Reservoir
from markov import limits
from markov.errors import InputError, blaming, unknown

# The newest format of case file that is understood. A later one is refused, since it might be misread.
VERSION = 1
# The components that a case file may hold, each under its `section`.
KINDS: tuple[type[Component], ...] = (
    *(Area, Line, Demand, Hydro, Thermal, Fuel, Renewable, Battery, PumpedHydro, Import, Export, Deficit, Surplus),
    *(Junction, Reservoir, Canal, Pump, FinalValue, Link),
    *(Reserve, Quota, Constraint, Inflows, Chain, Clusters, Tree, Noise, LoadGrowth, ForecastError, MarketPrices),
)
# The top-level keys that are fields of the `System` itself, and so are not looked up as components.
_HEAD = ("name", "description", "currency", "objective", "notes", "settings")


def read_case_file(path: Path, kinds: Sequence[type[Component]]) -> System:
    return _read(path, {kind.section: kind for kind in (*KINDS, *kinds)}, is_nested=False)


def files_of(path: Path) -> list[Path]:
    """A case file, and all the files that it names."""
    named: list[Path] = []
    tree = _located(_parse(path), path.parent, named)
    named += [path.parent / name for name in tree.get("include", [])]
    files = [path]
    for file in named:
        files += files_of(file) if file.suffix == ".toml" else [file]
    return list(dict.fromkeys(files))


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path)
    limits.check_limit(f"characters in {path}", len(text), limits.CASE_CHARACTERS, "move long series to CSV files")
    try:
        tree = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested deeper than the limit of {limits.NESTING} levels") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    version = check_nesting(tree, path).pop("version", VERSION)
    if type(version) is not int or not 1 <= version <= VERSION:
        raise InputError(
            f"{path}: version = {version!r}: this jax-adp reads version {VERSION}; write that number, or upgrade"
        )
    return tree


def _located(tree: Any, folder: Path, named: list[Path]) -> Any:
    """`tree` with every `file` taken relative to the case's folder, and listed in `named`."""
    if isinstance(tree, list):
        return [_located(item, folder, named) for item in tree]
    if not isinstance(tree, dict):
        return tree
    located = {key: _located(item, folder, named) for key, item in tree.items()}
    if isinstance(tree.get("file"), str):
        named.append(folder / tree["file"].replace("\\", "/"))
        located["file"] = str(named[-1])
    return located


def _read(path: Path, kinds: dict[str, type[Component]], is_nested: bool) -> System:
    tree = _located(_parse(path), path.parent, [])
    included = tree.pop("include", [])
    components = []
    notes = []
    if not isinstance(included, list) or not all(isinstance(name, str) for name in included):
        raise InputError(f'{path}: include = {included!r:.80}: expected a list of files, such as ["plants.toml"]')
    for part in (path.parent / name for name in included):
        included_tree = _located(_parse(part), part.parent, [])
        notes += _listed(included_tree.pop("notes", []))
        components += _components(part, included_tree, kinds, (), is_nested)
    components += _components(path, tree, kinds, (*_HEAD, "horizon", "include", "version"), is_nested)
    with blaming(path):
        if not isinstance(tree.get("horizon"), dict):
            raise InputError("the table [horizon] is missing")
        head: dict[str, Any] = {"name": path.stem} | {key: tree[key] for key in _HEAD if key in tree}
        head["notes"] = _listed(head.get("notes", [])) + notes
        return System(horizon=Horizon(**tree["horizon"]), components=components, origin=str(path), **head)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _components(
    path: Path, tree: dict[str, Any], kinds: dict[str, type[Component]], others: Sequence[str], is_nested: bool
) -> list[Component]:
    components = []
    with blaming(path):
        for section in (key for key in tree if key not in others):
            if section not in kinds:
                raise InputError(unknown("key", section, [*kinds, *others]))
            for fields in _listed(tree[section]):
                if not isinstance(fields, dict):
                    raise InputError(f"{section} = {fields!r:.80}: expected a table, under [[{section}]]")
                whole = fields.get("system")
                if kinds[section] is MarketPrices and isinstance(whole, dict):
                    if is_nested or not isinstance(whole.get("file"), str) or len(whole) > 1:
                        raise InputError('market_prices: system must be {file = "..."}, a case without market prices')
                    fields = fields | {"system": _read(Path(whole["file"]), kinds, is_nested=True)}
                components.append(kinds[section](**fields))
    return components
