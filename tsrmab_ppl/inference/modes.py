"""The mirror mode. Pulls at even gaps show (p11 - p01)**2, which hides the sign of p11 - p01."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit

from ..model.arms import Arms, parameters, unchecked
from ..model.arrays import Array, Mask, namespace
from ..model.gaps import counts_of
from ..model.history import History
from ..model.likelihood import log_likelihood_by_arm
from ..model.model import Model
from .fit import Fit
from .target import Target

MIRROR_DRAWS = 8


def _with_memory(arms: Arms, factor: float, reflect: Mask) -> tuple[Arms, Mask]:
    """Scale p11 - p01 by `factor` at a fixed stationary probability, where that is possible.

    Where `reflect` is set, the active chain is scaled about that probability too.
    """
    xp = namespace(arms.p01)
    limit, old = arms.stationary, parameters(arms)
    new = dict(old)
    chains = [name for name in old if name.endswith(("p01", "p11"))]
    for name in chains:
        scaled = limit + factor * (old[name] - limit)
        new[name] = xp.where(reflect, scaled, old[name]) if "active" in name else scaled
    valid = xp.stack([(new[name] > 0) & (new[name] < 1) for name in chains]).all(axis=0)
    return unchecked(**{name: xp.where(valid, new[name], old[name]) for name in old}), valid


def jump(target: Target, position: Array, key: Array) -> Array:
    """One Metropolis step per arm. A coin picks the proposal.

    One proposal is the mirror image. That map is its own inverse, and with d = p11 - p01 its
    Jacobian is (1 + d) / (1 - d). The other is a uniform point, which frees a chain from a minor
    mode that has no mirror image in the unit square.
    """
    shapes = target.model.shapes or {}
    logits = dict(zip(sorted(shapes), position.reshape(len(shapes), -1), strict=True))
    coin, reflect, accept, *uniform = jax.random.uniform(
        key, (3 + len(shapes), target.model.n_arms)
    )

    def log_density(arms: Arms) -> Array:
        total = target.log_likelihood(arms)
        for name, p in parameters(arms).items():
            total += (shapes[name][0] - 1) * jnp.log(p) + (shapes[name][1] - 1) * jnp.log1p(-p)
        return total

    here = unchecked(**{name: jax.nn.sigmoid(value) for name, value in logits.items()})
    mirror, valid = _with_memory(here, -1, reflect < 0.5)
    fresh = unchecked(**dict(zip(logits, uniform, strict=True)))
    mirrored, memory = coin < 0.5, here.p11 - here.p01
    there = jax.tree.map(partial(jnp.where, mirrored), mirror, fresh)
    log_jacobian = jnp.where(mirrored, jnp.log((1 + memory) / (1 - memory)), 0)
    log_ratio = log_density(there) - log_density(here) + log_jacobian
    move = (valid | ~mirrored) & (jnp.log(accept) < log_ratio)
    return jnp.concatenate(
        [jnp.where(move, logit(getattr(there, n)), x) for n, x in logits.items()]
    )


def has_mirror(draws: Arms, log_likelihood: Callable[[Arms], Array]) -> Mask:
    """For each arm, whether its draws have a mirror image that fits as well, across a valley."""
    here, suspect = log_likelihood(draws), np.zeros(draws.n_arms, dtype=bool)
    for reflect in (True, False) if draws.active_p01 is not None else (True,):
        mirror, valid = _with_memory(draws, -1, reflect)
        valley, there = log_likelihood(_with_memory(draws, 0, reflect)[0]), log_likelihood(mirror)
        suspect = suspect | ((valid & (there > here - 4) & (valley < there - 5)).mean(0) > 0.25)
    return suspect


def either_sign(model: Model) -> Mask:
    """For each arm, whether the prior allows both signs of p11 - p01, as far as is known."""
    if not (model.marks and model.generative):
        return np.ones(model.n_arms, dtype=bool)
    allowed = model.draw(256, np.random.default_rng(0)).arms
    return (allowed.p11 > allowed.p01).any(axis=0) & (allowed.p11 < allowed.p01).any(axis=0)


def two_mode_arms(model: Model, fit: Fit, history: History) -> Mask:
    size = len(history.acted if model.noisy else counts_of(history).n)
    draws = fit.sample(int(np.clip(2**21 // (size + 1), 1, 32)), np.random.default_rng(0))
    suspect = has_mirror(draws, partial(log_likelihood_by_arm, history=history))
    return suspect & either_sign(model) if suspect.any() else suspect


def has_two_modes(draws: Arms) -> Mask:
    """For each arm, whether draws of p11 - p01 fall on both sides of 0, with a valley between."""
    memory = np.sort(draws.p11 - draws.p01, axis=0)
    n, arm = len(memory), np.arange(draws.n_arms)
    below, above = (memory < -1e-9).sum(axis=0), (memory > 1e-9).sum(axis=0)
    left, right = memory[below // 2, arm], memory[n - 1 - above // 2, arm]
    valley = (np.abs(memory - (left + right) / 2) <= (right - left) / 6 + 1e-9).mean(axis=0)
    # A single bell has a sixth of its draws in that middle third, wherever it lies.
    smaller = np.minimum(below, above) / n
    return (smaller >= 0.05) & (valley < np.minimum(smaller / 3, 0.06))
