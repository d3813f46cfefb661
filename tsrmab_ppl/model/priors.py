"""The built-in priors. Each is a NumPyro program `prior(n_arms) -> Arms`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from .arms import Arms, apply, unchecked
from .arrays import Array
from .checks import as_numbers, as_probabilities, require

Prior: TypeAlias = Callable[[int], Arms]

MOST_GRID_POINTS = 2_000_000


def learned(prior: Any) -> tuple[str, ...]:
    """The parameters that a built-in prior leaves unknown."""
    active = ("active_p01", "active_p11") if prior.action_dependent else ()
    return ("p01", "p11", *active, *(("initial",) if prior.learn_initial else ()))


class Grid(NamedTuple):
    """The points to which a `GridPrior` gives weight."""

    points: Arms
    log_prior: Array
    position: Array
    """Where each point lies in the flattened product of the values."""


@dataclass(frozen=True)
class GridPrior:
    """Each parameter of each arm takes one of `values`, independently. The paper's by default.

    If `values` has both 0 and 1, the point p01=0, p11=1 has no stationary distribution to start
    from. It is left out unless `learn_initial` is set, and the other points share its weight.

    Attributes:
        values: Distinct probabilities.
        weights: One relative weight per value; equal by default.
        action_dependent: Learn a separate chain for the round after a pull.
        learn_initial: Learn the distribution of an episode's first state.
    """

    values: Any = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
    weights: Any = None
    action_dependent: bool = False
    learn_initial: bool = False

    def __post_init__(self) -> None:
        values = as_probabilities("values", self.values)
        if values.ndim != 1 or not 0 < len(values) == len(np.unique(values)):
            raise ValueError(f"values must be a list of distinct numbers, not {self.values!r}")
        if (size := len(values) ** len(learned(self))) > MOST_GRID_POINTS:
            raise ValueError(
                f"{len(values)} values make {size:,} grid points and the limit is "
                f"{MOST_GRID_POINTS:,}; use fewer values or BetaPrior"
            )
        object.__setattr__(self, "values", tuple(values.tolist()))
        if self.weights is None:
            return
        weights = as_numbers("weights", self.weights)
        if weights.shape != values.shape:
            raise ValueError(
                f"weights must have the shape of values, {values.shape}, not {weights.shape}"
            )
        require("weights", weights, np.isfinite(weights) & (weights >= 0), "finite and at least 0")
        if not weights.any():
            raise ValueError(f"weights must not all be zero, but they are {self.weights!r}")
        object.__setattr__(self, "weights", tuple(weights.tolist()))

    @cached_property
    def _grid(self) -> Grid:
        names = learned(self)
        index = np.indices((len(self.values),) * len(names)).reshape(len(names), -1)
        points = unchecked(**dict(zip(names, np.array(self.values)[index], strict=True)))
        with np.errstate(divide="ignore"):
            log_prior = np.log(self.weights or np.ones(len(self.values)))[index].sum(axis=0)
        defined = self.learn_initial | (points.p01 > 0) | (points.p11 < 1)
        kept = np.flatnonzero(defined & np.isfinite(log_prior))
        return Grid(points[kept], log_prior[kept] - np.logaddexp.reduce(log_prior[kept]), kept)

    def __call__(self, n_arms: int) -> Arms:
        grid = self._grid
        with numpyro.plate("arm", n_arms, dim=-1):
            point = numpyro.sample("point", dist.Categorical(logits=jnp.asarray(grid.log_prior)))
            arms = apply(lambda values: jnp.asarray(values)[point], grid.points)
            for name in learned(self):
                numpyro.deterministic(name, getattr(arms, name))
        return arms


def grid_of(prior: GridPrior) -> Grid:
    return prior._grid


@dataclass(frozen=True)
class BetaPrior:
    """Independent Beta priors on every arm.

    Attributes:
        p01: The two shapes of the prior on p01, and on active_p01 if that is learned.
        p11: Likewise for p11 and active_p11.
        action_dependent: Learn a separate chain for the round after a pull.
        learn_initial: Learn the distribution of an episode's first state, under Beta(1, 1).
    """

    p01: tuple[float, float] = (1, 1)
    p11: tuple[float, float] = (1, 1)
    action_dependent: bool = False
    learn_initial: bool = False

    def __post_init__(self) -> None:
        for name in ("p01", "p11"):
            shapes = as_numbers(name, getattr(self, name))
            if shapes.shape != (2,) or not np.all(np.isfinite(shapes) & (shapes > 0)):
                raise ValueError(
                    f"{name} must be two positive Beta shapes, such as (1, 1), "
                    f"not {getattr(self, name)!r}"
                )
            object.__setattr__(self, name, tuple(shapes.tolist()))

    def __call__(self, n_arms: int) -> Arms:
        with numpyro.plate("arm", n_arms, dim=-1):
            draws = {n: numpyro.sample(n, dist.Beta(*beta_shapes(self, n))) for n in learned(self)}
        return Arms(**draws)


def beta_shapes(prior: BetaPrior, name: str) -> tuple[float, float]:
    return (1.0, 1.0) if name == "initial" else getattr(prior, name.removeprefix("active_"))


def beta_log_density(prior: BetaPrior, name: str, logit: Array, xp: Any) -> Array:
    """The prior's log density on the logit scale, up to the log of the Beta function."""
    a, b = beta_shapes(prior, name)
    return -a * xp.logaddexp(0, -logit) - b * xp.logaddexp(0, logit)


@dataclass(frozen=True)
class HierarchicalPrior:
    """Arms come from a population that is learned, so those with little data borrow from the rest.

    Each parameter's logit is Normal(`<name>_loc`, `<name>_scale`) across arms, with
    loc ~ Normal(0, 1.5) and scale ~ HalfNormal(1).
    """

    action_dependent: bool = False
    learn_initial: bool = False

    def __call__(self, n_arms: int) -> Arms:
        draws = {}
        for name in learned(self):
            loc = numpyro.sample(f"{name}_loc", dist.Normal(0, 1.5))
            scale = numpyro.sample(f"{name}_scale", dist.HalfNormal(1))
            with numpyro.plate("arm", n_arms, dim=-1):
                # Offsets in standard units keep NUTS out of the funnel when arms are alike.
                offset = numpyro.sample(f"{name}_offset", dist.Normal(0, 1))
                draws[name] = numpyro.deterministic(name, jax.nn.sigmoid(loc + scale * offset))
        return Arms(**draws)


BUILT_IN: dict[str, Any] = {"grid": GridPrior, "beta": BetaPrior, "hierarchical": HierarchicalPrior}


def built_in_name(prior: Prior) -> str | None:
    """The name of a built-in prior; None for a user's, subclasses included."""
    return next((name for name, kind in BUILT_IN.items() if type(prior) is kind), None)
