"""`cuts`: stochastic dual dynamic programming. This file reads the options; the method is in `policies/sddp`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from fitting.planes import Cuts
from markov.errors import InputError, require_count, unknown
from markov.graphs.risk import NestedRisk, Risk
from policies.evaluation.gap import has_exact_gap
from policies.feasibility.search import with_few_feasibility_cuts
from policies.policy import BasePolicy
from policies.policy_class import PolicyClass
from policies.problem.base import BaseProblem, with_implied_digits
from policies.problem.compiled import Compiled
from policies.sddp.inner_bound import obstacle_to_inner_bound
from policies.sddp.outcomes.integer_cuts import KINDS
from policies.sddp.relaxation import with_relaxation_cuts
from policies.sddp.restarts import with_feasibility_cuts_on_demand
from policies.sddp.starting import fresh_start, is_outdated, resumed_start
from policies.sddp.stopping import BEATEN, BoundStalling, CertifiedGap, Progress, StoppingRule
from policies.sddp.strategies.cut_selection import SkipRedundantCuts
from policies.sddp.training import Trainer, load_kernels
from policies.sddp.variant import NAMED_VARIANTS, Variant
from policies.stage.backends.linear import linear_backend
from policies.work.budget import Budget, solve_seconds
from policies.work.cluster import connected
from policies.work.record import ConvergenceWarning, Training

# By `solve_seconds`. A hundred iterations of this length are a wait that a user notices.
_DEAR_ITERATION_SECONDS = 0.02


def train_cuts(
    problem: BaseProblem,
    *,
    seed: int = 0,
    variant: str | Variant = "default",
    iterations: int | None = None,
    time_limit: float | None = None,
    stop: StoppingRule | Sequence[StoppingRule] | None = None,
    callback: Callable[[Progress], object] | None = None,
    risk: Risk = None,
    forward_paths: int = 1,
    backward_pieces: int = 1,
    cut_selection: bool = True,
    integer_cuts: str = "auto",
    future_bound: float | None = None,
    gap_paths: int | None = None,
    backend: str = "auto",
    checkpoint: Callable[[BasePolicy], None] | None = None,
    checkpoint_seconds: float = 10.0,
    resume: BasePolicy | None = None,
    warm_start: BasePolicy | None = None,
    client: Any = None,
) -> BasePolicy:
    """Approximate each node's cost-to-go from below by cuts (Pereira and Pinto, 1991).

    Parameters
    ----------
    problem : Problem
        The problem to decide.
    seed : int, default 0
        Fixes the forward paths and every other draw.
    variant : str or adp.sddp.Variant, default "default"
        Which accelerations are used; "textbook" has none.
    iterations, time_limit, stop : int, float in seconds, and StoppingRule or a list of them, optional
        Training ends at the first that is met. With none, it runs to a certified gap of 0.1%, within a default effort.
    callback : callable, optional
        Called with the `Progress` whenever a lower bound has been computed.
    risk : RiskMeasure or a list of them by stage, optional
        The nested risk measure; the expectation by default.
    forward_paths : int, default 1
        The cuts that each node gets in an iteration.
    backward_pieces : int, default 1
        For small stages, how many stretches of a single path are cut at once.
    cut_selection : bool, default True
        False keeps the variant's selection from dropping any cut.
    integer_cuts : {"auto", "relaxation", "strengthened", "lagrangian"}
        The kind of cut for stages with integers.
    future_bound : float, optional
        A value that the objective of the remaining stages can never beat. It is used only if none can be derived.
    gap_paths : int, optional
        The paths of the last estimate of the gap; 0 skips it.
    backend : {"auto", "simplex", "sparse", "highs"}
        The solver of the subproblems.
    checkpoint, checkpoint_seconds : path, optional, and float, default 10
        A file to which the policy is saved, and how often.
    resume : Policy or path, optional
        Cuts to go on from. `iterations` then counts from the very start.
    warm_start : Policy, optional
        Cuts for the same nodes and states with other numbers. Only their trial states are reused.
    client : distributed.Client or str, optional
        A Dask cluster, or its scheduler's address, that solves the backward passes.

    Returns
    -------
    Policy
        Its `training.bound` is a lower bound on the optimal cost.
    """
    budget = Budget("cuts", time_limit)
    require_count("forward_paths", forward_paths)
    require_count("backward_pieces", backward_pieces)
    if integer_cuts not in KINDS:
        raise InputError(unknown("kind of integer_cuts", integer_cuts, KINDS))
    if resume is not None and warm_start is not None:
        raise InputError("cuts can be resumed or given a warm start, but not both; leave one out")
    if integer_cuts in ("auto", "lagrangian"):
        problem = with_implied_digits(problem)
    compiled = problem._compiled
    nested_risk = NestedRisk(risk, compiled.graph)
    obstacle = "" if nested_risk.is_neutral else obstacle_to_inner_bound(compiled)

    has_default_limits = stop is None and iterations is None and time_limit is None
    rules = _stopping_rules(stop, nested_risk, iterations, time_limit, obstacle, compiled)
    if has_default_limits and compiled.program.is_integer:
        # Cuts need not close the gap of an integer problem, so also stop when the bound stalls.
        rules.append(BoundStalling(window=200, tolerance=1e-6))

    if resume is not None and is_outdated(resume, problem):
        resume, warm_start = None, resume
    problem = with_few_feasibility_cuts(problem, has_exact_gap(compiled) and gap_paths != 0 and nested_risk.is_neutral)
    if resume is not None:
        resume = resumed_start(problem, resume, future_bound, nested_risk)

    def train_from(problem: BaseProblem, start: BasePolicy | None, keep: Callable[[Trainer], None]) -> BasePolicy:
        """One attempt, which an infeasible subproblem ends."""
        if start is None:
            start = fresh_start(problem, future_bound, seed, nested_risk)
            if compiled.program.is_integer and integer_cuts == "auto":
                options: dict[str, Any] = {"seed": seed, "risk": risk, "future_bound": future_bound, "gap_paths": 0}
                start = with_relaxation_cuts(start, functools.partial(train_cuts, **options), budget.left)
        trainer = Trainer(
            start,
            _chosen_variant(variant, cut_selection),
            nested_risk,
            budget,
            backend=backend,
            client=connection,
            integer_cuts=integer_cuts,
            forward_paths=forward_paths,
            backward_pieces=backward_pieces,
            gap_paths=0 if obstacle else gap_paths,
        )
        keep(trainer)
        cap = trainer.default_iterations() if has_default_limits else iterations
        policy = trainer.train(rules, cap, warm_start, callback, checkpoint, checkpoint_seconds)
        # The estimate of the gap takes a while, so the cuts are saved before it, and again with it.
        if checkpoint is not None:
            checkpoint(policy)
        policy = trainer.with_final_gap(policy)
        if checkpoint is not None and policy.training.gap is not None:
            checkpoint(policy)
        return policy

    with connected(client) as connection:
        policy = with_feasibility_cuts_on_demand(train_from, problem, resume)
    if not policy.training.iterations and warm_start is None:
        budget.warn_too_short("its first iteration did not end, so the early stages have no cuts")
    _warn_of_trouble(policy.training, has_default_limits)
    return policy


def _chosen_variant(variant: str | Variant, cut_selection: bool) -> Variant:
    if isinstance(variant, str):
        if variant not in NAMED_VARIANTS:
            raise InputError(unknown("variant", variant, NAMED_VARIANTS))
        variant = NAMED_VARIANTS[variant]
    if cut_selection or variant.cut_selection is None:
        return variant
    return dataclasses.replace(variant, cut_selection=SkipRedundantCuts())


def _stopping_rules(
    stop: StoppingRule | Sequence[StoppingRule] | None,
    risk: NestedRisk,
    iterations: int | None,
    time_limit: float | None,
    obstacle: str,
    compiled: Compiled,
) -> list[StoppingRule]:
    """The rules to ask. `obstacle` says why the problem has no upper bound under its risk measure, if it has none."""
    if stop is None and iterations is not None:
        return []
    if stop is None and time_limit is not None:
        # The time is there to be used, unless nothing is left to gain.
        return [
            CertifiedGap(1e-6, first_check=_first_check(compiled))
            if risk.is_neutral
            else BoundStalling(window=1000, tolerance=1e-9)
        ]
    if stop is None:
        # An exact gap has no sampling error, so there is no need to settle for less.
        late_tolerance = None if has_exact_gap(compiled) else 0.003
        certified = CertifiedGap(first_check=_first_check(compiled), late_tolerance=late_tolerance)
        return [certified if risk.is_neutral else BoundStalling()]

    rules = list(stop) if isinstance(stop, Sequence) else [stop]
    if not (rules or iterations or time_limit):
        raise InputError(f"stop must be a StoppingRule or a list of them, such as CertifiedGap(0.01), not {stop!r}")
    for rule in rules:
        if isinstance(rule, CertifiedGap):
            if obstacle:
                raise InputError(
                    f"under a risk measure, a problem with {obstacle} has no upper bound; use BoundStalling"
                )
        elif rule.needs_expectation and not risk.is_neutral:
            raise InputError(f"{rule} compares a mean with the bound, which is risk-adjusted; use BoundStalling")
    return rules


def _first_check(compiled: Compiled) -> int:
    """Cheap iterations refine the policy off its paths, so only dear ones on a small tree are checked early."""
    seconds = len(compiled.graph.values) * solve_seconds(compiled.program, linear_backend(compiled.program))
    return 10 if seconds > _DEAR_ITERATION_SECONDS and has_exact_gap(compiled) else 100


def _warn_of_trouble(training: Training, has_default_limits: bool) -> None:
    gap = training.gap
    if gap is not None and gap.estimate < -BEATEN:
        message = (
            f"the policy beats its own bound by {-gap.estimate:.3g} of it, so the bound is wrong; "
            "give a weaker `future_bound`, or lower the largest penalties"
        )
    elif has_default_limits and training.stopped_by == "iterations":
        state = f"its gap is at most {gap.upper_limit:.2%}" if gap else "its bound is still moving"
        message = (
            f"cuts stopped at the default cap of {training.iterations:,} iterations, and {state}; "
            "`iterations` or `time_limit` sets more"
        )
    else:
        return
    warnings.warn(message, ConvergenceWarning, stacklevel=5)


CLASS = PolicyClass(
    train_cuts,
    families={"cuts": Cuts},
    makes_feasibility_cuts=True,
    load_kernels=lambda problem: load_kernels(problem._compiled),
)
