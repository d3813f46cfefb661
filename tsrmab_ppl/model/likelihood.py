"""The collapsed likelihood: one Bernoulli term per kind of pull, hidden states summed out."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from .arms import Arms, as_arms
from .arrays import Array, Floats, namespace
from .belief import belief, chance
from .counts import Counts, Trials, decode, encode
from .history import History, as_history, counts_of


def log_likelihood(arms: Arms, history: History) -> Floats:
    """log P(each arm's rewards | parameters, times of the pulls); -inf where impossible.

    The result is a float64 NumPy array shaped like `arms.p01`. Under `jit` or `grad` it is a JAX
    array in the caller's precision.
    """
    arms, history = as_arms("arms", arms), as_history(history)
    if arms.n_arms != history.n_arms:
        raise ValueError(f"arms has {arms.n_arms} arms but history has {history.n_arms}")
    return log_likelihood_by_arm(arms, counts_of(history))


def log_likelihood_by_arm(arms: Arms, counts: Counts) -> Floats:
    likelihood = chance(arms[..., counts.arm], counts.memory, counts.state)
    with np.errstate(divide="ignore"):
        terms = counts.n * namespace(likelihood).log(likelihood)
    if isinstance(terms, jax.Array):
        return jnp.zeros_like(arms.p01).at[..., counts.arm].add(terms)
    total = np.zeros(arms.p01.shape)
    np.add.at(total.T, counts.arm, terms.T)
    return total


def log_terms(arms: Arms, trials: Trials) -> Array:
    """The log likelihood of each entry of `trials`, for samplers."""
    good = belief(arms[trials.arm], trials.memory, trials.bits)
    outcomes = (trials.bad, 1 - good), (trials.good, good)
    return sum(n * jnp.log(jnp.where(n > 0, p, 1)) for n, p in outcomes)


def count_matrix(counts: Counts) -> tuple[Array, Array]:
    """The kinds of pull that occur, and a sparse matrix (arm, kind) of how often."""
    kinds, column = np.unique(encode(counts.memory, counts.state), return_inverse=True)
    shape = (counts.n_arms, len(kinds))
    return kinds, sparse.csr_array((counts.n, (counts.arm, column)), shape=shape)


def log_table(points: Arms, kinds: Array) -> Array:
    """The log likelihood of one pull, shaped (kind, point)."""
    likelihood = chance(points, *decode(kinds[..., None]))
    with np.errstate(divide="ignore"):
        return namespace(likelihood).log(likelihood)
