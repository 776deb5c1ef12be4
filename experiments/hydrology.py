"""Which model of inflows decides best out of sample? Each is fitted on 1909-1984, and its cuts replay 1985-2022.

Usage: python experiments/hydrology.py [--quick]
"""

import numpy as np
import pandas as pd
from common import arguments, show
from public_data import URUGUAY_SITES, data_file

import adp

LAST_FITTED = 1984


def with_states(record: adp.Record, labels: np.ndarray) -> dict:
    labelled = adp.Record(
        np.dstack([record.values, labels]), (*record.sites, "state"), record.first_year, record.source
    )
    return {"record": labelled, "model": "given", "state_column": "state", "columns": None}


def models(whole: adp.Record) -> dict[str, dict]:
    """Fields of the table `inflows`, by label."""
    record = whole.select(list(URUGUAY_SITES))
    nino = whole.select(["nino"]).values[..., 0]
    fast = adp.PCAStates().fit(record.between(1909, LAST_FITTED)).predict(record)
    phase = np.searchsorted(np.quantile(nino[record.years <= LAST_FITTED], [1 / 3, 2 / 3]), nino)
    return {
        "pca": {},
        "one state": {"n_states": 1},
        "kmeans": {"model": "kmeans"},
        "weighted": {"model": "weighted", "weights": {"bonete": 155.2, "palmar": 333, "salto": 945}, "seasonal": True},
        "UTE's states": with_states(record, whole.select(["ute"]).values),
        "pca × El Niño": with_states(record, 5 * phase + fast),
        "slow": {"model": "slow"},
        "multiplicative, 1 lag": {"model": "multiplicative"},
        "multiplicative, 4 lags": {"model": "multiplicative", "lags": 4},
    }


if __name__ == "__main__":
    given, rows = arguments(__doc__), {}
    whole = adp.read_record(
        data_file("uruguay/datosProcHistorico.xlt"), URUGUAY_SITES | {"nino": "ENSO34", "ute": "ESHY1"}
    )
    for case in ("uruguay", "uruguay-merit"):
        totals = {}
        for name, fields in models(whole).items():
            changes = {f"inflows.{key}": value for key, value in (fields | {"fit_until": LAST_FITTED}).items()}
            problem = adp.load_case(case, inflows=whole, changes=changes)
            policy = adp.train(problem, iterations=30 if given.quick else 500, gap_paths=0)
            totals[name] = adp.simulate(policy, problem.history).totals / 1e6
            difference = adp.Estimate.of(totals[name] - totals["pca"])
            rows[case, name] = {"model's bound": policy.training.bound / 1e6, "1985-2022": totals[name].mean()}
            rows[case, name] |= {"less pca": difference.mean, "stderr": difference.stderr}
        rows[case, "foresight"] = {"1985-2022": adp.foresight(problem, problem.history).mean() / 1e6}
    show(pd.DataFrame(rows).T, "Mean annual cost, million USD", given.out / "hydrology.csv")
