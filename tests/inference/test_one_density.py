"""Every form of the density that a method works on is that of `collapsed_bandit`."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import potential_energy
from scipy.special import logit

import tsrmab_ppl as tp
from tsrmab_ppl.inference.methods.target import target_of, target_with_likelihood
from tsrmab_ppl.model.counts import counts_of
from tsrmab_ppl.model.likelihood import readings_of
from tsrmab_ppl.model.tally import slot_blocks, tally_log_likelihood, tally_of
from tsrmab_ppl.priors.checked import CheckedPrior

N_ARMS = 3
ARMS = tp.Arms([0.2, 0.4, 0.7], [0.8, 0.6, 0.3], [0.5, 0.5, 0.8], [0.9, 0.8, 0.5])


def shared_prior(n_arms):
    level = numpyro.sample("level", dist.Gamma(2, 1))
    with numpyro.plate("arm", n_arms):
        p01 = numpyro.sample("p01", dist.Beta(level, 2))
        p11 = numpyro.sample("p11", dist.Uniform(p01, 1))
    numpyro.factor("tilt", -p11.sum())
    return tp.Arms(p01, p11, false_bad=0.1)


PRIORS = {
    "beta": tp.BetaPrior((2, 3), (3, 1)),
    "beta, all learned": tp.BetaPrior(action_dependent=True, learn_initial=True),
    "beta, noisy": tp.BetaPrior(action_dependent=True, noisy=True),
    "hierarchical": tp.HierarchicalPrior(True, True),
    "covariates": tp.HierarchicalPrior(True, covariates=pd.DataFrame({"x": [0.5, -1.5, 2.5]})),
    "own": shared_prior,
}


def history_in(setting):
    if setting == "no resets":
        return tp.simulate(ARMS, "myopic", 1, None, 40)
    history = tp.simulate(ARMS, "myopic", 1, 12, 3, see="all" if "seen" in setting else "pulled")
    if "blanks" not in setting:
        return history
    is_blank = np.random.default_rng(0).random(history.shape) < 0.3
    return tp.History(np.where(is_blank, np.nan, history.rewards), pulled=history.pulled)


SETTINGS = ["episodes", "no resets", "all seen", "all seen, with blanks", "pulls with blanks"]


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("name", PRIORS)
def test_fits_and_refits_have_the_density_of_collapsed_bandit(name, setting):
    history = history_in(setting)
    prior = CheckedPrior(PRIORS[name], N_ARMS)
    has_blind_pulls = "blanks" in setting and prior.reacts_to_pulls
    with jax.enable_x64(True):
        shapes = {site: x.shape for site, x in prior.sites.items() if x.shape is not None}
        example, by_site = ravel_pytree({site: np.zeros(shape) for site, shape in shapes.items()})
        position = np.random.default_rng(1).normal(size=example.size)
        arguments = PRIORS[name], history
        expected = jax.jit(partial(potential_energy, tp.collapsed_bandit, arguments, {}))(
            by_site(position)
        )

        full_fit = target_of(prior, readings_of(history, prior.noisy))
        assert jax.jit(full_fit.energy)(position) == pytest.approx(float(expected), rel=1e-12)

        if not (prior.noisy or has_blind_pulls):  # Otherwise refits are full fits.
            slots, n_blocks = slot_blocks(tally_of(counts_of(history), slice(0, N_ARMS)), float)
            refit = target_with_likelihood(
                prior, lambda x: tally_log_likelihood(x, slots, n_blocks)
            )
            assert jax.jit(refit.energy)(position) == pytest.approx(float(expected), rel=1e-9)


def test_nuts_reports_that_density_at_its_draws():
    history, prior = history_in("episodes"), tp.BetaPrior()
    fit = tp.infer(history, prior).internal.fit
    with jax.enable_x64(True):
        logits = {name: logit(getattr(fit.arms, name)[0, 0]) for name in ("p01", "p11")}
        expected = -potential_energy(tp.collapsed_bandit, (prior, history), {}, logits)
    assert fit.statistics["lp"][0, 0] == pytest.approx(float(expected), rel=1e-9)
