"""`from_draws`, and all that `to_arviz` exports of a prior's sites."""

import arviz as az
import blackjax
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model
from scipy import stats

import tsrmab_ppl as tp
from tsrmab_ppl.inference.export import groups_of

NAMES = ["north", "east", "south"]
ARMS = tp.Arms([0.1, 0.3, 0.6], [0.4, 0.7, 0.9])
HISTORY = tp.History(tp.simulate(ARMS, "myopic", 3, 30, 4).rewards, NAMES)
EXACT = tp.infer(HISTORY, tp.BetaPrior(), "quadrature")


def ordered_prior(n_arms):
    """Its site "p11" is not the parameter p11. Gamma and Beta sites would be slow to compile."""
    with numpyro.plate("region", 2):
        level = numpyro.sample("level", dist.LogNormal(0.5, 0.5))
    with numpyro.plate("arm", n_arms):
        shape = numpyro.sample("shape", dist.LogNormal(0.35, 0.33).expand([3]).to_event())
        rise = numpyro.sample("p11", dist.Kumaraswamy(shape[:, 0], 2.0))
    low = numpyro.sample("low", dist.Kumaraswamy(level[np.arange(n_arms) % 2], 2.0).to_event(1))
    return tp.Arms(low, low + (1 - low) * rise)


@pytest.fixture(scope="module")
def mcmc():
    mcmc = MCMC(NUTS(tp.collapsed_bandit), num_warmup=300, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0), ordered_prior, HISTORY)
    return mcmc


@pytest.fixture(scope="module")
def own():
    return tp.infer(HISTORY, ordered_prior, draws=500, chains=2, warmup=200)


def assert_agree(posterior, reference):
    ours, theirs = posterior.summary(), reference.summary()
    error = np.sqrt(sum(1 / table.get("ess", np.inf) for table in (ours, theirs)))
    for name in ("p01", "p11"):
        gap = abs(ours[f"{name}_mean"] - theirs[f"{name}_mean"]) / theirs[f"{name}_sd"]
        assert (gap < 4 * error).all()
    advice = [tp.recommend(each, 1) for each in (posterior, reference)]
    assert advice[0].index[0] == advice[1].index[0] == "south"


@pytest.mark.long
def test_stock_mcmc_comes_back_as_a_posterior(mcmc, own):
    posterior = tp.from_draws(HISTORY, ordered_prior, mcmc)
    assert_agree(posterior, own)
    assert len(posterior.check_model()) == len(tp.distances(posterior, own)) == 3
    samples = mcmc.get_samples()
    np.testing.assert_array_equal(samples["p01"], samples["low"])  # The program recorded it.
    as_dict = tp.from_draws(HISTORY, ordered_prior, mcmc.get_samples(group_by_chain=True))
    pd.testing.assert_frame_equal(as_dict.summary(), posterior.summary())


@pytest.mark.arviz
def test_arviz_containers_come_back_matched_by_label(mcmc, own):
    by_arviz = az.from_numpyro(mcmc, log_likelihood=False)
    assert_agree(tp.from_draws(HISTORY, ordered_prior, by_arviz), own)
    for posterior in (own, EXACT, tp.infer(HISTORY, tp.GridPrior())):
        exported = posterior.to_arviz()
        draws = groups_of(exported)["posterior"]
        for form in (exported, draws.isel(arm=[2, 0, 1]).transpose()):
            again = tp.from_draws(HISTORY, posterior.prior, form)
            np.testing.assert_allclose(again.mean().p11, draws["p11"].mean(["chain", "draw"]))
    with pytest.raises(ValueError, match="no row for arm 'north'"):
        tp.from_draws(HISTORY, posterior.prior, draws.assign_coords(arm=["x", "east", "south"]))


def test_blackjax_states_come_back():
    key, arguments = jax.random.key(0), (tp.BetaPrior(), HISTORY)
    start, energy, constrained, _ = initialize_model(key, tp.collapsed_bandit, model_args=arguments)
    sampler = blackjax.hmc(lambda x: -energy(x), 0.12, np.ones(6, np.float32), 4)

    def step(state, key):
        state, info = sampler.step(key, state)
        return state, (state, info)

    output = jax.lax.scan(step, sampler.init(start.z), jax.random.split(key, 2100))[1]
    states, infos = jax.tree.map(lambda x: x[100:], output)
    posterior = tp.from_draws(HISTORY, tp.BetaPrior(), (states, infos))
    assert_agree(posterior, EXACT)
    assert {"lp", "diverging", "acceptance_rate"} <= posterior.internal.fit.statistics.keys()
    with pytest.raises(ValueError, match="log densities are not those"):
        misread = states._replace(position=jax.vmap(constrained)(states.position))
        tp.from_draws(HISTORY, tp.BetaPrior(), misread)


def spoilt(value, at=(1, 7, 2)):
    values = np.random.default_rng(0).uniform(0.2, 0.8, (2, 10, 3))
    values[at] = value
    return values


@pytest.mark.parametrize(
    ("p11", "cause"),
    [
        (None, "lacks the site 'p11'"),
        (spoilt(0.5)[0], r"'p11' must have shape \(2, 10, 3\), not \(10, 3\)"),
        (spoilt(0.5)[..., :2], "'p11' must have shape"),
        (spoilt(0.5)[:, :9], "'p11' must have shape"),
        (spoilt(np.nan), r"p11\[1, 7, 2\] is nan"),
        (spoilt(1.5), "'p11' is outside the prior's support in chain 1, draw 7"),
        ("text", "'p11' must be a regular array"),
    ],
)
def test_bad_draws_are_refused_by_site(p11, cause):
    draws = {"p01": spoilt(0.5)} | ({} if p11 is None else {"p11": p11})
    with pytest.raises(ValueError, match=cause):
        tp.from_draws(HISTORY, tp.BetaPrior(), draws)


def test_other_things_are_refused_and_chains_that_disagree_are_flagged():
    with pytest.raises(ValueError, match="has not been run"):
        unrun = MCMC(NUTS(tp.collapsed_bandit), num_warmup=1, num_samples=1)
        tp.from_draws(HISTORY, tp.BetaPrior(), unrun)
    with pytest.raises(ValueError, match="draws must be a finished MCMC"):
        tp.from_draws(HISTORY, tp.BetaPrior(), [0.5])
    with pytest.warns(tp.InferenceWarning, match="have not mixed"):
        tp.from_draws(HISTORY, tp.BetaPrior(), {"p01": spoilt(0.01, 0), "p11": spoilt(0.5)})


@pytest.mark.arviz
def test_sites_keep_their_plates_and_have_their_log_prior(own):
    groups = groups_of(own.to_arviz(prior=True, log_prior=True, log_likelihood=True))
    posterior, prior, log_prior = groups["posterior"], groups["prior"], groups["log_prior"]
    dims = {name: values.dims[2:] for name, values in posterior.items()}
    assert dims == {name: values.dims[2:] for name, values in prior.items()}
    assert dims == {
        **dict.fromkeys(["p01", "p11", "p11_", "low"], ("arm",)),
        "level": ("region",),
        "shape": ("arm", "shape_dim_1"),
    }
    assert list(posterior["arm"]) == NAMES and (prior["p11"] >= prior["low"]).all()
    assert float(np.log(prior["level"]).mean()) == pytest.approx(0.5, abs=2 / np.sqrt(2000))
    rise, power = posterior["p11_"].to_numpy(), posterior["shape"][..., 0].to_numpy()
    expected = np.log(2 * power * rise ** (power - 1) * (1 - rise**power))
    np.testing.assert_allclose(log_prior["p11_"], expected, atol=1e-6)
    np.testing.assert_allclose(
        log_prior["level"], stats.lognorm.logpdf(posterior["level"], 0.5, 0, np.exp(0.5))
    )
    assert set(log_prior) == {"level", "shape", "p11_", "low"}
    for group in ("observed_data", "log_likelihood"):
        assert list(groups[group]["arm"]) == [NAMES[k] for k in HISTORY.pulls.arm]


@pytest.mark.arviz
@pytest.mark.slow
def test_the_log_prior_of_exact_and_pooled_fits():
    grid = tp.GridPrior([0.2, 0.7], weights=[1, 3])
    groups = groups_of(tp.infer(tp.History([[1, 0]]), grid).to_arviz(log_prior=True))
    weight = {name: np.where(x == 0.2, 0.25, 0.75) for name, x in groups["posterior"].items()}
    np.testing.assert_allclose(groups["log_prior"]["point"], np.log(weight["p01"] * weight["p11"]))

    rng = np.random.default_rng(0)
    history = tp.History(rng.integers(2, size=(8, 100)), pulled=rng.random((8, 100)) < 0.4)
    prior = tp.HierarchicalPrior(True, covariates=pd.DataFrame({"x": rng.normal(size=100)}))
    posterior = tp.infer(history, prior, "pooled", draws=25)
    groups = groups_of(posterior.to_arviz(prior=True, log_prior=True))
    assert set(groups["prior"]) == set(groups["posterior"]) > {"effect_p01_slope", "p01_loc"}
    first = {name: x[0, 0].to_numpy() for name, x in groups["posterior"].items()}
    offset = (stats.logistic.ppf(first["p01"]) - first["p01_loc"]) / first["p01_scale"]
    offset -= prior.population.design.matrix @ first["p01_slope"] / first["p01_scale"]
    np.testing.assert_allclose(groups["log_prior"]["p01_offset"][0, 0], stats.norm.logpdf(offset))


def test_draws_without_their_sites_have_no_log_prior():
    posterior = tp.infer(HISTORY, ordered_prior, lambda history, n, seed: EXACT.sample(n, seed))
    with pytest.raises(ValueError, match="log_prior needs draws of the prior's sites"):
        posterior.to_arviz(log_prior=True)


@pytest.mark.arviz
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_takes_it_all(own):
    data = own.to_arviz(prior=True, log_prior=True, log_likelihood=True)
    assert az.loo(data).n_data_points == HISTORY.n_pulls
    if az.__version__.startswith("0."):
        assert az.plot_dist_comparison(data, var_names=["level"]).size
        sensitivity = az.psens(data, var_names=["p01", "shape"])
    else:
        assert az.plot_prior_posterior(data, var_names=["level"]).viz
        sensitivity = az.psense(data, var_names=["p01", "shape"])
    assert sensitivity["shape"].mean() > sensitivity["p01"].mean()  # The data say little of it.


def test_the_program_records_the_parameters_of_any_prior():
    sites = handlers.trace(handlers.seed(tp.collapsed_bandit, 0)).get_trace(ordered_prior, HISTORY)
    assert (sites["p01"]["type"], sites["p11"]["type"]) == ("deterministic", "sample")
