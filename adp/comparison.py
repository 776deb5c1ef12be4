"""`compare`: train several policies, and simulate them on the same paths."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from adp.analysis.bounds import foresight
from adp.analysis.comparison import BaseComparison
from adp.formats.reading import PathLike
from adp.formats.saved.comparison_parts import Parts
from adp.formats.saved.policies import saved_rule
from adp.report import page, plots, summary, tables
from adp.training.policy import Policy, load_policy
from adp.training.simulation import Simulation, simulate
from adp.training.train import options_of, train
from fitting.family import ValueFunction
from markov.errors import InputError, unknown
from markov.graphs.paths import Paths
from markov.public import public
from policies.classes import table
from policies.classes.lookup import policy_class
from policies.classes.table import DEFAULT_COMPARISON
from policies.evaluation.simulation import as_paths
from policies.policy import on_problem
from policies.policy_class import PolicyClass
from policies.problem.base import BaseProblem
from policies.stage.backends.smooth import compile_ahead
from policies.work.cluster import completed_tasks
from policies.work.progress import keeping_milestones

# Names of policy classes, trained policies or their files, in a list or by label.
Policies = Sequence[PathLike | Policy] | Mapping[str, PathLike | Policy]


@public()
@dataclass(frozen=True, eq=False, repr=False)
class Comparison(BaseComparison):
    """The result of `compare`: policies on common paths, in the problem's unit and sense.

    Printing it shows the table and the verdict. `ranking`, `winner`, `difference` and `to_frame` give the figures.

    Attributes
    ----------
    problem : Problem
        The problem on which the policies were compared.
    paths : Paths
        The paths that all of them were simulated on.
    simulations : dict of str to Simulation
        Each policy's simulation, by its label.
    foresight_totals : ndarray of shape (n_paths,)
        Each path's best objective in hindsight; NaN for any that the time limit left unsolved.
    seed : int
        The seed of the training and of the paths.
    time_limit : float or None
        The seconds of training that each class had, if all had the same.

    Examples
    --------
    >>> stock, bought = adp.State("stock", 0, 0, 1), cp.Variable(name="bought", nonneg=True)
    >>> balance = stock.outgoing == stock.incoming + bought - 1
    >>> stage = adp.Stage(cp.Parameter(name="price") * bought, [balance])
    >>> problem = adp.Problem(stage, stock, adp.independent({"price": [1, 5]}, n_stages=2))
    >>> comparison = adp.compare(problem, ["myopic", "cuts"], problem.graph.all_paths())
    >>> comparison.ranking, round(comparison.difference("myopic", "cuts").mean, 6)
    (['cuts', 'myopic'], 1.0)
    """

    def to_latex(self) -> str:
        """Write the table for a paper.

        Returns
        -------
        str
            A LaTeX `table`, for the package booktabs, with the problem's notes in its caption.
        """
        return tables.to_latex(self)

    def plot(self, kind: str = "difference", *, ax: Axes | None = None) -> Axes:
        """Draw one of the report's plots.

        Parameters
        ----------
        kind : {"difference", "mean", "distribution", "time"}, default "difference"
            Each policy's paired distance from the best, or its mean beside foresight's, with one standard error; the
            distribution over the paths; or the mean against the seconds of training.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default it is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Raises
        ------
        InputError
            If `kind` is unknown, or is "time" and no policy was trained by this comparison.
        """
        return plots.on_axes(self, kind, ax)

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return page.summary_html(self)


def compare(
    problem: BaseProblem,
    policies: Policies = DEFAULT_COMPARISON,
    paths: int | Paths = 1000,
    *,
    seed: int = 0,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    record: bool | Iterable[str] = False,
    time_limit: float | None = None,
    folder: PathLike | None = None,
    client: Any = None,
) -> Comparison:
    """Train the policies that are given by name, and simulate all on the same paths, which training has not seen.

    Parameters
    ----------
    problem : Problem
        The problem to solve.
    policies : sequence or mapping of str, path or Policy
        Names of policy classes, trained policies, or saved ones that end in .adp; in a list or by label.
    paths : int or Paths, default 1000
        The number of model paths to draw, or given ones such as `problem.history`.
    seed : int, default 0
        Fixes the training and the paths that are drawn.
    options : mapping of str to mapping of str to object, optional
        For each label, options of `train`.
    record : bool or iterable of str, default False
        The variables and prices to keep, as in `simulate`.
    time_limit : float, optional
        The seconds of training for each class, with whatever it builds on. Foresight gets as many, and is estimated on
        the paths that it reaches. Simulation is not limited: every policy follows every path.
    folder : path, optional
        Where each policy, each simulation and foresight are saved as they finish. The same call then takes them from
        there, so a run that was stopped goes on. A file is named after the problem, the options and the paths.
    client : distributed.Client or str, optional
        A Dask cluster, or its scheduler's address, on which the classes are trained side by side.

    Returns
    -------
    Comparison
        The simulations, their paired differences, and the perfect-foresight bound on the same paths.

    Raises
    ------
    InputError
        If a policy or option is unknown, a label repeats, or a trained policy or the paths do not fit the problem.
    StageError
        If a stage cannot be solved.

    Examples
    --------
    >>> problem = adp.load_case("guatemala")
    >>> comparison = adp.compare(problem, ["myopic", "cuts"], paths=100, options={"cuts": {"iterations": 30}})
    >>> comparison.winner
    'cuts'
    """
    labelled = _labelled([policies] if isinstance(policies, str | os.PathLike | Policy) else policies)
    to_train = {label for label, entrant in labelled.items() if isinstance(entrant, str)}
    for label in options or {}:
        if label not in to_train:
            raise InputError("options: " + unknown("policy to train", label, labelled))
    chosen = as_paths(problem, paths, seed)
    # Paths that do not fit the problem are refused here, before any time is spent on training.
    problem._compiled.lift(chosen)
    parts = Parts(None if folder is None else Path(folder), problem._compiled.original, chosen)
    trained = {
        label: on_problem(entrant, problem) for label, entrant in labelled.items() if isinstance(entrant, Policy)
    }
    runs = {
        label: _run_of(entrant, seed, time_limit, (options or {}).get(label, {}))
        for label, entrant in labelled.items()
        if not isinstance(entrant, Policy)
    }
    limits = {
        run["options"].get("time_limit") if run["options"].get("iterations") is None else None for run in runs.values()
    }
    limits |= {None for policy in trained.values() if policy.training.converged is False}
    common = limits.pop() if len(limits) == 1 else None
    milestones = _train_all(problem, runs, trained, parts, client)

    record = record if isinstance(record, bool | str) else list(record)
    simulations = {label: _simulated(label, trained[label], chosen, record, parts) for label in labelled}
    hindsight = _foresight_totals(problem, chosen, time_limit or common, parts)
    return Comparison(problem, chosen, simulations, hindsight, seed, common, milestones)


def _run_of(name: str, seed: int, time_limit: float | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """The class to train, and all its options."""
    settings: dict[str, Any] = {"seed": seed}
    if time_limit is not None and options_of(name).takes("time_limit"):
        settings["time_limit"] = time_limit
    return {"policy": name, "options": settings | dict(options)}


def _train_all(
    problem: BaseProblem, runs: dict[str, dict[str, Any]], trained: dict[str, Policy], parts: Parts, client: Any
) -> dict[str, Any]:
    """Add the policy of each of `runs` to `trained`, from its file if it has one. Returns the new ones' milestones."""
    files = {label: parts.file(label, "adp", run, has_paths=False) for label, run in runs.items()}
    for label, file in files.items():
        if file is not None and file.exists():
            family = runs[label]["policy"] if isinstance(runs[label]["policy"], ValueFunction) else None
            trained[label] = on_problem(load_policy(file, family=family), problem)
    waiting = [label for label in runs if label not in trained]
    kinds = [policy_class(runs[label]["policy"]) for label in waiting if isinstance(runs[label]["policy"], str)]
    if client is None and any(kind.is_smooth for kind in kinds) and compile_ahead():
        for kind in kinds:
            kind.load_kernels(problem)

    milestones = dict[str, Any]()
    # In this process the runs come in turn, so each sees those that `trained` has gained before it.
    shared = problem, table.registered, trained if client is None else {}
    tasks = [runs[label] for label in waiting]
    for index, (policy, on_the_way) in completed_tasks(_train_one, shared, tasks, client if tasks else None):
        label = waiting[index]
        trained[label], milestones[label] = policy if client is None else on_problem(policy, problem), on_the_way
        if (file := files[label]) is not None:
            policy.save(file)
    return milestones


def _train_one(
    shared: tuple[BaseProblem, dict[str, PolicyClass], dict[str, Policy]], run: dict[str, Any]
) -> tuple[Policy, list]:
    problem, registered, trained = shared
    # A worker is another process, in which nothing has been registered yet.
    table.registered.update(registered)
    reused = {} if "time_limit" in run["options"] else _reused(problem, run["policy"], trained)
    with keeping_milestones() as milestones:
        return train(problem, run["policy"], **reused | run["options"]), milestones


def _simulated(label: str, policy: Policy, paths: Paths, record: Any, parts: Parts) -> Simulation:
    """The simulation that `parts` has kept, or else a new one. One of a Python function is never kept."""
    file = None
    if parts.folder is not None and (key := saved_rule(policy)) is not None:
        file = parts.file(label, "part", {"policy": key, "record": record})
    if (kept := parts.read(file)) is not None:
        return Simulation(policy, paths, **kept)
    simulation = simulate(policy, paths, record=record)
    parts.write(file, simulation)
    return simulation


def _foresight_totals(problem: BaseProblem, paths: Paths, time_limit: float | None, parts: Parts) -> np.ndarray:
    """The totals (n_paths,) that `parts` has kept, or else new ones."""
    file = parts.file("foresight", "part", {"time_limit": time_limit})
    if (kept := parts.read(file)) is not None:
        return kept["totals"]
    totals = foresight(problem, paths, time_limit=time_limit)
    parts.write(file, totals)
    return totals


def _reused(problem: BaseProblem, name: str | ValueFunction, trained: Mapping[str, Policy]) -> dict[str, Any]:
    """The option by which a class builds on one of the `trained` policies, where it would train the same again."""
    if isinstance(name, ValueFunction):
        return {}
    kind = policy_class(name)
    if not kind.builds_on or kind.builds_on in problem._compiled.original.settings.get(name, {}):
        return {}
    usual = (kind.train.__kwdefaults__ or {})[kind.builds_on]
    return {kind.builds_on: trained[usual]} if usual in trained else {}


def is_saved(entrant: Any) -> bool:
    """Whether `entrant` names a policy's file. A class's name has no dot."""
    return isinstance(entrant, os.PathLike) or (isinstance(entrant, str) and entrant.endswith(".adp"))


def _labelled(policies: Policies) -> dict[str, Any]:
    given = list[Any](policies.values() if isinstance(policies, Mapping) else policies)
    entrants: list[Any] = [load_policy(entrant) if is_saved(entrant) else entrant for entrant in given]
    names = [Path(old).stem if is_saved(old) else getattr(new, "name", new) for old, new in zip(given, entrants)]
    labels = list(policies) if isinstance(policies, Mapping) else names
    if not labels or len({*labels, "foresight"}) <= len(labels):
        raise InputError(f"give at least one policy, each with its own label other than 'foresight', not {labels}")
    labelled = dict(zip(map(str, labels), entrants))
    for entrant in labelled.values():
        if callable(entrant) and not isinstance(entrant, ValueFunction):
            raise InputError(f"{entrant!r:.80} is a function; make it a policy with `adp.from_function(problem, rule)`")
        if not isinstance(entrant, Policy):
            options_of(entrant)
    return labelled
