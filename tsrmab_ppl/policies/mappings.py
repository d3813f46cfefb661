"""Policy mappings: from a system's parameters to a plan that chooses pulls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..model.arms import Arms, active_chain, long_run, start
from ..model.arrays import Floats, Mask
from ..model.belief import Memory, belief, every_memory
from ..model.identity import Marks
from .optimal import OptimalPlan, check_size
from .own import OwnPolicy
from .ranking import settle, top
from .whittle import whittle

Index: TypeAlias = Callable[[Arms, Floats], Floats]
Plan: TypeAlias = Callable[[int, Memory], Mask]
"""`plan(round, memory)` marks the arms to pull."""

_MOST_TABULATED = 20_000


def best_fixed(arms: Arms, belief: Floats) -> Floats:
    """The long-run reward of pulling an arm in every round."""
    return long_run(*active_chain(arms), start(arms)) + 0 * belief


def myopic(arms: Arms, belief: Floats) -> Floats:
    """The expected reward of pulling an arm now."""
    return belief


@dataclass(frozen=True)
class Mapping:
    """A checked policy mapping."""

    name: str
    index: Index | None
    """Priorities for any batch of NumPy input. The optimal policy has none."""
    function: OwnPolicy | None = None

    @property
    def marks(self) -> Marks | None:
        return self.function.marks if self.function else None

    def plan(self, arms: Arms, budget: int, episode_length: int | None, rounds: int) -> Plan:
        """The policy for `arms`, prepared for about `rounds` uses."""
        index = self.index
        if index is None:
            assert episode_length is not None
            return OptimalPlan(arms, budget, episode_length)
        horizon = episode_length or np.inf
        if self.function or horizon * arms.n_arms > _MOST_TABULATED or rounds < 8:
            return lambda _, memory: top(settle(index(arms, belief(arms, memory))), budget)
        table = settle(index(arms, belief(arms, every_memory(int(horizon)))))
        each = np.arange(arms.n_arms)
        return lambda _, memory: top(table[memory.last, memory.rest, each], budget)

    def ranking(self, purpose: str) -> Index:
        """The index, for a purpose that needs one."""
        if self.index is None:
            raise ValueError(
                f"{purpose} ranks arms by an index, and policy 'optimal' has none; use 'whittle'"
            )
        return self.index


Policy: TypeAlias = str | Index | Mapping

POLICIES: dict[str, Index | None] = {
    "best-fixed": best_fixed,
    "myopic": myopic,
    "whittle": whittle,
    "optimal": None,
}


def as_mapping(policy: Any, n_arms: int, budget: int, episode_length: int | None) -> Mapping:
    """Check a `policy` argument for a system of this size."""
    if isinstance(policy, Mapping):
        return policy
    if callable(policy):
        own = OwnPolicy(policy, n_arms)
        return Mapping(own.name, own.batched, own)
    if not isinstance(policy, str) or policy not in POLICIES:
        raise ValueError(
            f"policy must be one of {', '.join(POLICIES)}, or a function (arms, belief) -> "
            f"priorities, not {policy!r}"
        )
    if policy == "optimal":
        check_size(n_arms, budget, episode_length)
    return Mapping(policy, POLICIES[policy])


def describe_mapping(mapping: Mapping) -> str:
    return f"{mapping.name} ({mapping.function.answers})" if mapping.function else mapping.name
