"""Kernels and guides against quadrature; a first answer; and studies with reading errors."""

import warnings
from functools import partial

import jax
import numpy as np
from harness import finish, in_process, target, timed
from numpyro.infer import ESS, HMC, BarkerMH, autoguide

import tsrmab_ppl as tp

KERNELS = (HMC, BarkerMH, ESS)
GUIDES = (autoguide.AutoNormal, autoguide.AutoMultivariateNormal, autoguide.AutoIAFNormal)
SYSTEM = tp.Arms([0.3, 0.4, 0.5, 0.6], [0.7, 0.6, 0.5, 0.4])
LOGS = {
    "16,000 readings": tp.simulate(SYSTEM, "whittle", 4, 50, 80),
    "400 readings": tp.simulate(SYSTEM, "whittle", 2, 50, 4),
}

command = "recommend", tp.example("calls"), "--action", "called", "--earn", "all", "--budget", 4
turns = [
    (
        in_process("-m", "tsrmab_ppl", *command)[0],
        in_process("-c", "import jax, numpyro, pandas, xarray, arviz")[0],
    )
    for _ in range(3)
]
ours, imports = np.min(turns, axis=0)
target(f"a first recommend, {ours:.1f} s over the imports' {imports:.1f}", ours / imports, most=1.2)

warnings.simplefilter("ignore", tp.InferenceWarning)
for name, history in LOGS.items():
    exact = tp.infer(history, tp.BetaPrior(), "quadrature").summary()
    exact_sd = exact[["p01_sd", "p11_sd"]].to_numpy()
    for method in (*KERNELS, *GUIDES):
        posterior = tp.infer(history, tp.BetaPrior(), method, progress=False)
        summary = posterior.summary()
        means = ["p01_mean", "p11_mean"]
        mean_error = np.abs(summary[means] - exact[means]).to_numpy() / exact_sd
        sd_error = np.abs(summary[["p01_sd", "p11_sd"]].to_numpy() / exact_sd - 1)
        n_effective = min(summary["ess"].min(), 4000) if "ess" in summary else 4000
        errors = max(mean_error.max(), sd_error.max()) * np.sqrt(n_effective)
        label = f"{method.__name__}, {name}: worst gap in Monte Carlo errors"
        if posterior.problem:
            print(f"flagged {label}: {errors:.1f}")
        else:
            target(label, errors, most=4)

events: list[str] = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
for method in (BarkerMH, autoguide.AutoMultivariateNormal):
    compiled = []
    for runs, episodes in ((2, 10), (50, 10)):
        before = len(events)
        tp.regret_study(
            tp.BetaPrior(), 8, 3, 50, episodes, method=method, runs=runs, progress=False
        )
        compiled.append(
            sum(event.endswith("backend_compile_duration") for event in events[before:])
        )
    target(
        f"{method.__name__}: {compiled[0]} compilations for 2 runs; for 50 more",
        compiled[1],
        most=0,
    )

study = partial(tp.regret_study, tp.BetaPrior(noisy=True), 4, 2, 20, runs=2, progress=False)
for state in ("cold", "compiled"):
    few, many = (timed(study, episodes)[0] for episodes in (10, 100))
    target(f"reading errors, {state}: 100 episodes, {many:.0f} s, over 10", many / few, most=12)
finish()
