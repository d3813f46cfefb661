"""Writing draws and results as netCDF, compressed."""

from __future__ import annotations

import io
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

_MOST_EXACT_BYTES = 8_000_000
_KEPT_BITS = 15
"""Of a large posterior's 23 in single precision. That moves a draw by at most 1 part in 65,000."""
_FEWEST_TO_COMPRESS = 1000


def write_netcdf(groups: Mapping[str | None, xr.Dataset], path: Path) -> None:
    """Each as a group; None is the root. Only the draws of a large "posterior" lose any digits.

    The file is built in memory, because HDF5 can crash the process if a disk is full.
    """
    in_memory = io.BytesIO()
    for number, (name, group) in enumerate(groups.items()):
        if name == "posterior" and group.nbytes > _MOST_EXACT_BYTES:
            group = group.map(_rounded, keep_attrs=True)
        encoding: dict[Hashable, dict[str, object]] = {
            variable: {"zlib": True, "complevel": 1, "shuffle": True}
            for variable, values in group.variables.items()
            if values.size >= _FEWEST_TO_COMPRESS
        }
        for variable, values in group.variables.items():
            if values.dtype.kind == "U" and variable in encoding:  # Free strings do not compress.
                encoding[variable]["dtype"] = "S1"
        group.to_netcdf(
            in_memory, "a" if number else "w", group=name, engine="h5netcdf", encoding=encoding
        )
    path.write_bytes(in_memory.getbuffer())


def _rounded(values: xr.DataArray) -> xr.DataArray:
    """Toward 0, so that no probability becomes 1. The bits that are left zero compress away."""
    if values.dtype.kind != "f":
        return values
    mantissa, exponent = np.frexp(values.to_numpy())
    steps = 2 ** (_KEPT_BITS + 1)
    return values.copy(
        data=np.ldexp(np.trunc(mantissa * steps) / steps, exponent).astype(np.float32)
    )
