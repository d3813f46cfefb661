"""Reading a roster, and the weekly job that uses one."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import tsrmab_ppl as tp
from tsrmab_ppl.cli import app
from tsrmab_ppl.io.roster import read_roster

HISTORY = tp.History([[1, 0, 1]], ["Ann", "007", "Cy"])


@pytest.fixture
def roster(tmp_path):
    def read(text, history=HISTORY, **options):
        (path := tmp_path / "roster.csv").write_text(text, "utf-8")
        return read_roster(path, history, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "member\nCy\nann\nDee\n",
        "Cy\nAnn\nDee\n",
        "who\nCy\nAnn\nDee\n",
        "\ufeffOur members, May\n\nage;who\n3,5;Cy \n4;ANN\n;Dee\n;\n7,5;Total\n",
        ",id,x\n0,Cy,a\n1,Ann,b\n2,Dee,a\n",
        "id,x\n---,---\nCy,a\nAnn,b\nDee,a\n=======\n",
        "```csv\nid,x\nCy,a\nAnn,b\nDee,a\n```\n",
    ],
)
def test_a_roster_is_read_forgivingly(roster, text):
    found = roster(text)
    assert found.history.arm_names == ("Ann", "007", "Cy", "Dee")
    assert found.listed.tolist() == [True, False, True, True]


def test_covariates_keep_their_kind_and_follow_the_logs_order(roster):
    text = (
        'arm,pay,zip,since\nCy,"$1,200",0123,31/01/2026\nAnn,950,0456,01/02/2026\nDee,n/a,0123,\n'
    )
    frame = roster(text).covariates
    assert np.array_equal(frame["pay"], [950, np.nan, 1200, np.nan], equal_nan=True)
    assert frame["zip"]["Ann"] == "0456" and frame["since"]["Ann"] == pd.Timestamp("2026-02-01")


def test_a_bare_list_never_loses_its_first_name_in_silence(roster):
    assert roster("m99\nAnn\n").history.arm_names[-1] == "m99"
    assert "'Dee', was taken as its header" in " ".join(roster("Dee\nAnn\n").history.notes)


@pytest.mark.parametrize("last", ["(2 rows)", "Exported on 5 Jan", "Dee"])
def test_a_footer_never_becomes_an_arm_in_silence(roster, last):
    history = roster(f"arm,x\nAnn,1\nCy,2\n{last}\n").history
    assert (last in history.arm_names) == (last == "Dee")
    assert (f"were ignored, from line 4: {last!r}" in " ".join(history.notes)) == (last != "Dee")


@pytest.mark.parametrize("last", ["(2 rows)", "2 rows", "Page 1/1", "Di Fox"])
def test_a_footer_is_told_from_full_names(roster, last):
    history = tp.History([[1, 0]], ["Ann Lee", "Cy Wu"])
    history = roster(f"arm\nAnn Lee\nCy Wu\n{last}\n", history).history
    assert (last in history.arm_names) == (last == "Di Fox")
    assert (repr(last) in " ".join(history.notes)) == (last != "Di Fox")


@pytest.mark.parametrize("name", ["########", "***", "#REF!", "1.23E+11"])
def test_a_spoilt_id_is_kept_with_a_note(roster, name):
    history = roster(f"arm\nAnn\n{name}\nCy\n").history
    assert history.arm_names[-1] == name and f"spoilt ids: {name!r}" in " ".join(history.notes)


def test_untidy_cells_do_not_stop_the_job(roster):
    rows = [f"{k}.0,2026-01-{k + 1:02},{['yes', 'Y', 'no', 'N', 'TRUE'][k % 5]}" for k in range(20)]
    text = "\n".join(["id,joined,phone", *rows, "20.0,unknown,"])
    found = roster(text, tp.History([[1, 0]], ["1", "2"]))
    assert found.history.n_arms == 21 and found.covariates["joined"].isna().sum() == 1
    assert set(found.covariates["phone"]) == {"yes", "no", ""}


def test_names_that_nearly_match_get_a_note(roster):
    assert "'7' and '007'" in " ".join(roster("arm\nAnn\n7\n").history.notes)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("arm,x\nAnn,1\nCy,2\nann,3\n", "line 4: arm 'ann' is repeated from line 2"),
        ("arm,x\nBo,1\nDi,2\n", "none of the names"),
        ("arm,x\n", "none of the names"),
        ("arm,x\nAnn,1\n,2\n", "'arm' is blank"),
        ("Ann,1\nCy,2\n", "needs a header"),
    ],
)
def test_bad_rosters_are_refused(roster, text, cause):
    with pytest.raises(ValueError, match=cause):
        roster(text)


@pytest.mark.filterwarnings("default:Covariate")
@pytest.mark.optimised
@pytest.mark.slow
def test_the_weekly_job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, names = np.random.default_rng(0), ["=1+1<script>x", *(f"m{k}" for k in range(449))]
    dates = pd.date_range("2026-01-05", periods=8, freq="7D")
    log = pd.MultiIndex.from_product([dates, names], names=["date", "member"]).to_frame(False)
    log["engaged"] = rng.integers(2, size=len(log))
    log["called"] = (rng.random(len(log)) < 0.3) & (log["date"] < dates[-1])
    log.to_csv("log.csv", index=False)
    listed = [*names[:400], "newcomer"]
    members = pd.DataFrame({"member": listed, "<b>age": rng.random(401), "plan": "basic"})
    members.to_csv("roster.csv", index=False)
    flags = "log.csv --roster roster.csv --action called --earn all --cooldown 2 --out out --json"

    def run(line):
        result = CliRunner().invoke(app, line, catch_exceptions=False)
        return json.loads(result.stdout), result.stderr

    found, said = run(f"recommend {flags} --prior hierarchical --draws 25 --budget 400")
    recent = log["member"][log["called"] & (log["date"] >= dates[-3])]
    assert set(found["pull"]) == set(listed) - set(recent)
    assert all(x in said for x in ("'plan' is constant", "method is pooled", "can be pulled now"))
    page = (tmp_path / "out" / "recommendation.html").read_text("utf-8")
    assert all(x in page for x in ("for 2026-02-23", "called too recently", "m400"))
    assert "is constant" in (tmp_path / "out" / "notes.html").read_text("utf-8")
    assert "<script>x" not in page and "<b>age" not in page and "&lt;script&gt;x" in page
    assert "\"'=1+1" in (tmp_path / "out" / "recommendation.csv").read_text("utf-8")

    found, said = run(f"forecast {flags} --prior beta --budget 10,20 --rounds 1")
    good = log["engaged"][(log["date"] == dates[-1]) & log["member"].isin(listed)].sum()
    assert len(found["forecast"]) == 10 and good < found["forecast"][0]["mean"] < good + 1
    assert "were not used" in said and (tmp_path / "out" / "forecast.png").exists()


@pytest.mark.parametrize(
    ("times", "names"),
    [
        ("2026-01-31 2026-02-28 2026-04-30", ["2026-01-31", "2026-03-28", "2026-05-30"]),
        ("2026-01-01T06:00 2026-01-01T07:00 2026-01-01T09:00", ["06:00", "08:00", "10:00"]),
        ("11 12 14", ["round 11", "round 13", "round 15"]),
    ],
)
def test_rounds_keep_the_logs_own_names(read, times, names):
    history = read("round,a\n" + "".join(f"{time},1\n" for time in times.split()))
    assert all(map(str.endswith, history.calendar([0, 2, 4]), names))


def test_codes_for_unknown_are_blank_in_a_roster(roster):
    text = "arm,age\nAnn,999\n007,---\nCy,40\nDee,unknown\n"
    found = roster(text, missing=["999"])
    assert np.array_equal(found.covariates["age"], [np.nan, np.nan, 40, np.nan], equal_nan=True)
    assert "taken as blank: '---', 'unknown'" in " ".join(found.history.notes)


def test_a_list_of_names_may_end_in_a_blank_line(roster):
    assert roster("arm\nAnn\n007\nCy\n\n").history.arm_names == HISTORY.arm_names
