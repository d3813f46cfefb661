"""Policy mappings for tabular arms: from known or drawn parameters to each arm's priority.

A built-in policy gives every state a priority, as if states were seen. Where a state is hidden or
unread, an arm's priority is their average under its belief: sum over s of belief[s] priority[s].
That is the QMDP rule (Littman, Cassandra and Kaelbling, 1995), applied to an index. It gives no
weight to what a pull would reveal, and need not, since a reading here does not depend on a pull.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..base.arrays import Array, Floats
from ..base.checks import as_choice, as_numbers
from ..base.fingerprints import Fingerprints, fingerprints_of, probes, summary_of_values
from ..model.arms import for_each_arm
from ..model.chains import Chains
from ..model.tabular_arms import Rewards, TabularArms, Transitions, chains_of_tabular, with_rewards
from .own import check_priorities
from .ranking import settle
from .relaxation import relax
from .tabular_index import as_discount, indices_of_draws, whittle_index

TabularPolicy: TypeAlias = str | Callable[[TabularArms, np.ndarray], ArrayLike]
"""A name, or a function from the arms and their states to their priorities. If the states are
hidden, it is given the beliefs by (arm, state)."""

Known: TypeAlias = np.ndarray
"""States by (run, arm), or beliefs by (run, arm, state)."""

POLICY_NAMES = ("whittle", "lp-priority", "id", "myopic", "random")
_LARGEST_PRIORITY = 1e100
_PROBED_ROUNDS = 16
"""Part of the recipe of saved fingerprints, so it must not change."""


class Plans(NamedTuple):
    """For a batch of systems."""

    chains: Chains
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

    def _values_of(
        self, function: Callable[[TabularArms, np.ndarray], ArrayLike]
    ) -> list[float] | None:
        """None if it fails on made-up arms, or if it does not give the same answer twice."""
        n_arms, n_actions, n_states = self.rewards.shape
        weights = probes(n_arms, n_actions, n_states, n_states)
        arms = TabularArms(weights / weights.sum(axis=-1, keepdims=True), self.rewards)
        states = (probes(_PROBED_ROUNDS, n_arms) * n_states).astype(int)
        try:
            first, second = (
                summary_of_values([np.array(function(arms, row.copy()), float) for row in states])
                for _ in range(2)
            )
        except Exception:  # A user's function can fail in any way.
            return None
        return first if first == second else None

    def plan_known(self, arms: TabularArms) -> Plans:
        """Known arms must be indexable, for the Whittle policy."""
        if self.policy == "whittle":
            table = settle(whittle_index(arms, self.discount))
            return Plans(
                chains_of_tabular(arms)[None], np.asarray(table)[None], np.zeros(1, dtype=int)
            )
        return self.plan(chains_of_tabular(arms)[None])

    def plan(self, chains: Chains) -> Plans:
        """A drawn arm that is not indexable is ranked by the prices at which its states first
        turn to rest, and is counted."""
        transitions = for_each_arm(chains)["transitions"]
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
        return Plans(chains, np.asarray(settle(table)), n_not_indexable)

    def priority(
        self, plans: Plans, known: Known, lots: Float[np.ndarray, "run arm"]
    ) -> Float[np.ndarray, "run arm"]:
        """`plans` has one system for all runs, or one for each. `lots` are uniform numbers."""
        if callable(self.policy):
            return self._own_priority(self.policy, plans, known)
        if self.policy == "random":
            return lots
        n_arms = known.shape[1]
        if known.ndim == 3:
            in_state = np.asarray(settle(average_priority(plans.table, known)))
        else:
            in_state = plans.table[np.arange(len(plans.table))[:, None], np.arange(n_arms), known]
        if self.policy != "id":
            return in_state
        # Each arm asks for an action, and the lower its number, the more its wish counts.
        weight = n_arms - np.arange(n_arms, dtype=float)
        asks_for_pull = lots < in_state
        return np.where(asks_for_pull, weight, -weight)

    def _own_priority(
        self, function: Callable[[TabularArms, np.ndarray], ArrayLike], plans: Plans, known: Known
    ) -> np.ndarray:
        systems = [with_rewards(plans.chains[i], self.rewards) for i in range(len(plans.table))]
        rows = [function(arms, row.copy()) for row, arms in zip(known, itertools.cycle(systems))]
        priority = as_numbers(f"the result of policy {self.name}", rows)
        if priority.shape != known.shape[:2]:
            raise ValueError(
                f"policy {self.name} must return one priority per arm, shape {known.shape[1:2]}, "
                f"not {priority.shape[1:]}"
            )
        check_priorities(priority)
        return np.asarray(settle(priority))


def average_priority(by_state: Float[np.ndarray, "*batch arm state"], belief: Array) -> Floats:
    """An index can be infinite, and its mean must not be."""
    return (belief * by_state.clip(-_LARGEST_PRIORITY, _LARGEST_PRIORITY)).sum(axis=-1)


def finite_index(index: np.ndarray, rewards: Rewards) -> np.ndarray:
    """Capped at a million times the largest reward, so that it has a spread over draws."""
    largest = 1e6 * np.abs(rewards).max()
    return index.clip(-largest, largest)


def myopic_gain(
    transitions: Transitions, rewards: Rewards
) -> Float[np.ndarray, "*batch arm state"]:
    """What a pull adds to this round's reward, and to the next one's at rest."""
    shift = transitions[..., 1, :, :] - transitions[..., 0, :, :]
    return rewards[:, 1] - rewards[:, 0] + (shift @ rewards[:, 0, :, None])[..., 0]
