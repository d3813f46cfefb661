"""What all finite priors share. Under one, each arm is one of a list of parameter *points*."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..base.arrays import Array, Ints, draw_columns, namespace, pytree, static
from ..base.checks import as_numbers, require
from ..model.arms import Arms, map_parameters, parameters
from ..model.belief import settling_time
from ..model.memory import N_LAST_VALUES
from ..model.rules import Rules

MOST_POINTS = 2_000_000
_SAME_POINT = 1e-7
"""Parameters this close are one point, so that single precision finds it too."""
_MOST_TABLE_ENTRIES = 15_000_000


class Support(NamedTuple):
    """The points to which a finite prior gives weight."""

    points: Arms
    log_prior: Float[np.ndarray, "arm point"]
    """With one row for all, if the arms are alike."""
    axes: dict[str, list[float]] | None = None
    """For a grid, the values of each parameter."""
    place_in_grid: Int[np.ndarray, " point"] | None = None
    """For a grid, where each point lies in the flattened product of its axes."""

    def draw(self, uniform: Float[np.ndarray, "draw arm"]) -> Int[np.ndarray, "draw arm"]:
        """The numbers of the points that `uniform` picks."""
        return draw_columns(np.exp(self.log_prior), np.arange(len(self.log_prior)), uniform)

    def locate(self, arms: Arms) -> Int[np.ndarray, " arm"] | None:
        """The number of each arm's point; None unless all are points."""
        points, given = parameters(self.points), parameters(arms)
        if points.keys() != given.keys():
            return None
        distance = np.max([np.abs(given[name][:, None] - points[name]) for name in given], axis=0)
        return distance.argmin(axis=1) if distance.min(axis=1).max() < _SAME_POINT else None


def as_weights(weights: object, like: str, shape: tuple[int, ...]) -> tuple[float, ...] | None:
    if weights is None:
        return None
    numbers = as_numbers("weights", weights)
    if numbers.shape != shape:
        raise ValueError(f"weights must have the shape of {like}, {shape}, not {numbers.shape}")
    require("weights", numbers, np.isfinite(numbers) & (numbers >= 0), "finite and at least 0")
    if not numbers.any():
        raise ValueError(f"weights must not all be zero, but they are {weights!r}")
    return tuple(numbers.tolist())


def log_weights_of(weights: ArrayLike | None, size: int) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.zeros(size) if weights is None else np.log(weights)


def sample_points(support: Support, n_arms: int) -> Arms:
    """The NumPyro program of a finite prior."""
    with numpyro.plate("arm", n_arms, dim=-1):
        point = numpyro.sample("point", dist.Categorical(logits=jnp.asarray(support.log_prior[0])))
        arms = map_parameters(lambda values: jnp.asarray(values)[point], support.points)
        for name, values in parameters(arms).items():
            numpyro.deterministic(name, values)
    return arms


def table_size(points: Arms, rules: Rules) -> int:
    """The memory codes that a `PointTable` needs; 0 if too many.

    Longer rests change no belief, or never occur.
    """
    n_rests = min(settling_time(points).max() + 1, rules.episode_length or np.inf)
    n_codes = N_LAST_VALUES * n_rests
    return int(n_codes) if n_codes * points.n_arms <= _MOST_TABLE_ENTRIES else 0


@pytree
class PointTable:
    """Values at the points of a finite prior, worked out once for every memory."""

    values: Float[Array, "memory_code ... point"]
    has_every_rest: bool = static()
    """If not, the longest rest stands for longer ones."""

    def _row_of(self, memory_code: Ints) -> Ints:
        if self.has_every_rest:
            return memory_code
        size = len(self.values)
        longest_rest = size - N_LAST_VALUES + memory_code % N_LAST_VALUES
        return namespace(memory_code).minimum(memory_code, longest_rest)

    def at_all_points(self, memory_code: Ints, *more: Ints) -> Array:
        return _look_up(self.values, (self._row_of(memory_code), *more))

    def at(self, memory_code: Ints, point: Ints) -> Array:
        flat_index = self._row_of(memory_code) * self.values.shape[1] + point
        return _look_up(self.values.ravel(), (flat_index,))


def _look_up(values: Array, index: tuple[Array, ...]) -> Array:
    if isinstance(values, np.ndarray):
        return values[index]
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
