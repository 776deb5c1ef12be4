"""What no policy can beat: perfect foresight, the same with a penalty, and the optimum of a small problem."""

from collections.abc import Iterator

import jax
import numpy as np

from adp.training.policy import Policy
from markov import limits
from markov.errors import require_count, require_seconds
from markov.graphs import topology
from markov.graphs.paths import Paths
from policies.estimate import Estimate
from policies.evaluation.dual_bound import bound_within, dual_bound
from policies.evaluation.hindsight import paths_at_once, solve_alone
from policies.evaluation.simulation import as_paths
from policies.problem.base import BaseProblem
from policies.problem.compiled import Compiled
from policies.problem.diagnosis import StageError
from policies.rule import Greedy
from policies.stage.program import clock
from policies.stage.program.chain import join_stages
from policies.stage.subproblems.batch import Status
from policies.stage.subproblems.threads import thread_map
from policies.walk import decide, successor_subproblems, walk
from policies.work.budget import Budget
from policies.work.progress import report

# The deterministic equivalent grows exponentially with the horizon. Past this many variables it is refused, before it
# can exhaust memory.
_MAX_COLUMNS = 2_000_000
# The penalised bound reports its progress after batches of at most this many paths, which two threads share.
_PENALISED_BATCH = 50
# Under a time limit, foresight begins with this many paths, and each batch is at most this many times the last.
_FIRST_TIMED_BATCH, _GROWTH = 2, 16
# It may plan to overrun by this much, which is within the clock's grace, so that a small problem is never cut short.
_SPARE_SECONDS = 0.8
# What to do about a path or a tree without a solution, since neither says at which stage the trouble lies.
_ADVICE = "train the policy 'cuts' to find the stage and constraints at fault"


def foresight(
    problem: BaseProblem, paths: int | Paths = 1000, *, seed: int = 0, time_limit: float | None = None
) -> np.ndarray:
    """Compute the best objective on each path, were the whole path known from the start.

    This is the perfect-information, or wait-and-see, bound. No policy beats it on any path.

    Parameters
    ----------
    problem : Problem
        The problem to solve in hindsight.
    paths : int or Paths, default 1000
        The number of model paths to draw, or the paths themselves.
    seed : int, default 0
        Fixes the paths that are drawn. `simulate` draws the same paths from the same seed.
    time_limit : float, optional
        Seconds from the call. The paths are then solved in their order, for as long as it lasts.

    Returns
    -------
    ndarray of shape (n_paths,)
        The discounted objective of each path, in the problem's unit and sense. It is infinite where a path is
        unbounded, and NaN where the time limit left it unsolved.

    Raises
    ------
    StageError
        If a path is infeasible even with foresight, or no solver can certify its optimum.

    Examples
    --------
    >>> stock, bought = adp.State("stock", 0, 0, 1), cp.Variable(name="bought", nonneg=True)
    >>> balance = stock.outgoing == stock.incoming + bought - 1
    >>> stage = adp.Stage(cp.Parameter(name="price") * bought, [balance])
    >>> problem = adp.Problem(stage, stock, adp.independent({"price": [1, 5]}, n_stages=2))
    >>> adp.foresight(problem, problem.graph.all_paths()).round(6)
    array([ 2.,  2.,  6., 10.])
    """
    require_seconds("time_limit", time_limit)
    with clock.limited_to(time_limit):
        chosen = as_paths(problem, paths, seed)
        compiled = problem._compiled
        compiled.lift(chosen)
        bounds = np.full(len(chosen), np.nan)
        for rows in _batches(compiled, chosen, Budget("foresight", time_limit)):
            with jax.enable_x64():
                found = np.asarray(bound_within(clock.seconds_left(), problem, chosen[rows]))
            if np.isnan(found).any() and clock.seconds_left() <= 0:
                break
            _require_solved_in_hindsight(found)
            bounds[rows] = found
            report("foresight", int((~np.isnan(bounds)).sum()), len(chosen))
    return bounds


def _batches(compiled: Compiled, paths: Paths, budget: Budget) -> Iterator[np.ndarray]:
    """The rows of `paths` to solve together, in turn."""
    size = paths_at_once(paths.nodes.shape[1] * compiled.program.n_columns)
    if not budget.is_timed:
        # Paths that are about equally wet share most of a basis, so they go in one batch.
        order = np.argsort((np.asarray(paths.values) * compiled.outcome_effects).sum(axis=(1, 2)), kind="stable")
        yield from np.split(order, range(size, len(paths), size))
        return
    # Whatever is finished must be a fair sample, so the order stays. A batch that overruns is lost, so they start
    # small.
    n_done, count = 0, min(_FIRST_TIMED_BATCH, size)
    while n_done < len(paths) and count:
        started = budget.seconds
        yield np.arange(n_done, min(n_done + count, len(paths)))
        n_done += count
        affordable = count * (budget.left + _SPARE_SECONDS) / max(budget.seconds - started, 1e-9)
        count = int(max(min(_GROWTH * count, size, affordable), 0))


def _require_solved_in_hindsight(bounds: np.ndarray) -> None:
    if np.isnan(bounds).any():
        raise StageError(f"even with perfect foresight, a path is infeasible, or no solver can certify it; {_ADVICE}")


def penalised_bound(policy: Policy, paths: int | Paths = 50, *, seed: int = 0, refinements: int = 7) -> Estimate:
    """Estimate an information-relaxation bound: perfect foresight that must pay for what it knows.

    The penalty is made of the martingale differences of the policy's values and gradients, which have mean zero under
    any policy that cannot see ahead. So the bound holds whatever the value functions are, and is tight if they are
    exact.

    Parameters
    ----------
    policy : Policy
        A policy with value functions, from which the penalty is built.
    paths : int or Paths, default 50
        The number of model paths to draw, or paths that consist of the model's own outcomes.
    seed : int, default 0
        Fixes the paths that are drawn.
    refinements : int, default 7
        Steps of the search that makes the penalty's prices agree from stage to stage. A path costs `refinements + 2`
        solves of every outcome of every stage.

    Returns
    -------
    Estimate
        The bound on the expected objective and its standard error, in the problem's unit: a lower bound on a cost, and
        an upper bound on a profit.

    Raises
    ------
    InputError
        If the paths are not the model's own, as historical ones are not, or `refinements` is negative.
    StageError
        If a stage or a whole path cannot be solved.

    References
    ----------
    Brown, Smith and Sun (2010).

    Examples
    --------
    >>> stock, bought = adp.State("stock", 0, 0, 1), cp.Variable(name="bought", nonneg=True)
    >>> balance = stock.outgoing == stock.incoming + bought - 1
    >>> stage = adp.Stage(cp.Parameter(name="price") * bought, [balance])
    >>> problem = adp.Problem(stage, stock, adp.independent({"price": [1, 5]}, n_stages=2))
    >>> policy = adp.train(problem, iterations=5)
    >>> round(adp.penalised_bound(policy, problem.graph.all_paths()).mean, 6)
    5.0
    """
    require_count("refinements", refinements, least=0)
    problem = policy.problem
    chosen = paths if isinstance(paths, Paths) else problem.graph.sample(paths, seed, discretised=True)
    # Batches of one size share a compiled program. The last is filled up with repeats, which are dropped again.
    n_batches = min(2 * -(-len(chosen) // (2 * _PENALISED_BATCH)), len(chosen))
    size = -(-len(chosen) // n_batches)

    def bounds_of(first: int) -> np.ndarray:
        batch = chosen[np.minimum(np.arange(first, first + size), len(chosen) - 1)]
        with jax.enable_x64():
            bounds = np.asarray(dual_bound(problem, batch, policy.values, refinements=refinements))
        if np.isnan(bounds).any():
            _explain_penalty(policy, batch)
        _require_solved_in_hindsight(bounds)
        report("penalised bound", min(first + size, len(chosen)), len(chosen))
        return bounds

    bounds = np.concatenate(thread_map(bounds_of, range(0, len(chosen), size)))
    return Estimate.of(bounds[: len(chosen)], chosen.probabilities)


def _explain_penalty(policy: Policy, paths: Paths) -> None:
    """Raise the `StageError` of any outcome that has no solution after a state that the values lead to."""
    compiled = policy.problem._compiled
    rule = Greedy(compiled.program, policy.values)
    for step in walk(compiled, rule, compiled.lift(paths)):
        for *_, subproblems in successor_subproblems(compiled, step.previous, step.subproblems.state):
            decide(compiled, rule, subproblems)


def deterministic_equivalent(problem: BaseProblem, *, limit: int = 20_000) -> float:
    """Compute the exact optimal expected objective, from one program over the whole scenario tree.

    Parameters
    ----------
    problem : Problem
        A problem whose graph is acyclic and small.
    limit : int, default 20000
        The most stage subproblems to which the graph may unroll.

    Returns
    -------
    float
        The risk-neutral optimum, in the problem's unit and sense.

    Raises
    ------
    InputError
        If the graph is cyclic, or the tree or the program is too large.
    StageError
        If the program is infeasible, or no solver can certify its optimum.

    Examples
    --------
    >>> stock, bought = adp.State("stock", 0, 0, 1), cp.Variable(name="bought", nonneg=True)
    >>> balance = stock.outgoing == stock.incoming + bought - 1
    >>> stage = adp.Stage(cp.Parameter(name="price") * bought, [balance])
    >>> problem = adp.Problem(stage, stock, adp.independent({"price": [1, 5]}, n_stages=2))
    >>> round(adp.deterministic_equivalent(problem), 6)
    5.0
    """
    compiled = problem._compiled
    graph = compiled.graph
    program = compiled.program
    tree = topology.unroll(graph._topology.node_groups, graph._topology.owners, graph.is_cyclic, limit)
    limits.check_limit(
        "variables in the deterministic equivalent", len(tree.parent) * program.n_columns, _MAX_COLUMNS, "train 'cuts'"
    )
    nodes = graph._topology.owners[tree.outcome]
    discount = np.ones(len(tree.parent))
    for event in np.flatnonzero(tree.parent >= 0):
        discount[event] = discount[tree.parent[event]] * graph.discount[nodes[tree.parent[event]]]
    weights = (tree.probability * discount).tolist()
    whole, _ = join_stages(program, compiled.structure[nodes].tolist(), tree.parent.tolist(), weights)
    parameters = compiled.parameters(nodes, graph.values[tree.outcome]).reshape(1, -1)
    solution = solve_alone(whole, parameters, compiled.initial)
    if solution.status[0] == Status.INFEASIBLE:
        raise StageError(f"the deterministic equivalent is infeasible; {_ADVICE}")
    if solution.status[0] == Status.FAILED:
        raise StageError(f"the deterministic equivalent could not be certified by any solver; {_ADVICE}")
    return compiled.definition.sign * float(solution.value[0])
