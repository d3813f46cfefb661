"""Running a study in chunks: on threads or any executor, and resumed from a folder."""

from __future__ import annotations

import json
import os
import threading
from collections.abc import Mapping
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import cloudpickle
import numpy as np
from jaxtyping import Bool

from ..base.arrays import Array, blocks
from ..base.fingerprints import Recognisable, fingerprints_by_role
from ..base.progress import Progress, Shown, silent
from ..base.threads import cores
from ..control.saving.archive import versions
from ..priors.checked import CheckedPrior
from .checkpoint import Checkpoint

Folder: TypeAlias = str | os.PathLike[str]

_UNPACKING = threading.Lock()


class Job(Protocol):
    @property
    def chunk_size(self) -> int: ...

    @property
    def result_names(self) -> list[str]: ...

    def __call__(self, numbers: range, progress: Progress = silent) -> dict[str, Array]:
        """Results whose first axis is the run. `progress` is told of the steps in this chunk."""


@lru_cache(maxsize=2)
def _unpack(packed: bytes) -> Job:
    return cloudpickle.loads(packed)


def _run_packed(packed: bytes, runs: range) -> dict[str, Array]:
    """A worker keeps the job between chunks, and with it the compiled code."""
    with _UNPACKING:
        job = _unpack(packed)
    return job(runs)


def _check_executor(executor: object) -> None:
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


def _chunks_of(is_waiting: Bool[np.ndarray, " run"], size: int) -> list[range]:
    """Consecutive runs that are still to be played."""
    gaps = np.flatnonzero(np.diff(is_waiting, prepend=False, append=False)).reshape(-1, 2)
    return [range(start, stop)[part] for start, stop in gaps for part in blocks(stop - start, size)]


def run_chunks(
    job: Job,
    runs: int,
    settings: dict[str, Any],
    functions: Mapping[str, Recognisable],
    executor: Executor | None,
    checkpoint: Folder | None,
    shown: Shown,
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The results of all runs, in order, and the package versions that made them."""
    if executor is not None:
        _check_executor(executor)
    folder = None
    if checkpoint is not None:
        for role, function in functions.items():
            if isinstance(function, CheckedPrior):
                settings = settings | {role: json.dumps(function.saved_description)}
        folder = Checkpoint(Path(checkpoint), settings, fingerprints_by_role(functions))
    results: dict[str, np.ndarray] = {}
    is_waiting = np.ones(runs, dtype=bool)
    share_played = np.zeros(runs)

    def report_steps(chunk: range, done: int, total: int) -> None:
        share_played[chunk.start : chunk.stop] = done / total
        shown.bar(share_played.sum(), runs)

    def collect(chunk: range, of_chunk: Mapping[str, Array]) -> None:
        for name, values in of_chunk.items():
            if name not in results:
                results[name] = np.zeros((runs, *values.shape[1:]), values.dtype)
            results[name][chunk.start : chunk.stop] = values
        is_waiting[chunk.start : chunk.stop] = False
        shown.progress(runs - int(is_waiting.sum()), runs)
        report_steps(chunk, 1, 1)

    if folder:
        for chunk, saved in folder.finished(runs, job.result_names):
            collect(chunk, saved)
    chunks = _chunks_of(is_waiting, job.chunk_size)

    with ExitStack() as cleanup:
        if executor is None:
            # The extra thread prepares random numbers while compiled code has the cores.
            pool = cleanup.enter_context(ThreadPoolExecutor(cores() + 1))
            futures = {
                pool.submit(job, chunk, partial(report_steps, chunk)): chunk for chunk in chunks
            }
        else:
            packed = cloudpickle.dumps(job)
            futures = {executor.submit(_run_packed, packed, chunk): chunk for chunk in chunks}
        cleanup.callback(lambda: [future.cancel() for future in list(futures)])
        for future in as_completed(futures):
            chunk = futures.pop(future)
            if folder:
                folder.write(chunk, future.result())
            collect(chunk, future.result())
    return results, folder.versions if folder else versions()
