"""What advice aims at: what is earned, and how arms are ranked for it.

`recommend` and `forecast` are written once, against a `Goal` and the arms' `Family`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.arrays import Array, Floats, Ints
from ..control.learners import Learner, Lessons
from ..inference.fitted import Fitted
from ..inference.untried import Untried
from ..model.arms import Kind, Parameters
from ..model.history import History
from ..policies.budget import Budget
from ..policies.limits import Turn
from ..priors.checked import CheckedPrior

Ranker: TypeAlias = Callable[[Array, Ints], Floats]
"""From the arms' beliefs, and the readings shown in this round, to their indices; or
with costs, to their gains by action."""


class Occasion(NamedTuple):
    """A round that is to be decided."""

    episode: int
    time: int
    """Counted through all episodes."""
    free: Int[np.ndarray, " free_arm"]
    """The numbers of the available arms."""
    turn: Turn
    """For the available arms alone. It always has their waits."""
    shown: Int[np.ndarray, " arm"]
    """The readings that the log already has for this round."""
    budget: Budget
    """For the available arms too."""


class Evaluation(NamedTuple):
    """What the posterior says of every arm on an occasion.

    With several actions, indices and gains have one more axis, of those other than rest.
    """

    indices: Float[Array, "point arm"]
    """At the best set of weighted points that the fit has."""
    weights: Float[Array, "point arm"] | float
    drawn_indices: Float[Array, "draw arm"]
    """Under joint draws of all the arms."""
    belief: Float[np.ndarray, "arm state"]
    gains: Float[Array, "draw arm"] | None
    """What a pull adds to the reward of this round and the next, if that was asked for."""
    columns: dict[str, Array]
    """For the table, by arm."""
    mean: Parameters
    """Of the posterior, or of its draws."""
    planned: Bool[np.ndarray, "draw free_arm"] | None = None
    """The choice under each draw, for a policy that has no index."""
    lessons: Lessons | None = None
    """By (value, arm, point), for a learner that looks ahead."""


class Standing(NamedTuple):
    """How the arms are now."""

    columns: dict[str, Array]
    """For the table, by arm."""
    is_lapsed: Bool[np.ndarray, "*arm state"]
    """The states that earn less than the best one."""
    is_finished: Bool[np.ndarray, " arm"] | None = None
    """Whether an arm is in a state where no pull can help, now or ever."""
    is_past_help: Bool[np.ndarray, "arm state"] | None = None
    """Those states."""


class Goal(Protocol):
    @property
    def columns(self) -> tuple[str, ...]:
        """Those that `recommend` gives, in order, but for the limits'."""

    def evaluate(
        self,
        fitted: Fitted,
        occasion: Occasion,
        learner: type[Learner],
        rng: np.random.Generator,
        with_gains: bool,
    ) -> Evaluation: ...

    def standing(self, fitted: Fitted, belief: Float[np.ndarray, "arm state"]) -> Standing: ...

    def ranker(self, assumed: Any, budget: Budget) -> Ranker:  # noqa: ANN401  # One system.
        ...

    def reward(self, state: Ints, reading: Ints, action: Ints) -> Floats:
        """What each arm earns in a round."""

    def for_arms(self, arms: Int[np.ndarray, " chosen"]) -> Goal: ...

    def untried(self, fitted: Fitted) -> list[Untried]:
        """The states in which the prior alone says what a pull does."""

    def doubts_on_list(self, fitted: Fitted, belief: np.ndarray, listed: np.ndarray) -> list[str]:
        """Any more warnings, each empty if all is well."""


def at_their_start(
    arms: Kind,
    prior: CheckedPrior,
    history: History,
    episode_length: int | None,
    rng: np.random.Generator | None = None,
) -> Kind:
    """Arms that know where a reset puts them. A fit that is given the first readings does not."""
    has_resets = episode_length is not None or history.shape[0] > 1
    is_stated = prior.is_own and "initial" in prior.parameter_names
    # Two states can start from their stationary distribution. Tabular arms have no such default.
    if history.entry != "given" or is_stated or not (has_resets or history.state_set):
        return arms
    return prior.family.with_observed_start(arms, history, rng)
