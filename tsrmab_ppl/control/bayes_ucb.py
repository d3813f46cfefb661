"""Bayes-UCB: rank the arms by an optimistic value of their index, in every round."""

from functools import lru_cache
from typing import Any

import numpy as np

from ..model.arms import Arms, parameters
from ..model.arrays import Array, Floats, Mask, namespace
from ..model.belief import Memory, belief
from ..model.checks import as_finite, as_optional_count
from ..model.priors import GridPrior, Prior, grid_of
from ..policies.mappings import Policy
from ..policies.ranking import settle, top
from .archive import group, grouped
from .learner import Learner

REFIT_EVERY = {"exact": 1, "quadrature": 25, "nuts": 50, "laplace": 50, "svi": 50}
_DRAWS = 256


def mean_and_sd(values: Array, weights: Array, axis: int = 0) -> tuple[Array, Array]:
    mean = (weights * values).sum(axis, keepdims=True)
    variance = (weights * (values - mean) ** 2).sum(axis)
    return mean.squeeze(axis), namespace(values).sqrt(variance)


def upper_bound(index: Array, weights: Array, optimism: float, axis: int = 0) -> Floats:
    """The index's posterior mean plus `optimism` standard deviations."""
    mean, sd = mean_and_sd(index, weights, axis)
    return mean + optimism * sd


class BayesUCB(Learner):
    """Each round, pull the arms with the highest mean index plus `optimism` standard deviations.

    The mean and deviation are over the posterior, at each arm's current belief. The posterior is
    refitted at each reset and every `refit_every` rounds: by default 1 on a grid, 25 for
    quadrature and 50 for the other methods. No regret bound covers this learner.

    The other arguments are those of `ThompsonSampler`, except `resample_every`.
    """

    _OPTIONS = ("optimism", "refit_every")

    def __init__(
        self,
        prior: Prior,
        n_arms: int,
        budget: int,
        episode_length: int | None,
        policy: Policy = "whittle",
        method: str = "auto",
        seed: int = 0,
        *,
        optimism: float = 1.0,
        refit_every: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(prior, n_arms, budget, episode_length, policy, method, seed, **options)
        self._optimism = as_finite("optimism", optimism)
        interval = as_optional_count("refit_every", refit_every)
        self._refit_every = interval or REFIT_EVERY[self._method.name]
        self._index = self._mapping.ranking("bayes-ucb")
        self._support: tuple[Arms, Floats] | None = None
        self._on_grid = None
        if self._method.name == "exact" and isinstance(prior, GridPrior):
            points = grid_of(prior).points
            if not self._mapping.function:  # All arms share the points, so they share the work.
                self._on_grid = lru_cache(2**22 // points.n_arms)(
                    lambda *memory: self._index(points, belief(points, Memory(*memory)))
                )

    def _choose(self) -> Mask:
        if self._support is None or self._rounds_since_fit() >= self._refit_every:
            self._support = self._refit().support(_DRAWS, self._rng)
            self._mark_fitted()
        (points, weights), memory = self._support, self._record.memory
        if self._on_grid:
            index = np.transpose([self._on_grid(*pair) for pair in zip(*memory, strict=True)])
        else:
            index = self._index(points, belief(points, memory))
        return top(settle(upper_bound(index, weights, self._optimism)), self.budget)

    def _arrays(self) -> dict[str, Array]:
        if self._support is None:
            return {}
        return grouped("points", parameters(self._support[0])) | {"weights": self._support[1]}

    def _restore(self, arrays: dict[str, Array]) -> None:
        if arrays:
            self._support = Arms(**group(arrays, "points")), arrays["weights"]
