"""The paper's prior: each parameter is one of a few values."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_softmax

from ..base.checks import as_probabilities
from ..base.labels import like
from ..model.arms import ERRORS, Arms, unchecked
from .finite import MOST_POINTS, Support, as_weights, log_weights_of, sample_points
from .options import Displayed, learned_parameters

_ERROR_RATES = (0.0, 0.05, 0.15, 0.3)


@dataclass(frozen=True, repr=False)
class GridPrior(Displayed):
    """Each parameter of each arm takes one of `values`, independently. The paper's by default.

    If `values` has both 0 and 1, the point p01=0, p11=1 has no stationary distribution to start
    from. It is left out unless `learn_initial` is set, and the other points share its weight.

    Attributes:
        values: Distinct probabilities.
        weights: One relative weight per value; equal by default.
        action_dependent: Learn a separate chain for the round after a pull.
        learn_initial: Learn the distribution of an episode's first state.
        noisy: Learn the error rates of readings, each one of 0, 0.05, 0.15 and 0.3.
    """

    values: ArrayLike = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
    weights: ArrayLike | None = None
    action_dependent: bool = False
    learn_initial: bool = False
    noisy: bool = False

    def __post_init__(self) -> None:
        values = as_probabilities("values", self.values)
        if values.ndim != 1 or not 0 < len(values) == len(np.unique(values)):
            raise ValueError(f"values must be a list of distinct numbers, not {self.values!r}")
        n_points = math.prod(map(len, _axes(self).values()))
        if n_points > MOST_POINTS:
            raise ValueError(
                f"{len(values)} values make {n_points:,} grid points and the limit is "
                f"{MOST_POINTS:,}; use fewer values or BetaPrior"
            )
        weights = as_weights(like("weights", self.weights, self.values), "values", values.shape)
        vars(self).update(values=tuple(values.tolist()), weights=weights)

    def __call__(self, n_arms: int) -> Arms:
        return sample_points(grid_support(self), n_arms)


def _axes(prior: GridPrior) -> dict[str, list[float]]:
    values = np.asarray(prior.values).tolist()
    names = learned_parameters(prior)
    return {name: list(_ERROR_RATES if name in ERRORS else values) for name in names}


@lru_cache(maxsize=8)
def grid_support(prior: GridPrior) -> Support:
    axes = _axes(prior)
    indices = np.indices([len(axis) for axis in axes.values()]).reshape(len(axes), -1)
    index_on = dict(zip(axes, indices, strict=True))
    points = unchecked(**{name: np.array(axes[name])[index_on[name]] for name in axes})
    log_weights = log_weights_of(prior.weights, len(axes["p01"]))
    log_prior = np.sum([log_weights[index_on[name]] for name in axes if name not in ERRORS], axis=0)
    has_a_start = prior.learn_initial | (points.p01 > 0) | (points.p11 < 1)
    kept = np.flatnonzero(has_a_start & np.isfinite(log_prior))
    return Support(points[kept], log_softmax(log_prior[kept])[None], axes, kept)
