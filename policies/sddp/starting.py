"""Where a run of SDDP starts: from the initial lower bound, from a checkpoint, or from another run's trial states."""

import dataclasses
import warnings

import numpy as np

from fitting.planes import Cuts
from markov.errors import InputError
from markov.graphs.risk import NestedRisk
from policies.policy import BasePolicy, on_problem
from policies.problem.base import BaseProblem
from policies.problem.compiled import Compiled
from policies.problem.diagnosis import StageError
from policies.problem.least_costs import constant_bounds
from policies.problem.signature import require_same
from policies.rule import Greedy
from policies.sddp.algorithm import backward_pass
from policies.sddp.first_cuts import first_cuts
from policies.sddp.outcomes.tangents import TrialStates
from policies.sddp.run import Run
from policies.work.record import Training

# Each cycle of a warm start solves all the trial states again, and the shift soon does more for less.
_MOST_WARM_CYCLES = 20
# Two bounds that differ by this much are the same but for rounding.
_ROUNDING = 1e-9


def initial_cuts(compiled: Compiled, future_bound: float | None, risk: NestedRisk) -> Cuts:
    """The cuts to start from. A given bound cannot be checked, so it is used only if none can be derived."""
    if future_bound is not None and not np.isfinite(future_bound):
        raise InputError(f"future_bound must be a finite number, not {future_bound!r}")
    bounds = constant_bounds(compiled)
    if bounds is None and compiled.graph.is_cyclic:
        bounds = constant_bounds(compiled, tightens_states=True)
    elif bounds is None:
        try:
            return first_cuts(compiled, risk)
        except StageError as error:
            if future_bound is None or error._infeasible is not None:
                raise
    if bounds is None:
        if future_bound is None:
            raise InputError(
                "no bound on the future objective can be derived, since a stage of the cycle is unbounded for some "
                "incoming state. Bound its variables and the states, or pass `future_bound` (--future-bound), a value "
                "that the objective of the remaining stages can never beat"
            )
        bounds = np.where(compiled.topology.is_leaf, 0.0, compiled.definition.sign * future_bound)
    return Cuts(np.zeros((len(bounds), len(compiled.initial), 1)), bounds[:, None], np.ones(len(bounds), dtype=int))


def fresh_start(problem: BaseProblem, future_bound: float | None, seed: int, risk: NestedRisk) -> BasePolicy:
    """The policy that has only the initial cuts."""
    compiled = problem._compiled
    rule = Greedy(compiled.program, initial_cuts(compiled, future_bound, risk))
    return BasePolicy(problem, "cuts", Training(seed=seed, risk=str(risk)), rule)


def is_outdated(resume: BasePolicy, problem: BaseProblem) -> bool:
    """Whether `resume` was trained on a model of `problem` that has since been corrected, which may void its cuts."""
    corrections = require_same(resume.problem._compiled.original, problem._compiled.original)
    if corrections:
        warnings.warn(
            f"the cuts to resume come from an earlier release, and since then: {'; '.join(corrections)}. They may no "
            "longer hold, so they are made again at their trial states, and the iterations count from zero",
            stacklevel=5,
        )
    return bool(corrections)


def resumed_start(problem: BaseProblem, resume: BasePolicy, future_bound: float | None, risk: NestedRisk) -> BasePolicy:
    """`resume`, having checked that its cuts hold for this problem and these options."""
    policy = on_problem(resume, problem)
    if policy.training.bound is None or not isinstance(policy.values, Cuts):
        raise InputError(f"only a cuts policy can be resumed; this one is {policy.name!r}")

    saved_risk, class_name = policy.training.risk, str(risk).partition("(")[0]
    if saved_risk != str(risk):
        if saved_risk != class_name:
            raise InputError(
                f"the cuts to resume hold only for the risk measure {saved_risk or 'Expectation()'}, not "
                f"{str(risk) or 'Expectation()'}; pass the same one, or use `warm_start`"
            )
        message = f"the cuts to resume name only their risk measure's class, so they are taken to be for {risk}"
        warnings.warn(message, stacklevel=5)

    if future_bound is not None:
        first = initial_cuts(problem._compiled, future_bound, risk)
        bounds = first.intercepts[:, 0]
        if not first.slopes.any() and (policy.values.intercepts[:, 0] > bounds + _ROUNDING * np.abs(bounds)).any():
            raise InputError(
                "the cuts to resume were built on a tighter bound on the cost-to-go than `future_bound` gives now, and "
                "would keep it; leave the option out, or pass them as `warm_start`"
            )
    # Cuts stay valid under tighter feasibility cuts, so the run goes on with whichever problem has those.
    has_same_states = policy.problem._compiled.state_names == problem._compiled.state_names
    if not has_same_states or _has_all_feasibility_cuts(policy.problem, of=problem):
        return policy
    return dataclasses.replace(policy, problem=problem)


def _has_all_feasibility_cuts(problem: BaseProblem, of: BaseProblem) -> bool:
    """Whether `problem` has, for each feasibility cut `of` the other, a parallel one that is as tight."""
    known = problem._compiled.feasibility_cuts
    for node, rows in of._compiled.feasibility_cuts.items():
        if node not in known:
            return False
        for row in rows:
            is_parallel = np.isclose(known[node][:, :-1], row[:-1]).all(axis=1)
            if not (is_parallel & (known[node][:, -1] >= row[-1] - _ROUNDING)).any():
                return False
    return True


def warm_start_from(run: Run, other: BasePolicy) -> None:
    """Cut at the trial states of `other`. Those are only places to look, so no invalid cut can carry over."""
    theirs, ours = other.problem._compiled, run.compiled
    is_corrected = theirs.original.revision < ours.original.revision and ours.original.corrections
    if theirs.graph.names != run.graph.names or (theirs.original.states != ours.original.states and not is_corrected):
        raise InputError("warm_start needs a policy for a problem with the same nodes and states")
    if other.training.bound is None:
        raise InputError(f"warm_start needs a cuts policy, not {other.name!r}")

    # A state that a correction has added is taken at its initial value.
    is_known = np.isin(ours.state_names, theirs.state_names)
    places = [theirs.state_names.index(name) if known else 0 for name, known in zip(ours.state_names, is_known)]
    # The last group is the start, which gets no cuts.
    n_groups = len(run.node_groups) - 1
    trials = {group: states for group, states in other._trials.items() if group < n_groups}
    cut_again(run, {group: np.where(is_known, states[:, places], ours.initial) for group, states in trials.items()})


def cut_again(run: Run, trial_states: dict[int, np.ndarray]) -> None:
    """Make a backward pass at given states (n, n_states) of each node group; on a cycle, several."""
    graph = run.graph
    in_order = [TrialStates.unvisited(group, trial_states[group]) for group in sorted(trial_states)]
    for _ in range(min(graph.n_steps // graph.n_stages, _MOST_WARM_CYCLES) if graph.is_cyclic else 1):
        backward_pass(run, in_order)
        run.forget_origins()
