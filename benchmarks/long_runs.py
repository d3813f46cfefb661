"""The long statistical runs, and the notebooks at a reduced size.

python benchmarks/long_runs.py

The runs are written as tests marked `long`, beside the small forms that `make test` has, since the
two share their oracles.
"""

import os
import subprocess
import sys

from harness import ROOT, finish, target


def status(*arguments: object) -> int:
    command = [sys.executable, "-m", *map(str, arguments)]
    return subprocess.run(
        command, cwd=ROOT, env=os.environ | {"QUICK": "1"}, check=False
    ).returncode


target("the status of the long runs", status("pytest", "-q", "-n", 2, "-m", "long"), most=0)
for notebook in sorted(ROOT.glob("notebooks/*.ipynb")):
    target(f"the status of {notebook.name}", status("jupyter", "execute", notebook), most=0)
finish()
