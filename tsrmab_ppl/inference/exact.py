"""The exact posterior under a grid prior. Arms are independent, so each has its own weights."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..model.arms import Arms, apply, parameters
from ..model.arrays import Array, Floats, blocks
from ..model.checks import some
from ..model.counts import Counts
from ..model.history import check_cells
from ..model.likelihood import count_matrix, log_table
from ..model.priors import Grid
from .fit import Fit, Moments, choose


def log_joint(grid: Grid, counts: Counts) -> Array:
    """log P(grid point, data), shaped (arm, point)."""
    check_cells("the table of arms by grid points", counts.n_arms, len(grid.log_prior))
    kinds, matrix = count_matrix(counts)
    total = np.tile(grid.log_prior, (counts.n_arms, 1))
    for block in blocks(len(kinds), 2**20 // len(grid.log_prior)):
        total += matrix[:, block] @ log_table(grid.points, kinds[block])
    return total


def require_explained(best: Array, arms: Sequence[Any]) -> None:
    """Refuse data under which an arm's `best` log joint is -inf."""
    if not np.isfinite(best).all():
        raise ValueError(
            "no point of the grid prior can explain the rewards of arm "
            f"{some([arms[k] for k in np.flatnonzero(np.isinf(best)).tolist()])}; "
            "add grid values strictly between 0 and 1"
        )


class GridFit(Fit):
    """`weights`, shaped (arm, point), over the points of `grid`."""

    def __init__(self, grid: Grid, log_joint: Array, labels: Sequence[Any]) -> None:
        best = log_joint.max(axis=1)
        require_explained(best, labels)
        weights = np.exp(log_joint - best[:, None])
        total = weights.sum(axis=1)
        self.grid = grid
        self.weights = weights / total[:, None]
        self.log_evidence = best + np.log(total)

    def sample(self, n: int, rng: np.random.Generator) -> Arms:
        uniform = rng.random((n, len(self.weights)))
        point = choose(self.weights, np.arange(len(self.weights))[:, None], uniform.T)
        return self.grid.points[point.T]

    def moments(self) -> Moments:
        return self._moments

    @cached_property
    def _moments(self) -> Moments:
        moments = {}
        for name, values in parameters(self.grid.points).items():
            mean = np.clip(self.weights @ values, 0, 1)
            variance = (self.weights * (values - mean[:, None]) ** 2).sum(axis=1)
            moments[name] = mean, np.sqrt(variance)
        return moments

    def support(self, n: int, rng: np.random.Generator) -> tuple[Arms, Floats]:
        weights = self.weights.T
        points = apply(lambda x: np.broadcast_to(x[:, None], weights.shape), self.grid.points)
        return points, weights
