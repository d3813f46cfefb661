"""The model as a NumPyro program, with the unread states summed out.

An arm's first reading of an episode is taken as given. After it, by the Markov property,

    P(readings) = product over consecutive readings s, t of (P[a_1] P[a_2] ... P[a_n])[s, t],

for the actions a_1 ... a_n in the rounds between them. Where n is 1, counts suffice.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Float, Int

from ..base.arrays import Array, bucket, pad, pytree, static
from ..base.checks import check_cells
from ..model.belief import NO_READING
from ..model.likelihood import count_log
from ..model.memory import Memory, memory_before_readings
from .history import (
    History,
    as_tabular_history,
    require_states,
    squared,
    stretches_of,
    without_states,
)
from .labels import StateOrder
from .priors import TabularPrior, prior_in_order, with_final_states

_NO_ACTION = -1
_PULL = 0
"""The steps of a gap are numbered. Step 1 + k is 2**k rests, so that a long gap has few."""
_FEWEST_STEPS = 4
_FEWEST_GAPS = 32
"""Gaps are padded to a few sizes from these up, so that few are compiled."""


@pytree
class Moves:
    """A history's transitions from each reading to the next. Gaps are padded with unused ones."""

    counts: Float[Array, "arm action state next_state"]
    """Of those in consecutive rounds."""
    gap_arm: Int[Array, " gap"]
    gap_start: Int[Array, " gap"]
    gap_end: Int[Array, " gap"]
    gap_steps: Int[Array, "step gap"]
    """`_NO_ACTION` after a gap's end."""
    gap_repeats: Float[Array, " gap"]
    rest_bits: int = static()
    """No gap has 2**rest_bits rests in a row."""

    @property
    def has_gaps(self) -> bool:
        return bool(len(self.gap_arm))


def moves_without_gaps(counts: np.ndarray) -> Moves:
    empty = np.zeros(0, dtype=int)
    return Moves(counts, empty, empty, empty, empty[None], np.zeros(0), 0)


def moves_of(history: History, n_states: int) -> Moves:
    require_states(history, n_states)
    log = history.log
    episode, round_, arm, state = log.readings  # In order of arm, and then of time.
    action = log.acted[log.events.reward != NO_READING].astype(int)
    has_next = np.flatnonzero((np.diff(arm) == 0) & (np.diff(episode) == 0))
    rounds_to_next = round_[has_next + 1] - round_[has_next]

    counts = np.zeros((log.n_arms, 2, n_states, n_states))
    step = has_next[rounds_to_next == 1]
    np.add.at(counts, (arm[step], action[step], state[step], state[step + 1]), 1)

    is_gap = (rounds_to_next > 1) & ~np.isin(state[has_next], history.final)
    if not is_gap.any():
        return moves_without_gaps(counts)
    start = has_next[is_gap]
    memory = memory_before_readings(without_states(log)).take(start + 1)
    steps, rest_bits = _steps_of(memory, n_states)

    # Gaps that are alike have one term, times their number.
    gaps = np.vstack([arm[start], state[start], state[start + 1], steps])
    distinct, repeats = np.unique(gaps, axis=1, return_counts=True)
    size = bucket(len(repeats), _FEWEST_GAPS)
    padded = pad(distinct.T, size).T
    return Moves(
        counts,
        gap_arm=padded[0],
        gap_start=padded[1],
        gap_end=padded[2],
        gap_steps=padded[3:],
        gap_repeats=np.pad(repeats.astype(float), (0, size - len(repeats))),
        rest_bits=rest_bits,
    )


def _steps_of(gaps: Memory, n_states: int) -> tuple[Int[np.ndarray, "step gap"], int]:
    stretches = stretches_of(gaps)
    longest_rest = max(int(n_rests.max()) for _, n_rests in stretches)
    rest_bits = bucket(longest_rest.bit_length(), smallest=2)
    rows = []
    for is_pulled, n_rests in stretches:
        rows.append(np.where(is_pulled, _PULL, _NO_ACTION))
        rows += [np.where(n_rests >> k & 1, 1 + k, _NO_ACTION) for k in range(rest_bits)]
    steps = np.array(rows, dtype=np.int8)
    is_idle = steps == _NO_ACTION
    n_steps = bucket(int((~is_idle).sum(axis=0).max()), _FEWEST_STEPS)
    check_cells("the gaps between readings, by step", steps.shape[1], n_steps, n_states, n_states)
    idle_last = np.take_along_axis(steps, np.argsort(is_idle, axis=0, kind="stable"), axis=0)
    padded = np.pad(idle_last, ((0, n_steps), (0, 0)), constant_values=_NO_ACTION)
    return padded[:n_steps], rest_bits


def moves_log_likelihood(transitions: Array, moves: Moves) -> Float[Array, " arm"]:
    """The log of the product at the top of this module."""
    transitions = jnp.asarray(transitions)
    by_arm = count_log(moves.counts, transitions).sum(axis=(1, 2, 3))
    if not moves.has_gaps:
        return by_arm

    chains = [transitions[:, 1], transitions[:, 0]]
    for _ in range(moves.rest_bits - 1):
        chains.append(squared(chains[-1]))
    by_step = jnp.stack(chains)

    def move(belief: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
        chain = by_step[jnp.maximum(step, 0), moves.gap_arm]
        moved = (belief[:, :, None] * chain).sum(axis=1)
        return jnp.where(step[:, None] == _NO_ACTION, belief, moved), None

    first = jax.nn.one_hot(moves.gap_start, transitions.shape[-1], dtype=transitions.dtype)
    belief, _ = jax.lax.scan(move, first, jnp.asarray(moves.gap_steps))
    terms = count_log(moves.gap_repeats, belief[np.arange(len(belief)), moves.gap_end])
    return by_arm + jax.ops.segment_sum(terms, moves.gap_arm, len(transitions))


def collapsed_bandit(prior: TabularPrior, history: History) -> Array:
    """The NumPyro program that `infer` samples. Give it to any sampler or guide."""
    prior = prior_in_order(prior, StateOrder(as_tabular_history(history).state_names))
    transitions = with_final_states(prior(history.n_arms), history.final)
    moves = moves_of(history, transitions.shape[-1])
    numpyro.factor("_readings", moves_log_likelihood(transitions, moves).sum())
    return transitions
