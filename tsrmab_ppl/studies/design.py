"""The settings of a regret study, and the random numbers of its runs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..control.catalogue import build_learner
from ..control.learner import Learner
from ..inference.methods import sample_prior
from ..model.arms import Arms, parameters
from ..model.arrays import Array, Ints
from ..model.priors import Grid, GridPrior, Prior, grid_of
from ..policies.mappings import Policy


class Run(NamedTuple):
    """Everything random about one run. It depends on the study's seed and the run's number."""

    truth: Arms
    learner_seed: int
    world: np.random.Generator

    def fill_noise(self, out: Array) -> None:
        """The next uniform numbers, by round and arm. Learner and benchmark both play on them."""
        self.world.random(dtype=np.float32, out=out)


@dataclass(frozen=True)
class Design:
    prior: Prior
    n_arms: int
    budget: int
    episode_length: int | None
    episodes: int
    policy: Policy
    learner: str
    method: str
    truth: Arms | None
    seed: int
    options: dict[str, Any]

    @property
    def rounds(self) -> int:
        """Without resets, each round counts as an episode in the results."""
        return self.episodes * (self.episode_length or 1)

    def new_learner(self, seed: int, policy: Policy) -> Learner:
        size = self.n_arms, self.budget, self.episode_length
        arguments = self.prior, *size, policy, self.method, seed
        return build_learner(self.learner, *arguments, **self.options)

    @cached_property
    def prototype(self) -> Learner:
        """A learner that never plays. Building it checks the settings and fills in defaults."""
        return self.new_learner(0, self.policy)

    def start(self, number: int) -> Run:
        rng = np.random.default_rng([self.seed, number])
        learner_seed = int(rng.integers(2**63))
        truth = self.truth or sample_prior(self.prototype._method.model, 1, rng)[0]
        return Run(truth, learner_seed, rng)

    @property
    def grid(self) -> Grid | None:
        return grid_of(self.prior) if type(self.prior) is GridPrior else None

    @cached_property
    def true_points(self) -> Ints | None:
        """Where a given truth lies on the grid, if it does and the system has episodes."""
        if self.grid is None or self.truth is None or self.episode_length is None:
            return None
        points, truth = parameters(self.grid.points), parameters(self.truth)
        if points.keys() != truth.keys():
            return None
        match = np.all([np.isclose(truth[name][:, None], points[name]) for name in truth], axis=0)
        return match.argmax(axis=1) if match.any(axis=1).all() else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
