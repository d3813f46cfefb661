"""The learners, as pure functions of a state that holds a batch of runs.

The same code runs in NumPy, for one run in the user's loop, and compiled, for a study. A round is:
`refit` the runs that are `due`, pull the arms of highest `priority`, and `learn` from them.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from ..inference.method import Carried, Online
from ..model.arrays import Array, namespace, pytree, static
from ..model.history import History
from ..policies.limits import Turn
from ..policies.rankers import Ranker
from ..policies.ranking import settle
from .schedule import Clock, Schedule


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
        return self.ranker.priority(drawn, cell, turn.round)

    def learn(self, state: State, kinds: Array, pulled: Array) -> State:
        """Update the posterior on some rounds' readings."""
        posterior = self.method.learn(state.posterior, kinds, pulled)
        return State(posterior, self.schedule.tick(state.clock, kinds))


@pytree
class BayesUcb(Thompson):
    """Rank by the index's posterior mean plus `optimism` standard deviations."""

    options = "optimism", "refit_every"
    draws = 64

    def priority(self, state: State, cell: Array, turn: Turn) -> Array:
        _, points, weights, _ = state.posterior
        mean, sd = mean_and_sd(self.ranker.index(points, cell), weights, axis=-1)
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


LEARNERS: dict[str, type[Thompson]] = {
    "thompson": Thompson,
    "bayes-ucb": BayesUcb,
    "random": Random,
}


def mean_and_sd(values: Array, weights: Any, axis: int = 0) -> tuple[Array, Array]:
    weights = 1 / values.shape[axis] if weights is None else weights
    mean = (weights * values).sum(axis, keepdims=True)
    variance = (weights * (values - mean) ** 2).sum(axis)
    return mean.squeeze(axis), namespace(values).sqrt(variance)
