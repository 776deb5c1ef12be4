"""Dual reuse: solve a sample of the outcomes at each trial state, and give the others the best dual solution found."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from markov.errors import require_count
from markov.public import public
from policies.sddp.outcomes.shared_duals import OutcomeSample
from policies.sddp.outcomes.solver import OutcomeSolver
from policies.sddp.outcomes.tangents import UNVISITED, Tangents, TrialStates
from policies.sddp.strategies.schedule import Batch
from policies.stage.backends import linear

# What a cut adds to the others is noisy, so the estimate from the pass's earlier steps keeps this share.
_GAIN_MEMORY = 0.7
# Dual reuse spares more than this factor of the solves at first, but less as the cuts converge.
_USUAL_SAVING = 4.0


@public("adp.sddp")
class DualReuse(ABC):
    """The interface of a rule for how many outcomes to solve at each trial state.

    Outcomes have fixed recourse if they differ only in right-hand sides, in bounds or in the incoming state's
    coefficients. A dual solution of one is then feasible for all, and bounds each one's value from below at every
    state. So the cuts are valid whatever the sample. Every outcome is solved anyway where a sample would spare less
    than half of them, and in steps too small to gain.

    Examples
    --------
    >>> class Three(adp.sddp.DualReuse):
    ...     def sample_size(self, iteration, n_trial_states):
    ...         return 3
    >>> problem = adp.load_case("guatemala")
    >>> policy = adp.train(problem, variant=adp.sddp.Variant(dual_reuse=Three()), iterations=30, gap_paths=0)
    >>> policy.training.iterations
    30
    """

    @abstractmethod
    def sample_size(self, iteration: int, n_trial_states: int) -> int | None:
        """Say how many outcomes to solve first.

        Parameters
        ----------
        iteration : int
            The count of iterations before this batch.
        n_trial_states : int
            How many trial states will share their dual solutions.

        Returns
        -------
        int or None
            The count at each state, from each set of outcomes with fixed recourse. None solves all.
        """

    def larger_size(self, size: int, loss: float, gain: float) -> int | None:
        """Judge a sample that has been solved. By default it is accepted.

        Parameters
        ----------
        size : int
            The size of the sample.
        loss : float
            An estimate of how far a cut lies below the exact one at its trial state, in the objective's unit.
        gain : float
            An estimate of how far it lies above all other cuts there.

        Returns
        -------
        int or None
            A larger size with which to solve again, or None to accept the cuts.
        """
        return None


@public("adp.sddp")
@dataclass(frozen=True, kw_only=True)
class GrowingSample(DualReuse):
    """Start with a few outcomes, and take more until a cut loses less by the sample than it adds to the other cuts.

    Converging cuts add little, so the sample ends as every outcome. Taking the best known dual solution in place of a
    solve is the argmax procedure of stochastic decomposition (Higle and Sen, 1991).

    Attributes
    ----------
    per_state : int, default 4
        The first sample at each trial state.
    least : int, default 12
        The fewest solves over all the trial states, since a few states have few dual solutions to share.

    Examples
    --------
    >>> adp.sddp.GrowingSample(per_state=4, least=12).sample_size(iteration=50, n_trial_states=2)
    6
    """

    per_state: int = 4
    least: int = 12

    def __post_init__(self) -> None:
        require_count("per_state", self.per_state)
        require_count("least", self.least)

    def sample_size(self, iteration: int, n_trial_states: int) -> int | None:
        # The first paths spend all they can, so solving every outcome there is the quickest way to an infeasible one.
        return max(self.per_state, -(-self.least // n_trial_states)) if iteration else None

    def larger_size(self, size: int, loss: float, gain: float) -> int | None:
        if loss < gain:
            return None
        # The loss falls about in proportion to the sample. The cap only keeps the number finite.
        factor = min(max(loss / gain, 2.0), 1e6) if gain else 1e6
        return int(size * factor)


class DualReuseState:
    """Applies a `strategy` within a backward pass. A sample of None stands for every outcome."""

    def __init__(self, strategy: DualReuse | None, solver: OutcomeSolver) -> None:
        self.strategy = strategy
        self.solver = solver
        self._batch: Batch | None = None
        self._gain = self._offset = 0.0
        self._next_size = 0

    def start_pass(self, batch: Batch | None) -> None:
        """Forget the last pass, which a resumed run would not know."""
        self._batch = batch
        self._gain = 0.0

    def start_node_group(self) -> None:
        """Draw the offset of the systematic sample, so that passes solve different outcomes."""
        if self._batch is not None:
            self._offset = self._batch.random.random()

    def first_sample(self, trials: TrialStates) -> OutcomeSample | None:
        if self.strategy is None or self._batch is None:
            return None
        return self._sample(trials, self.strategy.sample_size(self._batch.start, len(trials.states)))

    def accepts(
        self, sample: OutcomeSample, trials: TrialStates, tangents: Tangents, weights: np.ndarray, cuts: np.ndarray
    ) -> bool:
        """Whether the strategy accepts the `cuts` of a sample. They are judged for one of the visited parents."""
        assert self.strategy is not None
        node_groups = self.solver.compiled.node_groups
        visitors = trials.visitors[trials.visitors != UNVISITED]
        row = node_groups.row[visitors[len(visitors) // 2]] if visitors.size else 0
        parent = node_groups.groups[trials.group].parents[row]

        loss = weights[:, row].mean(axis=0) @ tangents.shortfall.sum(axis=0) / len(trials.states)
        gain = self.solver.cuts.mean_gain(parent, cuts[:, row], trials.states)
        if self._gain:
            gain = _GAIN_MEMORY * self._gain + (1 - _GAIN_MEMORY) * gain
        size = self.strategy.larger_size(sample.size, float(loss), gain)
        if size is None:
            self._gain = gain
            return True
        require_count(f"the larger size from {self.strategy!r}", size, least=sample.size + 1)
        self._next_size = size
        return False

    def larger_sample(self, trials: TrialStates) -> OutcomeSample | None:
        """The sample to try after one that was not accepted."""
        return self._sample(trials, self._next_size)

    def _sample(self, trials: TrialStates, size: int | None) -> OutcomeSample | None:
        """None where solving everything is about as quick."""
        if size is None:
            return None
        require_count("the size of a sample of outcomes", size)
        solver = self.solver
        outcomes = solver.outcomes(trials.group)
        n_outcomes = len(outcomes.subproblems.node)
        sample = OutcomeSample(outcomes.sets, min(size, n_outcomes), self._offset)
        is_large = solver.backend != "simplex" or len(linear.spans(solver.program, len(trials.states) * n_outcomes)) > 1
        return sample if is_large and 2 * sample.n_solved <= n_outcomes else None

    @property
    def saving(self) -> float:
        """About how many times fewer solves a cut takes, which sizes the default effort."""
        size = None if self.strategy is None else self.strategy.sample_size(100, 100)
        if size is None:
            return 1.0
        outcomes = self.solver.widest_outcomes()
        ratio = len(outcomes.subproblems.node) / OutcomeSample(outcomes.sets, size, 0.0).n_solved
        return min(ratio, _USUAL_SAVING) if ratio >= 2 else 1.0
