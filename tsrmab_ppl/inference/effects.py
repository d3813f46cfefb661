"""What a pull adds to the chance of a good state in the next round, over a whole log.

`weighted_effect` takes it from a trial's randomisation alone, and `effect_from_model` from a fit.
If they disagree, the model is wrong.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from ..base.arrays import Array
from ..base.checks import as_fraction, counted
from ..model.arms import Arms, DriftingArms, at_present
from ..model.belief import condition, pull_gain
from ..model.chances import Chances
from ..model.drift import shifted
from ..model.forward_filter import beliefs_before_readings
from ..model.history import History, as_history, cells_of, of_chosen_arms, times_of
from .fit import InferenceWarning
from .summary import interval_levels

_TINY_CHANCE = 0.02
"""A round with a smaller chance of what could be done counts for more than 50."""
_MOST_GAINS = 2**22
"""Pairs of a draw and a reading. More readings than that allows are sampled evenly."""
_DISAGREEING_ERRORS = 2


@dataclass(frozen=True)
class WeightedEffect:
    effect: float
    se: float
    """Clustered by arm."""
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


def randomised_rounds(history: History, chances: Chances) -> RandomisedRounds:
    has_next_round = chances.round + 1 < history.shape[1]
    chances = chances.take((chances.chance > 0) & (chances.chance < 1) & has_next_round)
    read_cells = cells_of(history.readings, history)
    chances = chances.take(np.isin(cells_of(chances, history) + 1, read_cells))
    cells = cells_of(chances, history)
    return RandomisedRounds(
        chances.arm,
        times_of(chances, history),
        chances.chance,
        np.isin(cells, cells_of(history.pulls, history)),
        history.readings.reward[np.searchsorted(read_cells, cells + 1)],
    )


def weighted_effect(history: History, interval: float = 0.9) -> WeightedEffect:
    """What a pull adds to the next round's P(good), from the randomisation alone.

    It is the mean next state after a pull, less that after a rest. Each round is weighted by one
    over the chance of what was done, and the weights are normalised (Hajek's estimator). It assumes
    no model, and the chances may depend on anything in the past. Whether the next reading is
    missing must not depend on the pull.

    Warns:
        InferenceWarning: If some chances are so near 0 or 1 that a few rounds carry much weight.
    """
    chances = as_history(history).chances
    if chances is None:
        raise ValueError(
            "weighted_effect needs the chance of each pull: give chance= to History or read_log, "
            "or --chance"
        )
    rounds = randomised_rounds(history, chances)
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
    return compare_by_weights(rounds, as_fraction("interval", interval))


def compare_by_weights(rounds: RandomisedRounds, interval: float = 0.9) -> WeightedEffect:
    """For rounds that `can_compare`."""
    means, influences = [], []
    for weight in (rounds.pulled / rounds.chance, ~rounds.pulled / (1 - rounds.chance)):
        share = weight / weight.sum()
        means.append(float(share @ rounds.next_reading))
        influences.append(share * (rounds.next_reading - means[-1]))
    after_pull, after_rest = means
    arms, cluster = np.unique(rounds.arm, return_inverse=True)
    by_arm = np.bincount(cluster, influences[0] - influences[1])
    se = float(np.sqrt(by_arm @ by_arm))
    effect = after_pull - after_rest
    # With few arms that error is itself uncertain, and a little too small.
    n_arms = len(arms)
    quantiles = special.stdtrit(n_arms - 1, interval_levels(interval))
    low, high = effect + se * np.sqrt(n_arms / (n_arms - 1)) * quantiles
    return WeightedEffect(
        effect, se, float(low), float(high), after_pull, after_rest, len(rounds.arm)
    )


def effect_from_model(draws: Arms, history: History, interval: float) -> OverallEffect:
    """The gain from a pull at each reading of the log, averaged; for draws shaped (draw, arm)."""
    most_readings = _MOST_GAINS // len(draws.p01)
    if draws.noisy:  # The filter needs an arm's every reading, so whole arms are sampled.
        read_arms = np.unique(history.readings.arm)
        arms = read_arms[:: len(history.readings.arm) // most_readings + 1]
        draws, history = draws[:, arms], of_chosen_arms(history, arms)
    n_readings = len(history.readings.arm)
    kept = np.arange(n_readings)
    if n_readings > most_readings:
        kept = np.random.default_rng(0).choice(n_readings, most_readings, replace=False)
    readings = history.readings.take(kept)

    by_reading = at_present(draws)[:, readings.arm]
    belief: Array = readings.reward
    if draws.noisy:
        predicted = beliefs_before_readings(draws, history)[:, kept]
        belief, _ = condition(by_reading, predicted, readings.reward)
    if isinstance(draws, DriftingArms):
        by_reading = shifted(by_reading, draws.drift.shift[:, times_of(readings, history)])
    by_draw = pull_gain(by_reading, belief).mean(axis=1)
    low, high = np.quantile(by_draw, interval_levels(interval)).tolist()
    return OverallEffect(float(by_draw.mean()), float(by_draw.std()), low, high)


def disagreement(model: OverallEffect, weighted: WeightedEffect) -> str:
    """A warning if the two differ by more than their errors allow."""
    if abs(model.effect - weighted.effect) <= _DISAGREEING_ERRORS * np.hypot(model.sd, weighted.se):
        return ""
    return (
        f"The model and the randomisation disagree on the effect of a pull: {model.effect:+.3f} "
        f"against {weighted.effect:+.3f}. Trust the randomisation, which assumes less, and "
        "distrust the model's gains. --prior hierarchical, with --drift, may fit better."
    )
