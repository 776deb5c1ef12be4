"""Several policies on the same paths, with paired differences and the foresight bound."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from adp.analysis import verdict
from adp.formats.json_trees import without_nan
from adp.training.policy import Policy
from adp.training.simulation import Simulation
from markov.errors import InputError, unknown
from markov.graphs.paths import Paths
from markov.graphs.risk import AVaR
from policies.estimate import Estimate
from policies.evaluation.simulation import long_run_of
from policies.problem.base import BaseProblem
from policies.work.record import summarise


@dataclass(frozen=True, eq=False, repr=False)
class BaseComparison:
    """The numbers of a `Comparison`, which the report reads. `adp.Comparison` adds the ways to show them."""

    problem: BaseProblem
    paths: Paths
    simulations: dict[str, Simulation]
    foresight_totals: np.ndarray
    seed: int
    time_limit: float | None = None
    _milestones: verdict.Milestones = dataclasses.field(default_factory=dict)

    @property
    def policies(self) -> dict[str, Policy]:
        """The trained policies. Pass them to `compare` again for other paths."""
        return {name: cast(Policy, simulation.policy) for name, simulation in self.simulations.items()}

    @property
    def foresight(self) -> Estimate:
        """An estimate of the perfect-foresight bound, on as many paths as the time limit allowed."""
        return verdict.over_solved(self.foresight_totals, self.paths.probabilities)

    @property
    def ranking(self) -> list[str]:
        """The policies, the best mean first."""
        return sorted(
            self.simulations,
            key=lambda name: self.problem._compiled.original.sign * self.simulations[name].estimate.mean,
        )

    @property
    def winner(self) -> str | None:
        """The policy that beats every other at the 95% level, allowing for the number of pairs; or None.

        A rival whose training was cut short counts as beaten only if all had the same `time_limit`.
        """
        best, *others = self.ranking
        is_unfair = self.time_limit is None and set(verdict.cut_short(self.simulations)) - {best}
        return None if not others or is_unfair or verdict.not_beaten(self.simulations, best) else best

    @cached_property
    def cost_against_time(self) -> pd.DataFrame:
        """The `mean` that each `policy` had after some `seconds` of training, with the `stderr` against its last."""
        return verdict.cost_against_time(self.simulations, self._milestones)

    def difference(self, first: str, second: str) -> Estimate:
        """Estimate the objective of one policy less that of another, path by path.

        Parameters
        ----------
        first, second : str
            The labels of two policies. Either may be "foresight".

        Returns
        -------
        Estimate
            The mean paired difference and its standard error, in the problem's unit.

        Raises
        ------
        InputError
            If a label is unknown.
        """
        totals = {name: simulation.totals for name, simulation in self.simulations.items()} | {
            "foresight": self.foresight_totals
        }
        for name in (first, second):
            if name not in totals:
                raise InputError(unknown("policy", name, totals))
        return verdict.over_solved(totals[first] - totals[second], self.paths.probabilities)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the policies' results.

        The three `behind_` columns are paired, and positive where the policy is worse. A policy that says what it wants
        has the share of stages in which it `departed`, and the `mean_departure` in those. On a cycle there is the
        `long_run` objective a stage.

        Returns
        -------
        pandas.DataFrame
            One row a policy, in the problem's unit.
        """
        sign = self.problem._compiled.original.sign
        best = self.ranking[0]
        rows = {}
        bound = verdict.best_bound(self.simulations, self.foresight_totals)
        graph = self.problem.graph
        for name, simulation in self.simulations.items():
            behind = self.difference(name, best)
            regret = self.difference(name, "foresight")
            training = simulation.policy.training
            rows[name] = {
                "mean": simulation.estimate.mean,
                "stderr": simulation.estimate.stderr,
                "behind_best": sign * behind.mean + 0.0,
                "behind_best_stderr": behind.stderr,
                "behind_foresight": sign * regret.mean,
                "behind_foresight_stderr": regret.stderr,
                "behind_bound": bound.distances[name].mean,
                "behind_bound_stderr": bound.distances[name].stderr,
                "worst_5_percent": sign * _tail_mean(sign * simulation.totals, self.paths.probabilities, 0.05),
                "predicted": training.predicted,
                "bound": training.bound,
                "train_seconds": training.seconds,
                "simulate_seconds": simulation.seconds,
                "fallbacks": training.fallbacks + simulation.fallbacks,
            } | _departures(simulation)
            if graph.is_cyclic and not np.isnan(simulation.objectives).any():
                long_run = long_run_of(simulation)
                rows[name] |= {"long_run": long_run.mean, "long_run_stderr": long_run.stderr}
        return pd.DataFrame(rows, dtype=float).T.astype({"fallbacks": int}).rename_axis("policy")

    def to_dict(self) -> dict[str, Any]:
        """Convert the results into plain values.

        Returns
        -------
        dict
            What `adp compare --json` prints. A number that does not exist is None.
        """
        policies = self.to_frame().to_dict("index")
        for name, policy in self.policies.items():
            policies[name] |= {
                key: value for key, value in summarise(policy.training).items() if key not in policies[name]
            }
            policies[name]["engine"] = self.simulations[name].engine
        pairs = [(first, second) for place, second in enumerate(self.ranking) for first in self.ranking[place + 1 :]]
        bound = verdict.best_bound(self.simulations, self.foresight_totals)
        return without_nan(
            {
                "version": 1,
                "case": self.problem.name,
                "sense": self.problem.sense,
                "unit": self.problem.unit,
                "notes": list(self.problem.notes),
                "paths": {"source": self.paths.source, "count": len(self.paths), "seed": self.seed},
                "foresight": dataclasses.asdict(self.foresight),
                "winner": self.winner,
                "time_limit": self.time_limit,
                "best_bound": {"source": bound.source, "value": bound.value},
                "cost_against_time": self.cost_against_time.to_dict("records"),
                "policies": policies,
                "differences": [
                    {"first": a, "second": b} | dataclasses.asdict(self.difference(a, b)) for a, b in pairs
                ],
            }
        )


def _departures(simulation: Simulation) -> dict[str, float]:
    """The share of stages in which the policy could not do as it wanted, and its mean departure in those."""
    if simulation.departures is None:
        return {}
    probabilities = simulation.paths.probabilities
    amounts = np.nan_to_num(simulation.departures)
    weights = ~np.isnan(simulation.departures) * (1.0 if probabilities is None else probabilities[:, None])
    share = np.average(amounts > 0, weights=weights)
    return {"departed": share, "mean_departure": np.average(amounts, weights=weights) / (share or 1)}


def _tail_mean(costs: np.ndarray, probabilities: np.ndarray | None, share: float) -> float:
    """The mean of the worst `share` of the `costs` (n_paths,): their AVaR, also called CVaR."""
    if probabilities is None:
        probabilities = np.full(len(costs), 1 / len(costs))
    return float(AVaR(tail_fraction=share).weights(costs, probabilities) @ costs)
