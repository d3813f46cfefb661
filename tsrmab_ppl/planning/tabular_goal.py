"""The goal of tabular arms: as much of their stated rewards as can be had."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, cast

import jax
import numpy as np
from jaxtyping import Float

from ..base.arrays import Array, Floats, Ints, blocks, concatenated
from ..control.learners import Learner, Lessons, tabular_lessons
from ..inference.checks.tabular_doubts import (
    doubt_on_final_states,
    doubt_on_own_rows,
    is_trapping,
    untried_by_all,
)
from ..inference.fit import affordable_draws
from ..inference.fitted import Fitted
from ..inference.untried import Untried
from ..model.arms import for_each_arm, shape_of
from ..model.chains import Chains
from ..model.history import History, action_labels
from ..model.state_labels import StateOrder, warn_if_unmatched
from ..model.tabular_arms import Rewards, as_rewards, rewards_at
from ..model.tabular_history import state_labels
from ..policies.budget import Budget
from ..policies.tabular_index import indices_of_draws
from ..policies.tabular_mappings import TabularMapping, average_priority, finite_index, myopic_gain
from ..priors.checked import CheckedPrior
from ..priors.tabular import labels_of_prior
from .goal import Evaluation, Occasion, Ranker, Standing, at_their_start

_ENTRIES_AT_ONCE = 2**22
"""Of drawn transitions, which bounds the memory."""
_MOST_DRAWS = 1000


def rewards_for(rewards: object, history: History, prior: CheckedPrior, n_states: int) -> Rewards:
    """Checked, and matched to the history's states by any labels."""
    if rewards is None:
        raise ValueError(
            "tabular arms earn by their rewards, so give rewards=, such as [0, 0.5, 1]"
        )
    names = state_labels(history, n_states)
    known = labels_of_prior(prior.program) if isinstance(names, range) else cast(list[str], names)
    order = StateOrder(known, action_labels(history))
    checked = as_rewards(
        order.vectors("rewards", rewards), (history.n_arms, prior.outline.n_actions, n_states)
    )
    warn_if_unmatched("rewards", order.names, known)
    return checked


@dataclass(frozen=True)
class TabularGoal:
    mapping: TabularMapping

    columns: ClassVar[tuple[str, ...]] = (
        "pull", "state", "p_state", "index", "score", "p_indexable", "pulls",
    )  # fmt: skip

    def evaluate(
        self,
        fitted: Fitted,
        occasion: Occasion,
        learner: type[Learner],
        rng: np.random.Generator,
        with_gains: bool,
    ) -> Evaluation:
        method, fit, history = fitted
        prior, rewards = method.prior, self.mapping.rewards

        by_block: list[Lessons] = []

        def evaluate_some(n_draws: int) -> tuple[Array, ...]:
            draws = at_their_start(fit.sample(n_draws, rng), prior, history, None)
            when = occasion.episode, int(occasion.turn.time)
            belief = prior.family.belief_in_round(draws, history, *when)
            by_state, has_index = self._indices(draws)
            gains = myopic_gain(for_each_arm(draws)["transitions"], rewards)
            if learner.looks_ahead:
                by_block.append(tabular_lessons(draws, belief))
            return (
                average_priority(by_state, belief),
                average_priority(gains, belief),
                belief.sum(axis=0, keepdims=True),
                has_index,
            )

        parts = blocks(affordable_draws(prior.size, _MOST_DRAWS), _ENTRIES_AT_ONCE // prior.size)
        indices, gains, beliefs, has_index = concatenated(
            evaluate_some(part.stop - part.start) for part in parts
        )
        belief = beliefs.sum(axis=0) / len(indices)
        columns = {"p_indexable": has_index.mean(axis=0)}
        lessons = jax.tree.map(lambda *x: np.concatenate(x, -1), *by_block) if by_block else None
        return Evaluation(
            indices, 1 / len(indices), indices, belief, gains, columns, fit.mean(), None, lessons
        )

    def standing(self, fitted: Fitted, belief: Float[np.ndarray, "arm state"]) -> Standing:
        rewards = self.mapping.rewards
        columns = {
            "state": np.array(state_labels(fitted.log, belief.shape[1]))[belief.argmax(axis=1)],
            "p_state": belief.max(axis=1),
        }
        at_best = rewards.max(axis=1)
        is_past_help = is_trapping(fitted.fit.mean()) & (at_best <= rewards[:, 0])
        is_finished = np.isclose((belief * is_past_help).sum(axis=1), 1, rtol=0, atol=1e-12)
        return Standing(
            columns, at_best < at_best.max(axis=1, keepdims=True), is_finished, is_past_help
        )

    def _indices(self, chains: Chains) -> tuple[Float[np.ndarray, "*batch arm state"], np.ndarray]:
        """With whether each arm's is a true Whittle index; NaN under the myopic policy."""
        transitions, rewards = for_each_arm(chains)["transitions"], self.mapping.rewards
        if self.mapping.policy == "myopic":
            return myopic_gain(transitions, rewards), np.full(shape_of(chains), np.nan)
        by_state, has_index = indices_of_draws(transitions, rewards, self.mapping.discount)
        return finite_index(by_state, rewards), has_index

    def ranker(self, assumed: Chains, budget: Budget) -> Ranker:
        by_state, _ = self._indices(assumed)
        return lambda belief, shown: average_priority(by_state, belief)

    def reward(self, state: Ints, reading: Ints, action: Ints) -> Floats:
        return rewards_at(self.mapping.rewards, state, action)

    def for_arms(self, arms: np.ndarray) -> TabularGoal:
        rewards, costs = self.mapping.rewards, self.mapping.costs
        costs = None if costs is None else costs[arms]
        return TabularGoal(replace(self.mapping, rewards=rewards[arms], costs=costs))

    def untried(self, fitted: Fitted) -> list[Untried]:
        return untried_by_all(fitted.log, fitted.fit.mean())

    def doubts_on_list(self, fitted: Fitted, belief: np.ndarray, listed: np.ndarray) -> list[str]:
        mean = fitted.fit.mean()
        doubts = [doubt_on_final_states(fitted.log, mean)]
        if fitted.method.prior.independent:
            doubts.append(doubt_on_own_rows(fitted.log, mean, belief.argmax(axis=1), listed))
        return doubts
