"""Policy mappings: from known or drawn transitions to each arm's priority in each state."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ..base.checks import as_choice, as_numbers
from ..base.fingerprints import Fingerprints, fingerprints_of, probes, summary_of_values
from ..policies.own import check_priorities
from ..policies.ranking import settle
from .arms import Arms, Rewards, Transitions
from .relaxation import relax
from .whittle import as_discount, sweep_prices, whittle_index

TabularPolicy: TypeAlias = str | Callable[[Arms, np.ndarray], ArrayLike]
"""A name, or a function from the arms and their states to their priorities."""

POLICY_NAMES = ("whittle", "lp-priority", "id", "myopic", "random")
_STAND_IN_DISCOUNT = 0.99
"""For a drawn arm with several recurrent classes, which has no index for average reward."""
_PROBED_ROUNDS = 16
"""Part of the recipe of saved fingerprints, so it must not change."""


class Plans(NamedTuple):
    """For a batch of systems."""

    transitions: Float[np.ndarray, "system arm action state next_state"]
    table: Float[np.ndarray, "system arm state"]
    """Each state's priority; for "id", its probability of asking for a pull."""
    n_not_indexable: Int[np.ndarray, " system"]


@dataclass(frozen=True)
class TabularMapping:
    """A checked policy, with the rewards and the budget that it plans for."""

    policy: TabularPolicy
    rewards: Rewards
    budget: int
    discount: float

    def __post_init__(self) -> None:
        if not callable(self.policy):
            as_choice("policy", self.policy, POLICY_NAMES)
        if as_discount(self.discount) != 1 and self.policy != "whittle":
            raise ValueError(f"discount applies to policy 'whittle', not to {self.name!r}")

    @property
    def name(self) -> str:
        policy = self.policy
        return policy if isinstance(policy, str) else getattr(policy, "__name__", "function")

    @property
    def fingerprints(self) -> Fingerprints | None:
        if not callable(self.policy):
            return None
        return fingerprints_of(self.policy) | {"values": self._values_of(self.policy)}

    def _values_of(self, function: Callable[[Arms, np.ndarray], ArrayLike]) -> list[float] | None:
        """None if it fails on made-up arms, or if it does not give the same answer twice."""
        n_arms, n_actions, n_states = self.rewards.shape
        weights = probes(n_arms, n_actions, n_states, n_states)
        arms = Arms(weights / weights.sum(axis=-1, keepdims=True), self.rewards)
        states = (probes(_PROBED_ROUNDS, n_arms) * n_states).astype(int)
        try:
            first, second = (
                summary_of_values([np.array(function(arms, row.copy()), float) for row in states])
                for _ in range(2)
            )
        except Exception:  # A user's function can fail in any way.
            return None
        return first if first == second else None

    def plan_known(self, arms: Arms) -> Plans:
        """Known arms must be indexable, for the Whittle policy."""
        if self.policy == "whittle":
            table = settle(whittle_index(arms, self.discount))
            return Plans(arms.transitions[None], np.asarray(table)[None], np.zeros(1, dtype=int))
        return self.plan(arms.transitions[None])

    def plan(self, transitions: Transitions) -> Plans:
        """A drawn arm that is not indexable is ranked by the prices at which its states first
        turn to rest, and is counted."""
        n_systems, n_arms, _, n_states, _ = transitions.shape
        table = np.zeros((n_systems, n_arms, n_states))
        n_not_indexable = np.zeros(n_systems, dtype=int)
        if self.policy == "whittle":
            table, has_index = indices_of_draws(transitions, self.rewards, self.discount)
            n_not_indexable = (~has_index).sum(axis=1)
        elif self.policy == "myopic":
            table = myopic_gain(transitions, self.rewards)
        elif self.policy in ("lp-priority", "id"):
            for number, system in enumerate(transitions):
                solved = relax(system, self.rewards, self.budget)
                table[number] = solved.pull_probability if self.policy == "id" else solved.advantage
        return Plans(transitions, np.asarray(settle(table)), n_not_indexable)

    def priority(
        self, plans: Plans, states: Int[np.ndarray, "run arm"], lots: Float[np.ndarray, "run arm"]
    ) -> Float[np.ndarray, "run arm"]:
        """`plans` has one system for all runs, or one for each. `lots` are uniform numbers."""
        if callable(self.policy):
            return self._own_priority(self.policy, plans, states)
        if self.policy == "random":
            return lots
        n_arms = states.shape[1]
        system = np.arange(len(plans.table))[:, None]
        in_state = plans.table[system, np.arange(n_arms), states]
        if self.policy != "id":
            return in_state
        # Each arm asks for an action, and the lower its number, the more its wish counts.
        weight = n_arms - np.arange(n_arms, dtype=float)
        asks_for_pull = lots < in_state
        return np.where(asks_for_pull, weight, -weight)

    def _own_priority(
        self, function: Callable[[Arms, np.ndarray], ArrayLike], plans: Plans, states: np.ndarray
    ) -> np.ndarray:
        systems = [Arms(transitions, self.rewards) for transitions in plans.transitions]
        rows = [function(arms, row.copy()) for row, arms in zip(states, itertools.cycle(systems))]
        priority = as_numbers(f"the result of policy {self.name}", rows)
        if priority.shape != states.shape:
            raise ValueError(
                f"policy {self.name} must return one priority per arm, shape {states.shape[1:]}, "
                f"not {priority.shape[1:]}"
            )
        check_priorities(priority)
        return np.asarray(settle(priority))


def indices_of_draws(
    transitions: Transitions, rewards: Rewards, discount: float
) -> tuple[Float[np.ndarray, "*batch arm state"], Bool[np.ndarray, "*batch arm"]]:
    """A ranking for every arm, and whether it is a true Whittle index."""
    indices, is_indexable, is_multichain = sweep_prices(transitions, rewards, discount)
    if is_multichain.any():
        own_rewards = np.broadcast_to(rewards, transitions.shape[:-1])[is_multichain]
        stand_in = sweep_prices(transitions[is_multichain], own_rewards, _STAND_IN_DISCOUNT)
        indices[is_multichain] = stand_in.indices
    return indices, is_indexable & ~is_multichain


def myopic_gain(
    transitions: Transitions, rewards: Rewards
) -> Float[np.ndarray, "*batch arm state"]:
    """What a pull adds to this round's reward, and to the next one's at rest."""
    shift = transitions[..., 1, :, :] - transitions[..., 0, :, :]
    return rewards[:, 1] - rewards[:, 0] + (shift @ rewards[:, 0, :, None])[..., 0]
