"""JAX keys on SplitMix64 (Steele, Lea and Flood, 2014).

On a CPU, JAX's own generator costs more than a small posterior's gradient, to run and to compile.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

from ..model.arrays import Array

_GAMMA, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


def _word(key: Array, number: Array) -> Array:
    z = (key[0].astype(jnp.uint64) << 32 | key[1]) + _GAMMA * (number.astype(jnp.uint64) + 1)
    z = (z ^ z >> 30) * _FIRST
    z = (z ^ z >> 27) * _SECOND
    return z ^ z >> 31


def _key(word: Array) -> Array:
    return (word[..., None].astype(jnp.uint64) >> np.array([32, 0], np.uint64)).astype(jnp.uint32)


def _words(key: Array, shape: tuple[int, ...]) -> Array:
    return _word(key, jnp.arange(math.prod(shape)).reshape(shape))


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=_key,
    split=lambda key, shape: _key(_words(key, shape)),
    random_bits=lambda key, width, shape: _words(key, shape).astype(f"uint{width}"),
    fold_in=lambda key, data: _key(~_word(key, data)),
    name="splitmix64",
)


def keys_from(uniform: Array) -> Array:
    """A key for each uniform number. Use them in double precision."""
    return jax.random.wrap_key_data(_key(uniform * 2.0**53), impl=_SPLITMIX)
