"""Layouts other than plain long and wide form, and what people add around a table."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from oracles import NAN
from pyarrow import parquet

import tsrmab_ppl as tp

PANEL = np.array([[1, 0, 1], [1, NAN, 1], [1, 0, 0], [NAN, 0, 0]])
DAYS = "2026-03-02,2026-03-03,2026-03-04,2026-03-05"
ROWS = ("1,1,1,", "0,,0,0", "1,1,0,0")
WIDE = ["date,a,b,c", "2026-03-02,1,0,1", "2026-03-03,1,,1", "2026-03-04,1,0,0", "2026-03-05,,0,0"]


def assert_panel(history, names="abc", note=""):
    assert history.arm_names == tuple(names)
    assert np.array_equal(history.rewards[0], PANEL, equal_nan=True)
    assert note in " ".join(history.notes)


def across(header, names):
    return "\n".join([header, *(f"{name},{row}" for name, row in zip(names, ROWS, strict=True))])


@pytest.mark.parametrize("names", ["abc", ("101", "102", "103")])
@pytest.mark.parametrize(
    "header",
    [f"pupil,{DAYS}", f",{DAYS}", "id,1,2,3,4", "pupil,Week 9,Week 10,Week 11,Week 12",
     "pupil,Nov 2025,Dec 2025,Jan 2026,Feb 2026", "who,2026-W52,2026-W53,2027-W01,2027-W02"],
)  # fmt: skip
def test_rounds_across_the_top(read, header, names):
    assert_panel(read(across(header, names)), names, "transposed form")


def test_numbers_both_ways_get_a_note_and_a_flag(read):
    log = across("pupil,1,2,3,4", ("101", "102", "103"))
    assert "--transposed" in " ".join(read(log).notes)
    assert_panel(read(log, transposed=True), ("101", "102", "103"))
    assert read(log.replace("pupil", "round")).notes[1:] == ()


def test_a_register_with_other_columns_and_totals(read):
    rows = [f"{name},7B,{row},{row.count('1')}" for name, row in zip("abc", ROWS, strict=True)]
    log = "\n".join([f"name,class,{DAYS},Total", *rows, "Total,,2,2,1,0,5"])
    assert_panel(read(log), note="'class', 'Total'")
    with pytest.raises(ValueError, match="line 3 under '2026-03-02': '7'"):
        read(log.replace("b,7B,0", "b,7B,7"))
    frame = pd.DataFrame(PANEL.T, list("abc"), pd.to_datetime(DAYS.split(",")))
    assert_panel(tp.read_log(frame))


def test_two_columns_name_an_arm(read):
    log = "round,centre,id,reward\n1,north,1,1\n1,south,1,0\n2,north,1,1\n"
    with pytest.raises(ValueError, match="--arm centre,id"):
        read(log)
    assert "--arm centre,id" in " ".join(read(log.replace("1,0", "1,1")).notes)
    for arm in ("centre,id", ["centre", "id"]):
        history = read(log, arm=arm)
        assert history.arm_names == ("north/1", "south/1")
        assert np.array_equal(history.rewards[0], [[1, 0], [1, NAN]], equal_nan=True)
    assert read("round,x,y,reward\n1,a/b,c,1\n2,a,b/c,0\n", arm="x,y").n_arms == 2


@pytest.mark.parametrize(
    ("good", "code", "options"),
    [("1", "-1", {"missing": -1}), ("2", "-1", {"good": 2, "missing": "-1"}),
     ("1", "Unknown", {"missing": ["99", "unknown"]})],
)  # fmt: skip
def test_a_code_for_unknown(read, good, code, options):
    rows = [[t, *({1: good, 0: "0"}.get(x, code) for x in row)] for t, row in enumerate(PANEL)]
    log = pd.DataFrame(rows, columns=["round", *"abc"]).to_csv(index=False)
    assert_panel(read(log, **options))
    with pytest.raises(ValueError, match=f"--missing '{code}'"):
        read(log, good=options.get("good"))


@pytest.mark.parametrize(
    "cells",
    [("Remarks", "", "no", "rain, again", ""), ("notes", "", "", "", ""),
     ("why", "", "holiday", "", "power cut"), ("", "", "", "ask Jo", ""),
     ("Total", "2", "2", "1", "0"), ("weekday", "", "late", "", "")],
    ids=lambda cells: cells[0],
)  # fmt: skip
def test_a_column_of_remarks_or_totals(read, cells):
    log = "\n".join(f'{row},"{cell}"' for row, cell in zip(WIDE, cells, strict=True))
    assert_panel(read(log), note=f"remarks or totals, with no reading: {cells[0]!r}")


@pytest.mark.parametrize("row", ["Total,3,0,2", "Grand total:,3,0,2", "Mean,1,0,0.5", ",3,0,2"])
def test_a_row_of_totals(read, row):
    assert_panel(read("\n".join([*WIDE, row])), note="Rows of totals ignored: line 6")


def test_subtotals_keep_the_line_numbers_of_errors(read):
    with pytest.raises(ValueError, match="line 5: '7'"):
        read("round,arm,reward\n1,a,1\nSubtotal,,1\n,Total,1\n2,a,7\n")


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        ("2026-01-05 08:10, down\n2026-01-05 09:10, up\n", {"good": "up"}, "line 1.*add a header"),
        ("1,down\n2,up\n3,up\n", {"good": "up"}, "line 1.*add a header"),
        ("Jan 5 2026,down\nJan 6 2026,up\n", {"good": "up"}, "line 1.*add a header"),
        ("alder,2026-01-05,1\nalder,2026-01-06,0\n", {}, "line 1.*add a header"),
        ("when,who,took\n1,ann,1\n2,bob,0\n3,cy,1\n", {}, "give --arm and --reward"),
        ("\n".join([*WIDE, ",3,1,2"]), {}, "line 6"),
        ("round,a\n1,up\n2,#REF!\n", {"good": "up"}, "line 3: '#REF!'"),
    ],
)
def test_what_only_looks_like_a_log_is_refused(read, log, options, message):
    with pytest.raises(ValueError, match=message):
        read(log, **options)


@pytest.mark.parametrize(
    "pair",
    [(b"7", b"7.0"), (b"007", b"7"), (b"alder", b"alder\xff"), (b"alder", b"al\x01der"),
     (b"site 1", b"Site-01"), (b"Caf\xe9", b"Caf\xc3\xa9")],
)  # fmt: skip
def test_ids_that_differ_in_how_they_were_typed(read, pair):
    for log in (b"round,id,outcome\n1,%s,1\n2,%s,0\n", b"round,%s,%s\n1,1,0\n"):
        history = read(log % pair)
        assert history.n_arms == 2 and "Similar names" in " ".join(history.notes)


def test_distinct_ids_get_no_note(read):
    assert read("round,1-11,11-1,東京,京都\n1,1,0,1,0\n").notes[1:] == ()


def test_long_ids_stay_apart(tmp_path):
    ids = [1234567890123456701, 1234567890123456702]
    table = pa.table({"round": [1, 2, 3], "arm": pa.array([*ids, None]), "reward": [1, 0, None]})
    parquet.write_table(table, tmp_path / "log.parquet")
    assert tp.read_log(tmp_path / "log.parquet").arm_names == tuple(map(str, ids))
    with pytest.raises(ValueError, match="ids as floats"):
        tp.read_log(table.to_pandas())


def workbook(**cells):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in WIDE:
        book.active.append([cell or None for cell in row.split(",")])
    for place, value in cells.items():
        book.active[place] = value
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize("value", ["#REF!", "#DIV/0!", "=1+0"])
def test_an_error_in_a_workbook_is_refused_as_in_text(read, value):
    with pytest.raises(ValueError, match=r"row 3: '[#=].*' in column 'b' is not a reward"):
        read(workbook(C3=value))
    assert_panel(read(workbook(C3="#N/A")))


def test_a_stray_cell_far_from_the_table_is_refused_at_once(read):
    with pytest.raises(ValueError, match=r"reaches to XFD1048576.*the limit is"):
        read(workbook(XFD1048576="x"))
