"""States in which a log never shows a pull, or never a rest. There the prior alone says what a
pull does."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..base.arrays import Array
from ..base.checks import some
from ..base.labels import Labels
from ..model.counts import counts_of
from ..model.history import History
from ..model.memory import NO_BLIND_PULL, READ_AT_REST

_TWO_STATES = ("bad", "good")


class Untried(NamedTuple):
    state: int
    label: str
    action: str
    """What the log lacks in that state: "pull" or "rest"."""


def untried_in(n_moves: Float[np.ndarray, "action state"], labels: Labels) -> list[Untried]:
    """From the numbers of moves seen out of each state, at rest and after a pull."""
    return [
        Untried(state, str(labels[state]), "rest" if n_moves[1, state] else "pull")
        for state in np.flatnonzero((n_moves == 0).any(axis=0)).tolist()
    ]


def untried_states(history: History) -> list[Untried]:
    """For two states."""
    counts = counts_of(history)
    memory = counts.memory

    def n_readings(where: Array) -> float:
        return counts.n[where].sum()

    after_pull = np.array([n_readings(memory.last == state) for state in (0, 1)])
    after_rest = np.array([n_readings(memory.last == READ_AT_REST + state) for state in (0, 1)])
    # A move from an unread state bears on both. It counts where such moves are the rule.
    if memory.blind is not None:
        unread_pulls = n_readings(memory.blind[0] != NO_BLIND_PULL)
        after_pull = after_pull + unread_pulls * (unread_pulls > after_pull.sum())
    unread_rests = n_readings(memory.rest > (memory.last >= READ_AT_REST))
    after_rest = after_rest + unread_rests * (unread_rests > after_rest.sum())
    return untried_in(np.array([after_rest, after_pull]), _TWO_STATES)


def doubt_on_untried(untried: Sequence[Untried], what: str) -> str:
    """`what` is in the plural."""
    lacking = some([f"a {action} in the state {label!r}" for _, label, action in untried])
    return f"{what} rest partly on the prior alone: the log never shows what follows {lacking}."


def warn_if_untried(
    untried: Sequence[Untried],
    belief: Float[np.ndarray, "arm state"],
    is_listed: Bool[Array, " arm"],
) -> None:
    """Of the untried states that some arm is likeliest to be in, whether it is listed or not."""
    likeliest = belief.argmax(axis=1)
    deciding = [entry for entry in untried if entry.state in likeliest]
    if not deciding:
        return
    is_in_one = np.isin(likeliest, [entry.state for entry in deciding])
    n_listed, n_others = np.sum(is_in_one & is_listed), np.sum(is_in_one & ~is_listed)
    warnings.warn(
        f"{doubt_on_untried(deciding, 'The ranks')} That goes for {n_listed:,} of the "
        f"{is_listed.sum():,} arms listed, and for {n_others:,} of the others.",
        stacklevel=4,
    )
