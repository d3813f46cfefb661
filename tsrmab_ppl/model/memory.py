"""An arm's memory: its last reading, and what has happened since.

An exact reading shows the state, so by the Markov property nothing earlier matters. The memory is
then the arm's belief state in a form that does not depend on the parameters: `belief_from` turns it
into P(good) under any of them.

With `entry="given"`, an arm's first reading gets a memory in which it has been shown already. It
then has probability 1 under any parameters.

Where speed matters, a memory is packed into one integer, its *memory code*; and a memory with the
reading that followed it into another, its *observation code*.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from ..base.arrays import Array, Floats, Ints, Mask, namespace, scan
from ..base.checks import check_cells
from .arms import Arms, active_chain, initial_belief
from .belief import predict, predict_ahead
from .chains import NO_READING
from .history import History, Pulls, is_before_entry, next_round, opens_story, order_of

# The values of `Memory.last`. 0 and 1 are the readings of an arm that was pulled in that round.
UNREAD = 2
"""The arm has had no reading in this episode."""
READ_AT_REST = 3
"""Added to a reading, if the arm was not pulled in that round or has not been yet."""
N_LAST_VALUES = 5

NO_BLIND_PULL = -1


class Memory(NamedTuple):
    """All that the past says about each arm's present state."""

    last: Ints
    """The arm's last reading, coded as above."""
    rest: Ints
    """Its moves at rest since then, or since the episode began, up to any blind pull."""
    blind: Int[Array, "pull *batch arm"] | None = None
    """Its moves at rest after each *blind pull*, one that gave no reading; or `NO_BLIND_PULL`."""
    actions: Int[Array, "1+pull *batch arm"] | None = None
    """Where there are several: the action at the last reading, and that of each blind pull."""

    def take(self, index: Array | slice | int) -> Memory:
        return jax.tree.map(lambda values: values[..., index], self)

    def ignoring_pulls(self) -> Memory:
        """The same for arms that a pull does not change: a blind pull is one more rest."""
        n_later = 0 if self.blind is None else (self.blind + 1).sum(axis=0)
        return Memory(self.last, self.rest + n_later)

    @property
    def last_action(self) -> Ints | None:
        return None if self.actions is None else self.actions[0]


def taken_in(memory: Memory, action: int) -> Bool[np.ndarray, "1+pull *batch arm"]:
    """Whether an action other than rest came with the last reading, and as each blind pull."""
    if memory.actions is not None:
        return np.asarray(memory.actions == action)
    blind = () if memory.blind is None else memory.blind != NO_BLIND_PULL
    return np.array([memory.last < UNREAD, *blind]) & (action == 1)


def every_memory(horizon: int) -> Memory:
    """All memories with `rest < horizon`, shaped (last, rest, 1) to make tables over arms."""
    return Memory(np.arange(N_LAST_VALUES)[:, None, None], np.arange(horizon)[None, :, None])


# From a memory to a belief.


def belief_from(
    arms: Arms, memory: Memory, bits: int = 0, at_last_reading: Floats | float | None = None
) -> Floats:
    """P(good now | memory).

    Args:
        bits: As for `predict_ahead`.
        at_last_reading: If readings err, P(good) just after the last one. Otherwise that reading is
            the state.
    """
    belief = _before_rest(arms, memory, at_last_reading)
    return _through_gap(belief, (arms.p01, arms.p11), partial(active_chain, arms), memory, bits)


def state_probability(arms: Arms, memory: Memory, state: Ints, bits: int = 0) -> Floats:
    """P(`state` now | memory), for exact readings.

    P(bad) is the belief of the chain with its labels swapped. `1 - belief` would round a rare
    event to an impossible one, and an impossible one to a rare one.
    """
    xp = namespace(arms.p01, state)

    def relabelled(p01: Floats, p11: Floats) -> tuple[Floats, Floats]:
        return xp.where(state, p01, 1 - p11), xp.where(state, p11, 1 - p01)

    def active(action: Ints | None) -> tuple[Floats, Floats]:
        return relabelled(*active_chain(arms, action))

    belief = _before_rest(arms, memory, None)
    resting = relabelled(arms.p01, arms.p11)
    return _through_gap(xp.where(state, belief, 1 - belief), resting, active, memory, bits)


def _before_rest(arms: Arms, memory: Memory, at_last_reading: Floats | float | None) -> Floats:
    """P(good) in the round from which `Memory.rest` counts."""
    last = memory.last
    xp = namespace(arms.p01, last)
    after_bad, after_good = active_chain(arms, memory.last_action)
    if at_last_reading is None:
        if_pulled = xp.where(last == 1, after_good, after_bad)
        at_last_reading = last - READ_AT_REST
    else:
        if_pulled = predict(at_last_reading, after_bad, after_good)
    if_not_pulled = xp.where(last == UNREAD, initial_belief(arms), at_last_reading)
    was_pulled = (last == 0) | (last == 1)
    return xp.where(was_pulled, if_pulled, if_not_pulled)


def _through_gap(
    belief: Floats,
    resting: tuple[Floats, Floats],
    active: Callable[[Ints | None], tuple[Floats, Floats]],
    memory: Memory,
    bits: int,
) -> Floats:
    """Predict through the rests and blind pulls of a memory."""

    def pull_then_rest(belief: Floats, pull: Ints) -> tuple[Floats, None]:
        rest, action = pull if memory.actions is not None else (pull, None)
        xp = namespace(belief, rest)
        later = predict_ahead(predict(belief, *active(action)), *resting, xp.maximum(rest, 0), bits)
        return xp.where(rest == NO_BLIND_PULL, belief, later), None

    belief = predict_ahead(belief, *resting, memory.rest, bits)
    if memory.blind is None:
        return belief
    pulls = memory.blind
    if memory.actions is not None:
        pulls = namespace(pulls).stack([pulls, memory.actions[1:]], axis=1)
    return scan(pull_then_rest, belief, pulls)[0]


# Memories as integers. These have no room for blind pulls, or for several actions.


def encode_memory(memory: Memory) -> Ints:
    return memory.rest * N_LAST_VALUES + memory.last


def decode_memory(memory_code: Ints) -> Memory:
    return Memory(last=memory_code % N_LAST_VALUES, rest=memory_code // N_LAST_VALUES)


def with_shown(memory_code: Ints, reading: Ints) -> Ints:
    """The memory once this round's readings are shown, before any arm is pulled."""
    return namespace(reading).where(reading == NO_READING, memory_code, READ_AT_REST + reading)


def shown_reading(memory_code: Ints) -> Ints:
    """The reading that was shown in this very round, or `NO_READING`."""
    is_fresh = (memory_code == READ_AT_REST) | (memory_code == READ_AT_REST + 1)
    return namespace(memory_code).where(is_fresh, memory_code - READ_AT_REST, NO_READING)


def next_memory(memory_code: Ints, reading: Ints, pulled: Mask) -> Ints:
    """The memory in the next round. A blind pull counts as a rest."""
    after_rest = with_shown(memory_code, reading) + N_LAST_VALUES
    return namespace(reading).where(pulled & (reading != NO_READING), reading, after_rest)


def encode_observation(memory_code: Ints, reading: Ints) -> Ints:
    """`NO_READING` stays as it is."""
    return namespace(reading).where(reading == NO_READING, NO_READING, 2 * memory_code + reading)


def observation_of(memory_code: Ints, reading: Ints, entry: str) -> Ints:
    """The observation code of a reading, in a history with that `entry`."""
    if entry == "given":
        is_first = memory_code % N_LAST_VALUES == UNREAD
        memory_code = namespace(reading).where(is_first, READ_AT_REST + reading, memory_code)
    return encode_observation(memory_code, reading)


def shows_reading(memory: Memory) -> Mask:
    """Whether the reading that follows a memory is in it already, as a given one is."""
    return (memory.last >= READ_AT_REST) & (memory.rest == 0)


def memory_code_in(observation: Ints) -> Ints:
    return observation >> 1


def reading_in(observation: Ints) -> Ints:
    return namespace(observation).where(observation == NO_READING, NO_READING, observation & 1)


def decode_observation(observation: Ints) -> tuple[Memory, Ints]:
    """The memory and the reading, where there is one."""
    return decode_memory(memory_code_in(observation)), observation & 1


# Memories from a history.


def memory_before_readings(history: History) -> Memory:
    """For each reading, what was known of its arm just before."""
    events, actions = history.events, history.event_actions
    if history.entry != "given":
        return _memories(events, actions, history.n_actions)
    in_story = ~is_before_entry(history)
    memory = _memories(events.take(in_story), actions[in_story], history.n_actions)
    is_first = memory.last == UNREAD
    last = np.where(is_first, READ_AT_REST + history.readings.reward, memory.last)
    return memory._replace(last=last, rest=np.where(is_first, 0, memory.rest))


def _memories(events: Pulls, actions: np.ndarray, n_actions: int) -> Memory:
    """The memory before each of the `events` that has a reading."""
    is_first = opens_story(events)
    previous_action = np.roll(actions, 1) * ~is_first
    previous_pulled = previous_action > 0
    previous_reading = np.roll(events.reward, 1)
    rounds_since_previous = events.round - np.roll(events.round, 1)
    last = np.where(is_first, UNREAD, previous_reading + READ_AT_REST * ~previous_pulled)
    rest = np.where(is_first, events.round, rounds_since_previous - previous_pulled)
    is_read = events.reward != NO_READING
    if is_read.all():
        return Memory(last, rest, None, previous_action[None] if n_actions > 2 else None)

    # A gap opens with the event after a reading. Each of its later events follows a blind pull.
    opens_gap = is_first | (previous_reading != NO_READING)
    opening = np.maximum.accumulate(np.arange(len(is_read)) * opens_gap)[is_read]
    n_blind = np.flatnonzero(is_read) - opening
    most_blind = int(n_blind.max(initial=0))
    check_cells("the readings by the pulls without one before them", len(n_blind), most_blind)
    nth = np.arange(most_blind + 1)[:, None]
    event, is_in_gap = np.minimum(opening + nth, len(rest) - 1), nth <= n_blind
    blind = np.where(is_in_gap[1:], rest[event[1:]], NO_BLIND_PULL) if most_blind else None
    taken = previous_action[event] * is_in_gap if n_actions > 2 else None
    return Memory(last[opening], rest[opening], blind, taken)


def memory_now(history: History, episode_length: int | None) -> Memory:
    """What is known of each arm as the round after the history begins."""
    return memory_in_round(history, *next_round(history, episode_length))


def memory_in_round(history: History, episode: int, round_: int) -> Memory:
    """What is known of each arm in a round that has no pulls yet, and nothing after it.

    That is the memory before an imagined reading of every arm, after any real one in that round.
    """
    events, n_arms = history.events, history.n_arms
    # Only an arm's last reading and what follows it matter.
    read_events = np.flatnonzero(events.reward != NO_READING)
    last_read_event = np.zeros(n_arms, dtype=int)
    last_read_event[events.arm[read_events]] = read_events
    is_recent = np.arange(len(events.arm)) >= last_read_event[events.arm]
    kept = is_recent & (events.episode == episode)

    imagined = Pulls(
        np.full(n_arms, episode), np.full(n_arms, round_), np.arange(n_arms), np.zeros(n_arms, int)
    )
    joined = Pulls(*(np.r_[real[kept], more] for real, more in zip(events, imagined, strict=True)))
    actions = np.r_[history.event_actions[kept], np.zeros(n_arms, dtype=np.int8)]
    order = order_of(joined)
    joined = joined.take(order)
    is_imagined = order >= kept.sum()
    memory = _memories(joined, actions[order], history.n_actions)
    return memory.take(is_imagined[joined.reward != NO_READING])


def is_undecided(history: History) -> bool:
    """Whether the last round has readings but no pulls, and so is the round to be decided."""
    events = history.events
    in_last_round = (events.episode == history.shape[0] - 1) & (events.round == history.elapsed - 1)
    return bool(in_last_round.any() and not history.acted[in_last_round].any())


def round_to_decide(history: History, episode_length: int | None) -> tuple[int, int]:
    """The episode, and the round in it, for which advice is wanted."""
    if is_undecided(history):
        return history.shape[0] - 1, history.elapsed - 1
    return next_round(history, episode_length)
