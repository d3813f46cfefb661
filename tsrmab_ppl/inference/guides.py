"""Gaussian approximations in the unconstrained space, through NumPyro's automatic guides."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO, init_to_uniform
from numpyro.infer.autoguide import AutoDiagonalNormal, AutoLaplaceApproximation
from numpyro.optim import Adam

from ..model.arrays import Array, float64
from ..model.counts import Counts, Trials
from ..model.program import collapsed_bandit
from ..model.tracing import HANDLERS, trace_prior
from .fit import FitError, Model, SampledFit, other_sites

# The guide, and the particles behind each gradient. Laplace's search for the mode is not random.
GUIDES = {"laplace": (AutoLaplaceApproximation, 1), "svi": (AutoDiagonalNormal, 4)}
_STEPS = 800


@partial(jax.jit, static_argnames=("model", "method", "draws"))
def _fit(model: Model, method: str, draws: int, trials: Trials, seed: Array) -> tuple[Any, Array]:
    def program() -> None:
        collapsed_bandit(model.prior, trials)

    def complete(sites: dict[str, Array]) -> Any:
        prior = handlers.substitute(model.prior, data=sites)
        arms, trace = trace_prior(prior, model.n_arms, draw_key)
        return arms, other_sites(trace, arms)

    with HANDLERS, handlers.block():
        fit_key, draw_key = jax.random.split(jax.random.key(seed))
        kind, particles = GUIDES[method]
        guide = kind(program, init_loc_fn=init_to_uniform(radius=0.5))
        optimiser = Adam(lambda i: 0.3 * 1e-3 ** (i / _STEPS), b2=0.95)
        svi = SVI(program, guide, optimiser, Trace_ELBO(particles))
        state, losses = jax.lax.scan(
            lambda state, _: svi.stable_update(state), svi.init(fit_key), length=_STEPS
        )
        fitted = svi.get_params(state)
        sites = jax.vmap(complete)(guide.sample_posterior(draw_key, fitted, sample_shape=(draws,)))
    # NumPyro answers a Hessian that is not positive definite with a scale of zero.
    spread = sum(jnp.ptp(values, axis=0).sum() for values in jax.tree.leaves(sites))
    return sites, jnp.isfinite(losses[-1]) & (spread > 0)


def fit_guide(
    model: Model, method: str, counts: Counts, rng: np.random.Generator, draws: int, chains: int
) -> SampledFit:
    """Independent draws from the fitted guide, arranged as chains."""
    for _ in range(3):
        with float64():
            sites, usable = _fit(
                model, method, draws * chains, counts.trials(), rng.integers(2**63)
            )
        if usable:
            return SampledFit(
                *jax.tree.map(lambda x: np.asarray(x).reshape(chains, draws, *x.shape[1:]), sites)
            )
    raise FitError(f"method '{method}' found no peak to approximate in three tries; use 'nuts'")
