"""A second `tsrmab fit` against the first, and a replay under BetaPrior against the grid.

python benchmarks/commands.py TRACE
"""

import sys
import tempfile
import warnings
from pathlib import Path

from harness import finish, in_process, target, timed

import tsrmab_ppl as tp

with tempfile.TemporaryDirectory() as cache:
    log = Path(__file__).parents[1] / "docs" / "visits.csv"
    first, second = (in_process("-m", "tsrmab_ppl", "fit", log, cache=cache)[0] for _ in range(2))
    target(f"second fit {second:.1f} s over first {first:.1f} s", second / first, most=0.5)

warnings.simplefilter("ignore", tp.InferenceWarning)
trace = tp.read_log(sys.argv[1])
for method in ("auto", "quadrature"):
    for state in ("cold", "compiled"):
        grid, beta = (
            timed(tp.replay, trace, prior, 3, None, learner="bayes-ucb", method=name)[0]
            for prior, name in ((tp.GridPrior(), "auto"), (tp.BetaPrior(), method))
        )
        target(f"replay, {method}, {state}: {beta:.1f} s over {grid:.1f} s", beta / grid, most=3)
finish()
