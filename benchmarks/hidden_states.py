"""Tabular arms on the one engine: hidden states, gaps, and two real panels.

python benchmarks/hidden_states.py FOLDER [PART ...]

FOLDER has job_satisfaction.csv and ctn27.csv. The parts are: gap maxima posterior calibration fade
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from harness import finish, target, timed
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS
from scipy import optimize

import tsrmab_ppl as tp
from tsrmab_ppl import tabular

FOLDER = Path(sys.argv[1])
PUBLISHED = {2: -13921.09, 3: -13557.20, 4: -13392.93}
"""By the R package LMest, for each number of hidden states."""


def gap() -> None:
    rows = np.random.default_rng(0).dirichlet(np.ones(3), (300, 2, 3))
    whole = tabular.simulate(tabular.Arms(rows, [0, 1, 2]), "random", 100, 20)
    states = whole.states
    states[10, 7] = np.nan
    logs = whole, tabular.History(states, whole.pulled)

    def fit(history: tabular.History) -> tabular.Posterior:
        return tabular.infer(history, tabular.DirichletPrior(3))

    jobs = {"fit": fit, "fit and summary": lambda history: fit(history).summary()}
    for name, job in jobs.items():
        seconds = np.min([[timed(job, log)[0] for log in logs] for _ in range(20)], axis=0)
        label = f"{name} with one missing row of 6,000, against {1000 * seconds[0]:.1f} ms"
        target(label, seconds[1] / seconds[0], most=3)


def satisfaction() -> tabular.History:
    columns = {"round": "wave", "arm": "member", "reward": "satisfaction"}
    return tabular.read_log(FOLDER / "job_satisfaction.csv", [1, 2, 3, 4, 5], **columns)


def maxima() -> None:
    history = satisfaction()
    for n_states, published in PUBLISHED.items():

        def loss(logits: jax.Array, n: int = n_states) -> jax.Array:
            start, moves, emitted = jnp.split(logits, [n, n + n * n])
            chain = jax.nn.softmax(moves.reshape(n, n))
            arms = tabular.Arms(
                jnp.broadcast_to(chain, (history.n_arms, 2, n, n)),
                np.zeros(n),
                jax.nn.softmax(start),
                emissions=jax.nn.softmax(emitted.reshape(n, 5)),
            )
            return -tp.log_likelihood(arms, history).sum()

        near_own_level = -np.abs(np.linspace(0, 4, n_states)[:, None] - np.arange(5))
        first = np.r_[np.zeros(n_states), 2 * np.eye(n_states).ravel(), near_own_level.ravel()]
        starts = np.random.default_rng(0).normal(first, 1, (8, len(first)))  # It has local maxima.
        with jax.enable_x64(True):
            with_slope = jax.jit(jax.value_and_grad(loss))
            found = [optimize.minimize(with_slope, start, jac=True) for start in starts]
        best = min(found, key=lambda result: result.fun)
        label = f"{n_states} hidden states: {-best.fun:.2f} against the published value"
        target(label, abs(-best.fun - published), most=0.05)


def one_chain(n_arms: int) -> jax.Array:
    chain = numpyro.sample("chain_rows", dist.Dirichlet(np.ones((3, 3))).to_event())
    return jnp.broadcast_to(chain, (n_arms, 2, 3, 3))


def posterior() -> None:
    history, prior = satisfaction(), tabular.HiddenPrior(one_chain, n_readings=5)
    ours, fit = timed(tabular.infer, history, prior, draws=500)
    r_hat = fit.internal.fit.diagnostics.r_hat.max()
    at_mean = tp.log_likelihood(fit.arms(np.zeros(3)), history).sum()
    print(f"log likelihood at the posterior mean: {at_mean:.1f}. {fit.problem}")
    target(f"R-hat of the three-state posterior, {r_hat:.4f}", r_hat, most=1.01)

    stock = MCMC(NUTS(tabular.collapsed_bandit), num_warmup=500, num_samples=500, num_chains=4,
                 chain_method="sequential", progress_bar=False)  # fmt: skip

    def run_stock() -> np.ndarray:
        with jax.enable_x64(True):
            stock.run(jax.random.key(0), prior, history)
            return np.asarray(stock.get_samples(group_by_chain=True)["chain_rows"])

    theirs, draws = timed(run_stock)
    label = f"{ours:.0f} s, against stock NumPyro's {theirs:.0f} s"
    target(f"{label} (R-hat {split_gelman_rubin(draws).max():.3f})", ours / theirs, most=1)


def calibration() -> None:
    prior = tabular.HiddenPrior(tabular.DirichletPrior(3))
    result = tabular.calibrate(prior, n_arms=2, rounds=30, simulations=200, missing=0.1)
    coverage = result.table["coverage_90"]
    label = f"hidden arms pass; 90% intervals cover {coverage.min():.0%} to {coverage.max():.0%}"
    target(label, result.passed, least=1)


def fade() -> None:
    labels, rewards = ["missed", "positive", "negative"], [0, 0.5, 1]
    columns = {"round": "week", "arm": "member", "reward": "urine"}
    history = tabular.read_log(FOLDER / "ctn27.csv", labels, **columns)
    table = tp.backtest(history, tabular.DirichletPrior(3), 6, rewards=rewards)
    print(table.round(), table.attrs["verdict"], sep="\n")


PARTS: list[Callable[[], None]] = [gap, maxima, posterior, calibration, fade]

if __name__ == "__main__":
    warnings.simplefilter("ignore", tp.InferenceWarning)
    for part in PARTS:
        if part.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            part()
    finish()
