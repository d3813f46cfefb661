"""What a full fit returns."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Generic, TypeAlias, cast

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float

from ..base.arrays import Array, Floats, PyTree
from ..base.checks import check_cells
from ..base.labels import Labels
from ..model.arms import (
    Kind,
    Parameters,
    assembled,
    parameters,
    shape_of,
)
from ..priors.checked import CheckedPrior
from ..priors.own.tracing import Point
from .checks.convergence import Diagnostics

Moments: TypeAlias = dict[str, tuple[Floats, Floats]]
"""The mean and standard deviation of each parameter."""

_MOST_DRAWN_VALUES = 10_000_000
_FEWEST_DRAWS = 100


class FitError(RuntimeError):
    """An inference method produced no usable posterior."""


class InferenceWarning(UserWarning):
    """A posterior was produced, but there is evidence that it is inaccurate."""


def affordable_draws(n_arms: int, most: int = 4000) -> int:
    """How many draws to spend: `most`, or down to 100 for very many arms."""
    return int(np.clip(_MOST_DRAWN_VALUES // n_arms, _FEWEST_DRAWS, most))


def moments_of(draws: Parameters) -> Moments:
    """From draws shaped (draw, arm)."""
    return {name: (x.mean(axis=0), x.std(axis=0)) for name, x in parameters(draws).items()}


def in_chains(draws: PyTree, chains: int) -> PyTree:
    """Split the first axis of each array into (chain, draw)."""
    return jax.tree.map(lambda x: x.reshape(chains, len(x) // chains, *x.shape[1:]), draws)


class Fit(ABC, Generic[Kind]):
    """A distribution over the parameters of all arms."""

    n_arms: int
    diagnostics: Diagnostics | None = None
    latent: dict[str, Array] | None = None
    losses: Array | None = None
    doubt = ""
    """A problem that the `diagnostics` have no field for."""
    is_finite = False
    """Whether `weighted_points` is the exact posterior."""

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> Kind:
        """Draws shaped (n, arm)."""

    @abstractmethod
    def moments(self) -> Moments: ...

    @property
    def size(self) -> int:
        """As for `CheckedPrior`."""
        return self.n_arms

    def mean(self) -> Kind:
        means = {name: mean.copy() for name, (mean, _) in self.moments().items()}
        return assembled(means, self.n_arms)

    def log_evidence(self) -> Float[Array, " arm"] | None:
        return None

    def weights(self, labels: Labels) -> xr.DataArray | None:
        return None

    def weighted_points(self, n: int, rng: np.random.Generator) -> tuple[Kind, Floats]:
        """Points and weights, shaped (point, arm), for averaging a function of one arm."""
        draws = self.sample(n, rng)
        return draws, np.broadcast_to(1 / n, shape_of(draws))

    def quantiles(self, draws: Kind, levels: np.ndarray) -> dict[str, Float[Array, "level arm"]]:
        """From `draws`, unless the method has an exact rule."""
        return {name: np.quantile(x, levels, axis=0) for name, x in parameters(draws).items()}

    def intervals(self, levels: np.ndarray, rng: np.random.Generator) -> dict[str, Array]:
        """The same, where no draws are at hand."""
        return self.quantiles(self.thinned(affordable_draws(self.size), rng), levels)

    def thinned(self, n: int, rng: np.random.Generator) -> Kind:
        """Up to `n` draws, as near to independent as the fit has them."""
        return self.sample(n, rng)

    def as_chains(self, chains: int, draws: int, rng: np.random.Generator) -> SampledFit:
        """The fit's own chains, or else so many new ones."""
        check_cells("the draws", chains * draws, self.size)
        return SampledFit(in_chains(self.sample(chains * draws, rng), chains))


@dataclass
class SampledFit(Fit[Kind]):
    """A posterior known through draws, all shaped (chain, draw, ...)."""

    arms: Kind
    latent: dict[str, Array] = field(default_factory=dict)
    """The prior's other sites, such as a population's mean."""
    statistics: dict[str, Array] = field(default_factory=dict)
    """The sampler's record of each draw. Empty where draws are independent."""
    diagnostics: Diagnostics | None = None
    # What lies behind the arms, in whichever form the method has it, if `latent` does not show it:
    positions: Array | None = None
    sites: dict[str, Array] | None = None
    point_numbers: Array | None = None

    def __post_init__(self) -> None:
        self.n_arms = self.arms.n_arms

    @property
    def n_draws(self) -> int:
        """In all chains together."""
        return math.prod(shape_of(self.arms)[:-1])

    def flat(self) -> Kind:
        """The chains end to end."""
        return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), self.arms)

    def sample(self, n: int, rng: np.random.Generator) -> Kind:
        return cast(Kind, self.flat()[rng.choice(self.n_draws, n, replace=n > self.n_draws)])

    def moments(self) -> Moments:
        return moments_of(self.flat())

    def weighted_points(self, n: int, rng: np.random.Generator) -> tuple[Kind, Floats]:
        return super().weighted_points(min(n, self.n_draws), rng)

    def thinned(self, n: int, rng: np.random.Generator) -> Kind:
        evenly_spaced = np.linspace(0, self.n_draws - 1, min(self.n_draws, n)).astype(int)
        return cast(Kind, self.flat()[evenly_spaced])

    def intervals(self, levels: np.ndarray, rng: np.random.Generator) -> dict[str, Array]:
        return self.quantiles(self.flat(), levels)

    def as_chains(self, chains: int, draws: int, rng: np.random.Generator) -> SampledFit:
        return self


def fit_from_points(prior: CheckedPrior, points: Point, statistics: dict[str, Array]) -> SampledFit:
    """From a sampler's points, shaped (chain, draw)."""
    arms = prior.family.checked("the prior's result", points.arms)
    positions = points.position if prior.is_own else None
    return SampledFit(arms, points.others, statistics, positions=positions)
