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
# These fields do not grow with a plant, so plants that agree in them can be merged without changing the optimum.
_SIZELESS = {"name", "area", "technology", "cost_per_mwh", "fuel", "fuel_per_mwh", "emissions_t_per_mwh"}


def reduce_network(system: System, n_areas: int) -> System:
    """Cluster linked, nearby areas, to make a smaller network that stands for a large one.

    Lines inside a cluster go, and parallel ones become one, with their capacities and susceptances added. That relaxes
    the network, so costs tend to fall. Within an area, components that differ only in size become one, named after the
    first; this changes no optimum. It is skipped if other components refer to them by name.

    Parameters
    ----------
    system : System
        The system to reduce.
    n_areas : int
        The number of areas to keep. Each is named after its first member.

    Returns
    -------
    System
        The reduced system, with a note that says so.

    Raises
    ------
    InputError
        If `n_areas` is above the number of areas, or below the number of parts that no line joins.

    Examples
    --------
    >>> system = power.reduce_network(power.read_system("pumped-hydro"), 1)
    >>> sum(isinstance(part, power.Line) for part in system.components)
    0
    """
    require_count("n_areas", n_areas)
    areas = [component for component in system.components if isinstance(component, Area)]
    if n_areas > len(areas):
        raise InputError(f"n_areas = {n_areas}, but {system.name!r} has only {len(areas)} areas")
    labels = _cluster(areas, [component for component in system.components if isinstance(component, Line)], n_areas)
    firsts = dict(zip(labels[::-1], areas[::-1]))
    home = {area.name: firsts[label].name for label, area in zip(labels, areas)}
    may_merge = not any(getattr(component, "plants", 0) or sets_fields(component) for component in system.components)
    groups: dict[Any, list[Any]] = {}
    for original in system.components:
        component = _moved(original, home)
        if component is not None:
            likeness = _likeness(component, system.horizon) if may_merge else None
            groups.setdefault(likeness or id(component), []).append(component)
    return system.replace(
        components=[_merged(group, system.horizon) if len(group) > 1 else group[0] for group in groups.values()],
        notes=(*system.notes, f"The network is reduced from {len(areas):,} areas to {n_areas:,}."),
    )


def _cluster(areas: Sequence[Area], lines: Sequence[Line], count: int) -> np.ndarray:
    """Ward's clusters of the coordinates, or without them of the distances in lines. Each is connected."""
    index = {area.name: place for place, area in enumerate(areas)}
    if strangers := {end for line in lines for end in (line.from_area, line.to_area)} - index.keys():
        raise InputError(f"a line ends in {min(strangers)!r}, which is not an area")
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


def _moved(component: Component, home: dict[str, str]) -> Component | None:
    if isinstance(component, Area):
        return component if home[component.name] == component.name else None
    if isinstance(component, Link | Thermal) and component.other_outputs:
        others: dict[str, float] = {}
        for area, share in component.other_outputs.items():
            others[home[area]] = others.get(home[area], 0.0) + share
        component = component.replace(other_outputs=others)
    if isinstance(component, Link):
        return component.replace(
            from_area=component.from_area and home[component.from_area], to_area=home[component.to_area]
        )
    if isinstance(component, Line):
        ends = {"from_area": home[component.from_area], "to_area": home[component.to_area]}
        return component.replace(**ends) if len(set(ends.values())) == 2 else None
    return (
        component.replace(area=home[component.area])
        if isinstance(component, Connected) and component.area in home
        else component
    )


def _likeness(component: Any, horizon: Horizon) -> tuple | None:
    """Equal for components that can be merged; None for one that cannot."""
    if type(component) is Line:
        is_plain = component.capacity_mw is not None and component.reverse_capacity_mw is None
        is_plain = is_plain and not (component.losses or component.reverse_losses or component.phase_shift_degrees)
        is_plain = is_plain and component.outage_mw is None and component.reverse_outage_mw is None
        key = (
            Line,
            *sorted((component.from_area, component.to_area)),
            component.reactance_pu is None,
            component.cost_per_mwh,
        )
        return key if is_plain else None
    if type(component) not in _SIZES or (
        type(component) is Thermal and component.model_fields_set - _SIZELESS - {*_SIZES[Thermal]}
    ):
        return None
    if (
        any(getattr(component, name) is None for name in _SIZES[type(component)])
        or getattr(component, "inflow_mw", None) is not None
    ):
        return None
    others = {name: value for name, value in component if name not in ("name", *_SIZES[type(component)])}
    is_growing = isinstance(component, Renewable) and not isinstance(component.capacity_mw, float)
    if is_growing or not isinstance(others.get("cost_per_mwh", 0.0), float):
        return None
    sizes = (
        np.array([_size(component, name, horizon) for name in _SIZES[type(component)]])
        if isinstance(component, Battery)
        else 1.0
    )
    # Stores are alike only if their sizes are in proportion.
    return type(component), repr(others), np.round(sizes / (np.max(sizes) or 1.0), 9).tobytes()


def _size(component: Any, name: str, horizon: Horizon) -> np.ndarray:
    value = getattr(component, name)
    return (
        np.full(horizon.block_hours.shape, value) if isinstance(value, float) else values_of(component, name, horizon)
    )


def _merged(group: list[Any], horizon: Horizon) -> Component:
    def total(name: str, weights: Any = 1.0) -> Any:
        summed = (np.stack([_size(member, name, horizon) for member in group], axis=-1) * weights).sum(axis=-1)
        return summed if np.ptp(summed) else float(summed.flat[0])

    first = group[0]
    if isinstance(first, Line):
        reactance = first.reactance_pu and 1 / sum(1 / line.reactance_pu for line in group)
        return first.replace(capacity_mw=total("capacity_mw"), reactance_pu=reactance)
    if isinstance(first, Renewable):
        shares = np.array([plant.capacity_mw for plant in group]) / (total("capacity_mw") or 1.0)
        return first.replace(capacity_mw=total("capacity_mw"), availability=total("availability", shares))
    return first.replace(**{name: total(name) for name in _SIZES[type(first)]})
