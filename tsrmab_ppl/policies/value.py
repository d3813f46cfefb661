"""The expected reward of a policy in one episode."""

import itertools
from typing import NamedTuple

import numpy as np

from ..model.arms import Arms
from ..model.arrays import Array, blocks
from ..model.belief import Memory, blank_memory
from ..model.checks import as_choice, as_count, as_rng
from .mappings import Plan, Policy
from .optimal import OptimalPlan
from .seen import SeenPlan
from .simulation import World, prepare

# The most (state, arm) entries in one round.
_LIMITS = {"auto": 400_000, "exact": 20_000_000}


class PolicyValue(NamedTuple):
    value: float
    se: float
    """The Monte Carlo standard error; 0 for an exact value."""


def policy_value(
    arms: Arms,
    policy: Policy,
    budget: int,
    episode_length: int,
    method: str = "auto",
    *,
    episodes: int = 10_000,
    seed: int = 0,
    earn: str = "pulled",
    see: str = "pulled",
) -> PolicyValue:
    """The expected reward per episode of a policy that knows `arms`.

    `exact` sums over the belief states that the policy reaches, `simulate` averages over
    `episodes`, and `auto` is exact while those states stay few.
    """
    method = as_choice("method", method, ("auto", "exact", "simulate"))
    episodes, rng = as_count("episodes", episodes, least=2), as_rng(seed)
    world, plan = prepare(arms, policy, budget, episode_length, earn, see)
    if method != "simulate":
        if isinstance(plan, OptimalPlan | SeenPlan):
            return PolicyValue(plan.value, 0.0)
        value = _exact(world, plan, _LIMITS[method])
        if value is not None:
            return PolicyValue(value, 0.0)
        if method == "exact":
            raise ValueError(
                f"this policy reaches over {_LIMITS[method] // arms.n_arms:,} belief states in a "
                "round, too many for method 'exact'; use 'simulate'"
            )
    totals = np.zeros(episodes)
    for block in blocks(episodes, 2**16 // arms.n_arms):
        noise = (rng.random((len(totals[block]), arms.n_arms)) for _ in range(episode_length))
        totals[block] = sum(round_.expected for round_ in world.play(plan, noise))
    return PolicyValue(float(totals.mean()), float(totals.std(ddof=1) / np.sqrt(episodes)))


def _exact(world: World, plan: Plan, limit: int) -> float | None:
    """Push the distribution over belief states forward. None if it outgrows `limit`."""
    rules = world.rules
    readings = rules.n_arms if rules.see == "all" else rules.budget
    memory, mass, value = blank_memory(1, rules.n_arms), np.ones(1), 0.0
    for round_ in range(rules.episode_length or 0):
        good = world.belief(memory)
        seen = np.ones(good.shape, dtype=bool) if rules.see == "all" else plan(round_, memory)
        if round_ + 1 == rules.episode_length and rules.see != "all":  # No outcome matters now.
            return value + float(mass @ world.play_round(plan, round_, memory, seen)[0].expected)
        if len(mass) * rules.n_arms * 2**readings > limit:
            return None
        outcomes = np.array(list(itertools.product((0, 1), repeat=readings)))
        state = outcomes[:, np.maximum(seen.cumsum(axis=1) - 1, 0)]
        mass = mass * np.where(seen, np.where(state, good, 1 - good), 1).prod(axis=-1)
        found, memory = world.play_round(plan, round_, memory, state)
        value += float((mass * found.expected).sum())
        last, rest = np.broadcast_arrays(*memory[:2], state)[:2]
        memory, mass = _merge(world, Memory(last[mass > 0], rest[mass > 0]), mass[mass > 0])
    return value


def _merge(world: World, memory: Memory, mass: Array) -> tuple[Memory, Array]:
    """States with the same beliefs have the same future."""
    beliefs = np.ascontiguousarray(world.belief(memory).round(13))
    rows = beliefs.view(f"V{beliefs[0].nbytes}").ravel()
    _, first, group = np.unique(rows, return_index=True, return_inverse=True)
    return Memory(memory.last[first], memory.rest[first]), np.bincount(group, mass)
