"""Users' own priors: copies keep them as they were, and odd ones are right or refused."""

import copy
import importlib
import multiprocessing
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import tsrmab_ppl as tp

HISTORY = tp.simulate(tp.Arms([0.1, 0.3, 0.2], [0.6, 0.8, 0.9]), "whittle", 2, 50, episodes=4)
MODULE = """
import numpyro, numpyro.distributions as dist, tsrmab_ppl as tp, their_settings
LOW = 0.1
def step():
    return their_settings.STEP
def prior(n_arms):
    with numpyro.plate("arm", n_arms):
        k = numpyro.sample("k", dist.Bernoulli(0.5))
    return tp.Arms(LOW + step() * k, 0.8)
def policy(arms, belief):
    return (LOW - 0.4) * belief
class Prior:
    def __call__(self, n_arms):
        return prior(n_arms)
"""


@pytest.fixture
def theirs(tmp_path, monkeypatch):
    """A user's module, which a worker can import."""
    (tmp_path / "their_priors.py").write_text(MODULE)
    (tmp_path / "their_settings.py").write_text("STEP = 0.05")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("their_priors")
    del sys.modules["their_priors"], sys.modules["their_settings"]


@pytest.mark.parametrize(
    "twin", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_keeps_the_prior_and_policy_as_they_were(theirs, twin):
    learner = tp.ThompsonSampler(
        theirs.prior, 3, 1, 10, theirs.policy, history=tp.History([[1, 1, 0]])
    )
    expected = copy.copy(learner)
    theirs.LOW, theirs.their_settings.STEP = 0.7, 0.2
    copied = twin(twin(learner))
    assert copied.posterior.mean().p01 == pytest.approx(expected.posterior.mean().p01)
    assert copied.posterior.mean().p01.max() < 0.15 and copied.select().tolist() == [2]


def test_what_cannot_be_copied_as_it_was_is_refused(theirs):
    learner = tp.ThompsonSampler(theirs.Prior(), 3, 1, 10)
    theirs.LOW = 0.7
    with pytest.raises(ValueError, match="your prior has changed since it was passed"):
        copy.copy(learner)


def test_the_reference_of_distances_is_the_prior_that_was_fitted(theirs):
    posterior = tp.infer(HISTORY, theirs.prior)
    theirs.LOW = 0.7
    assert not tp.distances(posterior)["p01_mean_error"].any()


def test_a_worker_uses_the_prior_as_it_was_passed(theirs):
    theirs.LOW = 0.5  # A worker that imports the module finds 0.1.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        study = tp.regret_study(theirs.prior, 2, 1, 3, 1, learner="win-stay", runs=4, executor=pool)
    assert study["true_p01"].min() >= 0.5


def widened(n_arms):
    with numpyro.plate("arm", n_arms):
        wide = numpyro.sample("wide", dist.Bernoulli(0.02))
        k = numpyro.sample("k", dist.Binomial(2 + 6 * wide, 0.9))
    return tp.Arms(0.2, 0.1 + 0.1 * k)


def chained(n_arms):
    with numpyro.plate("arm", n_arms):
        top = numpyro.sample("top", dist.DiscreteUniform(0, 8))
        k = numpyro.sample("k", dist.DiscreteUniform(0, top))
    return tp.Arms(0.2, 0.1 + 0.1 * k)


K = np.arange(9)


@pytest.mark.parametrize(
    ("prior", "weights"),
    [
        (widened, 0.98 * stats.binom.pmf(K, 2, 0.9) + 0.02 * stats.binom.pmf(K, 8, 0.9)),
        (chained, [sum(1 / (top + 1) for top in range(k, 9)) for k in K]),
    ],
)
def test_a_support_that_depends_on_another_site(prior, weights):
    expected = tp.infer(HISTORY, tp.FinitePrior(tp.Arms(0.2, 0.1 + 0.1 * K), weights))
    assert tp.infer(HISTORY, prior).log_evidence == pytest.approx(expected.log_evidence)


def unsafe_branch(n_arms):
    with numpyro.plate("arm", n_arms):
        p01 = numpyro.sample("fine", dist.Uniform())
        x = numpyro.sample("x", dist.Normal())
    return tp.Arms(p01, jnp.where(x > 10, jnp.sqrt(x - 10) / 100, jax.nn.sigmoid(x)))


@pytest.mark.parametrize(
    "use",
    [
        lambda: tp.infer(HISTORY, unsafe_branch),
        lambda: tp.ThompsonSampler(unsafe_branch, 3, 1, 5),
        lambda: tp.compare_priors(tp.History(HISTORY.rewards[0, :6]), {"own": unsafe_branch}),
    ],
)
def test_a_nan_gradient_is_named_with_its_site(use):
    with pytest.raises(tp.FitError, match="gradient is NaN at its site 'x', whatever"):
        use()


def one_chain(n_arms):
    p01, p11 = (numpyro.sample(name, dist.Beta(1, 1)) for name in ("up", "stay"))
    return tp.Arms(jnp.full(n_arms, p01), p11, initial=0.5)


@pytest.mark.optimised
@pytest.mark.long
def test_the_score_of_a_prior_whose_arms_share_parameters():
    truth = tp.Arms(np.full(16, 0.2), 0.7, initial=0.5)
    history = tp.simulate(truth, "myopic", 16, 10)
    states = history.rewards[0].astype(int)
    n00, n01, n10, n11 = np.bincount((2 * states[:-1] + states[1:]).ravel())
    exact = 16 * np.log(0.5) + special.betaln(n00 + 1, n01 + 1) + special.betaln(n10 + 1, n11 + 1)
    table = tp.compare_priors(history, {"one chain": one_chain})
    assert table["score"]["one chain"] == pytest.approx(
        exact, abs=0.6
    )  # Four times its spread by seed.
