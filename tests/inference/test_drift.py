"""`HierarchicalPrior(drift=True)`: the fit, and all that reads it."""

import numpy as np
import pytest
from enrolment import programme
from scipy.special import logsumexp

import tsrmab_ppl as tp
from tsrmab_ppl.inference.export import arviz_container, groups_of
from tsrmab_ppl.inference.methods.pooled.evidence import evidence_with_drift
from tsrmab_ppl.model.program import for_arms
from tsrmab_ppl.plots.headlines import how_things_stand
from tsrmab_ppl.priors.checked import CheckedPrior

FADE = np.linspace(1, -1, 14)
HISTORY = programme(250, FADE)
PRIOR = tp.HierarchicalPrior(action_dependent=True, drift=True)
SETTING = {"earn": "all", "see": "all"}

pytestmark = pytest.mark.optimised


@pytest.fixture(scope="module")
def posterior():
    return tp.infer(HISTORY, PRIOR, draws=100)


def test_the_trend_and_the_effect_are_recovered(posterior):
    assert posterior.method == "pooled"
    trend = posterior.trend(interval=0.99)
    assert list(trend) == ["mean", "low", "high"]
    assert np.sum((trend["low"] < FADE) & (trend["high"] > FADE)) >= len(FADE) - 1
    assert (trend["high"] - trend["low"]).mean() < 0.7
    shared = posterior.population(0.99).loc["shared", "(spread)"]
    assert shared["low"] < 0.6 < shared["high"]
    overall, weighted = posterior.overall_effect(), tp.weighted_effect(HISTORY)
    assert abs(overall.effect - weighted.effect) < 2 * weighted.se
    assert not posterior.check_independence().flagged
    assert not posterior.check_model()["flagged"].any()


def test_advice_is_for_the_present_and_a_forecast_goes_on_fading(posterior):
    # The members' median p11 is expit(0.8 + trend): 0.69 on average, and 0.45 by the end.
    assert abs(np.median(posterior.mean().p11) - 0.45) < 0.1
    assert tp.recommend(posterior, 20, **SETTING)["pull"].sum() == 20
    total = tp.forecast(posterior, 1, 10, **SETTING, draws=200).loc["none"].iloc[0]
    at_present_level = 10 * posterior.sample(100).stationary.sum(axis=1).mean()
    first_rounds = 3 * np.nansum(HISTORY.rewards[0, -1])
    assert total["mean"] < 0.7 * at_present_level + first_rounds
    assert total["high"] - total["low"] > 0.4 * total["mean"]


@pytest.mark.arviz
def test_arviz_has_the_trend_and_gives_the_posterior_back(posterior):
    data = posterior.to_arviz(log_likelihood="episode", log_prior=True, prior=True)
    groups = groups_of(data)
    assert groups["posterior"]["trend"].dims == ("chain", "draw", "round")
    assert set(groups["prior"]) == set(groups["posterior"])
    back = tp.from_draws(HISTORY, PRIOR, data)
    np.testing.assert_allclose(back.trend(), posterior.trend())
    by_arm = tp.log_likelihood(back.internal.fit.arms, HISTORY)
    np.testing.assert_allclose(groups["log_likelihood"]["reward"], by_arm, atol=1e-6)


@pytest.mark.arviz
def test_an_export_from_before_shocks_still_opens_and_forecasts(posterior):
    groups = groups_of(posterior.to_arviz())
    groups["posterior"] = groups["posterior"].drop_vars(["drift_shock_scale", "drift_shock_offset"])
    back = tp.from_draws(HISTORY, PRIOR, arviz_container(groups))
    np.testing.assert_allclose(back.trend(), posterior.trend())
    assert np.isfinite(tp.forecast(back, 1, 2, **SETTING, draws=20)).all(axis=None)


@pytest.mark.slow
def test_a_holiday_passes_and_is_named():
    steady = np.zeros(len(FADE))
    holiday = tp.infer(programme(250, steady - 1.5 * (np.arange(14) == 8)), PRIOR, draws=100)
    assert "dipped for everyone in round 10," in how_things_stand(holiday)
    assert "needs no trend" in how_things_stand(holiday)
    total = tp.forecast(holiday, 1, 8, **SETTING, draws=300).loc["none"].iloc[0]
    assert total["high"] - total["low"] < 0.45 * total["mean"]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The sampler diverged in [1-3] of")  # Of 1,200.
def test_pooled_agrees_with_nuts(posterior):
    by_nuts = tp.infer(HISTORY, PRIOR, "nuts", draws=600, chains=2)
    ours, theirs = posterior.trend(), by_nuts.trend()
    width = theirs["high"] - theirs["low"]
    assert (abs(ours["mean"] - theirs["mean"]) < 0.15 * width).all()
    np.testing.assert_allclose(ours["high"] - ours["low"], width, rtol=0.3)


@pytest.mark.long
def test_the_evidence_is_the_mean_likelihood_under_the_prior():
    history = programme(6, FADE[:5], late=0)
    prior = CheckedPrior(for_arms(tp.HierarchicalPrior(drift=True), history), 6)
    rng = np.random.default_rng(0)
    by_draw = tp.log_likelihood(prior.sample(100_000, rng), history).sum(axis=1)
    one_stretch = np.zeros(len(history.readings.arm), dtype=int)
    (estimate,) = evidence_with_drift(prior, history, one_stretch, rng)
    assert estimate == pytest.approx(logsumexp(by_draw, b=1 / len(by_draw)), abs=0.5)


@pytest.mark.long
def test_a_comparison_prefers_drift_where_there_is_some():
    scores = tp.compare_priors(programme(60, 1.5 * FADE, effect=0))
    assert scores.index[0] == "hierarchical, drift"
    assert scores.loc["hierarchical", "behind"] > 10


def wrapped(n_arms):
    return PRIOR(n_arms)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tp.infer(programme(9, FADE[:3]), PRIOR), "too short for a trend"),
        (lambda: tp.infer(tp.History(np.ones((1001, 2))), PRIOR), "at most 1,000 rounds"),
        (lambda: tp.infer(HISTORY, PRIOR, lambda *_: None), "drift has a trend too"),
        (lambda: tp.infer(programme(3, FADE), wrapped), "itself as the prior"),
        (lambda: tp.ThompsonSampler(PRIOR, 4, 1, None), "cannot use drift"),
        (lambda: tp.regret_study(PRIOR, 4, 1, 5, 2), "cannot use drift"),
        (lambda: tp.infer(programme(3, FADE), tp.GridPrior()).trend(), "has a trend"),
        (lambda: tp.infer(programme(3, FADE), tp.GridPrior()).overall_effect(), "changes nothing"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
