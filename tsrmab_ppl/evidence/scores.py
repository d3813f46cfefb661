"""The doubly robust estimate of a rule's gain (Robins, Rotnitzky and Zhao, 1994).

In one round, an arm drew the action A with probability p, and then earned y. A rule would have
taken action a with probability r[a]. With any guesses m[a] of y, the arm's *score* is

    sum over a of r[a] (m[a] - m[0])  +  w (y - m[A]),
    where w = r[A] / p after a pull, and -(1 - r[0]) / p after a rest.

Over the lot, the second term has the mean that corrects the first. So the score is unbiased for
what the rule adds to y, however wrong the guesses, as long as they and the rule use only what came
before the lot. Good guesses make y - m small, and with it the variance.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from ..model.chains import NO_READING
from .trial import Trial

LEVEL = 0.95
"""Of the upper end of a 90% interval."""

_MEMORY = 0.9
"""What a round's data count for in the next, so that the guesses follow a drift."""
_ROUNDS_FOR_LEVEL = 4
_ROUNDS_FOR_EFFECT = 30
_ROUNDS_FOR_OWN = 6
"""Each mean is shrunk toward 0 as if by so many more rounds. They affect only the variance."""
_N_CHANGES = 3
"""Down, none and up."""


class Estimate(NamedTuple):
    gain: float
    se: float
    low: float
    high: float


@dataclass(frozen=True)
class Scores:
    """Sums over the rounds, by arm."""

    guessed: Float[np.ndarray, "*group arm"]
    correction: Float[np.ndarray, "*group arm"]
    guess_variance: Float[np.ndarray, "*group arm"] | float = 0.0
    """A bound, where the guessed gains depend on the lot too."""

    def __add__(self, other: Scores) -> Scores:
        variance = self.guess_variance + other.guess_variance
        return Scores(self.guessed + other.guessed, self.correction + other.correction, variance)

    def __sub__(self, other: Scores) -> Scores:
        if other is self:
            return Scores(0 * self.guessed, 0 * self.correction)
        return self + Scores(-other.guessed, -other.correction, other.guess_variance)

    def among(self, is_counted: Bool[np.ndarray, "*group arm"]) -> Scores:
        return Scores(
            *(part * is_counted for part in (self.guessed, self.correction, self.guess_variance))
        )

    def per(self, count: float) -> Estimate:
        """The total over `count`. Its error comes from the corrections.

        The error is clustered by arm. A few large weights leave it uncertain, so the interval takes
        Student's t with Satterthwaite's degrees of freedom.
        """
        gain = float(np.sum(self.guessed + self.correction)) / count
        by_arm = self.correction.reshape(-1, self.correction.shape[-1]).sum(axis=0)
        squares = by_arm[by_arm != 0] ** 2
        if not len(squares):
            return Estimate(gain, 0.0, gain, gain)
        freedom = max(min(3 * squares.sum() ** 2 / np.sum(squares**2), len(squares) - 1), 1)
        se = float(np.sqrt(squares.sum() + np.sum(self.guess_variance))) / count
        margin = se * float(special.stdtrit(freedom, LEVEL))
        return Estimate(gain, se, gain - margin, gain + margin)


class Lot(NamedTuple):
    """One round, by arm. Where an arm was not randomised, it scores 0."""

    is_randomised: Bool[np.ndarray, " arm"]
    drawn: Int[np.ndarray, " arm"]
    propensity: Float[np.ndarray, " arm"]
    guess: Float[np.ndarray, "arm action"]
    outcome: Float[np.ndarray, " arm"]

    def weights_of(self, rule: Float[np.ndarray, "arm action"] | None) -> Float[np.ndarray, " arm"]:
        """None stands for the lot's own rule, for which r[A] = p."""
        asked = self.propensity if rule is None else rule[range(len(rule)), self.drawn]
        return np.where(self.is_randomised, (asked - (self.drawn == 0)) / self.propensity, 0)

    def scores_of(self, rule: Float[np.ndarray, "arm action"] | None) -> Scores:
        arm, gains = range(len(self.drawn)), self.guess - self.guess[:, :1]
        correction = self.weights_of(rule) * (self.outcome - self.guess[arm, self.drawn])
        if rule is not None:
            return Scores((rule * gains).sum(axis=1) * self.is_randomised, correction)
        if gains.shape[1] == 2:
            chance = np.where(self.drawn, self.propensity, 1 - self.propensity)
            return Scores(np.where(self.is_randomised, chance * gains[:, 1], 0), correction)
        # The other actions' chances are not known. The drawn one's guessed gain has the right mean.
        guessed = gains[arm, self.drawn] * self.is_randomised
        return Scores(guessed, correction, np.nan_to_num(1 - self.propensity) * guessed**2)


class _RunningMeans:
    """By group, with the latest rounds counting most."""

    def __init__(self, n_groups: int, shrinkage: float) -> None:
        self._sums, self._counts = np.zeros((2, n_groups))
        self._shrinkage = shrinkage

    @property
    def means(self) -> Float[np.ndarray, " group"]:
        return self._sums / (self._counts + self._shrinkage)

    def add(self, group: Int[np.ndarray, " entry"], values: Float[np.ndarray, " entry"]) -> None:
        self._sums = _MEMORY * self._sums + np.bincount(group, values, len(self._sums))
        self._counts = _MEMORY * self._counts + np.bincount(group, minlength=len(self._sums))


class Guesser:
    """Guesses of each arm's outcome, from the rounds whose outcomes were known by then:

        m[a] = start + level[reading] + course[reading, its change] + effect[reading, a]
           + slope * own[arm].

    The start is halfway between what the arm earns now and the middle of its rewards. Each further
    term is a running mean of what those before it leave.
    """

    def __init__(self, trial: Trial) -> None:
        n_arms, self._n_actions, n_values = trial.rewards.shape
        self._trial = trial
        self._middle = (trial.rewards[:, 0].min(axis=1) + trial.rewards[:, 0].max(axis=1)) / 2
        self._level = _RunningMeans(n_values + 1, _ROUNDS_FOR_LEVEL)
        self._course = _RunningMeans((n_values + 1) * _N_CHANGES, _ROUNDS_FOR_EFFECT)
        self._effect = _RunningMeans((n_values + 1) * self._n_actions, _ROUNDS_FOR_EFFECT)
        self._own = _RunningMeans(n_arms, _ROUNDS_FOR_OWN)
        self._products = np.zeros(2)
        """Of `own` with the residual and with itself, for the slope."""
        self._n_learned = 0

    def guess(self, time: int) -> Float[np.ndarray, "arm action"]:
        """For times in ascending order."""
        while self._n_learned + self._trial.ahead <= time:
            if self._trial.has_outcome[self._n_learned]:
                self._learn(self._n_learned)
            self._n_learned += 1
        shown = self._trial.reading[time] - NO_READING
        slope = np.clip(self._products[0] / (self._products[1] + 1e-12), 0, 1)
        at_any = self._start(time) + self._level.means[shown] + slope * self._own.means
        at_any += self._course.means[self._course_of(time)]
        return at_any[:, None] + self._effect.means.reshape(-1, self._n_actions)[shown]

    def _course_of(self, time: int) -> Int[np.ndarray, " arm"]:
        before, now = self._trial.reading[[max(time - 1, 0), time]].astype(int)
        return (now - NO_READING) * _N_CHANGES + 1 + np.sign(now - before)

    def _start(self, time: int) -> Float[np.ndarray, " arm"]:
        trial, reading = self._trial, self._trial.reading[time]
        if_read = trial.rewards[range(len(reading)), 0, reading]
        now = np.where(reading == NO_READING, self._middle, if_read)
        return trial.ahead * (now + self._middle) / 2

    def _learn(self, time: int) -> None:
        trial = self._trial
        arms = np.flatnonzero((trial.reading[time] != NO_READING) | trial.is_randomised(time))
        shown = trial.reading[time, arms].astype(int) - NO_READING
        residual = (trial.outcome(time) - self._start(time))[arms]
        for term, group in (
            (self._level, shown),
            (self._course, self._course_of(time)[arms]),
            (self._effect, shown * self._n_actions + trial.drawn[time, arms]),
        ):
            term.add(group, residual)
            residual = residual - term.means[group]
        own = self._own.means[arms]
        self._products += own @ residual, own @ own
        self._own.add(arms, residual)
