import io
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from oracles import NAN

import tsrmab_ppl as tp
from tsrmab_ppl.io.files import tables

NAMES = ("007", "Café", "NA")
EXPECTED = np.array([[1, 0, NAN], [NAN, 1, 1], [NAN] * 3, [0, NAN, 1], [1, 0, 0]])
DAYS = [date(2024, 1, 29) + timedelta(days) for days in range(5)]


def rows(form, rounds=range(1, 6), labels=("0", "1"), blank=""):
    def cell(value):
        return blank if np.isnan(value) else labels[int(value)]

    kept = [
        (str(r), row) for r, row in zip(rounds, EXPECTED, strict=True) if not np.isnan(row).all()
    ]
    if form == "wide":
        return [["round", *NAMES]] + [[r, *map(cell, row)] for r, row in kept]
    pulls = [[r, name, cell(x)] for r, row in kept for name, x in zip(NAMES, row, strict=True)]
    return [["round", "arm", "reward"], *pulls]


def text(table, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in table)


def assert_clean(history):
    assert history.arm_names == NAMES
    assert np.array_equal(history.rewards, EXPECTED[None], equal_nan=True)


def saved(table, write):
    file = io.BytesIO()
    frame = pd.DataFrame(table[1:], columns=table[0])
    for name in frame.columns.difference(["arm"]):
        frame[name] = pd.to_numeric(frame[name])
    write(frame, file)
    return file.getvalue()


WAYS = {
    "clean": text,
    "byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, "\t", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda t: text(t).encode("utf-16-be"),
    "code page": lambda t: text(t).encode("cp1252"),
    "decomposed accents": lambda t: text(t).replace("é", "e\u0301"),
    "semicolons": lambda t: text(t, ";"),
    "declared separator": lambda t: "sep=;\n" + text(t, ";"),
    "tabs": lambda t: text(t, "\t"),
    "crlf": lambda t: text(t, end="\r\n"),
    "cr": lambda t: text(t, end="\r"),
    "no final line end": lambda t: text(t).rstrip(),
    "case": lambda t: text(t).replace("round", "ROUND").replace("reward", "Reward"),
    "spaces": lambda t: text(t, " , ", "\u00a0\n"),
    "quotes": lambda t: text([[f'"{cell}"' for cell in row] for row in t], ", "),
    "title": lambda t: "Weekly checks, north\n\n" + text(t),
    "padded title": lambda t: text([["Checks"] + [""] * (len(t[0]) - 1), *t]),
    "empty rows": lambda t: "\n" + text(t, end="\n\n,,\n"),
    "trailing separators": lambda t: text(t, end=",,\n"),
    "empty first column": lambda t: text([["", *row] for row in t]),
    "index column": lambda t: text([[str(i - 1) if i else "", *row] for i, row in enumerate(t)]),
    "rows reversed": lambda t: text([t[0], *t[:0:-1]]),
    "xlsx": lambda t: saved(t, lambda frame, file: frame.to_excel(file, startrow=2)),
    "parquet": lambda t: saved(t, pd.DataFrame.to_parquet),
}
both_forms = pytest.mark.parametrize("form", ["long", "wide"])


@both_forms
@pytest.mark.parametrize("way", WAYS)
def test_ways_of_saving(read, form, way):
    assert_clean(read(WAYS[way](rows(form))))


@both_forms
@pytest.mark.parametrize(
    "labels", [("0.0", "1.0"), ("0,0", "1,0"), ("FALSE", "TRUE"), ("No", "yes"), ("n", "Y")]
)
@pytest.mark.parametrize("blank", ["", "NA", "#N/A"])
def test_spellings_of_rewards(read, form, labels, blank):
    assert_clean(read(text(rows(form, labels=labels, blank=blank), ";")))


@both_forms
@pytest.mark.parametrize(
    ("labels", "good"), [(("busy", "Idle"), "idle"), (("none", "rain"), "rain"), (("1", "0"), 0)]
)
def test_other_labels(read, form, labels, good):
    assert_clean(read(text(rows(form, labels=labels)), good=good))


@both_forms
@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%Y%m%d", "%d %b %Y",
     "%B %d, %Y", "%d-%b-%y", "%Y-%m-%d 00:00:00", "%Y-%m-%dT09:30:00Z", "%d/%m/%Y 08:00"],
)  # fmt: skip
def test_spellings_of_dates(read, form, spelling):
    assert_clean(read(text(rows(form, [day.strftime(spelling) for day in DAYS]), ";")))


@pytest.mark.parametrize(
    ("rounds", "options", "step"),
    [
        (range(-2, 3), {}, "1"),
        (["998", "999", "", "1,001", "1,002"], {}, "1"),
        (["1.0", "2.0", "", "4.0", "5.0"], {}, "1"),
        (range(100, 150, 10), {"step": 10}, "10"),
        (pd.date_range("2024-01-03", periods=5, freq="7D").date, {}, "1 week"),
        (pd.date_range("2024-01-31", periods=5, freq="ME").date, {}, "1 month"),
        (["2023-11", "2023-12", "", "2024-02", "2024-03"], {}, "1 month"),
        (["Nov 2023", "Dec 2023", "", "Feb 2024", "Mar 2024"], {}, "1 month"),
        (pd.date_range("2024-03-29", periods=5, tz="Europe/Paris"), {}, "1 day"),
        (pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Paris"), {}, "1 hour"),
        ([datetime(2024, 1, d, 15 - d, d * d) for d in range(1, 6)], {"step": "day"}, "1 day"),
        (pd.date_range("2024-01-03", periods=5, freq="14D").date, {"step": "2 weeks"}, "2 weeks"),
        ([f"0{d}/02/2024" for d in range(1, 6)], {"date_order": "dmy"}, "1 day"),
        ([f"0{d}/02/2024" for d in range(1, 6)], {"date_order": "mdy"}, "1 month"),
    ],
)
def test_steps(read, rounds, options, step):
    history = read(text(rows("long", rounds), ";"), **options)
    assert_clean(history)
    assert f"step {step};" in history.notes[0]


def test_columns_in_any_order_under_usual_or_given_names(read):
    table = [[row[2], "a remark", row[0], row[1]] for row in rows("long")]
    assert_clean(read(text([["Outcome", "note", "Day", "Patient ID"], *table[1:]])))
    assert_clean(read(text([["a", "b", "c", "d"], *table[1:]]), reward="a", round="c", arm="d"))


def test_data_frames():
    wide = pd.DataFrame(EXPECTED, columns=NAMES)
    dated = wide.set_axis(pd.to_datetime(DAYS))
    long = dated.rename_axis(index="date", columns="arm").stack().rename("reward")
    for frame in (
        wide,
        dated,
        dated.reset_index(),
        wide.astype("boolean"),
        long.to_frame(),
        long.reset_index(),
    ):
        assert_clean(tp.read_log(frame))


def test_what_was_understood(read):
    note = read(text(rows("long")), episode_length=2).notes[0]
    assert "long form" in note
    assert "3 arms; 3 episodes of 2 rounds, from 1 to 5, step 1; 9 pulls and 3 blanks" in note


@pytest.mark.parametrize(
    ("rounds", "length"), [((1, 3, 1, 2), None), ((1, 3, 4, 5), None), ((1, 3, 4, 5), 3)]
)
def test_episode_column_with_rounds_that_restart_or_run_on(read, rounds, length):
    pulls = zip(("9", "9", "10", "10"), map(str, rounds), "aaaa", "1001", strict=True)
    history = read(text([["episode", "round", "arm", "reward"], *pulls]), episode_length=length)
    assert np.array_equal(history.rewards[..., 0], [[1, NAN, 0], [0, 1, NAN]], equal_nan=True)
    assert history.elapsed == 2


@pytest.mark.parametrize(
    "labels",
    [("1", "1.0", "02", "\N{FULLWIDTH DIGIT TWO}"), ("Week A", "week  a", "week B", "WEEK B")],
)
def test_spellings_of_an_episode_are_one_episode(read, labels):
    pulls = zip(labels, "1312", "aaaa", "1001", strict=True)
    history = read(text([["episode", "round", "arm", "reward"], *pulls]))
    assert np.array_equal(history.rewards[..., 0], [[1, NAN, 0], [0, 1, NAN]], equal_nan=True)


@pytest.mark.parametrize(("usual", "stray"), [("1", "#DIV/0!"), ("1", "NaN"), ("spring", "n/a")])
def test_a_stray_label_is_not_an_episode(read, usual, stray):
    with pytest.raises(ValueError, match=f"line 3: '{stray}' in column 'episode'"):
        read(f"episode,round,arm,reward\n{usual},1,a,1\n{stray},2,a,0\n{usual},3,a,0\n")


def test_names_that_may_be_slips_stay_apart_with_a_note(read):
    history = read("round,arm,reward\n1,Café,1\n2,cafe.,0\n3,bar,1\n4,\uff42ar,1\n")
    assert history.arm_names == ("bar", "cafe.", "Café")
    assert "separate arms: 'cafe.' and 'Café'" in history.notes[-1]


def test_repeats_count_once_and_spellings_merge_with_notes(read):
    history = read(text([*rows("long"), ["1", "007", "1"]]).replace("5,Café", "5,CAFÉ"))
    assert_clean(history)
    assert (
        "'CAFÉ' = 'Café'" in history.notes[1]
        and "once: 1, the first on line 14" in history.notes[2]
    )
    assert read("round,arm,reward\n1,a,1\n1,A,0\n").arm_names == ("A", "a")


def test_a_round_of_a_billion_costs_nothing(read):
    history = read("round,arm,reward\n1,a,1\n1000000000,a,0\n")
    assert tp.log_likelihood(tp.Arms(0.1, 0.7), history) == pytest.approx([np.log(0.25 * 0.75)])
    with pytest.raises(ValueError, match="limit"):
        tp.infer(history, tp.GridPrior()).hidden_states()


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(tables.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="limit is 1,000,000,000"):
        tp.read_log(tmp_path / "huge.csv")


HEAD = "round,arm,reward\n"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (HEAD + "1,a,1\n2,a,2\n", {}, "line 3: '2' in column 'reward' is not a reward"),
        ("Title\n\nday,a,b\n1,1,0\n\n2,1,0.4\n", {}, "line 6: '0.4' in column 'b'"),
        (HEAD + '1,"a\nb",1\n2,a,7\n', {}, "line 4: '7'"),
        (HEAD + "1,a,1\n2,a,1\n1,a,0\n", {}, "line 4: this row disagrees with line 2.*'a'"),
        (HEAD + "01/02/2024,a,1\n02/02/2024,a,1\n", {}, "line 2.*ambiguous.*--date-order"),
        (HEAD + "13/02/2024,a,1\n14/02/2024,a,1\n02/15/2024,a,1\n", {}, "line 4.*not a whole date"),
        (HEAD + "2024-02-28,a,1\n2024-02-30,a,1\n", {}, "line 3.*not a whole date"),
        (HEAD + "Jan 5,a,1\n", {}, "line 2.*not a whole date"),
        (HEAD + "2024-01-01 09:00,a,1\n2024-01-02 09:07,a,1\n", {}, "line 3.*--step day"),
        (HEAD + "1,a,1\n2.5,a,1\n", {}, "line 3.*not a whole number"),
        (HEAD + "1,a,1\nTotal,a,1\n", {}, "line 3: 'Total'"),
        (HEAD + "1,a,1\n1e30,a,1\n", {}, "line 3.*largest round"),
        (HEAD + "1,a,1\n4,a,1\n", {"step": 2}, "line 3.*steps of 2"),
        (HEAD + "1,a,1\n,a,1\n", {}, "line 3.*'round' is blank"),
        (HEAD + "1,a,1\n2,,1\n", {}, "line 3.*'arm' is blank"),
        (HEAD + "1,a,1\n2,a,1,0\n", {}, "line 3.*4 cells"),
        (HEAD + '1,a,1\n2,"a,1\n3,a,1\n', {}, "line 3: a quote is never closed"),
        (HEAD + "1,a,up\n2,a,down\n3,a,down\n4,a,odd\n", {"good": "up"}, "line 5.*third label"),
        (HEAD + "1,a,up\n2,a,down\n", {"good": "upp"}, "--good is 'upp'"),
        (HEAD + "1,a,1\n", {"arm": "who"}, "no column 'who'"),
        (
            "episode," + HEAD + "1,1,a,1\n1,9,a,1\n2,1,a,1\n",
            {"episode_length": 5},
            "line 3.*length 5",
        ),
        ("round,patient,took\n1,0,1\n2,1,1\n", {}, "name it with --reward"),
        (
            "date,time,arm,reward\n2024-01-01,2024-02-01 09:10,a,1\n",
            {},
            "'date' and 'time'.*--round",
        ),
        ("round,a,a\n1,1,0\n", {}, "2 columns are named 'a'"),
        ("1,1,0\n2,0,1\n", {}, "line 1.*add a header"),
        (HEAD, {}, "no rounds"),
        ("", {}, "is empty"),
        ("round arm reward\n1 a 1\n", {}, "one column"),
        (b"PAR1 and nothing else", {}, "damaged Parquet"),
        (b"PK\x03\x04 and nothing else", {}, "damaged"),
        (HEAD.encode() + b"1,\x81,1\n", {}, "line 2.*--encoding"),
    ],
)
def test_what_is_wrong_is_named_with_its_place(read, content, options, message):
    with pytest.raises(ValueError, match=rf"log\.csv.*{message}"):
        read(content, **options)


def test_episodes_named_in_words_follow_the_file(read):
    history = read("episode,round,arm,reward\nspring,1,a,1\nspring,2,a,1\nautumn,1,a,0\n")
    assert np.array_equal(history.rewards[..., 0], [[1, 1], [0, NAN]], equal_nan=True)
    assert history.elapsed == 1 and "latest episode is taken to be 'autumn'" in history.notes[1]


def one_arm_at(rounds):
    return text([["round", "a"], *([str(round_), "1"] for round_ in rounds)])


def test_a_doubtful_step_must_be_given(read):
    months = one_arm_at([202511, 202512, 202601, 202602])
    with pytest.raises(ValueError, match="year with a month or week"):
        read(months)
    assert read(months, step=1).n_pulls == 4


@pytest.mark.parametrize(
    ("content", "options", "note"),
    [
        (one_arm_at([*range(0, 84, 7), 85]), {}, "Most gaps are multiples of 7"),
        (one_arm_at([*range(2001, 2012), 2102]), {}, "from 2011 to 2102 is over half"),
        ("round,arm,visited,reward\n1,a,0,0\n", {}, "Columns ignored: 'visited'"),
        ("round,a,remarks\n1,1,\n", {}, "no reading: 'remarks'"),
        ("round,a\n1,ok\n2,unknown\n", {"good": "ok"}, "'unknown' as bad"),
    ],
)
def test_likely_slips_get_a_note(read, content, options, note):
    assert note in " ".join(read(content, **options).notes)


def test_a_new_arm_is_not_another_spelling_of_an_old_one(read):
    assert read("round,north\n1,1\n", new_arms=["North", "south"]).arm_names == ("north", "south")


def test_an_id_that_a_spreadsheet_spoilt_gets_a_note(read):
    history = read("round,arm,reward\n1,a,1\n1,1.2E+11,0\n2,a,0\n2,1.2E+11,1\n")
    assert any("spoilt ids: '1.2E+11'" in note for note in history.notes)
