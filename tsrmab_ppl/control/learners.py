"""The learners, as pure functions of a state that holds a batch of runs.

The same code runs in NumPy, for one run in the user's loop, and compiled, for a study. A round is:
`refit` the runs that are `due`, pull the arms of highest `priority`, and `learn` from them.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from ..inference.method import Carried, Online
from ..model.arrays import Array, is_traced, namespace, pytree, static
from ..model.belief import given, ranked_belief
from ..model.counts import reading_in
from ..model.history import History
from ..policies.limits import Turn
from ..policies.rankers import Ranker
from ..policies.ranking import settle
from .schedule import Clock, Schedule
from .simple import SIMPLE_RULES


class State(NamedTuple):
    posterior: Carried
    clock: Clock


@pytree
class Thompson:
    """The paper's Algorithm 1: draw parameters, map them to a policy, follow it, and update."""

    method: Online
    ranker: Ranker
    schedule: Schedule
    optimism: float = static()

    options: ClassVar[tuple[str, ...]] = ("resample_every",)
    draws: ClassVar[int] = 1

    @property
    def compiles(self) -> bool:
        return self.method.compiles and self.ranker.compiles

    def start(self, history: History, seeds: Sequence[int]) -> State:
        runs = len(seeds)
        return State(self.method.start(history, runs), self.schedule.start(history, runs))

    def due(self, state: State) -> Array:
        return self.schedule.is_due(state.clock)

    def refit(self, state: State, due: Array, uniform: Array) -> State:
        """Draw parameters from the posterior."""
        posterior = self.method.draw(state.posterior, due, uniform)
        return State(posterior, self.schedule.restart(state.clock, due))

    def priority(self, state: State, cell: Array, turn: Turn) -> Array:
        """Act as if the draw were the truth."""
        drawn = jax.tree.map(lambda points: points[..., 0], state.posterior.points)
        return self.ranker.priority(drawn, self._view(state, cell, turn), turn.round)

    def learn(self, state: State, kinds: Array, pulled: Array) -> State:
        """Update the posterior on some rounds' readings."""
        posterior = self.method.learn(state.posterior, kinds, pulled)
        return State(posterior, self.schedule.tick(state.clock, kinds))

    def _view(self, state: State, cell: Array, turn: Turn) -> Array:
        """What the ranker needs of the past: the cell, or the beliefs that were carried."""
        if not (sight := state.posterior.sight):
            return cell
        arms, good, rows = state.posterior.points, sight.good, self.method.rows
        if rows and self.draws == 1:
            good = namespace(good).take_along_axis(good, arms, axis=-1)
        if not is_traced(cell) and (reading_in(cell) < 0).all():
            return good
        shown = reading_in(cell)[..., None]
        good = given(rows[arms] if rows else arms, good, shown)[0]
        return ranked_belief(good, shown, turn.rules.earn)


@pytree
class BayesUcb(Thompson):
    """Rank by the index's posterior mean plus `optimism` standard deviations."""

    options = "optimism", "refit_every"
    draws = 64

    def priority(self, state: State, cell: Array, turn: Turn) -> Array:
        index = self.ranker.index(state.posterior.points, self._view(state, cell, turn))
        mean, sd = mean_and_sd(index, state.posterior.weights, turn.rules.earn, axis=-1)
        return settle(mean + self.optimism * sd)


@pytree
class Random(Thompson):
    """A baseline that draws lots in every round. It keeps them in place of weights."""

    options = ()

    def start(self, history: History, seeds: Sequence[int]) -> State:
        posterior, clock = super().start(history, seeds)
        lots = np.zeros((history.n_arms, len(seeds)))
        return State(posterior._replace(weights=lots, diagnostics=None), clock)

    def refit(self, state: State, due: Array, uniform: Array) -> State:
        return state._replace(posterior=state.posterior._replace(weights=uniform))

    def priority(self, state: State, cell: Array, turn: Turn) -> Array:
        return state.posterior.weights


class Simple(Thompson):
    """A baseline that follows one of the `SIMPLE_RULES`, which stands for its method."""

    options = ()

    def priority(self, state: State, cell: Array, turn: Turn) -> Array:
        return state.posterior.weights


LEARNERS: dict[str, type[Thompson]] = {
    "thompson": Thompson,
    "bayes-ucb": BayesUcb,
    "random": Random,
    **dict.fromkeys(SIMPLE_RULES, Simple),
}


def mean_and_sd(values: Array, weights: Any, earn: str, axis: int = 0) -> tuple[Array, Array]:
    """Of an index. If all arms earn it is unbounded, and a few draws would decide its variance.

    The deviation is then the mean absolute one, scaled to agree with a normal's, and of the index's
    positive part: how harmful a pull would be is not worth learning.
    """
    weights = 1 / values.shape[axis] if weights is None else weights
    mean = (weights * values).sum(axis, keepdims=True)
    if earn == "all":
        gap = abs(values.clip(0) - (weights * values.clip(0)).sum(axis, keepdims=True))
        return mean.squeeze(axis), (weights * gap).sum(axis) * (np.pi / 2) ** 0.5
    variance = (weights * (values - mean) ** 2).sum(axis)
    return mean.squeeze(axis), namespace(values).sqrt(variance)
