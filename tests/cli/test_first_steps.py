"""The examples, the version, a first answer, and the files and ties of `fit`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import tsrmab_ppl as tp
from tsrmab_ppl.cli import app
from tsrmab_ppl.cli.commands.fit import _print_slopes
from tsrmab_ppl.cli.prior_comparison import PriorComparison, _advice
from tsrmab_ppl.io.netcdf import write_netcdf


def tsrmab(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_the_version():
    assert tsrmab("--version") == f"tsrmab {tp.__version__}\n"


def test_the_examples_are_copied_out_but_never_over_other_files(tmp_path):
    for _ in range(2):
        tsrmab("example", tmp_path / "new")
    for name in ("visits", "calls", "programme", "roster"):
        assert (tmp_path / "new" / f"{name}.csv").read_bytes() == tp.example(name).read_bytes()
        assert Path(tp.__file__).parent in tp.example(name).resolve().parents
    (tmp_path / "roster.csv").write_text("mine")
    with pytest.raises(ValueError, match=r"roster\.csv exists and is not the example"):
        tsrmab("example", tmp_path)
    assert (tmp_path / "roster.csv").read_text() == "mine" and not (tmp_path / "calls.csv").exists()
    with pytest.raises(ValueError, match="one of visits, calls, programme, roster"):
        tp.example("log")


def test_a_first_answer_compiles_nothing(compilations):
    before = compilations()
    flags = "--action", "called", "--earn", "all", "--budget", 4
    assert tsrmab("recommend", tp.example("calls"), *flags).startswith("Pull next: ")
    assert tsrmab("recommend", tp.example("visits"), "--budget", 2).startswith("Pull next: ")
    assert compilations() == before


@pytest.mark.parametrize(
    ("behind", "tied"), [([0, 3, 4], ["beta", "grid"]), ([0, 5, 5.5], []), ([0, 3, 1.9], None)]
)
def test_priors_within_the_error_of_the_best_are_tied(behind, tied):
    names = ["beta", "grid", "hierarchical"]
    scores = pd.DataFrame({"behind": behind, "behind_se": [0, 2, 1]}, names)
    comparison = PriorComparison(scores, _advice(scores))
    assert comparison.tied == (names if tied is None else tied)
    assert ("tied" in comparison.advice) == bool(comparison.tied)


@pytest.mark.parametrize("n_arms", [3, 300])
def test_only_a_large_posterior_is_rounded_and_it_loses_no_variable(n_arms, tmp_path):
    p = np.random.default_rng(0).beta(2, 2, (4, 1000, n_arms))
    p[0, 0, :2] = 1 - 1e-12, 1e-30
    names = [f"é{k}" for k in range(n_arms)]
    posterior = xr.Dataset({"p": (("chain", "draw", "arm"), p)}, {"arm": names}, {"sites": "{}"})
    data = xr.Dataset({"reward": ("pull", np.ones(3000))}, {"arm": ("pull", names[:3] * 1000)})
    write_netcdf({"posterior": posterior, "observed_data": data}, path := tmp_path / "draws.nc")
    saved = xr.load_datatree(path)
    xr.testing.assert_equal(saved["observed_data"].to_dataset(), data)
    xr.testing.assert_allclose(saved["posterior"].to_dataset(), posterior, rtol=2**-15, atol=0)
    assert saved["posterior"]["p"].max() < 1 and saved["posterior"].attrs == posterior.attrs
    assert np.array_equal(saved["posterior"]["p"], p) == (n_arms == 3)
    assert n_arms == 3 or path.stat().st_size < 0.32 * p.nbytes


def test_each_slope_is_printed_under_its_own_trait(capsys):
    keys = [(trait, term) for trait in ("p11", "effect_p01") for term in ("zone", "age")]
    index = pd.MultiIndex.from_tuples(keys, names=["trait", "term"])
    _print_slopes(pd.DataFrame({"mean": [1, 2, 3, 4], "low": 0, "high": 9}, index))
    header, _, zone, age = capsys.readouterr().out.splitlines()[-4:]
    assert header.split() == ["covariate", "p11", "effect_p01"]
    assert zone.split()[:2] + zone.split()[4:5] == ["zone", "+1.00", "+3.00"]
    assert age.split()[:2] + age.split()[4:5] == ["age", "+2.00", "+4.00"]
