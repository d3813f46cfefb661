"""One run of a learner, played turn by turn."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..inference.diagnostics import FOR_ONE_DRAW, Diagnostics
from ..inference.fit import FitError
from ..model.arrays import Array
from ..model.belief import UNSEEN
from ..model.counts import NO_PULL, cell_of
from ..model.history import History, labels, memory_now, rng_after
from ..model.record import Record
from ..policies.ranking import top_by_run
from .recipe import Recipe


class Health(NamedTuple):
    """The diagnostics of one refit by a sampling method."""

    episode: int
    round: int
    divergences: int
    r_hat: float
    ess: float
    retried: bool
    problem: str


class Player:
    """Holds a learner's state, and trusts its input."""

    def __init__(self, recipe: Recipe, seed: int, history: History) -> None:
        self.recipe, self.seed, self.labels = recipe, seed, labels(history)
        self.learner, self.rng = recipe.build(), rng_after(history, seed)
        self.state = self.learner.start(history, [seed])
        self.record = Record(history, recipe.rules.episode_length)
        self.cell = cell_of(memory_now(history, recipe.rules.episode_length))
        self.selection: Array | None = None
        self.health: list[Health] = []

    def select(self) -> Array:
        if self.selection is None:
            if (due := self.learner.due(self.state)).any():
                self._refit(due)
            priority = self.learner.priority(self.state, self.cell[:, None], self.record.round)
            self.selection = np.flatnonzero(top_by_run(priority, self.recipe.rules.budget))
        return self.selection

    def _refit(self, due: Array) -> None:
        state = self.learner.refit(self.state, due, self.rng.random((len(self.cell), 1)))
        try:
            self.learner.method.check(state.posterior, self.labels)
        except FitError as error:
            raise FitError(f"in {self.record.now}, {error}") from None
        self.state = state
        if state.posterior.diagnostics:
            found = Diagnostics(*(x[:, 0] for x in state.posterior.diagnostics))
            worst: tuple[Any, ...] = int(found.divergences.sum()), float(found.r_hat.max()), float(found.ess.min())
            now, problem = (
                (self.record.episode, self.record.round),
                found.problem(FOR_ONE_DRAW, self.labels),
            )
            self.health.append(Health._make((*now, *worst, bool(found.retried.any()), problem)))

    def observe(self, arms: Array, rewards: Array) -> None:
        """End the round. If the rewards are impossible, nothing changes."""
        kind = np.full(len(self.cell), NO_PULL)
        kind[arms] = 2 * self.cell[arms] + rewards
        state = self.learner.learn(self.state, kind[None, :, None])
        self.learner.method.check(state.posterior, self.labels)
        self.state, self.selection = state, None
        self.record.add(kind[None])
        self.cell = np.where(kind >= 0, kind & 1, self.cell + 3)
        if self.record.round == 0:
            self.cell[:] = UNSEEN

    @property
    def diagnostics(self) -> pd.DataFrame:
        return pd.DataFrame(self.health, columns=Health._fields)
