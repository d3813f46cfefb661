"""The length of a round, where dates fall when measured in it, and each round's name."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ...base.checks import counted
from .dates import DAY, HOUR, MINUTE, Dates

_MONTH = 2_629_746
"""In seconds, the mean month of the Gregorian calendar."""
_SECONDS = {
    "second": 1,
    "minute": MINUTE,
    "hour": HOUR,
    "day": DAY,
    "week": 7 * DAY,
    "month": _MONTH,
    "quarter": 3 * _MONTH,
    "year": 12 * _MONTH,
}
_ALIASES = (
    {f"{unit}ly": unit for unit in _SECONDS}
    | {"daily": "day", "min": "minute"}
    | {unit[0]: unit for unit in _SECONDS if unit not in ("minute", "month")}
)
_USUAL_SIZES = {
    "second": (1, 2, 5, 10, 15, 20, 30),
    "minute": (1, 2, 5, 10, 15, 20, 30),
    "hour": (1, 2, 3, 4, 6, 8, 12),
    "day": (1,),
    "week": (1, 2),
    "month": (1,),
    "quarter": (1,),
    "year": (1,),
}
_STEP = re.compile(r"(?P<size>[1-9]\d{0,5})?\s*(?P<unit>[a-z]+)")  # week, 15 minutes or 6h
_A_MONDAY = pd.Timestamp("1970-01-05")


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
        """How to ask for this step on the command line."""
        short = self.unit if self.size == 1 and self.unit else str(self)
        return f"--step '{short}'" if " " in short else f"--step {short}"

    def __str__(self) -> str:
        if not self.unit:
            return str(self.size)
        return counted(self.size, self.unit).replace(",", "")


USUAL_STEPS = [Step(size, unit) for unit, sizes in _USUAL_SIZES.items() for size in sizes]
"""The steps that schedules tend to have, shortest first."""


def as_step(step: str | int) -> Step:
    """The user's step, for a log of dates."""
    if match := _STEP.fullmatch(str(step).strip().lower()):
        unit = _ALIASES.get(match["unit"], match["unit"].removesuffix("s"))
        if unit in _SECONDS:
            return Step(int(match["size"] or 1), unit)
    raise ValueError(
        f"step must be like day, week, month, '2 weeks' or '15 minutes' for dates, not {step!r}"
    )


def step_near(seconds: float, tolerance: float = 0) -> Step:
    """A whole number of the largest unit, up to a week, that comes within `tolerance`."""
    for unit in ("week", "day", "hour", "minute"):
        size = round(seconds / _SECONDS[unit])
        if size and abs(size * _SECONDS[unit] - seconds) <= tolerance * seconds:
            return Step(size, unit)
    return Step(max(round(seconds), 1), "second")


def positions(dates: Dates, step: Step) -> list[Float[np.ndarray, " time"]]:
    """Each date in steps, such that the calendar's periods begin at whole numbers.

    Across a clock change, a schedule of some hours may follow elapsed time or the local clock, so
    both axes are given, in that order.
    """
    clock = dates.clock
    unit = pd.Timedelta(seconds=_SECONDS[step.unit])
    if step.unit in ("second", "minute", "hour"):
        first_offset = (clock - dates.instant)[dates.instant.argmin()]
        elapsed = dates.instant + first_offset
        axes = [elapsed] if elapsed.equals(clock) else [elapsed, clock]
        return [((axis - pd.Timestamp(0)) / (step.size * unit)).to_numpy() for axis in axes]

    if step.unit in ("day", "week"):
        units = ((clock - _A_MONDAY) / unit).to_numpy()
    else:
        days_into_month = (clock - clock.normalize()) / pd.Timedelta(days=1) + clock.day - 1
        months = 12 * clock.year + clock.month - 1 + days_into_month / clock.days_in_month
        units = months.to_numpy() / (_SECONDS[step.unit] // _MONTH)
    return [(units - np.floor(units.min())) / step.size]


class Calendar(NamedTuple):
    """A log's own name for each round: its date, or its number."""

    rounds: Int[np.ndarray, " round"]
    """Those that the log has rows for, ascending."""
    times: pd.api.extensions.ExtensionArray
    """The earliest date or number in each of them."""
    step: Step

    def __call__(self, rounds: Int[np.ndarray, " asked"]) -> list[str]:
        """A round without rows is counted on from the last one with some."""
        last_known = np.maximum(np.searchsorted(self.rounds, rounds, side="right") - 1, 0)
        units_on = (np.asarray(rounds) - self.rounds[last_known]) * self.step.size
        pairs = zip(last_known, units_on, strict=True)
        return [self._name(self.times[known], int(units)) for known, units in pairs]

    def _name(self, time: pd.Timestamp | int, units_on: int) -> str:
        unit = self.step.unit
        if not unit:
            return f"round {time + units_on}"
        span = {"months": 3 * units_on} if unit == "quarter" else {f"{unit}s": units_on}
        name = str(time + pd.DateOffset(**span))
        if self.step.length >= DAY:
            return name[: len("2026-03-02")]
        if self.step.length >= MINUTE:
            return name[: len("2026-03-02 09:30")]
        return name[: len("2026-03-02 09:30:00")]


def calendar_of(
    rounds: Int[np.ndarray, " time"], times: pd.DatetimeIndex | np.ndarray, step: Step
) -> Calendar:
    """From each distinct time and its round. A round is named by its earliest time."""
    earliest = pd.Series(times).groupby(rounds).min()
    return Calendar(earliest.index.to_numpy(), earliest.array, step)
