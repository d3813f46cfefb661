"""`tsrmab example`: copy the example files to a folder."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument

from ... import examples
from ...base.files import replacing
from ..printing import say


def example(
    folder: Annotated[Path, Argument(help="Where to put them. It is made if need be.")],
) -> None:
    """Copy out some simulated logs, and a roster, to try the other commands on."""
    contents = {
        folder / file: examples.example(name).read_bytes() for name, file in examples.FILES.items()
    }
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise ValueError(f"{path} exists and is not the example; use another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        with replacing(path) as unfinished:
            unfinished.write_bytes(content)
    say(f"Wrote {', '.join(examples.FILES.values())} to {folder}")
