"""The posterior, the learner and studies for many states."""

import itertools
import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import potential_energy

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.inference.export import groups_of
from tsrmab_ppl.inference.methods.target import target_of
from tsrmab_ppl.model.history import StateSet
from tsrmab_ppl.model.moves import moves_log_likelihood, moves_of
from tsrmab_ppl.priors.checked import CheckedPrior

RNG = np.random.default_rng(0)
PRIOR = tabular.DirichletPrior(3)
REWARDS = np.broadcast_to([0, 0.5, 1], (3, 2, 3))
ARMS = tabular.Arms(RNG.dirichlet(np.ones(3), (3, 2, 3)), REWARDS)
FULL = tabular.simulate(ARMS, "random", 1, 40)
GAPPY = tabular.History(np.where(RNG.random((40, 3)) < 0.2, np.nan, FULL.states), FULL.pulled)
LENGTH = {"draws": 500, "chains": 2, "warmup": 200}  # That of `calibrate`, which shares its code.


def own_prior(n_arms):
    strength = numpyro.sample("strength", dist.Gamma(20, 10))
    with numpyro.plate("arm", n_arms):
        return numpyro.sample("rows", dist.Dirichlet(strength * np.ones((2, 3, 3))).to_event(2))


def test_the_likelihood_sums_over_the_unread_states():
    states = np.array([np.nan, 1, np.nan, np.nan, 2, 0, np.nan, 0, np.nan])
    pulled = np.array([1, 1, 0, 1, 0, 1, 1, 0, 1])
    total = 0
    for fill in itertools.product(range(3), repeat=3):
        path = states[1:8].copy()
        path[np.isnan(path)] = fill
        path = path.astype(int)
        total += ARMS.transitions[0, pulled[1:7], path[:-1], path[1:]].prod()
    two_episodes = tabular.History(
        np.tile(states[:, None], (2, 1, 1)), np.tile(pulled[:, None], (2, 1, 1))
    )
    with jax.enable_x64(True):
        ours = moves_log_likelihood(ARMS.transitions[:1], moves_of(two_episodes.log, 3))
        assert float(ours[0]) == pytest.approx(2 * np.log(total))


def test_nuts_has_the_density_of_the_program():
    sites = {"rows": RNG.normal(size=(3, 2, 3, 2)), "strength": np.array(0.3)}
    position = np.r_[sites["rows"].ravel(), sites["strength"]]
    with jax.enable_x64(True):
        program = jax.jit(
            lambda x: potential_energy(tabular.collapsed_bandit, (own_prior, GAPPY), {}, x)
        )
        prior = CheckedPrior(own_prior, 3, StateSet())
        ours = jax.jit(target_of(prior, prior.readings_of(GAPPY.log)).energy)(position)
        assert float(ours) == pytest.approx(float(program(sites)))


def test_with_two_states_the_posterior_is_the_cores():
    arms = tp.Arms([0.2, 0.4], [0.8, 0.6], [0.5, 0.7], [0.9, 0.9], initial=0.5)
    history = tp.simulate(arms, "myopic", 1, 15, 3, see="all")
    core = tp.infer(history, tp.BetaPrior((2, 1), (1, 3), True, True)).summary()
    prior = tabular.DirichletPrior(2, [[1, 2], [3, 1]])
    ours = tabular.infer(tabular.History(history.rewards, history.pulled), prior).summary()
    rows = {
        "p01": ("rest", 0),
        "p11": ("rest", 1),
        "active_p01": ("pull", 0),
        "active_p11": ("pull", 1),
    }
    for name, (action, state) in rows.items():
        for column in ("mean", "sd"):
            np.testing.assert_allclose(
                ours[column][:, action, state, 1], core[f"{name}_{column}"], atol=1e-5
            )


def test_nuts_on_missing_readings_agrees_with_a_gibbs_sampler():
    posterior = tabular.infer(GAPPY, PRIOR, **LENGTH)
    assert posterior.method == "nuts"
    rng, means = np.random.default_rng(1), []
    states, actions = GAPPY.states[:, 0], GAPPY.pulled[:, 0].astype(int)
    read = np.flatnonzero(~np.isnan(states))
    states, actions = states[read[0] : read[-1] + 1], actions[read[0] : read[-1]]
    path = np.nan_to_num(states).astype(int)
    for _ in range(2000):
        counts = np.ones((2, 3, 3))
        np.add.at(counts, (actions, path[:-1], path[1:]), 1)
        means.append(counts / counts.sum(axis=-1, keepdims=True))
        drawn = rng.gamma(counts)
        drawn /= drawn.sum(axis=-1, keepdims=True)
        for t in np.flatnonzero(np.isnan(states)):
            weights = drawn[actions[t - 1], path[t - 1]] * drawn[actions[t], :, path[t + 1]]
            path[t] = rng.choice(3, p=weights / weights.sum())
    sd = posterior.summary()["sd"].to_numpy().reshape(3, 2, 3, 3)[0]
    assert (abs(posterior.mean()[0] - np.mean(means, axis=0)) < 4 * sd / np.sqrt(400)).all()


@pytest.mark.parametrize(
    ("missing", "simulations"),
    [(0, 100), pytest.param(0.3, 30, marks=[pytest.mark.long, pytest.mark.optimised])],
)
def test_calibration_passes(missing, simulations):
    assert tabular.calibrate(PRIOR, missing=missing, simulations=simulations).passed


@pytest.mark.arviz
def test_pooling_helps_like_arms_and_is_exported():
    like = tabular.Arms(ARMS.transitions[[0] * 12], [0, 1, 2])
    played = tabular.simulate(like, "random", 6, 15)
    history = tabular.History(
        played.states, played.pulled, list("abcdefghijkl"), ["low", "mid", "high"]
    )
    pooled = tabular.infer(history, tabular.HierarchicalPrior(3), **LENGTH)
    errors = [
        abs(fit.mean() - like.transitions).mean() for fit in (pooled, tabular.infer(history, PRIOR))
    ]
    assert errors[0] < 0.7 * errors[1]
    groups = groups_of(pooled.to_arviz(prior=True))
    assert (
        set(groups["prior"])
        == set(groups["posterior"])
        == {"transitions", "loc", "scale", "offset"}
    )
    assert groups["posterior"]["loc"].dims[2:] == ("action", "state", "next_state")
    chosen = groups["posterior"]["transitions"].sel(
        arm="b", action="pull", state="low", next_state="high"
    )
    assert float(chosen.mean()) == pytest.approx(pooled.mean()[1, 1, 0, 2])


def test_frames_are_matched_by_label():
    states = pd.DataFrame(FULL.states, columns=list("abc"))
    pulled = pd.DataFrame(FULL.pulled, columns=list("abc"))[["c", "a", "b"]]
    history = tabular.History(states, pulled, ["b", "c", "a"])
    np.testing.assert_array_equal(history.states, FULL.states[:, [1, 2, 0]])
    np.testing.assert_array_equal(history.pulled, FULL.pulled[:, [1, 2, 0]])


def play(learner, rows):
    choices = []
    for states in rows:
        choices.append(learner.select(states).tolist())
        learner.observe()
    return choices


@pytest.mark.parametrize(
    ("policy", "length", "options"),
    [
        ("whittle", 7, {}),
        ("whittle", None, {"discount": 0.9}),
        ("lp-priority", None, {"resample_every": 6, "cooldown": 1}),
        ("id", 7, {"max_wait": 3}),
        ("myopic", 10, {"resample_every": 4}),
        (lambda arms, states: arms.transitions[range(3), 1, states, 2], 7, {}),
    ],
)
def test_a_learner_counts_its_moves_and_is_saved_whole(policy, length, options, tmp_path):
    learner = tabular.ThompsonSampler(PRIOR, REWARDS, 1, length, policy, **options)
    play(learner, FULL.states[:17])
    selection = learner.select(FULL.states[17], available=[True, True, False])
    learner.save(tmp_path / "learner.npz")
    loaded = tabular.ThompsonSampler.load(
        tmp_path / "learner.npz", policy=policy if callable(policy) else None
    )
    assert loaded.select(FULL.states[17], [True, True, False]) == selection
    assert play(loaded, FULL.states[17:]) == play(learner, FULL.states[17:])
    assert loaded.diagnostics.equals(learner.diagnostics) and len(learner.diagnostics) >= 6
    counted = learner.posterior.summary()["count"].to_numpy()
    np.testing.assert_array_equal(learner._runs.counts.ravel(), counted)
    assert counted.sum() == 3 * (39 - (39 // length if length else 0))


@pytest.mark.filterwarnings("ignore::tsrmab_ppl.InferenceWarning")
def test_a_learner_with_your_prior_and_missing_readings(tmp_path):
    learner = tabular.ThompsonSampler(own_prior, REWARDS, 1, None, resample_every=50)
    play(learner, GAPPY.states[:9])
    learner.save(tmp_path / "learner.npz")
    with pytest.raises(ValueError, match="pass it as prior="):
        tabular.ThompsonSampler.load(tmp_path / "learner.npz")
    copies = (
        tabular.ThompsonSampler.load(tmp_path / "learner.npz", own_prior),
        pickle.loads(pickle.dumps(learner)),
    )
    later = play(learner, GAPPY.states[9:])
    assert [play(each, GAPPY.states[9:]) for each in copies] == [later, later]
    np.testing.assert_array_equal(learner.history.states, GAPPY.states)


def test_drawn_arms_without_an_index_are_counted():
    rewards = np.random.default_rng(0).random((400, 2, 3))
    learner = tabular.ThompsonSampler(tabular.DirichletPrior(3, 0.1), rewards, 5, 1, discount=0.95)
    assert len(learner.select(np.zeros(400))) == 5
    drawn = tabular.Arms(learner._runs.plans.chains.transitions[0], rewards)
    assert learner.diagnostics["not_indexable"][0] == np.sum(~tabular.is_indexable(drawn, 0.95)) > 0
    frozen = tabular.ThompsonSampler(tabular.DirichletPrior(3, 1e-3 + 9 * np.eye(3)), REWARDS, 1, 1)
    assert len(frozen.select([0, 1, 2])) == 1 and frozen.diagnostics["not_indexable"][0] > 0


def test_a_study_learns_and_keeps_its_runs(tmp_path):
    def study(**options):
        return tabular.regret_study(PRIOR, REWARDS, 1, 25, 16, **{"runs": 60} | options)

    learned, random = study(checkpoint=tmp_path), study(learner="random")
    table = tp.compare({"thompson": learned, "random": random}, "random")
    assert table["regret"]["thompson"] < 0.4 * table["regret"]["random"]
    np.testing.assert_array_equal(study(runs=3)["regret"], learned["regret"][:3])
    assert study(checkpoint=tmp_path).identical(learned) and tp.plot_regret(learned).axes

    fixed = study(truth=ARMS)
    value, se = tabular.policy_value(ARMS, "whittle", 1, 25)
    observed = fixed["benchmark_value"]
    assert abs(observed.mean() - value) < 4 * np.hypot(se, observed.std() / np.sqrt(observed.size))
    bounded = study(truth=ARMS.transitions, benchmark="bound")
    np.testing.assert_array_equal(bounded["value"], fixed["value"])
    np.testing.assert_allclose(bounded["benchmark_value"], 25 * tabular.lp_bound(ARMS, 1))
    with pytest.raises(ValueError, match="true parameters differ"):
        tp.compare({"fixed": fixed, "drawn": learned}, "drawn")


def test_advice_is_for_the_states_that_the_arms_will_be_in():
    long = tabular.simulate(ARMS, "random", 1, 20_000)
    states, pulled = long.states, long.pulled
    index = tabular.whittle_index(ARMS)
    after = tabular.recommend(tabular.infer(long, PRIOR), REWARDS, 1).sort_index()
    belief = ARMS.transitions[range(3), pulled[-1].astype(int), states[-1].astype(int)]
    np.testing.assert_allclose(after["index"], (belief * index).sum(axis=1), atol=0.04)
    pulled[-1] = False
    posterior = tabular.infer(tabular.History(states, pulled), PRIOR)
    now = tabular.recommend(posterior, REWARDS, 1, exclude=[1]).sort_index()
    np.testing.assert_allclose(
        now["index"], index[range(3), states[-1].astype(int)][[0, 2]], atol=0.04
    )
    assert (now["p_state"] == 1).all() and now.attrs["round"] == "round 20000"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tabular.History([[0, 1.5]], [[0, 0]]), "arm 1 has the state 1.5 in round 0"),
        (lambda: tabular.History([[0, 1]], [[0]]), "must both have shape"),
        (
            lambda: tabular.infer(tabular.History([[0, 3]], [[0, 0]], ["a", "b"]), PRIOR),
            "arm b has the state 3",
        ),
        (lambda: tabular.infer(GAPPY, PRIOR, "exact"), "no missing reading"),
        (lambda: tabular.infer(FULL, tp.BetaPrior()), "it returned Arms"),
        (
            lambda: tabular.infer(FULL, lambda n: 2 * own_prior(n)),
            "arm 0, action 0, state 0 it sums to 2",
        ),
        (lambda: tabular.DirichletPrior(3, [1, 1]), "must broadcast"),
        (lambda: tabular.DirichletPrior(3, 0), "positive"),
        (lambda: tabular.ThompsonSampler(PRIOR, [0, 1, 2], 1, 5), "gives the number of arms"),
        (lambda: tabular.ThompsonSampler(tabular.DirichletPrior(4), REWARDS, 1, 5), "has 4 states"),
        (
            lambda: tabular.ThompsonSampler(PRIOR, REWARDS, 1, 5).select([0, 5, 1]),
            "arm 1 has the state 5",
        ),
        (lambda: tabular.ThompsonSampler(PRIOR, REWARDS, 1, 5).observe(), "out of turn"),
        (lambda: tabular.regret_study(PRIOR, 2 * REWARDS, 1, 5, 2, truth=ARMS), "other rewards"),
        (lambda: tabular.regret_study(PRIOR, REWARDS[:2], 1, 5, 2, truth=ARMS), "system of 2 arms"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
