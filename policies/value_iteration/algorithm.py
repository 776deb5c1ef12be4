"""The loop of fitted value iteration, for any family of convex value functions.

Each iteration takes three steps:

1. The backward pass goes from the last stage to the first. It samples states, applies the Bellman operator at each, and
   fits every node's value function to those values and gradients.
2. The forward pass follows the new policy along validation paths. That gives its cost, and the states that it visits,
   near which the next backward pass may sample.
3. The acceptance test says whether to keep the new policy, and whether it was an improvement.

Sampling, stabilisation and acceptance are the fields of `run.variant`. Castellano et al. make one backward pass on a
grid. Everything here is a minimisation. `effort.py` sizes the passes, and `training.py` wraps the loop in a time limit.
"""

from collections.abc import Iterator

import numpy as np

from fitting.family import Samples, ValueFunction
from policies.problem.diagnosis import StageError, require_solved
from policies.rule import Rule
from policies.stage.subproblems.threads import thread_map
from policies.value_iteration.acceptance import Fit
from policies.value_iteration.region import Runaway
from policies.value_iteration.run import Run
from policies.walk import walk

# A state below this share of its scale is zero, as the past inflow of a dry river is. A fit would stretch the noise.
_ROUNDING = 1e-12


def fitted_value_iteration(run: Run, first_policy: Rule) -> Iterator[Fit]:
    """Improve `run.kept`, and yield it after each acceptance test. `first_policy` only shows where to sample first."""
    forward_pass(run, first_policy, is_fitted=False)
    while not run.stopped_by:
        previous = run.kept
        try:
            fit = backward_pass(run)
            run.keep_until_judged(fit)
            if run.variant.acceptance is None and not run.needs_second_pass():
                run.stopped_by = "converged"
                return
            fit = fit._replace(costs=forward_pass(run, run.greedy(fit.values), is_fitted=True))
        except Runaway as runaway:
            # The fit keeps falling beyond its samples, and a decision followed it there. Sample more widely.
            run.region.widen(runaway.axes)
            continue

        if run.variant.acceptance is not None:
            acceptance_test(run, fit, previous)
            yield run.kept or fit
        run.stopped_by = run.stopped_by or run.effort.plan_next_pass(run.n_passes, run.n_stalls, run.bellman.is_exact)


def backward_pass(run: Run) -> Fit:
    """Fit every node from its children, latest stage first. On a cyclic graph, go round several times."""
    n_cycles = run.effort.cycles_of_next_pass()
    run.bellman.is_exact = True
    for group in run.groups_in_turn(n_cycles):
        # For each parent, the expected value and gradient over its children, at each state; NaN where it is infeasible.
        states, targets = run.bellman.apply(group, run.sample_states(group), run.values)
        _fit_parents(run, group, states, targets)
    run.effort.count_backward_pass(n_cycles)

    values = type(run.family).stack(run.values)
    return Fit(values, None, _predicted_cost(run, values), run.gives_upper_bound())


def _fit_parents(run: Run, group: int, states: np.ndarray, targets: np.ndarray) -> None:
    """Fit each parent of a node group to its `targets` (n_parents, n, 1 + n_states) at `states` (n, n_states)."""
    states = np.where(np.abs(states) > _ROUNDING * run.compiled.program.state_scale, states, 0.0)

    def fit(row: int) -> ValueFunction:
        run.bellman.interrupt()
        is_feasible = ~np.isnan(targets[row, :, 0])
        samples = Samples(states[is_feasible], targets[row, is_feasible, 0], targets[row, is_feasible, 1:])
        next_stage = run.values[run.like_child(group, row)]
        if run.variant.stabilisation is not None:
            earlier = run.values[parents[row]] if run.n_passes else next_stage
            samples = run.variant.stabilisation.steadied(samples, earlier, run.n_passes)
        # An iterative fit starts from the like node of the next stage.
        return next_stage.fit(samples)

    parents = run.node_groups[group].parents
    for parent, fitted in zip(parents, thread_map(fit, range(len(parents)))):
        run.values[parent] = fitted
    run.region.record_samples(parents, states)


def _predicted_cost(run: Run, values: ValueFunction) -> float | None:
    """The value of the first stage. After few cycles the slopes are right but the level is not, so there is none."""
    start, subproblems = run.compiled.first_stage_subproblems()
    solution = run.greedy(values).decide(subproblems)
    run.region.require_near_samples(subproblems, solution)
    require_solved(run.compiled, subproblems, solution.status)
    weights, penalties = run.bellman.risk.adjust(start, solution.value)
    return float(weights[0] @ solution.value - penalties[0]) if run.effort.has_level else None


def forward_pass(run: Run, policy: Rule, is_fitted: bool) -> np.ndarray | None:
    """Add the policy's visits to the region, and return its costs (n_paths,); None if a subproblem had no solution."""
    visits: dict[int, list[np.ndarray]] = {}
    costs = np.zeros(len(run.validation_paths))
    is_complete = True
    watch = run.region.require_near_samples if is_fitted else None
    # A myopic policy uses up its states, and a root or a logarithm is then slow to solve and has no slope.
    move = np.asarray if is_fitted else run.compiled.away_from_bounds
    try:
        for step in walk(run.compiled, policy, run.validation_paths, watch, move):
            run.bellman.interrupt()
            costs[step.rows] += step.weights * step.solution.cost
            groups = run.compiled.node_groups.group[step.subproblems.node]
            for group in np.unique(groups[groups >= 0]).tolist():
                visits.setdefault(group, []).append(move(step.solution.state[groups == group]))
    except StageError:
        is_complete = False
    run.region.add_visits({group: np.vstack(states) for group, states in visits.items()})
    run.effort.count_forward_pass()
    return costs if is_complete else None


def acceptance_test(run: Run, fit: Fit, previous: Fit | None) -> None:
    """Keep `fit` or the `previous` one, and stop once several passes in a row have been no improvement."""
    acceptance = run.variant.acceptance
    assert acceptance is not None
    is_kept, is_improvement = acceptance.judge(fit, previous)
    run.kept = fit if is_kept or previous is None else previous
    run.n_stalls = 0 if is_improvement else run.n_stalls + 1
    if run.n_stalls >= acceptance.patience:
        run.stopped_by = "converged"
