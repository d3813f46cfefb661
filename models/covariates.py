"""A logistic regression of each arm's chain on what else is known about the arm."""

import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.nn import sigmoid

import tsrmab_ppl as tp


def covariates(n_arms: int) -> np.ndarray:
    """One standardised row per arm, in the order of `history.arm_names`. Put your own here.

    This example uses an arm's position, as for channels in order of frequency.
    """
    return np.linspace(-1, 1, n_arms)[:, None]


def regression(name: str, x: np.ndarray) -> Array:
    intercept = numpyro.sample(f"{name}_intercept", dist.Normal(0, 1.5))
    slopes = numpyro.sample(f"{name}_slopes", dist.Normal(0, 1).expand([x.shape[1]]).to_event())
    with numpyro.plate("arm", len(x)):
        residual = numpyro.sample(f"{name}_residual", dist.Normal(0, 0.5))
    return sigmoid(intercept + x @ slopes + residual)


def prior(n_arms: int) -> tp.Arms:
    x = covariates(n_arms)
    return tp.Arms(p01=regression("p01", x), p11=regression("p11", x))
