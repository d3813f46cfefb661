"""NUTS against a stock NumPyro forward algorithm, on a larger log, and over many refits."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from harness import finish, target, timed
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import tsrmab_ppl as tp

PRIOR = tp.BetaPrior()


def log_of(seed: int, episodes: int) -> tp.History:
    """What Thompson sampling sees of a system drawn at random."""
    arms = tp.Arms(*np.random.default_rng(seed).uniform(0.1, 0.9, (2, 8)))
    trace = tp.simulate(arms, "myopic", 8, 50, episodes, seed)
    return tp.replay(trace, tp.GridPrior(), 3, 50).history


def forward_model(rewards: jax.Array) -> None:
    with numpyro.plate("arm", rewards.shape[-1]):
        p01, p11 = (numpyro.sample(name, dist.Beta(1, 1)) for name in ("p01", "p11"))

    def step(good: jax.Array, reward: jax.Array) -> tuple[jax.Array, jax.Array]:
        seen = reward >= 0
        term = jnp.where(seen, jnp.log(jnp.where(reward == 1, good, 1 - good)), 0)
        return p01 + (p11 - p01) * jnp.where(seen, reward, good), term.sum()

    first = jnp.broadcast_to(p01 / (1 + p01 - p11), rewards.shape[1:])
    numpyro.factor("rewards", jax.lax.scan(step, first, rewards)[1].sum())


def least_ess(draws: dict[str, np.ndarray]) -> float:
    return min(effective_sample_size(np.asarray(draws[name])).min() for name in ("p01", "p11"))


def later_fits(*histories: tp.History) -> np.ndarray:
    """Each log's median time and least ESS over seven fits after the first, taken in turns."""
    rounds = [[timed(tp.infer, h, PRIOR, seed=seed) for h in histories] for seed in range(8)]
    found = [[(seconds, fit.summary()["ess"].min()) for seconds, fit in r] for r in rounds[1:]]
    return np.median(found, axis=0)


def stock(history: tp.History) -> tuple[float, float]:
    rewards = jnp.asarray(np.nan_to_num(history.rewards, nan=-1).swapaxes(0, 1))
    mcmc = MCMC(
        NUTS(forward_model),
        num_warmup=500,
        num_samples=1000,
        num_chains=4,
        chain_method="sequential",
        progress_bar=False,
    )

    def fit(seed: int) -> dict[str, np.ndarray]:
        mcmc.run(jax.random.key(seed), rewards)
        return jax.block_until_ready(mcmc.get_samples(group_by_chain=True))

    fit(0)
    seconds, draws = timed(fit, 1)
    return seconds, least_ess(draws)


def megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 2**20


sampler, memory = tp.ThompsonSampler(PRIOR, 8, 3, 50), []
system = tp.Arms(*np.random.default_rng(0).uniform(0.1, 0.9, (2, 8)))
for episode in tp.simulate(system, "myopic", 8, 50, 500).rewards:
    for state in episode:
        sampler.observe(state[sampler.select()])
    memory.append(megabytes())
print("MB after episodes 1, 100, ..., 500:", np.round([memory[0], *memory[99::100]]))
target("memory after 500 episodes over 100", memory[-1] / memory[99], most=1.2)

for seed in range(3):
    small = log_of(seed, 30)
    (seconds, ess), (longer, _) = later_fits(small, log_of(seed, 3000))
    target(
        f"system {seed}: 3,000 episodes {longer:.2f} s over 30 {seconds:.2f} s",
        longer / seconds,
        most=2,
    )
    stock_seconds, stock_ess = stock(small)
    both = f"{ess:.0f} in {seconds:.2f} s over stock {stock_ess:.0f} in {stock_seconds:.1f} s"
    target(f"system {seed}: least ESS, {both}", ess / seconds * stock_seconds / stock_ess, least=10)
finish()
