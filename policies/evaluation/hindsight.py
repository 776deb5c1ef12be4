"""The best decisions along a path that is known from the start, as a JAX function with an envelope-theorem derivative.

A whole path is one large program, which a host solver takes through a callback.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fitting.planes import Planes
from markov.graphs.paths import ENDED
from policies.problem.compiled import Compiled
from policies.stage.derivative.first_order import first_order_only
from policies.stage.in_numpy import solve_all
from policies.stage.program import clock
from policies.stage.program.chain import chained
from policies.stage.program.scaled import Program
from policies.stage.program.structure import Part, Terms
from policies.stage.solve import Solution, require_derivatives
from policies.stage.subproblems.batch import Status, Subproblems
from policies.stage.subproblems.callback import call_numpy, unpacked

# Paths are solved in batches of about this many variables in all (32 MB), so that memory does not grow with them.
_FLOATS_AT_ONCE = 4_000_000
# Even for a large program, a batch has this many paths, over which the solver's set-up is spread.
_LEAST_BATCH = 32


def paths_at_once(n_columns: int) -> int:
    """How many paths of so many variables to solve together."""
    return max(_FLOATS_AT_ONCE // n_columns, _LEAST_BATCH)


def solve_alone(program: Program, parameters: np.ndarray, initial: np.ndarray) -> Solution:
    """Solve a program without a cost-to-go, for `parameters` (n, n_parameters). An unbounded one has the value -inf."""
    zeros = np.zeros(len(parameters), dtype=int)
    subproblems = Subproblems(zeros, zeros, parameters, np.tile(initial, (len(zeros), 1)))
    solution = solve_all(program, Planes.stack([Planes.zero(len(initial))]), subproblems, breaks_ties=False)
    return solution._replace(value=np.where(solution.status == Status.UNBOUNDED, -np.inf, solution.value))


@functools.lru_cache(maxsize=8)
def _whole_path(program: Program, structures: tuple[int, ...], weights: tuple[float, ...]) -> Program:
    """A path's stages as one. After their parameters come prices (n_steps, n_states) on each incoming state."""
    joined, places = chained(program, structures, weights)
    incoming = np.concatenate([place[program.incoming] for place in places])
    prices = Terms.of(Part.COST, 1.0, 0, incoming, joined.n_parameters + np.arange(len(incoming)))
    typical = np.pad(joined.typical, (0, len(incoming)))
    return Program([joined.structures[0].extended(prices)], typical, program.initial_state, joined.scales)


def _on_host(
    compiled: Compiled,
    needs_gradient: bool,
    nodes: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    design: np.ndarray,
    prices: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Each path's least cost, NaN if it has none; and if needed, its gradients in the last three arguments."""
    costs = np.empty(len(nodes))
    gradients = [np.zeros(values.shape), np.zeros((len(nodes), len(design))), np.zeros(prices.shape)]
    nodes = np.clip(nodes, ENDED, compiled.graph.n_nodes - 1)
    structures = np.where(nodes == ENDED, ENDED, compiled.structure[nodes])
    # Paths with the same sequence of stage structures and discount factors share one program.
    _, firsts, kinds = np.unique(np.hstack([structures, weights]), axis=0, return_index=True, return_inverse=True)
    for kind, first in enumerate(firsts):
        n_steps = int((structures[first] != ENDED).sum())
        program = _whole_path(compiled.program, tuple(structures[first, :n_steps]), tuple(weights[first, :n_steps]))
        members = np.flatnonzero(kinds.ravel() == kind)
        # Paths that are about equally wet share most of a basis.
        members = members[(values[members] * compiled.outcome_effects).sum(axis=(1, 2)).argsort(kind="stable")]
        size = paths_at_once(program.n_columns)
        for rows in np.split(members, range(size, len(members), size)):
            parameters = compiled.parameters(nodes[rows, :n_steps], values[rows, :n_steps])
            first_design = parameters.shape[2] - len(design)
            parameters[..., first_design:] = design
            flat = np.hstack([parameters.reshape(len(rows), -1), prices[rows, :n_steps].reshape(len(rows), -1)])
            if not np.isfinite(flat).all():
                costs[rows] = np.nan
                continue
            solution = solve_alone(program, flat, compiled.initial)
            costs[rows] = solution.value
            if needs_gradient:
                multipliers = solution.decisions, solution.reduced_costs, solution.duals
                gradient = program.structures[0].parameter_gradient(*multipliers, range(program.n_parameters))
                in_parameters = gradient[:, : parameters[0].size].reshape(parameters.shape)
                gradients[0][rows, :n_steps] = in_parameters[..., : values.shape[2]]
                gradients[1][rows] = in_parameters[..., first_design:].sum(axis=1)
                gradients[2][rows, :n_steps] = gradient[:, parameters[0].size :].reshape(len(rows), n_steps, -1)
    return (costs, *gradients) if needs_gradient else (costs,)


def _call(compiled: Compiled, needs_gradient: bool, *arrays: jax.Array) -> list[jax.Array]:
    """`_on_host` from JAX. All arrays cross as one."""
    nodes, _, _, values, design, prices = arrays
    inward = [(array.shape, np.int64 if array is nodes else float) for array in arrays]
    shapes = [(len(nodes),), values.shape, (len(nodes), len(design)), prices.shape][: 4 if needs_gradient else 1]

    def on_host(flat: np.ndarray) -> tuple[np.ndarray, ...]:
        path_nodes, seconds, *rest = unpacked(flat, inward)
        try:
            with clock.ending_after(float(seconds)):
                return _on_host(compiled, needs_gradient, path_nodes, *rest)
        except clock.OutOfTime:
            return tuple(np.full(shape, np.nan) for shape in shapes)

    flat = jnp.concatenate([array.ravel().astype(float) for array in arrays if array.size])
    size = sum(int(np.prod(shape)) for shape in shapes)
    found = call_numpy(on_host, (size,), flat, vmap_method="sequential")
    return unpacked(found, [(shape, float) for shape in shapes])


def _least_costs(compiled: Compiled, *arrays: Any) -> jax.Array:
    return _call(compiled, False, *arrays)[0]


in_hindsight: Callable[..., jax.Array] = jax.custom_jvp(_least_costs, nondiff_argnums=(0,))
"""`(compiled, nodes, seconds, weights, values, design, prices)` gives each path's least cost (n_paths,).

It is NaN for a path that has none, and for all once the solvers have taken `seconds`. An exception cannot pass through
JAX.

`nodes` and the discount `weights` are (n_paths, n_steps), and `values` are the observations. `prices`
(n_paths, n_steps, n_states) are charged on the incoming states.
"""


@in_hindsight.defjvp  # type: ignore[attr-defined]
def _by_envelope_theorem(compiled: Compiled, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """The optimum moves as the Lagrangian does, with the primal and the dual solution held."""
    require_derivatives(compiled.program)
    gate = first_order_only(primals)
    costs, in_values, in_design, in_prices = _call(compiled, True, *jax.lax.stop_gradient(primals))
    d_values, d_design, d_prices = tangents[3:]
    change = (in_values * d_values).sum(axis=(1, 2)) + in_design @ d_design + (in_prices * d_prices).sum(axis=(1, 2))
    return gate * costs, gate * change
