"""How often each check of a fit raises an alarm when nothing is wrong.

python benchmarks/false_alarms.py [PART ...]

The parts are: logs many_states trials nuts guides pooled backtests
"""

import sys
import warnings
from collections.abc import Callable, Iterable

import numpy as np
from harness import finish, target
from scipy.special import expit

import tsrmab_ppl as tp
from tsrmab_ppl import tabular
from tsrmab_ppl.inference.checks.randomisation import doubt_on_chances, doubt_on_timing
from tsrmab_ppl.inference.checks.tabular_doubts import doubt_on_final_states
from tsrmab_ppl.inference.effects import disagreement
from tsrmab_ppl.inference.methods.pooled.hyperparameters import Quadratic
from tsrmab_ppl.inference.methods.pooled.marginal import MarginalLikelihood

BETA = tp.BetaPrior()


def report(check: str, alarms: Iterable[object], most: float = 1, least: float = 0) -> None:
    raised = [bool(alarm) for alarm in alarms]
    target(f"{check}: {sum(raised)} of {len(raised)}", np.mean(raised), least, most)


def flat_log(seed: int, n_arms: int, budget: int, rounds: int, episodes: int = 1) -> tp.History:
    arms = tp.Arms(*np.random.default_rng(seed).uniform(0.05, 0.95, (2, n_arms)))
    return tp.simulate(arms, "myopic", budget, rounds, episodes, seed=seed + 10_000)


def trial(seed: int, n_arms: int, rounds: int, fade: float = 0) -> tp.History:
    """Every state is read, and the lapsed are called more often."""
    rng = np.random.default_rng(seed)
    logits = rng.normal([[-1], [1]], 0.5, (2, n_arms))
    states, chance, pulled = np.zeros((3, rounds, n_arms))
    states[0] = rng.random(n_arms) < 0.7
    for t in range(rounds - 1):
        chance[t] = 0.6 - 0.4 * states[t]
        pulled[t] = rng.random(n_arms) < chance[t]
        logit = np.where(states[t], logits[1], logits[0]) + 0.7 * pulled[t] - fade * t
        states[t + 1] = rng.random(n_arms) < expit(logit)
    return tp.History(states, pulled=pulled, chance=chance, entry="given")


def logs() -> None:
    fits = [tp.infer(flat_log(seed, 40, 40, 20), tp.GridPrior()) for seed in range(200)]
    report("the start", ("--entry given" in fit.problem for fit in fits), 0.02)
    report("drift", ("--drift" in fit.problem for fit in fits), 0.02)
    report("first order", (fit.check_model()["flagged"].any() for fit in fits), 0.05)
    report("independence", (fit.check_independence().flagged for fit in fits), 0.05)

    def looks_final(seed: int) -> str:
        rows = np.random.default_rng(seed).dirichlet(np.ones(3), (20, 2, 3))
        history = tabular.simulate(tabular.Arms(rows, [0, 1, 2]), "random", 5, 10, seed=seed)
        _, fit, log = tabular.infer(history, tabular.DirichletPrior(3)).internal
        return doubt_on_final_states(log, fit.mean())

    report("a state that looks final", map(looks_final, range(200)), 0.02)


def many_states() -> None:
    def fitted(seed: int) -> tabular.Posterior:
        rows = np.random.default_rng(seed).dirichlet(np.ones(3), (60, 2, 3))
        arms = tabular.Arms(rows, [0, 1, 2], initial=[0, 0.2, 0.8])
        history = tabular.simulate(arms, "myopic", 15, 20, seed=seed + 10_000)
        return tabular.infer(history, tabular.DirichletPrior(3))

    fits = [fitted(seed) for seed in range(200)]
    report("three states: drift", (fit.problem for fit in fits), 0.02)
    report("three states: first order", (fit.check_model()["flagged"].any() for fit in fits), 0.05)
    report("three states: independence", (fit.check_independence().flagged for fit in fits), 0.05)


def trials() -> None:
    histories = [trial(seed, 30, 20) for seed in range(2000)]
    report("pulls against chances", map(doubt_on_chances, histories), 0.005)
    report("a reading against its lot", map(doubt_on_timing, histories), 0.005)

    def disagrees(history: tp.History) -> str:
        posterior = tp.infer(history, tp.HierarchicalPrior(True), "pooled", draws=50)
        return disagreement(posterior.overall_effect(), tp.weighted_effect(history))

    of_many = (trial(seed, 120, 12) for seed in range(40))
    report("the model against the randomisation", map(disagrees, of_many), 0.05)


def nuts() -> None:
    fits = (tp.infer(flat_log(seed, 4, 2, 50, 4), BETA, "nuts") for seed in range(100))
    report("NUTS: mixing, divergences and two modes", (fit.problem for fit in fits), 0.05)

    def many_state_problem(seed: int) -> str:
        rng = np.random.default_rng(seed)
        arms = tabular.Arms(rng.dirichlet(np.ones(3), (3, 2, 3)), [0, 1, 2])
        history = tabular.simulate(arms, "random", 1, 40, seed=seed)
        return tabular.infer(history, tabular.DirichletPrior(3), "nuts", chains=2).problem

    report("NUTS on three states", map(many_state_problem, range(40)), 0.05)


def guides() -> None:
    """A fit is right if, by quadrature, its errors are below those that the check looks for."""
    for method in ("laplace", "svi"):
        right, wrong = [], []
        for seed in range(100):
            history = flat_log(seed, 2, 2, 50, episodes=(1, 200)[seed % 2])
            fit = tp.infer(history, BETA, method, draws=25_000)
            ours, exact = fit.summary(), tp.infer(history, BETA, "quadrature").summary()
            means, sds = ["p01_mean", "p11_mean"], ["p01_sd", "p11_sd"]
            mean_shift = np.abs((ours[means] - exact[means]).to_numpy() / exact[sds].to_numpy())
            sd_error = np.abs(ours[sds] / exact[sds] - 1).to_numpy()
            is_right = mean_shift.max() < 0.05 and sd_error.max() < 0.035
            (right if is_right else wrong).append(tp.infer(history, BETA, method).problem)
        report(f"{method}, right fits", right, 0.25)
        report(f"{method}, wrong fits", wrong, least=0.75)


def pooled() -> None:
    def problems(n_logs: int, n_arms: int, fade: float) -> Iterable[str]:
        prior = tp.HierarchicalPrior(True, drift=bool(fade))
        for seed in range(n_logs):
            yield tp.infer(trial(seed, n_arms, 12, fade), prior, "pooled", draws=100).problem

    report("pooled, 120 arms", problems(40, 120, 0), 0.1)
    report("pooled, 500 arms", problems(20, 500, 0), 0.1)
    report("pooled, 200 arms with drift", problems(20, 200, 0.05), 0.1)
    search = MarginalLikelihood.search

    def too_curved(marginal: MarginalLikelihood) -> tuple[Quadratic, bool]:
        (at, score, information), has_settled = search(marginal)
        return Quadratic(at, 2 * score, 2 * information), has_settled

    MarginalLikelihood.search = too_curved
    report("pooled with twice the curvature", problems(20, 120, 0), least=0.9)
    MarginalLikelihood.search = search


def backtests() -> None:
    def is_distrusted(seed: int) -> bool:
        arms = tp.Arms(*np.random.default_rng(seed).choice(np.arange(1, 10) / 10, (2, 60)))
        history = tp.simulate(arms, "myopic", 60, 24, seed=seed + 10_000)
        return not tp.backtest(history, tp.GridPrior(), 4, seed=seed).attrs["trusted"]

    report("a backtest's verdict", map(is_distrusted, range(200)), 0.05)


PARTS: list[Callable[[], None]] = [logs, many_states, trials, nuts, guides, pooled, backtests]

if __name__ == "__main__":
    warnings.simplefilter("ignore", tp.InferenceWarning)
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
    finish()
