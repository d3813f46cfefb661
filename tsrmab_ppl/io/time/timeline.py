"""Choosing the length of a round, and placing times in rounds, with a note on every guess."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from .dates import DAY, Dates
from .rhythm import ROUNDING, arm_by_arm, coverage, guess_lengths, rounds_of, visits_of
from .steps import USUAL_STEPS, Step, positions, step_near

NO_TIME = -1
"""The code, and the round, of a row whose time is blank."""

_SAMPLE_ROWS = 20_000
"""All the rows of a few arms, about this many, are enough to choose a step."""
_SAME_LENGTH = 0.03
"""Steps that differ by less than this share are one candidate."""
_LONGEST_STEP = 1.5
"""As a multiple of an arm's usual gap. A longer step would often hold two of its visits."""
_MOST_CLASHES = 0.1
"""A step is too long if more than this share of visits repeat their arm's round."""
_SPARSE = 0.25
"""A step is suspect if a smaller share of its rounds have a visit."""
_SPARSE_BESIDE_OWN_PHASES = 0.75
"""The same where each arm has its own phase, since then the arms fill many rounds between them."""
_LEAST_RIVAL_COVERAGE = 0.05
"""A shorter step that leaves more of its rounds empty is not worth a mention."""
_SAME_PHASE = 1e-6
"""In steps, the spread of times that only arithmetic can have caused."""
_LONG_SWEEP = 0.1
"""A sweep over the arms that takes more of a step than this is not just jitter around an edge."""
_WITHIN_A_DAY = 0.9
"""In days, a window that holds one date and not the next."""
_MOST_ON_ONE_DAY = 0.7
"""If more than this share of visits fall on one day of the step, the others are slips."""

# A loose rhythm: an arm's gaps vary, but are hardly ever short.
_FEWEST_GAPS = 4
"""Fewer say nothing about what is usual."""
_LOOSE_STEPS = 1.9
"""The usual gap must be about two steps or more."""
_SHORT_QUANTILE = 0.05
"""What "hardly ever" means."""
_SHORT_SHARE = 0.4
"""A gap is short if it is at most this share of the usual one."""
_LOOSE_TOLERANCE = 0.1
"""A gap counts as a step if it is within this share of it."""

RoundByRow: TypeAlias = Int[np.ndarray, " row"]


class Rhythm(NamedTuple):
    """How well the sampled times fit a step."""

    step: Step
    axis: Float[np.ndarray, " time"]
    """Each distinct time, in steps."""
    n_beats: int
    """The rounds that have a visit."""
    coverage: float
    """Their share of the rounds from first to last."""
    clash_share: float
    """The share of visits that fall in the same round as the arm's visit before."""

    @property
    def is_doubtful(self) -> bool:
        return self.clash_share > 0 or self.coverage < _SPARSE


class Timeline:
    """The times of a log's rows. Row i has the distinct time `code[i]`, or `NO_TIME`.

    Attributes:
        time: Each distinct time since the earliest; in seconds, for dates.
    """

    def __init__(
        self,
        times: Dates | Int[np.ndarray, " time"],
        code: Int[np.ndarray, " row"],
        arm: Int[np.ndarray, " row"],
        notes: list[str],
    ) -> None:
        self._code = code
        self._arm = arm
        self._notes = notes
        self._dates: Dates | None = None
        if isinstance(times, Dates):
            self._dates = times
            self.time = times.seconds()
        else:
            self.time = (times - times.min()).astype(float)
        rows = _sample_rows(code, arm)
        self._sample = visits_of(arm[rows], self.time[code[rows]], np.arange(len(rows)))
        self._sample_codes = code[rows][self._sample.row]

    def with_step(self, step: Step) -> RoundByRow:
        """Rounds of a given length: the calendar's, unless their edges cut through the checks."""
        by_calendar = self.by_calendar(step)
        time = self._axes(step)[0][self._sample_codes]
        periods = np.floor(time + ROUNDING)
        rhythm = self.fit(step)
        if rhythm is None or rhythm.clash_share > self._sample.clash_share(time, periods):
            return by_calendar
        if np.ptp(time - periods) < _SAME_PHASE:
            return by_calendar
        by_rhythm = self._by_rhythm(rhythm.axis)
        if by_rhythm is None or np.array_equal(by_rhythm, by_calendar):
            return by_calendar

        beats = rounds_of(rhythm.axis[self._sample_codes], self._sample)
        assert beats is not None  # The rhythm was fitted to this sample.
        same_gaps = np.array_equal(self._sample.gaps(periods), self._sample.gaps(beats))
        if same_gaps and np.ptp(time - beats) > _LONG_SWEEP:
            self._notes.append(
                f"Rounds are the calendar's periods of {step}, although each sweep over the arms "
                "may run across the start of one."
            )
            return by_calendar
        self._notes.append(
            f"The checks fall on both sides of the start of each period of {step}, so rounds "
            "follow the checks and not the calendar."
        )
        return by_rhythm

    def exactly(self, step: Step) -> tuple[RoundByRow, Step]:
        """Rounds and their length, where all times are whole multiples of `step`."""
        rhythms = self.rhythms(grain=step.length)
        ticks = self.time // step.length
        literal = Rhythm(step, ticks, len(ticks), coverage(ticks), clash_share=0)
        if rhythms and self._overrules(rhythms[0], literal):
            rounded = self.roughly([*rhythms, literal])
            if rounded:
                return rounded
        longer = rhythms[0].step if rhythms else self._loose_rhythm(step)
        if longer:
            self._notes.append(
                f"Most gaps are multiples of {longer} or close to one, arm by arm, but a round is "
                f"taken to be {step}. If it is {longer}, give {longer.flag}."
            )
        return self.by_calendar(step), step

    def roughly(self, rhythms: Sequence[Rhythm]) -> tuple[RoundByRow, Step] | None:
        """Rounds by the first of `rhythms`, and their length; None unless all rows fit it."""
        if not rhythms:
            return None
        best, *others = rhythms
        rounds = self._by_rhythm(best.axis)
        if rounds is None:
            return None
        rivals = [
            rival.step
            for rival in others
            if rival.n_beats > best.n_beats and rival.coverage > _LEAST_RIVAL_COVERAGE
        ]
        advice = f"{rivals[0]}, give {rivals[0].flag}" if rivals else "different, give its --step"
        self._notes.append(
            f"Times were rounded to steps of {best.step}, the rhythm of the checks, as with "
            f"{best.step.flag}. If a round is {advice}."
        )
        return rounds, best.step

    def by_calendar(self, step: Step) -> RoundByRow:
        """The period that holds each row's time, counting from 0."""
        periods = np.floor(self._axes(step)[0] + ROUNDING)
        # The code `NO_TIME` picks the last entry.
        return np.append(periods - periods.min(), NO_TIME).astype(np.int64)[self._code]

    def rhythms(self, grain: float) -> list[Rhythm]:
        """The steps that fit times recorded to within `grain`, the most plausible first."""
        time = self.time[self._sample_codes]
        steps = list(USUAL_STEPS) if self._dates else []
        for length in guess_lengths(time, self._sample):
            step = step_near(length, _SAME_LENGTH) if self._dates else Step(round(length), "")
            if all(abs(step.length / other.length - 1) > _SAME_LENGTH for other in steps):
                steps.append(step)
        longest = _LONGEST_STEP * min(self.usual_gap(), np.ptp(time))
        fits = [self.fit(step, grain) for step in steps if 2 * grain < step.length <= longest]
        plausible = [rhythm for rhythm in fits if rhythm and rhythm.clash_share <= _MOST_CLASHES]
        return sorted(plausible, key=lambda rhythm: (rhythm.is_doubtful, -rhythm.step.length))

    def fit(self, step: Step, grain: float = 0) -> Rhythm | None:
        """How a step fits the sample, along the best axis on which it does."""
        fits = []
        for axis in self._axes(step):
            time = axis[self._sample_codes]
            rounds = rounds_of(time, self._sample, grain / step.length)
            if rounds is not None:
                clashes = self._sample.clash_share(time, rounds)
                fits.append(Rhythm(step, axis, len(np.unique(rounds)), coverage(rounds), clashes))
        return min(fits, key=lambda rhythm: (rhythm.clash_share, -rhythm.coverage), default=None)

    def usual_gap(self) -> float:
        """The median time from a visit to the same arm's next; infinite if there is none."""
        gaps = self._gaps()
        return float(np.median(gaps)) if len(gaps) else np.inf

    def _gaps(self) -> np.ndarray:
        """In the sample, the times from a visit to the same arm's next at a later time."""
        gaps = self._sample.gaps(self.time[self._sample_codes])
        return gaps[gaps > 0]

    def _axes(self, step: Step) -> list[np.ndarray]:
        """The ways to measure each distinct time in steps."""
        return positions(self._dates, step) if self._dates else [self.time / step.size]

    def _by_rhythm(self, axis: np.ndarray) -> RoundByRow | None:
        """Each row's round, if all the times fit the step in which `axis` measures them."""
        time = axis[self._code]
        visits = visits_of(self._arm, time, np.flatnonzero(self._code != NO_TIME))
        beats = rounds_of(time[visits.row], visits)
        if beats is None:
            return None
        rounds = np.full(len(time), NO_TIME)
        rounds[visits.row] = beats - beats.min()
        return rounds

    def _loose_rhythm(self, step: Step) -> Step | None:
        """A longer step, if an arm is hardly ever visited much sooner than is usual."""
        gaps = self._gaps()
        usual_gap = self.usual_gap()
        if len(gaps) < _FEWEST_GAPS or usual_gap < _LOOSE_STEPS * step.length:
            return None
        short_gap = max(_SHORT_SHARE * usual_gap, (1 + _LOOSE_TOLERANCE) * step.length)
        if np.quantile(gaps, _SHORT_QUANTILE) <= short_gap:
            return None
        if not self._dates:
            return Step(round(usual_gap), "")
        for usual_step in USUAL_STEPS:
            if abs(usual_step.length / usual_gap - 1) < _LOOSE_TOLERANCE:
                return usual_step
        return step_near(usual_gap, _LOOSE_TOLERANCE)

    def _overrules(self, rhythm: Rhythm, literal: Rhythm) -> bool:
        """Whether the literal step is only the precision of the stamps, and so not a round."""
        if not self._dates:
            return False
        time = rhythm.axis[self._sample_codes]
        if literal.step.length >= DAY:  # Unless most visits share a day, each arm may have its own.
            phase = np.sort(time % 1)
            window = _WITHIN_A_DAY * literal.step.length / rhythm.step.length
            n_in_window = phase.searchsorted(phase + window) - np.arange(len(phase))
            return bool(n_in_window.max() > _MOST_ON_ONE_DAY * len(phase))
        if arm_by_arm(time, self._sample) is not None:
            return literal.coverage < _SPARSE_BESIDE_OWN_PHASES
        return literal.coverage < _SPARSE


def _sample_rows(code: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """The dated rows of the first few arms, capped in case those arms have most of the rows."""
    is_dated = code != NO_TIME
    last_arm = arm.max() * _SAMPLE_ROWS / len(arm)
    rows = np.flatnonzero(is_dated & (arm <= last_arm))
    if not len(rows):
        rows = np.flatnonzero(is_dated)
    return rows[: 2 * _SAMPLE_ROWS]
