"""The paper's Bayesian study under BetaPrior: NUTS against quadrature, on the same systems."""

from harness import finish, target, timed

import tsrmab_ppl as tp

regret, seconds = {}, {}
for method in ("nuts", "quadrature"):
    seconds[method], study = timed(tp.regret_study, tp.BetaPrior(), 8, 3, 50, 30, method=method)
    final = regret[method] = study["regret"].isel(episode=-1).to_series()
    print(f"{method}: regret {final.mean():.1f} ± {final.sem():.1f} in {seconds[method]:.0f} s")
difference = regret["nuts"] - regret["quadrature"]
print(f"difference {difference.mean():.1f} ± {difference.sem():.1f}")
target("NUTS from cold, s", seconds["nuts"], most=120)
target("difference in standard errors", abs(difference.mean()) / difference.sem(), most=3)
finish()
