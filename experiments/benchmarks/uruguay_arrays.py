"""The weekly stage of the case `uruguay` as plain arrays for the peers, in well-scaled units.

The columns are shares of their limits: outgoing storage, turbined flow, spill (per unit of turbine size) and thermal
power. Costs are in millions of USD.
"""

import numpy as np
from public_data import uruguay_record

import adp

STORAGE = np.array([8200.0, 210, 1300, 1500])
TURBINE = np.array([680, 828, 1372.8, 4200])
POWER, WEEK = np.array([155.2, 108, 333, 945]), 168 * 0.0036
_LEAVING = (np.eye(4) - np.diag([1, 1, 0], -1)) * TURBINE * WEEK / STORAGE[:, None]
MATRIX = np.block([[np.eye(4), _LEAVING, _LEAVING, np.zeros((4, 1))], [np.zeros(4), POWER / 2000, np.zeros(4), 1]])
COST = np.append(np.zeros(12), 2000 * 200 * 168 / 1e6)
UPPER = np.array([1.0] * 8 + [np.inf] * 4 + [1.0])


def problem() -> adp.Problem:
    return adp.load_case("uruguay", inflows=uruguay_record())


def arrivals(inflows: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """(..., 5) the right-hand side, but for the incoming storage, for `inflows` (..., 3)."""
    demand = adp.power.read_system("uruguay").component("demand").power_mw
    loads = adp.read_series(demand.file)[demand.column].to_numpy()[weeks] + np.zeros(inflows.shape[:-1])
    water = np.insert(inflows, 1, 0.0, axis=-1) * [1, 1, 1, 0.5] * WEEK / STORAGE
    return np.concatenate([water, loads[..., None] / 2000], axis=-1)
