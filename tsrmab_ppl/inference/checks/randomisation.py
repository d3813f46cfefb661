"""Whether a trial's pulls were drawn as its chances say.

If they were, each round's surprise, pulled - chance, has mean 0 whatever was known before the lot.
So the sum of x * surprise is about normal with mean 0, for any x that was known by then:

    x = 1, in all rounds and in groups of like chances:  too many pulls, or too few
    x = the round's own reading, less its mean:           a reading that was taken after the pull
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...base.checks import counted
from ...model.chains import NO_READING
from ...model.history import (
    History,
    action_labels,
    actions_in,
    cells_of,
    drawn_in,
    readings_at,
    times_of,
)

CLEAR_Z = 3.5
"""Two-sided, a level of 0.0005 for each sum."""
_CHANCE_GROUPS = (0.25, 0.5, 0.75)
_LEAST_VARIANCE = 5
"""With less, the sum is too far from normal."""
_FEW_DEPARTURES = 0.05
"""As a share of the pulls that were drawn. They dilute an effect by about as much."""


class _Lots(NamedTuple):
    arm: Int[np.ndarray, " lot"]
    time: Int[np.ndarray, " lot"]
    chance: Float[np.ndarray, " lot"]
    pulled: Bool[np.ndarray, " lot"]
    reading: Int[np.ndarray, " lot"]

    def take(self, index: np.ndarray) -> _Lots:
        return _Lots(*(column[index] for column in self))

    def z(self, x: np.ndarray | float = 1.0) -> float:
        """The standardised sum. Arms or rounds may share a lot, so it takes the widest error."""
        terms = x * (self.pulled - self.chance)
        variance = np.sum(x**2 * self.chance * (1 - self.chance))
        if np.sum(self.chance * (1 - self.chance)) < _LEAST_VARIANCE or variance == 0:
            return 0.0
        for cluster in (self.arm, self.time):
            number = np.unique(cluster, return_inverse=True)[1]
            by_cluster = np.bincount(number, terms - terms.mean())
            variance = max(variance, by_cluster @ by_cluster)
        return float(terms.sum() / np.sqrt(variance))


def _lots_of(history: History) -> _Lots:
    chances = history.chances
    assert chances is not None
    # The pulls of the last rounds may be still to come.
    is_decided = times_of(chances, history) <= times_of(history.pulls, history).max(initial=-1)
    chances = chances.take((chances.chance > 0) & (chances.chance < 1) & is_decided)
    cells = cells_of(chances, history)
    return _Lots(
        chances.arm,
        times_of(chances, history),
        chances.chance,
        drawn_in(history, cells) > 0,
        readings_at(history, cells),
    )


def doubt_on_chances(history: History) -> str:
    """A warning if the pulls are more or fewer than their chances promise."""
    if history.chances is None:
        return ""
    lots = _lots_of(history)
    group = np.searchsorted(_CHANCE_GROUPS, lots.chance)
    for tested in (lots, *(lots.take(group == number) for number in np.unique(group))):
        if abs(tested.z()) > CLEAR_Z:
            low, high = tested.chance.min(), tested.chance.max()
            chances = f"{low:.2g}" if low == high else f"{low:.2g} to {high:.2g}"
            return (
                f"The pulls do not follow their chances: where those are {chances}, the log has "
                f"{counted(int(tested.pulled.sum()), 'pull')}, and they promise about "
                f"{tested.chance.sum():,.0f}. So the effects by the randomisation cannot be "
                "trusted. If a column says who could be pulled, give --eligible (in Python, "
                "eligible=). And a chance must be that of a pull, not of what was done."
            )
    return ""


def doubt_on_propensities(history: History) -> str:
    """A warning unless every action could have been taken in every round that was randomised.

    If it could, [the action was taken] / propensity has mean 1.
    """
    if (known := history.propensities) is None:
        return ""
    known = known.take(known.chance < 1)
    taken = drawn_in(history, cells_of(known, history))
    for action in np.unique(taken).tolist():
        weights = (taken == action) / known.chance
        variance = np.sum((weights - 1) ** 2)
        is_normal = np.sum(taken == action) >= 4 * _LEAST_VARIANCE
        if is_normal and abs(np.sum(weights - 1)) > CLEAR_Z * np.sqrt(variance):
            return (
                f"The propensities do not fit the action {action_labels(history)[action]!r}: its "
                f"weights stand for {weights.sum():,.0f} rounds, and {len(taken):,} were "
                "randomised. So the effects by the randomisation cannot be trusted. A propensity "
                "must be that of the action taken, in a lot that could have given any action."
            )
    return ""


def doubt_on_timing(history: History) -> str:
    """A warning if a reading depends on the lot of its own round, which is drawn after it."""
    if history.chances is None:
        return ""
    lots = _lots_of(history)
    lots = lots.take(lots.reading != NO_READING)
    if not len(lots.arm) or abs(lots.z()) > CLEAR_Z:  # Then the pulls decide who is read.
        return ""
    mean = np.average(lots.reading, weights=lots.chance * (1 - lots.chance))
    if abs(lots.z(lots.reading - mean)) <= CLEAR_Z:
        return ""
    return (
        "A round's reading depends on that round's lot, which the model takes to be drawn after "
        "it. If a row holds the outcome of its own pull, give --timing after (in Python, "
        "timing='after'). If not, the stated chances are not those that were used."
    )


def doubt_on_following(history: History) -> str:
    """A warning if what was done is often not what a lottery drew."""
    if (lots := history.lots) is None:
        return ""
    is_past = times_of(lots, history) < times_of(history.readings, history).max(initial=0)
    drawn, taken = lots.drawn[is_past], actions_in(history, cells_of(lots, history))[is_past]
    n_missed = int(np.sum((drawn > 0) & (taken != drawn)))
    n_added = int(np.sum((drawn == 0) & (taken > 0)))
    n_drawn = int(np.count_nonzero(drawn))
    if n_missed + n_added <= _FEW_DEPARTURES * n_drawn:
        return ""
    return (
        f"Of the {counted(n_drawn, 'pull')} that the lottery drew, the log lacks "
        f"{n_missed:,}, and it has {n_added:,} of arms that were to rest. The effects by the "
        "randomisation are of being drawn, whatever was then done, so they understate a pull's."
    )
