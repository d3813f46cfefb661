"""What a learner carries of its posterior, and how it is updated."""

from __future__ import annotations

from typing import ClassVar, NamedTuple, Protocol

from jaxtyping import Bool, Float, Int

from ...base.arrays import Array, PyTree
from ...base.labels import Labels
from ...model.arms import Arms
from ...model.history import History
from ..checks.convergence import Diagnostics
from .belief_state import BeliefState


class OnlinePosterior(NamedTuple):
    """For a batch of runs."""

    statistics: PyTree
    """What has been learned. Each updater has its own form."""
    points: PyTree
    """The last draws by (arm, run, point): `Arms`, or numbers of the `support_points`."""
    weights: Float[Array, "arm run point"] | None = None
    """None if the points weigh the same."""
    diagnostics: Diagnostics | None = None
    belief_state: BeliefState | None = None
    """Only for an updater that filters, which must learn one round at a time."""
    shock: Float[Array, "run shock_state"] | None = None
    """The distribution of the common shock, if one is allowed for."""


class Updater(Protocol):
    """A method as a learner uses it: pure functions of an `OnlinePosterior`, in NumPy or JAX."""

    compiles: ClassVar[bool]

    @property
    def support_points(self) -> Arms | None:
        """The points of a finite prior, if draws are given as their numbers."""

    def start(self, history: History, runs: int) -> OnlinePosterior: ...

    def learn(
        self,
        state: OnlinePosterior,
        observations: Int[Array, "round arm run"],
        pulled: Bool[Array, "round arm run"],
    ) -> OnlinePosterior:
        """Take in some rounds' observation codes and pulls."""

    def draw(
        self, state: OnlinePosterior, due: Bool[Array, " run"], uniform: Float[Array, "arm run"]
    ) -> OnlinePosterior:
        """Draw anew in the runs that are `due`. All randomness comes from `uniform`."""

    def check(self, state: OnlinePosterior, labels: Labels) -> None:
        """Raise if the state has no posterior. Compiled code cannot."""
