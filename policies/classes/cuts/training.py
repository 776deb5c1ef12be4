"""`cuts`: the training loop around the passes."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from fitting.planes import Cuts
from markov.door import inside
from markov.errors import InputError, require_count
from markov.graphs.paths import ENDED, Paths, Stream
from markov.graphs.rare import exploring
from markov.handed import PathLike, handed
from policies.classes.cuts.floor import derive_floor
from policies.classes.cuts.passes import Passes
from policies.classes.cuts.pool import CutPool
from policies.classes.cuts.risk import NestedRisk, Risk
from policies.classes.cuts.stopping import BEATEN, BoundStalling, CertifiedGap, Progress, StoppingRule
from policies.gap import measure_gap
from policies.policy import Policy, on_problem
from policies.policy_class import PolicyClass
from policies.problem.base import BaseProblem
from policies.problem.compiled import Compiled
from policies.rule import Greedy
from policies.stage.solve import choose_backend
from policies.work.budget import Budget, OutOfTime, solve_seconds
from policies.work.cluster import connected, remote_solver
from policies.work.record import ConvergenceWarning, Gap, Training

DEFAULT_SECONDS = 240.0
"""The work that training may do without a limit, by `solve_seconds`; but from 10 to 1,000 iterations."""

# Under a time limit, this much of it may go to the last estimate of the gap.
_GAP_SHARE = 0.15
_SAMPLED_AT_ONCE = 64
_EXPLORING = 4
_SELECTIONS = frozenset(int(50 * 1.25**power) for power in range(80))


def train_cuts(
    problem: BaseProblem,
    *,
    seed: int = 0,
    iterations: int | None = None,
    time_limit: float | None = None,
    stop: StoppingRule | Sequence[StoppingRule] | None = None,
    risk: Risk = None,
    forward_paths: int = 1,
    backward_pieces: int = 1,
    cut_selection: bool = True,
    future_bound: float | None = None,
    gap_paths: int | None = None,
    backend: str = "auto",
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 10.0,
    resume: Policy | PathLike | None = None,
    warm_start: Policy | None = None,
    client: Any = None,
) -> Policy:
    """The options are described in docs/sddp.md."""
    budget = Budget("cuts", time_limit)
    require_count("forward_paths", forward_paths)
    require_count("backward_pieces", backward_pieces)
    nested = NestedRisk(risk, inside(problem).graph)
    rules = _stopping_rules(stop, nested, iterations, time_limit)
    is_default = stop is None and iterations is None and time_limit is None
    previous = _resumed(problem, resume, nested, warm_start) or _fresh(problem, future_bound, seed, nested)
    if resume is not None and future_bound is not None:
        _require_floor(previous, _floor(inside(problem), future_bound))
    with connected(client) as connection:
        run = _Run(previous, nested, backend, connection, budget)
        cap = int(np.clip(DEFAULT_SECONDS / run.path_seconds / forward_paths, 10, 1000)) if is_default else iterations
        if backward_pieces > 1 and (forward_paths > 1 or run.passes.compiled_pass is None or problem.graph.is_cyclic):
            raise InputError(
                f"backward_pieces={backward_pieces} needs small linear stages, one forward path, and no cycle, risk "
                "measure or cluster; leave it out, since large stages and several forward paths share the cores anyway"
            )
        wants_gap, saved_at = nested.is_neutral and gap_paths != 0, time.perf_counter()
        try:
            if warm_start is not None:
                run.warm_start(warm_start)
            while not (reason := run.reason_to_stop(rules, cap)):
                budget.check(run.gap_seconds(gap_paths) if wants_gap else 0.0)
                run.iterate(forward_paths, backward_pieces, cut_selection)
                budget.report(len(run.bounds) / (cap or np.inf), f"{len(run.bounds)}: bound {run.sign * run.bound:.6g}")
                if checkpoint is not None and time.perf_counter() - saved_at >= checkpoint_seconds:
                    run.policy("checkpoint").save(checkpoint)
                    saved_at = time.perf_counter()
        except OutOfTime:
            reason = "time_limit"
    if not run.bounds and warm_start is None:
        budget.warn_too_short("its first iteration did not end, so the early stages have no cuts")
    policy = run.policy(reason)
    if checkpoint is not None:
        policy.save(checkpoint)
    with contextlib.suppress(OutOfTime):
        if wants_gap:
            gap = run.final_gap(gap_paths)
            policy = dataclasses.replace(policy, training=dataclasses.replace(policy.training, gap=gap))
            if checkpoint is not None:
                policy.save(checkpoint)
    if policy.training.gap and policy.training.gap.estimate < -BEATEN:
        message = (
            f"the policy beats its own bound by {-policy.training.gap.estimate:.3g} of it, so the bound is wrong; "
            "give a weaker `future_bound`, or lower the largest penalties"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif is_default and reason == "iterations":
        _warn_of_cap(policy.training)
    return policy


def _warn_of_cap(training: Training) -> None:
    state = f"its gap is at most {training.gap.upper_limit:.2%}" if training.gap else "its bound is still moving"
    message = f"cuts stopped at the default cap of {training.iterations:,} iterations, and {state}"
    warnings.warn(f"{message}; `iterations` or `time_limit` sets more", ConvergenceWarning, stacklevel=4)


def _stopping_rules(
    stop: StoppingRule | Sequence[StoppingRule] | None, risk: NestedRisk, cap: int | None, time_limit: float | None
) -> list[StoppingRule]:
    if stop is None and cap is not None:
        return []
    if stop is None and time_limit is not None:
        # The time is there to be used, unless nothing is left to gain.
        return [CertifiedGap(1e-6) if risk.is_neutral else BoundStalling(1000, 1e-9)]
    if stop is None:
        return [CertifiedGap() if risk.is_neutral else BoundStalling()]
    rules = list(stop) if isinstance(stop, Sequence) else [stop]
    if not (rules or cap or time_limit) or not all(isinstance(rule, StoppingRule) for rule in rules):
        raise InputError(f"stop must be a StoppingRule or a list of them, such as CertifiedGap(0.01), not {stop!r}")
    for rule in rules:
        if rule.needs_expectation and not risk.is_neutral:
            raise InputError(f"{rule} compares a mean with the bound, which is risk-adjusted; use BoundStalling")
    return rules


def _floor(compiled: Compiled, future_bound: float | None) -> np.ndarray:
    """A given bound cannot be checked, and a wrong one would spoil every cut. So a derived one comes first."""
    if future_bound is not None and not np.isfinite(future_bound):
        raise InputError(f"future_bound must be a finite number, not {future_bound!r}")
    try:
        return derive_floor(compiled)
    except InputError:
        if future_bound is None:
            raise
    return np.where(compiled.topology.is_leaf, 0.0, compiled.definition.sign * future_bound)


def _fresh(problem: BaseProblem, future_bound: float | None, seed: int, risk: NestedRisk) -> Policy:
    compiled = inside(problem)
    floor = _floor(compiled, future_bound)
    cuts = Cuts(np.zeros((len(floor), len(compiled.initial), 1)), floor[:, None], np.ones(len(floor), dtype=int))
    return Policy(problem, "cuts", Training(seed=seed, risk=str(risk)), Greedy(compiled.program, cuts))


def _require_floor(resumed: Policy, floor: np.ndarray) -> None:
    assert isinstance(resumed.values, Cuts)
    if (resumed.values.intercepts[:, 0] > floor + 1e-9 * np.abs(floor)).any():
        raise InputError(
            "the cuts to resume were built on a tighter bound on the future than `future_bound` gives now, and would "
            "keep it; leave the option out, or pass them as `warm_start`"
        )


def _resumed(
    problem: BaseProblem, resume: Policy | PathLike | None, risk: NestedRisk, warm: Policy | None
) -> Policy | None:
    if resume is None:
        return None
    policy = on_problem(resume, problem) if isinstance(resume, Policy) else handed("load_policy")(resume, problem)
    if policy.training.bound is None or warm is not None:
        raise InputError(f"only a cuts policy can be resumed, and not with a warm start; this one is {policy.name!r}")
    if policy.training.risk == str(risk).partition("(")[0] != str(risk):
        message = f"the cuts to resume name only their risk measure's class, so they are taken to be for {risk}"
        warnings.warn(message, stacklevel=4)
    elif policy.training.risk != str(risk):
        raise InputError(
            f"the cuts to resume hold only for the risk measure {policy.training.risk or 'Expectation()'}, not "
            f"{str(risk) or 'Expectation()'}; pass the same one, or use `warm_start`"
        )
    return policy


def _solves_a_path(compiled: Compiled) -> float:
    """About how many stage problems one forward path and its backward pass solve."""
    tree, nodes = compiled.branchings, compiled.graph.sample(8, stream=Stream.TRAINING).nodes
    sizes = np.array([*(len(own.outcomes) for own in tree.groups), 0])
    return float((1 + sizes[tree.group[nodes[nodes != ENDED]]]).sum() / len(nodes))


class _Run:
    """The state of training. Its paths depend only on the seed and the iteration, so a resumed run sees the same."""

    def __init__(self, start: Policy, risk: NestedRisk, backend: str, client: Any, budget: Budget) -> None:
        self.start, self.compiled, self.backend = start, inside(start.problem), backend
        self.sign, self.seed = self.compiled.definition.sign, start.training.seed
        chosen = choose_backend(self.compiled.program, start.values, backend)
        if chosen == "interior":
            raise InputError("cuts are trained with the back end 'simplex' or 'highs', not 'interior'")
        assert isinstance(start.values, Cuts)
        pool = CutPool(start.values, {group: list(states) for group, states in inside(start).trials.items()})
        solver = None if client is None else remote_solver(client, self.compiled.program, chosen)
        self.passes = Passes(self.compiled, pool, risk, chosen, solver)
        self.times = start.training.progress[:, 0].tolist()
        self.bounds = (self.sign * start.training.progress[:, 1]).tolist()
        with budget.stopped():
            self.bound, self.forward_costs = self.passes.bound(), list[float]()
            self.passes.load_kernels()
        self.budget, self.passes.check = budget, budget.check
        self.path_seconds = _solves_a_path(self.compiled) * solve_seconds(self.compiled.program, chosen)
        self.gap: Gap | None = None
        self.stopping_rule: StoppingRule | None = None
        self._sampled: tuple[int, Paths] | None = None
        self._n_paths = self._n_gap_paths = 0
        self._exploring = exploring(self.compiled.graph)
        self.passes.stage_solves = start.training.stage_solves
        self.passes.fallbacks = start.training.fallbacks
        self._started = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def warm_start(self, other: Policy) -> None:
        theirs = inside(other.problem)
        if theirs.graph.names != self.compiled.graph.names or theirs.state_names != self.compiled.state_names:
            raise InputError("warm_start needs a policy for a problem with the same nodes and states")
        if other.training.bound is None:
            raise InputError(f"warm_start needs a cuts policy, not {other.name!r}")
        n_groups = len(self.passes.tree.groups) - 1
        self.passes.recut({group: list(states) for group, states in inside(other).trials.items() if group < n_groups})
        self.bound = self.passes.bound()

    def _sample(self, block: int, size: int) -> Paths:
        """Where some outcomes are rare, every fourth path seeks them out. Cuts are valid wherever they are made."""
        paths = self.compiled.graph.sample(size, self.seed, start=block * size, stream=Stream.TRAINING)
        if self._exploring is not None:
            rare = self._exploring.sample(size, self.seed, start=block * size, stream=Stream.TRAINING)
            for own, other in zip(
                (paths.nodes, paths.values, paths.outcomes), (rare.nodes, rare.values, rare.outcomes)
            ):
                own[_EXPLORING - 1 :: _EXPLORING] = other[_EXPLORING - 1 :: _EXPLORING]  # type: ignore[index]
        return paths

    def iterate(self, n_paths: int, n_pieces: int, cut_selection: bool) -> None:
        block, place = divmod(len(self.bounds), _SAMPLED_AT_ONCE)
        if self._sampled is None or self._sampled[0] != block:
            self._sampled = block, self._sample(block, _SAMPLED_AT_ONCE * n_paths)
        paths = self._sampled[1][place * n_paths : (place + 1) * n_paths]
        states, costs = self.passes.forward(paths)
        self.passes.backward(paths, states, n_pieces)
        is_fair = (place * n_paths + np.arange(1, n_paths + 1)) % _EXPLORING > 0
        self.forward_costs += costs[is_fair | (self._exploring is None)].tolist()
        self._n_paths += n_paths
        # Both are bounds, and only rounding can make the newer one lower.
        self.bound = max(self.bound, self.passes.bound())
        self.bounds.append(self.bound)
        if cut_selection and len(self.bounds) in _SELECTIONS:
            self.passes.select()
        self.times.append(self.start.training.seconds + self.seconds)

    def reason_to_stop(self, rules: list[StoppingRule], cap: int | None) -> str:
        progress = Progress(len(self.bounds), self.seconds, self.bounds, self.forward_costs, self.measure_gap)
        for rule in rules if self.forward_costs else []:
            if rule.should_stop(progress):
                self.stopping_rule = rule
                return type(rule).__name__
        return "iterations" if cap is not None and len(self.bounds) >= cap else ""

    def _gap_paths(self, n_paths: int | None) -> int:
        usual = min(max(len(self.bounds) // 10, 10), 200)
        return n_paths or int(min(usual, max(_GAP_SHARE * self.budget.limit / self._gap_path_seconds(), 2)))

    def _gap_path_seconds(self) -> float:
        """A path of the gap solves what one of training does, but against all the cuts, and not just those so far."""
        return 1.5 * self.seconds / self._n_paths if self._n_paths else self.path_seconds

    def gap_seconds(self, n_paths: int | None) -> float:
        """The time to keep for the last estimate of the gap; none if it would take most of the limit."""
        seconds = self._gap_paths(n_paths) * self._gap_path_seconds()
        return seconds if self.forward_costs and seconds < self.budget.limit / 2 else 0.0

    def final_gap(self, n_paths: int | None) -> Gap:
        """The gap that certified the stop, at the confidence that holds over all the checks; or a fresh one."""
        if isinstance(self.stopping_rule, CertifiedGap) and self.gap is not None:
            return dataclasses.replace(self.gap, confidence=self.stopping_rule.confidence)
        return self.measure_gap(self._gap_paths(n_paths), 0.95)

    def _rule(self) -> Greedy:
        return Greedy(self.compiled.program, self.passes.pool.cuts(), self.backend)

    def measure_gap(self, n_paths: int, confidence: float) -> Gap:
        require_count("gap_paths", n_paths, least=2)
        start, check = self._n_gap_paths, lambda: self.budget.check(-min(1.0, self.budget.limit / 10))
        self.gap = measure_gap(self.compiled, self._rule(), self.bound, n_paths, confidence, self.seed, start, check)
        self._n_gap_paths += n_paths
        return self.gap

    def policy(self, stopped_by: str) -> Policy:
        training = dataclasses.replace(
            self.start.training,
            predicted=self.sign * self.bound,
            bound=self.sign * self.bound,
            gap=None,
            iterations=len(self.bounds),
            seconds=self.start.training.seconds + self.seconds,
            stage_solves=self.passes.stage_solves,
            fallbacks=self.passes.fallbacks,
            stopped_by=stopped_by,
            progress=np.column_stack([self.times, self.sign * np.array(self.bounds)]),
        )
        trials = {group: np.array(states) for group, states in self.passes.pool.trials.items()}
        return Policy(self.start.problem, "cuts", training, self._rule(), trials)


CLASS = PolicyClass(train_cuts, families={"cuts": Cuts})
