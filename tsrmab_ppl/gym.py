"""A restless bandit as a Gymnasium environment. It needs the extra `tsrmab-ppl[gymnasium]`."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from .base.checks import as_numbers, some
from .model.arms import (
    Arms,
    Parameters,
    as_system,
    chains_of,
    initial_belief,
)
from .model.chains import NO_READING, Belief, draw_states, first_belief, moves_from, readings_from
from .model.family import TWO_STATES, Family, ManyStates
from .model.rules import Rules
from .model.tabular_arms import TabularArms, as_tabular, chains_of_tabular, rewards_at

try:
    import gymnasium
    from gymnasium import spaces
    from gymnasium.vector.utils import batch_space
except ImportError as error:
    raise ImportError(
        "tsrmab_ppl.gym needs Gymnasium; install it with: pip install 'tsrmab-ppl[gymnasium]'"
    ) from error

__all__ = ["RestlessEnv"]

NOT_READ = 2
"""The observation of a two-state arm that was not pulled in the last round."""


class _Pulls(spaces.MultiBinary):
    """Masks of at most `budget` arms, along the last axis. A sample pulls exactly that many."""

    def __init__(self, shape: int | tuple[int, ...], budget: int) -> None:
        super().__init__(shape)
        self.budget = budget

    def sample(self, mask: object = None, probability: object = None) -> np.ndarray:
        if mask is not None or probability is not None:
            raise ValueError(
                "this space samples only uniformly, among the masks that use the budget"
            )
        order = self.np_random.random(self.shape).argsort(axis=-1)
        return (order < self.budget).astype(np.int8)

    def contains(self, x: object) -> bool:
        if not super().contains(x):
            return False
        return bool(np.all(np.count_nonzero(np.asarray(x), axis=-1) <= self.budget))


@batch_space.register(_Pulls)
def _batch_of_pulls(space: _Pulls, n: int = 1) -> _Pulls:
    """Without this, a vector of environments would sample actions that break the budget."""
    batch = _Pulls((n, *space.shape), space.budget)
    batch.seed(int(copy.deepcopy(space.np_random).integers(2**31)))
    return batch


class RestlessEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """An action is a mask of at most `budget` arms to pull. An episode ends by truncation.

    Args:
        arms: Two-state `Arms`, or `tabular.Arms`.
        episode_length: The rounds in an episode, or None for no end.
        earn: For two-state arms, "pulled" (the default) or "all". Tabular arms have their rewards.
        see: With "all", the observation is each arm's reading for the coming round; tabular arms
            are always read so. With "pulled", the default for two-state arms, it is the last
            round's reading of each pulled arm, and 2 for the others.

    For two-state arms, `info["belief"]` is P(good) in the coming round under the true parameters.
    For tabular arms with emissions, it is the distribution of each arm's hidden state.
    """

    def __init__(
        self,
        arms: Arms | TabularArms,
        budget: int,
        episode_length: int | None,
        *,
        earn: str | None = None,
        see: str | None = None,
    ) -> None:
        self._arms: Parameters
        if isinstance(arms, TabularArms):
            if earn is not None or see not in (None, "all"):
                raise ValueError(
                    "tabular arms earn by their own rewards and are all seen, so they take no "
                    "earn, and no see but 'all'"
                )
            self._rules = Rules(arms.n_arms, budget, episode_length, "all", "all")
            self._family: Family = ManyStates()
            self._arms = self._chains = chains_of_tabular(as_tabular("arms", arms))
            self._rewards = arms.rewards
            self._has_beliefs = arms.emissions is not None
        else:
            self._arms = as_system("arms", arms)
            self._rules = Rules(
                arms.n_arms, budget, episode_length, earn or "pulled", see or "pulled"
            )
            self._family = TWO_STATES
            self._chains = chains_of(self._arms)
            at_rest = [0, 1] if self._rules.earn == "all" else [0, 0]
            self._rewards = np.tile([at_rest, [0.0, 1.0]], (arms.n_arms, 1, 1))
            self._has_beliefs = True

        self._sees_all = self._rules.see == "all"
        self._arm = np.arange(arms.n_arms)
        n_values = self._chains.n_readings if self._sees_all else NOT_READ + 1
        self.observation_space = spaces.MultiDiscrete(np.full(arms.n_arms, n_values))
        self.action_space = _Pulls(arms.n_arms, self._rules.budget)
        self._round: int | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if options:
            raise ValueError(f"reset takes no options, but was given {some(list(options))}")
        super().reset(seed=seed)
        self._round = 0
        start = first_belief(self._chains)
        self._belief = initial_belief(self._arms) if isinstance(self._arms, Arms) else start
        self._enter(start)
        return self._observe(np.full(len(self._arm), NO_READING))

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._round is None or self._round == self._rules.episode_length:
            raise gymnasium.error.ResetNeeded("call reset to start an episode")
        mask = as_numbers("action", action)
        if not self.action_space.contains(mask):
            raise ValueError(
                f"action must be a 0 or 1 for each of the {len(self._arm)} arms, with at most "
                f"{self._rules.budget} ones; not {action!r}"
            )
        pulled = mask.astype(int)
        paid_for = self._readings if self._rules.earn == "pulled" else self._states
        reward = float(rewards_at(self._rewards, paid_for, pulled).sum())
        from_pulls = np.where(pulled, self._readings, NO_READING)
        if self._has_beliefs:
            if not self._sees_all:
                self._belief, _ = self._family.update(self._arms, self._belief, from_pulls)
            self._belief = self._family.advance(self._arms, self._belief, pulled == 1)
        self._enter(moves_from(self._chains, self._states, pulled))
        self._round += 1
        observation, info = self._observe(from_pulls)
        return observation, reward, False, self._round == self._rules.episode_length, info

    def _enter(self, probabilities: Belief) -> None:
        """Draw the states of the coming round, and what each would read."""
        self._states = draw_states(np.asarray(probabilities), self.np_random.random(len(self._arm)))
        self._readings = np.asarray(readings_from(self._chains, self._states, self.np_random))
        if self._has_beliefs and self._sees_all:
            self._belief, _ = self._family.update(self._arms, self._belief, self._readings)

    def _observe(self, from_pulls: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        info = {"belief": np.array(self._belief)} if self._has_beliefs else {}
        if self._sees_all:
            return self._readings.copy(), info
        return np.where(from_pulls == NO_READING, NOT_READ, from_pulls), info
