"""The collapsed likelihood: P(readings | parameters), with the hidden states summed out.

Exact readings need only their counts. Readings with errors need the forward filter. Arms that
drift need that filter round by round.
"""

from __future__ import annotations

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.arrays import Array, Floats, Ints, is_traced, namespace
from .arms import Arms, DriftingArms, as_arms, in_order_of, transposed
from .counts import Trials, counts_of
from .drift import Panel, filter_panel, panel_of
from .forward_filter import Sequences, filter_history, filter_sequences, sequences_of
from .history import History, arm_labels, as_history
from .memory import Memory, belief_from, state_probability

Readings: TypeAlias = Trials | Sequences | Panel
"""A history's readings, as compiled code takes them."""


def log_likelihood(arms: Arms, history: History) -> Floats:
    """log P(each arm's readings | parameters, times of the pulls); -inf where impossible.

    The result is a float64 NumPy array shaped like `arms.p01`. Under `jit` or `grad` it is a JAX
    array in the caller's precision.
    """
    arms = as_arms("arms", arms)
    history = as_history(history)
    if arms.n_arms != history.n_arms:
        raise ValueError(f"arms has {arms.n_arms} arms but history has {history.n_arms}")
    return log_likelihood_by_arm(in_order_of("arms", arms, arm_labels(history)), history)


def log_likelihood_by_arm(arms: Arms, history: History) -> Floats:
    """`log_likelihood` for checked parameters, shaped (..., arm) for all the history's arms."""
    if isinstance(arms, DriftingArms) or (arms.noisy and is_traced(arms)):
        return log_likelihood_terms(transposed(arms), readings_for(arms, history)).T
    if arms.noisy:
        return filter_history(arms, history).log_likelihood
    counts = counts_of(history)
    probability = state_probability(arms[..., counts.arm], counts.memory, counts.state)
    with np.errstate(divide="ignore"):
        terms = counts.n * namespace(probability).log(probability)
    if isinstance(terms, jax.Array):
        return jnp.zeros_like(arms.p01).at[..., counts.arm].add(terms)
    total = np.zeros(arms.p01.shape)
    np.add.at(total.T, counts.arm, terms.T)
    return total


def readings_for(arms: Arms, history: History) -> Readings:
    return readings_of(history, arms.noisy, drifts=isinstance(arms, DriftingArms))


def readings_of(history: History, noisy: bool, width: int = 0, drifts: bool = False) -> Readings:
    """Counts where they suffice, and otherwise sequences or a panel, padded to `width` arms."""
    if drifts:
        return panel_of(history, width)
    if noisy:
        return sequences_of(history, width or history.n_arms)
    return counts_of(history).trials()


@jax.jit
def _filtered_terms(arms: Arms, sequences: Sequences) -> Array:
    return filter_sequences(arms, sequences).log_likelihood


def log_likelihood_terms(arms: Arms, readings: Readings) -> Float[Array, "term ..."]:
    """Terms that sum to the log likelihood, for parameters shaped (arm, *point).

    Term i belongs to the arm `readings.arm[i]`. Samplers differentiate this.
    """
    if isinstance(readings, Panel):
        assert isinstance(arms, DriftingArms)
        return filter_panel(arms, arms.drift.shift, readings).log_marginal.sum(axis=0)
    if isinstance(readings, Sequences):
        return _filtered_terms(arms, readings)
    point_axes = (1,) * (arms.p01.ndim - 1)
    trials = jax.tree.map(lambda values: values.reshape(values.shape + point_axes), readings)
    belief = belief_from(arms[readings.arm], trials.memory, trials.bits)
    return count_log(trials.bad, 1 - belief) + count_log(trials.good, belief)


def count_log(n: Array, probability: Array) -> Array:
    """n log(probability), which is 0 with a gradient of 0 where n is 0."""
    return n * jnp.log(jnp.where(n > 0, probability, 1))


def log_likelihood_table(
    points: Arms, memory: Memory, state: Ints
) -> Float[Array, "*observation point"]:
    """log P(state | memory) at each of a list of parameter values."""
    memory, state = jax.tree.map(lambda values: values[..., None], (memory, state))
    probability = state_probability(points, memory, state)
    with np.errstate(divide="ignore"):
        return namespace(probability).log(probability)
