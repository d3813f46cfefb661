"""What every kind of arm is: a hidden Markov chain whose moves depend on an action.

    first state          P(s)          = initial[s]
    reading of a state   P(y | s)      = emissions[s, y]
    move after it        P(s' | s, a)  = transitions[a, s, s']

A *belief* is a distribution over an arm's states. The filter and the smoother here are the
textbook's (Rabiner, 1989, "A tutorial on hidden Markov models", with the scaling of section V.A).
Every other likelihood in the library is a quicker form for a special case, and is tested equal to
this one. The functions run in NumPy or in JAX, as their input does.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.arrays import Array, Floats, Ints, PyTree, is_traced, namespace, pytree, scan, static

NO_READING = -1

Belief: TypeAlias = Float[Array, "*batch arm state"]

_MOST_STATES_TO_LOOP = 12
"""NumPy sums slowly along so short an axis."""


@pytree
class Chains:
    """The parameters of some arms. One that all arms share may have an arm axis of length 1."""

    transitions: Float[Array, "*batch arm action state next_state"]
    emissions: Float[Array, "*batch arm state reading"] | None
    """None if a reading is the state itself."""
    initial: Float[Array, "*batch arm state"] | None
    """None if an arm's first reading of an episode is taken as its given state."""
    n_arms: int = static()

    @property
    def n_states(self) -> int:
        return self.transitions.shape[-1]

    @property
    def n_actions(self) -> int:
        return self.transitions.shape[-3]

    @property
    def n_readings(self) -> int:
        """How many values a reading can have."""
        return self.n_states if self.emissions is None else self.emissions.shape[-1]

    def __getitem__(self, draws: Any) -> Chains:  # noqa: ANN401  # Any index that NumPy takes.
        """Index the batch axes."""
        return jax.tree.map(lambda values: values[draws], self)


@pytree
class Rounds:
    """A history with a cell for every arm in every round, counted through all episodes."""

    reading: Int[Array, "round arm"]
    action: Int[Array, "round arm"]
    is_first: Bool[Array, "round arm"]
    """Whether this is the arm's first reading of the episode."""
    is_reset: Bool[Array, " round"]

    @property
    def arm(self) -> np.ndarray:
        """The arm of each term of the log likelihood."""
        return np.arange(self.reading.shape[1])


# One round of the filter.


def first_belief(chains: Chains) -> Belief:
    """The distribution of an episode's first state. It is uniform if the chains have none."""
    shape = *chains.transitions.shape[:-4], chains.n_arms, chains.n_states
    initial = 1 / chains.n_states if chains.initial is None else chains.initial
    return namespace(chains.transitions, initial).broadcast_to(initial, shape)


def reading_likelihood(chains: Chains, reading: Ints) -> Float[Array, "*batch arm state"]:
    """P(reading | state), which is 1 where there is no reading."""
    is_value = _one_hot(reading, chains.n_readings)
    if chains.emissions is not None:
        is_value = _times(is_value, chains.emissions.swapaxes(-1, -2))
    return namespace(is_value).where(reading[..., None] == NO_READING, 1.0, is_value)


def update(chains: Chains, belief: Belief, reading: Ints) -> tuple[Belief, Floats]:
    """Bayes' rule: P(state | reading), and P(reading).

    A learner must go on, so after an impossible reading it trusts that reading alone.
    """
    xp = namespace(belief, chains.transitions)
    likelihood = reading_likelihood(chains, reading)
    marginal = (belief * likelihood).sum(axis=-1)
    joint = xp.where(marginal[..., None] > 0, belief, 1) * likelihood
    total = joint.sum(axis=-1, keepdims=True)
    return joint / xp.where(total > 0, total, 1), marginal


def advance(chains: Chains, belief: Belief, action: Ints) -> Belief:
    """P(next state) = sum over s of belief[s] transitions[action, s]."""
    by_action = _times(belief[..., None, :], chains.transitions)
    return _times(_one_hot(action, by_action.shape[-2]), by_action)


def reading_distribution(chains: Chains, belief: Belief) -> Float[Array, "*batch arm reading"]:
    return belief if chains.emissions is None else _times(belief, chains.emissions)


def _one_hot(numbers: Array, size: int) -> Array:
    return 1.0 * (numbers[..., None] == np.arange(size))


def _times(vectors: Array, matrices: Array) -> Array:
    """Row vectors times matrices. Each library is quickest at many small ones in its own way."""
    if namespace(vectors, matrices) is np:
        return np.einsum("...i,...ij->...j", vectors, matrices)
    return (vectors[..., None] * matrices).sum(axis=-2)


# Whole histories.


class FilterStep(NamedTuple):
    predicted: Belief
    """P(state | the readings before this round)."""
    filtered: Belief
    """P(state | those and this round's)."""
    marginal: Floats
    """P(this round's reading | those before it); 1 if there is none, or it is given."""


def forward(
    chains: Chains, rounds: Rounds, keep: Callable[[FilterStep], PyTree]
) -> tuple[Belief, PyTree]:
    """The forward algorithm: the belief after the last move, and what is kept of each round."""
    xp = namespace(chains.transitions, chains.emissions, chains.initial, rounds.reading)
    start = xp.asarray(first_belief(chains))

    def one_round(belief: Belief, row: tuple[Array, ...]) -> tuple[Belief, PyTree]:
        reading, action, is_first, is_reset = row
        predicted = xp.where(is_reset, start, belief)
        if chains.initial is None:
            predicted = xp.where(is_first[:, None], _one_hot(reading, chains.n_states), predicted)
        filtered, marginal = update(chains, predicted, reading)
        moved = advance(chains, filtered, action).astype(belief.dtype)
        return moved, keep(FilterStep(predicted, filtered, marginal))

    rows = rounds.reading, rounds.action, rounds.is_first, rounds.is_reset
    if is_traced((chains, rounds)):
        return jax.lax.scan(one_round, start, rows)
    return scan(one_round, start, rows)


def log_marginals(chains: Chains, rounds: Rounds) -> Float[Array, "round *batch arm"]:
    """log P(each reading | those before it). Their sum over the rounds is the log likelihood."""
    _, marginals = forward(chains, rounds, attrgetter("marginal"))
    with np.errstate(divide="ignore"):
        return namespace(marginals).log(marginals)


def smoothed_beliefs(chains: Chains, rounds: Rounds) -> Float[np.ndarray, "round *batch arm state"]:
    """P(state | all the readings), which is in proportion to filtered * beta, where

    beta[t, s] = P(the readings after round t | s)
               = sum over s' of transitions[a, s, s'] P(the next reading | s') beta[t + 1, s'].
    """
    _, smoothed = forward(chains, rounds, attrgetter("filtered"))
    backward = replace(chains, transitions=chains.transitions.swapaxes(-1, -2))
    beta = np.ones_like(smoothed[0])
    for t in reversed(range(len(smoothed) - 1)):
        later = reading_likelihood(chains, rounds.reading[t + 1]) * beta
        starts_anew = rounds.is_reset[t + 1] | (rounds.is_first[t + 1] & (chains.initial is None))
        beta = np.where(starts_anew[:, None], 1, advance(backward, later, rounds.action[t]))
        beta /= beta.sum(axis=-1, keepdims=True)  # Only its ratios matter.
        smoothed[t] *= beta
    return smoothed / smoothed.sum(axis=-1, keepdims=True)


# The world.


def moves_from(chains: Chains, state: Ints, action: Ints) -> Belief:
    """The distribution of each arm's next state."""
    return _rows(chains.transitions, 2, action * chains.n_states + state)


def readings_from(chains: Chains, state: Ints, rng: np.random.Generator) -> Ints:
    """What each arm shows if it is read."""
    if chains.emissions is None:
        return state
    return emit(chains, state, rng.random(state.shape))


def emit(chains: Chains, state: Ints, uniform: np.ndarray) -> Ints:
    """The same from given uniform numbers."""
    if chains.emissions is None:
        return state
    return draw_states(_rows(chains.emissions, 1, state), uniform)


def _rows(matrices: Array, n_row_axes: int, row: Ints) -> np.ndarray:
    """A row of each arm's matrix. One flat index is several times as quick as one for each axis."""
    arms_shape = matrices.shape[: -1 - n_row_axes]
    rows_an_arm = math.prod(matrices.shape[-1 - n_row_axes : -1])
    first_row = rows_an_arm * np.arange(math.prod(arms_shape)).reshape(arms_shape)
    return np.reshape(matrices, (-1, matrices.shape[-1])).take(first_row + row, axis=0)


def draw_states(
    probabilities: Float[np.ndarray, "*batch state"], uniform: Float[np.ndarray, "*batch"]
) -> Int[np.ndarray, "*batch"]:
    """By inversion, a state from each distribution on the last axis."""
    n_states = probabilities.shape[-1]
    if n_states > _MOST_STATES_TO_LOOP:
        return (probabilities[..., :-1].cumsum(axis=-1) <= uniform[..., None]).sum(axis=-1)
    cumulative = probabilities[..., 0]
    states = (cumulative <= uniform).astype(int)
    for state in range(1, n_states - 1):
        cumulative = cumulative + probabilities[..., state]
        states += cumulative <= uniform
    return states
