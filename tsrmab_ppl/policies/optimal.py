"""The optimal policy for one episode, by backward induction over the joint state of all arms:

    V_t(state) = max over choices of [reward + E V_{t+1}(next state)],    V_L = 0.

If every state is seen, that is a Markov decision process on 2**K states. If only pulls show a state
it is a POMDP, whose belief state is the arms' memories.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from functools import reduce
from typing import Any

import numpy as np
from jaxtyping import Float

from ..base.arrays import Array, Mask
from ..model.arms import Arms, active_chain, initial_belief
from ..model.belief import settling_time
from ..model.memory import READ_AT_REST, UNREAD, Memory, belief_from, every_memory
from ..model.rules import Rules
from .ranking import settle

MOST_STATES = 20_000_000
MOST_TRANSITIONS = 1_000_000_000

# A resting arm's *slot* is 0 if it has had no reading in this episode, and otherwise
# 1 + 2 * rest + last. So an arm that was pulled in the last round is in slot 1 or 2.
_UNREAD_SLOT = 0
_JUST_PULLED_SLOTS = np.array([1, 2])


def optimal_plan(arms: Arms, rules: Rules) -> OptimalPlan:
    return _AllSeenPlan(arms, rules) if rules.see == "all" else _PartlySeenPlan(arms, rules)


def require_plannable(rules: Rules) -> None:
    """Refuse a problem that is too large, before any work. The counts are in logs, being huge."""
    n_arms, budget, rounds = rules.n_arms, rules.budget, rules.episode_length
    if rounds is None:
        raise ValueError(
            "policy 'optimal' plans to the end of an episode, so it needs an episode_length; "
            "use 'whittle' for a system that never resets"
        )
    log_choices = (
        math.lgamma(n_arms + 1) - math.lgamma(budget + 1) - math.lgamma(n_arms - budget + 1)
    )
    if rules.see == "all":
        log_states = n_arms * math.log(2) + math.log(rounds)
        log_branches = log_choices + math.log(n_arms)
    else:
        log_branches = log_choices + budget * math.log(2)
        slots_by_round = 2.0 * np.arange(min(rounds, MOST_STATES // 2)) + 1
        log_states = log_branches + np.logaddexp.reduce((n_arms - budget) * np.log(slots_by_round))
    log_transitions = log_states + log_branches
    if log_states > math.log(MOST_STATES) or log_transitions > math.log(MOST_TRANSITIONS):
        raise ValueError(
            f"policy 'optimal' for {n_arms} arms, budget {budget} and {rounds} rounds has "
            f"about {_scientific(log_states)} belief states and {_scientific(log_transitions)} "
            f"transitions; the limits are {MOST_STATES:,} and {MOST_TRANSITIONS:,}. Use 'whittle'"
        )


def _scientific(log_size: float) -> str:
    exponent, fraction = divmod(log_size / math.log(10), 1)
    return f"{10**fraction:.1f}e{exponent:.0f}"


class OptimalPlan(ABC):
    """The optimal policy for known arms."""

    value: float
    """Its expected reward in an episode."""

    def __init__(self, arms: Arms, rules: Rules) -> None:
        self._arms = range(arms.n_arms)
        self._rounds = rules.episode_length or 0
        self._all_earn = rules.earn == "all"
        self._choices = list(itertools.combinations(self._arms, rules.budget))
        self._masks = np.array([np.isin(self._arms, choice) for choice in self._choices])

    @abstractmethod
    def __call__(self, round_: int, memory: Memory) -> Mask:
        """Mark the arms to pull."""


class _AllSeenPlan(OptimalPlan):
    """The value function is an array with an axis of length 2 for each arm."""

    def __init__(self, arms: Arms, rules: Rules) -> None:
        super().__init__(arms, rules)
        states = np.moveaxis(np.indices((2,) * arms.n_arms), 0, -1)
        p_good_next = np.array([[arms.p01, arms.p11], active_chain(arms)])  # (pulled, state, arm)
        value = np.zeros(states.shape[:-1])
        self._best_choice: list[np.ndarray] = []
        for _ in range(self._rounds):
            action_values = []
            for mask in self._masks:
                reward = states @ (mask | self._all_earn).astype(int)
                future = _after_moves(value, p_good_next[mask.astype(int), :, self._arms])
                action_values.append(reward + future)
            self._best_choice.insert(0, np.argmax(settle(np.array(action_values)), axis=0))
            value = np.max(action_values, axis=0)
        self.value = float(_after_moves(value, initial_belief(arms)[:, None]).item())

    def __call__(self, round_: int, memory: Memory) -> Mask:
        if np.any((memory.last < READ_AT_REST) | (memory.rest > 0)):
            raise ValueError(
                "policy 'optimal' with see='all' needs this round's reading of every arm"
            )
        states = tuple(np.moveaxis(np.asarray(memory.last) - READ_AT_REST, -1, 0))
        return self._masks[self._best_choice[round_][states]]


def _after_moves(value: np.ndarray, p_good_next: Float[Array, "arm state"]) -> np.ndarray:
    """E value(next states), by present states. Each arm's axis is summed out in turn."""
    for p_good in p_good_next:
        value = np.tensordot(value, np.array([1 - p_good, p_good]), (0, 0))
    return value


class _PartlySeenPlan(OptimalPlan):
    """After a round, the pulled arms are in one of two slots, and only the others need more.

    So the value function is one dense array for each round and last choice, with an axis per arm.
    """

    def __init__(self, arms: Arms, rules: Rules) -> None:
        super().__init__(arms, rules)
        self._beliefs = belief_from(arms, every_memory(self._rounds))
        self._longest_rest = np.minimum(settling_time(arms), self._rounds - 1).astype(int)
        self._values: dict[int, list[np.ndarray]] = {}
        for round_ in range(self._rounds - 1, 0, -1):
            self._values[round_] = [self._solve(round_, choice) for choice in self._choices]
        all_unread = [np.array(_UNREAD_SLOT)] * arms.n_arms
        self.value = float(np.max(self._action_values(0, all_unread)))

    def __call__(self, round_: int, memory: Memory) -> Mask:
        if memory.blind is not None or np.any(memory.last > UNREAD):
            raise ValueError(
                "policy 'optimal' plans for arms that are read exactly when pulled; use 'whittle'"
            )
        slot_if_read = 1 + 2 * np.minimum(memory.rest, self._longest_rest) + memory.last
        slots = np.where(memory.last == UNREAD, _UNREAD_SLOT, slot_if_read)
        values = np.stack(self._action_values(round_, list(np.moveaxis(slots, -1, 0))), axis=-1)
        return self._masks[settle(values).argmax(axis=-1)]

    def _solve(self, round_: int, last_choice: tuple[int, ...]) -> np.ndarray:
        """The value of every state that can follow a pull of the arms `last_choice`."""
        n_slots = 3 + 2 * np.minimum(round_ - 1, self._longest_rest)
        axes = [
            _JUST_PULLED_SLOTS if k in last_choice else np.arange(n_slots[k]) for k in self._arms
        ]
        best = np.zeros([len(axis) for axis in axes])
        for value in self._action_values(round_, list(np.ix_(*axes))):
            np.maximum(best, value, out=best)
        return best

    def _action_values(self, round_: int, slots: list[np.ndarray]) -> list[np.ndarray]:
        """For each choice of arms, its reward now plus the best expected reward after."""
        beliefs, slots_after_rest = [], []
        for k, slot in enumerate(slots):
            rest, last = np.divmod(slot - 1, 2)
            is_unread = slot == _UNREAD_SLOT
            if_unread = self._beliefs[UNREAD, round_, k]
            beliefs.append(np.where(is_unread, if_unread, self._beliefs[last, rest, k]))
            stays = is_unread | (rest == self._longest_rest[k])
            slots_after_rest.append(np.where(stays, slot, slot + 2))

        def expected(future: np.ndarray, index: list[Any], pulled: tuple[int, ...]) -> np.ndarray:
            """Average over the readings of the pulled arms, one arm at a time."""
            if not pulled:
                return future[tuple(index)]
            k, *others = pulled
            if_bad, if_good = (
                expected(future, [*index[:k], state, *index[k + 1 :]], tuple(others))
                for state in (0, 1)
            )
            return if_bad + beliefs[k] * (if_good - if_bad)

        futures = self._values.get(round_ + 1)
        action_values = []
        for i, choice in enumerate(self._choices):
            earners = self._arms if self._all_earn else choice
            reward = reduce(np.add, (beliefs[k] for k in earners))
            future = expected(futures[i], slots_after_rest, choice) if futures else 0
            action_values.append(reward + future)
        return action_values
