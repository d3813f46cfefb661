"""Refits by reweighting the last fit's draws, for readings that counts cannot sum up.

A full fit costs time in proportion to the record, so one at each refit would make a run's cost
grow as its square. Instead the draws of the last full fit are kept as *particles*, and the filter
carries each one's belief and importance weight:

    log weight += log P(this round's readings | the past, particle).

A refit resamples the particles. Only when too few are effective is the record fitted anew. That
happens each time the data have grown by some fraction, so the total cost is linear.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ...base.arrays import Array, Floats, draw_columns, normalised
from ...base.labels import Labels
from ...model.arms import Arms, map_parameters
from ...model.history import History
from ...model.record import Record
from .from_record import RecordUpdater
from .interface import OnlinePosterior

N_PARTICLES = 200
_LEAST_EFFECTIVE_SHARE = 0.5


class Particles(NamedTuple):
    """By (arm, run, particle)."""

    arms: Arms
    belief: Floats
    log_weight: Floats
    """NaN before the first fit."""


class _Statistics(NamedTuple):
    records: list[Record]
    particles: Particles


@dataclass(frozen=True)
class ReweightingUpdater:
    full_fits: RecordUpdater
    """Gives the particles, and their beliefs."""
    n_draws: int
    compiles: ClassVar[bool] = False
    support_points: ClassVar[None] = None

    def start(self, history: History, runs: int) -> OnlinePosterior:
        state = replace(self.full_fits, n_draws=self.n_draws).start(history, runs)
        shape = history.n_arms, runs, N_PARTICLES
        arms = map_parameters(lambda _: np.full(shape, 0.5), state.points)
        particles = Particles(arms, np.full(shape, 0.5), np.full(shape, np.nan))
        return state._replace(statistics=_Statistics(state.statistics, particles))

    def learn(self, state: OnlinePosterior, observations: Array, pulled: Array) -> OnlinePosterior:
        """One round."""
        assert state.belief_state
        records, particles = state.statistics
        beliefs, likelihood = state.belief_state._replace(belief=particles.belief).after(
            particles.arms, observations[0], pulled[0], self.full_fits.rules.episode_length
        )
        with np.errstate(divide="ignore"):
            log_weight = particles.log_weight + np.log(likelihood)
        particles = Particles(particles.arms, beliefs.belief, log_weight)
        state = self.full_fits.learn(state._replace(statistics=records), observations, pulled)
        return state._replace(statistics=_Statistics(records, particles))

    def draw(self, state: OnlinePosterior, due: Array, uniform: Array) -> OnlinePosterior:
        assert state.belief_state
        records, particles = state.statistics
        diagnostics = state.diagnostics
        needs_fit = due & ~self._has_enough_particles(particles)
        if needs_fit.any():
            beliefs = state.belief_state._replace(belief=particles.belief)
            before = OnlinePosterior(records, particles.arms, None, diagnostics, beliefs)
            fitted = self.full_fits.draw(before, needs_fit, uniform)
            assert fitted.belief_state
            log_weight = np.where(needs_fit[:, None], 0, particles.log_weight)
            particles = Particles(fitted.points, fitted.belief_state.belief, log_weight)
            diagnostics = fitted.diagnostics

        chosen = self._resample(particles, uniform)

        def where_due(by_particle: Array, old: Array) -> Array:
            return np.where(due[:, None], np.take_along_axis(by_particle, chosen, axis=-1), old)

        points = jax.tree.map(where_due, particles.arms, state.points)
        belief = where_due(particles.belief, state.belief_state.belief)
        statistics = _Statistics(records, particles)
        beliefs = state.belief_state._replace(belief=belief)
        return OnlinePosterior(statistics, points, None, diagnostics, beliefs)

    def _weights(self, particles: Particles) -> Float[Array, "arm run particle"]:
        """Unless the arms are independent, they share one row of weights. NaN if there are none."""
        log_weight = particles.log_weight
        if not self.full_fits.method.prior.independent:
            log_weight = log_weight.sum(axis=0, keepdims=True)
        with np.errstate(invalid="ignore"):
            return normalised(log_weight)

    def _has_enough_particles(self, particles: Particles) -> Bool[Array, " run"]:
        n_effective = 1 / (self._weights(particles) ** 2).sum(axis=-1)
        return n_effective.min(axis=0) >= _LEAST_EFFECTIVE_SHARE * N_PARTICLES

    def _resample(self, particles: Particles, uniform: Array) -> Int[np.ndarray, "arm run draw"]:
        """Systematic resampling."""
        weights = np.nan_to_num(self._weights(particles), nan=1 / N_PARTICLES)
        n_rows = math.prod(weights.shape[:2])
        offset = np.reshape(uniform[: len(weights)], (n_rows, 1))
        points = (offset + np.arange(self.n_draws)) / self.n_draws
        chosen = draw_columns(weights.reshape(n_rows, -1), np.arange(n_rows)[:, None], points)
        return chosen.reshape(*weights.shape[:2], self.n_draws)

    def check(self, state: OnlinePosterior, labels: Labels) -> None:
        """Every fit was checked as it came."""
