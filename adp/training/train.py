"""One entry point for every policy class, and the way to add a class from outside."""

import functools
import os
from collections.abc import Callable
from typing import Any

from adp.formats.saved.policies import save_policy
from adp.training.policy import Policy, as_public, load_policy
from fitting.family import ValueFunction
from markov.errors import InputError, require_count, require_seconds, unknown
from policies.classes import table
from policies.classes.lookup import policy_class
from policies.classes.table import DEFAULT_CLASS
from policies.feasibility.search import cut_off_infeasible, with_feasibility_cuts
from policies.policy import BasePolicy
from policies.policy_class import Options, PolicyClass, check_option, option_types
from policies.problem.base import BaseProblem
from policies.problem.diagnosis import StageError
from policies.stage.program import clock
from policies.value_iteration.training import fit_backward
from policies.work.scaling_check import warn_of_scaling

# Each restart follows a whole search for feasibility cuts, so needing this many means that they do not converge.
_MOST_RESTARTS = 30


def options_of(policy: str | ValueFunction) -> Options:
    """The options that `train` takes for a policy class, and their types."""
    return option_types([fit_backward]) if isinstance(policy, ValueFunction) else policy_class(policy).options


def train(
    problem: BaseProblem, policy: str | ValueFunction = DEFAULT_CLASS, *, seed: int = 0, **options: Any
) -> Policy:
    """Train a policy of one class.

    Parameters
    ----------
    problem : Problem
        The problem to decide.
    policy : str or ValueFunction, default "cuts"
        The name of a built-in or registered class, or the zero member of a value-function family of your own.
    seed : int, default 0
        Fixes every random draw of training.
    **options
        Those of the class, listed in the notes. They override the problem's `settings`.

    Returns
    -------
    Policy
        The trained policy. Its `training` holds the record of the run.

    Raises
    ------
    InputError
        If the class or an option is unknown, or an option has the wrong type.
    StageError
        If a subproblem is unbounded, or no policy is feasible.

    Notes
    -----
    Options of every class:

    time_limit : float, optional
        Seconds from the call, set-up included. A limit of T ends within 1.1 T + 2 s with the best policy so far, or
        with an `InputError` if there is none yet. By default a class sizes its own effort.

    Options of "cuts", which is SDDP (Pereira and Pinto, 1991):

    iterations : int, optional
        The most iterations. Each is one cut a node.
    stop : StoppingRule or sequence of StoppingRule, optional
        Training ends at the first that is met. With no limit and no rule, it runs to a certified gap of 0.1%,
        or of 0.3% from 800 iterations on, and for 2,000 iterations at most.
    variant : {"default", "textbook"} or adp.sddp.Variant, default "default"
        The strategies of the algorithm.
    risk : RiskMeasure or sequence of RiskMeasure, optional
        One nested measure, or one for each stage. By default it is the expectation.
    callback : callable, optional
        It gets the `Progress` whenever a bound has been computed.
    forward_paths : int, default 1
        The cuts that a node gets in each iteration.
    backward_pieces : int, default 1
        For small stages, one forward path, and no cycle or risk measure: how many stretches of it are cut at once.
    cut_selection : bool, default True
        If False no cut is dropped, though none is added that is redundant.
    integer_cuts : {"auto", "relaxation", "strengthened", "lagrangian"}, default "auto"
        The kind of cut for stages with integers (Zou, Ahmed and Sun, 2019).
    future_bound : float, optional
        A bound on every cost-to-go, in the objective's unit and sense. It is used only if none can be derived.
    gap_paths : int, optional
        The paths for the last estimate of the gap: by default 10 to 200, for a tenth of training's work. 0 skips it.
    checkpoint : str or path, optional
        A file that holds the run so far, and is replaced in one step.
    checkpoint_seconds : float, default 10
        The time between two checkpoints.
    resume : str, path or Policy, optional
        A run to go on with, under the same risk measure. `iterations` then counts from its very start.
    warm_start : Policy, optional
        Cuts for the same nodes and states with other numbers. Only their trial states are used again.
    backend : {"auto", "simplex", "sparse", "highs"}, default "auto"
        The solver of the subproblems.
    client : distributed.Client or str, optional
        A Dask client or a scheduler's address, to share each backward step.

    Options of "quadratic", "neural", "additive", "grid" and a family of your own, which use fitted value iteration:

    iterations : int, optional
        The most backward passes.
    variant : {"default", "castellano"} or adp.value_iteration.Variant, default "default"
        The sampling of states, the stabilisation of fits, and the test that accepts a pass.
    sampling : {"visited", "levels", "box", "grid"}, optional
        Where states are sampled. By default it is near the policy's visits; across levels, with damped and weighted
        fits, above 20 states, except for "quadratic"; and on a grid for "grid" or given `grid`.
    grid : int or sequence of int, optional
        The points along each state. By default they grow with the budget.
    n_samples : int, optional
        The states in all, for each node. By default they grow with the budget.
    draws : int or None, optional
        The outcomes that are solved at each state; None takes all. By default 4 for "neural", "additive" and
        "quadratic" near the visits, all for "grid", and otherwise 10.
    risk : RiskMeasure or sequence of RiskMeasure, optional
        As for "cuts". A mean cannot judge a nested risk, so the last pass is kept.
    warm_start : Policy, optional
        The policy whose visits the first pass samples; the myopic one by default.
    backend : {"auto", "simplex", "sparse", "interior", "highs"}, default "auto"
        The solver of the subproblems.

    Options of "quadratic" (Castellano et al.):

    gradient_weight : float, optional
        The weight of errors in the gradients beside those in the values: by default 1e6 near the visits, and else 0.
    states : sequence of str, optional
        The states that it depends on; all by default.
    fit_constraints : callable, optional
        `fit_constraints(hessian, slope)` returns CVXPY constraints on every fit, in the problem's units.

    Options of "neural" (Amos, Xu and Kolter, 2017):

    width : int, default 16
        The size of the first layer.
    steps : int, optional
        Adam's steps in each fit; up to 600, by the budget.

    Options of "additive":

    directions : array_like of shape (n_directions, n_states), optional
        Weighted sums of the states on which the cost-to-go depends sharply. A power system gives its stored energy.
    n_learned : int, optional
        How many further directions come from the sampled gradients. By default they grow with the samples.
    n_knots : int, optional
        The knots of each state; a direction gets three times as many. By default they grow with the samples.

    Options of "tuned" and "rule", which descend on the simulated cost:

    start : str or Policy
        The class or policy to begin from: "quadratic" by default for "tuned", and "myopic" for "rule" to imitate.
    iterations : int, optional
        The steps of descent; up to 150, by the budget.
    batch_paths : int, optional
        The paths of each step; up to 128, by the budget.
    validation_paths : int, optional
        The paths on which the best iterate is chosen; up to 1,024, by the budget.
    learning_rate : float, optional
        It is 0.02 by default, and less above five states.
    sharing : float, default 0.15
        The share of the horizon over which a step is smoothed.

    Options of "rule":

    sets : sequence of str, optional
        The states or variables that the rule gives; the states by default.
    width : int, default 16
        The size of its network. With 0 the rule is linear.
    relative : bool, optional
        Whether it gives the departure from the myopic decision. By default it does, without here-and-now decisions.

    Options of "lookahead":

    horizon : int or None, default 12
        The stages that are planned beyond this one; None plans them all.
    terminal : Policy or ValueFunction, optional
        What values the state at the end of the plan. By default nothing does.

    Options of "scenarios":

    horizon : int, default 12
        The stages that are planned beyond this one. What is left after them has no value.
    n_scenarios : int, default 5
        The sampled futures that share this stage's decision.

    Options of "schedule":

    states : sequence of str, optional
        The states that are held to the plan; all by default.
    plan : array_like of shape (n_stages, n_held) or Policy, optional
        Their outgoing values, or a policy to copy. By default it is the plan for the expected future.

    Options of "myopic":

    backend : {"auto", "simplex", "sparse", "highs"}, default "auto"
        The solver of the subproblems.

    Examples
    --------
    >>> stock, bought = adp.State("stock", 0, 0, 1), cp.Variable(name="bought", nonneg=True)
    >>> balance = stock.outgoing == stock.incoming + bought - 1
    >>> stage = adp.Stage(cp.Parameter(name="price") * bought, [balance])
    >>> problem = adp.Problem(stage, stock, adp.independent({"price": [1, 5]}, n_stages=2))
    >>> round(adp.train(problem, "cuts", iterations=5).training.bound, 6)
    5.0
    >>> adp.train(problem, "lookahead", horizon=1)
    Policy('lookahead' for 'problem')
    """
    name = type(policy).__name__ if isinstance(policy, ValueFunction) else policy
    allowed = options_of(policy)
    settings = dict(problem._compiled.original.settings.get(name, {}))
    if options.get("variant", "default") != "default":
        # A variant that the caller names has its own sampling.
        settings.pop("sampling", None)
    options = settings | options
    for option in options:
        if not allowed.takes(option):
            raise InputError(f"the policy {name!r}: " + unknown("option", option, allowed))
    if name in table.CLASSES:
        options = _with_files_opened(problem, options)
    _check_options(options, allowed, seed)
    if allowed.takes("seed"):
        options["seed"] = seed

    limit = options.get("time_limit")
    try:
        with clock.limited_to(limit):
            warn_of_scaling(problem._compiled)
            return as_public(_train_feasibly(problem, policy, seed, options))
    except clock.OutOfTime:
        # An outer call's limit is for that call to report.
        clock.check_deadline()
        raise InputError(
            f"the time limit of {limit:g} s ended before {name!r} had any policy, while it prepared the problem or "
            "solved its first stages; allow more time"
        ) from None


def _train_feasibly(
    problem: BaseProblem, policy: str | ValueFunction, seed: int, options: dict[str, Any]
) -> BasePolicy:
    """Train with the feasibility cuts that a search finds, unless the class makes its own."""
    kind = None if isinstance(policy, ValueFunction) else policy_class(policy)
    if kind is not None and kind.makes_feasibility_cuts:
        return _train_once(problem, policy, seed, options)
    problem = with_feasibility_cuts(problem, is_needed=kind is None or kind.learns_values)
    for _ in range(_MOST_RESTARTS):
        try:
            return _train_once(problem, policy, seed, options)
        except StageError as error:
            # Training met an infeasible subproblem. Add feasibility cuts against its state, and start again.
            restricted = None if error._infeasible is None else cut_off_infeasible(problem, error._infeasible, True)
            if restricted is None:
                raise
        problem = restricted
    return _train_once(problem, policy, seed, options)


def _with_files_opened(problem: BaseProblem, options: dict[str, Any]) -> dict[str, Any]:
    """Trainers open no file: they get the policy to resume, and a function that writes a checkpoint."""
    options = dict(options)
    if isinstance(resume := options.get("resume"), str | os.PathLike):
        options["resume"] = load_policy(resume)
    if (checkpoint := options.get("checkpoint")) is not None:
        if not isinstance(checkpoint, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a file, not {checkpoint!r:.80}")
        options["checkpoint"] = functools.partial(save_policy, path=checkpoint)
    return options


def _check_options(options: dict[str, Any], allowed: Options, seed: int) -> None:
    for option, value in options.items():
        check_option(option, value, allowed.get(option, Any))
    require_count("the seed", seed, least=0)
    if options.get("iterations") is not None:
        require_count("iterations", options["iterations"])
    require_seconds("time_limit", options.get("time_limit"))


def _train_once(problem: BaseProblem, policy: str | ValueFunction, seed: int, options: dict[str, Any]) -> BasePolicy:
    if isinstance(policy, ValueFunction):
        return fit_backward(problem, policy, type(policy).__name__, **options)
    kind = policy_class(policy)
    if kind.builds_on:
        return kind.train(problem, functools.partial(train, problem, seed=seed), **options)
    return kind.train(problem, **options)


def register(name: str, trainer: Callable[..., Policy], *, family: ValueFunction | None = None) -> None:
    """Add a policy class, so that `train`, `compare` and `sweep` take its name.

    To offer it on the command line too, list the trainer in your package's entry points, under `jax_adp.policies`.

    Parameters
    ----------
    name : str
        Letters, digits, "_" and "-". Registering a name again replaces its trainer.
    trainer : callable
        `trainer(problem, **options)` returns a `Policy`, as `greedy` and `train` do. Its other parameters are the
        class's options, and any annotations on them are checked. It is given `seed` and `time_limit` if it takes them.
    family : ValueFunction, optional
        A member of the value-function family of your own that its policies hold, so that `load_policy` needs none.

    Raises
    ------
    InputError
        If `name` is that of a built-in class, or `trainer` is not a function of a problem.

    Examples
    --------
    >>> import adp
    >>> adp.register("short_lookahead", lambda problem: adp.train(problem, "lookahead", horizon=2))
    >>> adp.train(adp.load_case("guatemala"), "short_lookahead").name
    'short_lookahead'
    """
    table.add(name, PolicyClass.from_outside(name, trainer, family))
