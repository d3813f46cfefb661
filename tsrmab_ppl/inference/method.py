"""The interface of an inference method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from ..model.arms import Arms
from ..model.arrays import Array
from ..model.history import History
from ..model.identity import Marks
from ..model.model import Model
from ..model.rules import Rules
from .diagnostics import Diagnostics
from .fit import Fit
from .sight import Sight


class Length(NamedTuple):
    """How long to sample. None leaves the choice to whoever runs the method."""

    draws: Any = None
    chains: Any = None
    warmup: Any = None

    def otherwise(self, default: "Length") -> "Length":
        return Length(*(b if a is None else a for a, b in zip(self, default, strict=True)))


FULL = Length(draws=1000, chains=4, warmup=500)


class Carried(NamedTuple):
    """A method's state for a batch of runs: what it has learned, and its last draws."""

    evidence: Any
    points: Any
    """Shaped (arm, run, point): `Arms`, or numbers of the method's `rows`."""
    weights: Array = None
    """None if the points weigh the same."""
    diagnostics: Diagnostics | None = None
    sight: Sight | None = None
    """Only for a method's `filtering` form, which learns one round at a time."""
    luck: Array = None


class Online(Protocol):
    """A method as a learner uses it: pure functions of a `Carried` state, in NumPy or in JAX."""

    compiles: ClassVar[bool]

    @property
    def rows(self) -> Arms | None:
        """The points of a finite prior, if draws are given as their numbers."""

    def start(self, history: History, runs: int) -> Carried: ...

    def learn(self, state: Carried, kinds: Array, pulled: Array) -> Carried:
        """Take in some rounds, as kinds of reading and pulls, shaped (round, arm, run)."""

    def draw(self, state: Carried, due: Array, uniform: Array) -> Carried:
        """Draw anew in the runs that are `due`, by one uniform number for each arm and run."""

    def check(self, state: Carried, labels: Sequence[Any]) -> None:
        """Raise if the state has no posterior. Compiled code cannot."""


@dataclass(frozen=True)
class Method(ABC):
    """A prior with a method that can use it."""

    model: Model
    length: Length

    name: ClassVar[str]
    needs: ClassVar[str] = "a continuous prior"
    refit_every: ClassVar[int] = 50
    """The rounds between the refits of Bayes-UCB, by default."""
    diagnoses: ClassVar[bool] = True

    @staticmethod
    def accepts(model: Model) -> bool:
        return model.continuous

    @staticmethod
    def is_default(model: Model) -> bool:
        """Whether `auto` may choose it, for a prior that it accepts."""
        return True

    @property
    def marks(self) -> Marks | None:
        """What recognises a user's own method later."""
        return None

    @abstractmethod
    def fit(self, history: History, rng: np.random.Generator, default: Length = FULL) -> Fit: ...

    def draw(
        self, history: History, n: int, uniform: float, when: str
    ) -> tuple[Arms, Diagnostics | None]:
        """`n` draws from a short fit of its own."""
        rng = np.random.default_rng(int(uniform * 2**53))
        fit = self.fit(history, rng, Length(100, 2, 150))
        return fit.sample(n, rng), fit.diagnostics

    @abstractmethod
    def online(self, rules: Rules, n: int, rounds: int) -> Online:
        """For a learner that acts on `n` draws, in a game of `rounds` rounds; 0 if unknown."""

    def filtering(self, rules: Rules, n: int) -> Online | None:
        """The same where counts do not suffice, if there is a quicker way than to refit in full."""
        return None

    def discounts_luck(self, rules: Rules) -> bool:
        """Whether Bayes-UCB ranks by the weights of `luck`."""
        return False
