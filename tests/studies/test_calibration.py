import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from oracles import FIXED, SMALL
from scipy import stats

import tsrmab_ppl as tp
from tsrmab_ppl.studies.uniformity import uniformity

GRID, BETA = tp.GridPrior(), tp.BetaPrior()


@pytest.mark.parametrize(
    ("prior", "method"),
    [
        (GRID, "exact"),
        (BETA, "quadrature"),
        pytest.param(BETA, "nuts", marks=pytest.mark.optimised),
    ],
)
def test_correct_posteriors_pass(prior, method):
    simulations = {"exact": 500, "quadrature": 100, "nuts": 30}[method]
    result = tp.calibrate(prior, method=method, simulations=simulations)
    assert result.passed and "passes" in result.verdict
    n = result.data["rank"][..., 0].size
    assert np.all(np.abs(result.table["coverage_90"] - 0.9) < 4 * np.sqrt(0.09 / n))
    assert np.all(np.abs(result.table["coverage_50"] - 0.5) < 4 * np.sqrt(0.25 / n))


def test_ignoring_gaps_fails():
    result = tp.calibrate(GRID, ignore_gaps=True)
    assert not result.passed and "fails" in result.verdict


def test_ignoring_the_data_fails_through_the_likelihood():
    def prior_only(history, n, seed):
        return tp.Arms(*np.random.default_rng(seed).random((2, n, history.n_arms)))

    result = tp.calibrate(BETA, method=prior_only, simulations=100)
    assert list(result.table["passed"]) == [True, True, False]


def test_the_band_holds_its_level_and_agrees_with_the_p_value():
    found = uniformity(np.random.default_rng(1).integers(20, size=(200, 4000)), 19, 0.1)
    outside = ((found.ecdf < found.lower) | (found.ecdf > found.upper)).any(axis=1)
    assert outside.mean() == pytest.approx(0.1, abs=4 * np.sqrt(0.09 / 4000))
    assert np.array_equal(outside, found.p_value <= 0.1)


def test_a_prior_with_a_factor_cannot_supply_the_truth():
    def prior(n_arms):
        p = numpyro.sample("p", dist.Uniform().expand([n_arms]))
        numpyro.factor("tilt", p.sum())
        return tp.Arms(p, p)

    for run in (lambda: tp.calibrate(prior), lambda: tp.regret_study(prior, 2, 1, 5, 2)):
        with pytest.raises(ValueError, match="'tilt'"):
            run()


def test_distances_between_two_known_distributions():
    nothing = tp.History(np.full((3, 2), np.nan))
    priors = tp.BetaPrior(p01=(2, 1)), BETA
    far = tp.distances(*(tp.infer(nothing, prior, "quadrature") for prior in priors)).iloc[0]
    assert far.p01_mean_error == pytest.approx(1 / 6, abs=1e-5)
    assert far.p01_sd_error == pytest.approx(stats.beta(2, 1).std() - 12**-0.5, abs=1e-5)
    assert far.p01_wasserstein == pytest.approx(1 / 6, abs=0.02) and far.p11_wasserstein < 0.02


def test_different_pulls():
    history = tp.simulate(FIXED, "myopic", 2, 20, 3)
    posterior = tp.infer(history, GRID)
    assert not tp.distances(posterior).to_numpy().any()
    tied, clear = (
        tp.infer(tp.History([[[0, 1]]] * 60), tp.GridPrior(values))
        for values in ([0.5], [0.1, 0.9])
    )
    assert list(tp.distances(tied, clear, 1, "best-fixed").different_pulls) == [1, 1]
    with pytest.raises(ValueError, match="for 4 arms, but reference has"):
        tp.distances(posterior, tp.infer(SMALL, GRID))
