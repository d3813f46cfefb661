"""The forms that users' NumPyro priors take."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import Predictive

import tsrmab_ppl as tp

SHORT = {"draws": 400, "chains": 2, "warmup": 200}
NOTHING = tp.History(np.full((1, 2), np.nan))
GUIDES = ["laplace", "svi"]


def flat(name, n_arms):
    return numpyro.sample(name, dist.Uniform().expand([n_arms]))


def ordered(n_arms):
    p01 = flat("p01", n_arms)
    return tp.Arms(p01, numpyro.sample("p11", dist.Uniform(p01, 1)))


def with_parameter(n_arms):
    z = numpyro.sample("z", dist.Normal().expand([n_arms]))
    return tp.Arms(flat("p01", n_arms), jax.nn.sigmoid(numpyro.param("loc", 0.0) + z))


def tiny_units(n_arms):
    z = numpyro.sample("z", dist.Normal(-3e-4, 2e-6).expand([n_arms]))
    return tp.Arms(flat("p01", n_arms), jax.nn.sigmoid(1e6 * (z + 3e-4)))


@pytest.mark.parametrize("method", GUIDES)
@pytest.mark.parametrize(
    "prior",
    [
        pytest.param(ordered, marks=pytest.mark.long),
        with_parameter,
        pytest.param(tiny_units, marks=pytest.mark.long),
    ],
)
@pytest.mark.filterwarnings("ignore:The guide")
def test_guides_agree_with_quadrature_where_the_data_outweigh_the_prior(prior, method):
    history = tp.simulate(tp.Arms([0.05, 0.2], [0.7, 0.9]), "myopic", 2, 100, episodes=20)
    exact = tp.infer(history, tp.BetaPrior(), "quadrature").summary()
    found = tp.infer(history, prior, method, **SHORT).summary()
    assert np.all(np.abs(found.p11_mean - exact.p11_mean) < 0.5 * exact.p11_sd)
    assert found.p11_sd.values == pytest.approx(exact.p11_sd.values, rel=0.25)


def spells(n_arms):
    stay = numpyro.sample("stay", dist.Normal(100, 10).expand([n_arms]))
    return tp.Arms(flat("p01", n_arms), 1 - 1 / (1 + jax.nn.softplus(stay)))


@pytest.mark.parametrize("method", GUIDES)
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The guide")
def test_guides_reach_a_site_far_from_the_origin(method):
    stay = tp.infer(NOTHING, spells, method).to_arviz().posterior["stay"]
    assert [stay.mean(), stay.std()] == pytest.approx([100, 10], abs=1)


@pytest.mark.parametrize("method", GUIDES)
def test_a_guide_that_falls_short_says_so(method):
    def prior(n_arms):
        z = numpyro.sample("z", dist.Normal().mask(False))
        numpyro.factor("far", dist.Normal(500, 10).log_prob(z))
        return tp.Arms(flat("p01", n_arms), jax.nn.sigmoid(z / 500))

    with pytest.warns(tp.InferenceWarning, match="had not come to rest"):
        assert "'nuts'" in tp.infer(NOTHING, prior, method).problem


def reweighted(handler):
    def prior(n_arms):
        with handler:
            p = numpyro.sample("p", dist.Beta(21, 3).expand([2, n_arms]))
        return tp.Arms(*p)

    return prior


@pytest.mark.parametrize(
    ("prior", "mean", "word"),
    [
        (lambda n: tp.Arms(*numpyro.sample("p", dist.Beta(20, 2).expand([2, n]).mask(False))),
         0.5, "masked"),
        (reweighted(handlers.mask(mask=False)), 0.5, "masked"),
        (reweighted(handlers.scale(scale=0.5)), 11 / 13, "scaled"),
    ],
)  # fmt: skip
@pytest.mark.slow
def test_a_masked_or_scaled_site_is_fitted_but_not_drawn_from(prior, mean, word):
    posterior = tp.infer(NOTHING, prior)
    row = posterior.summary()
    assert np.all(np.abs(row.p01_mean - mean) < 4 * row.p01_sd / np.sqrt(row.ess))
    with pytest.raises(ValueError, match=f"its {word} site 'p'"):
        posterior.to_arviz(prior=True)


@pytest.mark.long
def test_uninformed_counts_a_factor_as_part_of_the_prior():
    def prior(n_arms):
        p01, p11 = flat("p01", n_arms), flat("p11", n_arms)
        numpyro.factor("known", dist.Beta(40, 160).log_prob(p01) + dist.Beta(160, 40).log_prob(p11))
        return tp.Arms(p01, p11)

    summary = tp.infer(tp.History([[1, 0]] * 3), prior).summary()
    assert list(summary["uninformed"]) == ["p01, p11"] * 2


@pytest.mark.arviz
@pytest.mark.filterwarnings("ignore:The guide")
def test_scoped_names_are_exported_and_saved(tmp_path):
    def prior(n_arms):
        with handlers.scope(prefix="pop"):
            p01 = flat("w", n_arms)
        return tp.Arms(p01 * flat("arm", n_arms), flat("pop.w", n_arms))

    tp.infer(NOTHING, prior, "laplace").to_arviz().to_netcdf(str(tmp_path / "fit.nc"))
    found = az.from_netcdf(str(tmp_path / "fit.nc")).posterior
    assert np.allclose(found["p01"], found["pop.w_"] * found["arm_"])
    assert np.array_equal(found["p11"], found["pop.w"])


def test_what_cannot_be_fitted_is_named():
    def improper(n_arms):
        unit = dist.constraints.unit_interval
        return tp.Arms(*numpyro.sample("z", dist.ImproperUniform(unit, (), (2, n_arms))))

    def subsampled(n_arms):
        with numpyro.plate("rows", 10, subsample_size=n_arms):
            return tp.Arms(flat("p", n_arms), 0.5)

    for prior, message in ((improper, "'z' is ImproperUniform"), (subsampled, "subsamples")):
        with pytest.raises(ValueError, match=message):
            tp.infer(NOTHING, prior)


def test_an_own_method_may_call_numpyro_on_several_threads():
    def importance(history, n, seed):
        sites = Predictive(tp.BetaPrior(), num_samples=2000, parallel=True)(jax.random.key(seed), 1)
        arms = tp.Arms(jnp.asarray(sites["p01"]), sites["p11"])
        weights = np.exp(tp.log_likelihood(arms, history))[:, 0]
        return arms[np.random.default_rng(seed).choice(2000, n, p=weights / weights.sum())]

    assert tp.calibrate(tp.BetaPrior(), 1, 1, 10, 2, method=importance, simulations=30).passed
