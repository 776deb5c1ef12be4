"""The gap between a policy's expected cost and its bound."""

from collections.abc import Callable

from scipy.special import stdtrit

from markov.errors import InputError
from markov.graphs.paths import Stream
from policies.estimate import Estimate
from policies.problem.compiled import Compiled
from policies.rule import Rule
from policies.walk import surprises, total_costs
from policies.work.record import Gap

_EXACT_EVENTS = 10_000


def measure_gap(
    compiled: Compiled,
    rule: Rule,
    bound: float,
    n_paths: int,
    confidence: float,
    seed: int,
    start: int,
    check: Callable[[], None],
) -> Gap:
    """Exactly on a small graph. Otherwise on sampled paths, less each step's surprise, which has mean zero."""
    try:
        paths = compiled.graph.all_paths(_EXACT_EVENTS)
    except InputError:
        found = surprises(compiled, rule, compiled.graph.sample(n_paths, seed, start=start, stream=Stream.GAP), check)
        cost, plain = Estimate.of(found.costs - found.values), Estimate.of(found.costs)
    else:
        cost = plain = Estimate.of(total_costs(compiled, rule, paths, check), paths.probabilities)
    size = max(abs(bound), 1e-5 * compiled.program.scales.cost)
    margin = float(cost.stderr * stdtrit(max(cost.n - 1, 1), confidence))
    narrowing = plain.stderr / max(cost.stderr, 1e-12 * plain.stderr) if plain.stderr else 1.0
    estimate = (cost.mean - bound) / size
    expected = compiled.definition.sign * cost.mean
    return Gap(estimate, estimate + margin / size, confidence, expected, cost.stderr, narrowing, cost.n)
