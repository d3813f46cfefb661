"""A user's own learner: any object with `select()` and `observe(rewards)`."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..inference.method import Carried
from ..model.arrays import Array
from ..model.counts import reading_in
from ..model.history import History
from ..model.rules import Rules
from ..model.tracing import HANDLERS
from ..policies.limits import Turn
from .learners import State, Thompson
from .turns import as_pulled


@dataclass
class _Run:
    learner: Any
    selection: Array = None


@dataclass(frozen=True)
class OwnObjects:
    """Stands where a built-in learner has its method. The evidence is the user's objects."""

    build: Callable[[int, int, int | None, int], Any]
    name: str
    rules: Rules
    compiles: ClassVar[bool] = False
    rows: ClassVar[None] = None

    def start(self, history: History, seeds: Sequence[int]) -> Carried:
        size = self.rules.n_arms, self.rules.budget, self.rules.episode_length
        runs = [_Run(self.build(*size, seed)) for seed in seeds]
        if not all(hasattr(runs[0].learner, name) for name in ("select", "observe")):
            raise ValueError(
                f"learner {self.name} must return an object with select() and observe(rewards), "
                f"not {type(runs[0].learner).__name__}"
            )
        return Carried(runs, None)

    def select(self, state: Carried, cell: Array, turn: Turn) -> Array:
        """A `select` that takes `available` is told who is free. All are held to the limits."""
        pulled = np.zeros(cell.shape, dtype=bool)
        states = np.where(reading_in(cell) < 0, np.nan, reading_in(cell))
        free, run = turn.free(pulled), state.evidence[0]
        told = turn.restricts and "available" in inspect.signature(run.learner.select).parameters
        try:
            for i, run in enumerate(state.evidence):
                seen = [states[:, i]] if self.rules.see == "all" else []
                with HANDLERS:
                    chosen = run.learner.select(*seen, **{"available": free[:, i]} if told else {})
                run.selection = as_pulled(chosen, range(len(pulled)), None)
                if (n := len(run.selection)) > self.rules.budget:
                    raise ValueError(f"it selected {n} arms, and the budget is {self.rules.budget}")
                pulled[run.selection, i] = True
            if turn.restricts and (limit := turn.broken_by(pulled)):
                raise ValueError(limit)
        except ValueError as error:
            episode = turn.time // (self.rules.episode_length or turn.time + 1)
            raise ValueError(
                f"learner {self.name} failed in episode {episode}, round {turn.round}: {error}"
            ) from error
        return pulled

    def learn(self, state: Carried, kinds: Array, pulled: Array) -> Carried:
        """Rewards come in the order of the selection. A blank is left out by `arms=`, or is NaN."""
        for run, (kind,) in zip(state.evidence, kinds.transpose(2, 0, 1), strict=True):
            kind, observe = kind[run.selection], run.learner.observe
            with HANDLERS:
                if (seen := kind >= 0).all():
                    observe(kind & 1)
                elif "arms" in inspect.signature(observe).parameters:
                    observe(kind[seen] & 1, arms=run.selection[seen])
                else:
                    observe(np.where(seen, kind & 1, np.nan))
        return state

    def check(self, state: Carried, labels: Sequence[Any]) -> None:
        """Every selection was checked as it came."""


class OwnLearner(Thompson):
    method: Any

    def start(self, history: History, seeds: Sequence[int]) -> State:
        return State(self.method.start(history, seeds), self.schedule.start(history, len(seeds)))

    def refit(self, state: State, due: Array, uniform: Array) -> State:
        return state

    def priority(self, state: State, cell: Array, turn: Turn) -> Array:
        return self.method.select(state.posterior, cell, turn)
