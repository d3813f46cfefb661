"""The order of a round: see, choose, earn, move.

For two states, the simulator, regret studies and replays all play their rounds here. They differ
only in where the readings and the priorities come from. A learner in the user's own loop takes the
same steps, cut in two between `select` and `observe`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..base.arrays import Array, Floats, Ints, Mask, namespace
from ..model.arms import Arms
from ..model.belief import condition, ranked_belief, reads_good
from ..model.chains import NO_READING
from ..model.memory import next_memory, with_shown
from ..model.rules import Rules
from .limits import Turn


class PlayedRound(NamedTuple):
    """By (arm, run)."""

    pulled: Mask
    reading: Ints
    """What the player got to see, or `NO_READING`."""
    reward: Floats
    next_memory_code: Ints
    next_turn: Turn


def play_round(
    memory_code: Int[Array, "arm run"],
    turn: Turn,
    reading: Int[Array, "arm run"],
    payoff: Float[Array, "arm run"],
    priority_of: Callable[[Ints], Array],
) -> PlayedRound:
    """One round, for a batch of runs.

    Args:
        reading: What each arm would show if it were read; `NO_READING` for a blank.
        payoff: What each arm pays if it earns.
        priority_of: The player. It is given the memory codes, with any readings shown first.
    """
    xp = namespace(reading)
    sees_all = turn.rules.see == "all"
    # See.
    known = with_shown(memory_code, reading) if sees_all else memory_code
    # Choose.
    priority = priority_of(known)
    pulled = turn.choose(priority)
    if not sees_all:
        reading = xp.where(pulled, reading, NO_READING)
    # Earn. Compiled code cannot raise, so a priority of NaN is passed on for the caller to refuse.
    reward = payoff if turn.rules.earn == "all" else xp.where(pulled, payoff, 0)
    reward = xp.where(xp.isnan(priority), np.nan, reward)
    # Move.
    moved = next_memory(memory_code, reading, pulled)
    return PlayedRound(pulled, reading, reward, moved, turn.after(pulled))


def expected_payoff(noisy_arms: Arms | None, belief: Floats, reading: Ints, rules: Rules) -> Floats:
    """What each arm pays, in expectation given what is known at the choice.

    That has the mean of the real payoff, and less variance. A pull pays its reading; if all arms
    earn, each pays its state. `noisy_arms` is None if readings are exact.
    """
    if noisy_arms is None:
        return reading if rules.see == "all" else belief
    if rules.earn == "all":
        return condition(noisy_arms, belief, reading)[0] if rules.see == "all" else belief
    return reading if rules.see == "all" else reads_good(noisy_arms, belief)


def belief_to_rank_by(arms: Arms, belief: Floats, shown: Ints, earn: str) -> Floats:
    """`ranked_belief`, for a belief that has yet to take in the readings `shown` this round."""
    return ranked_belief(condition(arms, belief, shown)[0], shown, earn)
