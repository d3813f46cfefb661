import math

import numpy as np
import pytest
from oracles import FIXED, NAN, full_trace, within_error

import tsrmab_ppl as tp
from tsrmab_ppl.studies.regret.results import log_log_fit

GRID = tp.GridPrior()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "value", "regrets", "slope"),
    [
        ("best-fixed", 103.352, [28.4, 89.9, 105.6], 0.31),
        ("myopic", 108.23, [32.8, 85.5, 102.3], 0.27),
        ("whittle", 109.09, [33.4, 84.5, 102.0], 0.27),
    ],
)
def test_the_bayesian_study(policy, value, regrets, slope):
    study = tp.regret_study(GRID, 8, 3, 50, 30, policy, runs=4000)
    assert within_error(study.benchmark_value.mean("episode"), value, 0.06)
    assert within_error(study.regret.sel(episode=[1, 10, 30]), regrets, 0.2)
    assert log_log_fit(study)[0] == pytest.approx(slope, abs=0.015)


def test_the_fixed_system():
    study = tp.regret_study(GRID, 4, 2, 50, 30, truth=FIXED, runs=4000)
    last = study.sel(episode=30)
    assert within_error(study.benchmark_value.mean("episode"), 55.8614)
    assert within_error(last.regret, 42.3, 0.2) and within_error(last.value, 55.44, 0.01)
    assert within_error(last.truth_weight, [0.878, 0.746, 0.578, 0.485], 0.002)


def test_other_learners_on_the_bayesian_study():
    def final(**options):
        return tp.regret_study(GRID, 8, 3, 50, 30, runs=256, **options).regret[:, -1]

    assert within_error(final(learner="bayes-ucb"), 41, 1)
    assert within_error(final(resample_every=10), 70, 1)
    random = tp.regret_study(GRID, 8, 3, 50, 2, learner="random", runs=256)
    assert within_error(random.value.mean("episode"), 75)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"truth": FIXED, "policy": "myopic"},
        {"truth": tp.Arms([0.25] * 4, 0.93, 0.5, 0.5, 0.1)},
        {"policy": lambda arms, belief: belief * arms.p11},
        {"prior": tp.GridPrior([0, 0.4, 1], [1, 2, 1], True, True)},
        {"n_arms": 40, "budget": 7},
        {"n_arms": 1, "budget": 1, "episode_length": 1},
        {"resample_every": 3},
        {"policy": "optimal", "episode_length": 4},
        {"episode_length": None, "episodes": 1100, "resample_every": 7},
        {"learner": "bayes-ucb", "optimism": 0.5},
        {"episode_length": None, "episodes": 700},
        {"episode_length": None, "episodes": 60, "learner": "bayes-ucb", "refit_every": 4},
    ],
    ids=lambda options: "-".join(options),
)
def test_the_controller_and_the_batch_play_the_same_runs(options):
    settings = {"prior": GRID, "n_arms": 4, "budget": 2, "episode_length": 12, "episodes": 6}
    settings |= {"runs": 3} | options
    batched = tp.regret_study(**settings)
    kind = tp.BayesUCB if settings.pop("learner", "") == "bayes-ucb" else tp.ThompsonSampler
    own = {
        k: settings.pop(k) for k in ("resample_every", "optimism", "refit_every") if k in options
    }

    def live(n_arms, budget, episode_length, seed):
        policy = settings.get("policy", "whittle")
        return kind(settings["prior"], n_arms, budget, episode_length, policy, seed=seed, **own)

    stepwise = tp.regret_study(**settings, learner=live)
    assert set(batched) - {"truth_weight"} == set(stepwise)
    for name in stepwise:
        assert batched[name].values == pytest.approx(stepwise[name].values, abs=1e-9)


def test_a_run_depends_only_on_the_seed_and_its_number():
    few, many, other = (
        tp.regret_study(GRID, 4, 2, 12, 6, runs=n, seed=s)
        for n, s in ((130, 0), (300, 0), (130, 1))
    )
    assert few.equals(many.isel(run=slice(130))) and not few.equals(other)
    assert few.attrs["seed"] == 0 and few.attrs["numpy_version"] == np.__version__


@pytest.mark.long
def test_thompson_with_the_optimal_mapping_has_sublinear_regret():
    study = tp.regret_study(GRID, 3, 1, 6, 100, "optimal", runs=16)
    per_episode = study.benchmark_value - study.value
    early, late = per_episode[:, :20].mean("episode"), per_episode[:, 80:].mean("episode")
    assert late.mean() < early.mean() / 3 and log_log_fit(study)[0] < 0.7


@pytest.mark.optimised
def test_regret_without_resets_is_sublinear():
    assert log_log_fit(tp.regret_study(GRID, 8, 3, None, 10_000, runs=128))[0] < 0.6


@pytest.mark.filterwarnings("ignore::tsrmab_ppl.InferenceWarning")
@pytest.mark.long
def test_nuts_and_quadrature_have_the_same_regret():
    nuts, exact = (
        tp.regret_study(tp.BetaPrior(), 4, 2, 20, 6, method=m, runs=40)
        for m in ("nuts", "quadrature")
    )
    assert nuts.true_p01.equals(exact.true_p01)
    assert within_error(nuts.regret[:, -1] - exact.regret[:, -1], 0)
    assert nuts.problem.mean() < 0.02 and np.all(nuts.ess > 0)


@pytest.mark.long
def test_a_study_reports_poor_fits_once():
    with pytest.warns(tp.InferenceWarning, match="4 of 4 episodes") as caught:
        study = tp.regret_study(tp.BetaPrior(), 4, 2, 5, 2, runs=2, draws=4, chains=1, warmup=0)
    assert len(caught) == 1 and study.problem.all()


def test_the_bound():
    leading = 24 * math.sqrt(3 * 8 * 50**3 * 27 * 1500 * math.log(1500))
    assert tp.regret_bound(8, 3, 50, 30) == pytest.approx(7200 + 54_000_000 + leading)
    assert tp.regret_bound(8, 3, 50, 30) > 3 * 1500


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": FIXED[:2]}, "n_arms is 4 but truth has 2"),
        ({"learner": "ucb"}, "learner must be one of"),
        ({"optimism": 2}, "'thompson' has no option optimism"),
        ({"runs": 0}, "runs.*not 0"),
        ({"learner": "bayes-ucb", "policy": "optimal"}, "'optimal' has none"),
        ({"prior": tp.GridPrior([0, 1]), "truth": FIXED}, "no point of the grid"),
        ({"policy": lambda arms, belief: belief * NAN}, "NaN"),
    ],
)
def test_bad_studies_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tp.regret_study(
            **{"prior": GRID, "n_arms": 4, "budget": 2, "episode_length": 12, "episodes": 6}
            | options
        )


def test_replay_sees_only_what_it_pulls_and_blanks_earn_nothing():
    trace = full_trace(tp.Arms([0.1, 0.2, 0.7], [0.3, 0.5, 0.9]), 600)
    trace[::7, 2] = NAN
    result = tp.replay(trace, GRID, 1, 50)
    seen = result.history.rewards.reshape(trace.shape)
    assert result.reward_per_pull == pytest.approx(np.nansum(seen) / 600)
    assert result.random == pytest.approx(np.nansum(trace) / 1800)
    assert result.best_fixed_in_hindsight == pytest.approx(np.nansum(trace[:, 2]) / 600)
    assert result.reward_per_pull > (result.random + result.best_fixed_in_hindsight) / 2
    assert np.isnan(seen[::7, 2]).all()
    unseen_flipped = np.where(np.isnan(seen), 1 - trace, trace)
    assert tp.replay(unseen_flipped, GRID, 1, 50).rounds["learner"].equals(result.rounds["learner"])
