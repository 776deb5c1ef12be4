"""Does guarding against a wrong distribution pay? Cuts are trained on Uruguay's 1909-1984, and replay 1985-2022.

Usage: python experiments/robustness.py [--quick]
"""

import pandas as pd
from common import arguments, show
from public_data import URUGUAY_SITES, data_file

import adp

LAST_FITTED, N_DRIEST = 1984, 4
# Wasserstein's radius is a distance between inflows, in m³/s.
MEASURES = [adp.Expectation(), *map(adp.ChiSquared, (0.005, 0.02, 0.08)), *map(adp.Wasserstein, (30, 120, 480))]

if __name__ == "__main__":
    given, rows, replays = arguments(__doc__), {}, []
    record = adp.read_record(data_file("uruguay/datosProcHistorico.xlt"), URUGUAY_SITES)
    problem = adp.load_case("uruguay-merit", inflows=record, changes={"inflows.fit_until": LAST_FITTED})
    driest, modelled = adp.foresight(problem, problem.history).argsort()[-N_DRIEST:], problem.graph.sample(1000)
    for risk in MEASURES:
        policy = adp.train(problem, risk=risk, iterations=10 if given.quick else 150, gap_paths=0)
        totals = adp.simulate(policy, problem.history).totals / 1e6
        replays.append(totals)
        change = adp.Estimate.of(totals - replays[0])
        rows[repr(risk)] = {
            "in the model": adp.simulate(policy, modelled).totals.mean() / 1e6,
            "1985-2022": totals.mean(),
            "less the expectation's": change.mean,
            "stderr": change.stderr,
            f"{N_DRIEST} dearest years": totals[driest].mean(),
        }
        print(risk, rows[repr(risk)], flush=True)
    show(pd.DataFrame(rows).T, "Mean annual cost, million USD", given.out / "robustness.csv")
