"""The built-in priors. Each is a NumPyro program `prior(n_arms) -> Arms`."""

import json
import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.special import log_softmax

from .arms import Arms, apply, as_system, parameters, unchecked
from .arrays import Array, choose, namespace
from .checks import as_numbers, as_probabilities, require
from .covariates import as_covariates, design_of, in_order
from .identity import digest
from .population import Population

Prior: TypeAlias = Callable[[int], Arms]
Shapes: TypeAlias = dict[str, tuple[float, float]]

MOST_POINTS = 2_000_000


def learned(prior: Any) -> tuple[str, ...]:
    """The parameters that a built-in prior leaves unknown."""
    active = ("active_p01", "active_p11") if prior.action_dependent else ()
    return ("p01", "p11", *active, *(("initial",) if prior.learn_initial else ()))


class Support(NamedTuple):
    """The points to which a finite prior gives weight."""

    points: Arms
    log_prior: Array
    """Shaped (arm, point), or (1, point) if the arms are alike."""
    axes: dict[str, Any] | None = None
    """For a grid, the values of each parameter."""
    position: Array = None
    """For a grid, where each point lies in the flattened product of its axes."""

    def draw(self, uniform: Array) -> Array:
        """The numbers of points drawn by `uniform`, shaped (draw, arm)."""
        return choose(np.exp(self.log_prior), np.arange(len(self.log_prior)), uniform)

    def locate(self, arms: Arms) -> Array | None:
        """The number of each arm's point; None unless all are points."""
        points, given = parameters(self.points), parameters(arms)
        if points.keys() != given.keys():
            return None
        gap = np.max([np.abs(given[name][:, None] - points[name]) for name in given], axis=0)
        return gap.argmin(axis=1) if gap.min(axis=1).max() < 1e-7 else None


def _as_weights(weights: Any, like: str, shape: tuple[int, ...]) -> tuple[float, ...] | None:
    if weights is None:
        return None
    found = as_numbers("weights", weights)
    if found.shape != shape:
        raise ValueError(f"weights must have the shape of {like}, {shape}, not {found.shape}")
    require("weights", found, np.isfinite(found) & (found >= 0), "finite and at least 0")
    if not found.any():
        raise ValueError(f"weights must not all be zero, but they are {weights!r}")
    return tuple(found.tolist())


def _log_weights(weights: tuple[float, ...] | None, size: int) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(weights or np.ones(size))


def _sample_point(support: Support, n_arms: int) -> Arms:
    with numpyro.plate("arm", n_arms, dim=-1):
        point = numpyro.sample("point", dist.Categorical(logits=jnp.asarray(support.log_prior[0])))
        arms = apply(lambda values: jnp.asarray(values)[point], support.points)
        for name, values in parameters(arms).items():
            numpyro.deterministic(name, values)
    return arms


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
        if (size := len(values) ** len(learned(self))) > MOST_POINTS:
            raise ValueError(
                f"{len(values)} values make {size:,} grid points and the limit is "
                f"{MOST_POINTS:,}; use fewer values or BetaPrior"
            )
        object.__setattr__(self, "values", tuple(values.tolist()))
        object.__setattr__(self, "weights", _as_weights(self.weights, "values", values.shape))

    def __call__(self, n_arms: int) -> Arms:
        return _sample_point(_grid(self), n_arms)


@lru_cache(maxsize=8)
def _grid(prior: GridPrior) -> Support:
    names = learned(prior)
    index = np.indices((len(prior.values),) * len(names)).reshape(len(names), -1)
    points = unchecked(**dict(zip(names, np.array(prior.values)[index], strict=True)))
    log_prior = _log_weights(prior.weights, len(prior.values))[index].sum(axis=0)
    defined = prior.learn_initial | (points.p01 > 0) | (points.p11 < 1)
    kept = np.flatnonzero(defined & np.isfinite(log_prior))
    axes = {name: list(prior.values) for name in names}
    return Support(points[kept], log_softmax(log_prior[kept])[None], axes, kept)


class _ByContent:
    """Equality for a prior that holds arrays."""

    @cached_property
    def _content(self) -> str:
        return digest(json.dumps(describe(self)).encode())

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)


@dataclass(frozen=True, eq=False)
class FinitePrior(_ByContent):
    """Every arm is one of `points`, independently. Inference is exact.

    Attributes:
        points: `Arms` with one entry for each point.
        weights: One relative weight per point; equal by default.
    """

    points: Arms
    weights: Any = None

    def __post_init__(self) -> None:
        points = as_system("points", self.points)
        if points.n_arms > MOST_POINTS:
            raise ValueError(f"points has {points.n_arms:,} entries; the limit is {MOST_POINTS:,}")
        vars(self).update(
            points=points, weights=_as_weights(self.weights, "points", points.p01.shape)
        )

    def __call__(self, n_arms: int) -> Arms:
        return _sample_point(_listed(self), n_arms)


def _listed(prior: FinitePrior) -> Support:
    return Support(
        prior.points, log_softmax(_log_weights(prior.weights, prior.points.n_arms))[None]
    )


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
            draws = {n: numpyro.sample(n, dist.Beta(*ab)) for n, ab in _shapes(self).items()}
        return Arms(**draws)


def _shapes(prior: BetaPrior) -> Shapes:
    given = {"p01": prior.p01, "p11": prior.p11, "initial": (1.0, 1.0)}
    return {name: given[name.removeprefix("active_")] for name in learned(prior)}


def beta_log_density(shapes: tuple[float, float], logit: Array) -> Array:
    """A Beta's log density on the logit scale, up to the log of the Beta function."""
    xp = namespace(logit)
    linear = xp.where(logit < 0, shapes[0], -shapes[1]) * logit
    return linear - (shapes[0] + shapes[1]) * xp.log1p(xp.exp(-xp.where(logit < 0, -logit, logit)))


@dataclass(frozen=True, eq=False)
class HierarchicalPrior(_ByContent):
    """Arms come from a population that is learned, so those with little data borrow from the rest.

    Each parameter's logit is Normal(`<name>_loc`, `<name>_scale`) across arms, with
    loc ~ Normal(0, 1.5) and scale ~ HalfNormal(1).

    Attributes:
        covariates: A DataFrame with a row per arm, of numbers or categories. Rows are matched to
            the arms by the index, or by position if it is 0, 1, 2, ... They shift each arm's means
            by `<name>_slope`. With covariates, even with no columns, a pull adds `effect_p01` and
            `effect_p11` to the arm's own logits, and those are pooled in place of the active chain.
    """

    action_dependent: bool = False
    learn_initial: bool = False
    _: KW_ONLY
    covariates: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.covariates is not None:
            vars(self).update(covariates=as_covariates(self.covariates))
        design = self.population.design
        for name, why in design.left_out.items() if design else ():
            warnings.warn(f"Covariate {name!r} {why}, so it is left out.", stacklevel=3)

    @cached_property
    def population(self) -> Population:
        if self.covariates is None:
            return Population(learned(self), None)
        traits = tuple(name.replace("active_", "effect_") for name in learned(self))
        return Population(traits, design_of(self.covariates))

    def __call__(self, n_arms: int) -> Arms:
        return self.population.program(n_arms)


def for_arms(prior: Any, names: Sequence[str] | None) -> Any:
    """The prior with its covariates, if it has any, in the order of these arms."""
    if not names or type(prior) is not HierarchicalPrior or prior.covariates is None:
        return prior
    if tuple(prior.covariates.index) == tuple(names):
        return prior
    ordered = replace(prior, covariates=None)  # Its warnings have been given.
    vars(ordered).update(covariates=in_order(prior.covariates, names))
    del vars(ordered)["population"]
    return ordered


BY_FLAG: dict[str, Any] = {"grid": GridPrior, "beta": BetaPrior, "hierarchical": HierarchicalPrior}
BUILT_IN = BY_FLAG | {"finite": FinitePrior}
_OFFERS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "grid": lambda prior: {"support": _grid(prior)},
    "finite": lambda prior: {"support": _listed(prior)},
    "beta": lambda prior: {"shapes": _shapes(prior)},
    "hierarchical": lambda prior: {"population": prior.population},
}


def _kind(prior: Prior) -> str | None:
    """The name of a built-in prior; None for a user's, subclasses included."""
    return next((name for name, kind in BUILT_IN.items() if type(prior) is kind), None)


def offers(prior: Prior) -> dict[str, Any] | None:
    """What a built-in prior gives besides its program, as attributes of `Model`."""
    return _OFFERS[kind](prior) if (kind := _kind(prior)) else None


def describe(prior: Any) -> dict[str, Any]:
    """A built-in prior in plain data."""
    found = {each.name: getattr(prior, each.name) for each in fields(prior)}
    if "points" in found:
        found["points"] = {name: x.tolist() for name, x in parameters(prior.points).items()}
    if (frame := found.pop("covariates", None)) is not None:
        found["covariates"] = {"index": frame.index.tolist(), "data": frame.to_dict("list")}
    return {"kind": _kind(prior), **found}


def described(kind: str, **given: Any) -> Prior | None:
    """The inverse of `describe`; None for a user's prior."""
    kinds = {"points": Arms, "covariates": pd.DataFrame}
    given |= {name: build(**given[name]) for name, build in kinds.items() if name in given}
    return BUILT_IN[kind](**given) if kind in BUILT_IN else None
