"""NUTS, Laplace and SVI."""

import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from oracles import FIXED, SMALL, TWO_MODES, forward_log_likelihood, one_arm
from scipy import optimize, special

import tsrmab_ppl as tp
from tsrmab_ppl.priors.checked import CheckedPrior

MODELS = Path(__file__).parents[2] / "models"


def model(name):
    return runpy.run_path(str(MODELS / f"{name}.py"))["prior"]


def assert_close(posterior, name, mean, sd):
    row = posterior.summary()
    error = 4 * np.asarray(sd) / np.sqrt(row["ess"].to_numpy())
    assert np.all(np.abs(row[f"{name}_mean"] - mean) < error)
    assert np.all(np.abs(row[f"{name}_sd"] - sd) < error)


def test_nuts_meets_the_reference_and_is_seeded():
    posterior = tp.infer(SMALL, tp.BetaPrior())
    assert_close(posterior, "p01", 0.43203, 0.21399)
    assert_close(posterior, "p11", 0.72778, 0.15968)
    assert tp.infer(SMALL, tp.BetaPrior()).mean().p01 == posterior.mean().p01
    assert tp.infer(SMALL, tp.BetaPrior(), seed=1).mean().p01 != posterior.mean().p01


@pytest.mark.optimised
@pytest.mark.long
def test_nuts_weighs_both_modes_on_every_seed():
    for seed in range(2):
        draws = tp.infer(TWO_MODES, tp.BetaPrior(), seed=seed).sample(4000)
        assert np.mean(draws.p11 > draws.p01) == pytest.approx(0.18, abs=0.05)


def test_other_data_and_lengths_compile_nothing_new(compilations):
    start = compilations()
    tp.infer(SMALL, tp.BetaPrior(p01=(2, 3)))
    first = compilations()
    other = one_arm("1 1 0 - - - 1 0 0 1")
    posterior = tp.infer(other, tp.BetaPrior(p01=(2, 3)), draws=700, chains=3, warmup=211)
    assert compilations() == first > start
    exact = tp.infer(other, tp.BetaPrior(p01=(2, 3)), "quadrature").summary()
    assert_close(posterior, "p01", exact.p01_mean, exact.p01_sd)


@pytest.mark.long
def test_arms_that_react_to_pulls_agree_with_a_fine_grid():
    flags = {"action_dependent": True, "learn_initial": True}
    nodes, weights = np.polynomial.legendre.leggauss(12)
    history = one_arm(
        "1 - 1 - 1 - 0 - 0 - 0 - 1 - 1 - 1 - 1 -", "0 - - 0 - - 1 - - 1 - - 1 - - 1 - - 0 -"
    )
    exact = tp.infer(history, tp.GridPrior((nodes + 1) / 2, weights, **flags)).summary()
    posterior = tp.infer(history, tp.BetaPrior(**flags), draws=4000)
    for name in ("p01", "p11", "active_p01", "active_p11", "initial"):
        assert_close(posterior, name, exact[f"{name}_mean"], exact[f"{name}_sd"])


@pytest.mark.long
def test_an_own_prior_is_right_on_one_mode_and_warns_once_of_two():
    assert_close(tp.infer(SMALL, model("beta")), "p01", 0.43203, 0.21399)
    named = tp.History(TWO_MODES.rewards, ["even"])
    with pytest.warns(tp.InferenceWarning, match="arm even has two modes.*BetaPrior") as caught:
        tp.infer(named, model("beta"), chains=1)
    assert len(caught) == 1


@pytest.mark.long
def test_a_prior_that_fixes_the_sign_gives_the_restricted_posterior():
    free = tp.infer(TWO_MODES, tp.BetaPrior(), "quadrature").sample(200_000)
    kept = free.p01[free.p11 > free.p01]
    assert_close(tp.infer(TWO_MODES, model("persistent")), "p01", kept.mean(), kept.std())


@pytest.mark.parametrize("name", ["grid", "pooled", "covariates", "intervention"])
@pytest.mark.long
def test_model_files_recover_a_system(name):
    arms = tp.Arms([0.2, 0.3, 0.4], [0.8, 0.7, 0.6])
    rewards = tp.simulate(arms, "myopic", 3, 40, 20).rewards
    rewards[np.random.default_rng(0).random(rewards.shape) < 0.3] = np.nan
    row = tp.infer(tp.History(rewards), model(name)).summary()
    assert np.all(np.abs(row.p11_mean - arms.p11) < 4 * row.p11_sd + 0.02)
    assert row.p11_sd.max() < 0.08


@pytest.mark.slow
def test_a_prior_whose_variables_changed_is_not_served_from_the_cache():
    centre = 0.2

    def prior(n_arms):
        return tp.Arms(numpyro.sample("p", dist.Beta(1000 * centre, 1000 * (1 - centre))), 0.5)

    first = tp.infer(SMALL, prior).mean().p01
    centre = 0.8
    assert [first[0], tp.infer(SMALL, prior).mean().p01[0]] == pytest.approx([0.2, 0.8], abs=0.01)


def test_short_chains_give_one_warning_that_names_arms():
    with pytest.warns(tp.InferenceWarning, match="not mixed for arm 0.*raise warmup") as caught:
        posterior = tp.infer(SMALL, tp.BetaPrior(), draws=10, chains=2, warmup=5)
    assert [str(warning.message) for warning in caught] == [posterior.problem]


@pytest.mark.filterwarnings("ignore:The guide")
@pytest.mark.slow
def test_laplace_is_centred_on_the_mode_in_logit_space():
    def energy(z):
        p01, p11 = p = special.expit(z)
        return -forward_log_likelihood(SMALL.rewards[..., 0], p01, p11) - np.log(p * (1 - p)).sum()

    draws = tp.infer(SMALL, tp.BetaPrior(), "laplace").sample(4000)
    logits = special.logit(np.hstack([draws.p01, draws.p11]))
    best = optimize.minimize(energy, [0, 0])
    assert logits.mean(axis=0) == pytest.approx(best.x, abs=4 / np.sqrt(4000))
    assert np.cov(logits.T) == pytest.approx(best.hess_inv, abs=0.1)


@pytest.mark.parametrize("method", ["laplace", "svi"])
@pytest.mark.filterwarnings("ignore:The guide")
def test_guides_are_close_on_much_data_and_compile_once(method, compilations):
    history = tp.simulate(FIXED, "myopic", 4, 50, 200)
    far = tp.distances(tp.infer(history, tp.BetaPrior(), method))
    sd = tp.infer(history, tp.BetaPrior(), "quadrature").summary().p01_sd
    assert np.all(far.p01_wasserstein < 0.2 * sd) and np.all(far.p01_sd_error.abs() < 0.15 * sd)
    before = compilations()
    tp.infer(tp.simulate(FIXED, "myopic", 4, 50, 3), tp.BetaPrior(), method, seed=5)
    assert compilations() == before


def uniform(name, *shape):
    return numpyro.sample(name, dist.Uniform().expand(shape))


def test_a_prior_that_rules_out_the_data_is_an_error():
    with pytest.raises(tp.FitError, match="no starting point"):
        tp.infer(SMALL, lambda n: tp.Arms(jnp.zeros(n), uniform("p", n)))


@pytest.mark.parametrize(
    ("prior", "method", "message"),
    [
        (lambda n: tp.Arms(uniform("p", n + 1), 0.5), "auto", r"shape \(2,\), not \(1,\)"),
        (lambda n: tp.Arms(2 * uniform("p", n), 0.5), "auto", r"p01 must be a probability"),
        (lambda n: uniform("p", n), "auto", "returns Arms"),
        (lambda n: 1 / 0, "auto", "division by zero"),
        (lambda n: tp.Arms(0.5, 0.5), "auto", "nothing to infer"),
        (
            lambda n: tp.Arms(uniform("p", n), numpyro.sample("b", dist.Bernoulli(0.5)) / 2),
            "auto",
            "'b' is discrete",
        ),
        (tp.BetaPrior, "auto", r"write BetaPrior\(\)"),
        (tp.GridPrior(), "nuts", "continuous prior.*use 'exact'"),
        (tp.BetaPrior(), "exact", "GridPrior.*use 'nuts' or 'quadrature'"),
        (tp.HierarchicalPrior(), "quadrature", "BetaPrior.*use 'nuts'"),
        (tp.BetaPrior(action_dependent=True), "quadrature", "neither action_dependent"),
        (tp.BetaPrior(), "mcmc", "method must be one of.*'mcmc'"),
    ],
)
def test_bad_priors_and_methods_say_what_would_work(prior, method, message):
    with pytest.raises(ValueError, match=message):
        tp.infer(SMALL, prior, method)


def test_beta_prior_draws_have_the_moments_of_their_shapes():
    prior = tp.BetaPrior((2, 6), (0.01, 0.01), action_dependent=True, learn_initial=True)
    draws = CheckedPrior(prior, 2).sample(20_000, np.random.default_rng(0))
    means = {"p01": 0.25, "active_p01": 0.25, "p11": 0.5, "active_p11": 0.5, "initial": 0.5}
    for name, mean in means.items():
        values = getattr(draws, name)
        assert values.mean() == pytest.approx(mean, abs=4 * values.std() / 200)
        assert values.min() > 0 and values.max() < 1
    assert draws.p01.var() == pytest.approx(0.25 * 0.75 / 9, rel=0.05)
