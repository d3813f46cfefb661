"""A versioned file of plain data and arrays, written atomically and read without pickle."""

from __future__ import annotations

import json
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ...base.checks import some
from ...base.files import replacing

FORMAT = 4


def versions() -> dict[str, str]:
    packages = ("tsrmab_ppl", "numpyro", "jax", "numpy")
    return {f"{package}_version": version(package) for package in packages}


def write_archive(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write an .npz file. Until it is whole and on disk, any earlier file stays in place."""
    header = {"kind": kind, "format": FORMAT, "arrays": sorted(arrays), **header}
    text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with replacing(path) as unfinished, unfinished.open("wb") as file:
        np.savez_compressed(file, header=text, **arrays)


def read_archive(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                if broken := archive.zip.testzip():
                    raise ValueError(f"{broken} fails its checksum")
                header = json.loads(archive["header"].tobytes())
                newer = header["format"] > FORMAT
                arrays = {} if newer else {name: archive[name] for name in archive.files}
            if header["kind"] != kind:
                raise ValueError(f"it holds a {header['kind']}")
        except Exception as error:  # Damage surfaces from zipfile, zlib, NumPy or json.
            raise ValueError(f"{path} is damaged, or is not a saved {kind}") from error
    if newer:
        raise ValueError(
            f"{path} has format {header['format']}, which is newer than the format {FORMAT} that "
            "this version reads; upgrade tsrmab_ppl"
        )
    del arrays["header"]
    require_keys(path, header.keys() & {"arrays"}, ["arrays"])
    require_keys(path, arrays, header["arrays"])
    return header, arrays


def require_keys(where: object, present: Iterable[str], expected: Iterable[str]) -> None:
    """Refuse a file that lacks a key, or has one that would not be read."""
    present, expected = set(present), set(expected)
    faults = []
    if missing := sorted(expected - present):
        faults.append(f"it lacks {some([repr(key) for key in missing])}")
    if left_over := sorted(present - expected):
        faults.append(f"it has no use for {some([repr(key) for key in left_over])}")
    if faults:
        raise ValueError(f"{where} is damaged: {', and '.join(faults)}")


def arrays_under(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    """The arrays named `prefix.name`, by name."""
    start = f"{prefix}."
    return {name.removeprefix(start): x for name, x in arrays.items() if name.startswith(start)}


def prefixed(prefix: str, arrays: dict[str, Any]) -> dict[str, np.ndarray]:
    return {f"{prefix}.{name}": values for name, values in arrays.items()}
