"""The public SMPS instances, by SDDP with its default options and as an extensive form in HiGHS."""

import os

import pandas as pd
from extensive_form import extensive_form
from measure import timed
from public_data import data_file

import adp

# HiGHS gets this long for an extensive form, and we for an integer instance.
EXTENSIVE_SECONDS, INTEGER_SECONDS = 30, 120


def instances(quick: bool) -> list[dict]:
    if not os.environ.get("ADP_DATA"):
        return [{"work": "skipped: see docs/guides/smps.md for the files, and set ADP_DATA"}]
    listing = data_file("smps/instances.csv")
    table = pd.read_csv(listing, index_col="name")
    files = {name: [listing.parent / row[kind] for kind in ("core", "time", "stoch")] for name, row in table.iterrows()}
    # The first run loads the compiled solver.
    adp.train(adp.read_smps(*files["lands-dep"]))
    rows = []
    for name, instance in (table.loc[["lands-dep", "fxm-3-6"]] if quick else table).iterrows():
        optimum, is_integer = instance["optimum"], instance["integer"] == "yes"
        options = {"time_limit": INTEGER_SECONDS} if is_integer else {}
        problem = adp.read_smps(*files[name])
        seconds, policy = timed(lambda problem=problem, options=options: adp.train(problem, **options))
        value, extensive_seconds, n_scenarios = extensive_form(*files[name], EXTENSIVE_SECONDS)
        row = {"work": name, "stages": problem.graph.n_stages, "scenarios": n_scenarios, "integer": is_integer}
        row |= {"optimum": optimum, "bound": policy.training.bound, "gap": policy.training.gap.estimate}
        row |= {"bound off by": abs(policy.training.bound / optimum - 1), "s": seconds}
        row |= {"extensive off by": abs(value / optimum - 1), "extensive s": extensive_seconds}
        if not is_integer:
            again = adp.read_smps(*files[name])
            seconds, precise = timed(lambda again=again: adp.train(again, stop=adp.CertifiedGap(1e-5, first_check=10)))
            row |= {"asked: off by": abs(precise.training.bound / optimum - 1), "asked: s": seconds}
        rows.append(row)
    return rows
