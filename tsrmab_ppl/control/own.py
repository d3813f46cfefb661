"""A user's own learner: any object with `select()` and `observe(rewards)`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias, cast

import numpy as np
from jaxtyping import Float, Int

from ..base.arrays import Array, Ints, Mask
from ..base.checks import as_numbers
from ..base.labels import Labels
from ..base.threads import using_numpyro
from ..inference.online.interface import OnlinePosterior
from ..model.actions import as_actions
from ..model.chains import NO_READING
from ..model.history import History
from ..model.memory import reading_in, shown_reading
from ..model.rules import Rules
from ..policies.budget import Budget
from ..policies.limits import Turn
from .learners import Learner, LearnerState, Options
from .round_input import as_arm_numbers

LearnerBuilder: TypeAlias = Callable[[int, Any, int | None, int], Any]
"""From `(n_arms, budget, episode_length, seed)` to such an object."""


@dataclass
class _Run:
    learner: Any
    selection: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))


@dataclass(frozen=True)
class OwnObjects:
    """Stands where a learner has its updater. Its statistics are the user's objects, one a run."""

    build: LearnerBuilder
    name: str
    rules: Rules
    spending: Budget | None = None
    """Where actions have costs."""
    is_tabular: bool = False
    """Then every arm is read, and the states are given as integers."""
    compiles: ClassVar[bool] = False
    support_points: ClassVar[None] = None

    def start(self, history: History, runs: int) -> OnlinePosterior:
        return self.start_from(range(runs))

    def start_from(self, seeds: Sequence[int]) -> OnlinePosterior:
        budget = self.spending.total if self.spending else self.rules.budget
        choose = "allocate" if self.spending else "select"
        size = self.rules.n_arms, budget, self.rules.episode_length
        runs = [_Run(self.build(*size, seed)) for seed in seeds]
        if not all(hasattr(runs[0].learner, name) for name in (choose, "observe")):
            raise ValueError(
                f"learner {self.name} must return an object with {choose}() and observe(rewards), "
                f"not {type(runs[0].learner).__name__}"
            )
        return OnlinePosterior(runs, None)

    def end_tabular_round(self, state: OnlinePosterior, rewards: Float[Array, "arm run"]) -> None:
        """Tabular rewards are known, so `observe` is given them only if it asks for them."""
        for run, by_arm in zip(state.statistics, rewards.T, strict=True):
            first = next(iter(inspect.signature(run.learner.observe).parameters.values()), None)
            asks = first and (first.name == "rewards" or first.default is first.empty)
            with using_numpyro():
                run.learner.observe(*([by_arm[run.selection]] if asks else []))

    def select(self, state: OnlinePosterior, shown: Ints, turn: Turn) -> Mask:
        """Ask each run's object for its arms, and hold it to the limits."""
        pulled = np.zeros(shown.shape, dtype=bool)
        seen = shown if self.is_tabular else np.where(shown == NO_READING, np.nan, shown)
        is_free = turn.free(pulled)
        try:
            for i, run in enumerate(state.statistics):
                run.selection = self._ask(run.learner, seen[:, i].copy(), is_free[:, i], turn)
                pulled[run.selection, i] = True
            if turn.restricts and (broken_limit := turn.broken_by(pulled)):
                raise ValueError(broken_limit)
        except ValueError as error:
            length = self.rules.episode_length
            episode = turn.time // length if length else 0
            raise ValueError(
                f"learner {self.name} failed in episode {episode}, round {turn.round}: {error}"
            ) from error
        return pulled

    def allocate(
        self, state: OnlinePosterior, shown: Ints, turn: Turn
    ) -> Int[np.ndarray, "run arm"]:
        """The same where actions have costs, and an object gives each arm's."""
        budget = self.spending
        assert budget and budget.costs is not None
        n_arms, n_actions = budget.costs.shape
        is_free, by_run = turn.free(shown), []
        try:
            for i, run in enumerate(state.statistics):
                ask = run.learner.allocate
                told = (
                    {"available": is_free[:, i]}
                    if "available" in inspect.signature(ask).parameters
                    else {}
                )
                with using_numpyro():
                    numbers = as_numbers("its actions", ask(shown[:, i].copy(), **told))
                if numbers.shape != (n_arms,):
                    raise ValueError(f"it must give {n_arms} actions, not shape {numbers.shape}")
                by_run.append(as_actions("its actions", numbers, n_actions))
                run.selection = np.flatnonzero(numbers)
            actions = np.array(by_run, dtype=int)
            if not budget.allows(actions):
                raise ValueError(f"it spent more than the budget of {budget.total:g}")
            if turn.restricts and (broken_limit := turn.broken_by(actions.T > 0)):
                raise ValueError(broken_limit)
        except ValueError as error:
            raise ValueError(f"learner {self.name} made a bad choice: {error}") from error
        return actions

    def _ask(self, learner: Any, seen: Array, is_free: Array, turn: Turn) -> np.ndarray:  # noqa: ANN401  # The user's object.
        """A `select` that takes `available` is told who is free."""
        arguments = [seen] if self.rules.see == "all" else []
        is_told = turn.restricts and "available" in inspect.signature(learner.select).parameters
        keywords = {"available": is_free} if is_told else {}
        with using_numpyro():
            chosen = learner.select(*arguments, **keywords)
        selection = as_arm_numbers(chosen, range(self.rules.n_arms), None)
        if len(selection) > self.rules.budget:
            raise ValueError(
                f"it selected {len(selection)} arms, and the budget is {self.rules.budget}"
            )
        return selection

    def learn(self, state: OnlinePosterior, observations: Array, pulled: Array) -> OnlinePosterior:
        """Rewards come in the order of the selection. A blank is left out by `arms=`, or is NaN."""
        for run, readings in zip(state.statistics, reading_in(observations[0]).T, strict=True):
            rewards = readings[run.selection]
            is_read = rewards != NO_READING
            observe = run.learner.observe
            with using_numpyro():
                if is_read.all():
                    observe(rewards)
                elif "arms" in inspect.signature(observe).parameters:
                    observe(rewards[is_read], arms=run.selection[is_read])
                else:
                    observe(np.where(is_read, rewards, np.nan))
        return state

    def draw(self, state: OnlinePosterior, due: Array, uniform: Array) -> OnlinePosterior:
        return state

    def check(self, state: OnlinePosterior, labels: Labels) -> None:
        """Every selection was checked as it came."""


class OwnLearner(Learner):
    defaults: ClassVar[Options] = {}
    n_draws = 1
    has_model = False
    needs_index = False

    def start(self, history: History, seeds: Sequence[int]) -> LearnerState:
        posterior = cast(OwnObjects, self.updater).start_from(seeds)
        return LearnerState(posterior, self.schedule.start(history, len(seeds)))

    def priority(self, state: LearnerState, memory_code: Ints, turn: Turn) -> Mask:
        return cast(OwnObjects, self.updater).select(
            state.posterior, shown_reading(memory_code), turn
        )
