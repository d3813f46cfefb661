"""Refits from each run's whole record, for a method that has no quicker form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np

from ..model.arms import Arms, filled
from ..model.arrays import Array
from ..model.history import History
from ..model.record import Record
from ..model.rules import Rules
from .diagnostics import no_findings
from .method import Carried, Method


@dataclass(frozen=True)
class Recorded:
    """The evidence is each run's `Record`, which grows in place."""

    method: Method
    rules: Rules
    n: int
    compiles: ClassVar[bool] = False
    rows: ClassVar[None] = None

    def start(self, history: History, runs: int) -> Carried:
        points = filled(Arms(np.full((history.n_arms, runs, self.n), 0.5), 0.5))
        records = [Record(history, self.rules.episode_length) for _ in range(runs)]
        found = no_findings(history.n_arms, runs) if self.method.diagnoses else None
        return Carried(records, points, None, found)

    def learn(self, state: Carried, kinds: Array, pulled: Array) -> Carried:
        for run, record in enumerate(state.evidence):
            record.add(kinds[..., run], pulled[..., run])
        return state

    def draw(self, state: Carried, due: Array, uniform: Array) -> Carried:
        points, findings = kept = jax.tree.map(np.array, (state.points, state.diagnostics))
        for run in np.flatnonzero(due):
            record = state.evidence[run]
            draws, found = self.method.draw(record.history(), self.n, uniform[0, run], record.now)
            new = filled(draws), findings and found
            for old, values in zip(jax.tree.leaves(kept), jax.tree.leaves(new), strict=True):
                old[:, run] = np.transpose(values)
        return state._replace(points=points, diagnostics=findings)

    def check(self, state: Carried, labels: Sequence[Any]) -> None:
        """Every draw was checked as it came."""
