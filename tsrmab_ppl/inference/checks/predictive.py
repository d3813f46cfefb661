"""What draws of the parameters say about single readings.

A policy times the next pull by the reward just seen, so later pulls give earlier rewards away.
Everything here looks only at a reading's past, which is valid whatever policy chose the pulls.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from ...base.arrays import Array, blocks
from ...base.threads import in_threads
from ...model.arms import Parameters, of_some_arms
from ...model.family import family_of
from ...model.history import History, of_arms

_READINGS_A_THREAD = 2**15


def from_residuals(
    function: Callable[[Float[Array, "draw reading"], History], Array],
    draws: Parameters,
    history: History,
) -> np.ndarray:
    """`function` of the residuals and the history of some arms at a time, end to end.

    A residual is a reading less its expectation, as a share of the largest reading. Whatever the
    order of the states, it is a martingale difference between -1 and 1.
    """
    family = family_of(history)
    largest = family.n_readings(draws) - 1

    def for_arms_in(block: slice) -> Array:
        part = of_arms(history, block)
        expected = family.mean_readings(of_some_arms(draws, block), part)
        return function((part.readings.reward - expected) / largest, part)

    arms_at_once = _READINGS_A_THREAD * history.n_arms // max(len(history.readings.arm), 1)
    return np.concatenate(in_threads(for_arms_in, blocks(history.n_arms, arms_at_once)))


def replicate_readings(
    draws: Parameters, history: History, rng: np.random.Generator
) -> Int[np.ndarray, "draw reading"]:
    """A new value for each reading, given the observed ones before it."""
    family = family_of(history)
    downward = np.arange(family.n_readings(draws) - 1, 0, -1)[:, None]
    parts = []
    for probabilities in family.predictions(draws, history, downward):
        at_least = probabilities.cumsum(axis=1)
        uniform = rng.random(at_least[:, :1].shape)
        parts.append((uniform < at_least).sum(axis=1, dtype=np.min_scalar_type(-len(downward) - 1)))
    return np.concatenate(parts)


def pointwise_log_likelihood(
    draws: Parameters, history: History
) -> Float[np.ndarray, "draw reading"]:
    """log P(each reading | those before it)."""
    parts = family_of(history).predictions(draws, history, history.readings.reward[None])
    with np.errstate(divide="ignore"):
        return np.concatenate([np.log(part[:, 0]) for part in parts])
