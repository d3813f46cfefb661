"""Forecasts and effects on three micro-randomised trials, which are not in this repository.

python benchmarks/trials.py FOLDER     with drinkless.csv, heartsteps.csv and oralytics.csv
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import finish, in_process, target

import tsrmab_ppl as tp

FOLDER = Path(sys.argv[1])
COLUMNS = {
    "drinkless": ("day", "engaged", "notified"),
    "heartsteps": ("slot", "moving", "prompted"),
    "oralytics": ("slot", "brushed", "prompted"),
}
EFFECTS = {"drinkless": 0.0664, "heartsteps": 0.0041, "oralytics": 0.036}
STATIC = tp.HierarchicalPrior(action_dependent=True)
DRIFTING = tp.HierarchicalPrior(action_dependent=True, drift=True)


def read(name: str, first_round: int = 1) -> tp.History:
    time, reward, action = COLUMNS[name]
    log = pd.read_csv(FOLDER / f"{name}.csv").query(f"{time} >= {first_round}")
    columns = {"round": time, "arm": "member", "reward": reward, "action": action}
    return tp.read_log(log, **columns, chance="chance", entry="given")


def backtest(history: tp.History, prior: tp.HierarchicalPrior, *arguments: object) -> pd.DataFrame:
    table = tp.backtest(history, prior, *arguments, progress=False)
    print(table.round(3).to_string(), table.attrs["verdict"], sep="\n")
    return table


flags = "--reward engaged --action notified"
turns = [
    (
        in_process("-m", "tsrmab_ppl", "fit", FOLDER / "drinkless.csv", *flags.split())[0],
        in_process("-c", "import jax, numpyro, pandas, xarray, arviz")[0],
    )
    for _ in range(3)
]
ours, imports = np.min(turns, axis=0)
target(f"the default fit, {ours:.1f} s over the imports' {imports:.1f}", ours / imports, most=3)

warnings.simplefilter("ignore", tp.InferenceWarning)
for name, expected in EFFECTS.items():
    weighted = tp.weighted_effect(read(name))
    print(name, weighted)
    target(f"{name}: error of the weighted effect", abs(weighted.effect - expected), most=5e-4)

drink_less = read("drinkless", first_round=2)
table = backtest(drink_less, DRIFTING, 10, [10, 15, 20])
target("Drink Less: intervals that cover", table["covered"].sum(), least=3)
target("Drink Less: mean error", (table["mean"] / table["actual"] - 1).abs().mean(), most=0.2)
overall = tp.infer(drink_less, DRIFTING, progress=False).overall_effect()
target(f"Drink Less: {overall} from 0.066", abs(overall.effect - 0.066) / 0.0102, most=2)
table = backtest(drink_less, STATIC, 10, [10, 15, 20])
target("Drink Less: trusted without drift", table.attrs["trusted"], most=0)

heart_steps = read("heartsteps")
for prior in (STATIC, DRIFTING):
    posterior = tp.infer(heart_steps, prior, draws=300, chains=2, warmup=300, progress=False)
    print(prior, posterior.overall_effect(), posterior.problem)
    target("HeartSteps: said to drift", "--drift" in posterior.problem, most=0)
    target("HeartSteps: trusted", backtest(heart_steps, prior, 30).attrs["trusted"], least=1)
finish()
