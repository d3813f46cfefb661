"""The density that samplers and guides work on.

A *position* is a value of the prior's continuous sites, mapped to the whole real line and
flattened. Its *energy* is minus its log posterior density, up to a constant.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from ...base.arrays import Array, Floats, PyTree
from ...model.arms import Arms, Parameters, map_parameters
from ...model.likelihood import Readings, log_likelihood_terms
from ...model.tally import SlotBlocks, Tally, slot_blocks, tally_log_likelihood
from ...priors.checked import CheckedPrior

MOST_IN_SINGLE_PRECISION = 2**16
"""Readings of one arm. With more, the rounding of their sum disturbs a sampler."""


class Target(NamedTuple):
    """One posterior."""

    prior: CheckedPrior
    energy: Callable[[Array], Array]
    log_likelihood: Callable[[Arms], Floats]
    """By arm."""


def target_of(prior: CheckedPrior, readings: Readings) -> Target:
    """For a full fit. It has the density of `collapsed_bandit`."""

    def energy(position: Array) -> Array:
        point = prior.density(position)
        return -point.log_density - log_likelihood_terms(point.arms, readings).sum()

    def log_likelihood(arms: Parameters) -> Floats:
        return jax.ops.segment_sum(log_likelihood_terms(arms, readings), readings.arm, prior.n_arms)

    return Target(prior, energy, log_likelihood)


def target_with_likelihood(prior: CheckedPrior, log_likelihood: Callable[[Arms], Floats]) -> Target:
    """For another form of the likelihood, such as a quicker or a tempered one."""

    def energy(position: Array) -> Array:
        point = prior.density(position)
        return -point.log_density - log_likelihood(point.arms).sum()

    return Target(prior, energy, log_likelihood)


class TargetGroup(NamedTuple):
    """Several posteriors under one prior, for a batch of refits."""

    prior: CheckedPrior
    tally: Tally
    """By (posterior, arm, slot)."""
    most_readings: int

    def map(self, function: Callable[..., PyTree], *arguments: object) -> PyTree:
        """`function(target, ...)` for every posterior, and its row of each argument."""
        slots, n_blocks = slot_blocks(self.tally, precision_for(self.prior, self.most_readings))

        def for_one(own_slots: SlotBlocks, *own_arguments: object) -> PyTree:
            log_likelihood = partial(tally_log_likelihood, slots=own_slots, n_blocks=n_blocks)
            return function(target_with_likelihood(self.prior, log_likelihood), *own_arguments)

        return jax.vmap(for_one, (2, *[0] * len(arguments)))(slots, *arguments)


def precision_for(prior: CheckedPrior, most_readings: int) -> DTypeLike:
    """Single precision is four times as fast. It fails on long logs, and very near 0 or 1."""
    piles_up_at_edges = bool(prior.shapes and min(map(min, prior.shapes.values())) < 0.5)
    needs_double = piles_up_at_edges or most_readings > MOST_IN_SINGLE_PRECISION
    return jnp.float64 if needs_double else jnp.float32


def prior_frame(prior: CheckedPrior) -> Float[np.ndarray, "2 dimension"]:
    """The prior's centre and spread in each dimension. A search takes steps of that size."""
    standard = np.array([np.zeros(prior.dimension), np.ones(prior.dimension)])
    if not prior.is_own:
        return standard
    positions = prior.draw(64, np.random.default_rng(0)).position.clip(-1e30, 1e30)
    low, centre, high = np.quantile(positions, [0.25, 0.5, 0.75], axis=0)
    # Within a few units of 0 lies all that a probability's logit needs, however vague its prior.
    covers_origin = (low < 2) & (high > -2) & (high - low > 1)
    return np.where(covers_origin, standard, [centre, np.maximum(high - low, 1e-12)])


def first_frames(prior: CheckedPrior) -> Float[np.ndarray, "2 2 dimension"]:
    """What a search carries between refits: the frame to start in, and the prior's in reserve."""
    return np.stack([prior_frame(prior)] * 2)


def next_frames(frames: jax.Array, frame: Float[jax.Array, "2 dimension"]) -> jax.Array:
    """Start next in `frame`, made no wider than the prior's; or if it is unusable, in that one."""
    fallback = frames[1]
    is_usable = jnp.isfinite(frame).all() & (frame[1] > 0).all()
    return frames.at[0].set(jnp.where(is_usable, frame.at[1].min(fallback[1]), fallback))


def nan_unless(is_valid: Array, draws: Arms) -> Arms:
    """Compiled code cannot raise, so it marks a failure in the draws."""
    return map_parameters(lambda values: jnp.where(is_valid, values, jnp.nan), draws)
