"""The quick form of `chains.py` for states that are seen: the moves from reading to reading.

An arm's first reading of an episode is taken as given. After it, by the Markov property,

    P(readings) = product over consecutive readings s, t of (P[a_1] P[a_2] ... P[a_n])[s, t],

for the actions a_1 ... a_n in the rounds between them. Where n is 1, counts suffice.
"""

from __future__ import annotations

from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..base.arrays import Array, bucket, count_log, pad, pytree, static
from ..base.checks import check_cells
from .arms import for_each_arm
from .chains import Belief, Chains, first_belief
from .history import History, actions_at_readings, from_pulls
from .memory import NO_BLIND_PULL, Memory, memory_before_readings, memory_in_round
from .tabular_history import last_readings, state_set_of

_Matrices = TypeVar("_Matrices", bound=Array)

_NO_ACTION = -1
"""The steps of a gap are numbered. With n actions besides rest, the first n steps are those, and
step n + k is 2**k rests, so that a long gap has few."""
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
    def arm(self) -> np.ndarray:
        """The arm of each term of the log likelihood."""
        return np.arange(len(self.counts))

    @property
    def has_gaps(self) -> bool:
        return bool(len(self.gap_arm))


def _rounds_to_next(log: History) -> Int[np.ndarray, " reading"]:
    """From each reading but the very last to its arm's next in the episode; 0 if there is none."""
    episode, round_, arm, _ = log.readings  # In order of arm, and then of time.
    return np.diff(round_) * ((np.diff(arm) == 0) & (np.diff(episode) == 0))


def move_counts(log: History, n_states: int) -> Float[np.ndarray, "arm action state next_state"]:
    """Of the moves in consecutive rounds."""
    _, _, arm, state = log.readings
    step = np.flatnonzero(_rounds_to_next(log) == 1)
    counts = np.zeros((log.n_arms, log.n_actions, n_states, n_states))
    np.add.at(counts, (arm[step], actions_at_readings(log)[step], state[step], state[step + 1]), 1)
    return counts


def gap_openings(log: History) -> Int[np.ndarray, " gap"]:
    """The numbers of the readings that a gap follows. One in a final state hides nothing."""
    gaps = np.flatnonzero(_rounds_to_next(log) > 1)
    return gaps[~np.isin(log.readings.reward[gaps], state_set_of(log).final)]


def moves_of(log: History, n_states: int) -> Moves:
    counts, start = move_counts(log, n_states), gap_openings(log)
    if not len(start):
        empty = np.zeros(0, dtype=int)
        return Moves(counts, empty, empty, empty, empty[None], np.zeros(0), 0)
    _, _, arm, state = log.readings
    memory = memory_before_readings(_without_states(log)).take(start + 1)
    steps, rest_bits = _steps_of(memory, n_states, log.n_actions - 1)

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


def _steps_of(gaps: Memory, n_states: int, n_pulls: int) -> tuple[Int[np.ndarray, "step gap"], int]:
    stretches = _stretches_of(gaps)
    longest_rest = max(int(n_rests.max()) for _, n_rests in stretches)
    rest_bits = bucket(longest_rest.bit_length(), smallest=2)
    rows = []
    for action, n_rests in stretches:
        rows.append(np.where(action, action - 1, _NO_ACTION))
        rows += [np.where(n_rests >> k & 1, n_pulls + k, _NO_ACTION) for k in range(rest_bits)]
    steps = np.array(rows, dtype=np.int8)
    is_idle = steps == _NO_ACTION
    n_steps = bucket(int((~is_idle).sum(axis=0).max()), _FEWEST_STEPS)
    check_cells("the gaps between readings, by step", steps.shape[1], n_steps, n_states, n_states)
    idle_last = np.take_along_axis(steps, np.argsort(is_idle, axis=0, kind="stable"), axis=0)
    padded = np.pad(idle_last, ((0, n_steps), (0, 0)), constant_values=_NO_ACTION)
    return padded[:n_steps], rest_bits


def moves_log_likelihood(transitions: Array, moves: Moves) -> Float[Array, " arm"]:
    """The log of the product at the top of this module."""
    transitions = jnp.broadcast_to(transitions, moves.counts.shape)
    by_arm = count_log(moves.counts, transitions).sum(axis=(1, 2, 3))
    if not moves.has_gaps:
        return by_arm

    chains = [*transitions.swapaxes(0, 1)[1:], transitions[:, 0]]
    for _ in range(moves.rest_bits - 1):
        chains.append(_squared(chains[-1]))
    by_step = jnp.stack(chains)

    def move(belief: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
        chain = by_step[jnp.maximum(step, 0), moves.gap_arm]
        moved = (belief[:, :, None] * chain).sum(axis=1)
        return jnp.where(step[:, None] == _NO_ACTION, belief, moved), None

    first = jax.nn.one_hot(moves.gap_start, transitions.shape[-1], dtype=transitions.dtype)
    belief, _ = jax.lax.scan(move, first, jnp.asarray(moves.gap_steps))
    terms = count_log(moves.gap_repeats, belief[np.arange(len(belief)), moves.gap_end])
    return by_arm + jax.ops.segment_sum(terms, moves.gap_arm, len(transitions))


def states_in_round(chains: Chains, log: History, episode: int, round_: int) -> Belief:
    """The distribution of each arm's state in a round that has no pulls yet, and nothing after."""
    last = last_readings(log)
    last = last.take((last.episode == episode) | np.isin(last.reward, state_set_of(log).final))
    belief = np.array(first_belief(chains))
    belief[..., last.arm, :] = last.reward[:, None] == np.arange(chains.n_states)
    transitions = for_each_arm(chains)["transitions"]

    def move(arms: np.ndarray, matrices: np.ndarray) -> None:
        belief[..., arms, :] = (belief[..., arms, None, :] @ matrices)[..., 0, :]

    for action, n_rests in _stretches_of(memory_in_round(_without_states(log), episode, round_)):
        pulled = np.flatnonzero(action)
        move(pulled, transitions[..., pulled, action[pulled], :, :])
        # Rest by squaring the chain, once for each binary digit of the number of rests.
        arms = np.flatnonzero(n_rests)
        matrices, n_rests = transitions[..., arms, 0, :, :], n_rests[arms]
        while len(arms):
            is_odd, has_more = n_rests % 2 == 1, n_rests > 1
            move(arms[is_odd], matrices[..., is_odd, :, :])
            arms, n_rests, matrices = (
                arms[has_more],
                n_rests[has_more] // 2,
                matrices[..., has_more, :, :],
            )
            matrices = _squared(matrices)
    return belief


def _stretches_of(memory: Memory) -> list[tuple[np.ndarray, np.ndarray]]:
    """The actions in some memories `without_states`, in order: a pull or none, then some rests."""
    later = [] if memory.blind is None else list(np.asarray(memory.blind))
    is_pull = np.array([memory.last == 0, *(rests != NO_BLIND_PULL for rests in later)])
    actions = is_pull * (1 if memory.actions is None else np.asarray(memory.actions))
    n_rests = [np.asarray(memory.rest), *(rests.clip(0) for rests in later)]
    return list(zip(actions, n_rests, strict=True))


def _squared(chains: _Matrices) -> _Matrices:
    """Rescaled, or the rounding of a row's sum would double each time."""
    two_steps = chains @ chains
    return cast(_Matrices, two_steps / two_steps.sum(axis=-1, keepdims=True))


def _without_states(log: History) -> History:
    """With every reading 0. Its memories then say only which actions followed a reading."""
    events = log.events._replace(reward=np.minimum(log.events.reward, 0))
    return from_pulls(
        events, log.shape, log.elapsed, None, log.event_actions, action_names=log.action_names
    )
