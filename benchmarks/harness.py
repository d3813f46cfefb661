"""Timing and reporting for the benchmarks. Each compares figures measured in the same run."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
_missed: list[str] = []


def timed(function: Callable[..., Any], *arguments: object, **options: object) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def in_process(*arguments: object, cache: str = "") -> tuple[float, float]:
    """The wall seconds and peak megabytes of a fresh Python with these arguments (Linux).

    The command stores compiled code in the folder `cache`, and by default nowhere.
    """
    start = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    stored = {"XDG_CACHE_HOME": cache} if cache else {"JAX_COMPILATION_CACHE_DIR": ""}
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | stored)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def checkout(commit: str, folder: Path) -> Path:
    """A folder with the package as it was at a commit. Python imports it if started there."""
    archive = subprocess.check_output(["git", "archive", commit, "tsrmab_ppl"], cwd=ROOT)
    (folder / commit).mkdir(exist_ok=True)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder / commit, check=True)
    return folder / commit


def best_of_turns(turns: int, folders: list[Path], script: str, *arguments: object) -> list[float]:
    """In each folder, the least of the seconds that a script prints last. They take turns."""
    command = [sys.executable, "-c", script, *map(str, arguments)]
    cold = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
    by_turn = [
        [float(subprocess.check_output(command, cwd=cwd, env=cold).split()[-1]) for cwd in folders]
        for _ in range(turns)
    ]
    return [min(seconds) for seconds in zip(*by_turn, strict=True)]


def target(
    name: str, value: float, least: float = -float("inf"), most: float = float("inf")
) -> None:
    met = least <= value <= most
    goal = f"at most {most:g}" if most < float("inf") else f"at least {least:g}"
    goal = f"{least:g} to {most:g}" if most - least < float("inf") else goal
    print(f"{'met   ' if met else 'MISSED'} {name}: {value:.3g} ({goal})", flush=True)
    if not met:
        _missed.append(name)


def finish() -> None:
    sys.exit(bool(_missed))
