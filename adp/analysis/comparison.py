"""Several policies on the same paths, with paired differences and the foresight bound."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from adp.analysis.bounds import foresight
from adp.formats.json_trees import without_nan
from fitting.family import ValueFunction
from markov.door import inside
from markov.errors import InputError, unknown
from markov.graphs.paths import Paths
from markov.graphs.risk import AVaR
from markov.handed import handed
from policies.classes.table import DEFAULT_COMPARISON, policy_class
from policies.classes.train import options_of, train
from policies.estimate import Estimate
from policies.policy import Policy, on_problem
from policies.problem.base import BaseProblem
from policies.simulation import Simulation, as_paths, simulate
from policies.stage.smooth import compile_ahead
from policies.work.record import summarise

Policies = Sequence[str | Policy] | Mapping[str, str | Policy]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Policies on common `paths`, in the problem's units and sense.

    Attributes
    ----------
    foresight_totals
        (n_paths,) each path's best objective in hindsight.
    """

    problem: BaseProblem
    paths: Paths
    simulations: dict[str, Simulation]
    foresight_totals: np.ndarray
    seed: int

    @property
    def policies(self) -> dict[str, Policy]:
        """The trained policies. Pass them to `compare` again for other paths."""
        return {name: own.policy for name, own in self.simulations.items()}

    @property
    def foresight(self) -> Estimate:
        """An estimate of the perfect-foresight bound."""
        return Estimate.of(self.foresight_totals, self.paths.probabilities)

    @property
    def ranking(self) -> list[str]:
        """The policies, the best mean first."""
        return sorted(
            self.simulations, key=lambda name: inside(self.problem).original.sign * self.simulations[name].estimate.mean
        )

    def difference(self, first: str, second: str) -> Estimate:
        """`first` less `second`, path by path. Either may be "foresight"."""
        totals = {name: own.totals for name, own in self.simulations.items()} | {"foresight": self.foresight_totals}
        for name in {first, second} - totals.keys():
            raise InputError(unknown("policy", name, totals))
        return Estimate.of(totals[first] - totals[second], self.paths.probabilities)

    def to_frame(self) -> pd.DataFrame:
        """One row a policy. `behind_best` and `behind_foresight` are paired, and positive where the policy is worse."""
        sign, best, rows = inside(self.problem).original.sign, self.ranking[0], {}
        for name, own in self.simulations.items():
            behind = self.difference(name, best)
            regret = self.difference(name, "foresight")
            training = own.policy.training
            rows[name] = {
                "mean": own.estimate.mean,
                "stderr": own.estimate.stderr,
                "behind_best": sign * behind.mean + 0.0,
                "behind_best_stderr": behind.stderr,
                "behind_foresight": sign * regret.mean,
                "behind_foresight_stderr": regret.stderr,
                "worst_5_percent": sign * _tail_mean(sign * own.totals, self.paths.probabilities, 0.05),
                "predicted": training.predicted,
                "bound": training.bound,
                "train_seconds": training.seconds,
                "simulate_seconds": own.seconds,
                "fallbacks": training.fallbacks + own.fallbacks,
            }
        return pd.DataFrame(rows, dtype=float).T.astype({"fallbacks": int}).rename_axis("policy")

    def to_dict(self) -> dict[str, Any]:
        """What `adp compare --json` prints. A number that does not exist is None."""
        policies = self.to_frame().to_dict("index")
        for name, policy in self.policies.items():
            policies[name] |= {
                key: value for key, value in summarise(policy.training).items() if key not in policies[name]
            }
        pairs = [(first, second) for place, second in enumerate(self.ranking) for first in self.ranking[place + 1 :]]
        return without_nan(
            {
                "version": 1,
                "case": self.problem.name,
                "sense": self.problem.sense,
                "unit": self.problem.unit,
                "notes": list(self.problem.notes),
                "paths": {"source": self.paths.source, "count": len(self.paths), "seed": self.seed},
                "foresight": dataclasses.asdict(self.foresight),
                "policies": policies,
                "differences": [
                    {"first": a, "second": b} | dataclasses.asdict(self.difference(a, b)) for a, b in pairs
                ],
            }
        )

    def __repr__(self) -> str:
        return handed("comparison_text")(self)

    def _repr_html_(self) -> str:
        return handed("comparison_html")(self)


def _tail_mean(costs: np.ndarray, probabilities: np.ndarray | None, share: float) -> float:
    chances = np.full(len(costs), 1 / len(costs)) if probabilities is None else probabilities
    return float(AVaR(tail_fraction=share).weights(costs, chances) @ costs)


def compare(
    problem: BaseProblem,
    policies: Policies = DEFAULT_COMPARISON,
    paths: int | Paths = 1000,
    *,
    seed: int = 0,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    record: bool | Iterable[str] = False,
) -> Comparison:
    """Train the policies that are given by name, and simulate all on the same paths, which training has not seen.

    Parameters
    ----------
    policies
        Names of policy classes or trained policies, in a list or by label.
    paths
        How many model paths, or given ones such as `problem.history`.
    options
        For each label, options of `train`.
    record
        As in `simulate`.
    """
    labelled = _labelled([policies] if isinstance(policies, str | Policy) else policies)
    for label in (options or {}).keys() - {label for label, own in labelled.items() if isinstance(own, str)}:
        raise InputError("options: " + unknown("policy to train", label, labelled))
    chosen, trained = as_paths(problem, paths, seed), dict[str, Policy]()
    inside(problem).lift(chosen)
    if any(isinstance(own, str) and policy_class(own).is_smooth for own in labelled.values()):
        compile_ahead()
    for label, own in labelled.items():
        if isinstance(own, Policy):
            trained[label] = on_problem(own, problem)
        else:
            settings = {"seed": seed} | _reused(problem, own, trained) | dict((options or {}).get(label, {}))
            trained[label] = train(problem, own, **settings)
    record = record if isinstance(record, bool | str) else list(record)
    simulations = {label: simulate(policy, chosen, record=record) for label, policy in trained.items()}
    return Comparison(problem, chosen, simulations, foresight(problem, chosen), seed)


def _reused(problem: BaseProblem, name: str | ValueFunction, trained: Mapping[str, Policy]) -> dict[str, Any]:
    """The option by which a class builds on one of the `trained` policies, where it would train the same again."""
    if isinstance(name, ValueFunction):
        return {}
    kind = policy_class(name)
    if not kind.builds_on or kind.builds_on in inside(problem).original.settings.get(name, {}):
        return {}
    usual = (kind.train.__kwdefaults__ or {})[kind.builds_on]
    return {kind.builds_on: trained[usual]} if usual in trained else {}


def _labelled(policies: Policies) -> dict[str, str | Policy]:
    labels = list(policies) if isinstance(policies, Mapping) else [getattr(own, "name", own) for own in policies]
    if not labels or len({*labels, "foresight"}) <= len(labels):
        raise InputError(f"give at least one policy, each with its own label other than 'foresight', not {labels}")
    labelled = dict(zip(map(str, labels), policies.values() if isinstance(policies, Mapping) else policies))
    for own in labelled.values():
        if not isinstance(own, Policy):
            options_of(own)
    return labelled
