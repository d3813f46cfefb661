"""A user's own method: a function `(history, n, seed)` that returns `n` draws as `Arms`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np

from ..model.arms import Arms, apply, as_arms, filled, parameters
from ..model.arrays import Array
from ..model.history import History
from ..model.identity import Marks, source_digest
from ..model.record import Record
from ..model.rules import Rules
from ..model.tracing import HANDLERS
from .fit import Fit, SampledFit
from .method import FULL, Carried, Length, Method, Online


@dataclass(frozen=True)
class OwnMethod(Method):
    function: Callable[[History, int, int], Arms]

    @property
    def name(self) -> str:  # type: ignore[override]
        return getattr(self.function, "__name__", "function")

    @cached_property
    def marks(self) -> Marks:
        return {"program": None, "source": source_digest(self.function)}

    def draw(self, history: History, n: int, uniform: float, when: str = "") -> Arms:
        with HANDLERS:
            try:
                draws = as_arms("its result", self.function(history, n, int(uniform * 2**31)))
            except ValueError as error:
                raise ValueError(f"method {self.name} failed{when}: {error}") from error
        if draws.p01.shape != (expected := (n, history.n_arms)):
            raise ValueError(
                f"method {self.name} failed{when}: a method must return draws of shape "
                f"{expected}, not {draws.p01.shape}"
            )
        return draws

    def fit(self, history: History, rng: np.random.Generator, default: Length = FULL) -> Fit:
        draws, chains, _ = self.length.otherwise(default)
        found = self.draw(history, chains * draws, rng.random())
        return SampledFit(apply(lambda x: x.reshape(chains, draws, -1), found), {}, {})

    def online(self, rules: Rules, n: int, rounds: int) -> Online:
        if self.length != Length():
            raise ValueError(f"draws, chains and warmup do not reach your method {self.name}")
        return _Calls(self, rules.episode_length, n)


@dataclass(frozen=True)
class _Calls:
    """The evidence is each run's `Record`, which grows in place."""

    method: OwnMethod
    episode_length: int | None
    n: int
    compiles: ClassVar[bool] = False
    rows: ClassVar[None] = None

    def start(self, history: History, runs: int) -> Carried:
        points = filled(Arms(np.full((history.n_arms, runs, self.n), 0.5), 0.5))
        return Carried([Record(history, self.episode_length) for _ in range(runs)], points)

    def learn(self, state: Carried, kinds: Array, pulled: Array) -> Carried:
        for run, record in enumerate(state.evidence):
            record.add(kinds[..., run], pulled[..., run])
        return state

    def draw(self, state: Carried, due: Array, uniform: Array) -> Carried:
        points = jax.tree.map(np.array, state.points)
        for run in np.flatnonzero(due):
            record = state.evidence[run]
            draws = self.method.draw(record.history(), self.n, uniform[0, run], f" in {record.now}")
            for name, values in parameters(filled(draws)).items():
                getattr(points, name)[:, run] = values.T
        return state._replace(points=points)

    def check(self, state: Carried, labels: Sequence[Any]) -> None:
        """Every draw was checked as it came."""
