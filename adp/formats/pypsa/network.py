"""A system from a PyPSA CSV folder."""

from pathlib import Path
from typing import Any

import numpy as np

from adp.formats.pypsa.folder import Folder, Row
from adp.power.components.load import Demand
from adp.power.components.network import Area, Line
from adp.power.components.renewable import Renewable
from adp.power.components.storage import Battery, PumpedHydro
from adp.power.components.thermal import Thermal
from adp.power.core.component import Component
from adp.power.core.horizon import Horizon
from adp.power.system import System
from markov.errors import InputError, unknown
from markov.handed import PathLike

# Ω/km, from PyPSA's standard line types.
_LINE_TYPES = {
    "Al/St 240/40 2-bundle 220.0": 0.301,
    "Al/St 240/40 3-bundle 300.0": 0.265,
    "Al/St 240/40 4-bundle 380.0": 0.246,
}
_BASE_MVA = 100.0


def read_pypsa(folder: PathLike) -> System:
    """`adp.power.read_pypsa`."""
    tables = Folder(Path(folder))
    voltages = {row.name: row.number("v_nom", 1.0) for row in tables.rows("buses")}
    if not voltages:
        raise InputError(f"{folder} has no buses.csv with a bus in it; give a folder from PyPSA's export_to_csv_folder")
    types = _LINE_TYPES | {row.name: row.number("x_per_length", 0.0) for row in tables.rows("line_types")}
    taken = {row.name for row in tables.rows("generators")}
    makers = {
        "buses": lambda row: Area(name=row.name, longitude=row.number("x", None), latitude=row.number("y", None)),
        "lines": lambda row: _line(row, voltages, types),
        "transformers": _transformer,
        "links": _link,
        "generators": lambda row: _generator(row, tables.hours),
        "loads": lambda row: Demand(name=f"load {row.name}", area=row.text("bus"), power_mw=row.series("p_set", 0.0)),
        "storage_units": lambda row: _storage(row, row.name + " storage" * (row.name in taken)),
    }
    components: list[Component | None] = []
    for kind, make in makers.items():
        for row in tables.rows(kind):
            with row.blaming():
                components.append(make(row) if row.flag("active", True) else None)
    return System(
        name=Path(folder).resolve().name,
        currency="EUR",
        horizon=Horizon(stages=len(tables.hours), hours=tables.hours.tolist()),
        components=[own for own in components if own is not None],
        notes=tables.not_modelled(),
        origin=str(folder),
    )


def _branch(row: Row, kind: str, reactance_on_one_mva: float) -> Line:
    return Line(
        name=f"{kind} {row.name}",
        from_area=row.text("bus0"),
        to_area=row.text("bus1"),
        capacity_mw=row.number("s_nom", 0.0) * row.series("s_max_pu", 1.0),
        reactance_pu=_BASE_MVA * reactance_on_one_mva,
    )


def _line(row: Row, voltages: dict[str, float], types: dict[str, float]) -> Line:
    ohms = row.number("x", 0.0)
    length = row.number("length", 0.0)
    n_parallel = row.number("num_parallel", 1.0)
    if kind := row.text("type"):
        if kind not in types:
            raise InputError(unknown("line type", kind, types) + "; list its x_per_length in line_types.csv")
        ohms = types[kind] * length / n_parallel if n_parallel else 0.0
    if (bus := row.text("bus0")) not in voltages or not voltages[bus] > 0:
        raise InputError(f"bus0 = {bus!r} is not a bus with a positive v_nom")
    return _branch(row, "line", ohms / voltages[bus] ** 2)


def _transformer(row: Row) -> Line:
    if row.text("type") or not row.number("s_nom", 0.0) > 0:
        raise InputError("give its x and a positive s_nom, and no standard type")
    return _branch(row, "transformer", row.number("x", 0.0) * row.number("tap_ratio", 1.0) / row.number("s_nom", 0.0))


def _link(row: Row) -> Line | None:
    size = row.number("p_nom", 0.0)
    least = row.series("p_min_pu", 0.0)
    cost = row.number("marginal_cost", 0.0)
    is_plain = np.all(row.series("efficiency", 1.0) == 1) and np.all(least <= 0) and not row.text("bus2")
    if not is_plain or (cost and np.any(least)):
        row.leave_out("links with losses, minima, a third bus, or a cost in both directions")
        return None
    return Line(
        name=f"link {row.name}",
        from_area=row.text("bus0"),
        to_area=row.text("bus1"),
        capacity_mw=size * row.series("p_max_pu", 1.0),
        reverse_capacity_mw=0.0 - size * least,
        cost_per_mwh=cost,
    )


def _generator(row: Row, hours: np.ndarray) -> Component:
    size = row.number("p_nom", 0.0)
    most = row.series("p_max_pu", 1.0)
    least = row.series("p_min_pu", 0.0)
    common: dict[str, Any] = {"name": row.name, "area": row.text("bus"), "technology": row.text("carrier") or None}
    fields: dict[str, Any] = {}
    for side in ("up", "down"):
        if (share := row.number(f"ramp_limit_{side}", None)) is not None:
            fields[f"ramp_{side}_mw_per_h"] = share * size / hours.mean()
    if row.flag("committable", False):
        fields["start_cost"] = row.number("start_up_cost", 0.0)
        fields |= {f"min_{side}_h": row.number(f"min_{side}_time", 0.0) * hours.mean() for side in ("up", "down")}
    cost = row.series("marginal_cost", 0.0)
    if np.ndim(most) and not fields and not np.any(least):
        return Renewable(**common, capacity_mw=size, availability=most, cost_per_mwh=cost)
    return Thermal(**common, **fields, capacity_mw=size * most, min_mw=size * least, cost_per_mwh=cost)


def _storage(row: Row, name: str) -> Component:
    size, carrier = row.number("p_nom", 0.0), row.text("carrier")
    return (PumpedHydro if "pump" in carrier.lower() or carrier == "PHS" else Battery)(
        name=name,
        area=row.text("bus"),
        technology=carrier or None,
        energy_mwh=size * row.number("max_hours", 1.0),
        charge_mw=0.0 - size * row.series("p_min_pu", -1.0),
        discharge_mw=size * row.series("p_max_pu", 1.0),
        initial_mwh=row.number("state_of_charge_initial", 0.0),
        charge_efficiency=row.number("efficiency_store", 1.0),
        discharge_efficiency=row.number("efficiency_dispatch", 1.0),
        cost_per_mwh=row.series("marginal_cost", 0.0),
    )
