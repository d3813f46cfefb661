"""Choosing the length of a round, and placing times in rounds, with a note on every guess."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..model.arrays import Array
from .dates import Dates
from .rhythm import arm_by_arm, filling, guesses, rounds_of, visits_of
from .steps import USUAL, Step, positions, step_near

_SAMPLE = 20_000


class Rhythm(NamedTuple):
    step: Step
    axis: Array
    """Each distinct time, in steps."""
    beats: int
    """The rounds that have a visit."""
    filling: float
    clashes: float
    """The share of visits that fall in the same round as the arm's visit before."""


class Timeline:
    """The times of a log's rows. Row i has the distinct time `code[i]`, or none if that is -1."""

    def __init__(self, times: Dates | Array, code: Array, arm: Array, notes: list[str]) -> None:
        self._code, self._arm, self._notes = code, arm, notes
        self._axes: Callable[[Step], list[Array]]
        if isinstance(times, Dates):
            self.time = (times.instant - times.instant.min()).total_seconds().to_numpy()
            self._axes, self._dated = lambda step: positions(times, step), True
        else:
            self.time = (times - times.min()).astype(float)
            self._axes, self._dated = lambda step: [self.time / step.size], False
        # All the rows of a few arms are enough to choose a step.
        rows = np.flatnonzero((code >= 0) & (arm <= arm.max() * _SAMPLE / len(arm)))
        rows = rows if len(rows) else np.flatnonzero(code >= 0)
        rows = rows[: 2 * _SAMPLE]
        self._sample = visits_of(arm[rows], self.time[code[rows]], np.arange(len(rows)))
        self._sampled = code[rows][self._sample.row]

    def usual_gap(self) -> float:
        """The median time from a visit to the same arm's next; infinite if there is none."""
        gaps = self._sample.gaps(self.time[self._sampled])
        return float(np.median(gaps[gaps > 0])) if gaps.any() else np.inf

    def by_calendar(self, step: Step) -> Array:
        """The period that holds each row's time, counting from 0."""
        rounds = np.floor(self._axes(step)[0] + 1e-9)
        return np.append(rounds - rounds.min(), -1).astype(np.int64)[self._code]

    def by_rhythm(self, axis: Array) -> Array | None:
        """Each row's round, if all the times fit the step in which `axis` measures them."""
        time = axis[self._code]
        visits = visits_of(self._arm, time, np.flatnonzero(self._code >= 0))
        if (rounds := rounds_of(time[visits.row], visits)) is None:
            return None
        number = np.full(len(time), -1)
        number[visits.row] = rounds - rounds.min()
        return number

    def fit(self, step: Step, grain: float = 0) -> Rhythm | None:
        """How a step fits the sample, along the best axis on which it does."""
        found = []
        for axis in self._axes(step):
            time = axis[self._sampled]
            if (rounds := rounds_of(time, self._sample, grain / step.length)) is not None:
                clashes = self._sample.clashes(time, rounds) / len(time)
                found.append(Rhythm(step, axis, len(np.unique(rounds)), filling(rounds), clashes))
        return min(found, key=lambda rhythm: (rhythm.clashes, -rhythm.filling), default=None)

    def with_step(self, step: Step) -> Array:
        """Rounds of a given length: the calendar's, unless their edges cut through the checks."""
        calendar, time = self.by_calendar(step), self._axes(step)[0][self._sampled]
        periods, rhythm = np.floor(time + 1e-9), self.fit(step)
        if rhythm is None or rhythm.clashes > self._sample.clashes(time, periods) / len(time):
            return calendar
        if np.ptp(time - periods) < 1e-6 or (number := self.by_rhythm(rhythm.axis)) is None:
            return calendar
        if np.array_equal(number, calendar):
            return calendar
        sample = self._sample
        settled = rounds_of(rhythm.axis[self._sampled], sample)
        same_gaps = np.array_equal(sample.gaps(periods), sample.gaps(settled))
        if same_gaps and np.ptp(time - settled) > 0.1:
            self._notes.append(
                f"Rounds are the calendar's periods of {step}, although each sweep over the arms "
                "may run across the start of one."
            )
            return calendar
        self._notes.append(
            f"The checks fall on both sides of the start of each period of {step}, so rounds "
            "follow the checks and not the calendar."
        )
        return number

    def rhythms(self, grain: float) -> list[Rhythm]:
        """The steps that fit times recorded to within `grain`, the most plausible first."""
        time = self.time[self._sampled]
        steps = list(USUAL) if self._dated else []
        for guess in guesses(time, self._sample):
            step = step_near(guess, 0.03) if self._dated else Step(round(guess), "")
            if all(abs(step.length / other.length - 1) > 0.03 for other in steps):
                steps.append(step)
        longest = min(1.5 * self.usual_gap(), 1.5 * np.ptp(time))
        fits = (self.fit(step, grain) for step in steps if 2 * grain < step.length <= longest)
        found = [rhythm for rhythm in fits if rhythm and rhythm.clashes <= 0.1]
        return sorted(found, key=lambda r: (bool(r.clashes) or r.filling < 0.25, -r.step.length))

    def roughly(self, best: Rhythm | None = None, *others: Rhythm) -> tuple[Array, Step] | None:
        """Rounds by the best rhythm, and their length."""
        if best is None or (number := self.by_rhythm(best.axis)) is None:
            return None
        rivals = [
            rival.step for rival in others if rival.beats > best.beats and rival.filling > 0.05
        ]
        self._notes.append(
            f"Times were rounded to steps of {best.step}, the rhythm of the checks, as with "
            f"{best.step.flag}. If a round is "
            + (f"{rivals[0]}, give {rivals[0].flag}." if rivals else "different, give its --step.")
        )
        return number, best.step

    def exactly(self, step: Step) -> tuple[Array, Step]:
        """Rounds and their length, where all times are whole multiples of `step`."""
        rhythms, ticks = self.rhythms(step.length), self.time // step.length
        literal = Rhythm(step, ticks, len(ticks), filling(ticks), 0)
        overruled = rhythms and self._overrules(rhythms[0], literal)
        if overruled and (found := self.roughly(*rhythms, literal)):
            return found
        if other := rhythms[0].step if rhythms else self._loose_rhythm(step):
            self._notes.append(
                f"Most gaps are multiples of {other} or close to one, arm by arm, but a round is "
                f"taken to be {step}. If it is {other}, give {other.flag}."
            )
        return self.by_calendar(step), step

    def _loose_rhythm(self, step: Step) -> Step | None:
        """A longer step, if an arm is hardly ever visited much sooner than is usual."""
        gaps, usual = self._sample.gaps(self.time[self._sampled]), self.usual_gap()
        if np.count_nonzero(gaps) < 4 or usual < 1.9 * step.length:
            return None
        if np.quantile(gaps[gaps > 0], 0.05) <= max(0.4 * usual, 1.1 * step.length):
            return None
        if not self._dated:
            return Step(round(usual), "")
        return next((s for s in USUAL if abs(s.length / usual - 1) < 0.1), step_near(usual, 0.1))

    def _overrules(self, rhythm: Rhythm, literal: Rhythm) -> bool:
        """Whether the exact step is only the precision of the stamps, and so not a round."""
        time, exact = rhythm.axis[self._sampled], literal.step
        if not self._dated:
            return False
        if exact.length >= 86_400:  # Unless most visits share a day, each arm may have its own.
            phase = np.sort(time % 1)
            same_day = phase.searchsorted(phase + 0.9 * exact.length / rhythm.step.length)
            return bool((same_day - np.arange(len(phase))).max() > 0.7 * len(phase))
        own_phases = arm_by_arm(time, self._sample) is not None
        return literal.filling < (0.75 if own_phases else 0.25)
