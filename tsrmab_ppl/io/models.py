"""Loading a prior from a Python file."""

import runpy
import traceback
from pathlib import Path

from ..model.program import Prior

_EXPECTED = "a model file is Python that defines prior(n_arms) -> Arms, or prior = tp.BetaPrior()"


def load_prior(path: Path) -> Prior:
    """Run a model file, and return its `prior`."""
    if not path.is_file():
        raise ValueError(f"the model file {path} does not exist; {_EXPECTED}")
    try:
        defined = runpy.run_path(str(path))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f" on line {lines[-1]}" if lines else ""
        raise ValueError(
            f"the model file {path} failed{place} with {type(error).__name__}: {error}; {_EXPECTED}"
        ) from error
    if not callable(defined.get("prior")):
        raise ValueError(f"the model file {path} defines no function named prior; {_EXPECTED}")
    return defined["prior"]
