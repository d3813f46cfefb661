"""A programme's week: settings, a lottery, its file of chances, and the pages."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tsrmab_ppl as tp

pytestmark = pytest.mark.filterwarnings("always::UserWarning")

IDS = [f"{k:04}" for k in range(58)] + ["=1+1", "<b>"]
WEEKS = pd.date_range("2026-01-05", periods=14, freq="7D")
SETTINGS = """
log = "log.csv"
roster = "roster.csv"
action = "called"
earn = "all"
entry = "given"
budget = 20
lottery = 0.6
out = "results"
"""


class Programme:
    """A call brings back most lapsed members, and does nothing for the others."""

    def __init__(self, n_weeks=5):
        self.rng = np.random.default_rng(0)
        self.states, self.called = [self.rng.random(60) < 0.5], []
        for _ in range(n_weeks - 1):
            self.play(self.rng.permutation(60) < 20)
        status = np.where(np.arange(60) < 3, "Moved away", "On treatment")
        roster = {"member": IDS, "Status": status, "Enrolled": WEEKS[np.arange(60) % 3]}
        pd.DataFrame(roster).to_csv("roster.csv", index=False)
        Path("week.toml").write_text(SETTINGS)

    def play(self, called):
        self.called.append(called)
        self.states.append(self.rng.random(60) < np.where(self.states[-1], 0.5, 0.1 + 0.8 * called))
        index = pd.MultiIndex.from_product(
            [WEEKS[: len(self.states)], IDS], names=["date", "member"]
        )
        called = np.r_[*self.called, np.zeros(60, bool)]
        self.log = pd.DataFrame({"engaged": 1 * np.ravel(self.states), "called": called}, index)
        self.log.to_csv("log.csv")


@pytest.fixture
def programme(command):
    return Programme()


def week(command, name, *more, **options):
    return command(f"{name} --settings week.toml --json", *more, **options)


def text_of(page):
    html = re.sub(r"<(style|script).*?</\1>", "", Path(page).read_text("utf-8"), flags=re.S)
    return " ".join(re.sub(r"<[^>]*>", " ", html).split())


def test_the_chances_go_from_week_to_week_and_a_funder_is_told(command, programme):
    assert "drawn by lot" in week(command, "evaluate", status=2).err
    chance, listed = np.full((14, 60), np.nan), np.zeros((14, 60))
    for time in range(4, 13):
        arms = pd.DataFrame(week(command, "recommend")["arms"]).set_index("arm").loc[IDS]
        chance[time], listed[time] = arms["chance"], arms["listed"]
        programme.play(arms["pull"].to_numpy())
    result = week(command, "evaluate")
    assert result["rounds"] == 9 and not result["warnings"]

    called = np.r_[programme.called, np.zeros((1, 60))]
    history = tp.History(programme.states, pulled=called, chance=chance)
    with pytest.warns(tp.InferenceWarning, match="no chances for 4 rounds"):
        expected = tp.evaluate(history, ["logged", {"whittle": listed}, "lapsed", "random"])
    np.testing.assert_allclose(pd.DataFrame(result["policies"])["gain"], expected["gain"])

    page = text_of("results/funder.html")
    assert "Do calls work? Yes." in page and "In 9 weeks" in page
    assert not re.search(r"\b(arms?|pulls?|rounds?|log-odds|p01|posterior)\b", page)
    without, with_call = map(int, re.search(r"lapsed (\d+)% (\d+)%", page).groups())
    assert without < 30 and with_call > 75
    assert command("evaluate --settings week.toml").out.startswith("Do calls work? Yes.")

    rows = [(WEEKS[t].date(), IDS[k]) for t, k in np.argwhere(listed)]
    pd.DataFrame(rows, columns=["Round", "Arm"]).to_csv("mine.csv", index=False)
    gains = {
        x["policy"]: x["gain"]
        for x in week(command, "evaluate", "--policy", "mine=mine.csv")["policies"]
    }
    assert gains["mine"] == pytest.approx(gains["whittle"])


def test_a_rerun_keeps_one_list_for_its_week_and_says_if_that_changes(command, programme):
    first = week(command, "recommend")
    kept = Path("results/lots.csv").read_bytes()
    again = week(command, "recommend")
    assert again["pull"] == first["pull"] and not again["warnings"]
    assert Path("results/lots.csv").read_bytes() == kept and b'"\'=1+1"' in kept
    assert "had another list" in week(command, "recommend", "--budget", "9")["warnings"][0]
    assert len(pd.read_csv("results/lots.csv")) == 60


def test_calls_that_depart_from_the_lot_are_judged_as_drawn(command, programme):
    pull = np.isin(IDS, week(command, "recommend")["pull"])
    programme.play(pull)
    as_drawn = week(command, "evaluate")
    programme.log.iloc[4 * 60 + np.flatnonzero(pull)[:8], 1] = False
    programme.log.to_csv("log.csv")
    result = week(command, "evaluate")
    assert result["policies"] == as_drawn["policies"]
    assert "the log lacks 8" in result["warnings"][0]
    assert "Do not share this page" in text_of("results/funder.html")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda lots: lots.drop(columns="chance"), "one column 'chance'"),
        (lambda lots: pd.concat([lots, lots[:1]]), "the arm and the round of line 2"),
        (lambda lots: lots.assign(round="week five"), "must name them in the same way"),
        (lambda lots: lots.assign(arm="x" + lots["arm"]), "another programme's"),
        (lambda lots: lots.assign(drawn="visit"), "none of the log's actions"),
        (lambda lots: lots.assign(propensity=0.99), "does not agree"),
    ],
)
def test_damaged_lots_are_refused_and_kept(command, programme, change, cause):
    programme.play(np.isin(IDS, week(command, "recommend")["pull"]))
    change(pd.read_csv("results/lots.csv", dtype=str)).to_csv("results/lots.csv", index=False)
    damaged = Path("results/lots.csv").read_bytes()
    assert cause in week(command, "recommend", status=2).err
    assert Path("results/lots.csv").read_bytes() == damaged


@pytest.mark.parametrize("style", ["%d/%m/%Y", "%m/%d/%Y"])
def test_lots_that_a_spreadsheet_has_saved_again_are_read(command, programme, style):
    programme.play(np.isin(IDS, week(command, "recommend")["pull"]))
    week(command, "recommend")
    expected = tp.read_log("log.csv", action="called", lots="results/lots.csv").chance
    lots = pd.read_csv("results/lots.csv", dtype=str)
    lots["round"] = pd.to_datetime(lots["round"]).dt.strftime(style)
    Path("results/lots.csv").write_text(lots.to_csv(index=False, sep=";") + ";;;;;\n")
    assert not week(command, "recommend")["warnings"]
    history = tp.read_log("log.csv", action="called", lots="results/lots.csv")
    np.testing.assert_array_equal(history.chance, expected)


def test_lots_join_a_column_of_chances_and_meet_a_date_that_slipped(command, programme):
    programme.play(np.isin(IDS, week(command, "recommend")["pull"]))
    log = programme.log.assign(chance=np.where(np.arange(360) < 240, 1 / 3, np.nan)).reset_index()
    lots = pd.read_csv("results/lots.csv", dtype={"arm": str}).assign(round="2026-02-03")
    history = tp.read_log(log, action="called", chance="chance", lots=lots)
    np.testing.assert_allclose(history.chance[0, :5].sum(axis=1), 20)
    with pytest.raises(ValueError, match="the log has another chance"):
        tp.read_log(log.assign(chance=0.3), action="called", chance="chance", lots=lots)


def test_before_a_lottery_the_page_says_that_nothing_is_proven(command, programme):
    programme = Programme(12)
    said = command("power --settings week.toml --prior beta --method quadrature --rounds 4").out
    assert said.startswith("A pilot of 4 weeks has a chance of")
    page = text_of("results/pilot.html")
    assert "Do calls work? Probably, but it is not proven." in page and "not from a trial" in page
    assert f"made {np.sum(programme.called)} calls" in page


def test_the_call_list_shows_how_long_and_leaves_notes_to_the_analyst(command, programme):
    listed = week(command, "recommend")["pull"]
    page = text_of("results/recommendation.html")
    for k in np.flatnonzero(np.isin(IDS[:58], listed) & ~programme.states[-1][:58]):
        n_weeks = np.r_[np.array(programme.states)[::-1, k], True].argmax()
        assert f"{IDS[k]} no {n_weeks} week" in page
    assert sorted(listed, key=lambda name: page.find(name.replace("<b>", "&lt;b"))) == sorted(
        listed
    )
    assert "adds" not in page and "Next in line" not in page and "long form" not in page
    assert "long form" in text_of("results/notes.html")


def test_the_page_itself_says_that_earn_all_is_missing(command, programme):
    command("recommend log.csv --action called --budget 5 --out results")
    page = text_of("results/recommendation.html")
    assert page.index("--earn all") < page.index("Call these")
    assert "give --action called" in command("recommend log.csv --budget 5", status=2).err


def test_a_half_entered_week_is_questioned(command, programme):
    programme.log.iloc[-60:-53, 1] = True
    programme.log.to_csv("log.csv")
    (warning,) = week(command, "recommend", "--lottery", "0")["warnings"]
    assert "only 7 calls in 2026-02-02" in warning and "this is for 2026-02-09" in warning


def test_the_price_of_max_wait_is_said(command, programme):
    result = week(command, "recommend", "--lottery", "0", "--max-wait", "2")
    assert result["max_wait_cost"] > 0.1 * result["gain"]
    assert any("cuts the list's expected gain" in warning for warning in result["warnings"])


def test_labels_say_who_may_be_called_and_dates_do_not(command, programme):
    assert not week(command, "recommend", "--lottery", "0")["warnings"]
    for flags in (["--available", "status=on treatment"], ["--unavailable", "Status=Moved away"]):
        arms = week(command, "recommend", "--lottery", "0", *flags)["arms"]
        assert {row["arm"] for row in arms} == set(IDS[3:])
    assert (
        "'Status=On treatment'" in week(command, "recommend", "--available", "Status", status=2).err
    )
    assert "'Status' has" in week(command, "recommend", "--available", "Status=Well", status=2).err


def test_fit_leads_with_the_answer_and_says_whom_it_is_about(command, programme):
    said = " ".join(command("fit --settings week.toml --method quadrature").out.split())
    assert said.startswith("In the latest round") and "p01" not in said
    assert "of the calls that were made left" in said and "picked at random" in said


def test_settings_serve_from_anywhere_and_give_way_to_flags(command, programme, monkeypatch):
    more = 'new-arms = ["x", "y"]\nwide = true\nrounds = 3\n[recommend]\nbudget = 7\nlottery = 0'
    Path("week.toml").write_text(f"\ufeff{SETTINGS}{more}", "utf-8")
    monkeypatch.chdir(Path("elsewhere").mkdir() or "elsewhere")
    line = "recommend --settings ../week.toml --json --no-wide"
    result = command(line)
    assert len(result["pull"]) == 7 and len(result["arms"]) == 62
    assert len(command(line, "--budget", "3")["pull"]) == 3
    assert Path("../results/recommendation.html").exists()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("colldown = 2", "did you mean 'cooldown'"),
        ("cooldown = 2.5", "cooldown"),
        ("drift = 'no'", "true or false"),
        ("see = ['all', 'pulled']", "one value"),
        ("cooldown: 2", "not TOML"),
        ("[fit]\nbudget = 3", "no flag of fit"),
        ("max_wait = 3\nmax-wait = 4", "twice"),
    ],
)
def test_bad_settings(command, programme, line, cause):
    Path("week.toml").write_text(SETTINGS + line)
    assert cause in week(command, "recommend", status=2).err
