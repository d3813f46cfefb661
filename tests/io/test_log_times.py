"""The rhythm of a log, and time as people and programs write it."""

import numpy as np
import pandas as pd
import pytest

import tsrmab_ppl as tp

SITES = ("alder", "birch", "cedar")
PANEL = np.array(
    [[0, 0, 0, 0, 1, 1, 1, 1, 1], [1, 0, 1, 0, 1, 0, 1, 0, 0], [1, 1, 1, 0, 0, 1, 1, 0, 0]]
).T
START = pd.Timestamp("2026-01-05")
JITTER = np.random.default_rng(0).uniform(-1, 1, PANEL.shape)


def panel_at(time, **options):
    """The panel, with round t of arm k stamped `time(t, k)`."""
    rows = [(time(t, k), SITES[k], x) for (t, k), x in np.ndenumerate(PANEL)]
    return tp.read_log(pd.DataFrame(rows, columns=["time", "site", "outcome"]), **options)


def after(seconds):
    return START + pd.Timedelta(seconds=round(seconds))


def rounds(times, **options):
    frame = pd.DataFrame({"time": times, "arm": "a", "reward": np.arange(len(times)) % 2})
    return tp.read_log(frame, **options).pulls.round.tolist()


def notes(history):
    return " ".join(history.notes[1:])


HOURLY = {
    "stamped a second apart": lambda t, k: after(3600 * t + k),
    "seven minutes apart": lambda t, k: after(3600 * t + 420 * k),
    "either side of the hour": lambda t, k: after(3600 * t + 300 * JITTER[t, k]),
    "a job that drifts": lambda t, k: after(3675 * t + 5 * k),
    "spread over the hour": lambda t, k: after(3600 * t + (0, 1000, 2100)[k] + 20 * JITTER[t, k]),
    "Unix seconds": lambda t, k: 1767225600 + 3600 * t + round(5 * JITTER[t, k]),
    "Unix fractions": lambda t, k: 1767225600 + 3600 * t + 5 * JITTER[t, k],
    "Unix milliseconds": lambda t, k: (1767225600 + 3600 * t) * 10**3 + 17 * k,
    "Unix nanoseconds": lambda t, k: (1767225600 + 3600 * t + k) * 10**9 + 12345,
}


@pytest.mark.parametrize("way", HOURLY)
def test_hourly_checks_are_read_by_the_hour(way):
    history = panel_at(HOURLY[way])
    assert np.array_equal(history.rewards[0], PANEL)
    assert "step 1 hour;" in history.notes[0] and "--step hour" in notes(history)
    assert np.array_equal(panel_at(HOURLY[way], step="hour").rewards[0], PANEL)


def test_sites_stamped_a_second_apart_get_the_right_advice():
    posterior = tp.infer(panel_at(HOURLY["stamped a second apart"]), tp.BetaPrior(), "quadrature")
    assert posterior.mean().p11[0] == pytest.approx(0.76, abs=0.01)
    assert tp.recommend(posterior, 1).index[0] == "alder"


@pytest.mark.parametrize(
    ("time", "step"),
    [
        (lambda t, k: after(86400 * t + 3600 * (13 + 4 * JITTER[t, k])), "1 day"),
        (lambda t, k: after(86400 * t + 3600 * (11 - (t == 3))), "1 day"),
        (lambda t, k: after(5400 * t + 30 * JITTER[t, k]), "90 minutes"),
        (lambda t, k: START + pd.Timedelta(days=7 * t + (t == 3) - (t + k == 6)), "1 week"),
        (lambda t, k: after(k + 60 * t) + pd.DateOffset(months=t), "1 month"),
        (lambda t, k: f"{after(3600 * (t + 20)):%Y%m%d%H}", "1 hour"),
    ],
)
def test_other_rhythms(time, step):
    history = panel_at(time)
    assert np.array_equal(history.rewards[0], PANEL) and f"step {step};" in history.notes[0]


@pytest.mark.parametrize(
    ("time", "step"),
    [
        (lambda t, k: START + pd.Timedelta(days=7 * t + k), "week"),
        (lambda t, k: START + pd.Timedelta(days=7 * t + 1 + 2 * k + round(JITTER[t, k])), "week"),
        (lambda t, k: START + pd.DateOffset(months=t, days=11 * k), "month"),
        (lambda t, k: after(3600 * t + 1200 * k), "hour"),
        (lambda t, k: 60 * t + k, "60"),
    ],
)
def test_where_each_arm_has_its_own_day_the_other_step_is_named(time, step):
    assert f"give --step {step}." in notes(panel_at(time))
    assert np.array_equal(panel_at(time, step=step).rewards[0], PANEL)


def test_a_policy_that_pulls_one_arm_an_hour_is_not_read_by_the_day():
    rng = np.random.default_rng(0)
    hour = np.array([24 * day + h for day in range(20) for h in range(9, 17)])
    times = [after(3600 * h + rng.integers(40)) for h in hour]
    frame = pd.DataFrame({"time": times, "arm": rng.integers(12, size=len(hour)), "reward": 1})
    assert sorted(tp.read_log(frame).pulls.round) == list(hour - 9)


def test_a_retry_counts_once_and_does_not_set_the_step():
    times = [after(s) for s in (*range(0, 43200, 3600), 3602)]
    history = tp.read_log(pd.DataFrame({"time": times, "arm": "a", "reward": 1}))
    assert history.pulls.round.tolist() == list(range(12)) and "counted once" in notes(history)


@pytest.mark.parametrize("start", ["2026-03-28", "2026-10-24"])
@pytest.mark.parametrize("step", [None, "6 hours"])
@pytest.mark.parametrize("zone", ["Europe/London", "UTC"])
def test_a_schedule_on_the_local_clock_across_a_change(start, step, zone):
    times = pd.date_range(start, periods=10, freq="6h").tz_localize("Europe/London")
    assert rounds(times.tz_convert(zone), step=step) == list(range(10))


@pytest.mark.parametrize("start", ["2026-03-28 21:00", "2026-10-24 21:00"])
def test_local_times_that_hide_a_clock_change_get_a_note(start):
    times = pd.date_range(start, periods=10, freq="h", tz="Europe/Paris").tz_localize(None)
    history = tp.read_log(pd.DataFrame({"time": times, "arm": "a", "reward": 1}))
    assert "If the clocks changed" in notes(history)


UNEVEN = pd.to_datetime([f"2026-03-02 {time}" for time in ("09:40", "10:10", "11:45", "12:05")])


@pytest.mark.parametrize(
    ("times", "options"),
    [
        ([f"2026-01-05 {t}" for t in ("00:00:01", "00:59:59", "02:00:00", "03:00:01")],
         {"step": "hour"}),
        (UNEVEN, {"step": "hour"}),
        (UNEVEN.tz_localize("Asia/Kolkata"), {"step": "hour"}),
        (["2026-03-01", "2026-03-09", "2026-03-15", "2026-03-22"], {"step": "week"}),
        (["26-Mar-01", "26-Mar-02", "26-Mar-03", "26-Mar-04"], {"date_order": "ymd"}),
        (["30-Dec-75", "31-Dec-75", "01-Jan-76", "02-Jan-76"], {}),
        (["30/12/68", "31/12/68", "01/01/69", "02/01/69"], {}),
        (["Dec 30, 99", "Dec 31, 99", "Jan 1, 00", "Jan 2, 00"], {}),
        ([f"Mon Mar 0{d} 2026 0{h}:00:00 GMT-0500 (EST)" for d, h in ("22", "39", "43", "59")],
         {"step": "day"}),
        ([f"2026-03-29 0{h}:00 UTC+0{zone}:00" for h, zone in ("01", "11", "32", "42")], {}),
        ([f"2026-03-0{d} 9:00:00 {half}M -05:00" for d, half in ("2P", "3A", "4P", "5A")],
         {"step": "day"}),
        ([f"2.3.2026 10.{minute}" for minute in ("00", "15", "30", "45")], {"date_order": "dmy"}),
        (["2025-W51", "2025-W52", "2026-W01", "2026-W02"], {}),
        (["2026W52", "2026W53", "2027W01", "2027W02"], {}),
        (["2025-Q3", "2025-Q4", "2026-Q1", "Q2 2026"], {}),
        ([0, 3601, 7199, 10800], {"step": 3600}),
    ],
)  # fmt: skip
def test_four_rounds_in_a_row(times, options):
    assert rounds(times, **options) == [0, 1, 2, 3]


def test_two_centuries_by_the_second():
    times = ["1900-01-01 00:00:00", "2100-01-01 00:00:01"]
    assert rounds(times, step="second") == [0, 73049 * 86400 + 1]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2025-W52", "2025-W53"], "not an ISO week of that year"),
        (["26-Mar-01", "26-Mar-02"], "--date-order ymd"),
        (["26/03/13", "26/03/14"], "--date-order ymd"),
    ],
)
def test_doubtful_dates_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        rounds(times)


@pytest.mark.parametrize("form", ["long", "wide"])
@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("year,period", "2025,11 2025,12 2026,1 2026,3", [0, 1, 2, 4]),
        ("year,period", "2024,4 2025,1 2025,4 2026,2", [0, 1, 4, 6]),
        ("week,day", "1,6 1,7 2,1 3,2", [0, 1, 2, 10]),
        ("year,month", "2025,10 2025,11 2026,1 2026,2", [0, 1, 3, 4]),
        ("Month,Year", "Nov,2025 Dec,2025 Jan,2026 Feb,2026", [0, 1, 2, 3]),
        ("year,week", "2026,51 2026,52 2027,1 2027,2", [0, 1, 3, 4]),
        ("iso_year,iso_week", "2026,W52 2026,W53 2027,W01 2027,W02", [0, 1, 2, 3]),
        ("year,quarter", "2025,Q3 2025,Q4 2026,Q1 2026,Q3", [0, 1, 2, 4]),
        ("year,month,day", "2024,2,28 2024,2,29 2024,3,1 2024,3,3", [0, 1, 2, 4]),
        ("date,time", "2026-03-02,09:00 2026-03-02,10:00 2026-03-03,09:00", [0, 1, 24]),
        ("date,time", "2026-03-02,2300 2026-03-02,2330 2026-03-03,0030", [0, 1, 3]),
        ("date,hour", "2026-03-02,22 2026-03-02,23 2026-03-03,0", [0, 1, 2]),
        ("day,slot", "1,2 1,3 2,1 3,1", [0, 1, 2, 5]),
        ("year,round", "2025,51 2025,52 2026,53 2026,55", [0, 1, 2, 4]),
        ("date,week", "2026-03-02,10 2026-03-03,10 2026-03-09,11", [0, 1, 7]),
    ],
)
def test_time_in_several_columns(read, form, header, times, expected):
    columns, arm = ("site,outcome", "alder,") if form == "long" else ("alder", "")
    rows = [f"{time},{arm}{i % 2}\n" for i, time in enumerate(times.split())]
    history = read(f"{header},{columns}\n{''.join(rows)}")
    assert history.pulls.round.tolist() == expected and history.arm_names == ("alder",)
    assert history.pulls.reward.tolist() == [0, 1, 0, 1][: len(rows)]


def test_named_columns_give_the_time_and_a_year_of_birth_does_not(read):
    log = "term,lesson,arm,reward\n1,1,a,1\n1,2,a,0\n2,1,a,1\n"
    for names in ("term,lesson", ["term", "lesson"]):
        assert read(log, round=names).pulls.round.tolist() == [0, 1, 2]
    born = read("year,round,arm,reward\n1980,1,a,1\n1980,2,a,0\n1990,1,b,1\n")
    assert born.shape == (1, 2, 2) and "Columns ignored: 'year'" in notes(born)


def test_a_mistyped_year_is_refused_and_not_ignored(read):
    log = "year,period,arm,reward\n2025,3,a,1\n2025,4,a,1\n2026,1,a,0\n2O27,2,a,0\n"
    with pytest.raises(ValueError, match="line 5: '2O27' in column 'year'"):
        read(log)
