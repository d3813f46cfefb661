"""What every inference method returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from ..model.arms import Arms, apply, parameters
from ..model.arrays import Array, Floats

Moments = dict[str, tuple[Floats, Floats]]
"""The mean and standard deviation of each parameter."""


class FitError(RuntimeError):
    """An inference method produced no usable posterior."""


class InferenceWarning(UserWarning):
    """A posterior was produced, but there is evidence that it is inaccurate."""


class Fit(ABC):
    """A distribution over the parameters of all arms."""

    log_evidence: Floats | None = None

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> Arms:
        """Draws shaped (n, arm)."""

    @abstractmethod
    def moments(self) -> Moments: ...

    def support(self, n: int, rng: np.random.Generator) -> tuple[Arms, Floats]:
        """Points and weights, shaped (point, arm), for averaging a function of one arm.

        These are `n` draws, unless the method has an exact rule.
        """
        draws = self.sample(n, rng)
        return draws, np.broadcast_to(1 / n, draws.p01.shape)


@dataclass
class SampledFit(Fit):
    """A posterior known through draws, all shaped (chain, draw, ...)."""

    arms: Arms
    latent: dict[str, Array]
    """The prior's other sites, such as a population's mean."""
    statistics: dict[str, Array] = field(default_factory=dict)
    """The sampler's record of each draw. Empty where draws are independent."""
    warm: dict[str, Array] = field(default_factory=dict)
    """Where a later fit can take up."""
    settled: bool = True
    """Whether the search for a guide came to rest."""

    def flat(self) -> Arms:
        return apply(lambda values: values.reshape(-1, values.shape[-1]), self.arms)

    def sample(self, n: int, rng: np.random.Generator) -> Arms:
        draws = self.flat()
        total = len(draws.p01)
        return draws[rng.choice(total, n, replace=n > total)]

    def moments(self) -> Moments:
        return {name: (x.mean(0), x.std(0)) for name, x in parameters(self.flat()).items()}

    def support(self, n: int, rng: np.random.Generator) -> tuple[Arms, Floats]:
        return super().support(min(n, len(self.flat().p01)), rng)


def choose(weights: Array, row: Array, uniform: Array) -> Array:
    """For each `uniform`, a column drawn by the weights in its `row`, which sum to 1."""
    edges = np.minimum(weights.cumsum(axis=1), 1) + np.arange(len(weights))[:, None]
    column = np.searchsorted(edges.ravel(), row + uniform, side="right") - row * weights.shape[1]
    # Rounding can step past the end of a row; stay on a column that has weight.
    return np.minimum(column, weights.shape[1] - 1 - (weights[:, ::-1] > 0).argmax(axis=1)[row])
