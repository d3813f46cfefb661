"""A folder that holds the finished chunks of one study."""

import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from ..control.archive import read_archive, require_keys, versions, write_archive
from ..model.arrays import Array
from ..model.identity import Marks, is_same

_CHUNK = "chunk of a study"


class Checkpoint:
    """Makes `folder` this study's, unless it holds another's.

    `marks` recognise the user's own functions, by role; they are None for what is built in.
    """

    def __init__(
        self, folder: Path, settings: dict[str, Any], marks: dict[str, Marks | None]
    ) -> None:
        self._folder, path = folder, folder / "settings.npz"
        self._makers: list[dict[str, str]] = []
        own = {role: found for role, found in marks.items() if found}
        if not path.exists():
            if any(folder.glob("runs-*.npz")):
                raise ValueError(f"the checkpoint folder {folder} has results but no {path.name}")
            folder.mkdir(parents=True, exist_ok=True)
            self._first = versions()
            write_archive(
                path, "study", {"settings": settings | {"marks": own}, "versions": self._first}, {}
            )
            return
        header = read_archive(path, "study")[0]
        require_keys(path, header, ("kind", "format", "arrays", "settings", "versions"))
        self._first, saved = header["versions"], header["settings"]
        recorded = saved.pop("marks", None)
        changed = [
            f"{name} was {saved.get(name)} and is now {settings.get(name)}"
            for name in saved | settings
            if saved.get(name) != settings.get(name)
        ] or [
            f"your {role}, or something that it uses, has changed or cannot be compared"
            for role, now in own.items()
            if recorded is not None
            and not (role in recorded and is_same(recorded[role], now, self._first == versions()))
        ]
        if changed:
            raise ValueError(
                f"the checkpoint folder {folder} is from a study with different settings "
                f"({'; '.join(changed)}); use another folder"
            )
        if own and recorded is None:
            warnings.warn(
                f"The checkpoint folder {folder} is from a release whose record cannot show that "
                f"your {' and '.join(own)} is the same. If you changed it, use another folder.",
                stacklevel=4,
            )

    def finished(
        self, runs: int, result_names: Collection[str]
    ) -> Iterator[tuple[range, dict[str, Array]]]:
        """The results that the folder holds of the first `runs` runs, each once."""
        names = (re.fullmatch(r"runs-(\d+)-(\d+)\.npz", p.name) for p in self._folder.iterdir())
        done = 0
        for start, stop, name in sorted((int(m[1]), int(m[2]), m[0]) for m in names if m):
            if chunk := range(max(start, done), min(stop, runs)):
                header, found = read_archive(self._folder / name, _CHUNK)
                require_keys(self._folder / name, found, result_names)
                if any(len(values) != stop - start for values in found.values()):
                    raise ValueError(f"{self._folder / name} does not hold {stop - start} runs")
                self._makers.append(header.get("versions", self._first))
                yield (
                    chunk,
                    {key: x[chunk.start - start : chunk.stop - start] for key, x in found.items()},
                )
                done = chunk.stop

    def write(self, chunk: range, found: dict[str, Array]) -> None:
        now = versions()
        header = {} if now == self._first else {"versions": now}
        write_archive(self._folder / f"runs-{chunk.start}-{chunk.stop}.npz", _CHUNK, header, found)
        self._makers.append(now)

    @property
    def versions(self) -> dict[str, str]:
        """Of each package, the versions behind the chunks that were read or written."""
        return {
            name: ", ".join(dict.fromkeys(maker[name] for maker in self._makers))
            for name in self._first
        }
