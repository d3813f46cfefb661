"""A pull is also a treatment that can only help, and episodes start from an unknown state.

For two chains with nothing in common, use `tp.BetaPrior(action_dependent=True)`.
"""

import numpyro
import numpyro.distributions as dist

import tsrmab_ppl as tp


def prior(n_arms: int) -> tp.Arms:
    with numpyro.plate("arm", n_arms):
        p01 = numpyro.sample("p01", dist.Beta(1, 1))
        p11 = numpyro.sample("p11", dist.Beta(1, 1))
        initial = numpyro.sample("initial", dist.Beta(1, 1))
        # The chance that a pull saves an arm that would otherwise be bad in the next round.
        effect = numpyro.sample("effect", dist.Beta(1, 2))
    return tp.Arms(p01, p11, p01 + effect * (1 - p01), p11 + effect * (1 - p11), initial)
