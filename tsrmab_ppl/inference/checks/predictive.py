"""What draws of the parameters say about single readings.

A policy times the next pull by the reward just seen, so later pulls give earlier rewards away.
Everything here looks only at a reading's past, which is valid whatever policy chose the pulls.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float, Int

from ...base.arrays import Array, blocks
from ...base.threads import in_threads
from ...model.arms import Arms
from ...model.forward_filter import needs_filter, predicted_readings
from ...model.history import History, of_arms
from ...model.memory import memory_before_readings, state_probability

_READINGS_A_THREAD = 2**15
_COUNTED_AT_ONCE = 2**16
_FILTERED_AT_ONCE = 2**23
"""Pairs of a draw and a reading. The filter loops over steps, so it needs larger blocks."""


def from_predictions(
    function: Callable[[Float[Array, "draw reading"], History], Array],
    draws: Arms,
    history: History,
) -> np.ndarray:
    """`function` of the `predicted_readings` and the history of some arms at a time, end to end."""

    def for_arms_in(block: slice) -> Array:
        part = of_arms(history, block)
        return function(predicted_readings(draws[:, block], part), part)

    arms_at_once = _READINGS_A_THREAD * history.n_arms // max(len(history.readings.arm), 1)
    return np.concatenate(in_threads(for_arms_in, blocks(history.n_arms, arms_at_once)))


def _probabilities(
    draws: Arms, history: History, reading: Array
) -> Iterator[Float[Array, "draw reading"]]:
    """P(`reading` | the readings before), for some draws at a time."""
    memory = memory_before_readings(history)
    arm = history.readings.arm
    at_once = _FILTERED_AT_ONCE if needs_filter(draws) else _COUNTED_AT_ONCE
    for block in blocks(len(draws.p01), at_once // max(len(arm), 1)):
        if needs_filter(draws):
            p_good = predicted_readings(draws[block], history)
            yield np.where(reading, p_good, 1 - p_good)
        else:
            yield state_probability(draws[block][:, arm], memory, reading)


def replicate_readings(
    draws: Arms, history: History, rng: np.random.Generator
) -> Int[np.ndarray, "draw reading"]:
    """A new value for each reading, given the observed ones before it."""
    parts = [rng.random(p.shape) < p for p in _probabilities(draws, history, np.array(1))]
    return np.concatenate(parts).astype(np.int8)


def pointwise_log_likelihood(draws: Arms, history: History) -> Float[np.ndarray, "draw reading"]:
    """log P(each reading | those before it)."""
    parts = _probabilities(draws, history, history.readings.reward)
    return np.concatenate([np.log(part) for part in parts])
