"""Users' own methods and learners, `collapsed_bandit`, and `compare`."""

import pickle

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS
from oracles import FIXED, NAN, SMALL, full_trace, play, within_error

import tsrmab_ppl as tp

GRID, SIZE = tp.GridPrior(), (4, 2, 12, 6)
TRACE = full_trace(FIXED, 60)


def exact(history, n, seed):
    return tp.infer(history, GRID).sample(n, seed)


def knowing(history, n, seed):
    return tp.Arms(np.tile(FIXED.p01, (n, 1)), FIXED.p11)


class Fixed:
    def __init__(self, arms):
        self.arms, self.seen = arms, []

    def select(self):
        return self.arms

    def observe(self, rewards):
        self.seen.append(rewards)


def test_a_method_that_knows_the_truth_has_no_regret():
    for learner in ("thompson", "bayes-ucb"):
        study = tp.regret_study(GRID, *SIZE, learner=learner, method=knowing, truth=FIXED, runs=3)
        assert np.abs(study.regret).max() < 1e-9 and study.attrs["method"] == "knowing"


def test_an_own_exact_method_has_the_regret_of_the_built_in_one():
    studies = {m: tp.regret_study(GRID, *SIZE, method=m, runs=200) for m in ("exact", exact)}
    own = tp.compare(studies, "exact").iloc[1]
    assert 0 < abs(own.excess) < 4 * own.excess_se


def test_a_method_is_given_the_pulls_so_far_and_survives_saving(tmp_path):
    given = []

    def spy(history, n, seed):
        given.append(history)
        return exact(history, n, seed)

    sampler = tp.ThompsonSampler(GRID, 4, 2, 5, method=spy, arm_names=list("abcd"))
    play(sampler, TRACE[:12])
    assert [h.n_pulls for h in given] == [0, 10, 20] and given[2].arm_names == tuple("abcd")
    assert np.array_equal(given[2].rewards, sampler.history.rewards[:2], equal_nan=True)

    sampler = tp.ThompsonSampler(GRID, 4, 2, 5, method=exact)
    play(sampler, TRACE[:12])
    sampler.save(tmp_path / "state")
    with pytest.raises(ValueError, match="pass it as method="):
        tp.ThompsonSampler.load(tmp_path / "state")
    twins = (
        tp.ThompsonSampler.load(tmp_path / "state", method=exact),
        pickle.loads(pickle.dumps(sampler)),
    )
    expected = play(sampler, TRACE)
    assert all(play(twin, TRACE) == expected for twin in twins)


@pytest.mark.arviz
def test_infer_takes_a_method():
    posterior = tp.infer(SMALL, GRID, exact)
    assert posterior.method == "exact" and posterior.log_evidence is None
    assert within_error(posterior.to_arviz().posterior["p01"].values.ravel(), 0.4339369561)
    assert posterior.summary().p11_mean[0] == pytest.approx(0.72439, abs=0.01)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: tp.Arms(x.p01[:, :3], 0.5), r"shape \(1, 4\), not \(1, 3\)"),
        (lambda x: jax.tree.map(lambda p: p + 1, x), r"probability in \[0, 1\]"),
        (lambda x: tp.Arms(x.p01, NAN), "probability"),
        (lambda x: x.p01, "must be Arms"),
    ],
)
def test_a_bad_draw_names_the_method_and_the_episode(spoil, message):
    def late(history, n, seed):
        draws = knowing(history, n, seed)
        return spoil(draws) if history.shape[0] == 2 else draws

    with pytest.raises(ValueError, match=f"method late failed in episode 2.*{message}"):
        tp.regret_study(GRID, *SIZE, method=late, runs=2)
    with pytest.raises(ValueError, match="method late failed in episode 2"):
        tp.replay(TRACE, GRID, 2, 5, method=late)


def test_an_own_learner_earns_what_its_arms_do():
    arms = tp.Arms([0.1, 0.2, 0.3, 0.6], [0.5, 0.6, 0.7, 0.9])
    study = tp.regret_study(GRID, *SIZE, learner=lambda *_: Fixed([3]), truth=arms, runs=60)
    assert within_error(study.value.values.ravel(), 12 * 0.6 / 0.7)

    trace, learner = TRACE.copy(), Fixed([3, 0])
    trace[::5, 3] = NAN
    result = tp.replay(trace, GRID, 2, None, learner=lambda *_: learner)
    assert np.array_equal(learner.seen, trace[:, [3, 0]], equal_nan=True)
    assert result.reward_per_pull == pytest.approx(np.nansum(trace[:, [0, 3]]) / 120)


@pytest.mark.parametrize("length", [7, None])
def test_replay_makes_the_pulls_of_a_learner_stepped_by_hand(length):
    trace = TRACE.copy()
    trace[::3, 1] = NAN
    live = tp.replay(trace, GRID, 2, length, learner=lambda *x: tp.ThompsonSampler(GRID, *x[:3]))
    assert live.rounds.equals(tp.replay(trace, GRID, 2, length).rounds)


@pytest.mark.parametrize(
    ("arms", "message"),
    [([1, 1], "distinct"), ([0, 1, 2], "3 arms.*budget is 2"), ([4], "0..3"), ([[0, 1]], "list")],
)
def test_a_bad_choice_names_the_learner_and_the_episode(arms, message):
    class Late(Fixed):
        def select(self):
            return arms if len(self.seen) == 13 else [0]

    def build(*_):
        return Late(None)

    with pytest.raises(ValueError, match=f"learner build failed in episode 1, round 1.*{message}"):
        tp.regret_study(GRID, *SIZE, learner=build, runs=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": lambda *_: 3}, "object with select"),
        ({"learner": Fixed, "method": "nuts"}, "method does not reach"),
        ({"learner": Fixed, "resample_every": 2}, "resample_every does not reach"),
        ({"method": exact, "draws": 10}, "do not reach your method"),
    ],
)
def test_settings_that_would_be_ignored_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tp.regret_study(GRID, *SIZE, runs=2, **options)


def test_a_folder_tells_two_learners_of_one_name_apart(tmp_path):
    tp.regret_study(GRID, *SIZE, learner=lambda *_: Fixed([0]), runs=2, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="your learner"):
        tp.regret_study(GRID, *SIZE, learner=lambda *_: Fixed([1]), runs=2, checkpoint=tmp_path)


def test_stock_mcmc_runs_on_the_collapsed_program():
    mcmc = MCMC(NUTS(tp.collapsed_bandit), num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0), tp.BetaPrior(), SMALL)
    draws = np.asarray(mcmc.get_samples()["p01"])
    assert within_error(draws.reshape(40, 100).mean(axis=1), 0.43203)


def test_compare_pairs_the_runs_and_refuses_other_systems():
    def study(prior=GRID, **options):
        return tp.regret_study(prior, *SIZE, **{"runs": 100} | options)

    base, other = study(), study(policy="myopic")
    table = tp.compare({"a": base, "b": other}, "a")
    excess = (base.value - other.value).values.sum(axis=1)
    final = other.regret.values[:, -1]
    expected = [final.mean(), final.std(ddof=1) / 10, excess.mean(), excess.std(ddof=1) / 10]
    assert list(table.loc["b"])[:4] == pytest.approx(expected) and not table.loc["a", "excess"]
    for change, message in [
        ({"seed": 1}, "seed is 1"),
        ({"runs": 50}, "runs differ"),
        ({"prior": tp.GridPrior(weights=range(1, 10))}, "true parameters differ"),
    ]:
        with pytest.raises(ValueError, match=f"did not play the same systems.*{message}"):
            tp.compare({"a": base, "b": study(**change)}, "a")
    with pytest.raises(ValueError, match="baseline must be one of a"):
        tp.compare({"a": base}, "c")
