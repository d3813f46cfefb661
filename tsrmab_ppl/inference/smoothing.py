"""Hidden states by forward and backward passes, where readings err, or differ from the pulls."""

import numpy as np

from ..model.arms import Arms, active_chain, start
from ..model.arrays import Array, Floats, blocks
from ..model.belief import fits
from ..model.history import History, check_cells


def arm_passes(points: Arms, history: History, arm: int) -> tuple[Array, Array]:
    """The chain of one arm given all its readings, for `points` shaped (point,).

    Returns P(good) in the first round by (episode, point), and P(good next | state) by
    (round, state, episode, point).
    """
    episodes, rounds, _ = history.shape
    check_cells("the passes over an arm's hidden states", 2 * episodes, rounds, points.n_arms)
    mine = slice(*np.searchsorted(history.events.arm, [arm, arm + 1]))
    at = history.events.round[mine], history.events.episode[mine]
    reading, pulled = np.full((rounds, episodes, 1), -1), np.zeros((rounds, episodes, 1), bool)
    reading[(*at, 0)], pulled[(*at, 0)] = history.events.reward[mine], history.acted[mine]
    resting, active = (
        np.array(x)[:, None] for x in ((points.p01, points.p11), active_chain(points))
    )
    chances = np.array(fits(points, np.array([0, 1, -1])[:, None]))
    later, moves = np.ones((2, episodes, points.n_arms)), []
    for round_ in reversed(range(rounds)):
        move, later = _conditioned(np.where(pulled[round_], active, resting), later)
        moves.append(move)
        later = later * chances[:, reading[round_, :, 0]]
        later /= np.maximum(later.max(axis=0), 1e-300)
    return _conditioned(start(points), later)[0], np.array(moves[::-1])


def _conditioned(good: Array, later: Array) -> tuple[Array, Array]:
    total = good * later[1] + (1 - good) * later[0]
    return good * later[1] / np.where(total > 0, total, 1), total


def smooth_arm(points: Arms, weights: Floats, history: History, arm: int) -> Array:
    """P(good | all data) in every round of every episode, averaged over weighted points."""
    total = np.zeros(history.shape[:2])
    for block in blocks(len(weights), 2**22 // max(total.size, 1)):
        good, moves = arm_passes(points[block], history, arm)
        for round_, (after_bad, after_good) in enumerate(moves):
            total[:, round_] += good @ weights[block]
            good = good * after_good + (1 - good) * after_bad
    return total.ravel()


def sample_arm(draws: Arms, history: History, arm: int, rng: np.random.Generator) -> Array:
    """One path for each draw, shaped (draw, episode, round)."""
    good, moves = arm_passes(draws, history, arm)
    path = np.empty((len(moves), *good.shape), dtype=np.int8)
    for round_, (after_bad, after_good) in enumerate(moves):
        path[round_] = rng.random(good.shape) < good
        good = np.where(path[round_], after_good, after_bad)
    return path.T
