"""Playing a policy on a known system."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..model.arms import Arms, as_system
from ..model.arrays import Array, Floats, Ints, Mask
from ..model.belief import Memory, belief, blank_memory, every_memory, moved, read
from ..model.checks import as_count, as_rng
from ..model.history import History, Pulls, from_pulls
from ..model.rules import Rules
from .limits import Turn, as_available, first_turn
from .mappings import Mapping, Policy, as_mapping


class Round(NamedTuple):
    pulled: Mask
    reading: Ints
    """-1 where an arm was not read."""
    expected: Floats
    """The reward to be expected, which has less variance than the reward itself."""


class Position(NamedTuple):
    """Some episodes, all in the same round. The memory is shaped (episode, arm)."""

    memory: Memory
    turn: Turn


class World:
    """A system under a policy. A reading is drawn from its belief, so no hidden state is kept.

    The policy knows the arms, unless it has `assumed` others.
    """

    def __init__(
        self,
        arms: Arms,
        rules: Rules,
        mapping: Mapping,
        available: Array = None,
        assumed: Arms | None = None,
    ) -> None:
        self.rules, self._arms, self._each = rules, arms, np.arange(arms.n_arms)
        self.plan, self._available = mapping.plan(assumed or arms, rules), available
        rounds = rules.episode_length or 0
        self._table = (
            belief(arms, every_memory(rounds)) if rounds * arms.n_arms <= 1_000_000 else None
        )

    def start(self, episodes: int) -> Position:
        memory = blank_memory(episodes, self.rules.n_arms)
        return Position(memory, first_turn(self.rules, self._available, episodes))

    def belief(self, memory: Memory) -> Floats:
        if self._table is None:
            return belief(self._arms, memory)
        return self._table[memory.last, memory.rest, self._each]

    def choose(self, memory: Memory, turn: Turn) -> Mask:
        return turn.choose(self.plan(int(turn.round), memory).T).T

    def play_round(self, position: Position, state: Mask) -> tuple[Round, Position]:
        """The round in which any arm that is read is found in `state`, and the next position."""
        memory, turn = position
        if sees_all := self.rules.see == "all":
            memory = read(memory, np.True_, state)
        pulled = self.choose(memory, turn)
        earned = ((pulled | (self.rules.earn == "all")) * self.belief(memory)).sum(axis=-1)
        found = Round(pulled, np.where(pulled | sees_all, state, -1), earned)
        return found, Position(moved(read(memory, pulled, state), pulled), turn.after(pulled.T))

    def play(self, episodes: int, rng: np.random.Generator) -> Iterator[Round]:
        position = self.start(episodes)
        for _ in range(self.rules.episode_length or 0):
            good = self.belief(position.memory)
            found, position = self.play_round(position, rng.random(good.shape) < good)
            yield found


def prepare(
    arms: Any, policy: Policy, budget: int, episode_length: int, available: Any, *setting: Any
) -> World:
    """Check the description of a system and a policy, and build both."""
    arms = as_system("arms", arms)
    rules = Rules(arms.n_arms, budget, as_count("episode_length", episode_length), *setting)
    available = as_available(available, range(arms.n_arms), episode_length)
    return World(arms, rules, as_mapping(policy, rules, available), available)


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
