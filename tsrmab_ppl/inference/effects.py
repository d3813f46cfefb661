"""What a pull adds to the chance of a good state in the next round, over a whole log.

`weighted_effect` takes it from a trial's randomisation alone, and `effect_from_model` from a fit.
If they disagree, the model is wrong.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from ..base.arrays import Array
from ..base.checks import as_fraction, counted
from ..model.actions import action_number
from ..model.arms import Arms, DriftingArms, at_present, transposed
from ..model.belief import condition, pull_gain
from ..model.chains import NO_READING
from ..model.drift import filter_panel, panel_of, shifted
from ..model.forward_filter import beliefs_before_readings
from ..model.history import (
    History,
    action_labels,
    as_history,
    cells_of,
    drawn_in,
    is_randomised,
    of_chosen_arms,
    readings_at,
    times_of,
)
from .checks.randomisation import (
    doubt_on_chances,
    doubt_on_following,
    doubt_on_propensities,
    doubt_on_timing,
)
from .fit import InferenceWarning
from .summary import interval_levels
from .untried import doubt_on_untried, untried_states

_TINY_CHANCE = 0.02
"""A round with a smaller chance of what could be done counts for more than 50."""
_MOST_GAINS = 2**22
"""Pairs of a draw and a reading. More readings than that allows are sampled evenly."""
_DISAGREEING_ERRORS = 2


@dataclass(frozen=True)
class WeightedEffect:
    effect: float
    se: float
    """Clustered by arm. With few arms it is too small, and the interval allows for that."""
    low: float
    high: float
    after_pull: float
    """The weighted share of good states after a pull."""
    after_rest: float
    n_rounds: int
    """Of all arms together: those that were randomised, and have a next reading."""


@dataclass(frozen=True)
class OverallEffect:
    effect: float
    """The posterior mean."""
    sd: float
    low: float
    high: float


class Effects(NamedTuple):
    """Of one action, where each can be had."""

    overall: OverallEffect | None
    weighted: WeightedEffect | None
    pulls: OverallEffect | None
    """The model's, averaged over the log's own pulls."""


class RandomisedRounds(NamedTuple):
    """Each round of an arm that had a chance strictly between 0 and 1, and a next reading."""

    arm: Int[np.ndarray, " entry"]
    time: Int[np.ndarray, " entry"]
    chance: Float[np.ndarray, " entry"]
    pulled: Bool[np.ndarray, " entry"]
    next_reading: Int[np.ndarray, " entry"]

    def take(self, index: np.ndarray) -> RandomisedRounds:
        return RandomisedRounds(*(column[index] for column in self))

    @property
    def can_compare(self) -> bool:
        """A standard error needs pulls in two arms, and rests in two."""
        return all(len(np.unique(self.arm[group])) > 1 for group in (self.pulled, ~self.pulled))


def randomised_rounds(history: History, action: int | None = None) -> RandomisedRounds:
    """With an `action`, only those in which it was taken or the arm rested."""
    known = history.chances or history.propensities
    assert known
    has_next_round = known.round + 1 < history.shape[1]
    known = known.take((known.chance > 0) & (known.chance < 1) & has_next_round)
    cells = cells_of(known, history)
    taken, next_reading = drawn_in(history, cells), readings_at(history, cells + 1)
    chance = known.chance
    if history.chances is None:  # A rest is then weighted by 1 / (1 - this), as with two actions.
        chance = np.where(taken, known.chance, 1 - known.chance)
    rounds = RandomisedRounds(known.arm, times_of(known, history), chance, taken > 0, next_reading)
    is_compared = True if action is None else np.isin(taken, (0, action))
    return rounds.take((next_reading != NO_READING) & is_compared)


def weighted_effect(
    history: History, interval: float = 0.9, *, action: str | int | None = None
) -> WeightedEffect:
    """What a pull adds to the next round's P(good), from the randomisation alone.

    It is the mean next state after a pull, less that after a rest. Each round is weighted by one
    over the chance of what was done, and the weights are normalised (Hajek's estimator). It assumes
    no model, and the chances may depend on anything in the past. Whether the next reading is
    missing must not depend on the pull. With several actions, name the `action`.

    Warns:
        InferenceWarning: If some chances are so near 0 or 1 that a few rounds carry much weight;
            or if the pulls were not drawn as the chances say.
    """
    if as_history(history).state_set:
        raise ValueError("weighted_effect is for two states; evaluate takes tabular arms")
    if not is_randomised(history):
        raise ValueError(
            "weighted_effect needs the chance of each pull: give chance= to History or read_log, "
            "or --chance; or with several actions, propensity="
        )
    rounds = randomised_rounds(history, action_number(action, action_labels(history)))
    if not rounds.can_compare:
        raise ValueError(
            "weighted_effect needs pulls in at least two arms and rests in at least two, each "
            "with a chance strictly between 0 and 1 and a reading in the next round; this log has "
            f"{counted(len(rounds.arm), 'such round')}"
        )
    smaller_chance = np.minimum(rounds.chance, 1 - rounds.chance)
    if n_tiny := int(np.sum(smaller_chance < _TINY_CHANCE)):
        warnings.warn(
            f"The chance is within {_TINY_CHANCE} of 0 or 1 in {counted(n_tiny, 'round')}, so "
            f"weights can reach {1 / smaller_chance.min():,.0f}. A few rounds may then decide the "
            "weighted effect, and its standard error may be too small.",
            InferenceWarning,
            stacklevel=2,
        )
    for doubt in doubts_on_randomisation(history):
        warnings.warn(doubt, InferenceWarning, stacklevel=2)
    return compare_by_weights(rounds, as_fraction("interval", interval))


def doubts_on_randomisation(history: History) -> list[str]:
    tests = doubt_on_chances, doubt_on_propensities, doubt_on_timing, doubt_on_following
    return [doubt for test in tests if (doubt := test(history))]


def compare_by_weights(rounds: RandomisedRounds, interval: float = 0.9) -> WeightedEffect:
    """For rounds that `can_compare`.

    An arm with a large share h of the weights draws the mean toward itself, and so hides its own
    error. The interval divides each arm's error by sqrt(1 - h), and takes Student's t with as many
    degrees of freedom as the arms' unequal weights leave (after Bell and McCaffrey, 2002).
    """
    _, cluster = np.unique(rounds.arm, return_inverse=True)
    weights = np.array([rounds.pulled / rounds.chance, ~rounds.pulled / (1 - rounds.chance)])
    shares = weights / weights.sum(axis=1, keepdims=True)
    means = shares @ rounds.next_reading
    after_pull, after_rest = means.tolist()
    effect = after_pull - after_rest

    def by_arm(values: Float[np.ndarray, "action entry"]) -> Float[np.ndarray, "action arm"]:
        return np.array([np.bincount(cluster, of_action) for of_action in values])

    errors = by_arm(shares * (rounds.next_reading - means[:, None]))
    se = float(np.linalg.norm(errors[0] - errors[1]))
    leverage = by_arm(shares)
    corrected = errors / np.sqrt(1 - leverage)
    variance_by_arm = by_arm(shares**2).sum(axis=0)
    n_effective = variance_by_arm.sum() ** 2 / (variance_by_arm**2).sum()
    quantiles = special.stdtrit(max(n_effective - 1, 1), interval_levels(interval))
    low, high = effect + np.linalg.norm(corrected[0] - corrected[1]) * quantiles
    return WeightedEffect(
        effect, se, float(low), float(high), after_pull, after_rest, len(rounds.arm)
    )


def _averaged_cells(history: History) -> Int[np.ndarray, " cell"]:
    """The `cells_of` a history over which the model's effect is averaged."""
    if is_randomised(history):
        rounds = randomised_rounds(history)
        if rounds.can_compare:
            return rounds.arm * math.prod(history.shape[:2]) + rounds.time
    return cells_of(history.readings, history)


def doubt_on_effect(history: History) -> str:
    """A warning if that average takes in a state that the log says nothing of."""
    states = readings_at(history, _averaged_cells(history))
    untried = [entry for entry in untried_states(history) if entry.state in states]
    return doubt_on_untried(untried, "The model's effects of a pull") if untried else ""


def effect_from_model(
    draws: Arms, history: History, interval: float, action: int, cells: np.ndarray | None = None
) -> OverallEffect:
    """The gain from a pull, averaged over `_averaged_cells` or those given; for draws shaped
    (draw, arm)."""
    cells = _averaged_cells(history) if cells is None else cells
    reading = readings_at(history, cells)
    arm, time = np.divmod(cells, math.prod(history.shape[:2]))
    most_cells = _MOST_GAINS // len(draws.p01)
    belief: Array
    if draws.noisy or (reading == NO_READING).any():
        # The filter needs an arm's every reading, so whole arms are sampled.
        arms = np.unique(arm)[:: len(history.readings.arm) // most_cells + 1]
        kept = np.flatnonzero(np.isin(arm, arms))
        part = of_chosen_arms(history, arms)
        belief = _beliefs_in(draws[:, arms], part, np.searchsorted(arms, arm[kept]), time[kept])
    else:
        kept = np.random.default_rng(0).permutation(len(cells))[:most_cells]
        belief = reading[kept]

    by_cell = at_present(draws)[:, arm[kept]]
    if isinstance(draws, DriftingArms):
        by_cell = shifted(by_cell, draws.drift.shift[:, time[kept]])
    by_draw = pull_gain(by_cell, belief, action).mean(axis=1)
    low, high = np.quantile(by_draw, interval_levels(interval)).tolist()
    return OverallEffect(float(by_draw.mean()), float(by_draw.std()), low, high)


def _beliefs_in(
    draws: Arms, history: History, arm: np.ndarray, time: np.ndarray
) -> Float[Array, "draw cell"]:
    """P(good | the readings up to then), for some pairs of an arm and a time."""
    cells = arm * math.prod(history.shape[:2]) + time
    reading = readings_at(history, cells)
    if (reading != NO_READING).all():
        place = np.searchsorted(cells_of(history.readings, history), cells)
        predicted = beliefs_before_readings(draws, history)[:, place]
    else:
        points, panel = transposed(draws), panel_of(history)
        no_drift = np.zeros(len(panel.reading))
        shift = points.drift.shift if isinstance(points, DriftingArms) else no_drift
        predicted = filter_panel(points, shift, panel).predicted[time, arm].T
    return condition(at_present(draws)[:, arm], predicted, reading)[0]


def disagreement(model: OverallEffect, weighted: WeightedEffect) -> str:
    """A warning if the two differ by more than their errors allow. Both have 90% intervals."""
    # The interval, unlike the standard error, allows for there being few arms.
    weighted_sd = (weighted.high - weighted.low) / np.ptp(special.ndtri(interval_levels(0.9)))
    if abs(model.effect - weighted.effect) <= _DISAGREEING_ERRORS * np.hypot(model.sd, weighted_sd):
        return ""
    return (
        f"The model and the randomisation disagree on the effect of a pull: {model.effect:+.3f} "
        f"against {weighted.effect:+.3f}. Trust the randomisation, which assumes less, and "
        "distrust the model's gains. --prior hierarchical, with --drift, may fit better."
    )
