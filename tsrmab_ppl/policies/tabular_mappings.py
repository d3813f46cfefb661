"""Policy mappings for tabular arms: from known or drawn parameters to each arm's priority.

With costs, a priority has a last axis of actions: it is each one's gain over rest.

A built-in policy gives every state a priority, as if states were seen. Where a state is hidden or
unread, an arm's priority is their average under its belief: sum over s of belief[s] priority[s].
That is the QMDP rule (Littman, Cassandra and Kaelbling, 1995), applied to an index. It gives no
weight to what a pull would reveal, and need not, since a reading here does not depend on a pull.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..base.arrays import Array, Floats
from ..base.checks import as_choice, as_numbers
from ..base.fingerprints import Fingerprints, fingerprints_of, probes, summary_of_values
from ..model.actions import Costs
from ..model.arms import for_each_arm, require_two_actions
from ..model.chains import Chains, draw_states
from ..model.tabular_arms import Rewards, TabularArms, Transitions, chains_of_tabular, with_rewards
from .budget import Budget, as_budget_of
from .horizon import Horizon
from .knapsack import ROUNDING
from .lagrangian import find_price, gains_over_rest
from .own import check_priorities
from .ranking import settle
from .relaxation import relax
from .tabular_index import as_discount, indices_of_draws, whittle_index

TabularPolicy: TypeAlias = str | Callable[[TabularArms, np.ndarray], ArrayLike]
"""A name, or a function from the arms and their states to their priorities. If the states are
hidden, it is given the beliefs by (arm, state). With costs it gives gains by (arm, action)."""

Known: TypeAlias = np.ndarray
"""States by (run, arm), or beliefs by (run, arm, state)."""

POLICY_NAMES = ("whittle", "lp-priority", "id", "myopic", "random", "lagrangian", "lp-update")


class _Default(str):
    """Equal to its text, but told by its type from a choice that the user made."""


DEFAULT_POLICY = _Default("whittle")
"""With costs, it stands for "lagrangian"."""

_LARGEST_PRIORITY = 1e100
_PROBED_ROUNDS = 16
"""Part of the recipe of saved fingerprints, so it must not change."""


class Plans(NamedTuple):
    """For a batch of systems."""

    chains: Chains
    table: Float[np.ndarray, "system arm state *action"]
    """Each state's priority; for "id", its probability of asking for a pull, or for each action."""
    n_not_indexable: Int[np.ndarray, " system"]


@dataclass(frozen=True)
class TabularMapping:
    """A checked policy, with the rewards and the budget that it plans for."""

    policy: TabularPolicy
    rewards: Rewards
    budget: float
    discount: float
    costs: Costs | None = None
    horizon: int | None = None
    """The rounds of an episode."""

    def __post_init__(self) -> None:
        if isinstance(self.policy, _Default):
            vars(self).update(policy="whittle" if self.costs is None else "lagrangian")
        if not callable(self.policy):
            as_choice("policy", self.policy, POLICY_NAMES)
        if as_discount(self.discount) != 1 and self.policy not in ("whittle", "lagrangian"):
            raise ValueError(
                f"discount applies to policy 'whittle' or 'lagrangian', not to {self.name!r}"
            )
        n_actions = self.rewards.shape[1]
        if self.policy in ("whittle", "lp-priority"):
            require_two_actions(f"the index of policy {self.name!r}", n_actions)
        require_costs(self.costs, n_actions)
        if self.policy == "lp-priority" and self.costs is not None:
            raise ValueError(
                "policy 'lp-priority' ranks pulls that cost the same; use 'lagrangian'"
            )
        if self.policy == "lp-update" and self.horizon is None:
            raise ValueError(
                "policy 'lp-update' plans to the end of an episode, so it needs an episode_length; "
                "without resets, use 'lagrangian'"
            )

    @cached_property
    def spending(self) -> Budget:
        return as_budget_of(self.budget, len(self.rewards), self.costs)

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
        arms = TabularArms(
            weights / weights.sum(axis=-1, keepdims=True), self.rewards, costs=self.costs
        )
        states = (probes(_PROBED_ROUNDS, n_arms) * n_states).astype(int)
        try:
            first, second = (
                summary_of_values([np.array(function(arms, row.copy()), float) for row in states])
                for _ in range(2)
            )
        except Exception:  # A user's function can fail in any way.
            return None
        return first if first == second else None

    def require_index(self, learner: object) -> None:
        if self.policy in ("id", "random"):
            raise ValueError(
                f"learner {learner!r} needs an index, and policy {self.policy!r} draws lots"
            )

    def plan_known(self, arms: TabularArms) -> Plans:
        """Known arms must be indexable, for the Whittle policy."""
        if self.policy == "whittle":
            table = self._from_index(settle(whittle_index(arms, self.discount)))
            return Plans(chains_of_tabular(arms)[None], table[None], np.zeros(1, dtype=int))
        return self.plan(chains_of_tabular(arms)[None])

    def plan(self, chains: Chains) -> Plans:
        """A drawn arm that is not indexable is ranked by the prices at which its states first
        turn to rest, and is counted."""
        transitions = for_each_arm(chains)["transitions"]
        n_not_indexable = np.zeros(len(transitions), dtype=int)
        if self.policy == "whittle":
            index, has_index = indices_of_draws(transitions, self.rewards, self.discount)
            table = self._from_index(settle(index))
            return Plans(chains, table, (~has_index).sum(axis=1))
        if self.policy in ("myopic", "lagrangian"):
            gains = gains_over_rest(transitions, self.rewards, self.next_values(transitions))
            table = self._from_gains(gains)
        elif self.policy in ("lp-priority", "id"):
            solved = [
                relax(system, self.rewards, self.budget, self.costs) for system in transitions
            ]
            table = np.array([x.advantage for x in solved])
            if self.policy == "id":
                table = self._from_gains(np.array([x.action_probability for x in solved]))
        else:
            table = self.blank_table(len(transitions))
        return Plans(chains, np.asarray(settle(table)), n_not_indexable)

    def next_values(self, systems: Transitions) -> Float[np.ndarray, "*system arm state"]:
        """What each state is worth in the next round. The myopic policy looks no further."""
        if self.policy == "myopic":
            return self.rewards[:, 0]
        return find_price(systems, self.rewards, self.costs, self.budget, self.discount).values

    def blank_table(self, n_systems: int) -> np.ndarray:
        return self._from_gains(np.zeros((n_systems, *self.rewards.swapaxes(1, 2).shape)))

    def _from_gains(self, by_action: np.ndarray) -> np.ndarray:
        return by_action[..., 1] if self.costs is None else by_action

    def _from_index(self, index: Array) -> np.ndarray:
        """With costs, a pull's index is its gain."""
        if self.costs is None:
            return np.asarray(index)
        return np.stack([np.zeros(index.shape), finite_index(np.asarray(index), self.rewards)], -1)

    def priority(
        self, plans: Plans, known: Known, lots: Float[np.ndarray, "run arm"], round_: int = 0
    ) -> Float[np.ndarray, "run arm *action"]:
        """`plans` has one system for all runs, or one for each. `lots` are uniform numbers."""
        if callable(self.policy):
            return self._own_priority(self.policy, plans, known)
        if self.policy == "random":
            return self.spending.at_random(lots)
        if self.policy == "lp-update":
            return self._replanned(plans, known, round_)
        n_arms = known.shape[1]
        if known.ndim == 2:
            in_state = plans.table[np.arange(len(plans.table))[:, None], np.arange(n_arms), known]
        elif self.costs is None:
            in_state = np.asarray(settle(average_priority(plans.table, known)))
        else:
            in_state = np.asarray(settle((known[..., None] * plans.table).sum(axis=-2)))
        return self._in_order_of_id(in_state, lots) if self.policy == "id" else in_state

    def _in_order_of_id(self, chances: np.ndarray, lots: np.ndarray) -> np.ndarray:
        """Each arm asks for an action, and the lower its number, the more its wish counts."""
        if self.costs is None:
            weight = lots.shape[1] - np.arange(lots.shape[1], dtype=float)
            return np.where(lots < chances, weight, -weight)
        wishes = draw_states(chances, lots)
        fits = self.spending.spent(wishes).cumsum(axis=1) <= self.budget * (1 + ROUNDING)
        return self.spending.wishing_for(wishes * fits)

    def _replanned(self, plans: Plans, known: Known, round_: int) -> np.ndarray:
        assert self.horizon
        beliefs = known if known.ndim == 3 else np.eye(plans.chains.n_states)[known]
        systems = for_each_arm(plans.chains)["transitions"]
        gains = [
            Horizon(system, self.rewards, self.costs, self.budget).gains(own, self.horizon - round_)
            for system, own in zip(systems, np.split(beliefs, len(systems)), strict=True)
        ]
        return np.asarray(settle(self._from_gains(np.concatenate(gains))))

    def _own_priority(
        self, function: Callable[[TabularArms, np.ndarray], ArrayLike], plans: Plans, known: Known
    ) -> np.ndarray:
        systems = [
            with_rewards(plans.chains[i], self.rewards, self.costs) for i in range(len(plans.table))
        ]
        rows = [function(arms, row.copy()) for row, arms in zip(known, itertools.cycle(systems))]
        priority = as_numbers(f"the result of policy {self.name}", rows)
        shape = self.rewards.shape[: 1 if self.costs is None else 2]
        if priority.shape[1:] != shape:
            what = "one priority per arm" if self.costs is None else "a gain by arm and action"
            raise ValueError(
                f"policy {self.name} must return {what}, shape {shape}, not {priority.shape[1:]}"
            )
        check_priorities(priority)
        if self.costs is not None:
            priority = priority.clip(-_LARGEST_PRIORITY, _LARGEST_PRIORITY)
            priority = priority - priority[..., :1]
        return np.asarray(settle(priority))


def require_costs(costs: Costs | None, n_actions: int) -> None:
    if costs is None and n_actions > 2:
        raise ValueError(
            f"with {n_actions} actions, a budget needs the cost of each: give costs= (in the "
            "command, --cost)"
        )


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
    return gains_over_rest(transitions, rewards, rewards[:, 0])[..., 1]
