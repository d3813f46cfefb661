"""The draws that studies act on under BetaPrior: are they right, and is regret the same?"""

import warnings

import numpy as np
from harness import finish, target
from scipy import special, stats

import tsrmab_ppl as tp
from tsrmab_ppl.control.settings import as_learner_settings
from tsrmab_ppl.model.rules import Rules
from tsrmab_ppl.studies.regret.runs import Runs

METHODS, SIDE = ("quadrature", "nuts"), 300
P01, P11 = (np.indices((SIDE, SIDE)).reshape(2, -1) + 0.5) / SIDE


def log_table() -> np.ndarray:
    """log P(bad) and log P(good) by (cell, point), one round at a time."""
    rests = [np.array([P01, P11, P01 / (1 + P01 - P11), P01, P11])]
    for _ in range(49):
        rests.append(rests[-1] * P11 + (1 - rests[-1]) * P01)
    return np.log([1 - np.concatenate(rests), np.concatenate(rests)])


def quantiles(tally: tuple, drawn: tp.Arms) -> np.ndarray:
    """Where each draw lies in its posterior on a dense lattice: by p01, and by p11 given p01."""
    table, edges, found = log_table(), np.linspace(0, 1, SIDE + 1), []
    for at in np.ndindex(drawn.p01.shape[:2]):
        cell, bad, good = (x[at][tally[0][at] >= 0] for x in tally)
        weight = special.softmax(bad @ table[0, cell] + good @ table[1, cell]).reshape(SIDE, SIDE)
        p01, p11 = drawn.p01[at][0], drawn.p11[at][0]
        given = weight[min(int(p01 * SIDE), SIDE - 1)]
        pairs = (p01, weight.sum(axis=1)), (p11, given / given.sum())
        found.append([np.interp(p, edges, np.r_[0, w.cumsum()]) for p, w in pairs])
    return np.array(found)


warnings.simplefilter("ignore", tp.InferenceWarning)
for method in METHODS:
    settings = as_learner_settings("thompson", tp.BetaPrior(), Rules(8, 3, 50), "whittle", method)
    chunks = (
        Runs(settings, 30, None, 0).play(range(start, start + 128)) for start in (0, 128, 256)
    )
    states = [[position.learner.posterior for _, position, _ in chunk] for chunk in chunks]
    for episode in (1, 4, 29):
        found = [
            quantiles(run[episode - 1].statistics.tally, run[episode].points) for run in states
        ]
        found = np.concatenate(found)
        least = min(stats.kstest(column, "uniform").pvalue for column in found.T)
        inside = np.mean(np.abs(found - 0.5) < 0.45)
        name = f"{method}, episode {episode + 1}: {inside:.1%} in the 90% interval; least p-value"
        target(name, least, least=0.01 / 12)

    pattern = np.tile([1, np.nan] * 4 + [0, np.nan] * 4, 20)
    history = tp.History(np.tile(pattern[:, None], 8))
    learner = as_learner_settings(
        "thompson", tp.BetaPrior(), Rules(8, 3, None), "whittle", method
    ).build()
    uniform = np.random.default_rng(0).random((8, 512))
    drawn = learner.refit(learner.start(history, range(512)), np.ones(512, bool), uniform)
    share = np.mean(drawn.posterior.points.p11 > drawn.posterior.points.p01)
    error = np.sqrt(0.18 * 0.82 / uniform.size)
    target(
        f"{method}: two modes, {share:.3f} for 0.180, in errors", abs(share - 0.18) / error, most=3
    )

studies = {m: tp.regret_study(tp.BetaPrior(), 8, 3, 50, 30, method=m, runs=2048) for m in METHODS}
print(table := tp.compare(studies, "quadrature"))
print(f"episodes in which NUTS failed its diagnostics: {float(studies['nuts'].problem.mean()):.2%}")
target("NUTS's excess in standard errors", abs(table.excess / table.excess_se)["nuts"], most=3)
finish()
