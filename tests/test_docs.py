"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from tsrmab_ppl.cli import app

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text("utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


def code(text, language):
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S))


COMMANDS = sorted(set(re.findall(r"^tsrmab (.*)", code("".join(PAGES.values()), "sh"), re.M)))
SLOW_PAGES = ("docs/programme.md", "docs/reference/priors.md")


def slow_if(is_long, value):
    return pytest.param(value, marks=[pytest.mark.slow] if is_long else [])


def by_length(line):
    """The example's settings have drift, with which some commands make several fits."""
    if "--settings" in line and line.startswith(("forecast", "evaluate")):
        return pytest.param(line, marks=pytest.mark.long)
    return slow_if("--settings" in line or line.startswith(("forecast", "calibrate")), line)


@pytest.fixture
def _beside_the_examples(tmp_path, monkeypatch):
    """An empty folder, after the README's first command."""
    monkeypatch.chdir(tmp_path)
    assert CliRunner().invoke(app, ["example", "."]).exit_code == 0


@pytest.mark.usefixtures("_beside_the_examples")
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize(
    "page",
    [slow_if(page in SLOW_PAGES, page) for page, text in PAGES.items() if code(text, "python")],
)
@pytest.mark.optimised
def test_python_examples_run(page, capsys):
    exec(compile(code(PAGES[page], "python"), page, "exec"), {})
    assert capsys.readouterr().out


@pytest.mark.usefixtures("_beside_the_examples")
@pytest.mark.parametrize("line", list(map(by_length, COMMANDS)))
@pytest.mark.optimised
def test_commands_run(line):
    result = CliRunner().invoke(app, shlex.split(line, comments=True), catch_exceptions=False)
    assert result.exit_code == 0 and result.stdout


def headings_of(path):
    """The text as anchors spell it, but with spaces."""
    return path.read_text("utf-8").lower().replace(",", "").replace("?", "")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    broken = []
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (ROOT / page).parent / name if name else ROOT / page
        heading = f"# {anchor.replace('-', ' ')}\n"
        if not target.exists() or (anchor and heading not in headings_of(target)):
            broken.append(f"{name}#{anchor}")
    assert not broken


def test_pages_named_in_the_source_and_the_notebooks_exist():
    sources = [*ROOT.glob("tsrmab_ppl/**/*.py"), *ROOT.glob("notebooks/*.ipynb")]
    text = "".join(path.read_text("utf-8") for path in sources)
    assert set(re.findall(r"docs/[\w/-]+\.md", text)) <= set(PAGES)
