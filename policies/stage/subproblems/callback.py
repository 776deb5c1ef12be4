"""Calls from traced JAX code to NumPy."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from policies.stage.program.clock import without_deadline
from policies.stage.program.scaled import Program
from policies.stage.subproblems.batch import ScaledSolutions, empty_solutions


def call_numpy(
    function: Callable[..., Any], shape: tuple[int, ...], *arguments: jax.Array, vmap_method: str = "expand_dims"
) -> jax.Array:
    """`function(*arguments)`, doubles of this `shape` from doubles. By default `vmap` gives every array a leading axis.

    A result may come as a tuple of parts, which saves a copy. On a CPU it works on XLA's own buffers: `pure_callback`
    would queue the copy of a large array for the very threads that are waiting in callbacks, and can then deadlock
    (jaxlib 0.10).
    """
    if jax.default_backend() != "cpu":
        return _call_in_words(function, shape, vmap_method, *arguments)

    def on_host(_: Any, result: Any, *given: Any) -> None:
        with without_deadline():
            found = function(*map(np.asarray, given))
        if isinstance(found, tuple):
            np.concatenate(found, axis=None, out=np.asarray(result))
        else:
            np.asarray(result)[...] = found

    return buffer_callback(on_host, jax.ShapeDtypeStruct(shape, float), vmap_method=vmap_method)(*arguments)


def _call_in_words(
    function: Callable[..., Any], shape: tuple[int, ...], vmap_method: str, *arguments: jax.Array
) -> jax.Array:
    """Doubles cross as pairs of 32-bit words, since JAX rounds them on a thread where `enable_x64` is not in scope."""

    def on_host(*words: jax.Array) -> np.ndarray:
        with without_deadline():
            found = function(*(np.array(array, order="C").view(np.float64)[..., 0] for array in words))
        found = np.concatenate(found, axis=None, dtype=float) if isinstance(found, tuple) else found
        return np.ascontiguousarray(found)[..., None].view(np.uint32)

    words = (jax.lax.bitcast_convert_type(array, jnp.uint32) for array in arguments)
    found = jax.pure_callback(on_host, jax.ShapeDtypeStruct((*shape, 2), jnp.uint32), *words, vmap_method=vmap_method)
    return jax.lax.bitcast_convert_type(found, jnp.float64)


def call_host(
    function: Callable[..., ScaledSolutions], program: Program, count: int, *arguments: Any
) -> ScaledSolutions:
    """`call_numpy` for `count` solutions. Each array adds to a callback's cost, so all cross as one."""
    given, tree = jax.tree.flatten(arguments)
    inward = [(array.shape, float if array.dtype == jnp.float64 else np.int64) for array in given]
    outward = [((count, *array.shape[1:]), array.dtype) for array in empty_solutions(program, 1)]

    def on_host(flat: np.ndarray) -> ScaledSolutions:
        return function(*jax.tree.unflatten(tree, unpacked(flat, inward)))

    size = sum(math.prod(shape) for shape, _ in outward)
    flat = jnp.concatenate([jnp.ravel(array).astype(float) for array in given])
    return ScaledSolutions._make(unpacked(call_numpy(on_host, (size,), flat), outward))


def unpacked(flat: Any, kinds: list[tuple[tuple[int, ...], Any]]) -> list:
    """The arrays of these shapes and types that lie end to end in `flat`."""
    ends = list(itertools.accumulate((math.prod(shape) for shape, _ in kinds), initial=0))
    return [flat[start:stop].reshape(shape).astype(kind) for start, stop, (shape, kind) in zip(ends, ends[1:], kinds)]


def as_operand(array: Any, dtype: str | None = None) -> jax.Array:
    """`array` for a traced program. An empty constant there makes XLA lose track of its callbacks (jaxlib 0.10)."""
    return jnp.asarray(array, dtype=dtype) if np.size(array) else jnp.zeros(np.shape(array), dtype)
