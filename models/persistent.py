"""States persist: uniform on the triangle p11 > p01. That also removes the mirror mode."""

import numpyro
import numpyro.distributions as dist

import tsrmab_ppl as tp


def prior(n_arms: int) -> tp.Arms:
    with numpyro.plate("arm", n_arms):
        # The larger of two uniform numbers is Beta(2, 1), and the smaller is uniform below it.
        p11 = numpyro.sample("p11", dist.Beta(2, 1))
        ratio = numpyro.sample("ratio", dist.Uniform(0, 1))
    return tp.Arms(p01=ratio * p11, p11=p11)
