"""Weights that discount the luck that all arms share in a round, such as a dry spell.

Luck is a hidden autoregression that multiplies the odds of every reading. Its strength, which may
be nil, and its persistence are learned with it. A reading is then judged against the luck that the
other readings show. This is an approximation, for ranking arms; it is no part of any posterior.
"""

import numpy as np
from scipy.linalg import block_diag

from ..model.arms import Arms
from ..model.arrays import Array, namespace
from ..model.belief import belief, given
from ..model.gaps import memory_before_readings
from ..model.history import History, timeline
from .weighing import normalised

_NODES = np.linspace(-2.4, 2.4, 9)
_KINDS = [(0, 0.5), *((sd, persistence) for sd in (1, 2, 4) for persistence in (0.6, 0.9))]


def _moves(persistence: float) -> Array:
    return normalised(-((_NODES - persistence * _NODES[:, None]) ** 2) / (2 - 2 * persistence**2))


MOVES = block_diag(*(_moves(persistence) for _, persistence in _KINDS))
_ODDS = np.exp(np.outer([-1, 1], [sd * node for sd, _ in _KINDS for node in _NODES]))


def _tilted(chance: Array, odds: Array) -> Array:
    return chance * odds / (1 - chance + chance * odds)


def discount(chance: Array, log_joint: Array, reading: Array, luck: Array) -> tuple[Array, Array]:
    """One round's chances by (arm, run, point) under its luck, and that luck's distribution.

    An arm without a reading has a chance of 1, which no luck changes.
    """
    xp = namespace(chance)
    expected = (normalised(log_joint) * chance).sum(axis=-1, keepdims=True).clip(1e-4, 1 - 1e-12)
    each = _tilted(expected, xp.asarray(_ODDS)[reading])
    luck = normalised(xp.log(luck + 1e-12) + xp.log(each).sum(axis=0))
    by_others = (1 / (luck / each).sum(axis=-1, keepdims=True)).clip(max=1 - 1e-12)
    return _tilted(chance, by_others / (1 - by_others) * (1 - expected) / expected), luck


def weigh(points: Arms, log_prior: Array, history: History) -> tuple[Array, Array]:
    """The log weights by (arm, point) after a history, and the luck of the round that follows."""
    readings, memory = history.readings, memory_before_readings(history)
    log_joint = log_prior + np.zeros((history.n_arms, 1))
    found, luck = np.zeros(log_joint.shape), normalised(-np.tile(_NODES**2, len(_KINDS)) / 2)
    time = readings.episode * history.shape[1] + readings.round
    order, now = np.argsort(time, kind="stable"), 0
    times, first = np.unique(time[order], return_index=True)
    for then, mine in zip(times.tolist(), np.split(order, first[1:]), strict=False):
        arm, reading = readings.arm[mine], readings.reward[mine]
        good = belief(points, memory.take(mine[:, None]), found=found[arm])
        found[arm], chance = given(points, good, reading[:, None])
        luck, now = luck @ np.linalg.matrix_power(MOVES, then - now), then
        chance, luck = discount(chance, log_joint[arm], reading, luck)
        with np.errstate(divide="ignore"):
            log_joint[arm] += np.log(chance)
    return log_joint, luck @ np.linalg.matrix_power(MOVES, timeline(history).stop - now)
