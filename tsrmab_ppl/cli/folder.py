"""The files that a command writes to `--out`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from .notes import note, warn

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from ..inference.export import ArvizData

_FIGURE_DPI = 130


FIT_FILES = (
    "summary.csv", "covariates.csv", "trend.csv", "report.html", "posterior.nc", "comparison.csv"
)  # fmt: skip
RECOMMEND_FILES = ("recommendation.csv", "recommendation.html", "who_is_called.csv", "notes.html")


class OutputFolder:
    """Make this before the work starts, so that a bad path costs nothing.

    `names` are all the files that the command can write. It refuses to write over the command's
    own inputs.
    """

    def __init__(
        self,
        path: Path,
        names: Sequence[str],
        log: Path | None = None,
        roster: Path | None = None,
        contacts: Path | None = None,
    ) -> None:
        from ..base.files import require_writable

        path.mkdir(parents=True, exist_ok=True)
        self._path = path
        self._names = names
        self._written: list[str] = []
        for file in (path / name for name in names):
            for role, source in {"log": log, "roster": roster, "contacts": contacts}.items():
                if source and file.exists() and file.samefile(source):
                    raise ValueError(
                        f"{file} is the {role} itself and would be overwritten; change --out"
                    )
            require_writable(file)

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
        from ..io.netcdf import write_netcdf

        with self._writing(name) as path:
            write_netcdf({None: data}, path)

    def write_posterior(self, name: str, data: "ArvizData") -> None:
        from ..inference.export import groups_of
        from ..io.netcdf import write_netcdf

        with self._writing(name) as path:
            write_netcdf(dict(groups_of(data).items()), path)

    def announce(self) -> None:
        note(f"Wrote {', '.join(self._written)} to {self._path}")
        unwritten = [name for name in self._names if name not in self._written]
        if stale := [name for name in unwritten if (self._path / name).exists()]:
            warn(f"This run did not write {', '.join(stale)}: that is left from an earlier one.")

    @contextmanager
    def _writing(self, name: str) -> Iterator[Path]:
        """A temporary file to fill, which then appears whole under `name`."""
        from ..base.files import replacing

        assert name in self._names
        with replacing(self._path / name) as unfinished:
            yield unfinished
        self._written.append(name)
