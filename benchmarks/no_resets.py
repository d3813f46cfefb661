"""Regret, time and memory of Thompson sampling on systems that never reset."""

import numpy as np
from harness import finish, in_process, target, timed

import tsrmab_ppl as tp

script = "import tsrmab_ppl as tp; tp.regret_study(tp.GridPrior(), 8, 3, None, {}, runs=128)"
short, long = (in_process("-c", script.format(rounds)) for rounds in (10_000, 100_000))
target(f"study time, {long[0]:.0f} s over {short[0]:.0f} s", long[0] / short[0], most=10)
target(f"study memory, {long[1]:.0f} MB over {short[1]:.0f} MB", long[1] / short[1], most=10)

regret = tp.regret_study(tp.GridPrior(), 8, 3, None, 10_000, runs=512)["regret"]
mean, final = regret.mean("run"), regret.isel(episode=-1).to_series()
slope = np.polyfit(np.log(mean["episode"]), np.log(mean), 1)[0]
target(f"log-log slope, to regret {final.mean():.0f} ± {final.sem():.0f}", slope, most=0.6)

trace = np.random.default_rng(0).random((100_000, 8)) < np.linspace(0.3, 0.7, 8)
short, long = (timed(tp.replay, trace[:n], tp.GridPrior(), 3, None)[0] for n in (10_000, 100_000))
target(f"controller time, {long:.1f} s over {short:.1f} s", long / short, most=11)
finish()
