"""Policy mappings: from a system's parameters to a plan that chooses pulls."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np

from ..model.arms import Arms, active_chain, long_run, start
from ..model.arrays import Floats, Mask
from ..model.belief import Memory, belief, every_memory, pull_gain, reads_good
from ..model.identity import Marks
from ..model.rules import Rules
from .optimal import OptimalPlan, check_size
from .own import OwnPolicy
from .ranking import settle
from .seen import SeenPlan
from .whittle import whittle

Index: TypeAlias = Callable[[Arms, Floats], Floats]
Plan: TypeAlias = Callable[[int, Memory], Floats | Mask]
"""`plan(round, memory)` gives the arms' settled priorities, or marks those to pull."""

_MOST_TABULATED = 20_000


def best_fixed(arms: Arms, belief: Floats, earn: str, see: str) -> Floats:
    """What pulling an arm in every round adds to the long-run reward."""
    pulled = long_run(*active_chain(arms), start(arms)) + 0 * belief
    return pulled - arms.stationary if earn == "all" else reads_good(arms, pulled)


def myopic(arms: Arms, belief: Floats, earn: str, see: str) -> Floats:
    """What a pull earns now; or if every arm earns, what it adds in the next round."""
    if earn == "all":
        return pull_gain(arms, belief)
    return (belief if see == "all" else reads_good(arms, belief)) + 0 * arms.p01


@cache
def _index(name: str, earn: str, see: str) -> Index | None:
    """One object for each, so that equal mappings share compiled code."""
    return (function := POLICIES[name]) and partial(function, earn=earn, see=see)


@dataclass(frozen=True)
class Mapping:
    """A checked policy mapping."""

    name: str
    index: Index | None
    """Priorities for any batch. The optimal policy has none."""
    function: OwnPolicy | None = None

    @property
    def marks(self) -> Marks | None:
        return self.function.marks if self.function else None

    @property
    def description(self) -> str:
        return f"{self.name} ({self.function.answers})" if self.function else self.name

    def plan(self, arms: Arms, rules: Rules) -> Plan:
        """The policy for `arms`."""
        index = self.index
        if index is None:
            return (SeenPlan if rules.see == "all" else OptimalPlan)(arms, rules)
        horizon = rules.episode_length or np.inf
        if self.function or horizon * arms.n_arms > _MOST_TABULATED:
            return lambda _, memory: settle(index(arms, belief(arms, memory)))
        table = settle(index(arms, belief(arms, every_memory(int(horizon)))))
        each = np.arange(arms.n_arms)
        return lambda _, memory: table[memory.last, memory.rest, each]

    def ranking(self, purpose: str) -> Index:
        """The index, for a purpose that needs one."""
        if self.index is None:
            raise ValueError(
                f"{purpose} ranks arms by an index, and policy 'optimal' has none; use 'whittle'"
            )
        return self.index


Policy: TypeAlias = str | Index

POLICIES: dict[str, Any] = {
    "best-fixed": best_fixed,
    "myopic": myopic,
    "whittle": whittle,
    "optimal": None,
}


def as_mapping(policy: Any, rules: Rules, available: Any = None, noisy: bool = False) -> Mapping:
    """Check a `policy` argument for these rules, and for arms that may be absent or misread."""
    if callable(policy):
        own = OwnPolicy(policy, rules.n_arms, noisy)
        return Mapping(own.name, own, own)
    if not isinstance(policy, str) or policy not in POLICIES:
        raise ValueError(
            f"policy must be one of {', '.join(POLICIES)}, or a function (arms, belief) -> "
            f"priorities, not {policy!r}"
        )
    if policy == "optimal":
        if rules.limited or available is not None:
            raise ValueError(
                "policy 'optimal' plans as if any arm could be pulled in any round, so it cannot "
                "take available, cooldown or max_wait; use 'whittle'"
            )
        if noisy:
            raise ValueError(
                "policy 'optimal' cannot take reading errors; use 'whittle' or 'myopic'"
            )
        check_size(rules)
    return Mapping(policy, _index(policy, rules.earn, rules.see))
