"""The goal of either kind of arm, where actions have costs: the most reward for the money.

An action's index is its gain over rest, in this round's reward and in the value of the next state:

    index[a] = sum over s of belief[s] (r[a, s] - r[0, s] + (P[a, s] - P[0, s]) . values).

The transitions P and the belief come from each draw. The values come from the posterior mean, at
the price at which its arms would spend their budget (`policies/lagrangian.py`).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..base.arrays import Array, Floats, Ints, blocks, concatenated
from ..control.learners import Learner, Lessons
from ..inference.fit import affordable_draws
from ..inference.fitted import Fitted
from ..inference.untried import Untried
from ..model.arms import Parameters, at_present, for_each_arm, of_some_arms
from ..model.family import Family
from ..model.tabular_arms import Rewards
from ..policies.budget import Budget
from ..policies.lagrangian import find_price, gains_over_rest
from .goal import Evaluation, Goal, Occasion, Ranker, Standing, at_their_start

_ENTRIES_AT_ONCE = 2**22
"""Of drawn parameters, which bounds the memory."""
_MOST_DRAWS = 1000


@dataclass(frozen=True)
class CostedGoal:
    base: Goal
    """For the same arms. It says all that does not depend on costs."""
    family: Family
    rewards: Rewards
    looks_past_next_round: bool
    """False for the myopic policy."""
    discount: float

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name in self.base.columns if name != "p_indexable")

    def _transitions(self, arms: Parameters) -> np.ndarray:
        return for_each_arm(self.family.chains(arms, self.rewards.shape[1]))["transitions"]

    def next_values(self, assumed: Parameters, budget: Budget) -> Float[np.ndarray, "arm state"]:
        """Each group with a budget of its own has a price of its own."""
        assert budget.costs is not None
        values, transitions = self.rewards[:, 0].copy(), self._transitions(assumed)
        for share in budget.shares:
            if self.looks_past_next_round and (own := share.is_member).any():
                problem = transitions[None, own], self.rewards[own], budget.costs[own], share.amount
                values[own] = find_price(*problem, self.discount).values[0]
        return values

    def evaluate(
        self,
        fitted: Fitted,
        occasion: Occasion,
        learner: type[Learner],
        rng: np.random.Generator,
        with_gains: bool,
    ) -> Evaluation:
        method, fit, history = fitted
        family, rules, free = self.family, occasion.turn.rules, occasion.free
        values = self.rewards[:, 0].copy()
        mean = at_present(fit.mean())
        if len(free):
            values[free] = self.for_arms(free).next_values(
                of_some_arms(mean, free), occasion.budget
            )
        more_reward = self.rewards[:, 1:] - self.rewards[:, :1]
        by_block: list[Lessons] = []

        def evaluate_some(n_draws: int) -> tuple[Array, ...]:
            draws = at_present(fit.sample(n_draws, rng))
            draws = at_their_start(draws, method.prior, history, rules.episode_length)
            belief = family.belief_in_round(
                draws, history, occasion.episode, int(occasion.turn.time)
            )
            after = [
                family.advance(draws, belief, np.array(action))
                for action in range(self.rewards.shape[1])
            ]
            if learner.looks_ahead:
                by_block.append(self._lessons(draws, belief, after, rules.see))
            at_rest, by_state = family.by_state(after[0]), family.by_state(belief)
            index = np.einsum("dks,kas->dka", by_state, more_reward)
            gain = index.copy()
            for action, next_belief in enumerate(after[1:]):
                shift = family.by_state(next_belief) - at_rest
                index[..., action] += np.einsum("dks,ks->dk", shift, values)
                gain[..., action] += np.einsum("dks,ks->dk", shift, self.rewards[:, 0])
            return index, gain.astype(np.float32), by_state.sum(axis=0, keepdims=True)

        size = method.prior.size
        parts = blocks(affordable_draws(size, _MOST_DRAWS), _ENTRIES_AT_ONCE // size)
        indices, gains, beliefs = concatenated(evaluate_some(x.stop - x.start) for x in parts)
        lessons = jax.tree.map(lambda *x: np.concatenate(x, -1), *by_block) if by_block else None
        belief = beliefs.sum(axis=0) / len(indices)
        return Evaluation(
            indices, 1 / len(indices), indices, belief, gains, {}, mean, None, lessons
        )

    def _lessons(self, draws: Parameters, belief: Array, after: list[Array], see: str) -> Lessons:
        """By (value, arm, action, draw)."""

        def chances(beliefs: list[Array]) -> Array:
            by_action = [self.family.reading_distribution(draws, each).T[1:] for each in beliefs]
            return np.stack(by_action, axis=2)

        if see == "pulled":
            return Lessons(chances([belief]), None)
        return Lessons(chances(after[1:]), chances(after[:1]))

    def ranker(self, assumed: Any, budget: Budget) -> Ranker:  # noqa: ANN401  # Of its family's kind.
        values = self.next_values(assumed, budget)
        gains = gains_over_rest(self._transitions(assumed), self.rewards, values)
        return lambda belief, shown: np.einsum(
            "...ks,ksa->...ka", self.family.by_state(belief), gains
        )

    def for_arms(self, arms: np.ndarray) -> CostedGoal:
        return replace(self, base=self.base.for_arms(arms), rewards=self.rewards[arms])

    def standing(self, fitted: Fitted, belief: np.ndarray) -> Standing:
        return self.base.standing(fitted, belief)

    def reward(self, state: Ints, reading: Ints, action: Ints) -> Floats:
        return self.base.reward(state, reading, action)

    def untried(self, fitted: Fitted) -> list[Untried]:
        return self.base.untried(fitted)

    def doubts_on_list(self, fitted: Fitted, belief: np.ndarray, listed: np.ndarray) -> list[str]:
        return self.base.doubts_on_list(fitted, belief, listed)
