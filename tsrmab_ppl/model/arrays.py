"""Array types, and what lets one formula run under both NumPy and JAX."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

_T = TypeVar("_T")
Array: TypeAlias = Any
Floats: TypeAlias = Float[Array, "*batch arm"]
Ints: TypeAlias = Int[Array, "*batch arm"]
Mask: TypeAlias = Bool[Array, "*batch arm"]


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is a JAX array, else NumPy, which needs no compilation."""
    for value in values:
        if type(value) is not np.ndarray and isinstance(value, jax.Array):
            return jnp
    return np


def is_traced(*values: Any) -> bool:
    """Whether any value is a placeholder inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def set_at(values: Array, index: Any, new: Array) -> Array:
    """A copy of `values` with `new` at `index`."""
    if namespace(values, new) is jnp:
        return jnp.asarray(values).at[index].set(new)
    values = values.copy()
    values[index] = new
    return values


def scan(step: Callable[[Any, Array], Any], carry: Any, rows: Array, unroll: int = 1) -> Any:
    """`lax.scan` inside compiled code, and a plain loop outside it."""
    if is_traced(rows):
        return jax.lax.scan(step, carry, rows, unroll=unroll)
    found = []
    leaves, structure = jax.tree.flatten(rows)
    for row in zip(*leaves, strict=True):
        carry, result = step(carry, jax.tree.unflatten(structure, row))
        found.append(result)
    return carry, None if result is None else jax.tree.map(lambda *x: np.stack(x), *found)


def static() -> Any:
    """A field of a `pytree` that is no array. Code is compiled for each of its values."""
    return field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(kind: type[_T]) -> type[_T]:
    """A frozen dataclass that compiled code can take as an argument."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(kind))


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


def choose(weights: Array, row: Array, uniform: Array) -> Array:
    """For each `uniform`, a column drawn by the weights in its `row`, which sum to 1."""
    edges = np.minimum(weights.cumsum(axis=1), 1) + np.arange(len(weights))[:, None]
    column = np.searchsorted(edges.ravel(), row + uniform, side="right") - row * weights.shape[1]
    # Rounding can step past the end of a row; stay on a column that has weight.
    return np.minimum(column, weights.shape[1] - 1 - (weights[:, ::-1] > 0).argmax(axis=1)[row])
