"""Each arm's weights on the points of a finite prior, from a history and round by round."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ..model.arms import Arms
from ..model.arrays import Array, blocks, namespace, pytree, scan, static
from ..model.checks import some
from ..model.counts import decode
from ..model.filter import filtered
from ..model.gaps import counts_of
from ..model.history import History, check_cells, labels
from ..model.likelihood import count_matrix, log_table
from ..model.tables import Table
from .method import Carried


def log_joint_of(points: Arms, log_prior: Array, history: History) -> Array:
    """log P(point, data), shaped (arm, point)."""
    check_cells("the table of arms by the prior's points", history.n_arms, points.n_arms)
    total = log_prior + np.zeros((history.n_arms, 1))
    if points.noisy:
        total += filtered(points[:, None], history)[0].T
    else:
        memory, state, matrix = count_matrix(counts_of(history))
        for block in blocks(len(state), 2**20 // points.n_arms):
            total += matrix[:, block] @ log_table(points, memory.take(block), state[block])
    _require_explained(total.max(axis=1), labels(history))
    return total


def _require_explained(best: Array, arms: Sequence[Any]) -> None:
    if not np.isfinite(best).all():
        raise ValueError(
            "no point of the grid prior can explain the rewards of arm "
            f"{some([arms[k] for k in np.flatnonzero(np.isinf(best)).tolist()])}; "
            "add values strictly between 0 and 1"
        )


def normalised(log_joint: Array) -> Array:
    weights = namespace(log_joint).exp(log_joint - log_joint.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


@pytree
class Weighing:
    """The evidence is the log joint, shaped (arm, run, point)."""

    rows: Arms
    log_prior: Array
    terms: Table | None
    """The log likelihood by (cell, outcome, point). The third outcome is no pull."""
    all_points: bool = static()
    compiles: ClassVar[bool] = True

    def start(self, history: History, runs: int) -> Carried:
        log_joint = log_joint_of(self.rows, self.log_prior, history)[:, None].repeat(runs, axis=1)
        if self.all_points:
            return Carried(
                log_joint, np.arange(self.rows.n_arms)[None, None], normalised(log_joint)
            )
        return Carried(log_joint, np.zeros((history.n_arms, runs, 1), dtype=np.int32))

    def learn(self, state: Carried, kinds: Array, pulled: Array) -> Carried:
        def add(log_joint: Array, kind: Array) -> tuple[Array, None]:
            xp = namespace(kind)
            seen, kind = kind >= 0, xp.maximum(kind, 0)
            if self.terms:
                return log_joint + self.terms.row(kind >> 1, xp.where(seen, kind & 1, 2)), None
            return log_joint + xp.where(
                seen[..., None], log_table(self.rows, *decode(kind)), 0
            ), None

        return state._replace(evidence=scan(add, state.evidence, kinds, unroll=5)[0])

    def draw(self, state: Carried, due: Array, uniform: Array) -> Carried:
        xp, due = namespace(state.evidence), due[:, None]
        if self.all_points:
            return state._replace(weights=xp.where(due, normalised(state.evidence), state.weights))
        return state._replace(points=xp.where(due, _draw(state.evidence, uniform), state.points))

    def check(self, state: Carried, labels: Sequence[Any]) -> None:
        _require_explained(np.asarray(state.evidence).max(axis=2).min(axis=1), labels)


def _draw(log_joint: Array, uniform: Array) -> Array:
    """Invert the distribution function in two steps: a group of points, then a point of it."""
    xp, size = namespace(log_joint), log_joint.shape[-1]
    side = math.isqrt(size - 1) + 1
    weights = xp.exp(log_joint - log_joint.max(axis=-1, keepdims=True))
    weights = xp.concatenate([weights, xp.zeros((*uniform.shape, side**2 - size))], axis=-1)
    groups, running_sum = weights.reshape(*uniform.shape, side, side), np.tri(side).T
    edges = groups.sum(axis=-1) @ running_sum
    target = uniform[..., None] * edges[..., -1:]
    passed = edges[..., :-1] <= target
    group = passed.sum(axis=-1, keepdims=True)
    target -= xp.where(passed, edges[..., :-1], 0).max(-1, keepdims=True, initial=0)
    edges = xp.take_along_axis(groups, group[..., None], axis=2)[:, :, 0] @ running_sum
    point = group * side + (edges[..., :-1] <= target).sum(axis=-1, keepdims=True)
    return xp.minimum(point, size - 1).astype(np.int32)
