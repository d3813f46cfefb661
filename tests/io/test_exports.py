"""The logs and rosters that programmes export, and the advice that `tsrmab` gives on them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import tsrmab_ppl as tp
from tsrmab_ppl.cli import app

MEMBERS, WEEKS = list("abcdef"), pd.date_range("2025-11-20", periods=10, freq="7D")  # Thursdays.
STATES = np.random.default_rng(0).integers(2, size=(len(WEEKS), len(MEMBERS)))
CALLS = np.array([[k // 2 == t % 3 for k in range(6)] for t in range(len(WEEKS))])
CALLS[-1] = False
LOG = pd.MultiIndex.from_product([WEEKS, MEMBERS], names=["date", "member"]).to_frame(False)
LOG = LOG.assign(engaged=STATES.ravel(), called=np.where(CALLS.ravel(), "yes", "no"))
IS_CALL = LOG["called"] == "yes"
ROSTER = pd.DataFrame({"member": MEMBERS, "age": [31, 45, 28, 52, 39, 60]})


def csv(frame):
    return frame.to_csv(index=False)


def assert_panel(history, note=""):
    assert history.arm_names == tuple(MEMBERS)
    assert np.array_equal(history.rewards[0], STATES) and np.array_equal(history.pulled[0], CALLS)
    assert note in " ".join(history.notes)


def with_calls_as_rows(days_later, beside_readings=""):
    calls = LOG[IS_CALL].assign(engaged=None)
    calls["date"] += pd.to_timedelta(np.resize(days_later, len(calls)), "D")
    return pd.concat([calls, LOG.assign(called=beside_readings)])


@pytest.mark.parametrize("step", [None, "week"])
@pytest.mark.parametrize("beside_readings", ["", "no"])
@pytest.mark.parametrize("days_later", [[0], [2], [1, 6, 4], [0.4, 6.9]])
def test_a_call_counts_in_the_round_in_which_it_falls(read, days_later, beside_readings, step):
    log = csv(with_calls_as_rows(days_later, beside_readings))
    assert_panel(read(log, action="called", step=step), "step 1 week")


def test_calls_follow_their_own_members_reading():
    """Each member is read on a weekday of their own, and called five days later."""
    log = with_calls_as_rows([5])
    log["date"] += pd.to_timedelta(log["member"].map(MEMBERS.index) - 3, "D")
    assert_panel(tp.read_log(log, action="called", step="week"))


def test_calls_before_the_first_reading_and_in_a_week_without_one(read):
    rows = ["2025-12-31,a,,yes", "2026-01-05,a,1,", "2026-01-12,a,0,", "2026-01-21,a,,yes"]
    history = read("\n".join(["date,id,state,call", *rows, "2026-01-26,a,1,"]), action="call")
    assert history.pulled.ravel().tolist() == [True, False, False, True, False]
    assert history.calendar([0, 4]) == ["2025-12-29", "2026-01-26"]


def test_a_daily_panel_with_weekly_readings_stays_daily(read):
    days = pd.date_range("2026-01-05", periods=22)
    log = pd.DataFrame({"date": days, "id": "a", "call": np.arange(22) % 3 == 1})
    log["state"] = np.where(days.day_of_week == 0, 1, np.nan)
    assert read(csv(log), action="call").shape == (1, 22, 1)


@pytest.mark.parametrize(
    ("dates", "first"),
    [
        ((LOG["date"] - pd.Timestamp("1899-12-30")).dt.days, "2025-11-20"),
        ((LOG["date"] - pd.Timestamp("1899-12-30")).dt.days + 0.375, "2025-11-20"),
        (LOG["date"].dt.strftime("%GW%V"), "2025-11-17"),
        (LOG["date"].dt.strftime("Week %V %G"), "2025-11-17"),
        # 2025 has 53 weeks that open on Sunday.
        (np.repeat([*(f"2025SunW{w}" for w in range(47, 54)), *("2026SunW" + w for w in "123")], 6),
         "2025-11-16"),
    ],
)  # fmt: skip
def test_day_numbers_and_week_codes(read, dates, first):
    history = read(csv(LOG.assign(date=dates)), action="called")
    assert_panel(history)
    assert history.calendar([0]) == [first]


def test_large_round_numbers_are_not_dates(read):
    assert read("round,a\n46027,1\n46034,0\n").shape == (1, 8, 1)


def test_labelled_actions(read):
    labels = np.where(IS_CALL, np.resize(["Reached", "voice  mail"], len(LOG)), "no answer")
    log = csv(LOG.assign(called=labels))
    for pull in (["reached", "VOICE MAIL"], "reached,voice mail"):
        assert_panel(read(log, action="called", pull=pull), "'no answer' as none")
    for options, cause in [
        ({"action": "called"}, "--pull"),
        ({"action": "called", "pull": "raeched"}, "but the actions are"),
        ({"pull": "reached"}, "needs --action"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read(log, **options)


@pytest.mark.parametrize(
    ("good", "values"),
    [(">=30", (29.5, 30)), (">30", (30, 31)), ("< 1,000", ("1,200", 950)), ("<=0", (2, -3))],
)
def test_a_threshold_on_a_measurement(read, good, values):
    log = LOG.drop(columns="engaged").assign(seconds=np.array(values, object)[LOG["engaged"]])
    assert_panel(read(csv(log), action="called", good=good), f"{STATES.sum()} of 60 readings")
    with pytest.raises(ValueError, match="--good '>=30'"):
        read(csv(log), action="called")


def test_what_a_threshold_cannot_judge_is_named(read):
    log = "round,a\n1,12\n2,40\n3,33\n4,{}\n"
    with pytest.raises(ValueError, match=r"line 5: 'refused'.*--missing 'refused'"):
        read(log.format("refused"), good=">30")
    assert "--missing=999" in read(log.format(999), good=">30").notes[1]
    assert read(log.format(999), good=">30", missing=999).n_pulls == 3
    assert read("round,a\n1,>=30\n2,<30\n", good=">=30").rewards.ravel().tolist() == [1, 0]


def test_several_labels_for_a_state(read):
    words = np.array([["low", "none at all"], ["high", "medium"]])
    log = LOG.assign(engaged=words[LOG["engaged"], np.arange(len(LOG)) % 2])
    assert_panel(read(csv(log), action="called", good=["high", "Medium"]), "'low'")
    log["engaged"] = log["engaged"].replace("medium", "high")
    with pytest.raises(ValueError, match="--bad"):
        read(csv(log), action="called", good="high")
    assert_panel(read(csv(log), action="called", good="high", bad=["low", "none at all"]))


@pytest.mark.parametrize(
    ("decoy", "note"),
    [
        ({"id": np.arange(len(LOG))}, "'id' never repeats"),
        ({"subject": [f"r{k * 7919 % 1000}" for k in range(len(LOG))]}, "'subject' never repeats"),
        ({"site": np.resize(["north", "south"], len(LOG))}, "'site' repeats within a round"),
        ({"outcome": np.where(IS_CALL, 1 - LOG["engaged"], None)}, "'outcome' is filled only on"),
        ({"result": np.where(IS_CALL, "busy", "")}, "'result' is filled only on calls"),
    ],
)
def test_a_column_is_judged_by_its_content(read, decoy, note):
    assert_panel(read(csv(pd.DataFrame(decoy).join(LOG)), action="called"), note)


@pytest.mark.parametrize(
    ("log", "flag"),
    [
        (LOG.assign(outcome=IS_CALL), "choose with --reward"),
        (LOG.assign(outcome=IS_CALL[IS_CALL]).rename(columns={"engaged": "tuned"}), "--reward"),
        (LOG.assign(id=range(len(LOG))).rename(columns={"member": "who"}), "--arm 'who'"),
        (LOG.assign(user=np.arange(len(LOG)) % 7), "choose with --arm"),
    ],
)
def test_if_two_columns_are_plausible_the_user_is_asked(read, log, flag):
    with pytest.raises(ValueError, match=flag):
        read(csv(log), action="called")


@pytest.fixture
def tsrmab(tmp_path, monkeypatch):
    """The JSON of a command on a log and perhaps a roster, with what it said under "said"."""
    monkeypatch.chdir(tmp_path)

    def run(flags="", log=LOG, roster=None, command="recommend --budget 2 --earn all"):
        Path("log.csv").write_text(csv(log))
        if roster is not None:
            Path("roster.csv").write_text(roster if isinstance(roster, str) else csv(roster))
            flags += " --roster roster.csv"
        line = f"{command} log.csv --action called --prior persistent --no-noisy --json {flags}"
        result = CliRunner().invoke(app, line, catch_exceptions=False)
        return json.loads(result.stdout) | {"said": result.stderr}

    return run


def members(result):
    return sorted(row["arm"] for row in result["arms"])


def test_a_plain_log_gets_few_notes_and_no_warning(tsrmab):
    result = tsrmab()
    assert result["round"] == "2026-01-22" and "being decided is 2026-01-22" in result["said"]
    assert result["warnings"] == [] and len(result["said"].splitlines()) <= 4


FUTURE = LOG[-12:].assign(date=LOG["date"] + pd.Timedelta(weeks=2), engaged=None, called=None)
DOUBTS = [
    (pd.concat([LOG, FUTURE]), "--earn all", "2026-02-12", "ends with 2 empty rounds"),
    (LOG.assign(called=IS_CALL & (LOG["date"] < WEEKS[-2])), "--earn all", "2026-01-22",
     "no calls in 2026-01-15"),
    (LOG.assign(called=IS_CALL & (LOG["date"] < WEEKS[-3])), "--earn all", "2026-01-22",
     "no calls from 2026-01-08 to 2026-01-15"),
    (LOG, "", "2026-01-22", "--earn all"),
]  # fmt: skip


@pytest.mark.filterwarnings("always:Th(e|is) log")
@pytest.mark.parametrize("command", ["recommend --budget 2", "forecast --budget 2 --rounds 1"])
@pytest.mark.parametrize(("log", "flags", "decided", "doubt"), DOUBTS)
def test_doubtful_advice_comes_with_a_warning(tsrmab, command, log, flags, decided, doubt):
    result = tsrmab(f"{flags} --out out", log, command=command)
    (warning,) = result["warnings"]
    assert result["round"] == decided and doubt in warning
    assert result["said"].startswith(f"Warning: {warning}")
    if command.startswith("recommend"):
        assert doubt in Path("out/recommendation.html").read_text("utf-8")


def test_the_library_warns_too_and_not_of_calls_in_every_other_week():
    posterior = tp.infer(
        tp.read_log(DOUBTS[1][0], action="called"), tp.GridPrior([0.2, 0.8], None, True)
    )
    with pytest.warns(UserWarning, match="no calls in 2026-01-15"):
        assert tp.recommend(posterior, 1, earn="all").attrs["round"] == "2026-01-22"
    fortnightly = LOG.assign(called=IS_CALL & LOG["date"].isin(WEEKS[1::2]))
    history = tp.read_log(fortnightly, action="called")
    assert len(tp.recommend(tp.infer(history, posterior.prior), 1, earn="all")) == 6


def test_good_can_be_given_twice(tsrmab):
    words = np.where(LOG["engaged"], np.resize(["high", "medium"], len(LOG)), "low")
    assert (
        tsrmab("--good high --good medium", LOG.assign(engaged=words))["arms"] == tsrmab()["arms"]
    )


@pytest.mark.parametrize(
    ("name", "flag", "barred", "free"),
    [("do_not_call", "--unavailable", "yes", "no"), ("Opted out", "--unavailable", "X", ""),
     ("consent", "--available", "FALSE", "TRUE")],
)  # fmt: skip
def test_who_may_not_be_called(tsrmab, name, flag, barred, free):
    first = tsrmab()["pull"][0]
    roster = ROSTER.assign(**{name: np.where(ROSTER["member"] == first, barred, free)})
    result = tsrmab(f"{flag} '{name}'", roster=roster)
    assert first not in members(result) and len(members(result)) == 5 and not result["warnings"]
    assert "covariates 'age' were" in result["said"]
    (warning,) = tsrmab(roster=roster)["warnings"]
    assert f"{flag} '{name}'" in warning


def test_those_who_may_not_be_called_still_count_in_the_forecast(tsrmab):
    command = "forecast --budget 2 --rounds 3 --earn all"
    barred = tsrmab("--unavailable dnc", roster=ROSTER.assign(dnc="yes"), command=command)
    uncalled = tsrmab(roster=ROSTER, command=command)["forecast"][0]["mean"]
    assert [row["mean"] for row in barred["forecast"]] == [uncalled] * 5


@pytest.mark.parametrize(
    ("flags", "roster", "cause"),
    [
        ("--unavailable dnc", None, "needs --roster"),
        ("--unavailable dnc", ROSTER, "needs one column 'dnc'"),
        ("--available age", ROSTER, "line 2: '31' in column 'age' is neither yes nor no"),
        ("", pd.concat([ROSTER, ROSTER[:1].assign(age=32)]), "disagree on 'age': '31' and '32'"),
        ("--unavailable dnc", pd.concat([ROSTER.assign(dnc=x) for x in "yn"]), "disagree on 'dnc'"),
    ],
)
def test_bad_rosters_are_refused(tsrmab, flags, roster, cause):
    with pytest.raises(ValueError, match=cause):
        tsrmab(flags, roster=roster)


HEADER, *ROWS = csv(ROSTER).splitlines()


@pytest.mark.parametrize(
    "lines",
    [
        [HEADER, "#beneficiary+id,#age", *ROWS],
        [HEADER, ",years", *ROWS],
        [HEADER, "(id),(years)", *ROWS],
        [HEADER, ",-", *ROWS],
        [HEADER, "Member's code,How old are you?", *ROWS[:3], HEADER, *ROWS[3:]],
        [HEADER, *ROWS, "", "", "Active members", "Generated 22/01/2026 09:12", "Confidential"],
        [HEADER, *ROWS, "Page 1 of 1", "Printed by: admin"],
        [HEADER, *ROWS, *ROWS[:2]],
        [f"{HEADER},event", *(f"{r},enrolment" for r in ROWS), *(f"{m},,month 1" for m in MEMBERS)],
        [f"{HEADER},n", *(f"{row},{n}" for n, row in enumerate(ROWS * 2))],
    ],
)
def test_rows_that_are_no_members(tsrmab, lines):
    result = tsrmab(roster="\n".join(lines))
    assert members(result) == MEMBERS and "covariates 'age' were" in result["said"]


def test_newcomers_at_either_end_are_members(tsrmab):
    lines = [HEADER, "y,unknown", *ROWS, "", "z"]
    assert members(tsrmab(roster="\n".join(lines))) == [*MEMBERS, "y", "z"]


@pytest.mark.parametrize(
    ("logged", "listed", "is_one_arm", "note"),
    [
        ("003Hs0001aA{}b", "003Hs0001aA{}B", False, "kept apart"),
        ("xK9{}bQ2wLp", "xk9{}bQ2wLp", False, "kept apart"),
        ("Mum-{}", "MUM-{}", True, "taken as one arm"),
        ("090{}", "90{}", True, "leading zeros"),
        ("90{}", "0090{}", True, "leading zeros"),
    ],
)
def test_ids_that_differ_in_case_or_zeros(tsrmab, logged, listed, is_one_arm, note):
    ids = {member: logged.format(k) for k, member in enumerate(MEMBERS)}
    roster = ROSTER.replace(ids | {"e": listed.format(4)})
    result = tsrmab("--cooldown 2", LOG.replace({"member": ids}), roster)
    assert (members(result) == sorted(ids.values())) == is_one_arm and note in result["said"]
    assert ids["e"] not in result["pull"]  # It was called last week.


def test_lost_zeros_are_not_guessed_where_two_ids_fit(tsrmab):
    ids = dict(zip(MEMBERS, ["07", "007", "1", "2", "3", "4"], strict=True))
    result = tsrmab("", LOG.replace({"member": ids}), "member\n7\n1\n2\n")
    assert members(result) == ["1", "2", "7"] and "kept apart" in result["said"]
