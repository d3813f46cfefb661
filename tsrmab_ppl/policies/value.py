"""The expected reward of a policy in one episode."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..model.arms import Arms
from ..model.arrays import Array, blocks
from ..model.checks import as_choice, as_count, as_rng
from .mappings import Policy
from .optimal import OptimalPlan
from .seen import SeenPlan
from .simulation import prepare
from .world import Position, World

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
    available: Any = None,
    cooldown: int = 0,
    max_wait: int | None = None,
) -> PolicyValue:
    """The expected reward per episode of a policy that knows `arms`.

    `exact` sums over the belief states that the policy reaches, `simulate` averages over
    `episodes`, and `auto` is exact while those states stay few.
    """
    method = as_choice("method", method, ("auto", "exact", "simulate"))
    episodes, rng = as_count("episodes", episodes, least=2), as_rng(seed)
    world = prepare(arms, policy, budget, episode_length, available, earn, see, cooldown, max_wait)
    if method != "simulate":
        if isinstance(world.plan, OptimalPlan | SeenPlan):
            return PolicyValue(world.plan.value, 0.0)
        value = _exact(world, _LIMITS[method])
        if value is not None:
            return PolicyValue(value, 0.0)
        if method == "exact":
            raise ValueError(
                f"this policy reaches over {_LIMITS[method] // arms.n_arms:,} belief states in a "
                "round, too many for method 'exact'; use 'simulate'"
            )
    totals = np.zeros(episodes)
    for block in blocks(episodes, 2**16 // arms.n_arms):
        totals[block] = sum(round_.expected for round_ in world.play(len(totals[block]), rng))
    return PolicyValue(float(totals.mean()), float(totals.std(ddof=1) / np.sqrt(episodes)))


def _exact(world: World, limit: int) -> float | None:
    """Push the distribution over belief states forward. None if it outgrows `limit`."""
    rules = world.rules
    readings = rules.n_arms if rules.see == "all" else rules.budget
    position, mass, value = world.start(1), np.ones(1), 0.0
    for round_ in range(rules.episode_length or 0):
        good = world.chance(position.known)
        seen = np.ones(good.shape, dtype=bool) if rules.see == "all" else world.choose(*position)
        if round_ + 1 == rules.episode_length and rules.see != "all":  # No outcome matters now.
            return value + float(mass @ world.play_round(position, seen)[0].expected)
        if len(mass) * rules.n_arms * 2**readings > limit:
            return None
        outcomes = np.array(list(itertools.product((0, 1), repeat=readings)))
        state = outcomes[:, np.maximum(seen.cumsum(axis=1) - 1, 0)]
        mass = mass * np.where(seen, np.where(state, good, 1 - good), 1).prod(axis=-1)
        mass /= 2.0 ** (readings - seen.sum(axis=1))  # With fewer pulls, the outcomes repeat.
        outcome, parent = np.nonzero(mass)
        found, position = world.play_round(_take(position, parent), state[outcome, parent])
        value += float(mass[outcome, parent] @ found.expected)
        position, mass = _merge(world, position, mass[outcome, parent])
    return value


def _take(position: Position, states: Array) -> Position:
    known, turn = position
    since, waited = jax.tree.map(lambda x: x[:, states], (turn.since, turn.waited))
    known = jax.tree.map(lambda x: x[states], known)
    return Position(known, replace(turn, since=since, waited=waited))


def _merge(world: World, position: Position, mass: Array) -> tuple[Position, Array]:
    """States with the same beliefs and waits have the same future."""
    known, turn = position
    waits = [np.minimum(turn.since, world.rules.cooldown).T] if world.rules.cooldown else []
    if world.rules.max_wait is not None:
        waits = [turn.since.T, turn.waited.T]
    keys = np.ascontiguousarray(np.hstack([world.belief(known).round(13), *waits]))
    rows = keys.view(f"V{keys[0].nbytes}").ravel()
    _, first, group = np.unique(rows, return_index=True, return_inverse=True)
    return _take(position, first), np.bincount(group, mass)
