"""Showing how far a long job has come: in a terminal and in Jupyter, and never in a pipe."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import copy_context
from typing import Literal, NamedTuple, Protocol, TypeAlias

Progress: TypeAlias = Callable[[int, int], None]
"""Called with the steps done and the steps in all."""
ProgressChoice: TypeAlias = Progress | Literal[False] | None
"""A user's function; or False for silence; or None for a bar where one can be shown."""

_NOTEBOOK_DELAY = 0.5
"""Seconds. A loop of quick jobs would otherwise leave an output for each."""
_NOTEBOOK_REFRESH = 0.25

_ONE_BAR = threading.Lock()
"""A job inside another shows no bar of its own."""


def silent(done: float, total: float) -> None:
    """The progress that is not shown."""


class Bar(Protocol):
    """Unlike a user's function, a bar takes parts of a step."""

    def __call__(self, done: float, total: float) -> None: ...


class Shown(NamedTuple):
    progress: Progress
    bar: Bar = silent
    """The same, if it is one of our bars."""


@contextmanager
def showing(choice: ProgressChoice, title: str) -> Iterator[Shown]:
    """What to report a job's progress to."""
    if callable(choice):
        yield Shown(choice)
        return
    if choice:
        raise ValueError(
            f"progress must be a function (done, total) or False, not {choice!r}; a terminal or a "
            "notebook shows a bar without being asked"
        )
    open_bar = _notebook_bar if _is_in_notebook() else _terminal_bar if _is_in_terminal() else None
    if choice is False or open_bar is None or not _ONE_BAR.acquire(blocking=False):
        yield Shown(silent)
        return
    try:
        with open_bar(title) as bar:
            yield Shown(bar, bar)
    finally:
        _ONE_BAR.release()


def share_of(progress: Progress, part: int, parts: int) -> Progress:
    """The progress of one of several equal jobs, reported as that of them all."""
    return lambda done, total: progress(part * total + done, parts * total)


class StepCounter:
    """Counts the steps that several threads take."""

    def __init__(self, progress: Progress, total: int) -> None:
        self._progress = progress
        self._total = total
        self._done = 0
        self._lock = threading.Lock()

    def add(self, steps: int = 1) -> None:
        with self._lock:
            self._done = min(self._done + steps, self._total)
            self._progress(self._done, self._total)


def _is_in_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _is_in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def _terminal_bar(title: str) -> Iterator[Bar]:
    from rich.console import Console
    from rich.progress import Progress as RichProgress

    with RichProgress(console=Console(stderr=True), redirect_stdout=False, transient=True) as bars:
        task = bars.add_task(title, total=None)
        yield lambda done, total: bars.update(task, completed=done, total=total)


@contextmanager
def _notebook_bar(title: str) -> Iterator[Bar]:
    """Plain HTML, which needs no widgets. A thread redraws it, also while the job compiles."""
    handle = sys.modules["IPython.display"].DisplayHandle()
    share = 0.0
    has_ended = threading.Event()
    is_shown = False

    def bar(done: float, total: float) -> None:
        nonlocal share
        share = done / total

    def content() -> dict[str, str]:
        meter = f'<progress max="1" value="{share:.3f}"></progress>'
        return {"text/plain": f"{title} {share:.0%}", "text/html": f"{title} {meter} {share:.0%}"}

    def redraw() -> None:
        nonlocal is_shown
        drawn_share = None
        while not has_ended.wait(_NOTEBOOK_REFRESH if is_shown else _NOTEBOOK_DELAY):
            if share != drawn_share:
                drawn_share = share
                (handle.update if is_shown else handle.display)(content(), raw=True)
                is_shown = True

    drawer = threading.Thread(target=copy_context().run, args=(redraw,), daemon=True)
    drawer.start()
    try:
        yield bar
    finally:
        has_ended.set()
        drawer.join()
        if is_shown:
            handle.update(content(), raw=True)
