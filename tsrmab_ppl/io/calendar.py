"""A log's own name for each round: its date, or its number."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..model.arrays import Array
from .steps import Step


class Calendar(NamedTuple):
    rounds: Array
    """Those that the log has rows for, ascending."""
    times: Array
    step: Step

    def __call__(self, rounds: Array) -> list[str]:
        """A round without rows is counted on from the last one with some."""
        known = np.maximum(np.searchsorted(self.rounds, rounds, side="right") - 1, 0)
        more = (np.asarray(rounds) - self.rounds[known]) * self.step.size
        return [self._name(self.times[i], int(n)) for i, n in zip(known, more, strict=True)]

    def _name(self, time: Array, more: int) -> str:
        if not (unit := self.step.unit):
            return f"round {time + more}"
        span = {"months": 3 * more} if unit == "quarter" else {f"{unit}s": more}
        length = 10 if self.step.length >= 86_400 else 16 if self.step.length >= 60 else 19
        return str(time + pd.DateOffset(**span))[:length]


def calendar_of(number: Array, times: Array, step: Step) -> Calendar:
    """From each distinct time and its round. A round is named by its earliest time."""
    first = pd.Series(times).groupby(number).min()
    return Calendar(first.index.to_numpy(), first.array, step)
