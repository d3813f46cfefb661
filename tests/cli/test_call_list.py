"""The page and the sheet that `recommend` writes for whoever makes the calls."""

import json
import re
import shutil
import subprocess
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from tsrmab_ppl.cli import app
from tsrmab_ppl.plots.pages import render_page

ROSTER = pd.DataFrame(
    [
        ["m1", "Ann Lee", "07700900123"],
        ["m2", "<script>alert(1)</script>", "+44 7700 900124"],
        ["m3", "=cmd|' /C calc'!A0", '"><img src=x> 555-0100'],
        ["m4", "محمد عبد الله", "919876543210"],
        ["m5", "Wolfeschlegelsteinhausenbergerdorff" * 3, ""],
    ],
    columns=["member", "name", "phone"],
)
STATES = ["--state", "0=0,1=1"]


class Output(NamedTuple):
    printed: str
    result: dict
    page: str
    sheet: pd.DataFrame


def recommend(folder, roster, *more):
    dates = pd.date_range("2026-01-05", periods=8, freq="7D")
    index = pd.MultiIndex.from_product([dates, ROSTER["member"]], names=["date", "member"])
    log = index.to_frame(index=False)
    rng = np.random.default_rng(0)
    log["engaged"] = rng.integers(2, size=len(log))
    log["called"] = (rng.random(len(log)) < 0.5) & (log["date"] < dates[-1])
    log.to_csv(folder / "log.csv", index=False)
    roster.to_csv(folder / "roster.csv", index=False)
    files = [folder / "log.csv", "--roster", folder / "roster.csv", "--out", folder]
    flags = ["--action", "called", "--earn", "all", "--budget", "5", "--json", *more]
    run = CliRunner().invoke(app, ["recommend", *map(str, files), *flags], catch_exceptions=False)
    return Output(
        printed=run.stdout + run.stderr,
        result=json.loads(run.stdout),
        page=(folder / "recommendation.html").read_text("utf-8"),
        sheet=pd.read_csv(folder / "recommendation.csv", dtype=str, keep_default_na=False),
    )


@pytest.fixture(scope="module", params=[["--prior", "grid"], STATES], ids=["two", "many states"])
def flags(request):
    return request.param


@pytest.fixture(scope="module")
def output(flags, tmp_path_factory):
    return recommend(tmp_path_factory.mktemp("calls"), ROSTER, *flags)


def test_the_page_has_names_and_links(output):
    assert "Ann Lee" in output.page
    assert "محمد عبد الله" in output.page
    assert ">+44 7700 900124</a>" in output.page
    links = set(re.findall(r'href="tel:([^"]*)"', output.page))
    assert links == {"07700900123", "+447700900124", "5550100", "919876543210"}


def test_the_page_escapes_the_roster(output):
    assert "<script>alert" not in output.page
    assert "<img src=x" not in output.page
    assert "&lt;script&gt;alert" in output.page


def test_the_sheet_keeps_text_as_text(output):
    sheet = output.sheet.set_index("arm").sort_index()
    assert sheet["name"]["m3"] == "'=cmd|' /C calc'!A0"
    assert list(sheet["phone"]) == [
        "'07700900123",
        "'+44 7700 900124",
        ROSTER["phone"][2],
        "'919876543210",
        "",
    ]


def test_contacts_change_nothing_else(output, flags, tmp_path):
    without = recommend(tmp_path, ROSTER[["member"]], *flags)
    assert output.result.keys() == without.result.keys()
    assert output.result["arms"] == without.result["arms"]
    assert list(output.sheet) == [*without.sheet, "name", "phone"]
    assert 'class="phones' not in without.page


def test_only_the_headings_are_printed(output):
    (note,) = [note for note in output.result["notes"] if "call list" in note]
    assert "names from 'name'; phone numbers from 'phone'" in note
    assert "Ann Lee" not in output.printed
    assert "900123" not in output.printed


def test_the_list_comes_before_warnings_and_explanations(tmp_path):
    page = recommend(tmp_path, ROSTER[:4], "--prior", "grid").page
    landmarks = ['href="#warnings"', "Ann Lee", "Only 4 can be pulled", "What to expect"]
    positions = [page.index(text) for text in landmarks]
    assert positions == sorted(positions)
    assert page.count('type="checkbox"') == 4
    assert "max-height" not in page


def in_a_browser(page, expression, folder):
    """The value of a JavaScript expression in the page, at a phone's width."""
    chromium = shutil.which("chromium") or pytest.skip("needs chromium")
    listener = "<script>errors = []; onerror = message => errors.push(message)</script>"
    reporter = f"<script>parent.document.title = JSON.stringify({expression})</script>"
    inner = page.replace("<head>", f"<head>{listener}") + reporter
    escaped = inner.replace("&", "&amp;").replace('"', "&quot;")
    frame = folder / "frame.html"
    frame.write_text(f'<meta charset="utf-8"><iframe width="360" srcdoc="{escaped}">', "utf-8")
    switches = (
        "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-sync "
        "--disable-background-networking --disable-component-update --dump-dom"
    )
    command = [chromium, *switches.split(), f"--user-data-dir={folder / 'profile'}", frame.as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    return json.loads(re.search("<title>(.*?)</title>", shown)[1])


def test_the_page_fits_a_phone_and_finds_a_number(output, tmp_path):
    expression = """(() => {
        const overflows = element => element.scrollWidth > element.clientWidth;
        const too_wide = [...document.querySelectorAll("html, .scroll")].some(overflows);
        const box = document.getElementById("find");
        box.value = "900123";
        box.dispatchEvent(new Event("input"));
        const listed = [...document.querySelectorAll(".cards tbody tr")];
        const rows = listed.filter(row => row.offsetHeight);
        return {errors, too_wide, found: rows.map(row => row.querySelector("bdi").textContent)};
    })()"""
    seen = in_a_browser(output.page, expression, tmp_path)
    assert seen == {"errors": [], "too_wide": False, "found": ["Ann Lee"]}


def test_a_page_needs_no_search_box(tmp_path):
    assert in_a_browser(render_page("page.html", {}), "errors", tmp_path) == []
