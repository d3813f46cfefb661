import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import NAN, SMALL, TWO_MODES, forward_log_likelihood, one_arm, within_error
from scipy import special, stats

import tsrmab_ppl as tp
from tsrmab_ppl.inference.methods.quadrature import method

COLUMNS = ["p01_mean", "p01_sd", "p11_mean", "p11_sd"]


def quadrature(history, **shapes):
    return tp.infer(history, tp.BetaPrior(**shapes), "quadrature")


def moments(log_weight, p01, p11):
    weight = special.softmax(log_weight)
    means = [(weight * p).sum() for p in (p01, p11)]
    sds = [np.sqrt((weight * (p - m) ** 2).sum()) for p, m in zip((p01, p11), means, strict=True)]
    return [means[0], sds[0], means[1], sds[1]]


def test_reference_values():
    posterior = quadrature(SMALL)
    found = [*posterior.summary()[COLUMNS].iloc[0], posterior.log_evidence[0]]
    assert found == pytest.approx([0.43203, 0.21399, 0.72778, 0.15968, -6.42587], abs=5e-6)


def test_two_modes():
    posterior = quadrature(TWO_MODES)
    assert list(posterior.summary()[COLUMNS[:2]].iloc[0]) == pytest.approx(
        [0.7247, 0.2788], abs=5e-5
    )
    draws = posterior.sample(100_000)
    assert within_error(draws.p11 > draws.p01, 0.180, 0.0002)
    assert within_error((draws.p01 - 0.7247) ** 2, 0.2788**2)


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from([0, 1, NAN]), min_size=1, max_size=60),
    st.tuples(*[st.sampled_from([0.5, 1, 3, 40])] * 4),
)
def test_equals_gauss_jacobi_on_the_forward_algorithm(row, shapes):
    nodes, logs = [], []
    for a, b in (shapes[:2], shapes[2:]):
        x, w = special.roots_jacobi(300, b - 1, a - 1)
        nodes.append((x + 1) / 2)
        logs.append(np.log(w / w.sum()))
    p01, p11 = np.meshgrid(*nodes, indexing="ij")
    log_weight = logs[0][:, None] + logs[1] + forward_log_likelihood([row], p01, p11)
    posterior = quadrature(tp.History(np.array(row)[:, None]), p01=shapes[:2], p11=shapes[2:])
    assert list(posterior.summary()[COLUMNS].iloc[0]) == pytest.approx(
        moments(log_weight, p01, p11), abs=3e-5
    )
    assert posterior.log_evidence[0] == pytest.approx(special.logsumexp(log_weight), abs=1e-4)


@pytest.mark.parametrize("shapes", [(0.05, 0.05), (0.5, 0.5), (3000, 7000), (0.2, 500)])
def test_no_data_give_the_prior(shapes):
    posterior, expected = quadrature(one_arm("-"), p01=shapes), stats.beta(*shapes)
    row = posterior.summary().iloc[0]
    assert [row.p01_mean, row.p01_sd] == pytest.approx([expected.mean(), expected.std()], rel=1e-4)
    assert posterior.log_evidence[0] == pytest.approx(0, abs=1e-5)
    assert within_error(posterior.sample(20_000).p01 < expected.ppf(0.3), 0.3)


def test_an_arm_always_0_piles_up_at_the_edge():
    # The likelihood is (1 - p01)**(n - 1) times a factor that is 1 away from p11 = 1.
    n, half = 100_000, (0.5, 0.5)
    row = quadrature(tp.History(np.zeros((n, 1))), p01=half, p11=half).summary().iloc[0]
    p01, p11 = np.meshgrid(
        stats.beta(0.5, n - 0.5).ppf((np.arange(4000) + 0.5) / 4000),
        stats.beta(*half).ppf((np.arange(2000) + 0.5) / 2000),
    )
    expected = moments(np.log((1 - p11) / (1 - p11 + p01) + 1e-300), p01, p11)
    assert list(row[COLUMNS]) == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("gap", [1, 2, 9])
def test_a_million_pulls(gap):
    """Gap 1 gives a narrow peak, gap 2 two of them, and gap 9 a thin ridge across the square."""
    pattern = np.array([0, 0, 0, 1, 1, 0, 0, 1, 1, 1.0] if gap < 9 else [0, 0, 1, 1.0])
    rewards = np.full((1_000_000, gap), NAN)
    rewards[:, 0] = seen = np.resize(pattern, 1_000_000)
    posterior = quadrature(tp.History(rewards.reshape(-1, 1)))

    # A dense rule in the coordinates (stationary probability, memory), where all three are simple.
    s, d = np.meshgrid(np.linspace(0.493, 0.507, 301), np.linspace(-0.97, 0.97, 9701))
    n = np.bincount((2 * seen[:-1] + seen[1:]).astype(int))
    after = [s * (1 - d**gap), s + (1 - s) * d**gap]
    log_weight = np.log((1 - s) * (1 - d))
    for last in (0, 1):
        log_weight += n[2 * last] * np.log(1 - after[last]) + n[2 * last + 1] * np.log(after[last])
    expected = moments(log_weight, s * (1 - d), s * (1 - d) + d)
    assert list(posterior.summary()[COLUMNS].iloc[0]) == pytest.approx(expected, rel=1e-4)
    evidence = special.logsumexp(log_weight) + np.log(0.014 / 300 * 1.94 / 9700)
    assert posterior.log_evidence[0] == pytest.approx(evidence, abs=1e-4)


@pytest.mark.slow
def test_many_arms_each_get_their_own_posterior():
    rewards = np.random.default_rng(0).choice([0, 1, NAN], (30, 2100))
    together = quadrature(tp.History(rewards))
    chosen = [0, 2047, 2048, 2099]
    alone = quadrature(tp.History(rewards[:, chosen]))
    assert together.log_evidence[chosen] == pytest.approx(alone.log_evidence)
    assert within_error(together.sample(200).p11[:, chosen], alone.mean().p11)


@pytest.mark.parametrize("prior", [tp.BetaPrior(), tp.GridPrior()])
def test_two_modes_are_flagged_and_one_wide_mode_is_not(prior):
    even = TWO_MODES.rewards[0, :, 0]
    rewards = np.full((len(even), 4), np.nan)
    rewards[:, 0], rewards[:, 1], rewards[:8, 2] = even, np.repeat(even[::2], 2), even[:8]
    name = "quadrature" if prior == tp.BetaPrior() else "exact"
    found = tp.infer(tp.History(rewards), prior, name).summary()["two_modes"]
    assert list(found) == [True, False, False, False]


@pytest.mark.parametrize("most_uncompiled_arms", [400, 0])
def test_both_ways_to_draw_have_the_integrals_moments(most_uncompiled_arms, monkeypatch):
    monkeypatch.setattr(method, "_MOST_UNCOMPILED_ARMS", most_uncompiled_arms)
    for history in (TWO_MODES, tp.simulate(tp.Arms([0.02, 0.5], [0.97, 0.1]), "myopic", 1, 40, 9)):
        posterior = tp.infer(history, tp.BetaPrior((0.7, 1), (2, 1)), "quadrature")
        summary, draws = posterior.summary(), posterior.sample(20_000)
        for name in ("p01", "p11"):
            standard = (getattr(draws, name) - summary[f"{name}_mean"].to_numpy()) / summary[
                f"{name}_sd"
            ].to_numpy()
            for values, expected in ((standard, 0), (standard**2, 1)):
                error = values.std(axis=0) / np.sqrt(len(values))
                assert (abs(values.mean(axis=0) - expected) < 4 * error).all()
