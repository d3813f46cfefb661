"""Full disks, bad folders, stale files and text that a reader's program would mangle."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tsrmab_ppl.cli import fitting

NAMES = ["00420000000000007", "12E3", "an\u202eya", "bo"]
MANY = "--action called --state 0=0,1=1"


@pytest.fixture
def tsrmab(command):
    rng = np.random.default_rng(0)
    columns = {"week": np.repeat(range(12), 4), "member": NAMES * 12}
    log = pd.DataFrame(
        columns | dict(zip(("engaged", "called"), rng.integers(2, size=(2, 48)), strict=True))
    )
    log.to_csv("log.csv", index=False)
    return command


@pytest.mark.slow
def test_a_full_disk_gives_one_message_and_leaves_no_part_of_a_file(tsrmab):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))"
    script = f"{limit}; from tsrmab_ppl.cli import main; main()"
    arguments = ["fit", "log.csv", *MANY.split(), "--out", "out"]
    ended = subprocess.run(
        [sys.executable, "-Bc", script, *arguments], capture_output=True, text=True
    )
    assert ended.returncode == 2 and "Traceback" not in ended.stderr
    assert "posterior.nc: File too large" in ended.stderr
    assert sorted(os.listdir("out")) == ["report.html", "summary.csv"]


@pytest.mark.parametrize("flags", ["--chains 0", "--draws 0", "--warmup -1"])
def test_a_bad_length_of_chains_is_a_message(tsrmab, flags):
    printed = tsrmab(f"recommend log.csv {MANY} --budget 1 {flags}", status=2)
    assert "must be a whole number" in printed.err


def test_a_file_that_cannot_be_written_is_found_before_the_fit(tsrmab, monkeypatch):
    Path("out/report.html").mkdir(parents=True)
    monkeypatch.setattr(fitting.tp, "infer", None)
    assert "report.html" in tsrmab("fit log.csv --action called --out out", status=2).err


def test_an_earlier_runs_file_is_named(tsrmab):
    Path("out").mkdir()
    Path("out/backtest.csv").write_text("old")
    line = "forecast log.csv --action called --earn all --budget 1 --no-backtest --out out"
    assert "did not write backtest.csv" in tsrmab(line).err


def test_warmup_under_an_exact_method_gets_a_note(tsrmab):
    for flags in ("--action called --prior grid", MANY):
        assert "--warmup changes nothing" in tsrmab(f"fit log.csv {flags} --warmup 50").err


def test_ids_stay_text_and_stay_in_their_cells(tsrmab):
    tsrmab("recommend log.csv --action called --earn all --budget 4 --out out")
    with open("out/recommendation.csv", encoding="utf-8-sig") as file:
        written = {row["arm"] for row in csv.DictReader(file)}
    assert {"'00420000000000007", "'12E3", "bo"} < written
    assert "\u202e" not in Path("out/recommendation.html").read_text("utf-8")


def test_a_damaged_compiled_program_is_written_again(tmp_path, monkeypatch):
    script = """
import warnings
from tsrmab_ppl.cli import notes, stored_code
warnings.showwarning = notes.note_warning
stored_code.store_compiled_code()
import jax
jax.jit(lambda x: x + 1)(1.0)
"""
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def run():
        assert not subprocess.check_output([sys.executable, "-c", script], stderr=subprocess.STDOUT)

    run()
    (entry,) = (tmp_path / "tsrmab").glob("*-cache")
    whole = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[:50])
    run()
    assert entry.stat().st_size > whole / 2
