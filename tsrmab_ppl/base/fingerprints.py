"""Freezing a user's function with all that it closes over, and recognising it later.

A function has several fingerprints, since no one of them is both exact and lasting:

    name     is taken from                                  and changes with
    program  the operations that JAX traces, with constants  JAX or NumPyro
    code     its bytecode, and all that it refers to         Python
    source   less of the same, as the first files hold it    Python
    values   its results at fixed inputs                     nothing else; but it can miss a change

Compiled code is shared by the first. Saved learners and checkpoints are guarded by `likeness`.
"""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from enum import Enum, auto
from typing import Any, Protocol, TypeAlias, cast

import jax
import numpy as np

from .arrays import PyTree, float64
from .source_digests import code_digest, digest, source_digest
from .unstable import ClosedJaxpr, Jaxpr, JaxprLiteral, jaxpr_as_fun

Fingerprints: TypeAlias = dict[str, Any]
"""By the names above, with None for one that cannot be taken; and the version of "python"."""

_PROBE_SUMS = 4
_SAME_VALUES = 1e-6
"""A function may compute in single precision, which another compiler rounds differently."""
_LIBRARY_VERSIONS = ("jax_version", "numpyro_version", "numpy_version")


class Recognisable(Protocol):
    @property
    def fingerprints(self) -> Fingerprints | None:
        """None for what is built in."""


def fingerprints_by_role(functions: Mapping[str, Recognisable]) -> dict[str, Fingerprints | None]:
    return {role: function.fingerprints for role, function in functions.items()}


class Likeness(Enum):
    SAME = auto()
    CHANGED = auto()
    UNKNOWN = auto()
    """An upgrade would explain the difference, and so would a change."""


def fingerprints_of(function: object, program: str | None = None) -> Fingerprints:
    """All but its "values". A function that is plain Python has no `program`."""
    return {
        "program": program,
        "code": code_digest(function),
        "source": source_digest(function),
        "python": f"{sys.version_info.major}.{sys.version_info.minor}",
    }


def probes(*shape: int) -> np.ndarray:
    """Numbers spread over (0, 1), which no library's random generator decides."""
    # A quadratic Weyl sequence, in whole numbers so that every machine gives the same.
    number = np.arange(1, math.prod(shape) + 1, dtype=np.uint64)
    golden_ratio_in_64_bits = np.uint64(0x9E3779B97F4A7C15)
    return ((number**2 * golden_ratio_in_64_bits >> 11) + 0.5).reshape(shape) / 2**53


def summary_of_values(results: PyTree) -> list[float]:
    """A few weighted sums of a function's results. A change in any result moves them."""
    values = np.concatenate([np.ravel(x).astype(float) for x in jax.tree.leaves(results)])
    tamed = np.arcsinh(np.nan_to_num(values))  # So that no huge result hides the others.
    weights = probes(_PROBE_SUMS, len(tamed)) - 0.5
    return (weights @ tamed / np.sqrt(len(tamed))).tolist()


def likeness(
    saved: Fingerprints,
    now: Fingerprints,
    saved_versions: Mapping[str, str],
    versions: Mapping[str, str],
) -> Likeness:
    """Whether two sets of fingerprints show one function, given the packages that took each."""
    if now["program"] and saved["program"] in (now["program"], now.get("format_3_program", "")):
        return Likeness.SAME
    has_same_libraries = all(saved_versions[name] == versions[name] for name in _LIBRARY_VERSIONS)
    has_same_python = saved.get("python", now["python"]) == now["python"]
    text = "code" if "code" in saved else "source"
    has_same_text = now[text] is not None and saved[text] == now[text]

    # What was taken in just the same way as now must be equal.
    if now["program"] and saved_versions == versions:
        return Likeness.CHANGED
    if not now["program"] and has_same_libraries and has_same_python and not has_same_text:
        return Likeness.CHANGED

    if saved.get("values") and now.get("values"):
        if np.allclose(saved["values"], now["values"], rtol=0, atol=_SAME_VALUES):
            return Likeness.SAME
        may_be_the_libraries = has_same_text and not has_same_libraries
        return Likeness.UNKNOWN if may_be_the_libraries else Likeness.CHANGED
    if has_same_text:
        return Likeness.SAME
    return Likeness.CHANGED if has_same_libraries and now["program"] else Likeness.UNKNOWN


class Frozen:
    """A JAX function, traced once: later changes to the variables that it read do not reach it.

    Equal ones compute the same, so they can share compiled code. Call it in double precision.

    Attributes:
        shape: The shapes of its results.
        digest: None if it calls back into Python. It is then equal only to itself.
    """

    def __init__(self, function: Callable[..., PyTree], *example: object) -> None:
        with float64():
            # JAX keeps a trace for each function object, so give it a new one.
            trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
            program, self.shape = trace(*example)
        constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in program.consts]
        self._run = jaxpr_as_fun(ClosedJaxpr(program.jaxpr, constants))
        text = re.sub(r" at 0x\w+", "", f"{program} {self.shape}")
        calls_python = re.search(r"\b(pure|io)_callback\b", text)
        self.digest = None if calls_python else digest(text.encode(), *_constants(program))

    def __call__(self, *arguments: object) -> PyTree:
        results = self._run(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.shape), results)

    def __eq__(self, other: object) -> bool:
        if self.digest is None:
            return self is other
        return isinstance(other, Frozen) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


def _constants(value: object) -> Iterator[bytes]:
    """The numbers in a traced program, which its text abbreviates."""
    if isinstance(value, tuple | list):
        for part in value:
            yield from _constants(part)
    elif isinstance(value, ClosedJaxpr | Jaxpr):
        program: Any = value
        yield from _constants(getattr(program, "consts", []))
        for equation in program.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])
        yield from _constants(getattr(program, "jaxpr", program).outvars)
    elif isinstance(value, JaxprLiteral):
        yield from _constants(np.asarray(value.val))
    elif hasattr(value, "__array__"):
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(cast(jax.Array, value))
        yield np.asarray(value).tobytes()
