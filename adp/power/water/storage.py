"""The water in the reservoirs."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from adp.model.stage import State
from adp.power.core.builder import StageBuilder, constants, having, placement
from adp.power.core.component import blaming_field, laid_out


def add_storage(dams: Sequence[Any], stage: StageBuilder, worth: Sequence[float]) -> tuple[State, cp.Expression]:
    """The state, and the water (n_dams,) in hm³ that is taken from it after evaporation."""
    ledger = stage._ledger
    halves = [(ledger.known(dam, "min_storage_hm3")[0, 0] + ledger.known(dam, "storage_hm3")[0, 0]) / 2 for dam in dams]
    initial = [half if dam.initial_hm3 is None else dam.initial_hm3 for dam, half in zip(dams, halves)]
    storage = stage.state("storage_hm3", dams, initial, worth)
    if any(dam.contingent for dam in dams):
        stage.bound("storage_hm3", storage.outgoing, dams, upper="storage_hm3")
        _add_contingent(dams, stage, storage)
    else:
        stage.bound("storage_hm3", storage.outgoing, dams, "min_storage_hm3", "storage_hm3")
    if (values := constants(dams, "final_value_per_hm3")[:, 0]).any():
        ledger.final_values.append(values @ storage.outgoing)
    if guarded := having(dams, "security_hm3"):
        guarded_dams = [dams[row] for row in guarded]
        lack = stage.variable("below_security_hm3", guarded_dams, per_block=False)
        stage.constrain(
            "security level",
            storage.outgoing[guarded] + lack >= stage.quantity(guarded_dams, "security_hm3"),
            guarded_dams,
        )
        stage.add_cost(stage.scaled(constants(guarded_dams, "security_cost_per_hm3"), lack))
    kept = (1 - stage.numbers(dams, "evaporation_per_day")[stage.index, :, :1]) ** (stage.hours.sum() / 24)
    return storage, stage.scaled(kept, storage.incoming) - storage.outgoing


def _add_contingent(dams: Sequence[Any], stage: StageBuilder, storage: State) -> None:
    rows = [row for row, dam in enumerate(dams) for _ in dam.contingent]
    volumes = []
    tranches = [tranche for dam in dams for tranche in dam.contingent]
    for row, tranche in zip(rows, tranches):
        with blaming_field(dams[row], "contingent"):
            volumes.append(laid_out(tranche, "volume_hm3", stage.horizon, stage._ledger.shared.notes)[:, 0])
    drawn = cp.Variable(len(rows), nonneg=True)
    sizes = stage.data("contingent volumes", np.transpose(volumes))
    by_dam = placement(rows, len(dams))
    least = stage.quantity(dams, "min_storage_hm3")
    with_tranches = sorted(set(rows))
    stage.constrain("contingent upper bound", drawn <= sizes, [dams[row] for row in rows])
    stage.constrain("storage_hm3 lower bound", storage.outgoing >= least - by_dam @ sizes, dams)
    stage.constrain(
        "contingent",
        (storage.outgoing + by_dam @ drawn)[with_tranches] >= least[with_tranches],
        [dams[row] for row in with_tranches],
    )
    stage.output("contingent_hm3", (by_dam @ drawn)[with_tranches], [dams[row] for row in with_tranches])
    stage.add_cost(stage.scaled(constants(tranches, "cost_per_hm3"), drawn))
