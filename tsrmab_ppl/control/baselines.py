"""Baselines: random choice, and simple rules that use no model of the arms.

They have no posterior, and keep their priorities where a learner keeps its weights.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ..base.arrays import Array, Floats, Ints
from ..base.labels import Labels
from ..inference.online.interface import OnlinePosterior
from ..model.history import History, history_before, rounds_played, times_of
from ..model.memory import reading_in
from ..policies.limits import Turn
from .learners import Decision, Learner, LearnerState, Options


class _Baseline(Learner):
    defaults: ClassVar[Options] = {}
    n_draws = 1
    needs_index = False

    def priority(self, state: LearnerState, memory_code: Ints, turn: Turn) -> Floats:
        assert state.posterior.weights is not None
        return state.posterior.weights


class RandomChoice(_Baseline):
    """Draws lots in every round."""

    def start(self, history: History, seeds: Sequence[int]) -> LearnerState:
        posterior, clock = super().start(history, seeds)
        lots = np.zeros((history.n_arms, len(seeds)))
        return LearnerState(posterior._replace(weights=lots, diagnostics=None), clock)

    def refit(self, state: LearnerState, due: Array, uniform: Array) -> LearnerState:
        return state._replace(posterior=state.posterior._replace(weights=uniform))

    @classmethod
    def advise(cls, decision: Decision, options: Options) -> Float[Array, " arm"]:
        return decision.rng.random(len(decision.arms))


class TrackRecord(NamedTuple):
    """By (arm, run)."""

    bad: np.ndarray
    good: np.ndarray
    rested: np.ndarray
    """The rounds since the arm's last pull."""
    paid: np.ndarray
    """Whether the arm was pulled in the last round, and read good."""


@dataclass(frozen=True)
class SimpleRule:
    """Stands where a learner has its updater."""

    rank: Callable[[TrackRecord, Array], Array]
    """From the record, and a uniform number for each arm and run, to priorities."""
    retention: float = 1.0
    """The share of each count that lasts a round."""
    compiles: ClassVar[bool] = False
    support_points: ClassVar[None] = None

    def start(self, history: History, runs: int) -> OnlinePosterior:
        events, is_pull, n_arms = history.events, history.acted, history.n_arms
        age = rounds_played(history) - 1 - times_of(events, history)
        bad = np.bincount(events.arm, (events.reward == 0) * self.retention**age, n_arms)
        good = np.bincount(events.arm, (events.reward == 1) * self.retention**age, n_arms)
        rested = np.full(n_arms, float(rounds_played(history)))
        rested[events.arm[is_pull]] = age[is_pull]
        paid = np.zeros(n_arms, dtype=bool)
        paid[events.arm[is_pull & (age == 0) & (events.reward == 1)]] = True
        record = TrackRecord(*(x[:, None].repeat(runs, axis=1) for x in (bad, good, rested, paid)))
        return OnlinePosterior(record, None)

    def learn(self, state: OnlinePosterior, observations: Array, pulled: Array) -> OnlinePosterior:
        """One round."""
        record: TrackRecord = state.statistics
        reading = reading_in(observations[0])
        updated = TrackRecord(
            bad=np.asarray(self.retention * record.bad + (reading == 0)),
            good=np.asarray(self.retention * record.good + (reading == 1)),
            rested=np.where(pulled[0], 0, record.rested + 1),
            paid=np.asarray(pulled[0] & (reading == 1)),
        )
        return state._replace(statistics=updated)

    def draw(self, state: OnlinePosterior, due: Array, uniform: Array) -> OnlinePosterior:
        return state._replace(weights=self.rank(state.statistics, uniform))

    def check(self, state: OnlinePosterior, labels: Labels) -> None:
        """Any readings will do."""


class RuleFollower(_Baseline):
    rule: ClassVar[SimpleRule]
    has_model = False
    needs_two_states = True

    @classmethod
    def advise(cls, decision: Decision, options: Options) -> Float[Array, " arm"]:
        history = history_before(decision.history, decision.time)
        record = cls.rule.start(history, runs=1).statistics
        return cls.rule.rank(record, decision.rng.random((history.n_arms, 1)))[decision.arms, 0]


def _drawn_mean(record: TrackRecord, uniform: Array) -> Array:
    """A draw from Beta(1 + good, 1 + bad), the mean's posterior if readings are independent."""
    return special.betaincinv(1 + record.good, 1 + record.bad, uniform)


def _winners_then_queue(record: TrackRecord, uniform: Array) -> Array:
    return np.where(record.paid, record.rested.max(axis=0) + 1, record.rested)


def _queue(record: TrackRecord, uniform: Array) -> Array:
    return record.rested


class Stationary(RuleFollower):
    """Thompson sampling for ordinary Bernoulli bandits."""

    rule = SimpleRule(_drawn_mean)


class Forgetting(RuleFollower):
    """The same, with counts that fade over some 500 rounds."""

    rule = SimpleRule(_drawn_mean, retention=0.998)


class WinStay(RuleFollower):
    """Keeps the arms that paid, and sends the others to the back of a queue."""

    rule = SimpleRule(_winners_then_queue)


class RoundRobin(RuleFollower):
    rule = SimpleRule(_queue)
    needs_two_states = False
