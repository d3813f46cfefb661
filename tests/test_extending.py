"""The learner and the method that the architecture page shows work wherever it says."""

import re
from pathlib import Path

import numpy as np
import pytest
from oracles import FIXED

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.control import learners
from tsrmab_ppl.control.catalogue import LEARNERS
from tsrmab_ppl.inference.methods.table import METHODS

PAGE = Path(__file__).parents[1] / "docs" / "architecture.md"


@pytest.fixture(autouse=True)
def _extended(monkeypatch):
    scope = vars(learners) | {"__package__": "tsrmab_ppl.inference.methods", "__spec__": None}
    for block in re.findall(r"```py\n(.*?)```", PAGE.read_text("utf-8"), re.S):
        exec(block, scope)
    monkeypatch.setitem(LEARNERS, "cautious", scope["Cautious"])
    monkeypatch.setitem(METHODS, "resampling", scope["Resampling"])


def test_a_new_learner_plays_and_advises():
    size = tp.GridPrior(), 4, 2, 10, 3
    cautious = tp.regret_study(*size, learner="cautious", runs=4, caution=0.7)
    pessimist = tp.regret_study(*size, learner="bayes-ucb", runs=4, optimism=-0.7)
    np.testing.assert_array_equal(cautious["regret"], pessimist["regret"])
    posterior = tp.infer(tp.simulate(FIXED, "myopic", 2, 10), tp.GridPrior())
    advice = tp.recommend(posterior, 2, learner="cautious")
    np.testing.assert_allclose(advice["score"], advice["index"] - 0.5 * advice["index_sd"])
    with pytest.raises(ValueError, match="needs an index"):
        tp.recommend(posterior, 2, 10, "optimal", "cautious")


def test_a_new_method_fits_plays_and_advises():
    history = tp.simulate(FIXED, "myopic", 2, 5)
    posterior = tp.infer(history, tp.BetaPrior(), "resampling")
    assert tp.distances(posterior).filter(like="mean_error").abs().max(axis=None) < 0.04
    assert tp.recommend(posterior, 2)["pull"].sum() == 2
    study = tp.regret_study(tp.BetaPrior(), 4, 2, 5, 2, "myopic", "cautious", "resampling", runs=2)
    assert study.attrs["method"] == "resampling" and np.isfinite(study["regret"]).all()


def test_the_page_names_only_files_that_exist():
    package = Path(tp.__file__).parent
    files = [path.relative_to(package).as_posix() for path in package.rglob("*.py")]
    for name in re.findall(r"`(?!tests/)([\w/]+\.py)`", PAGE.read_text("utf-8")):
        assert any(file == name or file.endswith(f"/{name}") for file in files), name


def test_both_serve_tabular_arms_too():
    rows = np.random.default_rng(0).dirichlet(np.ones(3), (2, 2, 3))
    arms, prior = tabular.Arms(rows, [0, 0.5, 1]), tabular.DirichletPrior(3)
    posterior = tabular.infer(tabular.simulate(arms, "random", 1, 4), prior, "resampling")
    assert posterior.method == "resampling"
    assert tp.distances(posterior)["transitions_mean_error"].abs().max() < 0.05
    with pytest.warns(UserWarning, match="prior alone"):
        cautious, pessimist = (
            tabular.recommend(posterior, arms.rewards, 1, learner=name, optimism=-0.5)
            for name in ("cautious", "bayes-ucb")
        )
    assert (cautious["score"] < cautious["index"]).all() and cautious["pull"].equals(
        pessimist["pull"]
    )
    size = prior, arms.rewards, 1, 3, 2
    study = tabular.regret_study(*size, learner="cautious", method="resampling", runs=2, caution=2)
    assert (study.attrs["method"], study.attrs["caution"]) == ("resampling", 2)
    assert np.isfinite(study["regret"]).all()
