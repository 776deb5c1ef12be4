"""Speed and memory, beside peers in the same run. Each benchmark gets a fresh process on a fixed number of cores.

Usage: python experiments/benchmarks [--only NAME ...] [--quick]
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import pandas as pd
from common import arguments, show
from convergence import plot_gaps
from measure import hardware, in_child

# Each benchmark's function, and the numbers of cores to run it on.
BENCHMARKS = {
    "simplex": ("linear.simplex_against_highspy", [1]),
    "foresight": ("linear.foresight_against_linprog", [1]),
    "environment": ("linear.environment_step", [1]),
    "quadratic": ("smooth.backward_pass", [1]),
    "cones": ("smooth.cones_against_cvxpy", [1]),
    "gradient": ("smooth.rollout_gradient", [1]),
    "decisions": ("decisions.on_new_zealand", [1]),
    "novomodelo": ("against_novomodelo.brazil_rows", [1, 2]),
    "threads": ("scaling.threads", [2]),
    "many-cores": ("convergence.many_cores", [2]),
    "gaps": ("convergence.gap_against_time", [2]),
    "ablation": ("ablation.ablation", [2]),
    "release": ("release.against_release", [2]),
    "compile-times": ("release.compile_times", [2]),
    "start-up": ("scaling.start_up", [2]),
    "growth": ("scaling.growth", [2]),
    "set-up": ("set_up.growth", [2]),
    "smps": ("smps.instances", [2]),
    "feasibility": ("feasibility.against_search", [2]),
    "self-check": ("translation.self_check", [1]),
    "hand-over": ("scaling.hand_over", [1]),
    "national": ("national.three_blocks", [1]),
    "crossover": ("decisions.crossover", [1]),
}

options = arguments(__doc__, only={"nargs": "+", "choices": list(BENCHMARKS), "default": list(BENCHMARKS)})
print(hardware())
for name in options.only:
    function, counts = BENCHMARKS[name]
    rows = [{"cores": cores} | row for cores in counts for row in in_child(function, cores, quick=options.quick)]
    if name == "gaps":
        plot_gaps(pd.DataFrame(rows), options.out / "gaps.png")
    show(pd.DataFrame(rows).set_index("work"), name, options.out / f"{name}.csv", 3)
