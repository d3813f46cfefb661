"""Independent Beta priors, written out as the starting point for a model of your own.

`tp.BetaPrior()` is the same distribution, and also has quadrature and a move between modes.
"""

import numpyro
import numpyro.distributions as dist

import tsrmab_ppl as tp


def prior(n_arms: int) -> tp.Arms:
    with numpyro.plate("arm", n_arms):
        p01 = numpyro.sample("p01", dist.Beta(1, 1))  # P(good next | bad now)
        p11 = numpyro.sample("p11", dist.Beta(1, 1))  # P(good next | good now)
    return tp.Arms(p01, p11)
