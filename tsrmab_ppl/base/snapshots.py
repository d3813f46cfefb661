"""A user's function as it was when it was passed, for copies, pickles and workers.

A traced program cannot be pickled, so whoever unpickles one traces the function again. By then a
variable that the function reads may have changed, or be at its default in a fresh process. So the
function is also pickled by value when it is passed, and the copy must trace to the same program.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple, Protocol, TypeVar

import cloudpickle
import jax
import numpyro

from .fingerprints import Fingerprints
from .source_digests import is_installed, names_in


class _HasDigests(Protocol):
    digests: Fingerprints | None


_Frozen = TypeVar("_Frozen", bound=_HasDigests)


class Snapshot(NamedTuple):
    by_value: bytes | None
    """None if the function reads something that cannot be pickled."""
    fingerprints: Fingerprints
    versions: tuple[str, str]

    def rebuild(self, freeze: Callable[[Any], _Frozen], live: object, role: str) -> _Frozen:
        """`freeze` on the `live` function if that is unchanged, and otherwise on the snapshot."""
        can_compare = self.fingerprints["program"] is not None and self.versions == _versions()
        loaders = [lambda: live]
        if (by_value := self.by_value) is not None:
            loaders.insert(int(can_compare), lambda: pickle.loads(by_value))
        failure = None
        for load in loaders:
            try:
                frozen = freeze(load())
            except Exception as error:  # Changed variables can break a function in any way.
                failure = error
                continue
            if frozen.digests and (
                not can_compare or frozen.digests["program"] == self.fingerprints["program"]
            ):
                frozen.digests = self.fingerprints
                return frozen
        raise ValueError(
            f"your {role} has changed since it was passed, and cannot be copied as it was; give it "
            "the values that it reads as arguments, with functools.partial"
        ) from failure


def _versions() -> tuple[str, str]:
    return jax.__version__, numpyro.__version__


def snapshot_of(function: object, fingerprints: Fingerprints) -> Snapshot:
    used: set[str] = set()
    try:
        # A later function may use more of a module than was kept of it. Then pickle again.
        while True:
            known = set(used)
            _ByValue(file := io.BytesIO(), used).dump(function)
            if used == known:
                return Snapshot(file.getvalue(), fingerprints, _versions())
    except Exception:  # Any object may refuse to be pickled, in any way.
        return Snapshot(None, fingerprints, _versions())


class _ByValue(cloudpickle.Pickler):
    """Pickles a user's functions and modules by content, even where they could be imported."""

    def __init__(self, file: io.BytesIO, used: set[str]) -> None:
        super().__init__(file)
        self._used = used

    def reducer_override(self, value: object) -> object:
        if isinstance(value, ModuleType) and not is_installed(value):
            members = {name: x for name, x in vars(value).items() if name in self._used}
            return SimpleNamespace, (), members
        if isinstance(value, FunctionType) and not is_installed(value):
            self._used |= names_in(value.__code__)
            value = _unimportable(value)
        return super().reducer_override(value)


def _unimportable(function: FunctionType) -> FunctionType:
    """A twin that its module does not hold, which cloudpickle therefore pickles by value."""
    twin = FunctionType(
        function.__code__,
        function.__globals__,
        function.__name__,
        function.__defaults__,
        function.__closure__,
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    vars(twin).update(vars(function))
    return twin
