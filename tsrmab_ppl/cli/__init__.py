"""The `tsrmab` command. Commands import the library when they run, so that help is instant."""

import sys
import warnings

import typer

from . import experiments, logs
from .output import note

app = typer.Typer(
    help="Bayesian inference and Thompson sampling for restless bandits.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    logs.fit,
    logs.recommend,
    logs.replay,
    experiments.reproduce,
    experiments.study,
    experiments.calibrate,
):
    app.command()(command)


def main() -> None:
    """Exit with 2 for bad input and 1 for a failed fit, each with one message."""
    warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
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
