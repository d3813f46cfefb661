"""The collapsed likelihood: P(readings | parameters), with the hidden states summed out.

Exact readings need only their counts. Readings with errors need the forward filter. Arms that
drift need that filter round by round. Tabular arms need only their moves if their states are seen,
and otherwise the general filter of `chains.py`.
"""

from __future__ import annotations

from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.arrays import Array, Floats, Ints, count_log, is_traced, namespace
from .arms import Arms, DriftingArms, Parameters, transposed
from .chains import Chains, Rounds, log_marginals
from .counts import Trials, counts_of
from .drift import Panel, filter_panel, panel_of
from .forward_filter import Sequences, filter_history, filter_sequences, sequences_of
from .history import History
from .memory import Memory, belief_from, state_probability
from .moves import Moves, moves_log_likelihood

Readings: TypeAlias = Trials | Sequences | Panel | Moves | Rounds
"""A history's readings, as compiled code takes them."""


def log_likelihood_by_arm(arms: Arms, history: History) -> Floats:
    """For checked two-state parameters, shaped (..., arm) for all the history's arms."""
    drifts = isinstance(arms, DriftingArms)
    if drifts or (arms.noisy and is_traced(arms)):
        return log_likelihood_terms(
            transposed(arms), readings_of(history, arms.noisy, drifts=drifts)
        ).T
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


def log_likelihood_terms(arms: Parameters, readings: Readings) -> Float[Array, "term ..."]:
    """Terms that sum to the log likelihood, for parameters shaped (arm, *point).

    Term i belongs to the arm `readings.arm[i]`. Samplers differentiate this.
    """
    if isinstance(arms, Chains):
        if isinstance(readings, Moves):
            return moves_log_likelihood(arms.transitions, readings)
        return log_marginals(arms, cast(Rounds, readings)).sum(axis=0)
    if isinstance(readings, Panel):
        assert isinstance(arms, DriftingArms)
        return filter_panel(arms, arms.drift.shift, readings).log_marginal.sum(axis=0)
    if isinstance(readings, Sequences):
        return _filtered_terms(arms, readings)
    assert isinstance(readings, Trials)
    point_axes = (1,) * (arms.p01.ndim - 1)
    trials = jax.tree.map(lambda values: values.reshape(values.shape + point_axes), readings)
    belief = belief_from(arms[readings.arm], trials.memory, trials.bits)
    return count_log(trials.bad, 1 - belief) + count_log(trials.good, belief)


def log_likelihood_table(
    points: Arms, memory: Memory, state: Ints
) -> Float[Array, "*observation point"]:
    """log P(state | memory) at each of a list of parameter values."""
    memory, state = jax.tree.map(lambda values: values[..., None], (memory, state))
    probability = state_probability(points, memory, state)
    with np.errstate(divide="ignore"):
        return namespace(probability).log(probability)
