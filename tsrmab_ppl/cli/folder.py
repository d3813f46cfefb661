"""The files that a command writes to `--out`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from .notes import note

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from ..inference.export import ArvizData

_FIGURE_DPI = 130


class OutputFolder:
    """Make this before the work starts, so that a bad path costs nothing.

    It refuses to write over the command's own `log` or `roster`.
    """

    def __init__(self, path: Path, log: Path | None = None, roster: Path | None = None) -> None:
        path.mkdir(parents=True, exist_ok=True)
        self._path = path
        self._inputs = {"log": log, "roster": roster}
        self._written: list[str] = []

    def write_table(self, name: str, table: "pd.DataFrame") -> None:
        from ..io.sheets import write_csv

        with self._writing(name) as path:
            write_csv(table, path)

    def write_figure(self, name: str, figure: "Figure") -> None:
        with self._writing(name) as path:
            figure.savefig(path, dpi=_FIGURE_DPI)

    def write_page(self, name: str, html: str) -> None:
        with self._writing(name) as path:
            path.write_text(html, "utf-8")

    def write_netcdf(self, name: str, data: "xr.Dataset") -> None:
        with self._writing(name) as path:
            data.to_netcdf(str(path))

    def write_posterior(self, name: str, data: "ArvizData") -> None:
        from ..inference.export import groups_of
        from ..io.netcdf import write_netcdf

        with self._writing(name) as path:
            write_netcdf(groups_of(data), path)

    def announce(self) -> None:
        note(f"Wrote {', '.join(self._written)} to {self._path}")

    @contextmanager
    def _writing(self, name: str) -> Iterator[Path]:
        """A temporary file to fill, which then appears whole under `name`."""
        from ..base.files import replacing

        path = self._path / name
        for role, source in self._inputs.items():
            if source and path.exists() and path.samefile(source):
                raise ValueError(
                    f"{path} is the {role} itself and would be overwritten; change --out"
                )
        with replacing(path) as unfinished:
            yield unfinished
        self._written.append(name)
