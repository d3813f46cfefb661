"""Results go to standard output; progress, notes and warnings to standard error."""

import json
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.cells import cell_len
from rich.console import Console
from rich.progress import Progress


def _printable(text: str) -> str:
    """Text from a user's file must not be able to steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def say(text: str = "") -> None:
    print(_printable(text))


_WARNING = "Warning: "


class Notes:
    """What a command has to say besides its result. Each thing is said once, warnings first."""

    def __init__(self) -> None:
        self.all: list[str] = []
        self._printed = 0

    @property
    def warnings(self) -> list[str]:
        return [text.removeprefix(_WARNING) for text in self.all if text.startswith(_WARNING)]

    @property
    def for_json(self) -> dict[str, list[str]]:
        return {"notes": self.all, "warnings": self.warnings}

    def add(self, text: str) -> None:
        if text not in self.all:
            self.all.append(text)

    def print_new(self) -> None:
        new = self.all[self._printed :]
        self._printed = len(self.all)
        for text in sorted(new, key=lambda text: not text.startswith(_WARNING)):
            print(_printable(text), file=sys.stderr)


_collecting: list[Notes] = []


def note(text: str) -> None:
    if _collecting:
        _collecting[-1].add(text)
    else:
        print(_printable(text), file=sys.stderr)


def warn(text: object) -> None:
    note(f"{_WARNING}{text}")


def note_warning(message: Any, *_: Any, **__: Any) -> None:
    """Stands in for `warnings.showwarning`."""
    warn(message)


@contextmanager
def collected_notes() -> Iterator[Notes]:
    """Hold notes and warnings back until `print_notes` or the end, so that they can be ordered."""
    _collecting.append(notes := Notes())
    try:
        with warnings.catch_warnings():
            warnings.showwarning = note_warning
            yield notes
    finally:
        _collecting.pop().print_new()


def print_notes() -> None:
    """Print what has been held back, as before a long wait."""
    for notes in _collecting:
        notes.print_new()


def show_table(header: Sequence[str], rows: Sequence[Sequence[Any]], left: int = 1) -> None:
    """Aligned columns, the first `left` of them flush left. No cell is ever cut short."""
    cells = [[_printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in [cells[0], ["-" * width for width in widths], *cells[1:]]:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = [
            c + g if i < left else g + c for i, (c, g) in enumerate(zip(row, gaps, strict=True))
        ]
        print("  ".join(padded).rstrip())


def number(value: float, digits: int = 2, se: float = 0) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:.{digits}f}" + (f" ± {se:.{digits}f}" if se > 0 else "")


def show_json(result: dict[str, Any]) -> None:
    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(result)))


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    console = Console(stderr=True)
    with Progress(
        console=console, redirect_stdout=False, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


class Folder:
    """The output folder. It is made before the work starts, so that a bad one costs nothing."""

    def __init__(self, path: Path, *keep: Path | None) -> None:
        path.mkdir(parents=True, exist_ok=True)
        self._path, self._keep, self._names = path, keep, list[str]()

    def write(self, name: str, writer: Callable[[Path], Any]) -> None:
        """Have `writer` fill a file, which then appears whole under `name`."""
        from ..model.files import replacing

        path = self._path / name
        for role, kept in zip(("log", "roster"), self._keep, strict=False):
            if kept and path.exists() and path.samefile(kept):
                raise ValueError(
                    f"{path} is the {role} itself and would be overwritten; change --out"
                )
        with replacing(path) as unfinished:
            writer(unfinished)
        self._names.append(name)

    def table(self, name: str, table: Any) -> None:
        from ..io.sheets import write_csv

        self.write(name, lambda path: write_csv(table, path))

    def figure(self, name: str, figure: Any) -> None:
        self.write(name, lambda path: figure.savefig(path, dpi=130))

    def page(self, name: str, html: str) -> None:
        self.write(name, lambda path: path.write_text(html, "utf-8"))

    def dataset(self, name: str, data: Any) -> None:
        self.write(name, lambda path: data.to_netcdf(str(path)))

    def announce(self) -> None:
        note(f"Wrote {', '.join(self._names)} to {self._path}")
