"""Rebennack's Tables 4-2 and 4-4: seven demand scenarios for Panama and Costa Rica, with EVPI and VSS.

Usage: python experiments/demand_scenarios.py [--quick]
"""

from common import arguments, show

import adp

given = arguments(__doc__)
for case in ("panama", "costa-rica"):
    system = adp.power.read_system(case)
    sizes = {"paths": 100, "iterations": 30} if given.quick else {"iterations": 700}
    found = adp.power.value_of_information(system, "scenarios", gap_paths=0, **sizes)
    print("", *system.problem().notes, sep="\n")
    table = found.scenarios.drop(columns="probability") / 1e3
    table.loc["mean"] = found.scenarios["probability"] @ table
    show(table, f"{case}: thousand USD", given.out / f"{case}.csv", 0)
    for name, own in (("EVPI", found.evpi), ("VSS", found.vss)):
        print(f"{name}: {own.mean / found.stochastic.mean:.3%} ± {own.stderr / found.stochastic.mean:.3%}")
