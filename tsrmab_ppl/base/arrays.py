"""Array types, and what lets one formula run under both NumPy and JAX.

An annotation such as `Float[Array, "arm run"]` names an array's axes. `Array` is a NumPy or a JAX
array; code that only ever runs in one of the two says `np.ndarray` or `jax.Array`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .unstable import Tracer

Array: TypeAlias = np.ndarray | jax.Array
Floats: TypeAlias = Float[Array, "*batch arm"]
Ints: TypeAlias = Int[Array, "*batch arm"]
Mask: TypeAlias = Bool[Array, "*batch arm"]
PyTree: TypeAlias = Any
"""Arrays in nested tuples, dicts and `pytree` classes."""

_T = TypeVar("_T")
_Count = TypeVar("_Count", int, jax.Array)
_ArrayT = TypeVar("_ArrayT", bound=Array)


def namespace(*values: object) -> ModuleType:
    """`jax.numpy` if any value is a JAX array, else NumPy, which needs no compilation."""
    for value in values:
        if type(value) is not np.ndarray and isinstance(value, jax.Array):
            return jnp
    return np


def is_traced(values: object) -> bool:
    """Whether any array in `values` is a placeholder inside `jit`, `vmap` or `grad`."""
    if type(values) is np.ndarray:
        return False
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(values))


def set_at(values: Array, index: tuple[Array, ...], new: Array) -> Array:
    """A copy of `values` with `new` at `index`."""
    if namespace(values, new) is jnp:
        return jnp.asarray(values).at[index].set(new)
    changed = np.array(values)
    changed[index] = new
    return changed


def scan(
    step: Callable[[_T, PyTree], tuple[_T, PyTree]],
    carry: _T,
    rows: Array | tuple[Array, ...],
    unroll: int = 1,
) -> tuple[_T, PyTree]:
    """`lax.scan` inside compiled code, and a plain loop outside it."""
    if is_traced(rows) or (isinstance(rows, tuple) and is_traced(carry)):
        return jax.lax.scan(step, carry, rows, unroll=unroll)
    each_row = list(zip(*rows, strict=True)) if isinstance(rows, tuple) else rows
    results = []
    for number in range(len(each_row)):  # Several times quicker to start than an array's iterator.
        carry, result = step(carry, each_row[number])
        results.append(result)
    if results[0] is None:
        return carry, None
    return carry, stacked(results)


def static() -> Any:  # noqa: ANN401  # It stands for a field of any type.
    """A field of a `pytree` that is no array. Code is compiled for each of its values."""
    return field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[_T]) -> type[_T]:
    """A frozen dataclass that compiled code can take as an argument."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


def float64() -> AbstractContextManager[object]:
    """A context in which this thread's JAX code runs in double precision."""
    return jax.enable_x64(True)


def bucket(size: int, smallest: int = 1, factor: int = 2) -> int:
    """Round a size up to `smallest * factor**k`, so that code compiled for it is used again."""
    rounded = smallest
    while rounded < size:
        rounded *= factor
    return rounded


def ceil_divide(total: _Count, size: int) -> _Count:
    return -(-total // size)


def padded_length(n_steps: int) -> int:
    """8, 32 or a multiple of 128; and for long logs, at most an eighth more than are needed."""
    grain = max(bucket(n_steps) // 8, min(bucket(n_steps, 8, factor=4), 128))
    return ceil_divide(max(n_steps, 1), grain) * grain


def pad(values: _ArrayT, size: int) -> _ArrayT:
    """Lengthen the first axis by repeating the last entry, which is a valid value."""
    return cast(_ArrayT, values[np.minimum(np.arange(size), len(values) - 1)])


def blocks(total: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(total)`."""
    size = max(size, 1)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


CACHE_ENTRIES = 2**15
"""NumPy is quickest on temporary arrays of about this size, which fit a processor's cache."""


def concatenated(parts: Iterable[Iterable[Array]]) -> list[np.ndarray]:
    """Join several tuples of arrays, column by column."""
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def stacked(trees: Sequence[PyTree]) -> PyTree:
    """Stack the arrays of several like trees on a new first axis."""
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


def normalised(log_weights: Float[Array, "*batch point"]) -> Float[Array, "*batch point"]:
    """Weights that sum to 1 along the last axis: the softmax."""
    weights = namespace(log_weights).exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def draw_columns(
    weights: Float[Array, "row column"], row: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """For each `uniform`, a column drawn by the weights in its `row`, which sum to 1.

    Row r's distribution function is shifted up by r, so that one search serves all rows.
    """
    n_rows, n_columns = weights.shape
    edges = np.minimum(weights.cumsum(axis=1), 1) + np.arange(n_rows)[:, None]
    column = np.searchsorted(edges.ravel(), row + uniform, side="right") - row * n_columns
    # Rounding can step past the end of a row. Stay on a column that has weight.
    last_with_weight = n_columns - 1 - (weights[:, ::-1] > 0).argmax(axis=1)
    return np.minimum(column, last_with_weight[row])


def count_log(n: Array, probability: Array) -> Array:
    """n log(probability), which is 0 with a gradient of 0 where n is 0."""
    return n * jnp.log(jnp.where(n > 0, probability, 1))


def draw_dirichlet(concentration: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Along the last axis. Gamma(a) is Gamma(a + 1) U ** (1 / a), whose log cannot underflow."""
    log_gamma = np.log(rng.standard_gamma(concentration + 1))
    with np.errstate(divide="ignore"):
        log_gamma -= rng.standard_exponential(concentration.shape) / concentration
    return np.asarray(normalised(log_gamma))
