"""Calls from traced JAX code to NumPy."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from policies.stage.answers import Answers, empty_answers
from policies.stage.program import StageProgram


def call_numpy(function: Callable[..., np.ndarray], shape: tuple[int, ...], *arguments: jax.Array) -> jax.Array:
    """`function(*arguments)`, doubles of this `shape` from doubles. `vmap` gives every array a leading axis.

    The callback may run on a thread where `jax.enable_x64` is not in scope, and JAX would then round its arrays to
    float32. So doubles cross as pairs of 32-bit words.
    """

    def on_host(*words: jax.Array) -> np.ndarray:
        found = function(*(np.array(own, order="C").view(np.float64)[..., 0] for own in words))
        return np.ascontiguousarray(found)[..., None].view(np.uint32)

    words = (jax.lax.bitcast_convert_type(array, jnp.uint32) for array in arguments)
    found = jax.pure_callback(on_host, jax.ShapeDtypeStruct((*shape, 2), jnp.uint32), *words, vmap_method="expand_dims")
    return jax.lax.bitcast_convert_type(found, jnp.float64)


def call_host(function: Callable[..., Answers], program: StageProgram, count: int, *arguments: Any) -> Answers:
    """`call_numpy` for `count` answers. Each array costs a callback as much as ten solves, so all cross as one."""
    given, tree = jax.tree.flatten(arguments)
    inward = [(array.shape, float if array.dtype == jnp.float64 else np.int64) for array in given]
    outward = [((count, *array.shape[1:]), array.dtype) for array in empty_answers(program, 1)]

    def on_host(flat: np.ndarray) -> np.ndarray:
        answers = function(*jax.tree.unflatten(tree, _unpacked(flat, inward)))
        return np.concatenate([array.ravel() for array in answers], dtype=float)

    size = sum(math.prod(shape) for shape, _ in outward)
    flat = jnp.concatenate([jnp.ravel(array).astype(float) for array in given])
    return Answers._make(_unpacked(call_numpy(on_host, (size,), flat), outward))


def _unpacked(flat: Any, kinds: list[tuple[tuple[int, ...], Any]]) -> list:
    ends = list(itertools.accumulate((math.prod(shape) for shape, _ in kinds), initial=0))
    return [flat[start:stop].reshape(shape).astype(kind) for start, stop, (shape, kind) in zip(ends, ends[1:], kinds)]
