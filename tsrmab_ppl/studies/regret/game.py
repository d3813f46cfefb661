"""A learner and its benchmark playing a batch of runs, in compiled code or in NumPy.

The run axis comes last, where it vectorises best. Both players meet the same uniform numbers: an
arm reads good if its number is below the true probability of that, given the player's own readings.
A *stretch* is the rounds between two chances to draw.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ...base.arrays import (
    Array,
    Ints,
    PyTree,
    is_traced,
    namespace,
    normalised,
    pytree,
    scan,
    static,
)
from ...control.learners import Learner, LearnerState
from ...inference.checks.convergence import FOR_ONE_DRAW
from ...model.arms import initial_belief
from ...model.belief import filter_round, reads_good
from ...model.memory import UNREAD, encode_observation
from ...model.rules import Rules
from ...policies.limits import Turn
from ...policies.rankers import Ranker
from ...policies.rounds import belief_to_rank_by, expected_payoff, play_round

Results: TypeAlias = dict[str, Array]


class Side(NamedTuple):
    """Where one player stands."""

    memory_code: Int[Array, "arm run"]
    turn: Turn
    true_belief: Float[Array, "arm run"] | None = None
    """Carried only where readings may err, and so the memory cannot give it."""


class GameState(NamedTuple):
    learner: LearnerState
    learner_side: Side
    benchmark_side: Side
    n_refits: Int[Array, " run"]


class _Stretch(NamedTuple):
    side: Side
    """After the stretch."""
    observations: Int[Array, "round arm run"]
    pulled: Bool[Array, "round arm run"]
    value: Float[Array, "round run"]
    """The expected reward. With resets, one row holds the sum over the rounds."""


@pytree
class Game:
    learner: Learner
    benchmark: Ranker
    truth: PyTree
    """As the benchmark takes points, by (arm, run)."""
    true_points: Int[Array, " arm"] | None
    """Where a given truth lies in a finite prior."""
    is_real: Bool[Array, " run"]
    """False for the runs that only fill the batch. They never refit."""
    rules: Rules = static()

    def play(
        self,
        state: GameState,
        noise: Int[Array, "run episode stretch round arm"],
        uniform: Float[Array, "run refit arm"],
    ) -> tuple[GameState, Results]:
        """Play some episodes. Without resets, an episode here is just a part of the run.

        `noise` is 32 random bits for each reading, and `uniform` is for the learner's next refits.
        """
        xp = namespace(noise)
        refits_before = state.n_refits

        def play_stretch(state: GameState, numbers: Array) -> tuple[GameState, Results]:
            due = self.learner.due(state.learner) & self.is_real
            for_refit = uniform[np.arange(len(due)), state.n_refits - refits_before].T
            learner = _refit_if_any(self.learner, state.learner, due, for_refit)
            played = self._follow(learner, state.learner_side, numbers)
            benchmark = self._follow(None, state.benchmark_side, numbers)
            results = {"value": played.value, "benchmark_value": benchmark.value}
            results |= _worst_diagnostics(learner, due)
            learner = self.learner.learn(learner, played.observations, played.pulled)
            return GameState(learner, played.side, benchmark.side, state.n_refits + due), results

        def play_episode(state: GameState, episode: Array) -> tuple[GameState, Results]:
            log_joint = state.learner.posterior.statistics
            top_24_bits = xp.moveaxis(noise[:, episode], 0, -1) >> 8
            state, results = scan(play_stretch, state, top_24_bits.astype(np.float32) / 2**24)
            if self.true_points is not None:
                arm = np.arange(self.rules.n_arms)
                results["truth_weight"] = normalised(log_joint)[arm, :, self.true_points]
            if self.rules.episode_length:
                state = state._replace(
                    learner_side=self._reset(state.learner_side),
                    benchmark_side=self._reset(state.benchmark_side),
                )
            return state, results

        return scan(play_episode, state, xp.arange(noise.shape[1]))

    def _reset(self, side: Side) -> Side:
        unread = namespace(side.memory_code).full_like(side.memory_code, UNREAD)
        belief = None if side.true_belief is None else initial_belief(self.truth)
        return Side(unread, side.turn, belief)

    def _follow(
        self, learner: LearnerState | None, side: Side, numbers: Float[Array, "round arm run"]
    ) -> _Stretch:
        """Play a stretch, as the learner in some state, or else as the benchmark."""
        has_resets = bool(self.rules.episode_length)
        noisy_truth = None if side.true_belief is None else self.truth

        def one_round(
            carry: tuple[Side, Array], number: Array
        ) -> tuple[tuple[Side, Array], PyTree]:
            (memory_code, turn, carried_belief), total = carry
            if carried_belief is None:
                belief = p_reads_good = self.benchmark.belief(self.truth, memory_code)
            else:
                belief = carried_belief
                p_reads_good = reads_good(self.truth, belief)

            def priority_of(known: Ints) -> Array:
                if learner:
                    return self.learner.priority(learner, known, turn)
                if noisy_truth and self.rules.see == "all":
                    known = belief_to_rank_by(noisy_truth, belief, reading, self.rules.earn)[
                        ..., None
                    ]
                elif noisy_truth:
                    known = belief[..., None]
                return self.benchmark.priority(self.truth, known, turn)

            reading = (number < p_reads_good).astype(np.int32)
            payoff = expected_payoff(noisy_truth, belief, reading, self.rules)
            played = play_round(memory_code, turn, reading, payoff, priority_of)
            if noisy_truth:
                carried_belief, _ = filter_round(noisy_truth, belief, played.reading, played.pulled)
            side = Side(played.next_memory_code, played.next_turn, carried_belief)
            observation = encode_observation(memory_code, played.reading)
            reward = None if has_resets else played.reward
            return (side, total + played.reward), (observation, played.pulled, reward)

        no_reward = namespace(numbers).zeros(side.memory_code.shape)
        (side, total), (observations, pulled, by_round) = scan(
            one_round, (side, no_reward), numbers
        )
        value = total[None] if has_resets else by_round
        return _Stretch(side, observations, pulled, value.sum(axis=1))


play_compiled = jax.jit(Game.play)


def _refit_if_any(
    learner: Learner, state: LearnerState, due: Array, uniform: Array
) -> LearnerState:
    if is_traced(due):
        return jax.lax.cond(due.any(), learner.refit, lambda *_: state, state, due, uniform)
    return learner.refit(state, due, uniform) if due.any() else state


def _worst_diagnostics(state: LearnerState, due: Bool[Array, " run"]) -> Results:
    """Over the arms of each run that has just refitted."""
    diagnostics = state.posterior.diagnostics
    if not diagnostics:
        return {}
    xp = namespace(due)
    has_problem = diagnostics.failing(FOR_ONE_DRAW) | diagnostics.two_modes
    return {
        "divergences": xp.where(due, diagnostics.divergences.sum(axis=0), 0),
        "r_hat": xp.where(due, diagnostics.r_hat.max(axis=0), np.nan),
        "ess": xp.where(due, diagnostics.ess.min(axis=0), np.nan),
        "problem": due & has_problem.any(axis=0),
    }
