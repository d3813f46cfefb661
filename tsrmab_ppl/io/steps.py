"""The length of a round, and where dates fall when measured in it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..model.arrays import Array
from ..model.checks import counted
from .dates import Dates

_MONTH = 2_629_746
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_SECONDS |= {"month": _MONTH, "quarter": 3 * _MONTH, "year": 12 * _MONTH}
_ALIASES = {f"{unit}ly": unit for unit in _SECONDS} | {"daily": "day", "min": "minute"}
_ALIASES |= {unit[0]: unit for unit in _SECONDS if unit[0] != "m"}


class Step(NamedTuple):
    size: int
    unit: str
    """Empty for numbered rounds."""

    @property
    def length(self) -> int:
        """In seconds, for dates."""
        return self.size * _SECONDS.get(self.unit, 1)

    @property
    def flag(self) -> str:
        short = self.unit if self.size == 1 and self.unit else str(self)
        return f"--step '{short}'" if " " in short else f"--step {short}"

    def __str__(self) -> str:
        return counted(self.size, self.unit).replace(",", "") if self.unit else str(self.size)


USUAL = [
    Step(size, unit)
    for unit, sizes in {
        "second": (1, 2, 5, 10, 15, 20, 30),
        "minute": (1, 2, 5, 10, 15, 20, 30),
        "hour": (1, 2, 3, 4, 6, 8, 12),
        "day": (1,),
        "week": (1, 2),
        "month": (1,),
        "quarter": (1,),
        "year": (1,),
    }.items()
    for size in sizes
]


def as_step(step: str | int) -> Step:
    match = re.fullmatch(r"([1-9]\d{0,5})?\s*([a-z]+)", str(step).strip().lower())
    unit = match and (_ALIASES.get(match[2]) or match[2].removesuffix("s"))
    if not match or unit not in _SECONDS:
        raise ValueError(
            f"step must be like day, week, month, '2 weeks' or '15 minutes' for dates, not {step!r}"
        )
    return Step(int(match[1] or 1), str(unit))


def step_near(seconds: float, tolerance: float = 0) -> Step:
    """A whole number of the largest unit, up to a week, that comes within `tolerance`."""
    for unit in ("week", "day", "hour", "minute"):
        size = round(seconds / _SECONDS[unit])
        if size and abs(size * _SECONDS[unit] - seconds) <= tolerance * seconds:
            return Step(size, unit)
    return Step(max(round(seconds), 1), "second")


def positions(dates: Dates, step: Step) -> list[Array]:
    """Each date in steps, such that the calendar's periods begin at whole numbers.

    Across a clock change, a schedule of some hours may follow elapsed time or the local clock, so
    both are given.
    """
    clock, unit = dates.clock, pd.Timedelta(seconds=_SECONDS[step.unit])
    if step.unit in ("month", "quarter", "year"):
        days = (clock - clock.normalize()) / pd.Timedelta(days=1) + clock.day - 1
        months = 12 * clock.year + clock.month - 1 + days / clock.days_in_month
        units = months.to_numpy() / (_SECONDS[step.unit] // _MONTH)
    elif step.unit in ("day", "week"):
        units = ((clock - pd.Timestamp("1970-01-05")) / unit).to_numpy()  # A Monday.
    else:
        elapsed = dates.instant + (clock - dates.instant)[dates.instant.argmin()]
        axes = [elapsed] if elapsed.equals(clock) else [elapsed, clock]
        return [((axis - pd.Timestamp(0)) / (step.size * unit)).to_numpy() for axis in axes]
    return [(units - np.floor(units.min())) / step.size]
