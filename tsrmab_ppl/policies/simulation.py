"""Playing a policy on a known system."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..model.arms import Arms, as_system
from ..model.arrays import Floats, Ints, Mask
from ..model.belief import Memory, belief, blank_memory, every_memory, moved, read
from ..model.checks import as_count, as_rng
from ..model.history import History, Pulls, from_pulls
from ..model.rules import Rules
from .mappings import Plan, Policy, as_mapping


class Round(NamedTuple):
    pulled: Mask
    reading: Ints
    """-1 where an arm was not read."""
    expected: Floats
    """The reward to be expected, which has less variance than the reward itself."""


class World:
    """A known system. A reading is drawn from its belief, so no hidden state is kept."""

    def __init__(self, arms: Arms, rules: Rules) -> None:
        self.rules, self._arms, self._each = rules, arms, np.arange(arms.n_arms)
        rounds = rules.episode_length or 0
        self._table = (
            belief(arms, every_memory(rounds)) if rounds * arms.n_arms <= 1_000_000 else None
        )

    def belief(self, memory: Memory) -> Floats:
        if self._table is None:
            return belief(self._arms, memory)
        return self._table[memory.last, memory.rest, self._each]

    def play_round(
        self, plan: Plan, round_: int, memory: Memory, state: Mask
    ) -> tuple[Round, Memory]:
        """The round in which any arm that is read is found in `state`, and the memory after it."""
        if sees_all := self.rules.see == "all":
            memory = read(memory, np.True_, state)
            memory = Memory(*np.broadcast_arrays(*memory[:2]))
        pulled = plan(round_, memory)
        earned = ((pulled | (self.rules.earn == "all")) * self.belief(memory)).sum(axis=-1)
        found = Round(pulled, np.where(pulled | sees_all, state, -1), earned)
        return found, moved(read(memory, pulled, state), pulled)

    def play(self, plan: Plan, noise: Iterable[Floats]) -> Iterator[Round]:
        """Play an episode, or a batch of them, on one uniform number per round and arm."""
        for round_, uniform in enumerate(noise):
            if round_ == 0:
                memory = blank_memory(*uniform.shape)
            found, memory = self.play_round(plan, round_, memory, uniform < self.belief(memory))
            yield found


def prepare(
    arms: Any, policy: Policy, budget: int, episode_length: int, earn: str, see: str
) -> tuple[World, Plan]:
    """Check the description of a system and a policy, and build both."""
    arms = as_system("arms", arms)
    rules = Rules(arms.n_arms, budget, as_count("episode_length", episode_length), earn, see)
    return World(arms, rules), as_mapping(policy, rules).plan(arms, rules)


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
) -> History:
    """What a policy that knows `arms` sees. Without resets, `episodes` counts rounds."""
    episodes = as_count("episodes", episodes)
    if episode_length is None:
        episode_length, episodes = episodes, 1
    world, plan = prepare(arms, policy, budget, episode_length, earn, see)
    rng = as_rng(seed)
    noise = (rng.random((episodes, arms.n_arms)) for _ in range(episode_length))
    return record(world.play(plan, noise), (episodes, episode_length, arms.n_arms))


def record(rounds: Iterable[Round], shape: tuple[int, int, int]) -> History:
    """The history of a batch of episodes."""
    found = []
    for round_, (pulled, reading, _) in enumerate(rounds):
        episode, arm = at = np.nonzero(reading >= 0)
        found.append(np.stack([episode, np.full_like(arm, round_), arm, reading[at], pulled[at]]))
    *events, acted = np.concatenate(found, axis=1)
    return from_pulls(Pulls(*events), shape, shape[1], None, acted)
