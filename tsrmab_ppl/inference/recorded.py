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
from .sight import Sight, sight_of


@dataclass(frozen=True)
class Recorded:
    """The evidence is each run's `Record`, which grows in place."""

    method: Method
    rules: Rules
    n: int
    filters: bool = False
    compiles: ClassVar[bool] = False
    rows: ClassVar[None] = None

    def start(self, history: History, runs: int) -> Carried:
        points = filled(
            Arms(np.full((history.n_arms, runs, self.n), 0.5), 0.5), self.method.model.noisy
        )
        records = [Record(history, self.rules.episode_length) for _ in range(runs)]
        found = no_findings(history.n_arms, runs) if self.method.diagnoses else None
        sight = Sight(points.p01, np.int32(records[0].round)) if self.filters else None
        return Carried(records, points, None, found, sight)

    def learn(self, state: Carried, kinds: Array, pulled: Array) -> Carried:
        for run, record in enumerate(state.evidence):
            record.add(kinds[..., run], pulled[..., run])
        if not state.sight:
            return state
        sight = state.sight.after(state.points, kinds[0], pulled[0], self.rules.episode_length)[0]
        return state._replace(sight=sight)

    def draw(self, state: Carried, due: Array, uniform: Array) -> Carried:
        kept = jax.tree.map(np.array, (state.points, state.diagnostics, state.sight))
        for run in np.flatnonzero(due):
            record, noisy = state.evidence[run], self.method.model.noisy
            history = record.history()
            draws, found = self.method.draw(history, self.n, uniform[0, run], record.now)
            new = jax.tree.leaves((filled(draws, noisy), state.diagnostics and found))
            for old, values in zip(jax.tree.leaves(kept[:2]), new, strict=True):
                old[:, run] = np.transpose(values)
            if self.filters:
                kept[2].good[:, [run]] = sight_of(draws, history, self.rules.episode_length).good
        return state._replace(points=kept[0], diagnostics=kept[1], sight=kept[2])

    def check(self, state: Carried, labels: Sequence[Any]) -> None:
        """Every draw was checked as it came."""
