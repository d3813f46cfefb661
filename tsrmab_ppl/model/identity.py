"""Recognising a user's function, with everything that it closes over."""

import dataclasses
import hashlib
import io
import pickle
import re
import sys
import sysconfig
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np
from jax.extend import core

from .arrays import float64

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(p).digest() for p in parts)).hexdigest()[:16]


class Traced:
    """A JAX function, frozen: later changes to the variables that it read do not reach it.

    Equal ones compute the same, so they can share compiled code. `digest` is None for one that
    calls back into Python, which is equal only to itself. Call it in double precision.
    """

    def __init__(self, function: Callable[..., Any], *example: Any) -> None:
        with float64():
            # JAX keeps a trace for each function object, so give it a new one.
            traced, self.shape = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(
                *example
            )
        constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in traced.consts]
        self._run = core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, constants))
        text = re.sub(r" at 0x\w+", "", f"{traced} {self.shape}")
        opaque = re.search(r"\b(pure|io)_callback\b", text)
        self.digest = None if opaque else digest(text.encode(), *_constants(traced))

    def __call__(self, *arguments: Any) -> Any:
        results = self._run(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.shape), results)

    def __eq__(self, other: Any) -> bool:
        return self is other or bool(self.digest and self.digest == getattr(other, "digest", None))

    def __hash__(self) -> int:
        return hash(self.digest)


def _constants(value: Any) -> Iterator[bytes]:
    """The numbers in a traced program, which its text abbreviates."""
    if isinstance(value, tuple | list):
        for part in value:
            yield from _constants(part)
    elif isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        yield from _constants(getattr(value, "consts", []))
        for step in value.eqns:
            yield from _constants([*step.invars, *step.params.values()])
        yield from _constants(getattr(value, "jaxpr", value).outvars)
    elif isinstance(value, core.Literal):
        yield from _constants(np.asarray(value.val))
    elif hasattr(value, "__array__"):
        is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def source_digest(function: Any) -> str | None:
    """A digest of a function's code and of all that it refers to; None if some is out of reach.

    Installed libraries count by name alone.
    """
    file = io.BytesIO()
    try:
        _Describer(file).dump(function)
    except Exception:  # Any object may refuse to be pickled, in any way.
        return None
    return digest(file.getvalue())


def is_installed(value: Any) -> bool:
    """Whether a module, class or function comes from a library, and not from the user."""
    name = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    built_in = name.split(".")[0] in (*sys.builtin_module_names, __name__.split(".")[0])
    return built_in or path.startswith(_LIBRARIES)


def names_in(code: CodeType) -> set[str]:
    inner = (names_in(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)


class _Describer(pickle.Pickler):
    """Pickles users' code by content, where `pickle` would store only its name."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.fast = True  # No memo, so that equal values give equal bytes.
        self._met: list[Any] = []
        self._used: set[str] = set()

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, property | staticmethod | classmethod):
            return [getattr(value, "fget", None) or value.__func__]  # type: ignore[union-attr]
        if dataclasses.is_dataclass(value) and is_installed(type(value)):
            return type(value), [getattr(value, f.name) for f in dataclasses.fields(value)]
        if not isinstance(value, FunctionType | ModuleType | type):
            return [value.__wrapped__] if hasattr(value, "__wrapped__") else None
        name = getattr(value, "__qualname__", value.__name__)
        if is_installed(value) and not getattr(value, "__closure__", None):
            return getattr(value, "__module__", ""), name
        if isinstance(value, ModuleType):
            members = [(k, x) for k, x in sorted(vars(value).items()) if k in self._used]
            return name, [(k, x) for k, x in members if not isinstance(x, ModuleType)]
        if value in self._met:
            return self._met.index(value), name
        self._met.append(value)
        if isinstance(value, type):
            members = [(k, x) for k, x in vars(value).items() if k[:2] != "__" or callable(x)]
            return value.__bases__, [(k, x) for k, x in members if k != "_abc_impl"]
        names = set() if is_installed(value) else names_in(value.__code__)
        self._used |= names
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        known = [(k, value.__globals__[k]) for k in sorted(names) if k in value.__globals__]
        return value.__code__, value.__defaults__, value.__kwdefaults__, cells, known


Marks = dict[str, str | None]
"""What is stored of a user's function: the digests of its traced `program` and its `source`."""


def is_same(saved: Marks, now: Marks, same_versions: bool) -> bool:
    """Whether two sets of marks show one function.

    The program decides, where there is one. Other package versions may trace it differently, and
    then the source can vouch for it.
    """
    if now["program"] and (same_versions or saved["program"] == now["program"]):
        return saved["program"] == now["program"]
    return now["source"] is not None and saved["source"] == now["source"]
