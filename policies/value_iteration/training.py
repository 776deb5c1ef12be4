"""What wraps the loop of fitted value iteration: its options, its time limit, its progress bar and its record.

The loop itself is in `algorithm.py`.
"""

import functools
import warnings
from collections.abc import Sequence

import numpy as np

from fitting.additive import Additive
from fitting.family import ValueFunction
from fitting.planes import Planes
from markov.errors import require_count
from markov.graphs.paths import Stream
from markov.graphs.risk import NestedRisk, Risk
from policies.estimate import Estimate
from policies.feasibility.search import with_feasibility_cuts
from policies.greedy import as_stack, tie_breaking_values
from policies.policy import BasePolicy
from policies.problem.base import BaseProblem
from policies.problem.compiled import Compiled
from policies.problem.least_costs import least_cost
from policies.rule import Greedy
from policies.stage.program import clock
from policies.stage.program.clock import OutOfTime
from policies.stage.program.scaled import Program
from policies.stage.solve import choose_backend
from policies.value_iteration.acceptance import Fit
from policies.value_iteration.algorithm import fitted_value_iteration
from policies.value_iteration.bellman import BellmanOperator
from policies.value_iteration.effort import Effort
from policies.value_iteration.region import Region
from policies.value_iteration.run import Run
from policies.value_iteration.variant import MANY_STATES, Variant, chosen_sampling, chosen_variant
from policies.work.budget import Budget
from policies.work.progress import milestone
from policies.work.record import ConvergenceWarning, Training, described

# A prediction is far from a cost if it misses by this share of it, and by this many standard errors besides.
_FAR_SHARE, _FAR_ERRORS = 0.25, 4.0


def fit_backward(
    problem: BaseProblem,
    family: ValueFunction,
    name: str,
    fit_seconds: float = 0.002,
    *,
    seed: int = 0,
    variant: str | Variant = "default",
    sampling: str | None = None,
    grid: int | Sequence[int] | None = None,
    n_samples: int | None = None,
    draws: int | None = 10,
    iterations: int | None = None,
    time_limit: float | None = None,
    warm_start: BasePolicy | None = None,
    backend: str = "auto",
    risk: Risk = None,
) -> BasePolicy:
    """Train a policy by fitted value iteration.

    Parameters
    ----------
    problem : Problem
        The problem to decide.
    family, name, fit_seconds : ValueFunction, str and float
        The family's zero member, the policy's name, and about how long one fit takes.
    seed : int, default 0
        Fixes the samples and the validation paths.
    variant : str or adp.value_iteration.Variant, default "default"
        The sampling and the acceptance test; "castellano" is one backward pass on a grid.
    sampling : {"visited", "levels", "grid", "box"}, optional
        The default variant's sampling: "grid" if that option is given, "levels" with many states, and else "visited".
    grid : int or list of int, optional
        A grid's points along every state, or along each.
    n_samples : int, optional
        The states for each stage. By default they grow with the budget.
    draws : int or None
        The outcomes of each child at each state; None takes all, as a risk measure always does.
    iterations, time_limit : int and float in seconds, optional
        The most passes, and the most time.
    warm_start : Policy, optional
        The policy whose visits the first pass uses; the myopic one by default.
    backend : str, default "auto"
        The solver of the subproblems.
    risk : RiskMeasure or a list of them by stage, optional
        The nested risk measure; the expectation by default.

    Returns
    -------
    Policy
        The policy that is greedy on the kept pass.
    """
    program = problem._compiled.program
    choose_backend(program, family, backend)
    budget = Budget(name, time_limit)
    require_count("draws", 1 if draws is None else draws)
    # A convex value cannot follow the steps that integers cause, so it is fitted to the relaxation.
    compiled = (with_feasibility_cuts(problem.relaxed(), is_needed=True) if program.is_integer else problem)._compiled
    if problem._compiled.digits.axes.size and not isinstance(family, Additive):
        family = type(family).zero(len(compiled.initial))
    nested_risk = NestedRisk(risk, compiled.graph)
    has_many_states = len(compiled.initial) > MANY_STATES and not family.is_quadratic
    states = chosen_sampling(variant, sampling, grid, has_many_states)
    variant = chosen_variant(variant, states, family.is_upper_bound, nested_risk.is_neutral)

    region = Region(compiled, np.random.default_rng([Stream.TRAINING, seed]))
    # Under a risk measure, a few outcomes would miss the tail.
    draws = draws if nested_risk.is_neutral else None
    bellman = BellmanOperator(region, nested_risk, choose_backend(compiled.program, family, backend), draws)
    run = Run(bellman, family, variant, Effort(bellman, variant, budget, fit_seconds, n_samples, iterations), seed)
    first_values = tie_breaking_values(compiled) if warm_start is None else as_stack(compiled, warm_start)
    progress = _run_within_budget(run, Greedy(compiled.program, first_values), budget, program)

    kept = run.kept
    if kept is None:
        n_unfitted = run.fill_in()
        budget.warn_too_short(f"its first pass did not end, and {n_unfitted:,} nodes have no fit of their own")
        kept = Fit(type(family).stack(run.values), None, None, False)
    predicted = None if kept.predicted is None or program.is_integer else compiled.definition.sign * kept.predicted
    training = Training(
        risk=str(nested_risk),
        predicted=predicted,
        guarantee=predicted if kept.is_upper_bound else None,
        iterations=run.n_passes,
        seconds=budget.seconds,
        stage_solves=bellman.stage_solves,
        fallbacks=bellman.fallbacks,
        stopped_by=run.stopped_by,
        seed=seed,
        progress=np.reshape(progress, (-1, 2)),
        variant=described(variant),
    )
    with clock.without_deadline():
        _warn_of_prediction(name, compiled, kept, nested_risk)
    return BasePolicy(problem, name, training, _greedy(program, kept.values, backend))


def _warn_of_prediction(name: str, compiled: Compiled, kept: Fit, risk: NestedRisk) -> None:
    """The policy may still be good, but its values should then not be read as costs."""
    if kept.predicted is None or kept.costs is None or kept.is_upper_bound or not risk.is_neutral:
        return
    sign, cost = compiled.definition.sign, Estimate.of(kept.costs)
    if abs(kept.predicted - cost.mean) > _FAR_SHARE * np.abs(kept.costs).mean() + _FAR_ERRORS * cost.stderr > 0:
        reason = f"its policy's mean on the validation paths is {sign * cost.mean:.6g}"
    elif kept.predicted < (floor := least_cost(compiled)) - _FAR_SHARE * np.abs(kept.costs).mean() / 10:
        reason = f"no policy can beat {sign * floor:.6g}"
    else:
        return
    message = f"{name} predicts {sign * kept.predicted:.6g}, but {reason}; judge it by simulation, or try another class"
    warnings.warn(message, ConvergenceWarning, stacklevel=6)


def _run_within_budget(run: Run, first_policy: Greedy, budget: Budget, program: Program) -> list[tuple[float, float]]:
    """Run the loop, and return the rows of `Training.progress`. `program` is the finished policy's."""
    progress: list[tuple[float, float]] = []

    def check_clock_and_report() -> None:
        budget.check()
        detail = f"pass {run.n_passes + 1}"
        if progress:
            detail += f", validation {progress[-1][1]:.6g}"
        budget.report(run.effort.share_done(run.n_passes, run.share_of_pass), detail)

    run.bellman.interrupt = check_clock_and_report
    try:
        for kept in fitted_value_iteration(run, first_policy):
            milestone(budget.seconds, functools.partial(_greedy, program, kept.values, run.bellman.backend))
            mean_cost = None if kept.costs is None else float(kept.costs.mean())
            logged = mean_cost if run.bellman.risk.is_neutral else kept.predicted
            if logged is not None:
                progress.append((budget.seconds, run.compiled.definition.sign * logged))
    except OutOfTime:
        run.stopped_by = "time_limit"
    return progress


def _greedy(program: Program, values: ValueFunction, backend: str) -> Greedy:
    """Values of a relaxation are flat in any binary digits of the state."""
    if isinstance(values, Planes) and (n_digits := program.n_states - values.slopes.shape[1]):
        slopes = np.pad(values.slopes, ((0, 0), (0, n_digits), (0, 0)))
        values = type(values)(slopes, values.intercepts, values.count)
    if isinstance(values, Additive) and (n_digits := program.n_states - values.slope.shape[1]):
        places = [values.slope.shape[1]] * n_digits
        widened = np.insert(values.slope, places, 0.0, axis=1), np.insert(values.directions, places, 0.0, axis=2)
        hinges = np.insert(values.knots, places, 0.0, axis=1), np.insert(values.jumps, places, 0.0, axis=1)
        values = Additive(values.level, *widened, *hinges)  # type: ignore[arg-type]
    return Greedy(program, values, backend)
