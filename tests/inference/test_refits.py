"""The draws that learners and studies act on, under continuous priors."""

import jax
import numpy as np
import numpyro
import pytest
from oracles import NAN, TWO_MODES, path_log_likelihood, within_error
from scipy import stats

import tsrmab_ppl as tp
from tsrmab_ppl.base.arrays import float64
from tsrmab_ppl.control.settings import as_learner_settings
from tsrmab_ppl.inference.methods.mcmc.chain import draws_of_short_chains
from tsrmab_ppl.inference.methods.random_keys import keys_from
from tsrmab_ppl.inference.methods.target import target_with_likelihood
from tsrmab_ppl.inference.methods.variational import Svi
from tsrmab_ppl.model.counts import counts_of
from tsrmab_ppl.model.memory import encode_memory, encode_observation, memory_before_readings
from tsrmab_ppl.model.rules import Rules
from tsrmab_ppl.model.tally import slot_blocks, tally_log_likelihood, tally_of
from tsrmab_ppl.priors.checked import CheckedPrior
from tsrmab_ppl.studies.regret.runs import Runs

BETA = tp.BetaPrior()


def test_the_tally_gives_the_likelihood_and_its_slope():
    rng = np.random.default_rng(0)
    rewards, chains = rng.choice([0, 1, NAN, NAN], (3, 10, 6)), rng.random((5, 6))
    chains[1, 0] = chains[0, 0]  # An arm with no memory.
    history = tp.History(rewards)
    tally = tally_of(counts_of(tp.History(rewards * NAN)), slice(0, 6))
    kinds = encode_observation(encode_memory(memory_before_readings(history)), history.pulls.reward)
    for arm, kind in zip(history.pulls.arm, kinds, strict=True):
        tally = tally.add(np.where(np.arange(6) == arm, kind, -1))

    def ours(chains):
        return tally_log_likelihood(tp.Arms(*chains), *slot_blocks(tally, np.float64)).sum()

    def forward(chains):
        return sum(path_log_likelihood(rewards[..., k], *chains[:, k]) for k in range(6))

    direction = rng.normal(size=chains.shape) * 1e-6
    with jax.enable_x64(True):
        value, slope = map(np.asarray, jax.jit(jax.value_and_grad(ours))(chains))
    assert value == pytest.approx(forward(chains), rel=1e-6)
    change = forward(chains + direction) - forward(chains - direction)
    assert 2 * np.sum(slope * direction) == pytest.approx(change, rel=1e-4)


def test_keys_give_splitmix64s_published_stream_and_independent_children():
    with jax.enable_x64(True):
        key = keys_from(np.float64(1234567 / 2**53))
        assert jax.random.bits(key, (2,), "uint64").tolist() == [
            6457827717110365317,
            3203168211198807973,
        ]
        pairs = np.asarray(
            jax.vmap(lambda k: jax.random.normal(k, (2,)))(jax.random.split(key, 20_000))
        )
    assert stats.kstest(pairs.ravel(), "norm").pvalue > 0.01
    assert within_error(pairs[1:, 0] * pairs[:-1, 1], 0)


@pytest.mark.parametrize("method", ["quadrature", pytest.param("nuts", marks=pytest.mark.long)])
def test_the_truth_and_the_draw_are_exchangeable_early_and_late(method):
    job = Runs(
        as_learner_settings("thompson", BETA, Rules(4, 2, 20), "whittle", method), 6, None, 0
    )
    chunks = [list(job.play(range(start, start + 128))) for start in (0, 128)]
    for episode in (1, 5):
        found = []
        for chunk in chunks:
            truth, drawn = chunk[0][0], chunk[episode][1].learner.posterior.points[..., 0]
            tally = chunk[episode - 1][1].learner.posterior.statistics.tally
            with jax.enable_x64(True):
                slots = slot_blocks(tally, np.float64)
                pair = jax.tree.map(np.transpose, truth), drawn
                found.append(
                    [[x.p01, x.p11, np.asarray(tally_log_likelihood(x, *slots))] for x in pair]
                )
        truth, drawn = np.moveaxis(found, 0, 2).reshape(2, 3, -1)
        assert within_error((drawn - truth).T, 0)
        assert stats.kstest(drawn[0], "uniform").pvalue > 0.001


@pytest.mark.long
def test_a_learners_draws_weigh_two_modes():
    history = tp.History(np.tile(TWO_MODES.rewards, 4))
    above = []
    for seed in range(200):
        sampler = tp.ThompsonSampler(
            BETA, 4, 2, None, method="quadrature", seed=seed, history=history
        )
        sampler.select()
        drawn = sampler._player.state.posterior.points
        above.extend((drawn.p11 > drawn.p01).ravel())
    assert within_error(above, 0.180)


@pytest.mark.optimised
def test_retries_do_not_favour_the_major_mode():
    history = tp.History(np.tile(TWO_MODES.rewards, 8))
    learner = as_learner_settings("thompson", BETA, Rules(8, 3, None), "whittle", "nuts").build()
    uniform = np.random.default_rng(0).random((8, 384))
    posterior = learner.refit(
        learner.start(history, range(384)), np.ones(384, bool), uniform
    ).posterior
    assert posterior.diagnostics.retried.mean() > 0.05
    assert within_error((posterior.points.p11 > posterior.points.p01).ravel(), 0.180)


def test_a_retry_does_not_depend_on_where_the_chain_ended():
    """If it did, chains that end in a minor mode would be thrown away more often."""
    target = target_with_likelihood(CheckedPrior(BETA, 1), lambda arms: 0 * arms.p01)
    position = np.random.default_rng(0).normal(size=(1, 56, 2))

    def diagnosed(jumps_from):
        moved = position + 30 * (np.arange(56) >= jumps_from)[:, None]
        trace = {"position": moved, "lp": np.zeros((1, 56)), "diverging": np.zeros((1, 56), bool)}
        with float64():
            draws, diagnostics = draws_of_short_chains(target, trace, 1, weighs_modes=True)
        return float(draws.p01[0, 0]) > 0.999, float(diagnostics.ess[0])

    (_, never), (is_last_draw, at_the_end), (_, half_way) = map(diagnosed, (56, 50, 28))
    assert is_last_draw and at_the_end == never > half_way


@pytest.mark.slow
def test_a_guide_warns_of_two_modes_before_it_acts():
    with pytest.warns(tp.InferenceWarning, match="arm 0 has two modes"):
        tp.ThompsonSampler(BETA, 1, 1, None, method="laplace", history=TWO_MODES).select()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::tsrmab_ppl.InferenceWarning")
def test_a_pooled_prior_learns_in_a_study():
    study = tp.regret_study(tp.HierarchicalPrior(), 4, 2, 20, 6, runs=12)
    loss = (study.benchmark_value - study.value).mean("run")
    assert loss[-2:].mean() < loss[0] / 2 and study.problem.mean() < 0.05


@pytest.mark.optimised
@pytest.mark.slow
def test_a_prior_that_rules_out_the_data_stops_a_study(monkeypatch):
    monkeypatch.setattr(Svi, "most_attempts", 1)  # Each retry is three times as long.

    def prior(n_arms):
        return tp.Arms(0.0, numpyro.sample("p", numpyro.distributions.Uniform().expand([n_arms])))

    with pytest.raises(tp.FitError, match="in episode 1, method 'svi' gave no usable draw"):
        tp.regret_study(prior, 2, 1, 20, 3, method="svi", truth=tp.Arms([0.5] * 2, 0.5), runs=2)
