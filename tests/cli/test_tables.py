"""Tables in the terminal fit its width, and lose nothing."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len
from typer.testing import CliRunner

import tsrmab_ppl as tp
from tsrmab_ppl.cli import app
from tsrmab_ppl.cli.printing import print_table
from tsrmab_ppl.cli.table_layout import table_lines


@pytest.fixture
def printed(capsys):
    def print_and_read(header, rows, **options):
        print_table(header, rows, **options)
        return capsys.readouterr().out

    return print_and_read


def width(text):
    return max(map(cell_len, text.splitlines()))


def test_a_narrow_table_is_one_block(printed):
    text = printed(["arm", "pulls", ""], [["東京", 3, "tied"], ["a\nb", 12, ""]])
    assert text == "arm   pulls\n----  -----  ----\n東京      3  tied\na b      12\n"


@pytest.mark.parametrize(("length", "n_blocks"), [(46, 1), (47, 2)])
def test_the_limit_is_100_columns(printed, length, n_blocks):
    text = printed(["arm", "a", "b"], [["x", "1" * 47, "2" * length]])
    assert len(text.split("\n\n")) == n_blocks


def test_an_empty_last_column_takes_no_room(printed):
    assert printed(["arm", "a", ""], [["x", "1" * 95, ""]]).count("\n") == 3


@pytest.mark.parametrize(
    ("keys", "left_aligned"),
    [
        ([["ann"], ["bo"]], 1),
        ([["thompson", "myopic"], ["random", "myopic"]], 2),
        ([["rest", "well"], ["rest", "ill"]], 1),
    ],
)
def test_each_block_says_whose_row_it_is(printed, keys, left_aligned):
    values = [letter * 60 for letter in "abc"]
    header = ["key"] * len(keys[0]) + ["a", "b", "c"]
    text = printed(header, [key + values for key in keys], left_aligned=left_aligned)
    for block, value in zip(text.split("\n\n"), values, strict=True):
        rows = [line.split() for line in block.splitlines()[2:]]
        assert rows == [[*key, value] for key in keys]


def test_a_long_name_is_wrapped_and_the_numbers_stay_whole(printed):
    words = [f"word{k}" for k in range(40)]
    text = printed(["arm", "p01"], [[" ".join(words), "0.250 (0.100, 0.400)"]])
    assert width(text) <= 100
    assert "0.250 (0.100, 0.400)" in text
    assert [word for word in text.split() if word.startswith("word")] == words


@given(st.data(), st.integers(1, 6), st.integers(1, 2))
def test_any_table_fits_and_keeps_every_character(data, n_columns, left_aligned):
    piece = st.text("ab 東é[]", max_size=8)
    cell = st.builds(lambda text, times: text * times, piece, st.integers(1, 30))
    row = st.lists(cell, min_size=n_columns, max_size=n_columns)
    cells = data.draw(st.lists(row, min_size=1, max_size=4))
    lines = table_lines(cells, left_aligned)
    assert max(map(cell_len, lines)) <= 100
    given_characters = Counter("".join(map("".join, cells)).replace(" ", ""))
    assert given_characters <= Counter("".join(lines))


def test_the_fit_of_calls_fits():
    flags = ["--action", "called", "--prior", "grid"]
    result = CliRunner().invoke(app, ["fit", str(tp.example("calls")), *flags])
    assert result.exit_code == 0
    assert width(result.stdout) <= 100
    assert result.stdout.count("(90% interval)") == 6
