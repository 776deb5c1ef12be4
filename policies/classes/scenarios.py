"""`scenarios`: plan for several sampled scenarios that share their first decision, and carry that out."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from fitting.family import ValueFunction
from fitting.planes import Planes
from markov import limits
from markov.errors import require_count
from markov.graphs.paths import ENDED, Stream
from policies.classes.lookahead import IMPATIENCE
from policies.greedy import tie_breaking_values
from policies.policy import BasePolicy
from policies.policy_class import PolicyClass
from policies.problem.base import BaseProblem
from policies.problem.compiled import Compiled
from policies.problem.hedging import first_stage, joined_stages, node_by_node
from policies.stage.in_numpy import solve_all
from policies.stage.solve import Solution
from policies.stage.subproblems.batch import Subproblems
from policies.work.record import Training

# Each scenario is the middle one of a stratum of this many like ones, so that a few scenarios span the distribution.
_CANDIDATES = 15


class Fan(NamedTuple):
    """The stages planned for at a node, its own first, as `join_stages` takes them; and the later ones' parameters."""

    structures: tuple[int, ...]
    parents: tuple[int, ...]
    weights: tuple[float, ...]
    parameters: np.ndarray


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Each node has its own fixed `count` of scenarios, of `horizon` steps, known past the first decision."""

    kind: ClassVar[str] = "scenarios"
    compiled: Compiled
    horizon: int
    count: int
    seed: int
    _fans: dict[int, Fan] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_count("horizon", self.horizon)
        require_count("n_scenarios", self.count)
        require_count("the seed", self.seed, least=0)
        size = float(self.count) * self.horizon * self.compiled.program.n_columns
        limits.check_limit("variables in a plan", size, limits.OUTCOMES, "use fewer scenarios or a shorter horizon")

    @cached_property
    def values(self) -> Planes:
        return tie_breaking_values(self.compiled)

    def saved(self) -> dict[str, Any]:
        return {"horizon": self.horizon, "count": self.count, "seed": self.seed}

    @classmethod
    def restored(cls, compiled: Compiled, values: ValueFunction, saved: dict[str, Any]) -> Self:
        return cls(compiled, saved["horizon"], saved["count"], saved["seed"])

    def _fan(self, node: int) -> Fan:
        compiled = self.compiled
        n_drawn = _CANDIDATES * self.count
        n_steps = self.horizon + compiled.is_decision_node(node)
        drawn = compiled.topology.sample(n_drawn, n_steps, self.seed, node * n_drawn, Stream.SCENARIOS, node)
        sizes = (drawn.values @ compiled.outcome_effects * (drawn.nodes != ENDED)).sum(axis=1)
        scenarios = drawn[sizes.argsort(kind="stable")[_CANDIDATES // 2 :: _CANDIDATES]]
        path, step = np.nonzero(scenarios.nodes != ENDED)
        discounts = compiled.graph.discount[node] * compiled.topology.weights(scenarios)[path, step]
        nodes = scenarios.nodes[path, step]
        weights = discounts * (1 - IMPATIENCE) ** (1 + step) / self.count
        return Fan(
            tuple(compiled.structure[np.append(node, nodes)].tolist()),
            (-1, *np.where(step, np.arange(len(step)), 0).tolist()),
            (1.0, *(float(f"{weight:.12g}") for weight in weights)),
            compiled.parameters(nodes, scenarios.values[path, step]).ravel(),
        )

    def decide(self, subproblems: Subproblems) -> Solution:
        return node_by_node(subproblems, self._decide_at)

    def _decide_at(self, subproblems: Subproblems) -> Solution:
        node = int(subproblems.node[0])
        program = self.compiled.program
        if node not in self._fans:
            self._fans[node] = self._fan(node)
        fan = self._fans[node]
        slopes = tuple(self.values.slopes[node, :, 0].tolist())
        leaves = set(range(len(fan.parents))) - set(fan.parents)
        rewarded = tuple(sorted(leaves | {0}))
        joined, places = joined_stages(program, fan.structures, fan.parents, fan.weights, slopes, rewarded)
        zeros = 0 * subproblems.node
        parameters = np.hstack([subproblems.parameters, np.tile(fan.parameters, (len(zeros), 1))])
        no_cost_to_go = Planes.stack([Planes.zero(program.n_states)])
        plan = solve_all(joined, no_cost_to_go, Subproblems(zeros, zeros, parameters, subproblems.state))
        return first_stage(program, subproblems, plan, places[0], 1.0)


def train_scenarios(
    problem: BaseProblem,
    *,
    horizon: int | None = 12,
    n_scenarios: int = 5,
    seed: int = 0,
    time_limit: float | None = None,
) -> BasePolicy:
    """It learns nothing, so any `time_limit` is enough."""
    compiled = problem._compiled
    require_count("horizon", 1 if horizon is None else horizon)
    steps = min((horizon or np.inf) * compiled.steps_per_stage, compiled.graph.n_steps)
    return BasePolicy(problem, "scenarios", Training(seed=seed), Scenarios(compiled, int(steps), n_scenarios, seed))


# The table of policy classes looks for this name in the module.
CLASS = PolicyClass(train_scenarios, rule=Scenarios, learns_values=False)
