"""Array types, and what lets one formula run under both NumPy and JAX."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

Array: TypeAlias = Any
Floats: TypeAlias = Float[Array, "*batch arm"]
Ints: TypeAlias = Int[Array, "*batch arm"]
Mask: TypeAlias = Bool[Array, "*batch arm"]


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is a JAX array, else NumPy, which needs no compilation."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def is_traced(*values: Any) -> bool:
    """Whether any value is a placeholder inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def float64() -> Any:
    """A context in which this thread's JAX code runs in double precision."""
    return jax.enable_x64(True)


def bucket(size: int, smallest: int = 1, factor: int = 2) -> int:
    """Round a size up to one of a few, so that code compiled for it is used again."""
    while smallest < size:
        smallest *= factor
    return smallest


def pad(values: Array, size: int) -> Array:
    """Lengthen the first axis by repeating the last entry, which is a valid value."""
    return values[np.minimum(np.arange(size), len(values) - 1)]


def blocks(total: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(total)`."""
    size = max(size, 1)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`function` on each item, on all cores. NumPy and JAX release the interpreter's lock."""
    items = list(items)
    if len(items) == 1:
        return [function(items[0])]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, items))
