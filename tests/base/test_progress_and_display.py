"""What a terminal and a notebook show."""

import io
import sys
from functools import partial

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient

import tsrmab_ppl as tp

NAMES = ["<script>alert(1)</script>", "$a$", *(f"arm {k}" for k in range(98))]
TRACE = np.random.default_rng(0).integers(2, size=(12, 100))
HISTORY = tp.History(TRACE, NAMES)
SMALL = tp.History(TRACE[:, :2])
JOBS = {
    "infer": partial(tp.infer, SMALL, tp.GridPrior()),
    "regret_study": partial(
        tp.regret_study, tp.GridPrior(), 2, 1, 5, 2, learner="win-stay", runs=2
    ),
    "calibrate": partial(tp.calibrate, tp.GridPrior(), simulations=10),
    "replay": partial(tp.replay, SMALL, tp.GridPrior(), 1, None),
    "compare_priors": partial(tp.compare_priors, SMALL),
}


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("name", JOBS)
def test_a_terminal_sees_a_share_done_and_a_pipe_nothing(name, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    JOBS[name]()
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    JOBS[name](progress=False)
    assert not terminal.getvalue()
    JOBS[name]()
    assert "100%" in terminal.getvalue()


@pytest.mark.optimised
def test_nuts_reports_its_steps_up_to_the_end():
    reports = []
    tp.infer(SMALL, tp.BetaPrior(), progress=lambda *report: reports.append(report))
    done, totals = np.transpose(reports)
    assert set(totals) == {4 * 1500} and done[-1] == 4 * 1500
    assert np.diff(done).min() >= 0 and np.diff(done).max() <= 64


def test_a_notebook_sees_one_bar_for_a_slow_job_and_none_for_a_quick_one():
    cell = """
import time
from tsrmab_ppl.base.progress import showing
with showing(None, "Outer") as outer, showing(None, "Inner"):
    outer.progress(1, 4)
    time.sleep({})
    outer.progress(4, 4)
"""
    cells = [nbformat.v4.new_code_cell(cell.format(seconds)) for seconds in (1.5, 0)]
    slow, quick = NotebookClient(nbformat.v4.new_notebook(cells=cells)).execute().cells
    assert [output.data["text/plain"] for output in slow.outputs] == ["Outer 100%"]
    assert "<progress" in slow.outputs[0].data["text/html"] and not quick.outputs


def test_forms_are_short_and_keep_text_as_text():
    posterior = tp.infer(HISTORY, tp.GridPrior())
    covariates = pd.DataFrame({NAMES[0]: np.arange(100) % 7})
    with_names = [
        HISTORY,
        posterior,
        tp.HierarchicalPrior(covariates=covariates),
        tp.Arms(pd.Series(0.5, NAMES), 0.5),
        tp.replay(tp.History(np.ones((3, 2)), NAMES[:2]), tp.GridPrior(), 1, None),
    ]
    others = [
        *(tp.GridPrior(np.linspace(0.01, 0.99, 99)), tp.BetaPrior(), tp.PersistentPrior()),
        tp.FinitePrior(posterior.mean(), np.arange(100)),
        posterior.sample(50),
        posterior.check_independence(),
        tp.policy_value(tp.Arms([0.2, 0.3], 0.8), "myopic", 1, 3),
        JOBS["calibrate"](),
    ]
    for shown in with_names + others:
        assert len(repr(shown)) < 250 and 100 < len(shown._repr_html_()) < 4000
    for shown in with_names:
        assert "&lt;script&gt;" in shown._repr_html_() and "<script" not in shown._repr_html_()
    assert f"{posterior.mean().p01[2]:.3f} ±" in posterior._repr_html_()
    assert "and 90 more" in posterior._repr_html_()
    assert repr(tp.BetaPrior((2, 3), noisy=True)) == "BetaPrior(p01=(2, 3), noisy=True)"
