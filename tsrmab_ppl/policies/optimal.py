"""The optimal policy for one episode, by dynamic programming over belief states.

After a round, the pulled arms are in one of two known states and only the others need a belief.
So the value function is one dense array per round and choice of arms, with an axis per arm.
Along a resting arm's axis, slot 0 is "not seen in this episode" and slot `1 + 2 * rest + last`
is the memory (last, rest).
"""

import itertools
import math

import numpy as np

from ..model.arms import Arms
from ..model.arrays import Array, Mask
from ..model.belief import UNSEEN, Memory, belief, every_memory, settling_time
from ..model.rules import Rules
from .ranking import settle

MOST_STATES = 20_000_000
MOST_TRANSITIONS = 1_000_000_000


def check_size(rules: Rules) -> None:
    """Refuse a problem that is too large, before any work."""
    n_arms, budget, episode_length = rules.n_arms, rules.budget, rules.episode_length
    if episode_length is None:
        raise ValueError(
            "policy 'optimal' plans to the end of an episode, so it needs an episode_length; "
            "use 'whittle' for a system that never resets"
        )
    # In logs, because the counts can have thousands of digits.
    ways = math.lgamma(n_arms + 1) - math.lgamma(budget + 1) - math.lgamma(n_arms - budget + 1)
    branches = ways + budget * math.log(2)
    slots = 2.0 * np.arange(min(episode_length, MOST_STATES // 2)) + 1
    states = branches + np.logaddexp.reduce((n_arms - budget) * np.log(slots))
    if rules.see == "all":
        states, branches = n_arms * math.log(2) + math.log(episode_length), ways + math.log(n_arms)
    if states > math.log(MOST_STATES) or states + branches > math.log(MOST_TRANSITIONS):
        raise ValueError(
            f"policy 'optimal' for {n_arms} arms, budget {budget} and {episode_length} rounds has "
            f"about {_scientific(states)} belief states and {_scientific(states + branches)} "
            f"transitions; the limits are {MOST_STATES:,} and {MOST_TRANSITIONS:,}. Use 'whittle'"
        )


def _scientific(log_size: float) -> str:
    exponent, fraction = divmod(log_size / math.log(10), 1)
    return f"{10**fraction:.1f}e{exponent:.0f}"


class OptimalPlan:
    """The optimal policy for known `arms`. `value` is its expected reward in an episode."""

    def __init__(self, arms: Arms, rules: Rules) -> None:
        budget, episode_length, self._all_earn = (
            rules.budget,
            rules.episode_length or 0,
            rules.earn == "all",
        )
        self._arms = range(arms.n_arms)
        self._choices = list(itertools.combinations(self._arms, budget))
        self._masks = np.array([np.isin(self._arms, choice) for choice in self._choices])
        self._beliefs = belief(arms, every_memory(episode_length))
        self._longest = np.minimum(settling_time(arms), episode_length - 1).astype(int)
        self._values: dict[int, list[Array]] = {}
        for round_ in range(episode_length - 1, 0, -1):
            self._values[round_] = [self._solve(round_, choice) for choice in self._choices]
        self.value = float(max(self._action_values(0, [np.array(0)] * arms.n_arms)))

    def __call__(self, round_: int, memory: Memory) -> Mask:
        if memory.blind is not None or np.any(memory.last > UNSEEN):
            raise ValueError(
                "policy 'optimal' plans for arms that are read exactly when pulled; use 'whittle'"
            )
        seen = 1 + 2 * np.minimum(memory.rest, self._longest) + memory.last
        slots = list(np.moveaxis(np.where(memory.last == UNSEEN, 0, seen), -1, 0))
        values = np.stack(self._action_values(round_, slots), axis=-1)
        return self._masks[settle(values).argmax(axis=-1)]

    def _solve(self, round_: int, previous: tuple[int, ...]) -> Array:
        """The value of every state that can follow a pull of the arms `previous`."""
        sizes = 3 + 2 * np.minimum(round_ - 1, self._longest)
        axes = [np.array([1, 2]) if k in previous else np.arange(sizes[k]) for k in self._arms]
        best = np.zeros([len(axis) for axis in axes])
        for value in self._action_values(round_, list(np.ix_(*axes))):
            np.maximum(best, value, out=best)
        return best

    def _action_values(self, round_: int, slots: list[Array]) -> list[Array]:
        """For each choice of arms, its reward now plus the best expected reward after."""
        good, rested = [], []
        for k, slot in enumerate(slots):
            rest, last = np.divmod(slot - 1, 2)
            unseen = self._beliefs[UNSEEN, round_, k]
            good.append(np.where(slot == 0, unseen, self._beliefs[last, rest, k]))
            rested.append(np.where((slot == 0) | (rest == self._longest[k]), slot, slot + 2))

        def expected(future: Array, index: list[Array], pulled: tuple[int, ...]) -> Array:
            if not pulled:
                return future[tuple(index)]
            k = pulled[0]
            bad, fine = (
                expected(future, [*index[:k], state, *index[k + 1 :]], pulled[1:])
                for state in (0, 1)
            )
            return bad + good[k] * (fine - bad)

        futures = self._values.get(round_ + 1)
        return [
            sum(good[k] for k in (self._arms if self._all_earn else choice))
            + (expected(futures[i], rested, choice) if futures else 0)
            for i, choice in enumerate(self._choices)
        ]
