"""The `tsrmab` command. Commands import the library when they run, so that help is instant."""

import atexit
import gc
import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import typer

from . import advice, experiments, logs
from .output import note, note_warning

app = typer.Typer(
    help="Bayesian inference and Thompson sampling for restless bandits.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    logs.fit,
    advice.recommend,
    advice.forecast,
    logs.replay,
    experiments.reproduce,
    experiments.study,
    experiments.calibrate,
):
    app.command()(command)


def _keep_compiled_code() -> None:
    """Have JAX store what it compiles, for the next command. The user's own settings win."""
    with suppress(OSError, RuntimeError):  # No home, or one that cannot be written.
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tsrmab"
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
            # A stored program that cannot be read or written is just compiled again.
            warnings.filterwarnings("ignore", "Error .* persistent compilation cache")


def main() -> None:
    """Exit with 2 for bad input and 1 for a failed fit, each with one message."""
    warnings.showwarning = note_warning
    _keep_compiled_code()
    # Collecting garbage takes a quarter of the time that the libraries need to load and unload.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        app()
    except (ValueError, OSError) as error:
        named = (
            isinstance(error, OSError) and error.filename and f"{error.filename}: {error.strerror}"
        )
        note(f"Error: {named or error}")
        sys.exit(2)
    except RuntimeError as error:
        from ..inference.fit import FitError

        if not isinstance(error, FitError):
            raise
        note(f"Error: {error}")
        sys.exit(1)
