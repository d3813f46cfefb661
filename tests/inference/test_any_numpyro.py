"""NumPyro's kernels and guides as methods."""

import pickle
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import ESS, HMC, NUTS, BarkerMH, DiscreteHMCGibbs, autoguide
from numpyro.infer.mcmc import MCMCKernel

import tsrmab_ppl as tp

ARMS = tp.Arms([0.2, 0.4], [0.8, 0.7])
HISTORY = tp.simulate(ARMS, "myopic", 2, 50, 20)
EXACT = tp.infer(HISTORY, tp.BetaPrior(), "quadrature").summary()
SHORT_HMC = partial(HMC, trajectory_length=1.5)


class State(NamedTuple):
    position: jax.Array
    key: jax.Array


class RandomWalk(MCMCKernel):
    """A user's own kernel, which takes only a potential."""

    sample_field = "position"

    def __init__(self, potential_fn, step=0.1):
        self.energy, self.step = potential_fn, step

    def init(self, rng_key, num_warmup, init_params, model_args, model_kwargs):
        return State(init_params, rng_key)

    def sample(self, state, model_args, model_kwargs):
        key, move, coin = jax.random.split(state.key, 3)
        proposal = state.position + self.step * jax.random.normal(move, state.position.shape)
        log_ratio = self.energy(state.position) - self.energy(proposal)
        moves = jnp.log(jax.random.uniform(coin)) < log_ratio
        return State(jnp.where(moves, proposal, state.position), key)


def errors_in_sds(posterior):
    summary = posterior.summary()
    sds = EXACT[["p01_sd", "p11_sd"]].to_numpy()
    means = ["p01_mean", "p11_mean"]
    mean_error = (summary[means] - EXACT[means]).to_numpy() / sds
    return abs(mean_error).max(), abs(summary[["p01_sd", "p11_sd"]].to_numpy() / sds - 1).max()


@pytest.mark.parametrize(
    "kernel",
    [
        SHORT_HMC,
        BarkerMH,
        pytest.param(ESS, marks=[pytest.mark.optimised, pytest.mark.long]),
        RandomWalk,
    ],
)
def test_a_kernel_agrees_with_quadrature(kernel):
    posterior = tp.infer(HISTORY, tp.BetaPrior(), kernel, draws=3000)
    ess = posterior.summary()["ess"].min()
    mean_error, sd_error = errors_in_sds(posterior)
    assert mean_error < 4 / np.sqrt(ess) and sd_error < 4 / np.sqrt(min(ess, 4000))
    statistics = posterior.internal.fit.statistics
    assert statistics["lp"].shape == (4, 3000) and not statistics["diverging"].any()
    assert ("n_steps" in statistics) == (kernel is SHORT_HMC)


def test_a_kernel_that_has_not_mixed_says_so():
    with pytest.warns(tp.InferenceWarning, match="have not mixed"):
        tp.infer(HISTORY, tp.BetaPrior(), partial(RandomWalk, step=1e-3), draws=100)


@pytest.mark.parametrize(
    "guide",
    [
        autoguide.AutoMultivariateNormal,
        pytest.param(autoguide.AutoLaplaceApproximation, marks=pytest.mark.long),
    ],
)
def test_a_good_guide_agrees_with_quadrature(guide):
    posterior = tp.infer(HISTORY, tp.BetaPrior(), guide)
    assert posterior.method == guide.__name__
    assert max(errors_in_sds(posterior)) < 5 / np.sqrt(4000)
    # Its importance weights estimate the evidence.
    log_weights = posterior.internal.fit.statistics["log_weight"]
    exact = tp.infer(HISTORY, tp.BetaPrior(), "quadrature").log_evidence.sum()
    assert np.log(np.exp(log_weights - exact).mean()) == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize(
    ("guide", "history", "cause"),
    [
        (autoguide.AutoDelta, HISTORY, "a single point"),
        (autoguide.AutoNormal, tp.History([[0, 0]] * 1000), "The guide (misses|is far)"),
    ],
)
def test_a_poor_guide_says_so(guide, history, cause):
    with pytest.warns(tp.InferenceWarning, match=cause):
        tp.infer(history, tp.BetaPrior(), guide)


def mixed_prior(n_arms):
    kind = numpyro.sample("kind", dist.Bernoulli(0.5))
    return tp.Arms(0.2 + 0.3 * kind, numpyro.sample("p11", dist.Uniform().expand([n_arms])))


@pytest.mark.parametrize(
    ("prior", "method", "cause"),
    [
        (tp.GridPrior(), NUTS, "NUTS cannot take this prior, because its sites are discrete"),
        (mixed_prior, autoguide.AutoNormal, "'kind' is discrete.*from_draws"),
        (tp.BetaPrior(), DiscreteHMCGibbs, "wraps other kernels"),
        (tp.BetaPrior(), autoguide.AutoSemiDAIS, "cannot take this prior.*local_model"),
        (tp.BetaPrior(), partial(NUTS, depth=3), "cannot take this prior.*depth"),
        (tp.BetaPrior(), NUTS(tp.collapsed_bandit), "the class NUTS, not an instance"),
        (tp.BetaPrior(), autoguide.AutoNormal(tp.collapsed_bandit), "not an instance"),
    ],
)
def test_what_cannot_run_is_refused_at_once(prior, method, cause):
    with pytest.raises(ValueError, match=cause):
        tp.ThompsonSampler(prior, 2, 1, 10, method=method)


@pytest.mark.filterwarnings("ignore::tsrmab_ppl.InferenceWarning")
@pytest.mark.parametrize(
    "cls", [pytest.param(BarkerMH, marks=pytest.mark.long), autoguide.AutoMultivariateNormal]
)
@pytest.mark.slow
def test_a_study_compiles_once_and_learns_as_quadrature_does(cls, compilations):
    def study(method, **options):
        return tp.regret_study(tp.BetaPrior(), 3, 1, 20, 6, method=method, **options)

    study(partial(cls), runs=2, seed=1)
    before = compilations()
    result = study(partial(cls), runs=50)
    assert compilations() == before and result.attrs["method"] == cls.__name__
    assert result["problem"].mean() < 0.1
    table = tp.compare({"theirs": result, "exact": study("quadrature", runs=50)}, "exact")
    assert abs(table["excess"]["theirs"]) < 3.5 * table["excess_se"]["theirs"]


@pytest.mark.filterwarnings("ignore::tsrmab_ppl.InferenceWarning")
@pytest.mark.slow
def test_a_learner_is_saved_copied_and_replayed(tmp_path):
    method = partial(RandomWalk, step=1.0)
    states = np.random.default_rng(0).integers(2, size=(24, 2))

    def play(learner, rows):
        return [(arms := learner.select(), learner.observe(row[arms]))[0][0] for row in rows]

    learner = tp.ThompsonSampler(tp.BetaPrior(), 2, 1, 4, method=method)
    choices = play(learner, states[:10])
    learner.save(tmp_path / "learner.npz")
    with pytest.raises(ValueError, match="pass it as method="):
        tp.ThompsonSampler.load(tmp_path / "learner.npz")
    loaded = tp.ThompsonSampler.load(tmp_path / "learner.npz", method=method)
    copied = pickle.loads(pickle.dumps(learner))
    later = play(learner, states[10:])
    assert play(loaded, states[10:]) == play(copied, states[10:]) == later
    assert len(learner.diagnostics) == 6 and learner.diagnostics["ess"].min() > 0
    replayed = tp.replay(states, tp.BetaPrior(), 1, 4, method=method)
    assert replayed.history.pulled.reshape(-1, 2).argmax(axis=1).tolist() == choices + later


@pytest.mark.long
def test_calibration_passes_a_kernel():
    result = tp.calibrate(tp.BetaPrior(), 2, 2, 10, 2, method=BarkerMH, simulations=40)
    assert result.passed and result.verdict.startswith("BarkerMH passes")
