"""What is summed for one policy as the rounds go by, and whether the log can support it."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from ..inference.checks.randomisation import CLEAR_Z
from .scores import Lot, Scores

_LEAST_COVER = 2 / 3
"""The weights of an action's rounds should stand for at least this share of what is asked."""
_FEWEST_EFFECTIVE = 8
"""With fewer rounds behind a side of the comparison, its error is too poorly known."""
_MINOR_SHARE = 0.2
"""An action with a smaller share of a policy's pulls adds little to its error."""


class Sums:
    """Its two groups are the arms while they are lapsed, and while they are not.

    Attributes:
        pulls: The policy's, among the arms that were randomised.
        earned_after_pulls, rests: The log's own.
    """

    def __init__(self, n_arms: int, n_actions: int) -> None:
        self.scores = Scores(*np.zeros((2, 2, n_arms)))
        self.pulls, self.earned_after_pulls, self.rests = np.zeros((3, 2, n_arms))
        self.n_unrandomised = 0.0
        # By action and arm. Each pull asks for a round with its action, and for one at rest.
        self._asked, self._weights, self._squares = np.zeros((3, n_actions, n_arms))

    def add(
        self,
        lot: Lot,
        rule: Float[np.ndarray, "arm action"] | None,
        is_lapsed: Bool[np.ndarray, " arm"],
    ) -> None:
        """None stands for the log's own rule."""
        in_group = np.array([is_lapsed, ~is_lapsed]) & lot.is_randomised
        as_drawn = np.eye(len(self._asked))[lot.drawn].T
        asked = (as_drawn if rule is None else rule.T) * lot.is_randomised
        asked[0] = asked[1:].sum(axis=0)
        weights = as_drawn * np.abs(lot.weights_of(rule))

        self.scores += lot.scores_of(rule).among(in_group)
        self.pulls += in_group * asked[0]
        self.earned_after_pulls += in_group * (lot.drawn > 0) * lot.outcome
        self.rests += in_group * (lot.drawn == 0)
        self._asked += asked
        self._weights += weights
        self._squares += weights**2

    def unsupported(self) -> list[int]:
        """The actions that the log drew too seldom where the policy needs them."""
        asked, weight = self._asked.sum(axis=1), self._weights.sum(axis=1)
        error = np.linalg.norm(self._weights - self._asked, axis=1)
        falls_short = (weight < _LEAST_COVER * asked) & (asked - weight > CLEAR_Z * error)
        n_effective = weight**2 / self._squares.sum(axis=1).clip(1e-300)  # Kish's.
        is_thin = (n_effective < _FEWEST_EFFECTIVE) | (weight < asked / 2)
        return np.flatnonzero(falls_short | (is_thin & (asked > _MINOR_SHARE * asked[0]))).tolist()
