"""Freezing a user's function with all that it closes over, and recognising it later.

A function has two fingerprints. That of its *program* is a digest of the operations that JAX traces
from it, with their constants. That of its *source* is a digest of its bytecode and of every value
that it refers to. Compiled code is shared by the first, and checkpoints are guarded by both.
"""

from __future__ import annotations

import dataclasses
import hashlib
import io
import pickle
import re
import sys
import sysconfig
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeAlias, cast

import jax
import numpy as np

from .arrays import PyTree, float64
from .unstable import ClosedJaxpr, Jaxpr, JaxprLiteral, jaxpr_as_fun

Fingerprints: TypeAlias = dict[str, str | None]
"""The digests "program" and "source"; None for one that cannot be taken."""

_PACKAGE = __name__.split(".")[0]
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))

# A source digest names our own classes and functions by their modules. Saved digests must stay
# valid, so each name that has moved keeps the module that it had in version 0.2.
_RELEASED_MODULES = {
    "BayesUCB": "control.shells",
    "BetaPrior": "model.priors",
    "Calendar": "io.calendar",
    "FinitePrior": "model.finite",
    "GridPrior": "model.finite",
    "HierarchicalPrior": "model.priors",
    "PersistentPrior": "model.finite",
    "Step": "io.steps",
    "ThompsonSampler": "control.shells",
    "compare": "studies.comparison",
    "compare_priors": "studies.contest",
    "forecast": "studies.forecast",
    "read_log": "io.logs",
    "recommend": "control.recommend",
    "regret_bound": "studies.bound",
    "regret_study": "studies.regret",
}


def digest(*parts: bytes) -> str:
    hashes = b"".join(hashlib.sha256(part).digest() for part in parts)
    return hashlib.sha256(hashes).hexdigest()[:16]


def is_same_function(saved: Fingerprints, now: Fingerprints, same_versions: bool) -> bool:
    """Whether two sets of fingerprints show one function.

    The program decides, where there is one. Other package versions may trace it differently, and
    then the source can vouch for it.
    """
    if now["program"] and (same_versions or saved["program"] == now["program"]):
        return saved["program"] == now["program"]
    return now["source"] is not None and saved["source"] == now["source"]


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


def source_fingerprints(function: object) -> Fingerprints:
    """For a function that is plain Python, and so has no program."""
    return {"program": None, "source": source_digest(function)}


def source_digest(function: object) -> str | None:
    """A digest of a function's code and of all that it refers to; None if some is out of reach.

    Installed libraries count by name alone.
    """
    file = io.BytesIO()
    try:
        _Describer(file).dump(function)
    except Exception:  # Any object may refuse to be pickled, in any way.
        return None
    return digest(file.getvalue())


def is_installed(value: ModuleType | FunctionType | type) -> bool:
    """Whether a module, class or function comes from a library, and not from the user."""
    module = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    is_built_in = module.split(".")[0] in (*sys.builtin_module_names, _PACKAGE)
    return is_built_in or path.startswith(_LIBRARIES)


def names_in(code: CodeType) -> set[str]:
    """The globals and attributes that a function names, in its inner functions too."""
    inner = (names_in(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)


def library_name(value: ModuleType | FunctionType | type) -> tuple[str, str]:
    """The module and name by which something installed counts in a source digest."""
    module = getattr(value, "__module__", "")
    name = getattr(value, "__qualname__", value.__name__)
    if module.startswith(f"{_PACKAGE}.") and name in _RELEASED_MODULES:
        module = f"{_PACKAGE}.{_RELEASED_MODULES[name]}"
    return module, name


class _Describer(pickle.Pickler):
    """Pickles users' code by content, where `pickle` would store only its name."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.fast = True  # No memo, so that equal values give equal bytes.
        self._described: list[object] = []
        self._names_used: set[str] = set()

    def persistent_id(self, value: object) -> object:
        """What to pickle in place of `value`; None to pickle it as usual."""
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if dataclasses.is_dataclass(value) and is_installed(type(value)):
            return type(value), [getattr(value, f.name) for f in dataclasses.fields(value)]
        if not isinstance(value, FunctionType | ModuleType | type):
            return [value.__wrapped__] if hasattr(value, "__wrapped__") else None
        if is_installed(value) and not getattr(value, "__closure__", None):
            return library_name(value)
        if isinstance(value, ModuleType):
            return self._module(value)
        if value in self._described:  # It is recursive.
            return self._described.index(value), value.__qualname__
        self._described.append(value)
        return self._class(value) if isinstance(value, type) else self._function(value)

    def _module(self, module: ModuleType) -> object:
        used = [(name, x) for name, x in sorted(vars(module).items()) if name in self._names_used]
        return module.__name__, [(name, x) for name, x in used if not isinstance(x, ModuleType)]

    def _class(self, cls: type) -> object:
        members = [(name, x) for name, x in vars(cls).items() if name[:2] != "__" or callable(x)]
        return cls.__bases__, [(name, x) for name, x in members if name != "_abc_impl"]

    def _function(self, function: FunctionType) -> object:
        names = set() if is_installed(function) else names_in(function.__code__)
        self._names_used |= names
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        scope = function.__globals__
        used_globals = [(name, scope[name]) for name in sorted(names) if name in scope]
        defaults = function.__defaults__, function.__kwdefaults__
        return function.__code__, *defaults, closure, used_globals
