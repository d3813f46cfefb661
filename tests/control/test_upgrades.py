"""Users' own functions are recognised under other versions of JAX, NumPyro and Python."""

import functools
import shutil
import sys
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from own_functions import STUDY
from released import FIXTURES, own_beta

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.base import fingerprints
from tsrmab_ppl.control.saving import archive

pytestmark = pytest.mark.saved_files


def leaning(weight):
    def prior(n_arms):
        with numpyro.plate("arm", n_arms):
            level = numpyro.sample("level", dist.Categorical(np.array([weight, 1 - weight])))
        return tp.Arms(0.2 + 0.3 * level, 0.8)

    return prior


@pytest.fixture
def upgrade(monkeypatch):
    """After it, all packages have other versions, and programs and bytecode have other digests."""

    def upgrade():
        monkeypatch.setattr(archive, "version", lambda package: "99.0")
        for name in ("digest", "code_digest", "source_digest"):
            original = getattr(fingerprints, name)
            monkeypatch.setattr(fingerprints, name, lambda *x, f=original: f(*x)[::-1])

    return upgrade


def test_a_checkpoint_goes_on_unless_the_prior_has_changed(upgrade, tmp_path):
    study = functools.partial(tp.regret_study, **STUDY, checkpoint=tmp_path)
    before = study(leaning(0.3), runs=2)
    upgrade()
    assert study(leaning(0.3), runs=2)["value"].equals(before["value"])
    with pytest.raises(ValueError, match="use another folder"):
        study(leaning(0.31), runs=2)


def test_a_learner_goes_on_unless_the_prior_has_changed(upgrade, tmp_path):
    learner = tp.ThompsonSampler(leaning(0.3), 4, 2, 5)
    learner.save(tmp_path / "saved")
    upgrade()
    loaded = tp.ThompsonSampler.load(tmp_path / "saved", leaning(0.3))
    assert np.array_equal(loaded.select(), learner.select())
    with pytest.warns(tp.InferenceWarning, match="The prior does not give"):
        tp.ThompsonSampler.load(tmp_path / "saved", leaning(0.31))


def test_an_old_folder_never_takes_another_prior_in_silence(tmp_path):
    def other(n_arms):
        arms = own_beta(n_arms)
        return tp.Arms(arms.p01, arms.p11 / 2)

    folder = shutil.copytree(FIXTURES / "2cbcf8f" / "folder_own_prior", tmp_path / "folder")
    with (
        warnings.catch_warnings(),
        pytest.raises((ValueError, UserWarning), match="another folder"),
    ):
        warnings.simplefilter("error")
        tp.regret_study(other, **STUDY, runs=2, checkpoint=folder)


def by_state(arms, states, sign=1):
    return sign * states


def wrapped(sign, settings):
    @functools.wraps(by_state)
    def policy(arms, states):
        return by_state(arms, states, sign)

    return policy


def named_partial(sign, settings):
    return functools.update_wrapper(functools.partial(by_state, sign=sign), by_state)


def importing(sign, settings):
    settings.SIGN = sign

    def policy(arms, states):
        from study_package import settings

        return settings.SIGN * states

    return policy


@pytest.mark.parametrize("make_policy", [wrapped, named_partial, importing])
def test_a_checkpoint_refuses_a_policy_that_changed_out_of_sight(
    make_policy, tmp_path, monkeypatch
):
    (tmp_path / "study_package").mkdir()
    (tmp_path / "study_package" / "__init__.py").touch()
    (tmp_path / "study_package" / "settings.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("study_package", "study_package.settings"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    from study_package import settings

    def study(sign):
        rewards, policy = np.broadcast_to([0, 1.0], (3, 2, 2)), make_policy(sign, settings)
        options = {"policy": policy, "runs": 2, "checkpoint": tmp_path / "folder"}
        return tabular.regret_study(tabular.DirichletPrior(2), rewards, 1, 4, 2, **options)

    assert study(1).identical(study(1))
    with pytest.raises(ValueError, match="your policy"):
        study(-1)
