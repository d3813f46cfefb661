"""The checks of approximate fits, given fits that are known to be wrong."""

import numpy as np
import pytest
from scipy.special import expit

import tsrmab_ppl as tp
from tsrmab_ppl.inference.checks.convergence import FOR_ESTIMATES, diagnose_chains, mixing
from tsrmab_ppl.inference.checks.importance import doubt_on_guide
from tsrmab_ppl.inference.methods.pooled.hyperparameters import Quadratic
from tsrmab_ppl.inference.methods.pooled.marginal import MarginalLikelihood

HIERARCHICAL = tp.HierarchicalPrior()


def population(n_arms, n_rounds, seed=0):
    logits = np.random.default_rng(seed).normal([[-1], [1]], 0.5, (2, n_arms))
    return tp.simulate(tp.Arms(*expit(logits)), "myopic", n_arms, n_rounds, seed=seed)


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda draws: draws, ""),
        (lambda draws: draws + 0.1 * np.arange(4)[:, None, None], "not mixed"),
        (lambda draws: draws[:, ::50].repeat(50, axis=1), "not mixed"),
        (lambda draws: 0 * draws + 0.5, "not mixed"),
    ],
)
def test_chains_that_disagree_crawl_or_stick(spoil, problem):
    p01, p11 = spoil(np.random.default_rng(0).uniform(0.2, 0.4, (4, 500, 2))).transpose(2, 0, 1)
    draws = tp.Arms(p01[..., None], p11[..., None])
    found = diagnose_chains(draws, np.zeros((4, 500), bool), mixing).problem(FOR_ESTIMATES, "a")
    assert problem in found and bool(found) == bool(problem)


def test_a_divergence_is_reported():
    draws = tp.Arms(*np.random.default_rng(0).random((2, 4, 500, 1)))
    diverging = np.arange(2000).reshape(4, 500) == 7
    assert "diverged in 1 " in diagnose_chains(draws, diverging, mixing).problem(FOR_ESTIMATES, "a")


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (0.2, 1), (0, 0.85), (0, 1.2), (0, 5)])
def test_a_guide_that_is_off_centre_too_narrow_or_too_wide(shift, scale):
    standard = np.random.default_rng(0).standard_normal((4000, 2))
    z = shift + scale * standard
    log_weights = (standard**2 - z**2).sum(axis=1) / 2
    doubt = doubt_on_guide(tp.Arms(*expit(0.3 * z.T)[..., None]), log_weights, "a")
    assert bool(doubt) == ((shift, scale) != (0, 1))


@pytest.mark.parametrize("method", ["laplace", "svi"])
def test_the_built_in_guides_fail_on_a_small_hierarchy(method):
    with pytest.warns(tp.InferenceWarning, match="The guide is far from the posterior"):
        tp.infer(population(12, 8), HIERARCHICAL, method)


@pytest.mark.parametrize("curvature", [0.4, 2])
def test_a_pooled_fit_with_the_wrong_curvature(curvature, monkeypatch):
    search = MarginalLikelihood.search

    def wrong_search(marginal):
        quadratic, has_settled = search(marginal)
        at, score, information = quadratic
        return Quadratic(at, curvature * score, curvature * information), has_settled

    history = population(200, 15)
    monkeypatch.setattr(MarginalLikelihood, "search", wrong_search)
    with pytest.warns(tp.InferenceWarning, match="found a poor one"):
        tp.infer(history, HIERARCHICAL, "pooled", draws=50)


def test_pooled_counts_only_the_arms_that_have_readings():
    rewards = population(110, 10).rewards
    rewards[..., 25:] = np.nan
    with pytest.warns(tp.InferenceWarning, match="this log has 25"):
        tp.infer(tp.History(rewards), HIERARCHICAL, "pooled", draws=50)
