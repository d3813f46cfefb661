"""Compiled code and checkpoints serve only the very function that they were made for."""

import functools
import shutil
import threading
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from oracles import SMALL
from own_functions import FOLDERS, STUDY, prior_only, threshold

import tsrmab_ppl as tp
from tsrmab_ppl.base.source_digests import library_name, source_digest
from tsrmab_ppl.control.saving import archive
from tsrmab_ppl.priors.checked import CheckedPrior

FIXTURES = Path(__file__).parents[1] / "fixtures"


def power_prior(weight, name="earlier"):
    def prior(n_arms):
        with numpyro.plate("arm", n_arms):
            p01, p11 = (numpyro.sample(site, dist.Beta(1, 1)) for site in ("p01", "p11"))
            numpyro.deterministic(f"{name}_odds", p11 / (1 - p11))
            with handlers.scale(scale=weight):
                numpyro.sample(name, dist.Binomial(200, p11), obs=np.full(n_arms, 180))
        return tp.Arms(p01, p11)

    return prior


@pytest.mark.slow
def test_another_scale_is_another_prior_and_the_same_one_compiles_nothing(compilations):
    history = tp.simulate(tp.Arms([0.3], [0.4]), "myopic", 1, 50, episodes=2)
    for weight, right in ((1.0, 0.842), (0.01, 0.467)):
        row = tp.infer(history, power_prior(weight)).summary().iloc[0]
        assert row.p11_mean == pytest.approx(right, abs=4 * row.p11_sd / row.ess**0.5 + 5e-4)
    before = compilations()
    tp.infer(history, power_prior(0.01))
    assert compilations() == before


def test_what_no_draw_shows_still_tells_priors_apart():
    def with_table(table):
        look_up = jax.jit(lambda p: jnp.asarray(table)[(p * 1e5).astype(int)])
        return lambda n: tp.Arms(look_up(numpyro.sample("p", dist.Uniform().expand([n]))), 0.5)

    flat = np.full(100_000, 0.5)
    dented = np.where(np.arange(100_000) == 54_321, 0.6, flat)
    assert CheckedPrior(with_table(flat), 1) == CheckedPrior(with_table(flat.copy()), 1)
    assert CheckedPrior(with_table(flat), 1) != CheckedPrior(with_table(dented), 1)
    assert CheckedPrior(power_prior(1), 1) != CheckedPrior(power_prior(1, "pilot"), 1)


def test_a_prior_that_calls_back_into_python_is_never_taken_for_another():
    def prior(n_arms):
        p = numpyro.sample("p", dist.Uniform().expand([n_arms]))
        shift = jax.pure_callback(lambda: np.float32(0.5), jnp.zeros((), "float32"))
        return tp.Arms(p * shift, 0.5)

    assert CheckedPrior(prior, 1) != CheckedPrior(prior, 1)


def test_a_learner_keeps_the_policy_that_it_was_given():
    weights = np.array([1.0, 0.0])
    learner = tp.BayesUCB(tp.GridPrior(), 2, 1, 5, lambda arms, belief: belief * weights)
    weights[:] = 0, 1
    assert learner.select() == [0]


def test_a_checkpoint_refuses_a_policy_with_another_threshold(tmp_path):
    def study(cut):
        return tp.regret_study(tp.GridPrior(), **STUDY, policy=threshold(cut), checkpoint=tmp_path)

    assert study(0.5).identical(study(0.5))
    with pytest.raises(ValueError, match="your policy, or something that it uses, has changed"):
        study(0.5 + 1e-9)


@pytest.mark.slow
def test_a_learner_loaded_under_another_scale_warns(tmp_path):
    tp.ThompsonSampler(power_prior(1.0), 1, 1, 8, history=SMALL).save(tmp_path / "state")
    tp.ThompsonSampler.load(tmp_path / "state", power_prior(1.0))
    with pytest.warns(tp.InferenceWarning, match="The prior does not give"):
        tp.ThompsonSampler.load(tmp_path / "state", power_prior(0.5))


def test_a_checkpoint_refuses_a_method_that_differs_or_cannot_be_compared(tmp_path):
    def calibrate(folder, *hidden):
        def method(history, n, seed):
            return hidden and prior_only(history, n, seed)

        options = {"method": method, "simulations": 10, "checkpoint": tmp_path / folder}
        return tp.calibrate(tp.BetaPrior(), **STUDY, **options).data

    assert calibrate("a", 1).identical(calibrate("a", 1))
    calibrate("b", lock := threading.Lock())
    for arguments in (("a", 2), ("b", lock)):
        with pytest.raises(ValueError, match="your method"):
            calibrate(*arguments)


@pytest.mark.parametrize(
    "source",
    [
        "def f(): return X",
        "def g(): return X\ndef f(): return g() or f()",
        "def f(x=X): return x",
        "f = functools.partial(lambda x: x, X)",
        "table = np.arange(5000) == X\ndef f(): return [t for t in table]",
        "def f(): return settings.x",
        "class C:\n  @property\n  def x(self): return X\n  def __call__(self): self.x\nf = C()",
        "class C:\n  def run(self): self.x\nc = C()\nc.x = {X, 'a'}\nf = c.run",
        "f = jax.jit(lambda: X)",
        "prior = tp.GridPrior([X / 4000, 1])\ndef f(): return prior",
    ],
)
def test_the_source_digest_follows_all_that_a_function_uses(source):
    def digest(x):
        settings = types.ModuleType("settings")
        settings.x = x
        names = {"functools": functools, "np": np, "jax": jax, "tp": tp, "settings": settings}
        exec(source, names := names | {"X": x, "__name__": "script"})
        return source_digest(names["f"])

    assert None is not digest(2500) == digest(2500) != digest(2501)


def test_chunks_keep_the_versions_that_made_them(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "version", lambda package: "0.0.1")
        FOLDERS["policy"](128, checkpoint=tmp_path)
    assert FOLDERS["policy"](128, checkpoint=tmp_path).attrs["jax_version"] == "0.0.1"
    for _ in range(2):
        longer = FOLDERS["policy"](256, checkpoint=tmp_path)
        assert longer.attrs["jax_version"] == f"0.0.1, {jax.__version__}"


@pytest.mark.parametrize("name", FOLDERS)
def test_folders_of_format_1_resume(name, tmp_path, recwarn):
    folder = shutil.copytree(FIXTURES / f"format1_folder_{name}", tmp_path / name)
    chunks = {path: path.read_bytes() for path in folder.glob("runs-*")}
    found = FOLDERS[name](checkpoint=folder)
    doubts = [w for w in recwarn if f"cannot show that your {name} is the same" in str(w.message)]
    assert len(doubts) == (name in ("policy", "method"))
    assert found.attrs["tsrmab_ppl_version"] == "0.1.0"
    assert {path: path.read_bytes() for path in folder.glob("runs-*")} == chunks
    first = np.load(min(chunks))
    if name == "method":
        assert np.array_equal(found["rank"].sel(quantity="p01"), first["p01"])
    else:
        assert np.array_equal(found["value"][: len(first["value"])], first["value"])


@pytest.mark.parametrize(
    ("name", "module"),
    [
        *[(name, "model.priors") for name in ("BetaPrior", "HierarchicalPrior")],
        *[(name, "model.finite") for name in ("FinitePrior", "GridPrior", "PersistentPrior")],
        *[(name, "control.shells") for name in ("BayesUCB", "ThompsonSampler")],
        ("Arms", "model.arms"),
        ("History", "model.history"),
        ("infer", "inference.posterior"),
        ("read_log", "io.logs"),
        ("recommend", "control.recommend"),
        ("whittle_index", "policies.whittle"),
    ],
)
def test_a_public_name_counts_under_the_module_that_it_was_released_in(name, module):
    assert library_name(getattr(tp, name)) == (f"tsrmab_ppl.{module}", name)
