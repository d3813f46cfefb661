import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import tsrmab_ppl as tp

PACKAGE = Path(tp.__file__).parent
FLOORS = [
    "examples", "base", "model", "priors", "policies", "inference", "control", "planning",
    "evidence", "io", "studies", "plots", "tabular", "cli",
]  # fmt: skip


def run(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_imports_point_down_only():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(FLOORS)
    for floor, name in enumerate(FLOORS):
        for path in (PACKAGE / name).rglob("*.py"):
            depth = len(path.relative_to(PACKAGE).parts)
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level == depth:
                    assert (
                        FLOORS.index((node.module or node.names[0].name).split(".")[0]) < floor
                    ), (path, node.module)


def test_no_file_imports_in_a_circle():
    """Imports inside functions, and those for type checkers only, count too."""
    modules = {
        tuple(
            part for part in path.relative_to(PACKAGE).with_suffix("").parts if part != "__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    imports = {name: set() for name in modules}
    for name, path in modules.items():
        folder = path.relative_to(PACKAGE).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (
                    *folder[: len(folder) - node.level + 1],
                    *filter(None, (node.module or "").split(".")),
                )
                targets = ((*base, alias.name) for alias in node.names)
                imports[name] |= {target if target in modules else base for target in targets}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(modules)


def test_public_names_match_the_stub_and_the_manual():
    stub = ast.parse((PACKAGE / "__init__.pyi").read_text())
    names = [node.names[0].name for node in stub.body if isinstance(node, ast.ImportFrom)]
    assert sorted(names) == tp.__all__ == dir(tp)
    manual = (Path(__file__).parents[1] / "docs" / "interface.md").read_text("utf-8")
    assert all(f"`{name}" in manual and getattr(tp, name).__doc__ for name in names)


def test_use_changes_no_global_setting_and_loads_no_plotting():
    run("""
import sys, warnings, jax, numpy as np, numpyro, pandas, scipy.stats, scipy.sparse, xarray
def settings():
    return jax.config.jax_enable_x64, np.geterr(), list(warnings.filters)
before = settings()
import tsrmab_ppl as tp
tp.infer(tp.History([[1], [0]]), tp.BetaPrior(), "quadrature"), tp.ThompsonSampler, tp.regret_study
assert settings() == before
assert not {"arviz", "matplotlib"} & set(sys.modules)
""")


def test_help_loads_no_numerical_library():
    run("""
import sys
from tsrmab_ppl.cli import app
app(["fit", "--help"], standalone_mode=False)
assert not {"jax", "numpy", "pandas"} & set(sys.modules)
""")
