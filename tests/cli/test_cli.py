import csv
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import TWO_MODES, full_trace

import tsrmab_ppl as tp
from tsrmab_ppl.inference.methods.mcmc import nuts

NAMES = ["007", "=1+1", "<script>alert(1)</script>", r"[red]$\bad$"]
TRACE = full_trace(tp.Arms([0.1, 0.2, 0.3, 0.8], [0.3, 0.4, 0.5, 0.95]), 300)
MODELS = Path(__file__).parents[2] / "models"


@pytest.fixture
def tsrmab(command):
    pd.DataFrame(TRACE, columns=NAMES).rename_axis("round").to_csv("log.csv")
    return command


def test_reproduce(tsrmab):
    out = tsrmab("reproduce --runs 100").out
    assert "111.4" in out and "55.86" in out and "trivial bound" in out
    assert len(pd.read_csv("results/paper_curves.csv")) == 6 * 30
    assert Path("results/paper.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.arviz
def test_study_compares_learners_and_mappings(tsrmab):
    line = "study --truth 0.3:0.7,0.5:0.5 --budget 1 --episodes 4 --runs 20 --optimism 2 --json"
    rows = tsrmab(f"{line} --learner thompson,bayes-ucb --policy myopic --policy whittle")[
        "results"
    ]
    expected = tp.regret_study(
        tp.GridPrior(),
        2,
        1,
        50,
        4,
        "myopic",
        "bayes-ucb",
        truth=tp.Arms([0.3, 0.5], [0.7, 0.5]),
        runs=20,
        optimism=2,
    )
    assert len(rows) == 4 and rows[2]["regret"] == expected.regret[:, -1].mean()
    assert xr.load_dataset("results/study_bayes-ucb_myopic.nc").identical(expected)
    assert "random" in tsrmab("study --learner random --episode-length none --runs 1").out


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--episode-length 30",
        "--learner bayes-ucb",
        "--episode-length 30 --prior beta",
        "--action-dependent",
    ],
)
def test_replay(tsrmab, flags):
    found = tsrmab(f"replay log.csv --budget 1 --json {flags}")
    assert found["random"] == pytest.approx(TRACE.mean())
    assert found["best_fixed_in_hindsight"] == pytest.approx(TRACE[:, 3].mean())
    assert found["reward_per_pull"] > found["random"] + 0.15


@pytest.mark.arviz
def test_fit_writes_files_in_which_names_stay_text(tsrmab):
    found = tsrmab("fit log.csv --json --out out")
    exact = tp.infer(tp.History(TRACE), tp.BetaPrior(), "quadrature").summary()
    assert found["method"] == "nuts" and [arm["arm"] for arm in found["arms"]] == NAMES
    error = np.array([arm["p11_mean"] for arm in found["arms"]]) - exact.p11_mean
    assert np.all(np.abs(error) < 0.1 * exact.p11_sd)
    assert list(az.from_netcdf("out/posterior.nc").posterior["arm"].values) == NAMES
    with open("out/summary.csv") as file:
        assert [row["arm"] for row in csv.DictReader(file)] == ["'007", "'=1+1", *NAMES[2:]]
    page = Path("out/report.html").read_text()
    assert (
        NAMES[2] not in page
        and "&lt;script&gt;alert(1)" in page
        and "http" not in page.split("base64")[0]
    )
    printed = tsrmab("fit log.csv --model", MODELS / "grid.py")
    assert all(name in printed.out for name in NAMES) and "wide form" in printed.err


def test_fit_says_first_when_nuts_will_be_slow(tsrmab, monkeypatch):
    monkeypatch.setattr(nuts, "nuts_seconds", lambda *_: 600)
    printed = tsrmab("fit log.csv --draws 5 --warmup 0").err
    assert printed.index("10 minutes or more; --method quadrature") < printed.index(
        "Warning: The chains"
    )


def test_report_on_a_log_that_spans_a_billion_rounds(tsrmab):
    Path("far.csv").write_text("round,arm,reward\n1,a,1\n1000000000,a,0\n")
    tsrmab("fit far.csv --prior grid --out out")
    assert "1,000,000,000 rounds" in Path("out/report.html").read_text()


def test_recommend(tsrmab):
    found = tsrmab("recommend log.csv --budget 1 --json")
    assert found["pull"] == [NAMES[3]] and found["method"] == "quadrature"
    found = tsrmab(
        "recommend log.csv --budget 1 --json --new-arms x,y --exclude y --exclude", NAMES[3]
    )
    assert found["pull"] == ["x"] and len(found["arms"]) == 4
    assert f"Pull next: {NAMES[3]}" in tsrmab("recommend log.csv --budget 1 --out out").out


def test_calibrate(tsrmab):
    assert tsrmab("calibrate --method exact --simulations 50 --json")["passed"]
    assert "fails" in tsrmab("calibrate --prior grid --ignore-gaps").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit missing.csv", "missing.csv: No such file"),
        ("fit log.csv --prior flat", "--prior must be one of"),
        ("fit log.csv --method exact", "needs a GridPrior"),
        ("fit log.csv --model missing.py", "missing.py does not exist"),
        ("fit log.csv --model broken.py", "on line 2 with ZeroDivisionError"),
        ("fit log.csv --model empty.py", "defines no function named prior"),
        ("fit log.csv --model empty.py --prior beta", "drop --prior"),
        ("fit log.csv --episode-length 0", "--episode-length must be"),
        ("fit log.csv --out log.csv", "log.csv: File exists"),
        ("fit summary.csv --prior grid --out .", "the log itself"),
        ("replay log.csv --budget 9", "budget must be between 1 and the 4 arms, not 9"),
        ("recommend log.csv --budget 1 --exclude z", "no arm 'z'"),
        ("study --truth 0.3", "--truth must list"),
        ("study --policy optimal", "Use 'whittle'"),
        ("study --optimism 2", "no option optimism"),
    ],
)
def test_bad_input_exits_2_with_one_message(tsrmab, line, message):
    Path("broken.py").write_text("\n1 / 0")
    Path("empty.py").touch()
    Path("summary.csv").write_bytes(Path("log.csv").read_bytes())
    errors = [text for text in tsrmab(line, status=2).err.splitlines() if text.startswith("Error")]
    assert len(errors) == 1 and message in errors[0]


def test_replay_says_how_much_of_a_trace_is_missing(tsrmab):
    Path("sparse.csv").write_text("round,a,b\n1,1,\n2,1,0\n4,0,1\n")
    assert "38% of the trace has no reading" in tsrmab("replay sparse.csv --budget 1").err
    Path("sparse.csv").write_text("round,a,b\n1,1,\n500,,1\n")
    assert "100% of the trace has no reading" in tsrmab("replay sparse.csv --budget 1").err


def test_flags_for_other_layouts(tsrmab):
    Path("register.csv").write_text("centre,id,1,2,3\nnorth,1,1,-1,1\nsouth,1,0,0,-1\n")
    arms = tsrmab("fit register.csv --prior grid --transposed --arm centre,id --missing -1 --json")
    assert [(row["arm"], row["pulls"]) for row in arms["arms"]] == [("north/1", 2), ("south/1", 2)]


def test_two_modes_are_reported(tsrmab):
    pd.DataFrame(TWO_MODES.rewards[0], columns=["even"]).rename_axis("round").to_csv("log.csv")
    assert "two likely values: even" in tsrmab("fit log.csv --method quadrature --out .").err
    assert "two modes for 1 of 1 arms: even" in Path("report.html").read_text("utf-8")


def test_a_write_that_fails_leaves_the_earlier_file(tsrmab, monkeypatch):
    def half_written(table, path, **options):
        Path(path).write_text("arm,")
        raise OSError("No space left on device")

    line = "recommend log.csv --budget 1 --prior grid --out advice"
    tsrmab(line)
    before = {path: path.read_bytes() for path in Path("advice").iterdir()}
    monkeypatch.setattr(pd.DataFrame, "to_csv", half_written)
    tsrmab(line, status=2)
    assert {path: path.read_bytes() for path in Path("advice").iterdir()} == before


def test_a_log_of_calls(tsrmab):
    log = MODELS.parent / "docs" / "calls.csv"
    history, prior = tp.read_log(log, action="called"), tp.GridPrior(action_dependent=True)
    line = "recommend --action called --earn all --budget 4 --prior grid"
    printed = tsrmab(line, log)
    assert all(x in printed.err for x in ("--see all", "action-dependent", "being decided"))
    for flag, see in (("", "all"), ("--see pulled", "pulled")):
        expected = tp.recommend(tp.infer(history, prior), 4, earn="all", see=see)
        assert tsrmab(f"{line} {flag} --json", log)["pull"] == list(expected.index[:4])
    assert "changes nothing" in tsrmab(f"{line} --no-action-dependent", log, status=2).err
    assert "--action 'called'" in tsrmab("recommend --budget 4 --prior grid", log).err
    assert "effect (90%" in tsrmab("fit --action called --prior grid --out results", log).out
    assert "<b>effect</b>" in Path("results/report.html").read_text("utf-8")
    study = (
        "study --earn all --see all --action-dependent --arms 2 --budget 1 --episodes 2 --runs 2"
    )
    tsrmab(study)
    assert xr.open_dataset("results/study_thompson_whittle.nc").attrs["earn"] == "all"
