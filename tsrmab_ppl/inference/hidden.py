"""The hidden states. Given the parameters, a state depends only on the two pulls around it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.arms import Arms, active_chain, start
from ..model.arrays import Array, Floats, blocks
from ..model.belief import UNSEEN, Memory, advance, belief, step
from ..model.history import History, is_separate
from .smoothing import sample_arm, smooth_arm


class Flanks(NamedTuple):
    """What the pulls of one arm say about some rounds."""

    last: Array
    rest: Array
    following: Array
    """The state at the episode's first pull from this round on, or `UNSEEN`."""
    ahead: Array
    """The rounds until that pull: 0 in a round with a pull, and where none follows."""


def flanks(history: History, arm: int, time: Array) -> Flanks:
    """`time` counts rounds through all episodes, as `timeline` does."""
    length, pulls = max(history.shape[1], 1), history.readings
    mine = slice(*np.searchsorted(pulls.arm, [arm, arm + 1]))
    when = np.r_[-1, pulls.episode[mine] * length + pulls.round[mine], np.iinfo(np.int64).max]
    state = np.r_[UNSEEN, pulls.reward[mine], UNSEEN]
    after, opening = np.searchsorted(when, time), time - time % length
    seen, follows = when[after - 1] >= opening, when[after] < opening + length
    return Flanks(
        np.where(seen, state[after - 1], UNSEEN),
        time - np.where(seen, when[after - 1] + 1, opening),
        np.where(follows, state[after], UNSEEN),
        np.where(follows, when[after] - time, 0),
    )


def _given_next_pull(arms: Arms, good: Floats, following: Array, ahead: Array) -> Floats:
    """Update P(good) on the next pull, by Bayes' rule."""

    def likelihood(state: float) -> Floats:
        later = advance(np.float64(state), arms.p01, arms.p11, ahead)
        return np.where(following == UNSEEN, 1, np.where(following, later, 1 - later))

    joint = good * likelihood(1)
    total = joint + (1 - good) * likelihood(0)
    # Grid points that the data rule out have no weight, but must not give NaN.
    return joint / np.where(total > 0, total, 1)


def smooth(
    points: Arms, weights: Floats, history: History, arms: Sequence[int], time: Array
) -> Array:
    """P(good | all data), shaped (time, arm), averaged over weighted points."""
    good = np.empty((len(time), len(arms)))
    for column, arm in enumerate(arms):
        kept = weights[:, arm] > 1e-14
        if is_separate(history) or points.noisy:
            good[:, column] = smooth_arm(points[kept, arm], weights[kept, arm], history, arm)[time]
            continue
        cells = np.stack(flanks(history, arm, time))
        cells[:2, (cells[2] != UNSEEN) & (cells[3] == 0)] = 0  # A pull needs no past.
        distinct, inverse = np.unique(cells, axis=1, return_inverse=True)
        mine, values = points[kept, arm], np.empty(distinct.shape[1])
        for block in blocks(len(values), 2**16 // kept.sum()):
            last, rest, following, ahead = distinct[:, block, None]
            given = _given_next_pull(mine, belief(mine, Memory(last, rest)), following, ahead)
            pulled = (following != UNSEEN) & (ahead == 0)
            values[block] = np.where(pulled[:, 0], following[:, 0], given @ weights[kept, arm])
        good[:, column] = values[inverse.ravel()]
    return np.clip(good, 0, 1)


def sample_paths(draws: Arms, history: History, rng: np.random.Generator) -> Array:
    """One path per draw, shaped (draw, episode, round, arm), that agrees with every pull."""
    if is_separate(history) or draws.noisy:
        each = [sample_arm(draws[:, k], history, k, rng) for k in range(history.n_arms)]
        return np.stack(each, axis=-1)
    time = np.arange(history.shape[0] * history.shape[1]).reshape(history.shape[:2])
    around = np.stack([flanks(history, arm, time) for arm in range(history.n_arms)], axis=-1)
    paths = np.empty((len(draws.p01), *history.shape), dtype=np.int8)
    arms = draws[:, None]
    good = start(arms)
    for round_ in range(history.shape[1]):
        _, _, following, ahead = around[:, :, round_]
        good = _given_next_pull(arms, good, following, ahead)
        paths[:, :, round_] = state = rng.random(good.shape) < good
        pulled = (following != UNSEEN) & (ahead == 0)
        good = np.where(pulled, step(state, *active_chain(arms)), step(state, arms.p01, arms.p11))
    return paths
