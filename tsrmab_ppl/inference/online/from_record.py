"""Refits from each run's whole record, for a method that has no quicker form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

import jax
import numpy as np

from ...base.arrays import Array, PyTree
from ...base.labels import Labels
from ...model.arms import Arms, with_defaults
from ...model.history import History
from ...model.memory import reading_in
from ...model.record import Record
from ...model.rules import Rules
from ...priors.checked import CheckedPrior
from ..checks.convergence import Diagnostics, blank_diagnostics
from .belief_state import BeliefState, belief_state_after, count_first_readings
from .interface import OnlinePosterior


class Refitter(Protocol):
    """What this needs of a `Method`."""

    diagnoses: ClassVar[bool]

    @property
    def prior(self) -> CheckedPrior: ...

    def refit_draws(
        self, history: History, n_draws: int, uniform: float, when: str
    ) -> tuple[Arms, Diagnostics | None]: ...


@dataclass(frozen=True)
class RecordUpdater:
    """Its statistics are each run's `Record`, which grows in place."""

    method: Refitter
    rules: Rules
    n_draws: int
    carries_beliefs: bool = False
    compiles: ClassVar[bool] = False
    support_points: ClassVar[None] = None

    def start(self, history: History, runs: int) -> OnlinePosterior:
        placeholder = Arms(np.full((history.n_arms, runs, self.n_draws), 0.5), 0.5)
        points = with_defaults(placeholder, self.method.prior.noisy)
        records = [Record(history, self.rules.episode_length) for _ in range(runs)]
        diagnostics = blank_diagnostics(history.n_arms, runs) if self.method.diagnoses else None
        n_entered = count_first_readings(history, runs)
        beliefs = BeliefState(points.p01, np.int32(records[0].round), n_entered)
        return OnlinePosterior(
            records, points, None, diagnostics, beliefs if self.carries_beliefs else None
        )

    def learn(self, state: OnlinePosterior, observations: Array, pulled: Array) -> OnlinePosterior:
        for run, record in enumerate(state.statistics):
            record.add(reading_in(observations[..., run]), pulled[..., run])
        if not state.belief_state:
            return state
        beliefs, _ = state.belief_state.after(
            state.points, observations[0], pulled[0], self.rules.episode_length
        )
        return state._replace(belief_state=beliefs)

    def draw(self, state: OnlinePosterior, due: Array, uniform: Array) -> OnlinePosterior:
        points, diagnostics, beliefs = jax.tree.map(
            np.array, (state.points, state.diagnostics, state.belief_state)
        )
        for run in np.flatnonzero(due).tolist():
            record: Record = state.statistics[run]
            history = record.history()
            draws, new_diagnostics = self.method.refit_draws(
                history, self.n_draws, float(uniform[0, run]), record.now
            )
            _set_run(points, run, with_defaults(draws, self.method.prior.noisy))
            if diagnostics:
                _set_run(diagnostics, run, new_diagnostics)
            if beliefs:
                refiltered = belief_state_after(draws, history, self.rules.episode_length)
                beliefs.belief[:, [run]] = refiltered.belief
        return state._replace(points=points, diagnostics=diagnostics, belief_state=beliefs)

    def check(self, state: OnlinePosterior, labels: Labels) -> None:
        """Every draw was checked as it came."""


def _set_run(by_run: PyTree, run: int, values: PyTree) -> None:
    """Write arrays shaped (..., arm) into arrays shaped (arm, run, ...)."""
    for old, new in zip(jax.tree.leaves(by_run), jax.tree.leaves(values), strict=True):
        old[:, run] = np.transpose(new)
