"""Running a study in chunks: on threads or any executor, and resumed from a folder."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import cloudpickle
import numpy as np

from ..control.archive import versions
from ..model.arrays import Array, blocks, cores
from ..model.identity import Marks
from .checkpoint import Checkpoint

Progress: TypeAlias = Callable[[int, int], None]
"""Called with the runs finished and the runs in all."""
Folder: TypeAlias = str | os.PathLike[str]

_UNPACKING = threading.Lock()


class Job(Protocol):
    @property
    def chunk_size(self) -> int: ...

    @property
    def result_names(self) -> list[str]: ...

    def __call__(self, numbers: range) -> dict[str, Array]:
        """Results whose first axis is the run."""


def check_progress(progress: Any) -> None:
    if progress and not callable(progress):
        raise ValueError(f"progress must be a function (done, total), not {progress!r}")


def share_of(progress: Progress | None, part: int, parts: int) -> Progress | None:
    """The progress of one of several equal studies, reported as that of them all."""
    return progress and (lambda done, total: progress(part * total + done, parts * total))


@lru_cache(maxsize=2)
def _unpack(packed: bytes) -> Job:
    return cloudpickle.loads(packed)


def _run_packed(packed: bytes, runs: range) -> dict[str, Array]:
    """A worker keeps the job between chunks, and with it the compiled code."""
    with _UNPACKING:
        job = _unpack(packed)
    return job(runs)


def _check_executor(executor: Any) -> None:
    if not isinstance(executor, Executor):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}; "
            "for a Dask client, pass client.get_executor()"
        )
    context: Any = getattr(executor, "_mp_context", None)
    if isinstance(executor, ProcessPoolExecutor) and context.get_start_method() == "fork":
        raise ValueError(
            "executor forks its workers, and JAX deadlocks in a forked process; use "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))"
        )


def run_chunks(
    job: Job,
    runs: int,
    settings: dict[str, Any],
    marks: dict[str, Marks | None],
    executor: Executor | None,
    checkpoint: Folder | None,
    progress: Progress | None,
) -> tuple[dict[str, Array], dict[str, str]]:
    """The results of all runs, in order, and the package versions that made them."""
    check_progress(progress)
    if executor is not None:
        _check_executor(executor)
    folder = None if checkpoint is None else Checkpoint(Path(checkpoint), settings, marks)
    results: dict[str, Array] = {}
    done = 0

    def collect(chunk: range, found: dict[str, Array]) -> None:
        nonlocal done
        for name, values in found.items():
            if name not in results:
                results[name] = np.empty((runs, *values.shape[1:]), values.dtype)
            results[name][chunk.start : chunk.stop] = values
        done += len(chunk)
        if progress:
            progress(done, runs)

    waiting = np.ones(runs, dtype=bool)
    for chunk, found in folder.finished(runs, job.result_names) if folder else ():
        collect(chunk, found)
        waiting[chunk.start : chunk.stop] = False
    gaps = np.flatnonzero(np.diff(waiting, prepend=False, append=False)).reshape(-1, 2)
    chunks = [range(*gap)[part] for gap in gaps for part in blocks(gap[1] - gap[0], job.chunk_size)]

    with ExitStack() as cleanup:
        if executor is None:
            # The extra thread prepares random numbers while compiled code has the cores.
            pool = cleanup.enter_context(ThreadPoolExecutor(cores() + 1))
            futures = {pool.submit(job, chunk): chunk for chunk in chunks}
        else:
            packed = cloudpickle.dumps(job)
            futures = {executor.submit(_run_packed, packed, chunk): chunk for chunk in chunks}
        cleanup.callback(lambda: [future.cancel() for future in list(futures)])
        for future in as_completed(futures):
            chunk, found = futures.pop(future), future.result()
            if folder:
                folder.write(chunk, found)
            collect(chunk, found)
    return results, folder.versions if folder else versions()
