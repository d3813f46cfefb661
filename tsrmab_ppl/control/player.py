"""One run of a learner, played turn by turn."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ..inference.diagnostics import FOR_ONE_DRAW, Diagnostics
from ..inference.fit import FitError
from ..model.arrays import Array, float64, namespace, scan
from ..model.belief import UNSEEN
from ..model.counts import NO_PULL, cell_of
from ..model.history import History, labels, memory_now, rng_after
from ..model.record import Record
from ..policies.ranking import top_by_run
from .learners import State, Thompson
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

    def __init__(self, recipe: Recipe, seed: int, history: History, rounds: int = 0) -> None:
        self.recipe, self.seed, self.labels = recipe, seed, labels(history)
        self.learner, self.rng = recipe.build(rounds), rng_after(history, seed)
        self.state = self.learner.start(history, [seed])
        self.record = Record(history, recipe.rules.episode_length)
        self.cell = cell_of(memory_now(history, recipe.rules.episode_length))
        self.selection: Array | None = None
        self.health: list[Health] = []

    def select(self) -> Array:
        if self.selection is None:
            self._refit()
            priority = self.learner.priority(self.state, self.cell[:, None], self.record.round)
            self.selection = np.flatnonzero(top_by_run(priority, self.recipe.rules.budget))
        return self.selection

    def _refit(self) -> None:
        if not (due := self.learner.due(self.state)).any():
            return
        state = self.learner.refit(self.state, due, self.rng.random((len(self.cell), 1)))
        try:
            self.learner.method.check(state.posterior, self.labels)
        except FitError as error:
            raise FitError(f"in {self.record.now}, {error}") from None
        self.state = state
        if state.posterior.diagnostics:
            found = Diagnostics(*(x[:, 0] for x in state.posterior.diagnostics))
            worst: tuple[Any, ...] = (
                int(found.divergences.sum()),
                float(found.r_hat.max()),
                float(found.ess.min()),
            )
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
        self._advance(state, np.where(kind >= 0, kind & 1, self.cell + 3), kind[None])

    def replay(self, readings: Array) -> Array:
        """Play up to the next chance to draw, on readings by (round, arm) with -1 for a blank."""
        self._refit()
        given = self.learner, self.recipe.rules.budget, self.state, self.cell[:, None]
        # A user's policy stays outside, where a NaN from it is refused.
        quick = self.learner.compiles and not self.recipe.mapping.function
        if quick and len(readings) == self.learner.schedule.period > 4:
            with float64():
                state, cell, kinds = jax.device_get(_follow_compiled(*given, readings[..., None]))
        else:
            state, cell, kinds = _follow(*given, readings[..., None])
        self._advance(state, cell[:, 0].copy(), kinds[..., 0])
        return kinds[..., 0]

    def _advance(self, state: State, cell: Array, kinds: Array) -> None:
        self.learner.method.check(state.posterior, self.labels)
        self.state, self.cell, self.selection = state, cell, None
        self.record.add(kinds)
        if self.record.round == 0:
            self.cell[:] = UNSEEN

    @property
    def diagnostics(self) -> pd.DataFrame:
        return pd.DataFrame(self.health, columns=Health._fields)


def _follow(learner: Thompson, budget: int, state: State, cell: Array, readings: Array) -> Any:
    def play_round(carry: tuple[Array, Array], reading: Array) -> tuple[Any, Array]:
        xp, (cell, round_) = namespace(reading), carry
        seen = top_by_run(learner.priority(state, cell, round_), budget) & (reading >= 0)
        kind = xp.where(seen, 2 * cell + reading, NO_PULL)
        return (xp.where(seen, reading, cell + 3), round_ + 1), kind

    (cell, _), kinds = scan(play_round, (cell, state.clock.round), readings)
    return learner.learn(state, kinds), cell, kinds


_follow_compiled = jax.jit(_follow, static_argnums=1)
