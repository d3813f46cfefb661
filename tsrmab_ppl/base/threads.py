"""Using all the cores, and sharing NumPyro between threads."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_NUMPYRO_LOCK = threading.RLock()
_HOLDS_NUMPYRO = ContextVar("holds_numpyro", default=False)


@contextmanager
def using_numpyro() -> Iterator[None]:
    """NumPyro keeps one stack of effect handlers for all threads, so they must take turns."""
    with _NUMPYRO_LOCK:
        token = _HOLDS_NUMPYRO.set(True)
        try:
            yield
        finally:
            _HOLDS_NUMPYRO.reset(token)


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """`function` on each item, on all cores. NumPy and JAX release the interpreter's lock.

    A thread whose turn it is with NumPyro works alone, since its helpers could wait for it forever.
    """
    items = list(items)
    if len(items) == 1 or _HOLDS_NUMPYRO.get():
        return [function(item) for item in items]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, items))
