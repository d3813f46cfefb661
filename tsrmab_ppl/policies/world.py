"""A known system and a policy, round by round."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..model.arms import Arms, start
from ..model.arrays import Array, Floats, Ints, Mask
from ..model.belief import (
    belief,
    blank_memory,
    every_memory,
    given,
    moved,
    next_belief,
    ranked_belief,
    read,
    reads_good,
)
from ..model.rules import Rules
from .limits import Turn, first_turn
from .mappings import Mapping, Plan
from .ranking import settle


class Round(NamedTuple):
    pulled: Mask
    reading: Ints
    """-1 where an arm was not read."""
    expected: Floats
    """The reward to be expected, which has less variance than the reward itself."""


class Position(NamedTuple):
    """Some episodes, all in the same round."""

    known: Any
    """By (episode, arm): a memory, or if readings err, the true belief and the policy's."""
    turn: Turn


class World:
    """A system under a policy. A reading is drawn from its chance, so no hidden state is kept.

    The policy knows the arms, unless it has `assumed` others.
    """

    def __init__(
        self, arms: Arms, rules: Rules, mapping: Mapping, available: Array, assumed: Arms
    ) -> None:
        self.rules, self._arms, self._available = rules, arms, available
        self._mapping, self._assumed = mapping, assumed

    @cached_property
    def plan(self) -> Plan:
        return self._mapping.plan(self._assumed, self.rules)

    @cached_property
    def _table(self) -> Array:
        rounds = self.rules.episode_length or 0
        small = rounds * self.rules.n_arms <= 1_000_000
        return belief(self._arms, every_memory(rounds)) if small else None

    def _blank(self, episodes: int) -> Any:
        return blank_memory(episodes, self.rules.n_arms)

    def belief(self, known: Any) -> Floats:
        if self._table is None:
            return belief(self._arms, known)
        return self._table[known.last, known.rest, np.arange(self.rules.n_arms)]

    def _read(self, known: Any, reading: Ints) -> Any:
        return read(known, reading >= 0, reading)

    def _moved(self, known: Any, pulled: Mask) -> Any:
        return moved(known, pulled)

    def _priority(self, known: Any, round_: int, shown: Ints) -> Floats:
        return self.plan(round_, known)

    def start(self, episodes: int) -> Position:
        return Position(self._blank(episodes), first_turn(self.rules, self._available, episodes))

    def chance(self, known: Any) -> Floats:
        """Of a good reading."""
        return reads_good(self._arms, self.belief(known))

    def choose(self, known: Any, turn: Turn, shown: Ints = -1) -> Mask:
        return turn.choose(self._priority(known, int(turn.round), shown).T).T

    def play_round(self, position: Position, state: Mask) -> tuple[Round, Position]:
        """The round in which any arm that is read shows `state`, and the next position."""
        (known, turn), sees_all = position, self.rules.see == "all"
        shown = np.where(sees_all, state, -1)
        known = self._read(known, shown) if sees_all else known
        pulled = self.choose(known, turn, shown)
        if self.rules.earn == "all":
            earned = self.belief(known)
        else:
            earned = pulled * (state if sees_all else self.chance(known))
        reading = np.where(pulled | sees_all, state, -1)
        known = self._moved(known if sees_all else self._read(known, reading), pulled)
        return Round(pulled, reading, earned.sum(axis=-1)), Position(known, turn.after(pulled.T))

    def play(self, episodes: int, rng: np.random.Generator) -> Iterator[Round]:
        position = self.start(episodes)
        for _ in range(self.rules.episode_length or 0):
            good = self.chance(position.known)
            found, position = self.play_round(position, rng.random(good.shape) < good)
            yield found


class _NoisyWorld(World):
    def _each(self, change: Any, known: Any) -> Any:
        return tuple(map(change, (self._arms, self._assumed), known))

    def _blank(self, episodes: int) -> Any:
        return self._each(lambda arms, n: np.tile(start(arms), (n, 1)), [episodes] * 2)

    def belief(self, known: Any) -> Floats:
        return known[0]

    def _read(self, known: Any, reading: Ints) -> Any:
        return self._each(lambda arms, good: given(arms, good, reading)[0], known)

    def _moved(self, known: Any, pulled: Mask) -> Any:
        return self._each(lambda arms, good: next_belief(arms, good, pulled), known)

    def _priority(self, known: Any, round_: int, shown: Ints) -> Floats:
        good = ranked_belief(known[1], shown, self.rules.earn)
        return settle(self._mapping.ranking("a noisy system")(self._assumed, good))


def world_of(
    arms: Arms, rules: Rules, mapping: Mapping, available: Array = None, assumed: Arms | None = None
) -> World:
    return (_NoisyWorld if arms.noisy else World)(arms, rules, mapping, available, assumed or arms)
