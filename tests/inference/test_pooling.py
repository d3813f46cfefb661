"""Covariates, and the method that integrates each arm out."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logsumexp

import tsrmab_ppl as tp
from tsrmab_ppl.inference.methods.pooled.arm_integrals import ArmBlock, standard_points
from tsrmab_ppl.model.counts import counts_of
from tsrmab_ppl.model.program import for_arms


def programme(n, weeks=12, seed=0):
    rng = np.random.default_rng(seed)
    x, urban = rng.standard_normal(n), rng.random(n) < 0.5
    frame = pd.DataFrame({"age": 40 + 9 * x, "area": np.where(urban, "town", "rural")})
    resting = np.array([[-1], [1]]) + 0.8 * x + rng.normal(0, 0.4, (2, n))
    active = resting + 2.0 * urban
    called, states, good = rng.random((weeks, n)) < 0.3, [], tp.Arms(*expit(resting)).stationary
    for now in called:
        states.append(state := rng.random(n) < good)
        good = expit(np.where(now, active, resting))[1 * state, range(n)]
    states, names = np.array(states, float), [f"m{k}" for k in range(n)]
    states[:, -20:], called[:, -20:] = np.nan, False
    truth = tp.Arms(*expit(resting), *expit(active))
    return tp.History(states, names, pulled=called), frame.set_axis(names), truth


@pytest.fixture(scope="module")
def fitted():
    history, frame, truth = programme(450)
    prior = tp.HierarchicalPrior(True, covariates=frame[::-1])  # Rows are matched by name.
    return tp.infer(history, prior, draws=100), truth


def test_auto_pools_many_arms_and_finds_what_the_covariates_do(fitted):
    table = fitted[0].population()
    assert fitted[0].method == "pooled"
    truth = {("p01", "age"): 0.8, ("effect_p01", "age"): 0, ("effect_p01", "area: town"): 1}
    for row, value in (truth | {("p11", "(average)"): 1, ("p11", "(spread)"): 0.4}).items():
        assert abs(table["mean"][row] - value) < 3.5 * table["sd"][row] < 0.7
    slopes = fitted[0].to_arviz().posterior["p01_slope"].sel(covariate="age")
    assert slopes.mean() == pytest.approx(table["mean"]["p01", "age"])


def test_an_arm_without_data_is_predicted_from_arms_like_it(fitted):
    posterior, truth = fitted
    summary = posterior.summary()
    assert np.corrcoef(summary["active_p01_mean"][-20:], truth.active_p01[-20:])[0, 1] > 0.85
    assert (
        0.8 < np.mean((summary["p01_low"] < truth.p01) & (truth.p01 < summary["p01_high"])) < 0.98
    )


def test_an_arms_integral_and_its_slopes_match_a_lattice():
    rng = np.random.default_rng(0)
    history = tp.simulate(tp.Arms([0.2] * 3, [0.8, 0.7, 0.6]), "myopic", 1, 20, 4, cooldown=1)
    block = ArmBlock(
        ("p01", "p11"), slice(0, 3), counts_of(history).trials(), standard_points(4, 32, 2, rng)
    )
    mean, variance = np.array([-1.0, 1.0]), np.array([0.3, 0.5])
    for _ in range(6):
        found = block.integrate(np.tile(mean, (3, 1)), np.diag(variance), trend=np.zeros(0))
    lattice = np.stack(np.meshgrid(*[np.linspace(-6, 6, 121)] * 2), axis=-1).reshape(-1, 2)
    terms = tp.log_likelihood(tp.Arms(*expit(lattice.T)[..., None].repeat(3, -1)), history).T
    prior = -((lattice - mean) ** 2 / variance).sum(axis=1) / 2
    evidence = logsumexp(terms + prior, axis=1) - logsumexp(prior)
    weights = np.exp(terms + prior - logsumexp(terms + prior, axis=1, keepdims=True))
    assert found.log_evidence == pytest.approx(evidence, abs=0.08)
    alone = block.log_evidence(np.tile(mean, (3, 1)), np.diag(variance), trend=np.zeros(0))
    assert alone == pytest.approx(evidence, abs=0.08)
    assert found.score == pytest.approx((weights @ lattice - mean) / variance, abs=0.15)


@pytest.mark.optimised
def test_pooled_agrees_with_nuts():
    history, frame, _ = programme(120)
    prior = tp.HierarchicalPrior(covariates=frame[["age"]])
    fast, slow = (
        tp.infer(history, prior, m, draws=400, warmup=200, chains=2) for m in ("pooled", "nuts")
    )
    a, b = fast.population(), slow.population()
    assert (abs(a["mean"] - b["mean"]) < 0.35 * b["sd"]).all()
    a, b = fast.summary(), slow.summary()
    assert (abs(a["p01_mean"] - b["p01_mean"]) < 0.2 * b["p01_sd"]).all()
    ratio = a["p11_sd"] / b["p11_sd"]  # Each is of about 400 effective draws, and so errs by 6%.
    assert ratio.between(0.7, 1.3).all() and ratio.mean() == pytest.approx(1, abs=0.1)


def test_a_learner_with_covariates_is_saved_whole(tmp_path):
    history, frame, _ = programme(450)
    prior = tp.HierarchicalPrior(True, covariates=frame)
    learner = tp.BayesUCB(prior, 450, 30, None, history=history, earn="all", see="all", cooldown=1)
    chosen = learner.select(np.zeros(450))
    assert (frame["area"].iloc[chosen] == "town").mean() > 0.9
    assert not history.pulled[0, -1, chosen].any()
    learner.observe()
    learner.save(tmp_path / "saved")
    again = tp.BayesUCB.load(tmp_path / "saved")
    assert np.array_equal(again.select(np.ones(450)), learner.select(np.ones(450)))


def test_covariates_are_scaled_and_encoded():
    n, rng = 200, np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "size": np.r_[1e9, [np.nan] * 9, rng.random(n - 10)],
            "kind": ["A", "a ", "b", None] * 49 + ["x", "y", "z", "z"],
            "same": 3,
            "serial": rng.permutation(n),
            "remark": [f"rang on day {k}" for k in range(n)],
        }
    )
    with pytest.warns(UserWarning, match="left out") as said:
        design = tp.HierarchicalPrior(covariates=frame).population.design
    assert [str(w.message).split("'")[1] for w in said] == ["same", "serial", "remark"]
    levels = [f"kind: {x}" for x in ("(blank)", "(rare)", "A", "b")]
    assert design.terms == ["size", "size: blank", *levels]
    assert abs(design.matrix.mean(axis=0)).max() < 1e-9 and design.matrix[10:, 0].std() > 0.9


@pytest.mark.parametrize(
    ("covariates", "cause"),
    [
        (np.ones((3, 1)), "must be a DataFrame"),
        (pd.DataFrame({"x": [0.1, 0.2]}), "2 rows for 3 arms"),
        (pd.DataFrame({"x": [0.1, 0.2, 1]}, list("abz")), "no row for arm 'c'"),
        (pd.DataFrame({"x": [0.1, 0.2, 1]}, list("abb")), "'b' twice"),
        (pd.DataFrame({"x": [0.1, np.inf, 1]}), "infinite"),
        (pd.DataFrame(np.eye(31) / 2), "31 covariates; the limit is 30"),
        (pd.DataFrame({"x": [f"v{k % 150}" for k in range(3000)]}), "limit is 100"),
    ],
)
def test_bad_covariates_are_refused(covariates, cause):
    with pytest.raises(ValueError, match=cause):
        tp.infer(tp.History([[1, 0, 1]], list("abc")), tp.HierarchicalPrior(covariates=covariates))


AGES = pd.DataFrame({"age": 20.0 + np.arange(40) * 7 % 31}, [f"m{k}" for k in range(40)])


@pytest.mark.filterwarnings("ignore:Covariate 'member'")
@pytest.mark.parametrize("ids", [list(AGES.index), list(range(101, 141))])
def test_covariates_with_the_names_in_a_column(ids):
    frame = AGES.assign(member=ids).sort_values("age").reset_index(drop=True)
    history = tp.History(np.ones((1, 40)), ids)
    matched = for_arms(tp.HierarchicalPrior(covariates=frame), history)
    assert list(matched.covariates["age"]) == list(AGES["age"])
    assert matched.population.terms == ["age"]


@pytest.mark.filterwarnings("ignore:.*so it is left out")
@pytest.mark.parametrize("code", [999, -1, "---", "refused"])
def test_a_code_for_unknown_is_named(code):
    frame = AGES.astype(object).mask(AGES < 23, code)
    with pytest.warns(UserWarning, match=f"'age' has '{code}' among its numbers"):
        tp.HierarchicalPrior(covariates=frame)


@pytest.mark.filterwarnings("ignore:.*tells who has left")
@pytest.mark.parametrize("more", [{}, {"region": ["north", "south"] * 20}, {"gone": [1.0, 0.0]}])
def test_having_left_is_no_covariate(more):
    has_left, rewards = np.arange(40) < 12, np.ones((8, 40))
    rewards[4:, has_left] = np.nan
    frame = AGES.assign(age=AGES["age"].add(0.5).mask(has_left))
    for name, values in more.items():
        frame[name] = values if len(values) == 40 else np.where(has_left, *values)
    prior = for_arms(tp.HierarchicalPrior(covariates=frame), tp.History(rewards, list(AGES.index)))
    matrix = prior.population.design.matrix
    assert not matrix[has_left].any() and abs(matrix[~has_left].mean(axis=0)).max() < 1e-9
    assert matrix[~has_left, 0].std() == pytest.approx(1)
