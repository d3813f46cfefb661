"""The log evidence of a prior whose arms share parameters, by sequential Monte Carlo.

A cloud of particles starts from the prior, and takes in the log one stretch at a time. With
L_s the likelihood of stretch s given those before it, each step raises the power of one L_s a
little, and multiplies the evidence by the particles' mean of that factor:

    log P(stretches 1..S) = sum over steps of log mean_i L_s(particle i) ** (rise in power).

The particles are then resampled by that factor, and moved by NUTS so that they stay diverse.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import special
from scipy.special import logsumexp

from ...base.arrays import Array, concatenated, float64, pytree, static
from ...base.threads import in_threads
from ...base.unstable import compiled
from ...model.arms import Arms
from ...model.chains import Rounds, log_marginals
from ...model.counts import counts_of
from ...model.forward_filter import Sequences, forward_filter, sequences_of, step_of_readings
from ...model.history import History, rounds_of, rounds_played, times_of
from ...model.memory import Memory, memory_before_readings, state_probability
from ...priors.checked import CheckedPrior
from ..fit import FitError
from ..methods.mcmc.chain import NO_TUNING, Chain, Stride, start_tuning, take_steps
from ..methods.random_keys import keys_from
from ..methods.target import target_with_likelihood

_PARTICLES = 256
_LEAST_ESS_SHARE = 0.6
"""A step is as long as leaves this share of the particles effective."""
_MOVES = 2
_TREE_DEPTH = 4
_TARGET_ACCEPTANCE = 0.8
_BURN_IN_STEPS = 20
"""Of moves, for a prior whose forward draws miss its factors."""
_MOST_STEPS = 5000
_BISECTIONS = 40


@pytree
class _Counted:
    """Exact readings: each distinct (arm, memory, reading), and how often each stretch has it."""

    arm: Int[Array, " term"]
    memory: Memory
    reading: Int[Array, " term"]
    repeats: Float[Array, "stretch term"]
    bits: int = static()

    def log_likelihood(self, arms: Arms) -> Array:
        likelihood = state_probability(arms[self.arm], self.memory, self.reading, self.bits)
        return jnp.log(jnp.maximum(likelihood, 1e-300))

    def weights(self, powers: Array) -> Array:
        return powers @ self.repeats

    def by_stretch(self, terms: Array) -> Array:
        return self.repeats @ terms


@pytree
class _Sequential:
    """Readings with errors, or those of tabular arms, in order."""

    sequences: Sequences | Rounds
    stretch: Int[Array, "step arm"]
    n_stretches: int = static()

    def log_likelihood(self, arms: Any) -> Array:  # noqa: ANN401  # Of the readings' kind.
        if isinstance(self.sequences, Rounds):
            terms = log_marginals(arms, self.sequences).clip(np.log(1e-300))
            return jnp.where(self.sequences.is_first, 0, terms)
        return next(forward_filter(arms, self.sequences)).log_marginal

    def weights(self, powers: Array) -> Array:
        return powers[self.stretch]

    def by_stretch(self, terms: Array) -> Array:
        return jax.ops.segment_sum(terms.ravel(), self.stretch.ravel(), self.n_stretches)


def _by_stretch(history: History, stretch: np.ndarray, noisy: bool) -> _Counted | _Sequential:
    readings = history.readings
    n_stretches = int(stretch.max()) + 1
    if history.state_set:
        rounds = rounds_of(history, rounds_played(history))
        by_round = np.zeros(rounds.reading.shape, dtype=int)
        by_round[times_of(readings, history), readings.arm] = stretch
        return _Sequential(rounds, by_round, n_stretches)
    if noisy:
        sequences = sequences_of(history, history.n_arms)
        by_step = np.zeros(sequences.reading.shape, dtype=int)
        by_step[step_of_readings(history), readings.arm] = stretch
        return _Sequential(sequences, by_step, n_stretches)
    memory = memory_before_readings(history)
    keys = np.vstack([readings.arm, readings.reward, *jax.tree.leaves(memory)])
    _, example, term = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    repeats = np.zeros((n_stretches, len(example)))
    np.add.at(repeats, (stretch, term.ravel()), 1)
    bits = counts_of(history).bits
    return _Counted(
        readings.arm[example], memory.take(example), readings.reward[example], repeats, bits
    )


@compiled(0)
def _move(
    prior: CheckedPrior,
    data: _Counted | _Sequential,
    powers: Array,
    chains: Chain,
    seeds: Array,
    n_steps: int,
) -> tuple[Array, Array, Array]:
    """After some steps of NUTS: the particles, their log L_s by stretch, and their acceptance."""
    weights = data.weights(powers)
    target = target_with_likelihood(prior, lambda arms: weights * data.log_likelihood(arms))

    def move_one(position: Array, key: Array) -> tuple[Array, Array, Array]:
        chain = chains._replace(position=position)
        stride = Stride(n_steps, NO_TUNING)
        chain, _, trace = take_steps(target, chain, start_tuning(), key, stride, 1, _TREE_DEPTH)
        terms = data.log_likelihood(prior.density(chain.position).arms)
        return chain.position, data.by_stretch(terms), trace["acceptance_rate"][0]

    return jax.vmap(move_one)(chains.position, keys_from(seeds))


def _longest_rise(log_likelihood: np.ndarray, most: float) -> float:
    """The largest rise in power, up to `most`, that leaves enough particles effective."""

    def is_safe(rise: float) -> bool:
        weights = special.softmax(rise * log_likelihood)
        return bool(1 / (weights**2).sum() >= _LEAST_ESS_SHARE * len(weights))

    if is_safe(most):
        return most
    safe, unsafe = 0.0, most
    for _ in range(_BISECTIONS):
        middle = (safe + unsafe) / 2
        safe, unsafe = (middle, unsafe) if is_safe(middle) else (safe, middle)
    return unsafe


def _systematic_resample(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    points = (rng.random() + np.arange(len(log_weights))) / len(log_weights)
    return np.searchsorted(special.softmax(log_weights).cumsum()[:-1], points)


def evidence_by_smc(
    prior: CheckedPrior, history: History, stretch: np.ndarray, rng: np.random.Generator
) -> Float[np.ndarray, " stretch"]:
    """log P(the readings up to the end of each stretch). `stretch` numbers each reading's."""
    data = _by_stretch(history, stretch, prior.noisy)
    powers = np.zeros(int(stretch.max()) + 1)
    step_size = 0.5

    def moved(particles: Array, n_steps: int) -> tuple[np.ndarray, np.ndarray]:
        nonlocal step_size
        variance = particles.var(axis=0).clip(1e-24)

        def move_half(job: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            positions, seeds = job
            with float64():
                chains = Chain(positions, variance, np.array(step_size))
                return jax.device_get(_move(prior, data, powers, chains, seeds, n_steps))

        jobs = zip(np.split(particles, 2), rng.random((2, _PARTICLES // 2)), strict=True)
        positions, by_stretch, acceptance = concatenated(in_threads(move_half, jobs))
        if n_steps:
            step_size *= float(np.exp(np.nan_to_num(acceptance).mean() - _TARGET_ACCEPTANCE))
        return positions, by_stretch

    from_prior = prior.draw(_PARTICLES, rng).position.clip(-1e30, 1e30)
    particles, log_likelihood = moved(from_prior, 0)
    for _ in range(0 if prior.generative else _BURN_IN_STEPS):
        particles, log_likelihood = moved(particles, _MOVES)
    log_evidence = np.zeros(len(powers))
    n_steps = 0
    for s in range(len(powers)):
        while powers[s] < 1:
            n_steps += 1
            if n_steps > _MOST_STEPS or np.isnan(log_likelihood).any():
                raise FitError("the evidence of your prior could not be estimated; check the prior")
            rise = _longest_rise(log_likelihood[:, s], 1 - powers[s])
            log_factor = rise * log_likelihood[:, s]
            log_evidence[s] += logsumexp(log_factor) - np.log(_PARTICLES)
            powers[s] = 1 if rise == 1 - powers[s] else powers[s] + rise
            parents = _systematic_resample(log_factor, rng)
            particles, log_likelihood = moved(particles[parents], _MOVES)
    return log_evidence.cumsum()
