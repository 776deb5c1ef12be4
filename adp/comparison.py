"""`compare`: train several policies, and simulate them on the same paths."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes

from adp.analysis.bounds import foresight
from adp.analysis.comparison import BaseComparison
from adp.report import page, plots, summary, tables
from adp.training.policy import Policy
from adp.training.simulation import simulate
from adp.training.train import options_of, train
from fitting.family import ValueFunction
from markov.errors import InputError, unknown
from markov.graphs.paths import Paths
from markov.public import public
from policies.classes.lookup import policy_class
from policies.classes.table import DEFAULT_COMPARISON
from policies.evaluation.simulation import as_paths
from policies.policy import on_problem
from policies.problem.base import BaseProblem
from policies.stage.backends.smooth import compile_ahead
from policies.work.progress import keeping_milestones

# Names of policy classes or trained policies, in a list or by label.
Policies = Sequence[str | Policy] | Mapping[str, str | Policy]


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
) -> Comparison:
    """Train the policies that are given by name, and simulate all on the same paths, which training has not seen.

    Parameters
    ----------
    problem : Problem
        The problem to solve.
    policies : sequence or mapping of str or Policy
        Names of policy classes or trained policies, in a list or by label.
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
    labelled = _labelled([policies] if isinstance(policies, str | Policy) else policies)
    to_train = {label for label, entrant in labelled.items() if isinstance(entrant, str)}
    for label in options or {}:
        if label not in to_train:
            raise InputError("options: " + unknown("policy to train", label, labelled))
    chosen = as_paths(problem, paths, seed)
    trained = dict[str, Policy]()
    # Paths that do not fit the problem are refused here, before any time is spent on training.
    problem._compiled.lift(chosen)
    kinds = [policy_class(entrant) for entrant in labelled.values() if isinstance(entrant, str)]
    if any(kind.is_smooth for kind in kinds) and compile_ahead():
        for kind in kinds:
            kind.load_kernels(problem)
    milestones = dict[str, Any]()
    limits = set[Any]()
    for label, entrant in labelled.items():
        if isinstance(entrant, Policy):
            trained[label] = on_problem(entrant, problem)
            if entrant.training.converged is False:
                limits.add(None)
            continue
        settings: dict[str, Any] = {"seed": seed}
        if time_limit is not None and options_of(entrant).takes("time_limit"):
            settings["time_limit"] = time_limit
        settings |= (options or {}).get(label, {})
        limits.add(settings.get("time_limit") if settings.get("iterations") is None else None)
        with keeping_milestones() as milestones[label]:
            reused = {} if "time_limit" in settings else _reused(problem, entrant, trained)
            trained[label] = train(problem, entrant, **reused | settings)
    record = record if isinstance(record, bool | str) else list(record)
    simulations = {label: simulate(policy, chosen, record=record) for label, policy in trained.items()}
    common = limits.pop() if len(limits) == 1 else None
    hindsight = foresight(problem, chosen, time_limit=time_limit or common)
    return Comparison(problem, chosen, simulations, hindsight, seed, common, milestones)


def _reused(problem: BaseProblem, name: str | ValueFunction, trained: Mapping[str, Policy]) -> dict[str, Any]:
    """The option by which a class builds on one of the `trained` policies, where it would train the same again."""
    if isinstance(name, ValueFunction):
        return {}
    kind = policy_class(name)
    if not kind.builds_on or kind.builds_on in problem._compiled.original.settings.get(name, {}):
        return {}
    usual = (kind.train.__kwdefaults__ or {})[kind.builds_on]
    return {kind.builds_on: trained[usual]} if usual in trained else {}


def _labelled(policies: Policies) -> dict[str, str | Policy]:
    labels = (
        list(policies) if isinstance(policies, Mapping) else [getattr(entrant, "name", entrant) for entrant in policies]
    )
    if not labels or len({*labels, "foresight"}) <= len(labels):
        raise InputError(f"give at least one policy, each with its own label other than 'foresight', not {labels}")
    labelled = dict(zip(map(str, labels), policies.values() if isinstance(policies, Mapping) else policies))
    for entrant in labelled.values():
        if callable(entrant) and not isinstance(entrant, ValueFunction):
            raise InputError(f"{entrant!r:.80} is a function; make it a policy with `adp.from_function(problem, rule)`")
        if not isinstance(entrant, Policy):
            options_of(entrant)
    return labelled
