"""The folder in which JAX keeps what it compiles, for the next command."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path

_CACHE_ERROR = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.+?)'")


def _folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tsrmab"


def store_compiled_code() -> None:
    """The user's own settings win."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError, RuntimeError):  # No home, or one that cannot be written.
        _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(_folder())
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        warnings.filterwarnings("always", _CACHE_ERROR.pattern)


def mends_stored_code(warning: str) -> bool:
    """Whether a warning is about a file in our folder, which is then deleted if it is damaged.

    JAX compiles again what it cannot read, but never writes over it.
    """
    from ..base.unstable import decompress_executable

    def is_damaged(entry: Path) -> bool:
        try:
            decompress_executable(entry.read_bytes())
        except Exception:  # Each kind of compression has its own errors.
            return True
        return False

    match = _CACHE_ERROR.match(warning)
    with suppress(OSError, RuntimeError):
        if not match or os.environ.get("JAX_COMPILATION_CACHE_DIR") != str(_folder()):
            return False
        # The warning names the function, which may be stored for several shapes of its arguments.
        entries = [path for path in _folder().iterdir() if path.name.startswith(f"{match[2]}-")]
        damaged = list(filter(is_damaged, entries))
        for entry in damaged or (entries if match[1] == "reading" else []):
            entry.unlink(missing_ok=True)
    return bool(match)
