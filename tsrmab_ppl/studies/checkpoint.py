"""A folder that holds the finished chunks of one study."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.fingerprints import Fingerprints, Likeness, likeness
from ..control.saving.archive import read_archive, require_keys, versions, write_archive
from ..control.saving.migrations import current_chunk

_CHUNK = "chunk of a study"
_CHUNK_FILE = re.compile(r"runs-(\d+)-(\d+)\.npz")
_FINGERPRINTS_KEY = "marks"
_DESCRIBED_BY_ANSWERS = {"prior", "policy", "truth"}
"""The settings for these hold a digest of their answers, which an upgrade may change."""


class Checkpoint:
    """Makes `folder` this study's, unless it holds another's.

    `fingerprints` recognise the user's own functions, by role; they are None for what is built in.
    """

    def __init__(
        self, folder: Path, settings: dict[str, Any], fingerprints: dict[str, Fingerprints | None]
    ) -> None:
        self._folder = folder
        self._chunk_versions: list[dict[str, str]] = []
        path = folder / "settings.npz"
        own = {role: prints for role, prints in fingerprints.items() if prints}
        if path.exists():
            header, _ = read_archive(path, "study")
            require_keys(path, header, ("kind", "format", "arrays", "settings", "versions"))
            self._first_versions = header["versions"]
            self._require_same_study(header["settings"], settings, own)
            return
        if any(folder.glob("runs-*.npz")):
            raise ValueError(f"the checkpoint folder {folder} has results but no {path.name}")
        folder.mkdir(parents=True, exist_ok=True)
        self._first_versions = versions()
        header = {"settings": settings | {_FINGERPRINTS_KEY: own}, "versions": self._first_versions}
        write_archive(path, "study", header, {})

    def _require_same_study(
        self, saved: dict[str, Any], settings: dict[str, Any], own: dict[str, Fingerprints]
    ) -> None:
        recorded = saved.pop(_FINGERPRINTS_KEY, None)
        doubted = {}
        for role in own.keys() | (recorded or {}).keys():
            found = Likeness.UNKNOWN  # The first release took no fingerprints.
            if recorded is not None:
                found = Likeness.CHANGED
                if role in own and role in recorded:
                    found = likeness(recorded[role], own[role], self._first_versions, versions())
            if found is Likeness.SAME and role in _DESCRIBED_BY_ANSWERS & settings.keys():
                saved[role] = settings[role]
            elif found is not Likeness.SAME:
                doubted[role] = found
        changes = [
            f"{name} was {saved.get(name)} and is now {settings.get(name)}"
            for name in saved | settings
            if saved.get(name) != settings.get(name)
        ] or [
            f"your {role}, or something that it uses, has changed or cannot be compared"
            for role in sorted(doubted)
            if doubted[role] is Likeness.CHANGED
        ]
        if changes:
            raise ValueError(
                f"the checkpoint folder {self._folder} is from a study with different settings "
                f"({'; '.join(changes)}); use another folder"
            )
        if doubted:
            warnings.warn(
                f"The checkpoint folder {self._folder} was written under other versions of Python "
                f"or its packages, and its record cannot show that your "
                f"{' and '.join(sorted(doubted))} is the same. If you changed it, use another "
                "folder.",
                stacklevel=5,
            )

    def finished(
        self, runs: int, result_names: Collection[str]
    ) -> Iterator[tuple[range, dict[str, np.ndarray]]]:
        """The results that the folder holds of the first `runs` runs, each once."""
        matches = (_CHUNK_FILE.fullmatch(path.name) for path in self._folder.iterdir())
        files = sorted((int(match[1]), int(match[2]), match[0]) for match in matches if match)
        n_done = 0
        for start, stop, name in files:
            chunk = range(max(start, n_done), min(stop, runs))
            if not chunk:
                continue
            path = self._folder / name
            header, results = read_archive(path, _CHUNK)
            results = current_chunk(results)
            require_keys(
                path, (key for key in results if not key.startswith("site.")), result_names
            )
            if any(len(values) != stop - start for values in results.values()):
                raise ValueError(f"{path} does not hold {stop - start} runs")
            self._chunk_versions.append(header.get("versions", self._first_versions))
            rows = slice(chunk.start - start, chunk.stop - start)
            yield chunk, {key: values[rows] for key, values in results.items()}
            n_done = chunk.stop

    def write(self, chunk: range, results: dict[str, Array]) -> None:
        installed = versions()
        header = {} if installed == self._first_versions else {"versions": installed}
        write_archive(
            self._folder / f"runs-{chunk.start}-{chunk.stop}.npz", _CHUNK, header, results
        )
        self._chunk_versions.append(installed)

    @property
    def versions(self) -> dict[str, str]:
        """Of each package, the versions behind the chunks that were read or written."""
        return {
            package: ", ".join(dict.fromkeys(used[package] for used in self._chunk_versions))
            for package in self._first_versions
        }
