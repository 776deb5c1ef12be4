"""The SDDP loop (Pereira and Pinto, 1991).

The cost-to-go after a node is a convex function of the state x that the node leaves. SDDP approximates it from below by
the maximum of affine functions, the cuts. Each iteration takes four steps:

1. The forward pass follows the present cuts along sampled paths. The states that it visits are the trial states.
2. The backward pass goes from the last stage to the first, and adds a cut at each trial state.
3. The lower bound is the value of the first stage under the cuts.
4. The stopping test asks each stopping rule whether to go on.

Every acceleration is a field of `run.variant`, and None leaves the textbook's step. A schedule may group iterations
into a batch, whose passes follow many paths at once; steps 3 and 4 then come once a batch. Nodes of a stage that share
descendants, as its Markov states do, form a node group: each child is solved once, and gives a cut to all of them.
Everything here is a minimisation.

Three things happen around this loop. Feasibility cuts are rows of the subproblems: when a pass meets an infeasible one,
`restarts.py` adds more, and the loop goes on. The first cut of each node comes from `starting.py`. Time limits,
checkpoints and progress bars are in `training.py`.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from markov.graphs.topology import NodeGroup
from policies.sddp.outcomes.tangents import Tangents, TrialStates
from policies.sddp.run import Run
from policies.sddp.stopping import Progress, StoppingRule
from policies.sddp.strategies.sampling import sample_paths
from policies.sddp.strategies.schedule import Batch, Pass, PassResult
from policies.sddp.strategies.trial_states import choose_trial_states


def sddp(run: Run, rules: Sequence[StoppingRule], next_batch: Callable[[], Batch | None]) -> Iterator[Progress]:
    """Improve `run.cuts`, and yield the progress whenever a lower bound has been computed.

    A batch is the iterations between two bounds; in the textbook it is one iteration, made of one pass. `next_batch`
    gives the schedule's next one, shortened to fit any limit, or None once a limit has been reached.
    """
    while run.stopped_by is None and (batch := next_batch()) is not None:
        for plan in run.schedule.passes(batch):
            batch.results.append(forward_and_backward(run, plan, batch))
            # On a cyclic graph this raises the new cuts; on any other it does nothing.
            run.shift_cuts_on_cycle(is_end_of_batch=False)
        run.shift_cuts_on_cycle(is_end_of_batch=True)
        run.select_cuts(batch)

        run.log.record(batch.end, lower_bound(run))
        yield run.log.progress()
        run.stopped_by = stopping_test(run, rules, batch)


def forward_and_backward(run: Run, plan: Pass, batch: Batch) -> PassResult:
    """Make one forward pass, and the backward pass at its trial states."""
    paths, is_nominal = sample_paths(run.variant.sampling, run.graph, plan, batch)
    trajectories = run.forward_pass(paths)
    # Only the paths that were drawn with the true probabilities estimate the policy's cost.
    run.log.add_forward_costs(trajectories.costs[is_nominal], plan)

    # Along a single path, one compiled call (`fused.py`) may replace the rest of this function, `cut_formula` included,
    # with the same cuts or on aggregated outcomes. It declines what it cannot do, and the textbook variant.
    if (result := run.fused.backward_pass(trajectories, plan, batch)) is not None:
        return result

    trial_states = choose_trial_states(run.variant.trial_states, run.compiled, run.cuts, trajectories, plan, batch)
    rise = backward_pass(run, trial_states, batch)
    return PassResult(run.count_by_stage(trial_states), rise)


def backward_pass(run: Run, trial_states: Sequence[TrialStates], batch: Batch | None = None) -> float:
    """Add a cut at each trial state, and return the most that any cut raised the cost-to-go at its own state.

    `trial_states` come latest stage first, so each stage is solved with the cuts that its children have just got.
    Under dual reuse only a sample of the outcomes is solved, and each other one takes the best dual solution found.
    That is dual feasible for it too, so it gives a lower bound on its value, and the cut is valid. Outside a `batch`,
    every outcome is solved.
    """
    largest_rise = 0.0
    run.dual_reuse.start_pass(batch)
    for all_trials in trial_states:
        run.dual_reuse.start_node_group()
        for trials in run.solver.in_chunks(all_trials):
            # Solve a sample of the outcomes, or all of them if it is None. Dual reuse may ask for a larger one.
            sample = run.dual_reuse.first_sample(trials)
            while True:
                tangents = run.solver.solve_outcomes(trials, sample)
                weights, cuts = cut_formula(run, run.node_groups[trials.group], tangents)
                if sample is None or run.dual_reuse.accepts(sample, trials, tangents, weights, cuts):
                    break
                sample = run.dual_reuse.larger_sample(trials)
            largest_rise = max(largest_rise, run.add_cuts(trials, cuts, weights, tangents))
    return largest_rise


def cut_formula(run: Run, group: NodeGroup, tangents: Tangents) -> tuple[np.ndarray, np.ndarray]:
    """Combine the outcomes' tangents into one cut for each trial state and each parent node.

    At the trial state x̂, the subproblem of outcome ω has the optimal value V_ω, and its dual solution gives the
    subgradient λ_ω in the incoming state. With the discount factor γ, the cut on the cost-to-go θ is

        θ >= γ Σ_ω q_ω (V_ω + λ_ω · (x - x̂)) - γ α(q).

    Under the expectation, q is the probability of ω after the parent, and α is zero. Under a risk measure, q is its
    worst-case distribution for the values V, and α its penalty.

    Returns
    -------
    weights
        (n_trials or 1, n_parents, n_outcomes) the products γ q.
    cuts
        (n_trials, n_parents, 1 + n_states) each cut's value at its trial state, and then its slope. It is NaN, and
        never added, where an outcome that can follow the parent has no solution.
    """
    discount = run.graph.discount[group.parents]
    has_no_solution = tangents.has_no_solution
    # The last axis of the results holds V, and then λ.
    values_and_slopes = np.nan_to_num(tangents.results) if has_no_solution.any() else tangents.results
    if run.risk.is_neutral:
        weights = (discount[:, None] * group.probabilities)[None]
        cuts = weights @ values_and_slopes
    else:
        worst_cases = [run.risk.adjust(group, at_state[:, 0]) for at_state in values_and_slopes]
        distributions, penalties = map(np.array, zip(*worst_cases))
        weights = discount[:, None] * distributions
        cuts = weights @ values_and_slopes
        cuts[..., 0] -= discount * penalties
    if has_no_solution.any():
        cuts[has_no_solution @ (group.probabilities > 0).T] = np.nan
    return weights, cuts


def lower_bound(run: Run) -> float:
    """The expected, or risk-adjusted, value of the first stage under the present cuts. Every outcome is solved."""
    values = run.solver.solve_first_stage()[:, 0]
    root = run.node_groups[-1]
    weights, penalties = run.risk.adjust(root, values)
    return float(weights[0] @ values - penalties[0])


def stopping_test(run: Run, rules: Sequence[StoppingRule], batch: Batch) -> StoppingRule | None:
    """The first of the stopping `rules` that says to stop, if any does. Each is asked once for each iteration."""
    if rules:
        for progress in run.log.progress_by_iteration(batch.start):
            for rule in rules:
                if rule.should_stop(progress):
                    return rule
    return None
