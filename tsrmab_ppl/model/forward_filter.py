"""The forward algorithm, for readings with errors. Then every earlier reading bears on a belief.

This is `chains.forward` for two states, made quick. It steps from reading to reading,
not from round to round. With f the belief just after one reading, the next reading y gives

    predicted  b = f P(good now | good then) + (1 - f) P(good now | bad then)
    marginal   P(y | the past) = b e(y | good) + (1 - b) e(y | bad)
    filtered   f = b e(y | good) / P(y | the past)

The two transition probabilities span the whole gap, and come from the arm's memory. At the start of
an episode both equal the initial belief. The log likelihood is the sum of the log marginals. Before
a reading that is given, both equal the belief of `entry.py`, and its marginal is left out.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..base.arrays import (
    CACHE_ENTRIES,
    Array,
    Floats,
    blocks,
    bucket,
    concatenated,
    namespace,
    padded_length,
    pytree,
    scan,
    static,
)
from ..base.checks import check_cells
from ..base.threads import in_threads
from .arms import Arms, DriftingArms, at_present, transposed
from .belief import bayes_rule, emission, predict, reads_good
from .chains import NO_READING
from .drift import filter_panel, panel_of
from .entry import belief_at_entry, good_share_of_entries
from .history import History, is_given, of_arms, times_of
from .memory import (
    NO_BLIND_PULL,
    READ_AT_REST,
    Memory,
    belief_from,
    memory_before_readings,
    shows_reading,
)

_ARM_POINTS_AT_ONCE = 2**14
"""Pairs of an arm and a parameter value that one thread filters together."""


@pytree
class Sequences:
    """Each arm's readings in order. Steps past an arm's last have no reading and no gap."""

    memory: Memory
    """Of the gap before each reading, by (step, arm). Its other fields have the pull in between."""
    reading: Int[Array, "step arm"]
    entry_share: Float[Array, "step arm"] | None
    """For `belief_at_entry`. None if no reading is given."""
    bits: int = static()

    @property
    def arm(self) -> np.ndarray:
        """The arm of each term of the log likelihood."""
        return np.arange(self.reading.shape[1])


def step_of_readings(history: History) -> Int[np.ndarray, " reading"]:
    """For each reading, how many its arm had before."""
    arm = history.readings.arm
    return np.arange(len(arm)) - np.searchsorted(arm, arm)


def sequences_of(history: History, width: int = 0) -> Sequences:
    """For compiled code, give a `width` of at least the arms; the steps are then padded too."""
    step = step_of_readings(history)
    memory = memory_before_readings(history)
    n_steps = int(step.max(initial=0)) + 1
    bits = 0
    if width:
        n_steps = padded_length(n_steps)
        bits = bucket(int(memory.ignoring_pulls().rest.max(initial=0)).bit_length(), 2)
    width = width or history.n_arms
    check_cells("the readings by step and arm", n_steps, width)

    def by_step(values: Array, blank: float) -> np.ndarray:
        table = np.full((*values.shape[:-1], n_steps, width), blank)
        table[..., step, history.readings.arm] = values
        return np.moveaxis(table, -2, 0)

    blind = None if memory.blind is None else by_step(memory.blind, NO_BLIND_PULL)
    actions = None if memory.actions is None else by_step(memory.actions, 0)
    gaps = Memory(by_step(memory.last, READ_AT_REST), by_step(memory.rest, 0), blind, actions)
    entry_share = None
    if history.entry == "given":
        shares = good_share_of_entries(history, times_of(history.readings, history))
        entry_share = by_step(shares, 0.5)
    return Sequences(gaps, by_step(history.readings.reward, NO_READING), entry_share, bits)


class FilteredSteps(NamedTuple):
    """The filter's results over some consecutive steps."""

    predicted: Float[Array, "step arm *point"]
    """P(good) before each reading."""
    log_marginal: Float[Array, "step arm *point"]
    """log P(each reading | those before it)."""
    filtered: Float[Array, "arm ..."]
    """P(good) after the last of these readings."""


def forward_filter(arms: Arms, sequences: Sequences) -> Iterator[FilteredSteps]:
    """Run the filter, on parameters shaped (arm, *point).

    JAX takes all the steps at once, and NumPy as many as fit the cache.
    """
    xp = namespace(arms.p01, sequences.reading)
    point_axes = (1,) * (arms.p01.ndim - 1)
    data = jax.tree.map(
        lambda values: values.reshape(values.shape + point_axes),
        (sequences.memory, sequences.reading, sequences.entry_share),
    )

    def take_in_reading(filtered: Floats, step: Array) -> tuple[Floats, tuple[Floats, Floats]]:
        from_bad, from_good, emission_if_bad, emission_if_good = step
        predicted = predict(filtered, from_bad, from_good)
        filtered, marginal = bayes_rule(predicted, emission_if_bad, emission_if_good)
        return filtered, (predicted, marginal)

    # The first gap opens an episode, so it does not matter what the filter starts from.
    filtered = xp.zeros(np.broadcast_shapes(arms.p01.shape, data[1].shape[1:]), arms.p01.dtype)
    n_steps = len(sequences.reading)
    for steps in blocks(n_steps, CACHE_ENTRIES // filtered.size if xp is np else n_steps):
        memory, reading, entry_share = jax.tree.map(itemgetter(steps), data)
        pull_first = jax.tree.map(lambda x: x.swapaxes(0, 1), (memory.blind, memory.actions))
        memory = Memory(memory.last, memory.rest, *pull_first)
        from_bad = belief_from(arms, memory, sequences.bits, at_last_reading=0.0)
        from_good = belief_from(arms, memory, sequences.bits, at_last_reading=1.0)
        is_entry = shows_reading(memory) & (reading != NO_READING)
        if entry_share is not None:
            at_entry = belief_at_entry(arms, entry_share).astype(from_bad.dtype)
            from_bad = xp.where(is_entry, at_entry, from_bad)
            from_good = xp.where(is_entry, at_entry, from_good)
        inputs = xp.stack(
            xp.broadcast_arrays(from_bad, from_good, *emission(arms, reading)), axis=1
        )
        filtered, (predicted, marginal) = scan(take_in_reading, filtered, inputs)
        if entry_share is not None:
            marginal = xp.where(is_entry, 1, marginal)
        with np.errstate(divide="ignore"):
            log_marginal = xp.log(marginal)
        yield FilteredSteps(predicted, log_marginal, filtered)


class Filtered(NamedTuple):
    log_likelihood: Floats
    at_last_reading: Floats
    """P(good) just after each arm's last reading."""


def filter_sequences(arms: Arms, sequences: Sequences) -> Filtered:
    """The filter's totals, for parameters shaped (arm, *point)."""
    first, *later = (
        Filtered(steps.log_marginal.sum(axis=0), steps.filtered)
        for steps in forward_filter(arms, sequences)
    )
    log_likelihood = sum((part.log_likelihood for part in later), first.log_likelihood)
    return Filtered(log_likelihood, (later or [first])[-1].at_last_reading)


def filter_history(arms: Arms, history: History) -> Filtered:
    """The filter's totals, for parameters shaped (*point, arm), or (*point, 1) for all arms."""

    def filter_block(block: slice) -> Filtered:
        parameters_first = transposed(arms if arms.n_arms == 1 else arms[..., block])
        return filter_sequences(parameters_first, sequences_of(of_arms(history, block)))

    n_points = math.prod(arms.p01.shape[:-1])
    parts = in_threads(filter_block, blocks(history.n_arms, _ARM_POINTS_AT_ONCE // n_points))
    return Filtered(*(by_arm.T for by_arm in concatenated(parts)))


def belief_after(arms: Arms, history: History, memory: Memory) -> Floats:
    """P(good), given the history and a `memory` of what followed each arm's last reading."""
    at_last_reading = filter_history(arms, history).at_last_reading if arms.noisy else None
    return belief_from(arms, memory, at_last_reading=at_last_reading)


def needs_filter(arms: Arms) -> bool:
    """Whether an arm's memory does not give the probability of its next reading."""
    return arms.noisy or isinstance(arms, DriftingArms)


def beliefs_before_readings(draws: Arms, history: History) -> Float[Array, "draw reading"]:
    """P(good at each reading | those before it), for parameters shaped (draw, arm)."""
    readings = history.readings
    if not needs_filter(draws):
        return belief_from(draws[:, readings.arm], memory_before_readings(history))
    arms = transposed(draws)
    if isinstance(arms, DriftingArms):
        by_round = filter_panel(arms, arms.drift.shift, panel_of(history)).predicted
        return by_round[times_of(readings, history), readings.arm].T
    parts = [steps.predicted for steps in forward_filter(arms, sequences_of(history))]
    return np.concatenate(parts)[step_of_readings(history), readings.arm].T


def predicted_readings(draws: Arms, history: History) -> Float[Array, "draw reading"]:
    """P(each reading is good | those before it), for parameters shaped (draw, arm)."""
    belief = beliefs_before_readings(draws, history)
    if not needs_filter(draws):
        return belief
    p_good = reads_good(at_present(draws)[:, history.readings.arm], belief)
    return np.where(is_given(history), history.readings.reward, p_good)
