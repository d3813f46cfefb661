"""`tsrmab recommend` on 100,000 arms and 5 million rows, and on a tenth of that.

Reading the log is also timed against the last release, which comes from the git history.
"""

import multiprocessing
import tempfile
from pathlib import Path

from harness import ROOT, best_of_turns, checkout, finish, in_process, target


def write_log(path: Path, n_arms: int) -> None:
    """A year of daily rounds, in which each arm is seen on 50 random days."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    p01, p11 = rng.uniform(0.1, 0.9, (2, n_arms))
    states = [rng.random(n_arms) < p01 / (1 + p01 - p11)]
    for _ in range(364):
        states.append(rng.random(n_arms) < np.where(states[-1], p11, p01))
    day, arm = np.nonzero(rng.random((365, n_arms)).argsort(axis=0) < 50)
    log = {
        "date": pd.Categorical.from_codes(day, pd.date_range("2025", periods=365).astype(str)),
        "arm": pd.Categorical.from_codes(arm, [f"site{k}" for k in range(n_arms)]),
        "reward": np.array(states)[day, arm].astype(int),
    }
    pd.DataFrame(log).to_csv(path, index=False)


def write_programme(folder: Path, members: int) -> None:
    """A year of weekly rounds, and a roster with five covariates."""
    from programmes import simulate

    programme = simulate(members, 53, seed=0)
    programme.log().to_csv(folder / f"log{members}.csv", index=False)
    programme.roster[members // 50 :].to_csv(folder / f"roster{members}.csv")


def weekly_job(folder: Path, members: int, *more: str) -> tuple[float, float]:
    files = folder / f"log{members}.csv", "--roster", folder / f"roster{members}.csv"
    flags = "--action called --earn all --prior hierarchical --cooldown 2 --budget"
    job = *files, *flags.split(), members // 100, "--out", folder, *more
    return in_process("-m", "tsrmab_ppl", "recommend", *job)


READ = """
import sys, time, tsrmab_ppl as tp
read, start = tp.read_log, time.perf_counter()
read(sys.argv[1], action=(sys.argv[2:] or [None])[0])
print(time.perf_counter() - start)
"""


def compare_reading(log: Path, *action: str) -> None:
    then, now = best_of_turns(5, [checkout("a7be236", log.parent), ROOT], READ, log, *action)
    print(f"reading {log.name}: {now:.1f} s, and {then:.1f} s in a7be236")
    target("reading, over a7be236", now / then, most=1.1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        logs = {n_arms: Path(folder) / f"{n_arms}.csv" for n_arms in (10_000, 100_000)}
        with multiprocessing.Pool(1) as pool:  # Keeps this process, and so its children, small.
            pool.starmap(write_log, [(path, n_arms) for n_arms, path in logs.items()])
            pool.starmap(write_programme, [(Path(folder), n_arms) for n_arms in logs])
        compare_reading(logs[100_000])
        compare_reading(Path(folder) / "log100000.csv", "called")
        seconds = {}
        for prior in ("grid", "beta"):
            small, large = (
                in_process("-m", "tsrmab_ppl", "recommend", path, "--budget", 100, "--prior", prior)
                for path in logs.values()
            )
            print(
                f"{prior}: {small[0]:.0f} s, {small[1]:.0f} MB; {large[0]:.0f} s, {large[1]:.0f} MB"
            )
            target(f"{prior}: growth of time", large[0] / small[0], most=11)
            target(f"{prior}: growth of memory", large[1] / small[1], most=11)
            seconds[prior] = large[0]
            if prior == "grid":
                target("grid: s", large[0], most=60)
                target("grid: MB", large[1], most=4000)
        small, large = (weekly_job(Path(folder), n_arms) for n_arms in logs)
        with_drift = [weekly_job(Path(folder), n_arms, "--drift") for n_arms in logs]
    target(
        f"with drift: {with_drift[1][0]:.0f} s over without", with_drift[1][0] / large[0], most=2
    )
    target("with drift: MB", with_drift[1][1], most=4000)
    target("with drift: growth of time", with_drift[1][0] / with_drift[0][0], most=10)
    target("with drift: growth of memory", with_drift[1][1] / with_drift[0][1], most=10)
    target(f"weekly job: {large[0]:.0f} s over grid", large[0] / seconds["grid"], most=6)
    target("weekly job: MB", large[1], most=4000)
    target("weekly job: growth of time", large[0] / small[0], most=10)
    target("weekly job: growth of memory", large[1] / small[1], most=10)
    target("quadrature over grid", seconds["beta"] / seconds["grid"], most=2)
    finish()
