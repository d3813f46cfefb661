"""The built-in priors under which each arm is one of finitely many points."""

import itertools
import json
import math
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import expit, log_softmax, logit

from .arms import ERRORS, PARAMETERS, Arms, apply, as_system, labels_of, parameters, unchecked
from .arrays import Array, choose
from .checks import as_numbers, as_probabilities, require
from .identity import digest
from .labels import by_label, like

MOST_POINTS = 2_000_000
ERROR_RATES = (0.0, 0.05, 0.15, 0.3)


def learned(prior: Any) -> tuple[str, ...]:
    """The parameters that a built-in prior leaves unknown."""
    active = ("active_p01", "active_p11") if prior.action_dependent else ()
    initial = ("initial",) if prior.learn_initial else ()
    return ("p01", "p11", *active, *initial, *(ERRORS if prior.noisy else ()))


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
        noisy: Learn the error rates of readings, each one of 0, 0.05, 0.15 and 0.3.
    """

    values: Any = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
    weights: Any = None
    action_dependent: bool = False
    learn_initial: bool = False
    noisy: bool = False

    def __post_init__(self) -> None:
        values = as_probabilities("values", self.values)
        if values.ndim != 1 or not 0 < len(values) == len(np.unique(values)):
            raise ValueError(f"values must be a list of distinct numbers, not {self.values!r}")
        if (size := math.prod(map(len, _axes(self).values()))) > MOST_POINTS:
            raise ValueError(
                f"{len(values)} values make {size:,} grid points and the limit is "
                f"{MOST_POINTS:,}; use fewer values or BetaPrior"
            )
        weights = like("weights", self.weights, self.values)
        object.__setattr__(self, "values", tuple(values.tolist()))
        object.__setattr__(self, "weights", _as_weights(weights, "values", values.shape))

    def __call__(self, n_arms: int) -> Arms:
        return _sample_point(grid_support(self), n_arms)


def _axes(prior: GridPrior) -> dict[str, Any]:
    return {name: list(ERROR_RATES if name in ERRORS else prior.values) for name in learned(prior)}


@lru_cache(maxsize=8)
def grid_support(prior: GridPrior) -> Support:
    axes, weights = _axes(prior), _log_weights(prior.weights, len(prior.values))
    index = np.indices([len(axis) for axis in axes.values()]).reshape(len(axes), -1)
    places = dict(zip(axes, index, strict=True))
    points = unchecked(**{name: np.array(axes[name])[at] for name, at in places.items()})
    log_prior = np.sum([weights[at] for name, at in places.items() if name not in ERRORS], axis=0)
    defined = prior.learn_initial | (points.p01 > 0) | (points.p11 < 1)
    kept = np.flatnonzero(defined & np.isfinite(log_prior))
    return Support(points[kept], log_softmax(log_prior[kept])[None], axes, kept)


def plain_fields(prior: Any) -> dict[str, Any]:
    """A built-in prior's arguments, in plain data."""
    found = {each.name: getattr(prior, each.name) for each in fields(prior)}
    if "points" in found:
        found["points"] = {name: x.tolist() for name, x in parameters(prior.points).items()}
    if (frame := found.pop("covariates", None)) is not None:
        found["covariates"] = {"index": frame.index.tolist(), "data": frame.to_dict("list")}
    return found


class ByContent:
    """Equality for a prior that holds arrays."""

    @cached_property
    def _content(self) -> str:
        return digest(json.dumps(plain_fields(self)).encode())

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)


@dataclass(frozen=True, eq=False)
class FinitePrior(ByContent):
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
        weights = by_label("weights", self.weights, labels_of(points))
        vars(self).update(points=points, weights=_as_weights(weights, "points", points.p01.shape))

    def __call__(self, n_arms: int) -> Arms:
        return _sample_point(listed_support(self), n_arms)


def listed_support(prior: FinitePrior) -> Support:
    return Support(
        prior.points, log_softmax(_log_weights(prior.weights, prior.points.n_arms))[None]
    )


@dataclass(frozen=True)
class PersistentPrior:
    """A finite prior for real logs, over each arm's level, persistence and reading errors.

    The level is the long-run P(good), one of 16 from 0.02 to 0.98. The persistence, p11 - p01, is
    one of 0, 0.3, 0.6, 0.85, 0.95 and 0.99. A reading shows the state with chance 1, 0.8 or 0.45,
    and is otherwise a fresh draw at the arm's level. Inference is exact.

    Attributes:
        action_dependent: A pull adds -1, 0, 1 or 2.5 to the logit of each of p01 and p11.
        learn_initial: An episode's first state is good with chance 0.1, 0.5 or 0.9.
        noisy: False for readings that always show the state.
    """

    action_dependent: bool = False
    learn_initial: bool = False
    noisy: bool = True

    def __call__(self, n_arms: int) -> Arms:
        return _sample_point(persistent_support(self), n_arms)


@lru_cache(maxsize=8)
def persistent_support(prior: PersistentPrior) -> Support:
    # On this scale neighbouring levels are equally hard to tell apart.
    levels = np.sin(np.linspace(edge := np.arcsin(0.02**0.5), np.pi / 2 - edge, 16)) ** 2
    clarities = (1, 0.8, 0.45) if prior.noisy else (1,)
    kinds = [(0, 1), *itertools.product((0.3, 0.6, 0.85, 0.95, 0.99), clarities)]
    shifts = (-1, 0, 1, 2.5) if prior.action_dependent else (0,)
    starts = (0.1, 0.5, 0.9) if prior.learn_initial else (0,)
    rows = itertools.product(levels, kinds, shifts, shifts, starts)
    level, persistence, clarity, *shift, initial = np.transpose([(x, *k, *y) for x, k, *y in rows])
    chain = level * (1 - persistence) + [[0], [1]] * persistence
    wrong = (1 - clarity) * [level, 1 - level]
    values = dict(
        zip(PARAMETERS, (*chain, *expit(logit(chain) + shift), initial, *wrong), strict=True)
    )
    points = unchecked(**{name: values[name] for name in learned(prior)})
    return Support(points, log_softmax(0 * level)[None])
