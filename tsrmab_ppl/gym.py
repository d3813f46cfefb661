"""A restless bandit as a Gymnasium environment. It needs the extra `tsrmab-ppl[gymnasium]`."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from . import tabular
from .base.checks import as_numbers, some
from .model.arms import Arms, active_chain, as_system, error_rates, initial_belief
from .model.belief import NO_READING, condition, filter_round
from .model.rules import Rules
from .tabular.arms import as_tabular, draw_states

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


class _Chains(NamedTuple):
    """Either kind of arms, as hidden chains with readings."""

    arms: tabular.Arms
    emission: Float[np.ndarray, "arm state reading"] | None = None
    """None if a reading is the state."""
    pays_reading: bool = False


def _two_state_chains(arms: Arms, earn: str) -> _Chains:
    def rows(if_bad: ArrayLike, if_good: ArrayLike) -> np.ndarray:
        """From P(good) in each state, a 2 by 2 stochastic matrix for each arm."""
        p_good = np.empty((arms.n_arms, 2))
        p_good[:, 0] = if_bad
        p_good[:, 1] = if_good
        return np.stack([1 - p_good, p_good], axis=-1)

    transitions = np.stack([rows(arms.p01, arms.p11), rows(*active_chain(arms))], axis=1)
    rewards = [[0, 1], [0, 1]] if earn == "all" else [[0, 0], [0, 1]]
    first = initial_belief(arms)
    false_good, false_bad = error_rates(arms)
    return _Chains(
        tabular.Arms(transitions, rewards, np.stack([1 - first, first], axis=-1)),
        rows(false_good, 1 - false_bad) if arms.noisy else None,
        pays_reading=earn == "pulled",
    )


class RestlessEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """An action is a mask of at most `budget` arms to pull. An episode ends by truncation.

    Args:
        arms: Two-state `Arms`, or `tabular.Arms`.
        episode_length: The rounds in an episode, or None for no end.
        earn: For two-state arms, "pulled" (the default) or "all". Tabular arms have their rewards.
        see: With "all", the observation is each arm's reading for the coming round; tabular arms
            are always seen so. With "pulled", the default for two-state arms, it is the last
            round's reading of each pulled arm, and 2 for the others.

    For two-state arms, `info["belief"]` is P(good) in the coming round under the true parameters.
    """

    def __init__(
        self,
        arms: Arms | tabular.Arms,
        budget: int,
        episode_length: int | None,
        *,
        earn: str | None = None,
        see: str | None = None,
    ) -> None:
        self._two_state: Arms | None = None
        if isinstance(arms, tabular.Arms):
            if earn is not None or see not in (None, "all"):
                raise ValueError(
                    "tabular arms earn by their own rewards and are all seen, so they take no "
                    "earn, and no see but 'all'"
                )
            self._chains = _Chains(as_tabular("arms", arms))
            self._rules = Rules(arms.n_arms, budget, episode_length, "all", "all")
        else:
            self._two_state = as_system("arms", arms)
            self._rules = Rules(
                arms.n_arms, budget, episode_length, earn or "pulled", see or "pulled"
            )
            self._chains = _two_state_chains(self._two_state, self._rules.earn)
        self._sees_all = self._rules.see == "all"
        self._arm = np.arange(arms.n_arms)
        n_values = self._chains.arms.n_states if self._sees_all else NOT_READ + 1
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
        if self._two_state:
            self._belief = initial_belief(self._two_state)
        self._enter(self._chains.arms.initial)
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
        arms = self._chains.arms
        paid_for = self._readings if self._chains.pays_reading else self._states
        reward = float(arms.rewards[self._arm, pulled, paid_for].sum())
        from_pulls = np.where(pulled, self._readings, NO_READING)
        if self._two_state:
            news = np.full_like(from_pulls, NO_READING) if self._sees_all else from_pulls
            self._belief, _ = filter_round(self._two_state, self._belief, news, pulled == 1)
        self._enter(arms.transitions[self._arm, pulled, self._states])
        self._round += 1
        observation, info = self._observe(from_pulls)
        return observation, reward, False, self._round == self._rules.episode_length, info

    def _enter(self, probabilities: Float[np.ndarray, "arm state"]) -> None:
        """Draw the states of the coming round, and what each would read."""
        self._states = draw_states(probabilities, self.np_random.random(len(self._arm)))
        self._readings = self._states
        if self._chains.emission is not None:
            emitted = self._chains.emission[self._arm, self._states]
            self._readings = draw_states(emitted, self.np_random.random(len(self._arm)))
        if self._two_state and self._sees_all:
            self._belief, _ = condition(self._two_state, self._belief, self._readings)

    def _observe(self, from_pulls: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        info = {"belief": np.array(self._belief)} if self._two_state else {}
        if self._sees_all:
            return self._readings.copy(), info
        return np.where(from_pulls == NO_READING, NOT_READ, from_pulls), info
