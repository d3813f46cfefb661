"""Refits from the whole record, for one run whose pulls without readings counts cannot hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np

from ..model.arms import Arms, apply, filled
from ..model.arrays import Array
from ..model.history import History
from ..model.record import Record
from .method import Carried, Length, Method


@dataclass(frozen=True)
class Filtered:
    method: Method
    record: Record
    """Kept up by the player."""
    n: int
    compiles: ClassVar[bool] = False
    rows: ClassVar[None] = None

    def start(self, history: History, runs: int) -> Carried:
        blank = np.full((history.n_arms, 1, 1), 0.5)
        return Carried(None, filled(Arms(blank, blank)), blank)

    def learn(self, state: Carried, kinds: Array, pulled: Array) -> Carried:
        return state

    def draw(self, state: Carried, due: Array, uniform: Array) -> Carried:
        rng = np.random.default_rng(int(uniform[0, 0] * 2**53))
        fit = self.method.fit(self.record.history(), rng, Length(100, 2, 150))
        points, weights = (
            fit.support(self.n, rng) if self.n > 1 else (fit.sample(1, rng), state.weights[:, 0].T)
        )
        found = jax.tree.map(lambda x: np.broadcast_to(x, len(uniform))[:, None], fit.diagnostics)
        return Carried(
            None, apply(lambda x: x.T[:, None], filled(points)), weights.T[:, None], found
        )

    def check(self, state: Carried, labels: Sequence[Any]) -> None:
        """Every fit checks itself."""
