"""Batches of stage problems from NumPy code, where nothing is traced or differentiated.

Piecewise-linear values go straight to the host solvers. Smooth ones go to `interior` in chunks of one size, so that a
single compiled function, free of callbacks and therefore cached on disk, serves all training and simulation.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np

from fitting.family import ValueFunction
from fitting.planes import Planes
from policies.stage import backends, host
from policies.stage.answers import Answers, PlaneTable, Queries, Status
from policies.stage.library.runs import Memory
from policies.stage.program import StageProgram
from policies.stage.solve import Solution, choose_backend, unscale
from policies.stage.threads import thread_map

_LIBRARY_CHUNK = 8


def solve_all(
    program: StageProgram, stack: ValueFunction, queries: Queries, backend: str = "auto", memory: Memory | None = None
) -> Solution:
    """Certified solutions, in NumPy. `queries.node` indexes `stack`."""
    backend = choose_backend(program, stack, backend)
    if isinstance(stack, Planes) and backend != "interior":
        answers = host.solve_in_order(
            program, PlaneTable(stack.slopes, stack.intercepts, stack.count), queries, backend, memory
        )
    elif backend == "highs":
        answers = _in_chunks(functools.partial(_by_library, program), stack, queries, _LIBRARY_CHUNK)
    else:
        size = 128 if program.n_rows <= 24 else 16
        answers = _in_chunks(functools.partial(_by_interior, program), stack, queries, size)
        if not isinstance(stack, Planes) and (failed := np.flatnonzero(answers.status != Status.SOLVED)).size:
            retried = Queries._make(array[failed] for array in queries)
            again = _in_chunks(functools.partial(_by_library, program), stack, retried, _LIBRARY_CHUNK)
            for array, part in zip(answers, again._replace(status=np.maximum(again.status, Status.FALLBACK))):
                array[failed] = part
    return unscale(program, queries.structure, answers)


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
def _by_interior(program: StageProgram, stack: ValueFunction, queries: Queries, wanted: jax.Array) -> Answers:
    if isinstance(stack, Planes):
        return backends.planes_by_interior(program, stack, queries, 0.0)
    return backends.by_interior(program, stack, queries, 0.0)


_by_library = jax.jit(backends.smooth_by_library, static_argnums=0)
