"""One run of a learner, played round by round."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ..base.arrays import Array, Ints, Mask, PyTree, float64, scan
from ..inference.checks.convergence import FOR_ONE_DRAW, Diagnostics
from ..inference.fit import FitError
from ..inference.methods.mcmc.nuts import Nuts
from ..model.chains import NO_READING
from ..model.history import (
    History,
    arm_labels,
    has_unread_rounds,
    is_before_entry,
    rng_after,
)
from ..model.memory import (
    UNREAD,
    decode_memory,
    encode_memory,
    memory_now,
    next_memory,
    observation_of,
    reading_in,
    with_shown,
)
from ..model.record import Record
from ..policies.limits import Turn, turn_after
from ..policies.rounds import play_round
from .learners import Learner, LearnerState
from .settings import LearnerSettings

_FEWEST_COMPILED_ROUNDS = 5
"""A shorter stretch of a replay is quicker in NumPy than a call of compiled code."""


class RefitReport(NamedTuple):
    """The diagnostics of one refit by a sampling method."""

    episode: int
    round: int
    divergences: int
    r_hat: float
    ess: float
    retried: bool
    problem: str


class Player:
    """Holds a learner's state, and trusts its input.

    Attributes:
        selection: This round's arms, once they are chosen.
        seen: This round's readings before the choice, if any were given.
        before_refit: What a state from an older file needs before it can be refitted.
    """

    before_refit: Callable[[LearnerState], LearnerState] | None = None

    def __init__(
        self,
        settings: LearnerSettings,
        seed: int,
        history: History,
        rounds: int = 0,
        available: Array | None = None,
    ) -> None:
        self.seed = seed
        self.labels = arm_labels(history)
        self.rng = rng_after(history, seed)
        self.selection: np.ndarray | None = None
        self.seen: np.ndarray | None = None
        self.refit_reports: list[RefitReport] = []
        self._take_up(settings, history, rounds)
        self.turn = replace(turn_after(history, settings.rules), available=available)

    def _take_up(self, settings: LearnerSettings, history: History, rounds: int = 0) -> None:
        """Start from a history, in the quickest way that is right for it."""
        method, episode_length = settings.method, settings.rules.episode_length
        if method.needs_every_reading and has_unread_rounds(history):
            settings = replace(settings, method=Nuts(method.prior, method.length))
        is_blind = (history.events.reward == NO_READING) & ~is_before_entry(history)
        has_blind_pulls = bool(is_blind.any())
        self.settings = settings
        self.learner = settings.build(rounds, None, has_blind_pulls and self._pulls_matter())
        self.state = self.learner.start(history, [self.seed])
        self.record = Record(history, episode_length)
        self.memory_code = encode_memory(memory_now(history, episode_length).ignoring_pulls())

    def _pulls_matter(self) -> bool:
        """Whether a pull may change an arm. A user's method may find so under any prior."""
        method = self.settings.method
        return method.prior.reacts_to_pulls or not method.keeps_to_prior

    def select(self, seen: np.ndarray | None = None, available: Array | None = None) -> np.ndarray:
        """The first half of a round: see, and choose."""
        if self.selection is not None:
            return self.selection
        known = self.memory_code
        if seen is not None:
            known = with_shown(known, seen)
            if self.learner.updater.support_points:
                # Refuse impossible readings now, while they can be corrected.
                self._learned(seen, np.zeros(len(seen), dtype=bool))
        self._refit_if_due()
        turn = self.turn if available is None else replace(self.turn, available=available)
        priority = self.learner.priority(self.state, known[:, None], turn)
        self.selection = np.nonzero(turn.choose(priority))[0]
        self.seen = seen
        self.turn = turn
        return self.selection

    def observe(self, reading: Int[np.ndarray, " arm"], pulled: Bool[np.ndarray, " arm"]) -> None:
        """The second half: learn, and move. If the readings are impossible, nothing changes."""
        state, observations = self._learned(reading, pulled)
        has_outgrown_updater = self._has_outgrown_updater(reading, pulled)
        moved = next_memory(self.memory_code, reading, pulled)
        self._end_rounds(state, moved, observations[None], pulled[None])
        self.turn = self.turn.after(pulled[:, None])
        if self.turn.available is not None:
            self.turn = replace(self.turn, available=None)
        if has_outgrown_updater:
            self._take_up(self.settings, self.record.history())

    def _has_outgrown_updater(self, reading: np.ndarray, pulled: np.ndarray) -> bool:
        """Whether this round had a gap in its readings that the present updater cannot take."""
        is_unread = reading == NO_READING
        if self.record.entry == "given":
            is_unread &= decode_memory(self.memory_code).last != UNREAD
        if self.settings.method.needs_every_reading:
            return bool(is_unread.any())
        carries_beliefs = self.state.posterior.belief_state is not None
        return not carries_beliefs and self._pulls_matter() and bool((pulled & is_unread).any())

    def replay(self, readings: Int[np.ndarray, "round arm"]) -> Bool[Array, "round arm"]:
        """Play up to the next chance to draw, on what each arm would show.

        Returns the pulls that found a reading.
        """
        self._refit_if_due()
        arguments = (
            self.record.entry,
            self.learner,
            self.turn,
            self.state,
            self.memory_code[:, None],
        )
        can_compile = (
            self.settings.rules.see == "pulled"
            and self.learner.compiles
            and not self.settings.mapping.own  # Only outside compiled code is its NaN refused.
        )
        is_whole_period = len(readings) == self.learner.schedule.period
        if can_compile and is_whole_period and len(readings) >= _FEWEST_COMPILED_ROUNDS:
            with float64():
                replayed = jax.device_get(_replay_compiled(*arguments, readings[..., None]))
        else:
            replayed = _replay(*arguments, readings[..., None])
        state, memory_code, turn, observations, pulled = replayed
        self.learner.updater.check(state.posterior, self.labels)
        self.turn = turn
        self._end_rounds(state, memory_code[:, 0], observations[..., 0], pulled[..., 0])
        return pulled[..., 0]

    def _refit_if_due(self) -> None:
        due = self.learner.due(self.state)
        if not due[0]:
            return
        state = self.before_refit(self.state) if self.before_refit else self.state
        state = self.learner.refit(state, due, self.rng.random((len(self.labels), 1)))
        try:
            self.learner.updater.check(state.posterior, self.labels)
        except FitError as error:
            raise FitError(f"in {self.record.now}, {error}") from None
        self.state = state
        if state.posterior.diagnostics:
            self._report(Diagnostics(*(by_run[:, 0] for by_run in state.posterior.diagnostics)))

    def _report(self, diagnostics: Diagnostics) -> None:
        report = RefitReport(
            self.record.episode,
            self.record.round,
            divergences=int(diagnostics.divergences.sum()),
            r_hat=float(diagnostics.r_hat.max()),
            ess=float(diagnostics.ess.min()),
            retried=bool(diagnostics.retried.any()),
            problem=diagnostics.problem(FOR_ONE_DRAW, self.labels),
        )
        self.refit_reports.append(report)

    def _learned(self, reading: np.ndarray, pulled: np.ndarray) -> tuple[LearnerState, Ints]:
        """The checked state after one round, and that round's observation codes."""
        observations = observation_of(self.memory_code, reading, self.record.entry)
        state = self.learner.learn(self.state, observations[None, :, None], pulled[None, :, None])
        self.learner.updater.check(state.posterior, self.labels)
        return state, observations

    def _end_rounds(
        self, state: LearnerState, memory_code: Ints, observations: Ints, pulled: Mask
    ) -> None:
        self.state = state
        self.selection = self.seen = None
        self.record.add(reading_in(observations), pulled)
        is_reset = self.record.round == 0
        self.memory_code = np.full_like(memory_code, UNREAD) if is_reset else memory_code

    @property
    def diagnostics(self) -> pd.DataFrame:
        return pd.DataFrame(self.refit_reports, columns=RefitReport._fields)


def _replay(
    entry: str,
    learner: Learner,
    turn: Turn,
    state: LearnerState,
    memory_code: Int[Array, "arm run"],
    readings: Int[Array, "round arm run"],
) -> tuple[LearnerState, Ints, Turn, Ints, Mask]:
    """The state, memory and turn after some rounds, and their observations and useful pulls."""

    def one_round(carry: tuple[Ints, Turn], reading: Ints) -> tuple[tuple[Ints, Turn], PyTree]:
        memory_code, turn = carry
        priority_of = partial(learner.priority, state, turn=turn)
        played = play_round(memory_code, turn, reading, reading == 1, priority_of)
        observation = observation_of(memory_code, played.reading, entry)
        return (played.next_memory_code, played.next_turn), (observation, played.pulled)

    (memory_code, turn), (observations, chosen) = scan(one_round, (memory_code, turn), readings)
    pulled = chosen & (observations != NO_READING)
    # To a simple rule a blank is a pull that did not pay. To a model it is no pull.
    state = learner.learn(state, observations, pulled if learner.has_model else chosen)
    return state, memory_code, turn, observations, pulled


_replay_compiled = jax.jit(_replay, static_argnums=0)
