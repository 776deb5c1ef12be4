"""Derivatives of the expected objective in the design quantities."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from adp.evaluation.estimate import Estimate
from adp.evaluation.rollout import Route, follow, route
from adp.evaluation.simulation import as_paths, simulate
from adp.model.definition import all_entry_names
from adp.policy import Policy
from adp.progress import report
from adp.training.shifts import cuts_with_shifts
from fitting.family import ValueFunction
from fitting.planes import Cuts
from markov import limits
from markov.errors import InputError
from markov.paths import Paths
from policies.greedy import Greedy
from policies.stage.program import StageProgram

_MAX_ROWS = 500
_FLOATS_AT_ONCE = 2_000_000


def sensitivities(policy: Policy, paths: int | Paths = 1000, *, seed: int = 0) -> pd.DataFrame:
    """The derivative of the mean objective in every design quantity, by differentiating each path's rollout.

    For risk-neutral `cuts`, the cuts move with the design too, so this is the derivative after retraining. Other
    value functions are held as they are, which comes to the same only as far as they are optimal and smooth.

    Returns
    -------
    One row a quantity: its `value`, the `derivative` in the objective's unit for each of its own, and the `stderr`.
    """
    compiled, chosen = policy.problem._compiled, as_paths(policy.problem, paths, seed)
    definition, program = compiled.definition, compiled.program
    if not definition.design.size or not isinstance(policy._rule, Greedy):
        raise InputError(
            "sensitivities need design quantities (parameters with a value) and a policy that is greedy on a value "
            f"function, but this is {policy.name!r} with {list(definition.design_shapes)}"
        )
    limits.check_limit("rows in a stage to differentiate", program.n_rows, _MAX_ROWS, "compare `with_design` runs")
    values, shifts = policy.values, None
    if isinstance(values, Cuts) and policy._trials and not policy.training.risk:
        values, shifts = cuts_with_shifts(compiled, values, policy._trials)
    per_path = (program.n_rows + program.n_states) ** 2 + program.n_columns * len(definition.design)
    size = int(np.clip(_FLOATS_AT_ONCE // per_path, 1, min(250, len(chosen))))
    parts = []
    for start in range(0, len(chosen), size):
        own = compiled.lift(chosen[np.arange(start, start + size) % len(chosen)])
        with jax.enable_x64():
            parts.append(
                np.asarray(
                    _derivatives(program, values, shifts, route(compiled, own), definition.design, compiled.initial)
                )
            )
        report("sensitivities", min(start + size, len(chosen)), len(chosen))
    derivatives = definition.sign * np.vstack(parts)[: len(chosen)] + 0.0
    if not np.isfinite(derivatives).all():
        simulate(policy, chosen)
        raise InputError(
            "a derivative is not finite, since a stage is too degenerate; compare `with_design` runs instead"
        )
    found = [Estimate.of(column, chosen.probabilities) for column in derivatives.T]
    table = {
        "value": definition.design,
        "derivative": [own.mean for own in found],
        "stderr": [own.stderr for own in found],
    }
    return pd.DataFrame(table, pd.Index(all_entry_names(definition.design_shapes, definition.labels), name="quantity"))


@functools.partial(jax.jit, static_argnums=0)
def _derivatives(
    program: StageProgram, values: ValueFunction, shifts: Any, way: Route, design: Any, initial: Any
) -> jax.Array:
    """(n_paths, n_design). `shifts` (n_nodes, n_design, capacity) move the intercepts of cuts."""

    def totals(change: jax.Array) -> jax.Array:
        moved = values
        if isinstance(values, Cuts) and shifts is not None:
            moved = eqx.tree_at(
                lambda own: own.intercepts, values, values.intercepts + jnp.einsum("d,ndk->nk", change, shifts)
            )
        return follow(program, "auto", 0.0, moved, way, design + change, initial).totals

    return jax.jacfwd(totals)(jnp.zeros_like(design))
