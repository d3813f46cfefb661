"""The goal of two-state arms: as many good readings, or good states, as can be had."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..base.arrays import CACHE_ENTRIES, Array, Floats, Ints, blocks, normalised
from ..base.threads import in_threads
from ..control.learners import Learner, two_state_lessons
from ..inference.fit import affordable_draws
from ..inference.fitted import Fitted
from ..inference.online.common_shock import weigh_under_common_shock
from ..inference.untried import Untried, untried_states
from ..model.arms import Arms, at_present, map_parameters, transposed
from ..model.belief import pull_gain, ranked_belief, reads_good
from ..model.forward_filter import filter_history
from ..model.history import History
from ..model.memory import Memory, belief_from, memory_in_round
from ..policies.budget import Budget
from ..policies.mappings import PolicyMapping
from .goal import Evaluation, Occasion, Ranker, Standing, at_their_start

_OPTIMAL_DRAWS = 32
"""Each draw needs a plan of its own under the optimal policy, so it gets few."""
_READINGS_PER_ARM_COST = 5
"""Filtering this many readings under one draw costs about as much as one arm's index."""


@dataclass(frozen=True)
class TwoStateGoal:
    mapping: PolicyMapping
    earn: str

    @property
    def columns(self) -> tuple[str, ...]:
        gains = ("gain", "gain_low", "gain_high") if self.earn == "all" else ()
        return ("pull", "p_good", "index", "index_sd", "score", "p_top", "pulls", *gains)

    def evaluate(
        self,
        fitted: Fitted,
        occasion: Occasion,
        learner: type[Learner],
        rng: np.random.Generator,
        with_gains: bool,
    ) -> Evaluation:
        method, fit, history = fitted
        prior, rules, free = method.prior, occasion.turn.rules, occasion.free
        round_ = int(occasion.turn.time)
        memory = memory_in_round(history, occasion.episode, round_)

        draws = at_present(fit.sample(self._n_draws(history, prior.noisy), rng))
        draws = at_their_start(draws, prior, history, rules.episode_length)
        drawn_belief, drawn_indices = self._beliefs_and_indices(draws, history, memory, occasion)
        points, belief, indices = draws, drawn_belief, drawn_indices
        weights: Array | float = 1 / len(belief)

        # A finite prior has an exact posterior. But a user's policy may look at all the arms, which
        # only joint draws get right.
        has_common_shock = method.allows_for_common_shock(rules)
        if fit.is_finite and (has_common_shock or not self.mapping.own):
            points, weights = fit.weighted_points(0, rng)
            points = at_their_start(points, prior, history, rules.episode_length)
            belief, indices = self._beliefs_and_indices(points, history, memory, occasion)
        p_good = (weights * belief).sum(axis=0)
        if learner.n_draws > 1 and has_common_shock and prior.support:
            log_weights, _ = weigh_under_common_shock(*prior.support[:2], history)
            weights = normalised(log_weights).T

        planned = gains = None
        if self.mapping.index is None:
            plans = (self.mapping.plan(draws[i, free], rules) for i in range(len(drawn_belief)))
            planned = np.array([plan(round_, memory.take(free)) for plan in plans])
        if with_gains:
            gains = (pull_gain if self.earn == "all" else reads_good)(draws, drawn_belief)
        lessons = None
        if learner.looks_ahead:
            lessons = two_state_lessons(transposed(points), belief.T, rules.see)
        by_state = np.c_[1 - p_good, p_good]
        mean = map_parameters(lambda values: values.mean(axis=0), draws)
        return Evaluation(
            indices, weights, drawn_indices, by_state, gains, {}, mean, planned, lessons
        )

    def standing(self, fitted: Fitted, belief: Float[np.ndarray, "arm state"]) -> Standing:
        return Standing({"p_good": belief[:, 1]}, is_lapsed=np.array([True, False]))

    def _n_draws(self, history: History, noisy: bool) -> int:
        if self.mapping.index is None:
            return _OPTIMAL_DRAWS
        cost_of_filter = len(history.acted) // _READINGS_PER_ARM_COST if noisy else 0
        return affordable_draws(max(history.n_arms, cost_of_filter))

    def _beliefs_and_indices(
        self, points: Arms, history: History, memory: Memory, occasion: Occasion
    ) -> tuple[Float[np.ndarray, "point arm"], Float[np.ndarray, "point arm"]]:
        """The indices are NaN under the optimal policy."""
        n_points, n_arms = points.p01.shape
        at_last_reading = filter_history(points, history).at_last_reading if points.noisy else None
        belief, index = np.full((2, n_points, n_arms), np.nan)

        def fill(arms: slice) -> None:
            filtered = None if at_last_reading is None else at_last_reading[:, arms]
            belief[:, arms] = belief_from(points[:, arms], memory.take(arms), 0, filtered)
            if self.mapping.index:
                index[:, arms] = self.ranker(points[:, arms])(belief[:, arms], occasion.shown[arms])

        # A user's policy takes whole systems.
        in_threads(fill, blocks(n_arms, n_arms if self.mapping.own else CACHE_ENTRIES // n_points))
        return belief, index

    def ranker(self, assumed: Arms, budget: Budget | None = None) -> Ranker:
        index = self.mapping.require_index("this")
        return lambda belief, shown: index(assumed, ranked_belief(belief, shown, self.earn))

    def reward(self, state: Ints, reading: Ints, action: Ints) -> Floats:
        return state if self.earn == "all" else (action > 0) & (reading == 1)

    def for_arms(self, arms: np.ndarray) -> TwoStateGoal:
        return self

    def untried(self, fitted: Fitted) -> list[Untried]:
        return untried_states(fitted.log) if fitted.method.prior.reacts_to_pulls else []

    def doubts_on_list(self, fitted: Fitted, belief: np.ndarray, listed: np.ndarray) -> list[str]:
        return []
