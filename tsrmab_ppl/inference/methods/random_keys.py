"""JAX keys on SplitMix64 (Steele, Lea and Flood, 2014).

On a CPU, JAX's own generator costs more than a small posterior's gradient, to run and to compile.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from ...base.arrays import Array
from ...base.unstable import define_prng_impl

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)


def _word(key: jax.Array, number: jax.Array | int) -> jax.Array:
    """The 64 bits at place `number` of the key's stream."""
    seed = key[0].astype(jnp.uint64) << 32 | key[1]
    z = seed + _INCREMENT * (jnp.asarray(number, jnp.uint64) + 1)
    z = (z ^ z >> 30) * _FIRST_MULTIPLIER
    z = (z ^ z >> 27) * _SECOND_MULTIPLIER
    return z ^ z >> 31


def _as_key(word: jax.Array) -> jax.Array:
    """JAX holds a key as two halves of 32 bits."""
    return (word[..., None].astype(jnp.uint64) >> np.array([32, 0], np.uint64)).astype(jnp.uint32)


def _words(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return _word(key, jnp.arange(math.prod(shape)).reshape(shape))


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=_as_key,
    split=lambda key, shape: _as_key(_words(key, shape)),
    random_bits=lambda key, width, shape: _words(key, shape).astype(f"uint{width}"),
    fold_in=lambda key, data: _as_key(~_word(key, data)),
    name="splitmix64",
)


def keys_from(uniform: Array) -> jax.Array:
    """A key for each uniform number. Use them in double precision."""
    return jax.random.wrap_key_data(_as_key(jnp.asarray(uniform) * 2.0**53), impl=_SPLITMIX)
