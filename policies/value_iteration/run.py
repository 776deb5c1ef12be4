"""The state of one run of fitted value iteration."""

from collections.abc import Iterator

import numpy as np

from fitting.family import ValueFunction
from markov.errors import InputError
from markov.graphs.paths import Stream
from policies.rule import Greedy
from policies.value_iteration.acceptance import Fit
from policies.value_iteration.bellman import BellmanOperator
from policies.value_iteration.corners import feasible_corners
from policies.value_iteration.effort import Effort
from policies.value_iteration.region import LOOSE
from policies.value_iteration.sampling import OnGrid, SamplingRegion
from policies.value_iteration.variant import Variant


class Run:
    """All that the loop reads and updates.

    Attributes
    ----------
    family, values
        The family's zero member, and the latest fit of each node.
    kept
        The best finished pass, if there is one.
    n_passes, n_stalls
        The finished backward passes, and how many of the latest were no improvement.
    share_of_pass
        How much of the present backward pass is done, for progress bars.
    stopped_by
        Why the run has ended; empty until it has.
    """

    def __init__(
        self, bellman: BellmanOperator, family: ValueFunction, variant: Variant, effort: Effort, seed: int
    ) -> None:
        self.bellman = bellman
        self.family = family
        self.variant = variant
        self.effort = effort
        self.region = bellman.region
        self.compiled = bellman.compiled
        self.node_groups = bellman.node_groups
        self.values = [family] * self.compiled.graph.n_nodes
        self.validation_paths = self.compiled.graph.sample(effort.n_validation_paths, seed, stream=Stream.VALIDATION)
        self.kept: Fit | None = None
        self.n_passes = self.n_stalls = 0
        self.share_of_pass = 0.0
        self.stopped_by = ""

    def greedy(self, values: ValueFunction) -> Greedy:
        return Greedy(self.compiled.program, values, self.bellman.backend)

    def groups_in_turn(self, n_cycles: int) -> Iterator[int]:
        """The node groups of a backward pass, children before their parents."""
        n_steps = n_cycles * len(self.node_groups)
        for step in range(n_steps):
            self.share_of_pass = step / n_steps
            yield step % len(self.node_groups)

    def sample_states(self, group: int) -> np.ndarray:
        """(n, n_states) the variant's states for a node group."""
        sampling, count = self.variant.sampling, self.effort.n_samples
        where = SamplingRegion(self.region, group, self.family.is_upper_bound, self.effort.is_focused, self.n_passes)
        node = self.node_groups[group].parents[0]
        if type(sampling) is not OnGrid:
            self.bellman.is_exact = False
        elif self.family.is_upper_bound and self.compiled.is_decision_node(node):
            # What a here-and-now decision can hand on is a polytope, and an upper bound must cover just that.
            polytope = feasible_corners(self.compiled, node)
            if polytope is not None:
                return sampling._in_polytope(where, count, *polytope)

        states = np.asarray(sampling.states(where, count, self.region.random), dtype=float)
        if states.shape[1:] != self.compiled.initial.shape or not len(states) or not np.isfinite(states).all():
            shape = f"(n, {len(self.compiled.initial)})"
            raise InputError(f"{sampling!r} sampled {states!r:.120}; expected finite states of shape {shape}")
        self.bellman.is_exact &= np.array_equal((states.min(axis=0), states.max(axis=0)), self.region.bounds(group))
        return states

    def gives_upper_bound(self) -> bool:
        """Whether the latest pass is sure to lie above the true cost-to-go."""
        return self.family.is_upper_bound and self.bellman.is_exact and not self.compiled.graph.is_cyclic

    def keep_until_judged(self, fit: Fit) -> None:
        """Count a finished backward pass. If time runs out before its test, it is better than one that has no costs."""
        self.n_passes += 1
        if self.variant.acceptance is None or self.kept is None or self.kept.costs is None:
            self.kept = fit

    def needs_second_pass(self) -> bool:
        """Without an acceptance test: whether the first pass had to guess a missing bound from another's visits."""
        return self.n_passes == 1 and self.region.is_narrowed(LOOSE)

    def like_child(self, group: int, row: int) -> int:
        """The child in the same place is the same Markov state, one stage on. Otherwise a likely one will do."""
        node_group, children = self.node_groups[group], self.bellman.children(group)
        if len(children) == len(node_group.parents):
            return children[row]
        return self.compiled.topology.owners[node_group.outcomes[node_group.probabilities[row].argmax()]]

    def fill_in(self) -> int:
        """Give each node that has no fit that of the node after it, and count them."""
        count = 0
        for group, node_group in enumerate(self.node_groups):
            for row, parent in enumerate(node_group.parents):
                if self.values[parent] is self.family:
                    self.values[parent] = self.values[self.like_child(group, row)]
                    count += 1
        return count
