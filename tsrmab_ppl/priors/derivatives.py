"""What the derivatives of a user's continuous prior show: a NaN gradient, and shared parameters."""

from __future__ import annotations

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, float64
from ..base.checks import some
from ..base.fingerprints import Frozen, probes
from ..model.arms import parameters, quantities_of
from .checked import CheckedPrior

_PROBES = 16


def _positions(prior: CheckedPrior) -> Array:
    return prior.draw(_PROBES, np.random.default_rng(0)).position.clip(-1e6, 1e6)


def _site_of_each_coordinate(prior: CheckedPrior) -> Array:
    return np.repeat(list(prior.free_shapes), list(map(math.prod, prior.free_shapes.values())))


@partial(jax.jit, static_argnums=0)
def _gradients(density: Frozen, positions: Array) -> tuple[Array, Array]:
    def total(position: Array) -> Array:
        point = density(position)
        return point.log_density + sum(values.sum() for values in parameters(point.arms).values())

    return jax.vmap(jax.value_and_grad(total))(positions)


def nan_gradient(prior: CheckedPrior) -> str:
    """What to tell the user if the prior's gradient is NaN wherever it is tried; else empty."""
    if not prior.is_own:
        return ""
    with float64():
        values, gradients = jax.device_get(_gradients(prior.density, _positions(prior)))
    is_nan = np.isnan(gradients[np.isfinite(values)])
    if not len(is_nan) or not is_nan.any(axis=1).all():
        return ""
    sites = dict.fromkeys(_site_of_each_coordinate(prior)[is_nan.any(axis=0)].tolist())
    return (
        f"the prior's gradient is NaN at its site {some([repr(site) for site in sites])}, whatever "
        "the data. A usual cause is jnp.where with an unused branch that is NaN or infinite; give "
        "that branch a safe input too"
    )


@partial(jax.jit, static_argnums=0)
def _links(density: Frozen, position: Array, groups: Array) -> Array:
    """For each group of arms, whether the prior ties it to the other arms."""

    def moves(arms: Array) -> Array:
        """By coordinate, whether it moves a parameter of these arms."""

        def weighted_sum(position: Array) -> Array:
            values = quantities_of(density(position).arms)
            # The weights differ, since a row of probabilities always sums to 1.
            weights = 1 + probes(len(arms), values.shape[1])
            return (values * weights * arms[:, None]).sum()

        return jax.grad(weighted_sum)(position) != 0

    def is_tied(group: Array) -> Array:
        inside, outside = moves(group), moves(~group)
        score = jax.grad(lambda position: density(position).log_density)
        direction = inside * jnp.cos(jnp.arange(len(position)) + 0.5)
        curvature = jax.jvp(score, (position,), (direction,))[1]
        return (inside & outside).any() | ((jnp.abs(curvature) > 1e-12) & ~inside).any()

    return jax.lax.map(is_tied, groups)


def arms_share_parameters(prior: CheckedPrior) -> bool:
    """Whether some coordinate moves two arms, or the density couples it to another arm's.

    Splitting the arms by each binary digit of their number separates every pair at least once.
    """
    if prior.independent or prior.n_arms == 1:
        return False
    if not prior.is_own:
        return True
    digits = np.arange((prior.n_arms - 1).bit_length())[:, None]
    groups = (np.arange(prior.n_arms) >> digits) % 2 == 1
    with float64():
        return any(
            _links(prior.density, position, np.r_[groups, ~groups]).any()
            for position in _positions(prior)[:4]
        )
