"""Learners against simple rules on real traces, and what each device of `PersistentPrior` adds.

python benchmarks/traces.py TRACE ...

Each trace is a wide CSV file whose rows are taken as rounds. The budget is 3. A score is 0 at
random choice and 1 at the best of three simple rules, averaged over four starts: the trace is
rolled by a quarter each time, and its arms are shuffled.
"""

import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from harness import finish, target, timed

import tsrmab_ppl as tp
from tsrmab_ppl.priors.persistent import persistent_support

RULES = ["stationary", "forgetting", "win-stay"]
STEPS = {
    "grid": tp.GridPrior(),
    "+ levels": tp.PersistentPrior(noisy=False),
    "+ errors": tp.FinitePrior(persistent_support(tp.PersistentPrior()).points),
    "+ luck": tp.PersistentPrior(),
}


def rewards(trace: np.ndarray, start: int) -> dict[str, float]:
    order = np.random.default_rng(start).permutation(trace.shape[1])
    trace, found = np.roll(trace, -start * len(trace) // 4, axis=0)[:, order], {}
    for name, prior in STEPS.items():
        result = tp.replay(trace, prior, 3, None, learner="bayes-ucb", seed=start)
        found[name] = result.reward_per_pull
    other = tp.replay(trace, prior, 3, None, learner="knowledge-gradient", seed=start)
    found["knowledge-gradient"] = other.reward_per_pull
    return found | result.simple_rules | {"random": result.random}


def ratio(*pair: tuple[np.ndarray, object]) -> float:
    """The time of one replay over another's. They take turns, as the machine's speed drifts."""
    turns = [
        [timed(tp.replay, *given, 3, None, learner="bayes-ucb")[0] for given in pair]
        for _ in range(5)
    ]
    return np.median(np.divide(*np.transpose(turns)))


def peak(trace: np.ndarray) -> int:
    tracemalloc.start()
    tp.replay(trace, STEPS["+ luck"], 3, None, learner="bayes-ucb")
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


if __name__ == "__main__":
    traces = {Path(x).stem: pd.read_csv(x).iloc[:, 1:].to_numpy(float) for x in sys.argv[1:]}
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        jobs = {name: pool.map(rewards, [x] * 4, range(4)) for name, x in traces.items()}
        table = pd.DataFrame({name: pd.DataFrame(x).mean() for name, x in jobs.items()}).T
    best = table[RULES].max(axis=1)
    gains = table[[*STEPS, "knowledge-gradient"]].sub(table["random"], axis=0)
    scores = gains.div(best - table["random"], axis=0)
    print(table.round(3).to_string(), scores.round(2), scores.mean().round(3), sep="\n\n")
    target("mean score", scores["+ luck"].mean(), least=1.03)
    target("lowest score", scores["+ luck"].min(), least=0.85)

    # A device is taken for a trace only if it helps on the others.
    for name, gain in scores[list(STEPS)].diff(axis=1).iloc[:, 1:].items():
        taken = gain.sum() - gain > 0
        print(f"{name}: chosen for {taken.sum()} left out, adding {(taken * gain).mean():+.3f}")

    ours = STEPS["+ luck"]
    ratios = [ratio((x[:1300], ours), (x[:1300], STEPS["grid"])) for x in traces.values()]
    target("time over the grid's, at worst", max(ratios), most=5)
    longest = max(traces.values(), key=len)
    tenth = longest[: len(longest) // 10]
    target("time for ten times the rounds", ratio((longest, ours), (tenth, ours)), most=10)
    more = (peak(longest) - peak(tenth)) / (len(longest) - len(tenth))
    print(f"Memory grows by {more:.0f} bytes a round, for the trace and the record.")

    for name, trace in traces.items():
        found = tp.infer(tp.History(trace), STEPS["+ luck"]).check_independence()
        print(f"{name}: correlation {found.correlation:.2f}, p = {found.p_value:.2g}")
    finish()
