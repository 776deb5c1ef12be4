"""Batches of stage problems from NumPy code, where nothing is traced or differentiated.

Planes, and values in closed form, go straight to the host solvers. Whatever needs JAX goes in chunks of one size, so
that a single compiled function serves all training and simulation.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np

from fitting.closed_form import closed_form, has_closed_form
from fitting.family import ValueFunction
from fitting.planes import Planes
from policies.stage import in_jax, linear
from policies.stage.library.warm_starts import Memory
from policies.stage.program.scaled import Program
from policies.stage.queries.answers import Answers, PlaneTable, Queries, Status, store
from policies.stage.queries.threads import thread_map
from policies.stage.smooth import solve_smooth
from policies.stage.solve import Solution, choose_backend, unscale

_NEWTON_CHUNK = 256


def solve_all(
    program: Program,
    stack: ValueFunction,
    queries: Queries,
    backend: str = "auto",
    memory: Memory | None = None,
    breaks_ties: bool = True,
) -> Solution:
    """Certified solutions, in NumPy. `queries.node` indexes `stack`. Whoever reads only values need not break ties."""
    backend = choose_backend(program, stack, backend)
    if isinstance(stack, Planes) and backend != "interior":
        answers = linear.solve_in_order(
            program, PlaneTable(stack.slopes, stack.intercepts, stack.count), queries, backend, memory, breaks_ties
        )
    elif backend != "interior":
        answers = _smooth_on_host(program, stack, queries, backend, memory, breaks_ties)
    else:
        size = 128 if program.n_rows <= 24 else 16
        answers = _in_chunks(functools.partial(_by_interior, program), stack, queries, size)
        if not isinstance(stack, Planes) and (failed := np.flatnonzero(answers.status != Status.SOLVED)).size:
            again = _smooth_on_host(program, stack, Queries._make(array[failed] for array in queries), "clarabel")
            store(answers, failed, again._replace(status=np.maximum(again.status, Status.FALLBACK)))
    return unscale(program, queries.structure, answers)


def _smooth_on_host(
    program: Program,
    stack: ValueFunction,
    queries: Queries,
    backend: str,
    memory: Memory | None = None,
    breaks_ties: bool = True,
) -> Answers:
    if not has_closed_form(stack):
        return _in_chunks(functools.partial(_by_newton, program, backend), stack, queries, _NEWTON_CHUNK)
    nodes, members = np.unique(queries.node, return_inverse=True)
    form = closed_form(jax.tree.map(lambda leaf: np.asarray(leaf)[nodes], stack), program.n_states)
    scaled = form.in_units(program.state_scale, program.scales.cost)
    return solve_smooth(program, scaled, queries._replace(node=members), backend, memory, breaks_ties)


def _in_chunks(answer: Callable[..., Answers], stack: ValueFunction, queries: Queries, size: int) -> Answers:
    count = len(queries.node)

    def run(start: int) -> Answers:
        rows = np.minimum(np.arange(start, start + size), count - 1)
        own = Queries._make(array[rows] for array in queries)
        with jax.enable_x64():
            answers = answer(stack.take(own.node), own._replace(node=np.arange(size)), start + np.arange(size) < count)
            return Answers._make(map(np.asarray, answers))

    # The first chunk alone compiles the function, which the threads would otherwise each do.
    chunks = [run(0), *thread_map(run, range(size, count, size))]
    return Answers._make(np.concatenate(parts)[:count] for parts in zip(*chunks))


@functools.partial(jax.jit, static_argnums=0)
def _by_interior(program: Program, stack: ValueFunction, queries: Queries, wanted: jax.Array) -> Answers:
    if isinstance(stack, Planes):
        return in_jax.planes_by_interior(program, stack, queries, 0.0)
    return in_jax.by_interior(program, stack, queries, 0.0)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _by_newton(program: Program, backend: str, stack: ValueFunction, queries: Queries, wanted: jax.Array) -> Answers:
    return in_jax.by_newton(program, stack, queries, backend, wanted)
