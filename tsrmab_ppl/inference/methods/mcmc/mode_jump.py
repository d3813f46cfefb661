"""A Metropolis step that lets a chain cross between the modes of a Beta posterior."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp

from ....base.arrays import Array
from ....model.arms import Arms, parameters, unchecked
from ...checks.mirror_mode import with_scaled_persistence
from ..target import Target


def jump_between_modes(target: Target, position: Array, key: Array) -> jax.Array:
    """One step per arm. A coin picks one of two proposals.

    One is the mirror image. That map is its own inverse, and with d = p11 - p01 its Jacobian is
    (1 + d) / (1 - d). The other is a uniform point, which frees a chain from a minor mode that has
    no mirror image in the unit square.
    """
    shapes = target.prior.shapes or {}
    logits = dict(zip(sorted(shapes), position.reshape(len(shapes), -1), strict=True))
    proposal_coin, active_coin, acceptance_coin, *uniform = jax.random.uniform(
        key, (3 + len(shapes), target.prior.n_arms)
    )

    def log_posterior(arms: Arms) -> Array:
        total = target.log_likelihood(arms)
        for name, p in parameters(arms).items():
            a, b = shapes[name]
            total += (a - 1) * jnp.log(p) + (b - 1) * jnp.log1p(-p)
        return total

    current = unchecked(**{name: jax.nn.sigmoid(value) for name, value in logits.items()})
    mirror, has_mirror_image = with_scaled_persistence(current, -1, active_coin < 0.5)
    anywhere = unchecked(**dict(zip(logits, uniform, strict=True)))
    proposes_mirror = proposal_coin < 0.5
    proposal = jax.tree.map(partial(jnp.where, proposes_mirror), mirror, anywhere)

    persistence = current.p11 - current.p01
    log_jacobian = jnp.where(proposes_mirror, jnp.log((1 + persistence) / (1 - persistence)), 0)
    log_ratio = log_posterior(proposal) - log_posterior(current) + log_jacobian
    is_accepted = (has_mirror_image | ~proposes_mirror) & (jnp.log(acceptance_coin) < log_ratio)
    proposed = {name: jax.scipy.special.logit(p) for name, p in parameters(proposal).items()}
    return jnp.concatenate(
        [jnp.where(is_accepted, proposed[name], logits[name]) for name in logits]
    )
