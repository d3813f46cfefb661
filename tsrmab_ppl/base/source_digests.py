"""A digest of a user's Python function: its bytecode, and every value that it refers to."""

from __future__ import annotations

import dataclasses
import dis
import hashlib
import importlib
import importlib.util
import io
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType, ModuleType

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
    "log_likelihood": "model.likelihood",
    "read_log": "io.logs",
    "recommend": "control.recommend",
    "regret_bound": "studies.bound",
    "regret_study": "studies.regret",
}
# The same for the rest of `tabular`, as it was in version 0.3.
_RELEASED_TABULAR_MODULES = {
    "Arms": "arms",
    "DirichletPrior": "priors",
    "History": "history",
    "Posterior": "posterior",
    "calibrate": "calibration",
    "collapsed_bandit": "program",
    "infer": "posterior",
    "is_indexable": "whittle",
    "lp_bound": "relaxation",
    "plot_transitions": "report",
    "policy_value": "simulation",
    "simulate": "simulation",
    "whittle_index": "whittle",
}
_TABULAR_HOMES = ("tabular", "plots.transitions")

ADDED_FIELD = {"is_added": True}
"""The metadata of a field that a released class lacked. At its default, it is in no digest."""


def digest(*parts: bytes) -> str:
    hashes = b"".join(hashlib.sha256(part).digest() for part in parts)
    return hashlib.sha256(hashes).hexdigest()[:16]


def code_digest(function: object) -> str | None:
    """None if something that it refers to is out of reach. Libraries count by name alone."""
    names: set[str] = set()
    while True:  # A later function may use more of a module than was described of it.
        known = set(names)
        result = _digest_by(_ThoroughDescriber, function, names)
        if names == known or result is None:
            return result


def source_digest(function: object) -> str | None:
    """The same as files up to version 0.3 hold it, so its recipe must not change.

    It misses what `_ThoroughDescriber` adds.
    """
    return _digest_by(_Describer, function, set())


def _digest_by(describer: type[_Describer], function: object, names: set[str]) -> str | None:
    file = io.BytesIO()
    try:
        describer(file, names).dump(function)
    except Exception:  # Any object may refuse to be pickled, in any way.
        return None
    return digest(file.getvalue())


def is_installed(value: ModuleType | FunctionType | type) -> bool:
    """Whether a module, class or function comes from a library, and not from the user."""
    return _is_library(value.__name__ if isinstance(value, ModuleType) else value.__module__ or "")


def _is_library(module: str, path: str | None = None) -> bool:
    path = path or getattr(sys.modules.get(module), "__file__", None) or ""
    is_built_in = module.split(".")[0] in (*sys.builtin_module_names, _PACKAGE)
    return is_built_in or path.startswith(_LIBRARIES)


def names_in(code: CodeType) -> set[str]:
    """The globals and attributes that a function names, in its inner functions too."""
    return {name for part in _with_inner(code) for name in part.co_names}


def library_name(value: ModuleType | FunctionType | type) -> tuple[str, str]:
    """The module and name by which something installed counts in a source digest."""
    module = getattr(value, "__module__", "")
    name = getattr(value, "__qualname__", value.__name__)
    if module.startswith(f"{_PACKAGE}.") and name in _RELEASED_MODULES:
        module = f"{_PACKAGE}.{_RELEASED_MODULES[name]}"
    elif module.startswith(f"{_PACKAGE}.") and any(x in module + name for x in _TABULAR_HOMES):
        name = name.removesuffix("_tabular")
        module = f"{_PACKAGE}.tabular.{_RELEASED_TABULAR_MODULES.get(name, '')}"
    return module, name


class _Describer(pickle.Pickler):
    """Pickles users' code by content, where `pickle` would store only its name."""

    def __init__(self, file: io.BytesIO, names_used: set[str]) -> None:
        super().__init__(file, protocol=4)
        self.fast = True  # No memo, so that equal values give equal bytes.
        self._described: list[object] = []
        self._names_used = names_used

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
            held = [(f, getattr(value, f.name)) for f in dataclasses.fields(value)]
            kept = [x for f, x in held if x is not f.default or f.metadata != ADDED_FIELD]
            return type(value), kept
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


class _ThoroughDescriber(_Describer):
    """Also follows wrappers, submodules, imports in a function, and names given as text."""

    def persistent_id(self, value: object) -> object:
        if isinstance(value, partial):
            return value.func, value.args, value.keywords
        if isinstance(value, ModuleType) and not is_installed(value):
            return self._once(value) or self._module(value)
        if isinstance(value, FunctionType) and _is_users(value):
            return self._once(value) or self._own_function(value)
        if not is_installed(type(value)) and hasattr(value, "__wrapped__"):
            return type(value), vars(value)
        return super().persistent_id(value)

    def _once(self, value: object) -> object:
        """The number of what has been described already; None for what is new."""
        if value in self._described:
            return "again", self._described.index(value)
        self._described.append(value)
        return None

    def _module(self, module: ModuleType) -> object:
        # Python's own attributes, such as `__file__`, would tie the digest to one folder.
        names = sorted(name for name in self._names_used & vars(module).keys() if name[:2] != "__")
        return module.__name__, [(name, vars(module)[name]) for name in names]

    def _own_function(self, function: FunctionType) -> object:
        code, scope = function.__code__, function.__globals__
        names = names_in(code) | {text for text in _texts_in(code) if text[:2] != "__"}
        self._names_used |= names
        return (
            code,
            function.__defaults__,
            function.__kwdefaults__,
            [cell.cell_contents for cell in function.__closure__ or ()],
            [(name, scope[name]) for name in sorted(names) if name in scope],
            vars(function),
            list(_own_imports(code, scope.get("__package__"))),
        )


def _is_users(function: FunctionType) -> bool:
    """By where it was written. `functools.wraps` gives a function the module of another."""
    return not _is_library(function.__globals__.get("__name__", ""))


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for part in code.co_consts:
        if isinstance(part, CodeType):
            yield from _with_inner(part)


def _texts_in(code: CodeType) -> set[str]:
    return {x for part in _with_inner(code) for x in part.co_consts if isinstance(x, str)}


def _own_imports(code: CodeType, package: str | None) -> Iterator[ModuleType]:
    """The user's modules that a function imports as it runs. They are imported now."""
    for part in _with_inner(code):
        steps = [step for step in dis.get_instructions(part) if step.opname != "EXTENDED_ARG"]
        # An import statement loads its number of leading dots, then its names, and then imports.
        for dots, names, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname != "IMPORT_NAME":
                continue
            name = importlib.util.resolve_name("." * dots.argval + step.argval, package)
            if _is_users_package(name.split(".")[0]):
                __import__(name, fromlist=names.argval or ())
                yield sys.modules[name]


def _is_users_package(name: str) -> bool:
    """Without importing it."""
    if name in sys.modules:
        return not _is_library(name)
    found = importlib.util.find_spec(name)
    return found is not None and not _is_library(name, found.origin)
