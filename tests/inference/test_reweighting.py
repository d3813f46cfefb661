"""Refits by importance weights, under a continuous prior with reading errors."""

import numpy as np
import pytest

import tsrmab_ppl as tp
from tsrmab_ppl.base.arrays import normalised
from tsrmab_ppl.inference.fit import SampledFit, in_chains
from tsrmab_ppl.inference.methods.adaptive_importance import resampled_arms
from tsrmab_ppl.inference.methods.interface import FULL_LENGTH, Method
from tsrmab_ppl.inference.methods.table import METHODS
from tsrmab_ppl.model.arms import transposed
from tsrmab_ppl.model.forward_filter import belief_after
from tsrmab_ppl.model.memory import memory_now
from tsrmab_ppl.priors.beta import beta_shapes

PRIOR = tp.BetaPrior((1, 3), (3, 1), noisy=True)
FITTED = []


class PerArmResampling(Method):
    """Near-exact on a short log, and quick."""

    name = "resampling"

    def fit(self, history, rng, default=FULL_LENGTH):
        FITTED.append(history)
        candidates = self.prior.sample(1000, rng)
        weights = normalised(tp.log_likelihood(candidates, history).T)
        chosen = np.transpose([rng.choice(1000, 200, p=row) for row in weights])
        return SampledFit(in_chains(candidates[chosen, np.arange(history.n_arms)], 2))


@pytest.fixture
def learner(monkeypatch):
    monkeypatch.setitem(METHODS, "resampling", PerArmResampling)
    FITTED.clear()
    return tp.BayesUCB(PRIOR, 2, 2, 10, "myopic", "resampling", refit_every=5)


def play(learner, rounds):
    arms = tp.Arms([0.1, 0.3], [0.9, 0.6], false_good=0.1, false_bad=0.1)
    for readings in tp.simulate(arms, "myopic", 2, 10, 40).rewards.reshape(-1, 2)[rounds]:
        learner.observe(readings[learner.select()])


def test_weights_and_beliefs_are_the_filters_and_full_fits_grow_rare(learner):
    play(learner, slice(393))
    sizes = np.array([history.n_pulls // 2 for history in FITTED])
    assert len(sizes) < 25 and np.sum(sizes > 200) <= 4 < np.sum(sizes < 200)

    state = learner._player.state.posterior
    particles = state.statistics.particles
    arms = transposed(particles.arms[:, 0])
    since = tp.log_likelihood(arms, learner.history) - tp.log_likelihood(arms, FITTED[-1])
    np.testing.assert_allclose(particles.log_weight[:, 0], since.T, atol=1e-9)
    drawn = transposed(state.points[:, 0])
    belief = belief_after(drawn, learner.history, memory_now(learner.history, 10))
    np.testing.assert_allclose(state.belief_state.belief[:, 0], belief.T)


def test_a_refit_draws_by_the_weights(learner):
    play(learner, slice(100))
    learner.select()
    state = learner._player.state.posterior
    particles = state.statistics.particles
    weights = normalised(particles.log_weight[0, 0])
    for value in np.unique(particles.arms.p11[0, 0]):
        is_value = particles.arms.p11[0, 0] == value
        times = np.sum(state.points.p11[0, 0] == value)
        assert abs(times - 64 * weights[is_value].sum()) < is_value.sum()  # Systematic resampling.


def test_the_particles_are_saved(learner, tmp_path):
    play(learner, slice(103))
    learner.save(tmp_path / "learner.npz")
    loaded = tp.BayesUCB.load(tmp_path / "learner.npz")
    for each in (learner, loaded):
        play(each, slice(103, 140))
    points = [each._player.state.posterior.points.p11 for each in (learner, loaded)]
    np.testing.assert_array_equal(*points)


def test_adaptive_importance_sampling_agrees_with_weighting_the_prior():
    arms = tp.Arms([0.1, 0.3], [0.9, 0.6], false_good=0.1, false_bad=0.1)
    history = tp.simulate(arms, "myopic", 2, 10, 6)
    rng = np.random.default_rng(0)
    draws, n_effective = resampled_arms(beta_shapes(PRIOR), history, 4000, rng)
    candidates = np.array([rng.beta(*ab, (100_000, 2)) for ab in beta_shapes(PRIOR).values()])
    candidates[2:] /= 2
    everywhere = tp.Arms(*candidates[:2], None, None, None, *candidates[2:])
    weights = normalised(tp.log_likelihood(everywhere, history).T).T
    for name, values in zip(beta_shapes(PRIOR), candidates, strict=True):
        drawn = getattr(draws, name)
        error = drawn.std(axis=0) * np.sqrt(1 / n_effective + 1 / 4000 + (weights**2).sum(axis=0))
        assert (abs(drawn.mean(axis=0) - (weights * values).sum(axis=0)) < 4 * error).all()
