"""Gaussian approximations in the unconstrained space, through NumPyro's automatic guides."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO, init_to_uniform
from numpyro.infer.autoguide import AutoDiagonalNormal, AutoLaplaceApproximation
from numpyro.optim import Adam

from ..model.arrays import Array, float64
from ..model.counts import Counts, Trials
from ..model.model import Model
from ..model.tracing import HANDLERS
from .fit import FitError, SampledFit

# The guide, and the particles behind each gradient. Laplace's search for the mode is not random.
GUIDES = {"laplace": (AutoLaplaceApproximation, 1), "svi": (AutoDiagonalNormal, 4)}
_STEPS = 800


@partial(jax.jit, static_argnames=("model", "method", "draws"))
def _fit(
    model: Model, method: str, draws: int, trials: Trials, frame: Array, seed: Array
) -> tuple[Any, Array]:
    """Draws, and how many deviations they are from where they should settle; NaN on failure."""

    def energy(standard: Array) -> Array:
        return model.energy(trials, frame[0] + frame[1] * standard)

    def program() -> None:
        flat = dist.Normal().expand([model.size]).to_event().mask(False)
        numpyro.factor("energy", -energy(numpyro.sample("standard", flat)))

    with HANDLERS, handlers.block():
        fit_key, draw_key = jax.random.split(jax.random.key(seed))
        kind, particles = GUIDES[method]
        guide = kind(program, init_loc_fn=init_to_uniform(radius=0.3))
        optimiser = Adam(lambda i: 0.3 * 1e-3 ** (i / _STEPS), b2=0.95)
        svi = SVI(program, guide, optimiser, Trace_ELBO(particles))
        state, losses = jax.lax.scan(
            lambda state, _: svi.stable_update(state), svi.init(fit_key), length=_STEPS
        )
        fitted = guide.get_posterior(svi.get_params(state))
    standard = fitted.sample(draw_key, (draws,))
    around = fitted.mean[None] if method == "laplace" else fitted.sample(fit_key, (64,))
    slope = jax.lax.map(jax.grad(energy), around).mean(axis=0)
    spread = jnp.sqrt(fitted.variance)
    # NumPyro answers a Hessian that is not positive definite with a scale of zero.
    usable = jnp.isfinite(losses[-1]) & (spread > 0).all()
    points = jax.vmap(model.density)(frame[0] + frame[1] * standard)
    return (points.arms, points.others), jnp.where(usable, jnp.abs(slope * spread).max(), jnp.nan)


def fit_guide(
    model: Model, method: str, counts: Counts, rng: np.random.Generator, draws: int, chains: int
) -> SampledFit:
    """Independent draws from the fitted guide, arranged as chains."""
    for _ in range(3):
        with float64():
            data = counts.trials(), _frame(model), rng.integers(2**63)
            sites, distance = jax.device_get(_fit(model, method, draws * chains, *data))
        if np.isfinite(distance):
            arms, others = jax.tree.map(lambda x: x.reshape(chains, draws, *x.shape[1:]), sites)
            return SampledFit(arms, others, settled=bool(distance < 1))
    raise FitError(f"method '{method}' found no peak to approximate in three tries; use 'nuts'")


def _frame(model: Model) -> Array:
    """The prior's centre and spread in each dimension. The search takes steps of that size."""
    if not model.marks:
        return np.array([np.zeros(model.size), np.ones(model.size)])
    positions = model.draw(64, np.random.default_rng(0)).position.clip(-1e30, 1e30)
    low, centre, high = np.quantile(positions, [0.25, 0.5, 0.75], axis=0)
    # Within a few units of 0 lies all that a probability's logit needs, however vague its prior.
    near = (low < 2) & (high > -2) & (high - low > 1)
    return np.where(near, [[0], [1]], [centre, np.maximum(high - low, 1e-12)])
