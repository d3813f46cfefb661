"""Writing a file so that it is never seen half written."""

from __future__ import annotations

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def require_writable(path: Path) -> None:
    """Fail now as `replacing` would later. It leaves `path` as it is."""
    with _beside(path.resolve()):
        pass


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write. Once whole and on disk, it takes the place and the mode of `path`."""
    path = path.resolve()
    with _beside(path) as unfinished:
        yield unfinished
        with unfinished.open("r+b") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, unfinished)
        unfinished.replace(path)


@contextmanager
def _beside(path: Path) -> Iterator[Path]:
    """A temporary file in the same folder."""
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder", str(path.parent))
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "Is a folder", str(path))
    unfinished = path.with_name(f".unfinished-{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        unfinished.touch(0o600 if path.exists() else 0o666, exist_ok=False)
        yield unfinished
    except OSError as error:
        if error.errno and error.filename in (None, str(unfinished)):
            error.filename = str(path)  # The user knows nothing of the unfinished file.
        raise
    finally:
        with suppress(OSError):  # It may never have been made.
            unfinished.unlink()
