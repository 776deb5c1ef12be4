"""The one compiled loop over stages, on which `rollout`, `simulate` and training by gradient are all built."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from fitting.closed_form import has_closed_form
from fitting.family import ValueFunction
from fitting.planes import PADDING, Planes
from markov.graphs.paths import ENDED, Paths, array_module, is_traced
from policies.problem.compiled import Compiled
from policies.rule import Greedy, Rule
from policies.stage.backends.interface import BACKENDS
from policies.stage.program.scaled import Program
from policies.stage.solve import Solution, certified_or_nan, choose_backend, solve_in_turn, unscale
from policies.stage.subproblems.batch import ScaledSolutions, Subproblems, Turn

LARGEST_BLOCK = 250
"""The paths that are solved in turn from one basis. More would share their bases better, but fewer use two cores."""
SMALL_JOB = 20_000
"""With fewer subproblems than this, compiling a program would take longer than all the solving, so NumPy does it."""
# Halving fewer paths than this would give a second thread less work than its start costs.
_SMALLEST_HALVED = 16
# Cuts are padded to a power of two of at least this many, so that policies with like counts share a compiled program.
_LEAST_CAPACITY = 256


class Decider(Protocol):
    """A rule as a JAX function of `members`, a tree of arrays by node. It is a hashable constant to JAX."""

    def cold_start(self, members: Any) -> tuple:
        """The first `warm_start`."""

    def decide(self, members: Any, subproblems: Subproblems, turn: Turn) -> tuple[Solution, Any, tuple]:
        """The solutions, their departures from what was wanted or None, and the next `warm_start`."""


class GreedyDecider(NamedTuple):
    """Minimises the stage's cost plus the value function, on the back end of this name."""

    program: Program
    backend: str
    smoothing: float = 0.0
    is_differentiable: bool = True

    @classmethod
    def of(cls, program: Program, values: ValueFunction, backend: str = "auto", smoothing: float = 0.0) -> Any:
        return cls(program, choose_backend(program, values, backend, smoothing), smoothing)

    def cold_start(self, members: ValueFunction) -> tuple:
        return BACKENDS[self.backend].cold_start(self.program, members)

    def solve(self, members: ValueFunction, subproblems: Subproblems, turn: Turn) -> tuple[ScaledSolutions, tuple]:
        barrier = self.smoothing / self.program.scales.cost
        backend = BACKENDS[self.backend]
        return solve_in_turn(self.program, backend, barrier, members, subproblems, turn, self.is_differentiable)

    def decide(self, members: ValueFunction, subproblems: Subproblems, turn: Turn) -> tuple[Solution, None, tuple]:
        solutions, warm_start = self.solve(members, subproblems, turn)
        return certified_or_nan(unscale(self.program, subproblems.structure, solutions)), None, warm_start


class TracedRule(NamedTuple):
    """A policy's rule for a program that is not differentiated.

    It `needs_library` if it would call one at every step, and `is_all_in_simplex` if that does all its arithmetic.
    """

    decider: Decider
    members: Any
    needs_library: bool
    is_all_in_simplex: bool = False


def traced_rule(rule: Rule) -> TracedRule | None:
    """None if `rule` is no JAX function. Cuts that break no ties are none, since the compiled solvers always do."""
    if not isinstance(rule, Greedy):
        return rule.traced() if hasattr(rule, "traced") else None
    if not rule.breaks_ties:
        return None
    decider = GreedyDecider.of(rule.program, rule.values, rule.backend)._replace(is_differentiable=False)
    is_all_in_simplex = decider.backend == "simplex" and (
        isinstance(rule.values, Planes) or has_closed_form(rule.values)
    )
    return TracedRule(decider, rule.values, decider.backend in ("highs", "sparse"), is_all_in_simplex)


def on_device(members: Any) -> Any:
    """`members` as JAX arrays, which calls then share without a copy. Call it with float64 enabled."""
    if isinstance(members, Planes):
        count = members.intercepts.shape[1]
        more = max(2 ** math.ceil(math.log2(count)), _LEAST_CAPACITY) - count if count > 1 else 0
        slopes = np.pad(members.slopes, ((0, 0), (0, 0), (0, more)))
        members = Planes(
            slopes, np.pad(members.intercepts, ((0, 0), (0, more)), constant_values=PADDING), members.count
        )
    return jax.device_put(members)


def block_size(n_paths: int) -> int:
    """How many paths are solved together.

    Among decisions that are equally good to within rounding, the one taken can depend on the basis that a solve starts
    from. Every engine therefore solves the same blocks, in the same order.
    """
    return n_paths if n_paths < _SMALLEST_HALVED else min(-(-n_paths // 2), LARGEST_BLOCK)


class Route(NamedTuple):
    """Paths as arrays for the scan, each (n_steps, n_paths, ...) but for `nodes`.

    Attributes
    ----------
    nodes, place
        (n_steps, width) the nodes of each step, and each path's index into them. With None, it indexes all nodes.
    known
        The parameters other than the design.
    weight, is_live
        The discount so far, and whether the path still runs; None if all do.
    outcome_key
        An order of the outcomes in which neighbours are alike.
    """

    nodes: Any
    place: Any
    structure: Any
    known: Any
    weight: Any
    is_live: Any
    outcome_key: Any


def route(compiled: Compiled, paths: Paths, lists_nodes: bool = True) -> Route:
    """A path that has ended repeats its first step, unsolved and with weight zero.

    If it `lists_nodes`, each step gets only its own value functions, so a derivative in them costs no more at a step
    than those do. Traced nodes cannot be listed.
    """
    graph, xp = compiled.graph, array_module(paths.nodes, paths.outcomes)
    is_live = paths.nodes != ENDED
    nodes = xp.clip(xp.where(is_live, paths.nodes, paths.nodes[:, :1]), 0, graph.n_nodes - 1).T
    in_values = array_module(paths.values, paths.nodes)
    values = in_values.where(is_live[..., None], paths.values, paths.values[:, :1]).swapaxes(0, 1)
    known = in_values.concatenate([values, xp.asarray(compiled.definition.data[graph.stages])[nodes]], axis=2)
    if paths.outcomes is None:
        outcome_key = np.zeros(nodes.shape)
    else:
        outcome_key = xp.asarray(compiled.outcome_rank, dtype=float)[paths.outcomes.T]

    listed, place = None, nodes
    if lists_nodes and not is_traced(nodes):
        distinct, inverses = zip(*(np.unique(step_nodes, return_inverse=True) for step_nodes in nodes))
        # A width that depends on the graph, not on the sample, spares a compilation for each batch.
        width = max(min(len(paths), np.bincount(graph.stages).max()), *map(len, distinct))
        listed, place = np.array([np.resize(step_nodes, width) for step_nodes in distinct]), np.array(inverses)
    may_end = is_traced(is_live) or not is_live.all()
    weight = compiled.topology.weights(paths).T
    structure = xp.asarray(compiled.structure)[nodes]
    return Route(listed, place, structure, known, weight, is_live.T if may_end else None, outcome_key)


class Steps(NamedTuple):
    """What a scan found, as a minimisation, with (n_steps, n_paths) in front. Once a path has ended it is all zeros."""

    solution: Solution
    departure: Any

    def totals(self, routed: Route) -> jax.Array:
        """(n_paths,) the discounted costs."""
        return (self.solution.cost * routed.weight).sum(axis=0)


def scan_stages(decider: Decider, members: Any, routed: Route, design: Any, initial: Any) -> Steps:
    """Follow one block of paths. Under `jit`, whatever the caller does not use of the result is never computed."""
    n_paths = routed.place.shape[1]
    start = jnp.broadcast_to(initial, (n_paths, len(initial)))
    designs = jnp.broadcast_to(design, (n_paths, len(design)))

    def step(carry: tuple, inputs: tuple[Route, Any]) -> tuple[tuple, Steps]:
        state, cost_to_go, warm_start = carry
        here, listed_members = inputs
        incoming = state if here.is_live is None else jnp.where(here.is_live[:, None], state, start)
        subproblems = Subproblems(here.structure, here.place, jnp.hstack([here.known, designs]), incoming)
        # Paths with a like cost-to-go are in like states, and so share most of a basis.
        turn = Turn(here.outcome_key, cost_to_go, here.is_live, warm_start)
        step_members = members if listed_members is None else listed_members
        solution, departure, warm_start = decider.decide(step_members, subproblems, turn)
        found = Steps(solution, departure)
        if here.is_live is not None:
            found = jax.tree.map(lambda array: jnp.where(here.is_live, array.T, 0).T, found)
        cost_to_go = jax.lax.stop_gradient(found.solution.value - found.solution.cost)
        return (found.solution.state, cost_to_go, warm_start), found

    members = jax.tree.map(jnp.asarray, members)
    by_step = None if routed.nodes is None else jax.tree.map(lambda leaf: leaf[routed.nodes], members)
    first_carry = start, jnp.zeros(n_paths), decider.cold_start(members)
    return jax.lax.scan(step, first_carry, (routed, by_step))[1]


def padded(paths: Paths, n_paths: int) -> Paths:
    """`paths`, followed by as many that have ended before their first step as make `n_paths`."""
    if n_paths == len(paths):
        return paths
    rows = np.minimum(np.arange(n_paths), len(paths) - 1)
    longer = paths[rows]
    is_padding = (np.arange(n_paths) >= len(paths))[:, None]
    nodes = array_module(paths.nodes).where(is_padding, ENDED, longer.nodes)
    return Paths(nodes, longer.values, paths.source, longer.outcomes, None, paths.fields, paths.ends_at_random)
