"""Cut selection: which cuts are kept, since every cut slows each later solve."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from markov.errors import InputError, require_count
from markov.public import public
from policies.problem.compiled import Compiled
from policies.sddp.cut_pool import CutPool, highest_cuts
from policies.stage.subproblems.threads import thread_map


@public("adp.sddp")
class CutSelection(ABC):
    """The interface of a cut selection.

    Under any selection, a redundant cut, which does not raise the cost-to-go at its own trial state, is never added.
    Each node's initial lower bound is always kept, and so are the first stage's cuts, so that the bound never falls.

    Examples
    --------
    >>> class Often(adp.sddp.LevelOneDominance):
    ...     def is_due(self, start, end):
    ...         return True
    >>> problem = adp.load_case("guatemala")
    >>> policy = adp.train(problem, variant=adp.sddp.Variant(cut_selection=Often()), iterations=30, gap_paths=0)
    >>> policy.training.iterations
    30
    """

    _is_thread_safe: ClassVar[bool] = False

    @abstractmethod
    def is_due(self, start: int, end: int) -> bool:
        """Say whether to select at the end of a batch.

        Parameters
        ----------
        start, end : int
            The count of iterations before the batch and after it.

        Returns
        -------
        bool
            True has `select` asked for each node.
        """

    @abstractmethod
    def select(self, slopes: np.ndarray, intercepts: np.ndarray, trial_states: np.ndarray) -> np.ndarray:
        """Choose the cuts of one node to keep. The others are dropped for good.

        Parameters
        ----------
        slopes, intercepts : ndarray (n_states, n_cuts) and (n_cuts,)
            The cuts `intercepts + state @ slopes`, oldest first, as costs to minimise.
        trial_states : ndarray (n_trials, n_states)
            All the states at which the node has been cut.

        Returns
        -------
        ndarray of int
            The indices of the cuts to keep, in any order and with any repeats.
        """


@public("adp.sddp")
@dataclass(frozen=True, kw_only=True)
class LevelOneDominance(CutSelection):
    """Keep only the cuts that are highest at some trial state (de Matos, Philpott and Finardi, 2015).

    Attributes
    ----------
    first : int, default 50
        The iteration of the first selection.
    growth : float, default 1.25
        The factor between the iterations of two selections. A selection takes time in proportion to cuts times trial
        states, so they must grow rarer.

    Examples
    --------
    >>> selection = adp.sddp.LevelOneDominance(first=50)
    >>> selection.is_due(32, 48), selection.is_due(48, 70)
    (False, True)
    """

    first: int = 50
    growth: float = 1.25

    _is_thread_safe: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count("first", self.first)
        if not self.growth > 1:
            raise InputError(f"growth must be over 1, not {self.growth!r}")

    def is_due(self, start: int, end: int) -> bool:
        due = float(self.first)
        while int(due) <= start:
            due *= self.growth
        return int(due) <= end

    def select(self, slopes: np.ndarray, intercepts: np.ndarray, trial_states: np.ndarray) -> np.ndarray:
        table = slopes[None].copy(), intercepts[None].copy(), np.array([len(intercepts)])
        return highest_cuts(table, 0, np.ascontiguousarray(trial_states))


@public("adp.sddp")
@dataclass(frozen=True)
class SkipRedundantCuts(CutSelection):
    """Never drop a cut, but add none that is redundant. The option `cut_selection=False` stands for this.

    Examples
    --------
    >>> adp.sddp.SkipRedundantCuts().is_due(0, 1000)
    False
    """

    def is_due(self, start: int, end: int) -> bool:
        return False

    def select(self, slopes: np.ndarray, intercepts: np.ndarray, trial_states: np.ndarray) -> np.ndarray:
        return np.arange(len(intercepts))


def select_cuts(strategy: CutSelection, compiled: Compiled, pool: CutPool) -> None:
    """Apply `strategy` to every node that has been cut, but not to those of the first stage."""
    if pool.table.slopes[:, :, 0].any():
        # Without a constant first cut, any of the others may be what keeps a subproblem bounded.
        return
    groups = compiled.node_groups.groups
    first_stage = set(compiled.topology.owners[groups[-1].outcomes].tolist())
    slopes, intercepts, count = pool.table

    def select_in(group: int) -> None:
        for node in set(groups[group].parents.tolist()) - first_stage:
            used = slice(count[node])
            kept = np.asarray(strategy.select(slopes[node, :, used], intercepts[node, used], pool.trial_states[group]))
            is_index = kept.ndim == 1 and (kept.dtype.kind in "iu" or not kept.size)
            if not (is_index and ((kept >= 0) & (kept < count[node])).all()):
                raise InputError(f"{strategy!r} kept {kept!r:.120}; expected indices below {count[node]}")
            pool.keep(node, np.union1d([0], kept.astype(int)))

    if strategy._is_thread_safe:
        thread_map(select_in, list(pool.trial_states))
    else:
        for group in pool.trial_states:
            select_in(group)
