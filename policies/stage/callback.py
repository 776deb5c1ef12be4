"""Calls from traced JAX code to the NumPy solvers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from policies.stage.answers import Answers, empty_answers
from policies.stage.program import StageProgram


def call_host(function: Callable[..., Answers], program: StageProgram, count: int, *arguments: Any) -> Answers:
    """`function(*arguments)` in NumPy, for `count` answers.

    The callback may run on a thread where `jax.enable_x64` is not in scope, and JAX would then round its arrays to
    float32. So doubles cross as pairs of 32-bit words.
    """

    def to_words(array: jax.Array) -> jax.Array:
        return (
            jax.lax.bitcast_convert_type(array, jnp.uint32) if array.dtype == jnp.float64 else array.astype(jnp.int32)
        )

    def from_words(words: jax.Array) -> np.ndarray:
        array = np.array(words, order="C")
        return array.view(np.float64)[..., 0] if array.dtype == np.uint32 else array.astype(np.int64)

    def as_words(array: np.ndarray) -> np.ndarray:
        return array[..., None].view(np.uint32) if array.dtype == np.float64 else array

    def on_host(words: Any) -> Answers:
        return Answers._make(map(as_words, function(*jax.tree.map(from_words, words))))

    templates = map(as_words, empty_answers(program, 1))
    shapes = Answers._make(jax.ShapeDtypeStruct((count, *array.shape[1:]), array.dtype) for array in templates)
    result = jax.pure_callback(on_host, shapes, jax.tree.map(to_words, arguments))
    return Answers._make(
        jax.lax.bitcast_convert_type(words, jnp.float64) if words.dtype == jnp.uint32 else words for words in result
    )
