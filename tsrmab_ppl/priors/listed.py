"""A finite prior on a list of points that the user gives."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike
from scipy.special import log_softmax

from ..base.labels import by_label
from ..model.arms import Arms, as_system, labels_of
from .finite import MOST_POINTS, Support, as_weights, log_weights_of, sample_points
from .options import Displayed, EqualByContent


@dataclass(frozen=True, eq=False, repr=False)
class FinitePrior(EqualByContent, Displayed):
    """Every arm is one of `points`, independently. Inference is exact.

    Attributes:
        points: `Arms` with one entry for each point.
        weights: One relative weight per point; equal by default.
    """

    points: Arms
    weights: ArrayLike | None = None

    def __post_init__(self) -> None:
        points = as_system("points", self.points)
        if points.n_arms > MOST_POINTS:
            raise ValueError(f"points has {points.n_arms:,} entries; the limit is {MOST_POINTS:,}")
        weights = by_label("weights", self.weights, labels_of(points))
        vars(self).update(points=points, weights=as_weights(weights, "points", points.p01.shape))

    def __call__(self, n_arms: int) -> Arms:
        return sample_points(listed_support(self), n_arms)


def listed_support(prior: FinitePrior) -> Support:
    log_prior = log_softmax(log_weights_of(prior.weights, prior.points.n_arms))
    return Support(prior.points, log_prior[None])
