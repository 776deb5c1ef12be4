"""SDDP on the Brazilian system: 3, 12 and 120 stages, three models of inflows, neutral and risk-averse.

Usage: python experiments/brazil.py [--quick]
"""

import itertools

import pandas as pd
from brazil_model import brazil
from common import arguments, peak_memory_gb, show

import adp

RISKS = {"neutral": None, "averse": adp.AVaR(tail_fraction=0.05, tail_weight=0.15)}

options, rows = arguments(__doc__), {}
for n_stages, inflows in itertools.product((3, 12, 120), ("independent", "markov", "autoregressive")):
    problem = brazil(n_stages, inflows)
    iterations = 20 if options.quick else 1000
    policies = {
        name: adp.train(problem, iterations=iterations, risk=risk, gap_paths=200) for name, risk in RISKS.items()
    }
    paths = problem.graph.sample(2000)
    totals = {name: adp.simulate(policy, paths).totals / 1e6 for name, policy in policies.items()}
    for name, policy in policies.items():
        training, estimate = policy.training, adp.Estimate.of(totals[name])
        rows[n_stages, inflows, name] = {
            "iterations": iterations,
            "bound": training.bound / 1e6,
            "gap at most, %": training.gap and 100 * training.gap.upper_limit,
            "narrowing": training.gap and training.gap.narrowing,
            "mean": estimate.mean,
            "stderr": estimate.stderr,
            "stderr against neutral": adp.Estimate.of(totals[name] - totals["neutral"]).stderr,
            "worst 5%": pd.Series(totals[name]).nlargest(100).mean(),
            "seconds": training.seconds,
            "fallbacks": training.fallbacks,
        }
title = "Millions, in the data's unit. An averse bound is on the risk measure, not on the mean."
show(
    pd.DataFrame(rows).T.astype(float).rename_axis(["stages", "inflows", "risk"]), title, options.out / "brazil.csv", 3
)
print(f"Peak memory: {peak_memory_gb():.2f} GB.")
