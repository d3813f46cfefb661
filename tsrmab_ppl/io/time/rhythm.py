"""The rhythm behind times that are only roughly regular.

Times here are measured in a candidate step, and a time's phase is its fractional part. They fit
the step if they bunch around one phase, or come in sweeps a whole number of steps apart, or are
that far apart for each arm alone; and if chance would seldom make them do so.

`grain` is the precision to which times were recorded, in steps. It widens every spread, so that
coarse stamps do not pass for a rhythm.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int, Shaped

ROUNDING = 1e-9
"""In steps, enough to keep a time on the edge of a round from falling into its neighbour."""

_SIGNIFICANCE = 0.01
"""Times fit a step only if uniform phases would bunch as tightly less often than this."""
_STRAYS = 0.05
"""The share of times that may be off the rhythm."""
_HALF_STEP = 0.5
"""Times that spread this wide could belong to either of two rounds."""
_MOST_BIAS = 0.03
"""If the gaps are on average further than this share from whole steps, the step is another."""
_SHORT_GAP_QUANTILE = 0.2
"""A gap this low in the order spans one round, even if most visits skip some."""
_ONE_ROUND_RATIO = 1.6
"""Gaps under this multiple of a short one span one round too: it is well short of two."""

_ByVisit: TypeAlias = Float[np.ndarray, " visit"]


class Visits(NamedTuple):
    """Some rows of a log, sorted by arm and then time."""

    row: Int[np.ndarray, " visit"]
    arm: Int[np.ndarray, " visit"]

    def gaps(self, values: _ByVisit) -> Float[np.ndarray, " gap"]:
        """The changes from each visit to the same arm's next."""
        return np.diff(values)[np.diff(self.arm) == 0]

    def clash_share(self, time: _ByVisit, rounds: _ByVisit) -> float:
        """The share of visits in the same round as the arm's visit before, at another time."""
        clashes = (self.gaps(rounds) == 0) & (self.gaps(time) != 0)
        return int(np.count_nonzero(clashes)) / len(time)


def visits_of(
    arm: Int[np.ndarray, " row"], time: Float[np.ndarray, " row"], rows: Int[np.ndarray, " visit"]
) -> Visits:
    in_order = rows[np.lexsort((time[rows], arm[rows]))]
    return Visits(in_order, arm[in_order])


def coverage(rounds: Shaped[np.ndarray, " visit"]) -> float:
    """The share of the rounds from first to last that have a visit."""
    return len(np.unique(rounds)) / (np.ptp(rounds) + 1)


def guess_lengths(time: _ByVisit, visits: Visits) -> list[float]:
    """The usual short gap of one arm, and that between sweeps over the arms, in units of `time`."""
    kinds_of_gap = [visits.gaps(time)]
    distinct = np.unique(time)
    sizes = np.sort(np.diff(distinct))
    if len(sizes) > 1:
        # The largest jump in size parts the gaps within a sweep from those between sweeps.
        longest_within = sizes[(sizes[1:] / sizes[:-1]).argmax()]
        opens_sweep = np.diff(distinct, prepend=-np.inf) > longest_within
        kinds_of_gap.append(np.diff(distinct[opens_sweep]))
    return [_usual_short_gap(gaps[gaps > 0]) for gaps in kinds_of_gap if gaps.any()]


def _usual_short_gap(gaps: np.ndarray) -> float:
    spans_one_round = gaps < _ONE_ROUND_RATIO * np.quantile(gaps, _SHORT_GAP_QUANTILE)
    return float(np.median(gaps[spans_one_round]))


def rounds_of(time: _ByVisit, visits: Visits, grain: float = 0) -> _ByVisit | None:
    """The round of each visit, if the times fit in any of the three ways."""
    for fit in (_on_a_beat, _in_sweeps):
        rounds = fit(time, grain)
        if rounds is not None:
            return rounds
    return arm_by_arm(time, visits, grain)


def _on_a_beat(time: np.ndarray, grain: float) -> np.ndarray | None:
    """Nearly all times fall in the same part of a step, under half of it."""
    # On the circle of phases, find the shortest arc that holds all but the strays.
    phase = np.sort(time % 1)
    n_held = int(np.ceil((1 - _STRAYS) * len(phase)))
    arcs = (np.roll(phase, 1 - n_held) - phase) % 1
    arc_start = phase[arcs.argmin()]
    rounds = np.round(time - arc_start - arcs.min() / 2)

    width = arcs.min() + grain
    if width >= _HALF_STEP or len(np.unique(time)) <= 2:
        return None
    n_beats = len(np.unique(rounds))
    chance = n_beats * width ** (n_beats - 1)  # That n uniform phases lie within such an arc.
    return rounds if chance < _SIGNIFICANCE else None


def _in_sweeps(time: np.ndarray, grain: float) -> np.ndarray | None:
    """Short bursts about a step apart, as from a job that sleeps between runs and so drifts."""
    distinct, distinct_of_visit = np.unique(time, return_inverse=True)
    opens_sweep = np.diff(distinct, prepend=-np.inf) > _HALF_STEP
    starts = distinct[opens_sweep]
    ends = distinct[np.roll(opens_sweep, -1)]
    if (ends - starts).max() >= _HALF_STEP or not _are_whole(np.diff(starts), grain):
        return None
    sweep_of_distinct = opens_sweep.cumsum() - 1
    return _whole_steps_taken(starts)[sweep_of_distinct][distinct_of_visit]


def arm_by_arm(time: _ByVisit, visits: Visits, grain: float = 0) -> _ByVisit | None:
    """Each arm keeps to a phase of its own."""
    if not _are_whole(visits.gaps(time), grain):
        return None
    opens_arm = np.diff(visits.arm, prepend=visits.arm[0] - 1) != 0
    arm = opens_arm.cumsum() - 1
    steps = _whole_steps_taken(time)
    steps -= steps[opens_arm][arm]  # Count from each arm's own first visit.
    arm_start = np.bincount(arm, time - steps) / np.bincount(arm)
    arm_start -= arm_start.min()

    # A round opens after the longest pause. The pause before the arm that opens the log counts
    # double, so that this arm opens the round unless another clearly does.
    phase = np.sort(arm_start % 1)
    pauses = np.diff(phase, append=1.0)
    pauses[-1] *= 2
    closing_phase = phase[pauses.argmax()]
    first_round = np.ceil(arm_start - closing_phase - ROUNDING)
    return steps + first_round[arm]


def _whole_steps_taken(time: np.ndarray) -> np.ndarray:
    """The steps since the first time. Each gap is rounded alone, so that drift does not add up."""
    return np.round(np.diff(time, prepend=time[0])).cumsum()


def _are_whole(all_gaps: np.ndarray, grain: float) -> bool:
    """Whether the gaps are closer to whole numbers of steps than chance would make them."""
    gaps = all_gaps[all_gaps > 0]
    whole = np.round(gaps)
    if not whole.any():
        return False
    width = 2 * np.quantile(np.abs(gaps - whole), 1 - _STRAYS, method="higher") + grain
    bias = abs(gaps.sum() / whole.sum() - 1)
    if width >= _HALF_STEP or bias >= _MOST_BIAS:
        return False
    chance = width ** (np.count_nonzero(whole) - 1)
    return bool(chance < _SIGNIFICANCE)
