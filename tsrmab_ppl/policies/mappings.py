"""Policy mappings: from a system's parameters to a plan that chooses pulls.

All but the optimal one are *index policies*: they give each arm a number from its own parameters
and belief, and pull the arms with the highest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import TypeAlias

import numpy as np

from ..base.arrays import Array, Floats, namespace
from ..base.fingerprints import Fingerprints
from ..model.arms import Arms, active_chain, initial_belief, long_run
from ..model.belief import pull_gain, reads_good
from ..model.memory import Memory, belief_from, every_memory
from ..model.rules import Rules
from .optimal import optimal_plan, require_plannable
from .own import OwnPolicy
from .ranking import settle
from .whittle import whittle

Index: TypeAlias = Callable[[Arms, Floats], Floats]
"""From the parameters and P(good) to each arm's priority."""
Policy: TypeAlias = str | Index
Plan: TypeAlias = Callable[[int, Memory], Array]
"""`plan(round, memory)` gives the arms' settled priorities, or marks those to pull."""

_MOST_TABULATED = 20_000
"""Pairs of an arm and a rest, up to which a plan works out all its priorities in advance."""


def best_fixed(arms: Arms, belief: Floats, earn: str, see: str) -> Floats:
    """What pulling an arm in every round adds to the long-run reward."""
    always_pulled = long_run(*active_chain(arms), initial_belief(arms))
    gain = always_pulled - arms.stationary if earn == "all" else reads_good(arms, always_pulled)
    return _broadcast(gain, belief)


def myopic(arms: Arms, belief: Floats, earn: str, see: str) -> Floats:
    """What a pull earns now; or if every arm earns, what it adds in the next round."""
    if earn == "all":
        return pull_gain(arms, belief)
    return _broadcast(belief if see == "all" else reads_good(arms, belief), arms.p01)


def _broadcast(values: Floats, other: Floats) -> Floats:
    return values + namespace(other).zeros(other.shape)


POLICIES: dict[str, Callable[..., Floats] | None] = {
    "best-fixed": best_fixed,
    "myopic": myopic,
    "whittle": whittle,
    "optimal": None,
}


@cache
def _built_in_index(name: str, earn: str, see: str) -> Index | None:
    """One object for each, so that equal mappings share compiled code."""
    function = POLICIES[name]
    return None if function is None else partial(function, earn=earn, see=see)


@dataclass(frozen=True)
class PolicyMapping:
    """A checked policy mapping."""

    name: str
    index: Index | None
    """The optimal policy has none."""
    own: OwnPolicy | None = None
    """The user's function, if it is theirs."""

    @property
    def fingerprints(self) -> Fingerprints | None:
        return self.own.fingerprints if self.own else None

    @property
    def description(self) -> str:
        return f"{self.name} ({self.own.answers})" if self.own else self.name

    def plan(self, arms: Arms, rules: Rules) -> Plan:
        """The policy for `arms`."""
        index = self.index
        if index is None:
            return optimal_plan(arms, rules)

        def priority(round_: int, memory: Memory) -> Floats:
            return settle(index(arms, belief_from(arms, memory)))

        horizon = rules.episode_length
        if self.own or not horizon or horizon * arms.n_arms > _MOST_TABULATED:
            return priority
        table = priority(0, every_memory(horizon))
        arm = np.arange(arms.n_arms)
        return lambda round_, memory: table[memory.last, memory.rest, arm]

    def require_index(self, purpose: str) -> Index:
        if self.index is None:
            raise ValueError(
                f"{purpose} ranks arms by an index, and policy 'optimal' has none; use 'whittle'"
            )
        return self.index


def as_mapping(
    policy: Policy, rules: Rules, available: object = None, noisy: bool = False
) -> PolicyMapping:
    """Check a `policy` argument for these rules, and for arms that may be absent or misread."""
    if callable(policy):
        own = OwnPolicy(policy, rules.n_arms, noisy)
        return PolicyMapping(own.name, own, own)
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
        require_plannable(rules)
    return PolicyMapping(policy, _built_in_index(policy, rules.earn, rules.see))
