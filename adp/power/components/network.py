"""Areas or buses, and what links them."""

from collections.abc import Sequence
from typing import Self

import cvxpy as cp
import numpy as np
from pydantic import model_validator
from scipy.sparse.csgraph import connected_components

from adp.power.core.builder import StageBuilder, constants, having
from adp.power.core.component import Component
from adp.power.core.schema import NonNegative, Number, Positive
from adp.power.core.series import Profile
from markov.door import inside


class Area(Component):
    """An area or a bus: it has its own balance and price. The coordinates serve only to reduce a network."""

    section = "area"
    order = 0

    longitude: Number | None = None
    latitude: Number | None = None

    def add_to(self, stage: StageBuilder) -> None:
        """The builder writes the balances."""


class Line(Component):
    """A line, transformer or link. Its flow is positive from `from_area` to `to_area`.

    Attributes
    ----------
    capacity_mw, reverse_capacity_mw
        Unlimited if left out. The reverse is the forward one by default.
    reactance_pu
        Per unit on any base common to all lines. With it, flows follow the bus angles; without, they are controllable.
    cost_per_mwh
        In either direction.
    """

    section = "line"
    order = 20
    design_fields = ("capacity_mw", "reverse_capacity_mw")

    from_area: str
    to_area: str
    capacity_mw: Profile = None
    reverse_capacity_mw: Profile = None
    reactance_pu: Positive | None = None
    cost_per_mwh: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.from_area == self.to_area:
            raise ValueError(f"from_area and to_area are both {self.to_area!r}")
        return self

    @classmethod
    def add_all(cls, units: Sequence[Self], stage: StageBuilder) -> None:
        flow = stage.variable("flow_mw", units, nonneg=False)
        stage.bound("flow_mw", flow, units, upper="capacity_mw")
        stage.bound("reverse flow_mw", -flow, units, upper="reverse_capacity_mw")
        if rows := sorted(set(having(units, "capacity_mw")) - set(having(units, "reverse_capacity_mw"))):
            stage.constrain(
                "flow_mw lower bound",
                -flow[rows] <= stage.quantity(units, "capacity_mw")[rows],
                [units[row] for row in rows],
            )
        arriving = stage.to_areas(units, "to_area") - stage.to_areas(units, "from_area")
        inside(stage).injections.append(arriving @ flow)
        if rows := [row for row, unit in enumerate(units) if unit.cost_per_mwh]:
            size = cp.Variable((len(rows), len(stage.hours)), nonneg=True)
            stage.constrain("flow size lower bound", cp.vstack([size - flow[rows], size + flow[rows]]) >= 0)
            stage.add_cost(stage.scaled(constants(units, "cost_per_mwh")[rows], size) @ stage.hours)
        if rows := having(units, "reactance_pu"):
            own, ends = [units[row] for row in rows], arriving[:, rows]
            angle = cp.Variable((ends.shape[0], len(stage.hours)))
            references = np.unique(connected_components(ends @ ends.T)[1], return_index=True)[1]
            stage.constrain(
                "reference angle", angle[references] == 0, [inside(stage).shared.areas[row] for row in references]
            )
            stage.constrain(
                "power flow", flow[rows] + stage.scaled(1 / constants(own, "reactance_pu"), ends.T @ angle) == 0, own
            )
