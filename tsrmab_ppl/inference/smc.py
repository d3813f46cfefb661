"""The log evidence of a prior whose arms share parameters, by sequential Monte Carlo.

A cloud of particles starts from the prior, and takes in the log one stretch at a time. With
L_s the likelihood of stretch s given those before it, each step raises the power of one L_s a
little, and multiplies the evidence by the particles' mean of that factor:

    log P(stretches 1..S) = sum over steps of log mean_i L_s(particle i) ** (rise in power).

The particles are then resampled by that factor, and moved by NUTS so that they stay diverse.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

from ..model.arms import Arms
from ..model.arrays import Array, float64, in_threads, pytree, static
from ..model.belief import Memory, chance
from ..model.filter import Sequences, forward, sequences_of, step_of_readings
from ..model.gaps import counts_of, memory_before_readings
from ..model.history import History
from ..model.model import Model
from .chains import Chain, Stride, start_tuning, walk
from .fit import FitError
from .keys import keys_from
from .target import Target

_PARTICLES = 256
_LEAST_ESS_SHARE = 0.6
"""A step is as long as leaves this share of the particles effective."""
_MOVES, _TREE_DEPTH = 2, 4
_TARGET_ACCEPTANCE = 0.8
_BURN_IN_STEPS = 20
"""Of moves, for a prior whose forward draws miss its factors."""
_MOST_STEPS = 5000


@pytree
class _Counted:
    """Exact readings: each distinct (arm, memory, reading), and how often each stretch has it."""

    arm: Array
    memory: Memory
    reading: Array
    times: Array  # (stretch, distinct reading)
    bits: int = static()

    def log_likelihood(self, arms: Arms) -> Array:
        likelihood = chance(arms[self.arm], self.memory, self.reading, self.bits)
        return jnp.log(jnp.maximum(likelihood, 1e-300))

    def weights(self, powers: Array) -> Array:
        return powers @ self.times

    def by_stretch(self, terms: Array) -> Array:
        return self.times @ terms


@pytree
class _Filtered:
    """Readings with errors, in order, and the stretch of each by (step, arm)."""

    sequences: Sequences
    stretch: Array
    n_stretches: int = static()

    def log_likelihood(self, arms: Arms) -> Array:
        return next(forward(arms, self.sequences)).log_chance

    def weights(self, powers: Array) -> Array:
        return powers[self.stretch]

    def by_stretch(self, terms: Array) -> Array:
        return jax.ops.segment_sum(terms.ravel(), self.stretch.ravel(), self.n_stretches)


def _readings(model: Model, history: History, stretch: Array) -> _Counted | _Filtered:
    readings, n_stretches = history.readings, int(stretch.max()) + 1
    if model.noisy:
        sequences = sequences_of(history, history.n_arms)
        by_step = np.zeros(sequences.reading.shape, dtype=int)
        by_step[step_of_readings(history), readings.arm] = stretch
        return _Filtered(sequences, by_step, n_stretches)
    memory = memory_before_readings(history)
    keys = np.vstack([readings.arm, readings.reward, *jax.tree.leaves(memory)])
    _, example, entry = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    times = np.zeros((n_stretches, len(example)))
    np.add.at(times, (stretch, entry.ravel()), 1)
    arm, reading = readings.arm[example], readings.reward[example]
    return _Counted(arm, memory.take(example), reading, times, counts_of(history).bits)


@partial(jax.jit, static_argnums=0)
def _move(
    model: Model, data: _Counted | _Filtered, powers: Array, chains: Chain, seeds: Array, n: Array
) -> tuple[Array, Array, Array]:
    """After `n` steps of NUTS: the particles, their log L_s by stretch, and their acceptance."""
    weights = data.weights(powers)

    def tempered(arms: Arms) -> Array:
        return weights * data.log_likelihood(arms)

    target = Target(model, tempered, tempered)

    def one(position: Array, key: Array) -> tuple[Array, Array, Array]:
        chain = chains._replace(position=position)
        chain, _, record = walk(target, chain, start_tuning(), key, Stride(n, 0.0), 1, _TREE_DEPTH)
        terms = data.log_likelihood(model.density(chain.position).arms)
        return chain.position, data.by_stretch(terms), record["acceptance_rate"][0]

    return jax.vmap(one)(chains.position, keys_from(seeds))


def _longest_rise(log_likelihood: Array, most: float) -> float:
    """The largest rise in power, up to `most`, that leaves enough particles effective."""

    def is_safe(rise: float) -> bool:
        weights = softmax(rise * log_likelihood)
        return bool(1 / (weights**2).sum() >= _LEAST_ESS_SHARE * len(weights))

    if is_safe(most):
        return most
    safe, unsafe = 0.0, most
    for _ in range(40):
        middle = (safe + unsafe) / 2
        safe, unsafe = (middle, unsafe) if is_safe(middle) else (safe, middle)
    return unsafe


def log_evidence_by_stretch(
    model: Model, history: History, stretch: Array, rng: np.random.Generator
) -> Array:
    """log P(the readings up to the end of each stretch). `stretch` numbers each reading's."""
    data = _readings(model, history, stretch)
    powers = np.zeros(int(stretch.max()) + 1)
    particles = model.draw(_PARTICLES, rng).position.clip(-1e30, 1e30)
    step_size = 0.5

    def moved(particles: Array, n: int) -> tuple[Array, Array]:
        nonlocal step_size
        variance = particles.var(axis=0).clip(1e-24)

        def half(job: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            with float64():
                chains = Chain(job[0], variance, np.float64(step_size))
                return jax.device_get(_move(model, data, powers, chains, job[1], n))

        jobs = zip(np.split(particles, 2), rng.random((2, _PARTICLES // 2)), strict=True)
        particles, by_stretch, acceptance = map(
            np.concatenate, zip(*in_threads(half, jobs), strict=True)
        )
        if n:
            step_size *= float(np.exp(np.nan_to_num(acceptance).mean() - _TARGET_ACCEPTANCE))
        return particles, by_stretch

    particles, log_likelihood = moved(particles, 0)
    for _ in range(0 if model.generative else _BURN_IN_STEPS):
        particles, log_likelihood = moved(particles, _MOVES)
    log_evidence, steps = np.zeros(len(powers)), 0
    for s in range(len(powers)):
        while powers[s] < 1:
            if (steps := steps + 1) > _MOST_STEPS or np.isnan(log_likelihood).any():
                raise FitError("the evidence of your prior could not be estimated; check the prior")
            rise = _longest_rise(log_likelihood[:, s], 1 - powers[s])
            log_factor = rise * log_likelihood[:, s]
            log_evidence[s] += logsumexp(log_factor) - np.log(_PARTICLES)
            powers[s] = 1 if rise == 1 - powers[s] else powers[s] + rise
            # Systematic resampling.
            points = (rng.random() + np.arange(_PARTICLES)) / _PARTICLES
            parents = np.searchsorted(softmax(log_factor).cumsum()[:-1], points)
            particles, log_likelihood = moved(particles[parents], _MOVES)
    return log_evidence.cumsum()
