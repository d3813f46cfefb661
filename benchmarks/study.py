"""The paper's study against a C loop, the command's start-up, and the controller's latency.

study_baseline.c plays the same study, on the grid, on one core.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from harness import finish, in_process, target, timed

import tsrmab_ppl as tp

# The runs to time, and the most that one may cost in runs of the C loop.
STUDIES = {
    "exact": (10_000, 0.6),
    "quadrature": (1024, 15),
    "laplace": (1024, 15),
    "svi": (256, 120),
    "nuts": (256, 120),
}
C_RUNS = 5000


def rounds(learner: tp.ThompsonSampler | tp.BayesUCB, states: np.ndarray) -> None:
    for state in states:
        learner.observe(state[learner.select()])


with tempfile.TemporaryDirectory() as folder:
    # Children first: a child's peak memory includes what its parent held at the fork.
    seconds, megabytes = in_process("-m", "tsrmab_ppl", "reproduce", "--out", folder)
    target("reproduce from cold, s", seconds, most=30)
    target("reproduce, MB", megabytes, most=2000)
    target("--help, s", in_process("-m", "tsrmab_ppl", "--help")[0], most=1)
    script = "import tsrmab_ppl as tp; tp.regret_study(tp.GridPrior(), 8, 3, 50, 30, runs={})"
    few, many = (in_process("-c", script.format(runs))[1] for runs in (5_000, 50_000))
    results = 45_000 * (3 * 30 + 2 * 8) * 8 / 2**20
    target("memory at 50,000 runs, less results, over 5,000", (many - results) / few, most=1.2)

    script = script.replace("GridPrior()", "BetaPrior()").replace("runs=", "method='{}', runs=")
    few, many = (in_process("-c", script.format("quadrature", n))[1] for n in (512, 5120))
    target("quadrature: memory at 5,120 runs over 512", many / few, most=1.2)
    target("NUTS: MB at 512 runs", in_process("-c", script.format("nuts", 512))[1], most=2000)

    program = Path(folder) / "baseline"
    flags = ["-O3", "-march=native", "-ffast-math"]
    subprocess.run(
        ["cc", *flags, Path(__file__).with_name("study_baseline.c"), "-o", program, "-lm"],
        check=True,
    )
    warnings.simplefilter("ignore", tp.InferenceWarning)
    for method, (runs, most) in STUDIES.items():
        study = tp.GridPrior() if method == "exact" else tp.BetaPrior(), 8, 3, 50, 30
        tp.regret_study(*study, method=method, runs=1)
        times = [
            (
                timed(tp.regret_study, *study, method=method, runs=runs)[0] / runs,
                timed(subprocess.check_output, [program, str(C_RUNS)])[0] / C_RUNS,
            )
            for _ in range(5 if method == "exact" else 3)
        ]
        ours, theirs = 1000 * np.median(times, axis=0)
        target(f"{method}: {ours:.3g} ms a run over C's {theirs:.3g}", ours / theirs, most=most)

states = np.random.default_rng(0).random((5000, 8)) < np.linspace(0.3, 0.7, 8)
for kind, length in ((tp.ThompsonSampler, 50), (tp.ThompsonSampler, None), (tp.BayesUCB, 50)):
    seconds, _ = timed(rounds, kind(tp.GridPrior(), 8, 3, length), states)
    name = f"select and observe, {kind.__name__}, episode_length={length}, ms"
    target(name, 1000 * seconds / len(states), most=1)
finish()
