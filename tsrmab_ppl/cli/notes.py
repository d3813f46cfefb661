"""What a command says besides its result, on standard error: notes, warnings and progress."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..base.progress import showing
from ..plots.text import printable
from .stored_code import mends_stored_code

_WARNING_PREFIX = "Warning: "


class Notes:
    """Notes that are held back, so that each is said once and warnings come first."""

    def __init__(self) -> None:
        self.all: list[str] = []
        self._n_printed = 0

    @property
    def warnings(self) -> list[str]:
        return [text.removeprefix(_WARNING_PREFIX) for text in self.all if _is_warning(text)]

    @property
    def for_json(self) -> dict[str, list[str]]:
        return {"notes": self.all, "warnings": self.warnings}

    def add(self, text: str) -> None:
        sentences = text.removeprefix(_WARNING_PREFIX)
        is_part_of_a_warning = _is_warning(text) and any(sentences in x for x in self.warnings)
        if text not in self.all and not is_part_of_a_warning:
            self.all.append(text)

    def print_new(self) -> None:
        unprinted = self.all[self._n_printed :]
        self._n_printed = len(self.all)
        for text in sorted(unprinted, key=_is_warning, reverse=True):
            _print_note(text)


_open_collections: list[Notes] = []


def note(text: str) -> None:
    """Print a note, or inside `collected_notes`, hold it back."""
    if _open_collections:
        _open_collections[-1].add(text)
    else:
        _print_note(text)


def warn(message: Warning | str) -> None:
    note(f"{_WARNING_PREFIX}{message}")


def note_warning(message: Warning | str, *_origin: object, **_named_origin: object) -> None:
    """Stands in for `warnings.showwarning`, and leaves out the warning's file and line."""
    if not mends_stored_code(str(message)):
        warn(message)


@contextmanager
def collected_notes() -> Iterator[Notes]:
    """Hold notes and warnings back until `print_notes`, or until the block ends."""
    notes = Notes()
    _open_collections.append(notes)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = note_warning
            warnings.filterwarnings("always", category=UserWarning, module="tsrmab_ppl")
            yield notes
    finally:
        _open_collections.pop()
        notes.print_new()


def print_notes() -> None:
    """Print what has been held back, as before a long wait."""
    for notes in _open_collections:
        notes.print_new()


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Show a bar, on a terminal only. The function `progress(done, total)` moves it."""
    with showing(None, title) as shown:
        yield shown.progress


def _is_warning(text: str) -> bool:
    return text.startswith(_WARNING_PREFIX)


def _print_note(text: str) -> None:
    print(printable(text), file=sys.stderr)
