from itertools import product

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import FIXED, SMALL, forward_log_likelihood, within_error
from scipy.special import logsumexp

import tsrmab_ppl as tp

pytestmark = pytest.mark.arviz

NAMES = ["007", "NA", "c", "d"]
HISTORY = tp.History(tp.simulate(FIXED, "myopic", 3, 10, 12).rewards, NAMES)
EVERYTHING = {"prior": True, "posterior_predictive": True, "log_likelihood": True}


def elpd(result):
    return float(result.elpd if hasattr(result, "elpd") else result.elpd_loo)


@pytest.mark.parametrize("method", ["exact", "quadrature", "nuts", "laplace", "svi"])
@pytest.mark.filterwarnings("ignore:The guide")
def test_every_method_works_in_arviz(method, tmp_path):
    prior = tp.GridPrior() if method == "exact" else tp.BetaPrior()
    posterior = tp.infer(HISTORY, prior, method, draws=300)
    data = posterior.to_arviz(**EVERYTHING)
    assert data.posterior["p01"].dims == ("chain", "draw", "arm")
    assert data.posterior["p01"].shape == data.prior["p11"].shape == (4, 300, 4)
    assert hasattr(data, "sample_stats") == (method == "nuts")
    assert float(az.summary(data).loc["p01[007]", "mean"]) == pytest.approx(
        posterior.mean().p01[0], abs=0.02
    )
    assert float(az.rhat(data)["p11"].max()) < 1.05 and float(az.ess(data)["p11"].min()) > 100
    assert -0.75 < elpd(az.loo(data)) / HISTORY.n_pulls < -0.55

    data.to_netcdf(str(tmp_path / "fit.nc"))
    again = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert list(again.posterior["arm"].values) == NAMES
    assert np.array_equal(again.posterior["p11"], data.posterior["p11"])
    assert np.array_equal(again.observed_data["reward"], HISTORY.pulls.reward)


def test_plots_and_comparison():
    plt.switch_backend("agg")
    data = tp.infer(HISTORY, tp.BetaPrior(), draws=300).to_arviz(log_likelihood=True)
    for plot in (az.plot_trace, az.plot_rank, az.plot_pair):
        plot(data, var_names=["p01"])
        assert plt.gcf().axes
        plt.close("all")
    wrong = tp.infer(HISTORY, tp.GridPrior([0.85, 0.9]), draws=300).to_arviz(log_likelihood=True)
    assert az.compare({"wrong": wrong, "beta": data}).index[0] == "beta"


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("unit", ["pull", "episode"])
def test_loo_equals_refitting_without_each_term(unit):
    rewards = HISTORY.rewards[:, :, 0]
    nodes, weights = np.polynomial.legendre.leggauss(16)
    terms = []
    for episode in rewards[~np.isnan(rewards).all(axis=1)]:
        ends = np.flatnonzero(~np.isnan(episode)) + 1
        so_far = [
            [
                forward_log_likelihood([episode[:end]], *p)
                for p in product((nodes + 1) / 2, repeat=2)
            ]
            for end in (ends if unit == "pull" else ends[-1:])
        ]
        terms += list(np.diff(so_far, axis=0, prepend=0))
    joint = np.sum(terms, axis=0) + np.log(np.outer(weights, weights)).ravel()
    expected = sum(logsumexp(joint) - logsumexp(joint - term) for term in terms)
    posterior = tp.infer(tp.History(rewards[..., None]), tp.BetaPrior(), "quadrature", draws=4000)
    found = elpd(az.loo(posterior.to_arviz(log_likelihood=unit)))
    assert found == pytest.approx(expected, abs=0.15)


def test_a_replicate_follows_from_the_observed_past():
    data = tp.infer(SMALL, tp.GridPrior(), draws=5000).to_arviz(posterior_predictive=True)
    p01, p11 = (data.posterior[name].values.reshape(-1) for name in ("p01", "p11"))
    rewards = data.posterior_predictive["reward"].values.reshape(-1, SMALL.n_pulls)
    assert within_error(rewards[:, 1] - (p11**2 + (1 - p11) * p01), 0)
    assert within_error(rewards[:, 5] - p01 / (1 + p01 - p11), 0)  # The first after a reset.


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize(
    ("policy", "length", "episodes"),
    [("whittle", 50, 40), ("myopic", None, 2000), (lambda arms, belief: -belief, 20, 100)],
)
def test_groups_are_valid_when_a_policy_chose_the_pulls(policy, length, episodes):
    history = tp.simulate(tp.Arms([0.2] * 4, [0.8] * 4), policy, 1, length, episodes)
    priors = {"flat": tp.BetaPrior(), "pinned": tp.BetaPrior((7600, 12400), (14400, 5600))}
    fits = {
        name: tp.infer(history, prior, "quadrature", draws=100).to_arviz(**EVERYTHING)
        for name, prior in priors.items()
    }
    assert az.compare(fits).index[0] == "flat"
    means = fits["flat"].posterior_predictive["reward"].mean("pull")
    assert means.quantile(0.05) < history.pulls.reward.mean() < means.quantile(0.95)


def test_a_history_without_pulls_exports_every_group():
    posterior = tp.infer(tp.History(np.full((3, 2), np.nan)), tp.GridPrior())
    data = posterior.to_arviz(prior=True, posterior_predictive=True, log_likelihood=True)
    assert data["log_likelihood"]["reward"].shape == (4, 1000, 0)
