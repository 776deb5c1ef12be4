"""A smaller network that stands for a large one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path
from sklearn.cluster import AgglomerativeClustering

from adp.power.components.load import Demand
from adp.power.components.network import Area, Line, Link
from adp.power.components.renewable import Renewable
from adp.power.components.storage import Battery, PumpedHydro
from adp.power.core.component import Component, Connected, values_of
from adp.power.core.horizon import Horizon
from adp.power.core.source import sets_fields
from adp.power.system import System
from adp.power.thermal.plants import Thermal
from markov.errors import InputError, require_count

# For each kind that can be merged, the fields that add up. A thermal plant may set only these and the sizeless ones.
_SIZES: dict[type, tuple[str, ...]] = {
    Demand: ("power_mw",),
    Renewable: ("capacity_mw", "availability"),
    Thermal: ("capacity_mw", "min_mw"),
    Battery: ("energy_mwh", "charge_mw", "discharge_mw", "initial_mwh", "min_energy_mwh"),
}
_SIZES[PumpedHydro] = _SIZES[Battery]
_SIZELESS = {"name", "area", "technology", "cost_per_mwh", "fuel", "fuel_per_mwh", "emissions_t_per_mwh"}


def reduce_network(system: System, n_areas: int) -> System:
    """Cluster linked, nearby areas into `n_areas`, each named after its first member.

    Lines inside a cluster go, and parallel ones become one, with their capacities and susceptances added. That relaxes
    the network, so costs tend to fall. Within an area, components that differ only in size become one, named after the
    first; this changes no optimum. It is skipped if other components refer to them by name.
    """
    require_count("n_areas", n_areas)
    areas = [own for own in system.components if isinstance(own, Area)]
    if n_areas > len(areas):
        raise InputError(f"n_areas = {n_areas}, but {system.name!r} has only {len(areas)} areas")
    labels = _cluster(areas, [own for own in system.components if isinstance(own, Line)], n_areas)
    firsts = dict(zip(labels[::-1], areas[::-1]))
    home = {area.name: firsts[label].name for label, area in zip(labels, areas)}
    may_merge = not any(getattr(own, "plants", 0) or sets_fields(own) for own in system.components)
    groups: dict[Any, list[Any]] = {}
    for own in (_moved(own, home) for own in system.components):
        if own is not None:
            groups.setdefault((may_merge and _likeness(own, system.horizon)) or id(own), []).append(own)
    return system.replace(
        components=[_merged(own, system.horizon) if len(own) > 1 else own[0] for own in groups.values()],
        notes=(*system.notes, f"The network is reduced from {len(areas):,} areas to {n_areas:,}."),
    )


def _cluster(areas: Sequence[Area], lines: Sequence[Line], count: int) -> np.ndarray:
    """Ward's clusters of the coordinates, or without them of the distances in lines. Each is connected."""
    index = {area.name: place for place, area in enumerate(areas)}
    for name in {end for line in lines for end in (line.from_area, line.to_area)} - index.keys():
        raise InputError(f"a line ends in {name!r}, which is not an area")
    ends = np.array([(index[line.from_area], index[line.to_area]) for line in lines], dtype=np.int32).reshape(-1, 2)
    links = sparse.csr_matrix((np.ones(len(lines)), tuple(ends.T)), shape=(len(areas),) * 2)
    n_islands, island = connected_components(links, directed=False)
    if count < n_islands:
        raise InputError(f"n_areas = {count}, but the network has {n_islands} parts that no line joins")
    if count == n_islands:
        return island
    if all(None not in (area.longitude, area.latitude) for area in areas):
        longitudes, latitudes = np.array([(area.longitude, area.latitude) for area in areas]).T
        points = np.column_stack([longitudes * np.cos(np.radians(latitudes.mean())), latitudes])
    else:
        points = np.minimum(shortest_path(links, directed=False, unweighted=True), len(areas))
    # Islands are linked here only to satisfy the library, and set so far apart that they never join.
    apart = 1e3 * (1 + np.ptp(points)) * len(areas) * island
    bridges = np.unique(island, return_index=True)[1]
    links = links + sparse.csr_matrix((np.ones(n_islands), (0 * bridges, bridges)), shape=links.shape)
    return AgglomerativeClustering(count, connectivity=links).fit_predict(np.column_stack([points, apart]))


def _moved(own: Component, home: dict[str, str]) -> Component | None:
    if isinstance(own, Area):
        return own if home[own.name] == own.name else None
    if isinstance(own, Link):
        others: dict[str, float] = {}
        for area, share in own.other_outputs.items():
            others[home[area]] = others.get(home[area], 0.0) + share
        return own.replace(
            from_area=own.from_area and home[own.from_area], to_area=home[own.to_area], other_outputs=others
        )
    if isinstance(own, Line):
        ends = {"from_area": home[own.from_area], "to_area": home[own.to_area]}
        return own.replace(**ends) if len(set(ends.values())) == 2 else None
    return own.replace(area=home[own.area]) if isinstance(own, Connected) and own.area in home else own


def _likeness(own: Any, horizon: Horizon) -> tuple | None:
    """Equal for components that can be merged; None for one that cannot."""
    if type(own) is Line:
        is_plain = own.capacity_mw is not None and own.reverse_capacity_mw is None
        is_plain = is_plain and not (own.losses or own.reverse_losses or own.phase_shift_degrees)
        is_plain = is_plain and own.outage_mw is None and own.reverse_outage_mw is None
        key = (Line, *sorted((own.from_area, own.to_area)), own.reactance_pu is None, own.cost_per_mwh)
        return key if is_plain else None
    if type(own) not in _SIZES or (type(own) is Thermal and own.model_fields_set - _SIZELESS - {*_SIZES[Thermal]}):
        return None
    if any(getattr(own, name) is None for name in _SIZES[type(own)]) or getattr(own, "inflow_mw", None) is not None:
        return None
    others = {name: value for name, value in own if name not in ("name", *_SIZES[type(own)])}
    if not isinstance(others.get("cost_per_mwh", 0.0), float):
        return None
    sizes = np.array([_size(own, name, horizon) for name in _SIZES[type(own)]]) if isinstance(own, Battery) else 1.0
    # Stores are alike only if their sizes are in proportion.
    return type(own), repr(others), np.round(sizes / (np.max(sizes) or 1.0), 9).tobytes()


def _size(own: Any, name: str, horizon: Horizon) -> np.ndarray:
    value = getattr(own, name)
    return np.full(horizon.block_hours.shape, value) if isinstance(value, float) else values_of(own, name, horizon)


def _merged(group: list[Any], horizon: Horizon) -> Component:
    def total(name: str, weights: Any = 1.0) -> Any:
        summed = (np.stack([_size(own, name, horizon) for own in group], axis=-1) * weights).sum(axis=-1)
        return summed if np.ptp(summed) else float(summed.flat[0])

    first = group[0]
    if isinstance(first, Line):
        reactance = first.reactance_pu and 1 / sum(1 / line.reactance_pu for line in group)
        return first.replace(capacity_mw=total("capacity_mw"), reactance_pu=reactance)
    if isinstance(first, Renewable):
        shares = np.array([own.capacity_mw for own in group]) / (total("capacity_mw") or 1.0)
        return first.replace(capacity_mw=total("capacity_mw"), availability=total("availability", shares))
    return first.replace(**{name: total(name) for name in _SIZES[type(first)]})
