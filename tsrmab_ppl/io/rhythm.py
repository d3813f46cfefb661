"""The rhythm behind times that are only roughly regular.

Times here are measured in a candidate step. They fit it if they bunch around one phase, or come in
sweeps a whole number of steps apart, or are that far apart for each arm alone; and if chance would
seldom make them do so.
"""

from typing import NamedTuple

import numpy as np

from ..model.arrays import Array

_CHANCE = 0.01
_STRAYS = 0.05
"""The share of times that may be off the rhythm."""


class Visits(NamedTuple):
    """Some rows of a log, sorted by arm and then time."""

    row: Array
    arm: Array

    def gaps(self, values: Array) -> Array:
        """The changes from each visit to the same arm's next."""
        return np.diff(values)[np.diff(self.arm) == 0]

    def clashes(self, time: Array, rounds: Array) -> int:
        """How often one arm has two different times in one round."""
        return int(np.count_nonzero((self.gaps(rounds) == 0) & (self.gaps(time) != 0)))


def visits_of(arm: Array, time: Array, rows: Array) -> Visits:
    rows = rows[np.lexsort((time[rows], arm[rows]))]
    return Visits(rows, arm[rows])


def filling(rounds: Array) -> float:
    """The share of the rounds from first to last that have a visit."""
    return len(np.unique(rounds)) / (np.ptp(rounds) + 1)


def guesses(time: Array, visits: Visits) -> list[float]:
    """The usual short gap of one arm, and that between sweeps over the arms."""
    distinct = np.unique(time)
    sizes, found = np.sort(np.diff(distinct)), [visits.gaps(time)]
    if len(sizes) > 1:
        within_a_sweep = sizes[(sizes[1:] / sizes[:-1]).argmax()]
        found.append(np.diff(distinct[np.diff(distinct, prepend=-np.inf) > within_a_sweep]))
    found = [gaps[gaps > 0] for gaps in found if gaps.any()]
    return [float(np.median(gaps[gaps < 1.6 * np.quantile(gaps, 0.2)])) for gaps in found]


def rounds_of(time: Array, visits: Visits, grain: float = 0) -> Array | None:
    """The round of each visit, if the times fit. They were recorded to within `grain`."""
    for rounds in (on_a_beat(time, grain), _in_sweeps(time, grain)):
        if rounds is not None:
            return rounds
    return arm_by_arm(time, visits, grain)


def on_a_beat(time: Array, grain: float = 0) -> Array | None:
    """Nearly all times fall in the same part of a step, under half of it."""
    phase = np.sort(time % 1)
    widths = np.roll(phase, 1 - int(np.ceil((1 - _STRAYS) * len(phase)))) - phase
    widths %= 1
    rounds = np.round(time - phase[widths.argmin()] - widths.min() / 2)
    width, beats = widths.min() + grain, len(np.unique(rounds))
    fits = width < 0.5 and len(np.unique(time)) > 2 and beats * width ** (beats - 1) < _CHANCE
    return rounds if fits else None


def _in_sweeps(time: Array, grain: float) -> Array | None:
    """Short bursts about a step apart, as from a job that sleeps between runs and so drifts."""
    distinct, place = np.unique(time, return_inverse=True)
    opens = np.diff(distinct, prepend=-np.inf) > 0.5
    starts, ends = distinct[opens], distinct[np.roll(opens, -1)]
    if (ends - starts).max() >= 0.5 or not _are_whole(np.diff(starts), grain):
        return None
    return np.round(np.diff(starts, prepend=starts[0])).cumsum()[opens.cumsum() - 1][place]


def arm_by_arm(time: Array, visits: Visits, grain: float = 0) -> Array | None:
    """Each arm keeps to a phase of its own."""
    if not _are_whole(visits.gaps(time), grain):
        return None
    first = np.diff(visits.arm, prepend=visits.arm[0] - 1) != 0
    arm, steps = first.cumsum() - 1, np.round(np.diff(time, prepend=time[0])).cumsum()
    steps -= steps[first][arm]
    start = np.bincount(arm, time - steps) / np.bincount(arm)
    # A round opens after the longest pause, or else with the arm that opens the log.
    start -= start.min()
    phase = np.sort(start % 1)
    pauses = np.diff(phase, append=1.0)
    pauses[-1] *= 2
    return steps + np.ceil(start - phase[pauses.argmax()] - 1e-9)[arm]


def _are_whole(gaps: Array, grain: float) -> bool:
    gaps = gaps[gaps > 0]
    whole = np.round(gaps)
    if not whole.any():
        return False
    width = 2 * np.quantile(np.abs(gaps - whole), 1 - _STRAYS, method="higher") + grain
    unbiased = abs(gaps.sum() / whole.sum() - 1) < 0.03
    return bool(width < 0.5 and unbiased and width ** (np.count_nonzero(whole) - 1) < _CHANCE)
