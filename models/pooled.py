"""Arms from one population, so that those with little data borrow from the others."""

import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.nn import sigmoid

import tsrmab_ppl as tp


def pooled(name: str, n_arms: int) -> Array:
    centre = numpyro.sample(f"{name}_centre", dist.Normal(0, 1.5))
    spread = numpyro.sample(f"{name}_spread", dist.HalfNormal(0.5))  # Smaller pools harder.
    with numpyro.plate("arm", n_arms):
        # Sampling standard offsets, and scaling them after, avoids divergences.
        offset = numpyro.sample(f"{name}_offset", dist.Normal(0, 1))
    return sigmoid(centre + spread * offset)


def prior(n_arms: int) -> tp.Arms:
    return tp.Arms(p01=pooled("p01", n_arms), p11=pooled("p11", n_arms))
