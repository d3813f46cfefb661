"""Refits for a batch of runs, in compiled code, by any method that works from counts.

A *unit* is one posterior: an arm of a run if the prior's arms are independent, and otherwise a
whole run. The units that are due wait in a queue, sorted by how many slots of their tally are in
use, and are refitted a group at a time. Those that fail their diagnostics queue again, for a longer
try.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from operator import itemgetter
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ...base.arrays import (
    Array,
    Mask,
    PyTree,
    bucket,
    ceil_divide,
    float64,
    is_traced,
    namespace,
    pytree,
    scan,
    static,
)
from ...base.labels import Labels
from ...model.arms import Arms, map_parameters, parameters, unchecked
from ...model.chains import NO_READING
from ...model.counts import counts_of
from ...model.history import History
from ...model.memory import (
    N_LAST_VALUES,
    UNREAD,
    decode_observation,
    encode_observation,
    shows_reading,
)
from ...model.rules import Rules
from ...model.tally import FREE_SLOT, Tally, tally_of
from ...priors.checked import CheckedPrior
from ...priors.derivatives import nan_gradient
from ..checks.convergence import FOR_ONE_DRAW, Diagnostics, blank_diagnostics
from ..checks.mirror_mode import allows_both_signs
from ..fit import FitError
from ..methods.interface import Method
from ..methods.random_keys import keys_from
from ..methods.target import MOST_IN_SINGLE_PRECISION, TargetGroup
from .interface import OnlinePosterior, Updater

_ATTEMPTS = 5
_LAST_IN_QUEUE = 2**30
_MOST_ARMS_WITH_SPARE_SLOTS = 1000
_SPARE_SLOTS = 256
"""A growing tally starts this wide, so that it is seldom widened and compiled again."""


class Refit(NamedTuple):
    """One refit of some units. Every array has the unit first."""

    warm_start: PyTree
    """What each unit carries into its next refit."""
    draws: Arms
    """By (unit, draw, arm); NaN on failure."""
    diagnostics: Diagnostics


class BatchedMethod(Method):
    """A method whose refits go through the queue."""

    arms_at_once: ClassVar[int] = 32
    """In a group. More vectorise better, but a group costs as much as its hardest arm."""

    @cached_property
    def unit_prior(self) -> CheckedPrior:
        return CheckedPrior(self.prior.program, 1) if self.prior.independent else self.prior

    @property
    def most_attempts(self) -> int:
        """Someone who chose the length of a refit gets that length."""
        return 1 if self.length.is_set else _ATTEMPTS

    @abstractmethod
    def cold_start(self) -> PyTree:
        """What a unit carries into its first refit."""

    @abstractmethod
    def refit(
        self, group: TargetGroup, warm_start: PyTree, keys: Array, attempt: Array, n_draws: int
    ) -> Refit:
        """`attempt` counts from 0, and each later one should try harder."""

    def updater(self, rules: Rules, n_draws: int, rounds: int) -> Updater:
        if fault := nan_gradient(self.prior):  # Compiled refits could only stand still.
            raise FitError(fault)
        n_slots = _slots_needed(rules, rounds) if rounds else 0
        return _BatchedUpdater(self, n_draws, n_slots, readings_bound(rounds))


def _slots_needed(rules: Rules, rounds: int) -> int:
    """A bucketed bound on the distinct memories that one arm can have."""
    if rules.see == "all":
        n_memories = N_LAST_VALUES
    else:
        # A rest follows a bad reading, a good one or none. And rests add up to at most the rounds.
        n_memories = min(3 * (rules.episode_length or rounds), int((6 * rounds) ** 0.5) + 3)
    return bucket(n_memories + 1, 16 if n_memories == N_LAST_VALUES else 64)


def readings_bound(n_readings: int) -> int:
    """A coarse bound on an arm's readings, for which code is compiled."""
    return bucket(n_readings, 2**12, factor=16)


class _Statistics(NamedTuple):
    tally: Tally
    """By (arm, run, slot)."""
    warm_start: PyTree
    """By unit."""
    allows_both_signs: Bool[Array, " arm"]
    has_failed: Bool[Array, "arm run"]
    """Whether a draw was ever unusable."""


@pytree
class _BatchedUpdater:
    method: BatchedMethod = static()
    n_draws: int = static()
    n_slots: int = static()
    """0 if the tally must grow as it goes."""
    most_readings: int = static()
    compiles: ClassVar[bool] = True
    support_points: ClassVar[None] = None

    def start(self, history: History, runs: int) -> OnlinePosterior:
        method = self.method
        shape = history.n_arms, runs
        n_units = runs * history.n_arms // method.unit_prior.n_arms
        statistics = _Statistics(
            Tally(*(x[:, None].repeat(runs, axis=1) for x in self._first_tally(history))),
            jax.tree.map(lambda x: np.asarray(x)[None].repeat(n_units, 0), method.cold_start()),
            allows_both_signs(method.prior),
            has_failed=np.zeros(shape, dtype=bool),
        )
        names = method.unit_prior.parameter_names
        points = unchecked(**{name: np.full((*shape, self.n_draws), 0.5) for name in names})
        diagnostics = blank_diagnostics(*shape) if method.diagnoses else None
        return OnlinePosterior(statistics, points, None, diagnostics)

    def _first_tally(self, history: History) -> Tally:
        tally = tally_of(counts_of(history), slice(0, history.n_arms))
        if not self.n_slots:
            has_room = history.n_arms <= _MOST_ARMS_WITH_SPARE_SLOTS
            return tally.widened(_SPARE_SLOTS) if has_room else tally
        tally = Tally(*(x[:, : self.n_slots] for x in tally)).widened(self.n_slots)
        return tally._replace(memory_code=tally.memory_code.astype(np.int32))

    def learn(self, state: OnlinePosterior, observations: Array, pulled: Array) -> OnlinePosterior:
        tally: Tally = state.statistics.tally
        where = namespace(observations).where
        memory, reading = decode_observation(observations)
        observations = where(shows_reading(memory), NO_READING, observations)
        if "initial" not in self.method.unit_prior.parameter_names:
            # An arm is then stationary until it is read, so all its first readings share a slot.
            is_first = (observations != NO_READING) & (memory.last == UNREAD)
            as_if_at_start = encode_observation(np.array(UNREAD, np.int32), reading)
            observations = where(is_first, as_if_at_start, observations)
        if not self.n_slots:
            slot_to_keep_free = -min(len(observations), tally.n_slots)
            if (tally.memory_code[..., slot_to_keep_free] != FREE_SLOT).any():
                tally = tally.widened(bucket(tally.n_slots + len(observations), 64, factor=4))
        tally, _ = scan(lambda tally, codes: (tally.add(codes), None), tally, observations)
        return state._replace(statistics=state.statistics._replace(tally=tally))

    def draw(self, state: OnlinePosterior, due: Array, uniform: Array) -> OnlinePosterior:
        if is_traced(state):
            return _refit_due_units(self, state, due, uniform)
        n_readings = max(state.statistics.tally.n_readings.max(), MOST_IN_SINGLE_PRECISION)
        updater = replace(self, most_readings=readings_bound(n_readings))
        with float64():
            return jax.device_get(_refit_due_units(updater, state, due, uniform))

    def check(self, state: OnlinePosterior, labels: Labels) -> None:
        failed_arms = np.nonzero(state.statistics.has_failed)[0]
        if len(failed_arms):
            raise FitError(
                f"method '{self.method.name}' gave no usable draw for arm "
                f"{labels[failed_arms[0]]}; check that the prior returns probabilities, and gives "
                "these data a positive one"
            )


def _are_probabilities(draws: Arms) -> Mask:
    """Over the parameters, and the draws on the last axis."""
    return jnp.array([(x >= 0) & (x <= 1) for x in parameters(draws).values()]).all(axis=(0, -1))


class _Queue(NamedTuple):
    attempt: Array
    is_waiting: Bool[Array, " unit"]
    results: Refit
    """With the draws by (unit, arm, draw)."""


class _Units:
    """The posteriors of a batch of runs, in a list. A unit is one arm, or all of a run's arms.

    They are refitted in groups of one size, so that a group's code is compiled once.
    """

    def __init__(self, updater: _BatchedUpdater, tally: Tally, uniform: Array) -> None:
        self._updater = updater
        self._n_arms: int = uniform.shape[0]
        self._runs: int = uniform.shape[1]
        self.arms_each = updater.method.unit_prior.n_arms
        self._tally = jax.tree.map(self.by_unit, tally)
        self._keys = keys_from(self.by_unit(uniform)[:, 0])
        units_at_once = max(updater.method.arms_at_once // self.arms_each, 1)
        self._group_size = min(len(self._keys), units_at_once)

    def by_unit(self, by_arm_and_run: Array) -> Array:
        by_run = by_arm_and_run.swapaxes(0, 1)
        return by_run.reshape(-1, self.arms_each, *by_run.shape[2:])

    def by_arm_and_run(self, by_unit: Array) -> Array:
        return by_unit.reshape(self._runs, self._n_arms, *by_unit.shape[2:]).swapaxes(0, 1)

    def serve(self, queue: _Queue) -> _Queue:
        """One attempt for every unit that waits. Those with like amounts of data go together."""
        slots_used = self._tally.slots_used.max(axis=1)
        order = jnp.argsort(jnp.where(queue.is_waiting, slots_used, _LAST_IN_QUEUE))
        n_groups = ceil_divide(queue.is_waiting.sum(), self._group_size)
        refit_group = partial(self._refit_group, queue, order)
        results = jax.lax.fori_loop(0, n_groups, refit_group, queue.results)
        has_failed = results.diagnostics.failing(FOR_ONE_DRAW) | ~_are_probabilities(results.draws)
        return _Queue(queue.attempt + 1, queue.is_waiting & has_failed.any(axis=1), results)

    def _refit_group(self, queue: _Queue, order: Array, number: Array, results: Refit) -> Refit:
        updater, method = self._updater, self._updater.method
        # The last group is filled up with repeats of its last unit.
        places = number * self._group_size + jnp.arange(self._group_size)
        units = order[jnp.minimum(places, queue.is_waiting.sum() - 1)]
        tally, warm_start = jax.tree.map(itemgetter(units), (self._tally, queue.results.warm_start))
        keys = jax.vmap(jax.random.fold_in, (0, None))(self._keys[units], queue.attempt)

        group = TargetGroup(method.unit_prior, tally, updater.most_readings)
        refit = method.refit(group, warm_start, keys, queue.attempt, updater.n_draws)
        retried = jnp.full((self._group_size, self.arms_each), queue.attempt > 0)
        refit = refit._replace(
            draws=map_parameters(lambda values: values.swapaxes(1, 2), refit.draws),
            diagnostics=refit.diagnostics._replace(retried=retried),
        )
        return jax.tree.map(
            lambda old, new: old.at[units].set(new.astype(old.dtype)), results, refit
        )


@jax.jit
def _refit_due_units(
    updater: _BatchedUpdater, state: OnlinePosterior, due: Array, uniform: Array
) -> OnlinePosterior:
    statistics: _Statistics = state.statistics
    n_arms, runs = uniform.shape
    units = _Units(updater, statistics.tally, uniform)

    last_results = state.points, state.diagnostics or blank_diagnostics(n_arms, runs)
    first = _Queue(
        attempt=jnp.array(0),
        is_waiting=due.repeat(n_arms // units.arms_each),
        results=Refit(statistics.warm_start, *jax.tree.map(units.by_unit, last_results)),
    )

    def goes_on(queue: _Queue) -> Array:
        return (queue.attempt < updater.method.most_attempts) & queue.is_waiting.any()

    results = jax.lax.while_loop(goes_on, units.serve, first).results

    draws, diagnostics = jax.tree.map(units.by_arm_and_run, (results.draws, results.diagnostics))
    two_modes = diagnostics.two_modes & statistics.allows_both_signs[:, None]
    diagnostics = diagnostics._replace(two_modes=two_modes)
    has_failed = statistics.has_failed | ~_are_probabilities(draws)
    statistics = statistics._replace(warm_start=results.warm_start, has_failed=has_failed)
    return OnlinePosterior(statistics, draws, None, diagnostics if state.diagnostics else None)
