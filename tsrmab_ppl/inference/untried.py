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
from ..model.actions import an_action
from ..model.counts import counts_of
from ..model.history import History, action_labels
from ..model.memory import READ_AT_REST, taken_in

_TWO_STATES = ("bad", "good")


class Untried(NamedTuple):
    state: int
    label: str
    action: str
    """What the log lacks in that state, such as "a pull" or "a rest"."""


def untried_in(
    n_moves: Float[np.ndarray, "action state"], labels: Labels, history: History
) -> list[Untried]:
    """From the numbers of moves seen out of each state, after each action."""
    is_lacking = n_moves == 0
    is_lacking[0] &= ~is_lacking[1:].all(axis=0)  # It is enough to say that no pull was seen.
    return [
        Untried(state, str(labels[state]), an_action(action_labels(history), action))
        for state, action in np.argwhere(is_lacking.T).tolist()
    ]


def untried_states(history: History) -> list[Untried]:
    """For two states."""
    counts = counts_of(history)
    memory = counts.memory

    def n_moves(from_state: list[Array], from_unread: Array) -> np.ndarray:
        """A move from an unread state bears on both. It counts where such moves are the rule."""
        seen = np.array([counts.n[where].sum() for where in from_state])
        unread = counts.n[from_unread].sum()
        return seen + unread * (unread > seen.sum())

    read_at_rest = [memory.last == READ_AT_REST + state for state in (0, 1)]
    by_action = [n_moves(read_at_rest, memory.rest > (memory.last >= READ_AT_REST))]
    for action in range(1, history.n_actions):
        taken = taken_in(memory, action)
        from_state = [taken[0] & (memory.last == state) for state in (0, 1)]
        by_action.append(n_moves(from_state, taken[1:].sum(axis=0) > 0))
    return untried_in(np.array(by_action), _TWO_STATES, history)


def doubt_on_untried(untried: Sequence[Untried], what: str) -> str:
    """`what` is in the plural."""
    lacking = some([f"{action} in the state {label!r}" for _, label, action in untried])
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
