"""What a full fit returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ..model.arms import Arms, apply, parameters
from ..model.arrays import Array, Floats
from ..model.history import check_cells
from .diagnostics import Diagnostics

Moments = dict[str, tuple[Floats, Floats]]
"""The mean and standard deviation of each parameter."""


class FitError(RuntimeError):
    """An inference method produced no usable posterior."""


class InferenceWarning(UserWarning):
    """A posterior was produced, but there is evidence that it is inaccurate."""


def draws_for(n_arms: int, most: int = 4000) -> int:
    """How many draws to spend: `most`, or down to 100 for very many arms."""
    return int(np.clip(10_000_000 // n_arms, 100, most))


class Fit(ABC):
    """A distribution over the parameters of all arms."""

    n_arms: int
    diagnostics: Diagnostics | None = None
    latent: dict[str, Array] | None = None
    finite = False
    """Whether `support` is exact."""

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> Arms:
        """Draws shaped (n, arm)."""

    @abstractmethod
    def moments(self) -> Moments: ...

    def log_evidence(self) -> Floats | None:
        return None

    def weights(self, labels: list[Any]) -> xr.DataArray | None:
        return None

    def support(self, n: int, rng: np.random.Generator) -> tuple[Arms, Floats]:
        """Points and weights, shaped (point, arm), for averaging a function of one arm."""
        draws = self.sample(n, rng)
        return draws, np.broadcast_to(1 / n, draws.p01.shape)

    def quantiles(self, draws: Arms, levels: Array) -> dict[str, Array]:
        """Shaped (level, arm); from `draws`, unless the method has an exact rule."""
        return {name: np.quantile(x, levels, axis=0) for name, x in parameters(draws).items()}

    def spaced(self, n: int, rng: np.random.Generator) -> Arms:
        """Up to `n` draws, as near to independent as the fit has them."""
        return self.sample(n, rng)

    def as_chains(self, chains: int, draws: int, rng: np.random.Generator) -> "SampledFit":
        """The fit's own chains, or else so many new ones."""
        check_cells("the draws", chains * draws, self.n_arms)
        found = self.sample(chains * draws, rng)
        return SampledFit(apply(lambda x: x.reshape(chains, draws, -1), found))


@dataclass
class SampledFit(Fit):
    """A posterior known through draws, all shaped (chain, draw, ...)."""

    arms: Arms
    latent: dict[str, Array] = field(default_factory=dict)
    """The prior's other sites, such as a population's mean."""
    statistics: dict[str, Array] = field(default_factory=dict)
    """The sampler's record of each draw. Empty where draws are independent."""
    diagnostics: Diagnostics | None = None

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

    def spaced(self, n: int, rng: np.random.Generator) -> Arms:
        total = len(self.flat().p01)
        return self.flat()[np.linspace(0, total - 1, min(total, n)).astype(int)]

    def as_chains(self, chains: int, draws: int, rng: np.random.Generator) -> "SampledFit":
        return self
