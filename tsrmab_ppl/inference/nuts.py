"""NumPyro's NUTS on the collapsed model.

`MCMC.run` compiles on every call. Here one compiled segment of the chain serves every number of
draws, chains and warm-up steps, so a model compiles once per bucket of counts.
"""

from functools import partial
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging

from ..model.arrays import Array, blocks, float64, in_threads
from ..model.counts import Counts, Trials
from ..model.model import Model
from ..model.priors import BetaPrior, Prior
from .fit import FitError, SampledFit
from .modes import jump

_SEGMENT = 64
_start_tuning, _tune = dual_averaging()
_first_tuning = jax.jit(_start_tuning)


class Chain(NamedTuple):
    """A chain's place in the unconstrained space, and its adaptation."""

    position: Array
    inverse_mass: Array
    step_size: Array


def has_mode_jump(prior: Prior) -> TypeGuard[BetaPrior]:
    return type(prior) is BetaPrior


@partial(jax.jit, static_argnames="model")
def _segment(
    model: Model, trials: Trials, chain: Chain, tuning: Any, seed: Array, n: int, target: float
) -> tuple[Chain, Any, dict[str, Any]]:
    """Take `n` steps. With a positive `target` acceptance rate, tune the step size meanwhile."""
    energy = partial(model.energy, trials)

    def describe(state: Any) -> dict[str, Array]:
        return {
            "position": state.z,
            "gradient": state.z_grad,
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }

    def step(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, tuning, record = carry
        position = state.z
        if has_mode_jump(model.prior):
            key = jax.random.fold_in(jump_key, i)
            logits = dict(zip(sorted(model.sites), position.reshape(-1, model.n_arms), strict=True))
            position = ravel_pytree(jump(model.prior, trials, logits, key))[0]
        value, gradient = jax.value_and_grad(energy)(position)
        state = sample(state._replace(z=position, potential_energy=value, z_grad=gradient))
        record = jax.tree.map(lambda rows, row: rows.at[i].set(row), record, describe(state))
        tuning = _tune(target - state.accept_prob, tuning)
        step_size = jnp.where(target > 0, jnp.exp(tuning[0]), chain.step_size)
        adapt_state = state.adapt_state._replace(step_size=step_size)
        return state._replace(adapt_state=adapt_state), tuning, record

    nuts_key, jump_key = jax.random.split(jax.random.key(seed))
    initialise, sample = hmc(energy, algo="NUTS")
    state = initialise(
        chain.position,
        num_warmup=0,
        step_size=chain.step_size,
        inverse_mass_matrix=chain.inverse_mass,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        rng_key=nuts_key,
    )
    record = jax.tree.map(lambda row: jnp.repeat(row[None], _SEGMENT, 0), describe(state))
    state, tuning, record = jax.lax.fori_loop(0, n, step, (state, tuning, record))
    points = jax.vmap(model.density)(record["position"])
    record["sites"] = points.arms, points.others
    return Chain(state.z, chain.inverse_mass, state.adapt_state.step_size), tuning, record


def _walk(
    model: Model, trials: Trials, chain: Chain, rng: np.random.Generator, n: int, target: float = 0
) -> tuple[Chain, dict[str, Any]]:
    """Take any number of steps, and return the chain and the record of each."""
    tuning = jax.tree.map(np.asarray, _first_tuning(np.log(2 * chain.step_size)))
    records = []
    for block in blocks(n, _SEGMENT):
        size = block.stop - block.start
        found = _segment(model, trials, chain, tuning, rng.integers(2**63), size, float(target))
        chain, tuning, record = jax.tree.map(np.asarray, found)
        records.append(record)
    if target:
        chain = chain._replace(step_size=np.exp(tuning[1]))
    return chain, jax.tree.map(lambda *rows: np.concatenate(rows)[:n], *records)


def _rescaled(chain: Chain, record: dict[str, Any]) -> Chain:
    """Fit the mass matrix to a stretch of the chain.

    sd(position) / sd(gradient) is a Gaussian's variance even before the chain has covered it, so
    a few steps are enough to find scales that differ by orders of magnitude.
    """
    spread, pull = record["position"].std(axis=0), record["gradient"].std(axis=0)
    moved = (spread > 1e-12) & (pull > 1e-12) & np.isfinite(pull)
    variance = np.where(moved, spread / np.where(moved, pull, 1), chain.inverse_mass)
    # The tightest direction limited the step so far; keep the step along it the same.
    step_size = np.minimum(chain.step_size * np.sqrt(chain.inverse_mass / variance).max(), 1)
    return Chain(chain.position, variance, step_size)


def _windows(warmup: int) -> list[int]:
    """Doubling windows that each refit the mass matrix, then one for the step size alone."""
    left, size, windows = warmup - max(warmup // 5, 20), 10, []
    while left >= size:
        windows.append(size if left >= 3 * size else left)
        left, size = left - windows[-1], 2 * size
    return [*windows, warmup - sum(windows)]


def _first_chain(model: Model, trials: Trials, rng: np.random.Generator) -> Chain:
    for _ in range(50):
        chain = Chain(rng.uniform(-2, 2, model.size), np.ones(model.size), np.array(0.1))
        record = _walk(model, trials, chain, rng, 1)[1]
        if np.isfinite(record["lp"]).all() and np.isfinite(record["gradient"]).all():
            return chain
    raise FitError(
        "NUTS found no starting point with a finite density and gradient; "
        "check that the prior gives these data a positive probability"
    )


def fit_nuts(
    model: Model,
    counts: Counts,
    rng: np.random.Generator,
    draws: int,
    chains: int,
    warmup: int,
    warm: dict[str, Array] | None = None,
    target: float | None = None,
) -> SampledFit:
    """Run `chains` chains, each taking up from `warm` if that is given."""
    # Short refits mix better with longer steps. Other priors may have funnels, which need smaller.
    for_beta = 0.75 if warm else 0.85
    acceptance = target or (for_beta if type(model.prior) is BetaPrior else 0.95)
    trials = counts.trials()

    def run(job: tuple[int, int]) -> tuple[Chain, dict[str, Any]]:
        number, rng = job[0], np.random.default_rng(job[1])
        with float64():
            data = jax.device_put(trials)
            if warm:
                chain = Chain(**{name: np.asarray(x[number % len(x)]) for name, x in warm.items()})
            else:
                chain = _first_chain(model, data, rng)
            *windows, last = _windows(warmup)
            for window in windows:
                chain = _rescaled(*_walk(model, data, chain, rng, window, acceptance))
            if last:
                chain = _walk(model, data, chain, rng, last, acceptance)[0]
            chain, record = _walk(model, data, chain, rng, draws)
        if not np.isfinite(record["lp"]).all():
            raise FitError("NUTS reached a point of zero or undefined density; check the prior")
        del record["position"], record["gradient"]
        return chain, record

    jobs = list(enumerate(rng.integers(2**63, size=chains)))
    results = map(run, jobs) if warm else in_threads(run, jobs)
    ends, record = jax.tree.map(lambda *parts: np.stack(parts), *results)
    arms, latent = record.pop("sites")
    return SampledFit(arms, latent, record, ends._asdict())
