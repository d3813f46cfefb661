"""One run of a learner, played turn by turn."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ..inference.diagnostics import FOR_ONE_DRAW, Diagnostics
from ..inference.fit import FitError
from ..inference.nuts import Nuts
from ..model.arrays import Array, float64, namespace, scan
from ..model.belief import LASTS, READ, UNSEEN
from ..model.counts import NO_PULL, cell_of
from ..model.gaps import memory_now
from ..model.history import History, labels, rng_after, timeline
from ..model.record import Record
from ..policies.limits import Turn, waits_after
from .learners import Simple, State, Thompson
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

    def __init__(
        self, recipe: Recipe, seed: int, history: History, rounds: int = 0, available: Array = None
    ) -> None:
        self.seed, self.labels, self.rng = seed, labels(history), rng_after(history, seed)
        self.selection: Array | None = None
        self.seen: Array | None = None
        """This round's readings before the choice, with -1 for none."""
        self.health: list[Health] = []
        self._take_up(recipe, history, rounds)
        self.turn = Turn(recipe.rules, np.int64(self.record.round), available)
        if recipe.rules.limited:
            since, waited = waits_after(history, recipe.rules, self.record.round)
            self.turn = replace(self.turn, since=since[:, None], waited=waited[:, None])

    def _take_up(self, recipe: Recipe, history: History, rounds: int = 0) -> None:
        """Start from a history, in the quickest way that is right for it."""
        method, length = recipe.method, recipe.rules.episode_length
        if not method.accepts(method.model) and not method.marks and _has_gaps(history):
            recipe = replace(recipe, method=Nuts(method.model, method.length))
        filters = self._pulls_matter(recipe) and bool(np.any(history.events.reward < 0))
        self.learner = recipe.build(rounds, filters=filters)
        self.state = self.learner.start(history, [self.seed])
        self.recipe, self.record = recipe, Record(history, length)
        self.cell = cell_of(memory_now(history, length).folded())

    @staticmethod
    def _pulls_matter(recipe: Recipe) -> bool:
        return bool(recipe.method.marks) or recipe.method.model.reacts

    def select(self, seen: Array = None, available: Array = None) -> Array:
        if self.selection is None:
            cell = self.cell if seen is None else np.where(seen < 0, self.cell, READ + seen)
            if seen is not None and self.learner.method.rows:
                # Refuse impossible readings now, while they can be corrected.
                self.learner.method.check(self._learned(seen, seen < -1)[0].posterior, self.labels)
            self._refit()
            turn = self.turn if available is None else replace(self.turn, available=available)
            priority = self.learner.priority(self.state, cell[:, None], turn)
            self.selection, self.seen, self.turn = np.flatnonzero(turn.choose(priority)), seen, turn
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

    def _learned(self, reading: Array, pulled: Array) -> tuple[State, Array]:
        kind = np.where(reading >= 0, 2 * self.cell + reading, NO_PULL)
        return self.learner.learn(self.state, kind[None, :, None], pulled[None, :, None]), kind

    def observe(self, reading: Array, pulled: Array) -> None:
        """End the round, on each arm's reading or -1. If those are impossible, nothing changes."""
        state, kind = self._learned(reading, pulled)
        self._advance(state, _after(self.cell, reading, pulled), kind[None], pulled[None])
        self.turn = replace(self.turn.after(pulled[:, None]), available=None)
        method, unread = self.recipe.method, reading < 0
        blind = (
            not state.posterior.sight
            and (pulled & unread).any()
            and self._pulls_matter(self.recipe)
        )
        if blind or (not method.accepts(method.model) and not method.marks and unread.any()):
            self._take_up(self.recipe, self.record.history())

    def replay(self, readings: Array) -> Array:
        """Play up to the next chance to draw, on readings by (round, arm) with -1 for a blank.

        Returns the pulls that found a reading.
        """
        self._refit()
        given = self.learner, self.turn, self.state, self.cell[:, None]
        # A user's policy stays outside, where a NaN from it is refused.
        quick = (
            self.recipe.rules.see == "pulled"
            and self.learner.compiles
            and not self.recipe.mapping.function
        )
        if quick and len(readings) == self.learner.schedule.period > 4:
            with float64():
                state, cell, self.turn, kinds, pulled = jax.device_get(
                    _follow_compiled(*given, readings[..., None])
                )
        else:
            state, cell, self.turn, kinds, pulled = _follow(*given, readings[..., None])
        self._advance(state, cell[:, 0].copy(), kinds[..., 0], pulled[..., 0])
        return pulled[..., 0]

    def _advance(self, state: State, cell: Array, kinds: Array, pulled: Array) -> None:
        self.learner.method.check(state.posterior, self.labels)
        self.state, self.cell, self.selection, self.seen = state, cell, None, None
        self.record.add(kinds, pulled)
        if self.record.round == 0:
            self.cell[:] = UNSEEN

    @property
    def diagnostics(self) -> pd.DataFrame:
        return pd.DataFrame(self.health, columns=Health._fields)


def _has_gaps(history: History) -> bool:
    return len(history.readings.arm) < len(timeline(history)) * history.n_arms


def _after(cell: Array, reading: Array, pulled: Array) -> Array:
    """The cell in the next round. A pull with no reading counts as a rest."""
    xp = namespace(reading)
    return xp.where(reading < 0, cell + LASTS, xp.where(pulled, reading, reading + READ + LASTS))


def _follow(learner: Thompson, turn: Turn, state: State, cell: Array, readings: Array) -> Any:
    def play_round(carry: tuple[Array, Turn], reading: Array) -> tuple[Any, Any]:
        xp, (cell, turn) = namespace(reading), carry
        shown = (reading >= 0) & (turn.rules.see == "all")
        chosen = turn.choose(learner.priority(state, xp.where(shown, READ + reading, cell), turn))
        pulled = chosen & (reading >= 0)
        reading = xp.where(pulled | shown, reading, -1)
        kind = xp.where(reading >= 0, 2 * cell + reading, NO_PULL)
        return (_after(cell, reading, pulled), turn.after(chosen)), (kind, pulled, chosen)

    (cell, turn), (kinds, pulled, chosen) = scan(play_round, (cell, turn), readings)
    # To a simple rule a blank is a pull that did not pay. To a model it is no pull.
    state = learner.learn(state, kinds, chosen if isinstance(learner, Simple) else pulled)
    return state, cell, turn, kinds, pulled


_follow_compiled = jax.jit(_follow)
