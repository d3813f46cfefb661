"""`FinitePrior`, and users' priors whose sites are all discrete."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from oracles import FIXED, SMALL, forward_log_likelihood, full_trace, play, within_error
from scipy import special

import tsrmab_ppl as tp

VALUES = np.arange(1, 10) / 10
HISTORY = tp.simulate(FIXED[:3], "myopic", 2, 10, 3)


def brute_force(points, weights):
    """The log evidence and the mean of p01 for each arm, from points and weights by arm."""
    found = []
    for k, ((p01, p11), weight) in enumerate(zip(points, weights, strict=True)):
        joint = np.log(weight) + forward_log_likelihood(HISTORY.rewards[..., k], p01, p11)
        found.append([special.logsumexp(joint), special.softmax(joint) @ p01])
    return np.transpose(found)


def assert_exact(prior, points, weights):
    posterior, (evidence, mean) = tp.infer(HISTORY, prior), brute_force(points, weights)
    assert posterior.method == "exact"
    assert posterior.log_evidence == pytest.approx(evidence)
    assert posterior.mean().p01 == pytest.approx(mean)


def test_a_finite_prior_is_exact_in_every_entry_point(tmp_path):
    points = np.array([[0.1, 0.5, 0.8], [0.9, 0.5, 0.3]])
    prior = tp.FinitePrior(tp.Arms(*points), [5, 3, 2])
    assert_exact(prior, [points] * 3, [[0.5, 0.3, 0.2]] * 3)
    weights = tp.infer(HISTORY, prior).weights
    assert weights.dims == ("arm", "point") and list(weights.p11) == [0.9, 0.5, 0.3]
    study = tp.regret_study(prior, 4, 2, 12, 6, runs=200)
    assert within_error(study.true_p01.values.ravel() == 0.1, 0.5)
    assert tp.calibrate(prior, simulations=60).passed

    sampler, trace = tp.ThompsonSampler(prior, 4, 2, 7), full_trace(FIXED, 30)
    play(sampler, trace[:10])
    sampler.save(tmp_path / "state")
    assert play(tp.ThompsonSampler.load(tmp_path / "state", prior), trace) == play(sampler, trace)


def test_the_papers_grid_as_a_program_meets_the_reference():
    def prior(n_arms):
        with numpyro.plate("arm", n_arms):
            i, j = (numpyro.sample(name, dist.DiscreteUniform(0, 8)) for name in "ij")
        return tp.Arms(jnp.asarray(VALUES)[i], jnp.asarray(VALUES)[j])

    posterior = tp.infer(SMALL, prior)
    assert posterior.mean().p01 == pytest.approx([0.4339369561], abs=1e-9)
    assert posterior.log_evidence == pytest.approx([-6.2303906589], abs=1e-9)
    own, built_in = (tp.regret_study(p, 4, 2, 12, 6, runs=5) for p in (prior, tp.GridPrior()))
    assert own.regret.values == pytest.approx(built_in.regret.values)


def test_sites_may_depend_on_each_other_within_an_arm_and_arms_may_differ():
    chance, level = np.array([0.2, 0.5, 0.9]), np.array([0.1, 0.2, 0.3])

    def plated(n_arms):
        with numpyro.plate("arm", n_arms):
            a = numpyro.sample("a", dist.Bernoulli(chance))
            b = numpyro.sample("b", dist.Bernoulli(0.25 + 0.5 * a))
        return tp.Arms(level + 0.4 * a, 0.3 + 0.6 * b)

    def looped(n_arms):
        a = [numpyro.sample(f"a{k}", dist.Bernoulli(chance[k])) for k in range(n_arms)]
        b = [numpyro.sample(f"b{k}", dist.Bernoulli(0.25 + 0.5 * a[k])) for k in range(n_arms)]
        return tp.Arms(level + 0.4 * jnp.stack(a), 0.3 + 0.6 * jnp.stack(b))

    a, b = np.indices((2, 2)).reshape(2, -1)
    points = [(base + 0.4 * a, 0.3 + 0.6 * b) for base in level]
    weights = [np.where(a, c, 1 - c) * np.where(a == b, 0.75, 0.25) for c in chance]
    for prior in (plated, looped):
        assert_exact(prior, points, weights)


def coins(name, *shape, chance=0.5):
    return numpyro.sample(name, dist.Bernoulli(chance).expand(shape))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda n: tp.Arms(0.2 + 0.5 * coins("c") * jnp.ones(n), 0.5), "'c' is shared"),
        (lambda n: tp.Arms(0.2 + 0.2 * coins("c", n).cumsum(), 0.5), "depend on each other"),
        (
            lambda n: tp.Arms(0.2 + coins("b", n, chance=0.2 + 0.6 * coins("a")) / 2, 0.5),
            "depend on each other",
        ),
        (
            lambda n: tp.Arms(1 / (2 + numpyro.sample("k", dist.Poisson(jnp.ones(n)))), 0.5),
            "'k' has no finite list",
        ),
        (lambda n: tp.Arms(0.1 + coins("c", 40, n).mean(0) / 2, 0.5), "1,099,511,627,776 comb"),
    ],
)
def test_priors_that_cannot_be_enumerated_are_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        tp.infer(HISTORY, prior)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.1, 0.2],), "points must be Arms"),
        ((tp.Arms([[0.1]], 0.5),), "one system"),
        ((FIXED, [1, 2]), "shape of points"),
        ((FIXED, [0] * 4), "not all be zero"),
    ],
)
def test_bad_finite_priors_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        tp.FinitePrior(*arguments)
