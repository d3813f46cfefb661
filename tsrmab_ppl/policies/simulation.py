"""Simulating a policy on a known system.

Each reading is drawn from its probability given the readings before it, so no hidden state is kept.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy.typing import ArrayLike

from ..base.arrays import Array, Floats, Ints
from ..base.checks import as_count, as_rng
from ..model.arms import Arms, as_system, at_present, initial_belief, labels_of
from ..model.belief import condition, filter_round, reads_good
from ..model.chains import NO_READING
from ..model.drift import in_round
from ..model.entry import belief_at_entry, smoothed_share
from ..model.forward_filter import needs_filter
from ..model.history import History, Pulls, from_pulls
from ..model.memory import UNREAD, belief_from, decode_memory, every_memory, shown_reading
from ..model.rules import Rules
from .limits import Turn, as_available, first_turn
from .mappings import Plan, Policy, PolicyMapping, as_mapping
from .ranking import settle
from .rounds import PlayedRound, belief_to_rank_by, expected_payoff, play_round

_MOST_TABULATED = 1_000_000
"""Pairs of an arm and a rest, up to which all the beliefs are worked out in advance."""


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
    available: ArrayLike | None = None,
    cooldown: int = 0,
    max_wait: int | None = None,
) -> History:
    """What a policy that knows `arms` sees. Without resets, `episodes` counts rounds.

    `available` is a mask by arm, or by round and arm. The other settings are `ThompsonSampler`'s.
    """
    episodes = as_count("episodes", episodes)
    if episode_length is None:
        episode_length, episodes = episodes, 1
    simulator = as_simulator(
        arms, policy, budget, episode_length, available, earn, see, cooldown, max_wait
    )
    return simulator.history(episodes, as_rng(seed))


def as_simulator(
    arms: Arms,
    policy: Policy,
    budget: int,
    episode_length: int,
    available: object,
    earn: str,
    see: str,
    cooldown: int,
    max_wait: int | None,
) -> Simulator:
    """Check the description of a system and a policy."""
    arms = as_system("arms", arms)
    rounds = as_count("episode_length", episode_length)
    rules = Rules(arms.n_arms, budget, rounds, earn, see, cooldown, max_wait)
    mask = as_available(available, labels_of(arms), rounds)
    return Simulator(arms, arms, rules, as_mapping(policy, rules, mask, arms.noisy), mask)


class Episodes(NamedTuple):
    """Some episodes, all in the same round. Arrays are by (arm, episode)."""

    memory_code: Ints
    turn: Turn
    true_belief: Floats | None = None
    assumed_belief: Floats | None = None
    """The beliefs are carried only if readings err or arms drift. Otherwise memories give them."""


@dataclass(frozen=True)
class Simulator:
    """A system under a policy that is made for the arms `assumed`."""

    arms: Arms
    assumed: Arms
    rules: Rules
    mapping: PolicyMapping
    available: Array | None = None
    entry: str = "stationary"
    """With "given", every arm's first state is shown. `initial` must then be 0 or 1."""

    @property
    def rounds(self) -> int:
        return self.rules.episode_length or 0

    @cached_property
    def plan(self) -> Plan:
        return self.mapping.plan(self.assumed, self.rules)

    @cached_property
    def _belief_table(self) -> Float[Array, "last rest arm"] | None:
        is_small = self.rounds * self.rules.n_arms <= _MOST_TABULATED
        return belief_from(self.arms, every_memory(self.rounds)) if is_small else None

    def start(self, n_episodes: int) -> Episodes:
        shape = self.rules.n_arms, n_episodes
        unread = np.full(shape, UNREAD, order="F")
        episodes = Episodes(unread, first_turn(self.rules, self.available, n_episodes))
        if not needs_filter(self.arms):
            return episodes
        return episodes._replace(
            true_belief=np.broadcast_to(initial_belief(self._truth_in(episodes)), shape),
            assumed_belief=np.broadcast_to(initial_belief(self.assumed)[:, None], shape),
        )

    def _truth_in(self, episodes: Episodes) -> Arms:
        """The parameters in this round, which broadcast to (arm, episode)."""
        first_times = self.rounds * np.arange(episodes.memory_code.shape[1])
        return in_round(self.arms[:, None], first_times + int(episodes.turn.round))

    def belief(self, episodes: Episodes) -> Float[Array, "arm episode"]:
        """The true P(good), given the readings so far."""
        if episodes.true_belief is not None:
            return episodes.true_belief
        memory = decode_memory(episodes.memory_code)
        if self._belief_table is None:
            return belief_from(self.arms[:, None], memory)
        return self._belief_table[memory.last, memory.rest, np.arange(self.rules.n_arms)[:, None]]

    def p_reads_good(self, episodes: Episodes) -> Float[Array, "arm episode"]:
        return reads_good(self.arms[:, None], self.belief(episodes))

    def priority(self, episodes: Episodes, memory_code: Ints) -> Shaped[Array, "arm episode"]:
        if episodes.assumed_belief is None:
            return self.plan(int(episodes.turn.round), decode_memory(memory_code.T)).T
        shown = shown_reading(memory_code.T)
        belief = belief_to_rank_by(self.assumed, episodes.assumed_belief.T, shown, self.rules.earn)
        return settle(self.mapping.require_index("a noisy system")(self.assumed, belief)).T

    def step(self, episodes: Episodes, reading: Ints) -> tuple[PlayedRound, Episodes]:
        """The round in which any arm that is read shows `reading`, with its expected rewards."""
        noisy_arms = self.arms[:, None] if self.arms.noisy else None
        payoff = expected_payoff(noisy_arms, self.belief(episodes), reading, self.rules)
        priority_of = partial(self.priority, episodes)
        played = play_round(episodes.memory_code, episodes.turn, reading, payoff, priority_of)

        def filtered(arms: Arms, belief: Floats | None) -> Floats | None:
            if belief is None:
                return None
            return filter_round(arms, belief, played.reading, played.pulled)[0]

        return played, Episodes(
            played.next_memory_code,
            played.next_turn,
            filtered(self._truth_in(episodes), episodes.true_belief),
            filtered(self.assumed[:, None], episodes.assumed_belief),
        )

    def play(self, n_episodes: int, rng: np.random.Generator) -> Iterator[PlayedRound]:
        episodes = self.start(n_episodes)
        for round_ in range(self.rounds):
            is_shown = round_ == 0 and self.entry == "given"
            p_good = self.belief(episodes) if is_shown else self.p_reads_good(episodes)
            uniform = rng.random((n_episodes, self.rules.n_arms)).T
            reading = (uniform < p_good).astype(int)
            if is_shown and self.arms.noisy:
                blank = np.full_like(reading, NO_READING)
                played, episodes = self.step(self._entered(episodes, reading), blank)
            else:
                played, episodes = self.step(episodes, reading)
            yield played._replace(reading=reading) if is_shown else played

    def _entered(self, episodes: Episodes, reading: Int[np.ndarray, "arm episode"]) -> Episodes:
        """The states behind first readings that may err, as `model/entry.py` has them."""
        n_read = len(reading) * np.arange(1, reading.shape[1] + 1)
        share = smoothed_share(reading.sum(axis=0).cumsum(), n_read)
        arms = at_present(self.arms)[:, None]
        belief, _ = condition(arms, belief_at_entry(arms, share), reading)
        return episodes._replace(true_belief=belief)

    def history(self, n_episodes: int, rng: np.random.Generator) -> History:
        by_round = []
        for round_, played in enumerate(self.play(n_episodes, rng)):
            arm, episode = cells = np.nonzero(played.reading != NO_READING)
            rounds = np.full_like(arm, round_)
            by_round.append([episode, rounds, arm, played.reading[cells], played.pulled[cells]])
        *events, pulled = np.concatenate(by_round, axis=1)
        shape = n_episodes, self.rounds, self.rules.n_arms
        return from_pulls(Pulls(*events), shape, self.rounds, None, pulled, self.entry)
