"""A finite prior's weights, carried forward by the filter at a fixed cost a round."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ..model.arms import Arms
from ..model.arrays import Array, namespace, pytree, static
from ..model.history import History
from . import luck
from .method import Carried
from .sight import sight_of
from .weighing import Weighing, normalised


@pytree
class Filtering:
    weighing: Weighing
    episode_length: int | None = static()
    discounts_luck: bool = static()
    compiles: ClassVar[bool] = True

    @property
    def rows(self) -> Arms:
        return self.weighing.rows

    def start(self, history: History, runs: int) -> Carried:
        state = self.weighing.start(history, runs)
        state = state._replace(
            sight=sight_of(self.rows[:, None], history, self.episode_length, runs)
        )
        if not self.discounts_luck:
            return state
        log_joint, shared = luck.weigh(self.rows, self.weighing.log_prior, history)
        log_joint = log_joint[:, None].repeat(runs, axis=1)
        return state._replace(
            evidence=log_joint, weights=normalised(log_joint), luck=np.tile(shared, (runs, 1))
        )

    def learn(self, state: Carried, kinds: Array, pulled: Array) -> Carried:
        """One round."""
        assert state.sight
        xp, shared = namespace(kinds), state.luck
        sight, chance = state.sight.after(self.rows, kinds[0], pulled[0], self.episode_length)
        if self.discounts_luck:
            chance, shared = luck.discount(chance, state.evidence, kinds[0] & 1, shared)
            shared = shared @ luck.MOVES
        with np.errstate(divide="ignore"):
            return state._replace(
                evidence=state.evidence + xp.log(chance), sight=sight, luck=shared
            )

    def draw(self, state: Carried, due: Array, uniform: Array) -> Carried:
        return self.weighing.draw(state, due, uniform)

    def check(self, state: Carried, labels: Sequence[Any]) -> None:
        self.weighing.check(state, labels)
