"""Playing a policy on a known system."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..model.arms import Arms, as_system
from ..model.arrays import Floats, Mask
from ..model.belief import Memory, belief, blank_memory, every_memory, remember
from ..model.checks import as_count, as_rng
from ..model.history import History, Pulls, from_pulls
from ..model.rules import Rules
from .mappings import Plan, Policy, as_mapping


class Round(NamedTuple):
    pulled: Mask
    state: Mask
    """Meaningful where `pulled`."""
    expected: Floats
    """The reward expected of these pulls, which has less variance than the reward itself."""


class World:
    """A known system. A pull's state is drawn from its belief, so no hidden state is kept."""

    def __init__(self, arms: Arms, rounds: int) -> None:
        self._arms, self._each = arms, np.arange(arms.n_arms)
        small = rounds * arms.n_arms <= 1_000_000
        self._table = belief(arms, every_memory(rounds)) if small else None

    def belief(self, memory: Memory) -> Floats:
        if self._table is None:
            return belief(self._arms, memory)
        return self._table[memory.last, memory.rest, self._each]

    def play(self, plan: Plan, noise: Iterable[Floats]) -> Iterator[Round]:
        """Play an episode, or a batch of them, on one uniform number per round and arm."""
        for round_, uniform in enumerate(noise):
            if round_ == 0:
                memory = blank_memory(*uniform.shape)
            pulled, good = plan(round_, memory), self.belief(memory)
            state = uniform < good
            yield Round(pulled, state, (pulled * good).sum(axis=-1))
            memory = remember(memory, pulled, state)


def prepare(arms: Any, policy: Policy, budget: int, episode_length: int) -> tuple[World, Plan]:
    """Check the description of a system and a policy, and build both."""
    arms = as_system("arms", arms)
    rules = Rules(arms.n_arms, budget, as_count("episode_length", episode_length))
    return World(arms, episode_length), as_mapping(policy, rules).plan(arms, rules)


def simulate(
    arms: Arms,
    policy: Policy,
    budget: int,
    episode_length: int | None,
    episodes: int = 1,
    seed: int = 0,
) -> History:
    """What a policy that knows `arms` sees. Without resets, `episodes` counts rounds."""
    episodes = as_count("episodes", episodes)
    if episode_length is None:
        episode_length, episodes = episodes, 1
    world, plan = prepare(arms, policy, budget, episode_length)
    rng = as_rng(seed)
    noise = (rng.random((episodes, arms.n_arms)) for _ in range(episode_length))
    return record(world.play(plan, noise), (episodes, episode_length, arms.n_arms))


def record(rounds: Iterable[Round], shape: tuple[int, int, int]) -> History:
    """The history of a batch of episodes."""
    found = []
    for round_, (pulled, state, _) in enumerate(rounds):
        episode, arm = np.nonzero(pulled)
        found.append(np.stack([episode, np.full_like(arm, round_), arm, state[pulled]]))
    return from_pulls(Pulls(*np.concatenate(found, axis=1)), shape, shape[1], None)
