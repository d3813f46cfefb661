"""Simulating a policy on a known system."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..model.arms import Arms, as_system, labels_of
from ..model.checks import as_count, as_rng
from ..model.history import History, Pulls, from_pulls
from ..model.rules import Rules
from .limits import as_available
from .mappings import Policy, as_mapping
from .world import Round, World, world_of


def prepare(
    arms: Any, policy: Policy, budget: int, episode_length: int, available: Any, *setting: Any
) -> World:
    """Check the description of a system and a policy, and build both."""
    arms = as_system("arms", arms)
    rules = Rules(arms.n_arms, budget, as_count("episode_length", episode_length), *setting)
    available = as_available(available, labels_of(arms), episode_length)
    return world_of(arms, rules, as_mapping(policy, rules, available, arms.noisy), available)


def simulate(
    arms: Arms,
    policy: Policy,
    budget: int,
    episode_length: int | None,
    episodes: int = 1,
    seed: int = 0,
    *,
    earn: str = "pulled",
    see: str = "pulled",
    available: Any = None,
    cooldown: int = 0,
    max_wait: int | None = None,
) -> History:
    """What a policy that knows `arms` sees. Without resets, `episodes` counts rounds.

    `available` is a mask by arm, or by round and arm. The other settings are `ThompsonSampler`'s.
    """
    episodes = as_count("episodes", episodes)
    if episode_length is None:
        episode_length, episodes = episodes, 1
    world = prepare(arms, policy, budget, episode_length, available, earn, see, cooldown, max_wait)
    return record(world.play(episodes, as_rng(seed)), (episodes, episode_length, arms.n_arms))


def record(rounds: Iterable[Round], shape: tuple[int, int, int]) -> History:
    """The history of a batch of episodes."""
    found = []
    for round_, (pulled, reading, _) in enumerate(rounds):
        episode, arm = at = np.nonzero(reading >= 0)
        found.append(np.stack([episode, np.full_like(arm, round_), arm, reading[at], pulled[at]]))
    *events, acted = np.concatenate(found, axis=1)
    return from_pulls(Pulls(*events), shape, shape[1], None, acted)
