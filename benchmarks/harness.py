"""Timing and reporting for the benchmarks. Each compares figures measured in the same run."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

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
