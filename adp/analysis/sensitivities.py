"""Derivatives of the expected objective in the design quantities."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from fitting.family import ValueFunction
from fitting.planes import Cuts
from markov.door import inside
from markov.errors import InputError
from markov.graphs.paths import Paths
from policies.classes.cuts.shifts import cuts_with_shifts
from policies.policy import Policy
from policies.problem.definition import all_entry_names
from policies.rollout import Route, follow, route
from policies.rule import Greedy
from policies.simulation import as_paths, simulate
from policies.stage.program.scaled import Program
from policies.work.progress import report

_FLOATS_AT_ONCE = 10_000_000
# The standard error comes from the spread of at least this many batches' means, where there are as many paths.
_BATCHES = 40


def sensitivities(policy: Policy, paths: int | Paths = 1000, *, seed: int = 0) -> pd.DataFrame:
    """The derivative of the mean objective in every design quantity, by differentiating each path's rollout.

    For risk-neutral `cuts`, the cuts move with the design too, so this is the derivative after retraining. Other
    value functions are held as they are, which comes to the same only as far as they are optimal and smooth.

    Returns
    -------
    One row a quantity: its `value`, the `derivative` in the objective's unit for each of its own, and the `stderr`.
    """
    compiled, chosen = inside(policy.problem), as_paths(policy.problem, paths, seed)
    definition, program = compiled.definition, compiled.program
    if not definition.design.size or not isinstance(inside(policy).rule, Greedy):
        raise InputError(
            "sensitivities need design quantities (parameters with a value) and a policy that is greedy on a value "
            f"function, but this is {policy.name!r} with {list(definition.design_shapes)}"
        )
    values, shifts = policy.values, None
    if isinstance(values, Cuts) and inside(policy).trials and not policy.training.risk:
        values, shifts = cuts_with_shifts(compiled, values, inside(policy).trials)
    per_path = 10 * (program.n_rows + program.n_columns) * compiled.graph.n_steps
    size = int(np.clip(min(_FLOATS_AT_ONCE // per_path, len(chosen) // _BATCHES), 1, 250))
    chances = np.full(len(chosen), 1 / len(chosen)) if chosen.probabilities is None else chosen.probabilities
    weights, parts = np.pad(chances, (0, -len(chosen) % size)).reshape(-1, size), []
    for batch, own in enumerate(weights):
        way = route(compiled, compiled.lift(chosen[np.arange(batch * size, (batch + 1) * size) % len(chosen)]))
        with jax.enable_x64():
            direct, by_cut = _derivatives(program, values, way, own, definition.design, compiled.initial)
        parts.append(np.asarray(direct) + (0 if shifts is None else np.einsum("nk,ndk->d", by_cut, shifts)))
        report("sensitivities", batch + 1, len(weights))
    derivatives = definition.sign * np.array(parts)
    if not np.isfinite(derivatives).all():
        simulate(policy, chosen)
        raise InputError(
            "a derivative is not finite, since a stage is too degenerate; compare `with_design` runs instead"
        )
    mean, shares = derivatives.sum(axis=0) + 0.0, weights.sum(axis=1, keepdims=True)
    variance = ((derivatives - shares * mean) ** 2 / shares).sum(axis=0) / (len(shares) - 1 or np.nan)
    stderr = np.sqrt(variance) if chosen.probabilities is None else 0.0
    table = {"value": definition.design, "derivative": mean, "stderr": stderr}
    return pd.DataFrame(table, pd.Index(all_entry_names(definition.design_shapes, definition.labels), name="quantity"))


@functools.partial(jax.jit, static_argnums=0)
def _derivatives(
    program: Program, values: ValueFunction, way: Route, weights: Any, design: Any, initial: Any
) -> tuple[jax.Array, jax.Array | None]:
    """Of the paths' weighted cost: in the design (n_design,), and in the intercepts (n_nodes, capacity) of any cuts."""

    def cost(design: jax.Array, intercepts: jax.Array | None) -> jax.Array:
        moved = values if intercepts is None else eqx.tree_at(lambda own: own.intercepts, values, intercepts)
        return follow(program, "auto", 0.0, moved, way, design, initial).totals @ weights

    return jax.grad(cost, (0, 1))(design, values.intercepts if isinstance(values, Cuts) else None)
