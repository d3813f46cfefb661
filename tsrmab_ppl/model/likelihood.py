"""The collapsed likelihood: hidden states summed out. With exact readings, counts suffice."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from .arms import Arms, apply, as_arms, in_order_of
from .arrays import Array, Floats, is_traced, namespace
from .belief import Memory, belief, chance
from .counts import Counts, Trials
from .filter import Sequences, filtered, sequences_of, totals
from .gaps import counts_of
from .history import History, as_history, labels

Data: TypeAlias = Trials | Sequences


def log_likelihood(arms: Arms, history: History) -> Floats:
    """log P(each arm's readings | parameters, times of the pulls); -inf where impossible.

    The result is a float64 NumPy array shaped like `arms.p01`. Under `jit` or `grad` it is a JAX
    array in the caller's precision.
    """
    arms, history = as_arms("arms", arms), as_history(history)
    if arms.n_arms != history.n_arms:
        raise ValueError(f"arms has {arms.n_arms} arms but history has {history.n_arms}")
    return log_likelihood_by_arm(in_order_of("arms", arms, labels(history)), history)


def log_likelihood_by_arm(arms: Arms, history: History) -> Floats:
    if arms.noisy and is_traced(arms):
        return log_terms(apply(jnp.transpose, arms), trials_of(history, noisy=True)).T
    if arms.noisy:
        return filtered(arms, history)[0]
    counts = counts_of(history)
    likelihood = chance(arms[..., counts.arm], counts.memory, counts.state)
    with np.errstate(divide="ignore"):
        terms = counts.n * namespace(likelihood).log(likelihood)
    if isinstance(terms, jax.Array):
        return jnp.zeros_like(arms.p01).at[..., counts.arm].add(terms)
    total = np.zeros(arms.p01.shape)
    np.add.at(total.T, counts.arm, terms.T)
    return total


def trials_of(history: History, noisy: bool, width: int = 0) -> Data:
    """The readings as compiled code takes them: counts, or if those do not suffice, in order."""
    return sequences_of(history, width or history.n_arms) if noisy else counts_of(history).trials()


@jax.jit
def _filtered_terms(arms: Arms, sequences: Sequences) -> Array:
    return totals(arms, sequences)[0]


def log_terms(arms: Arms, trials: Data) -> Array:
    """The log likelihood of each entry of `trials`, for samplers. Here the arm axis is first."""
    if isinstance(trials, Sequences):
        return _filtered_terms(arms, trials)
    trials = jax.tree.map(lambda x: x.reshape(x.shape + (1,) * (arms.p01.ndim - 1)), trials)
    good = belief(arms[trials.arm.ravel()], trials.memory, trials.bits)
    outcomes = (trials.bad, 1 - good), (trials.good, good)
    return sum(n * jnp.log(jnp.where(n > 0, p, 1)) for n, p in outcomes)


def count_matrix(counts: Counts) -> tuple[Memory, Array, Array]:
    """Each kind of reading's memory and state, and a sparse matrix (arm, kind) of how often."""
    example = np.empty(counts.kind.max(initial=-1) + 1, dtype=int)
    example[counts.kind] = np.arange(len(counts.kind))
    matrix = sparse.csr_array((counts.n, (counts.arm, counts.kind)), (counts.n_arms, len(example)))
    return counts.memory.take(example), counts.state[example], matrix


def log_table(points: Arms, memory: Memory, state: Array) -> Array:
    """The log likelihood of readings, with an axis of points last."""
    likelihood = chance(points, *jax.tree.map(lambda x: x[..., None], (memory, state)))
    with np.errstate(divide="ignore"):
        return namespace(likelihood).log(likelihood)
