"""The `tsrmab` command. Each of its subcommands is a module of `commands`.

This package imports the rest of the library inside functions, so that `--help` loads no numerical
library and is instant.
"""

import atexit
import gc
import sys
import warnings
from importlib.metadata import version
from typing import Annotated, NoReturn

import typer

from .commands.backtest import backtest
from .commands.calibrate import calibrate
from .commands.evaluate import evaluate
from .commands.example import example
from .commands.fit import fit
from .commands.forecast import forecast
from .commands.power import power
from .commands.recommend import recommend
from .commands.replay import replay
from .commands.reproduce import reproduce
from .commands.study import study
from .notes import note, note_warning
from .stored_code import store_compiled_code

_EXIT_FAILED_FIT = 1
_EXIT_BAD_INPUT = 2

# At Python's default threshold, collecting garbage takes a quarter of the time that the numerical
# libraries need to load and unload.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 100_000

app = typer.Typer(
    help="Bayesian inference and Thompson sampling for restless bandits.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
_FOR_LOGS = fit, recommend, evaluate, power, forecast, backtest
for command in (example, *_FOR_LOGS, replay, reproduce, study, calibrate):
    app.command()(command)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"tsrmab {version('tsrmab-ppl')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    show_version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    """Exit with 2 for bad input and 1 for a failed fit, each with one message."""
    warnings.showwarning = note_warning
    store_compiled_code()
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Skips the last collection.
    try:
        app()
    except (ValueError, OSError) as error:
        if isinstance(error, OSError) and error.filename:
            _fail(f"{error.filename}: {error.strerror}", _EXIT_BAD_INPUT)
        _fail(str(error), _EXIT_BAD_INPUT)
    except MemoryError:
        _fail(
            "there is not enough memory for this; try fewer arms, states or --draws",
            _EXIT_FAILED_FIT,
        )
    except RuntimeError as error:
        from ..inference.fit import FitError

        if not isinstance(error, FitError):
            raise
        _fail(str(error), _EXIT_FAILED_FIT)


def _fail(message: str, status: int) -> NoReturn:
    note(f"Error: {message}")
    sys.exit(status)
