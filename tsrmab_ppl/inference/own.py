"""A user's own method: a function `(history, n, seed)` that returns `n` draws as `Arms`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.arms import Arms, apply, as_arms
from ..model.history import History
from ..model.identity import Marks, source_digest
from ..model.rules import Rules
from ..model.tracing import HANDLERS
from .fit import Fit, SampledFit
from .method import FULL, Length, Method, Online
from .recorded import Recorded


@dataclass(frozen=True)
class OwnMethod(Method):
    function: Callable[[History, int, int], Arms]
    diagnoses = False

    @property
    def name(self) -> str:  # type: ignore[override]
        return getattr(self.function, "__name__", "function")

    @cached_property
    def marks(self) -> Marks:
        return {"program": None, "source": source_digest(self.function)}

    def draw(self, history: History, n: int, uniform: float, when: str = "") -> tuple[Arms, None]:
        when = when and f" in {when}"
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
        if when and draws.noisy and not self.model.noisy:
            raise ValueError(
                f"method {self.name} gave error rates{when}; a learner then needs a prior with "
                "them too, such as BetaPrior(noisy=True)"
            )
        return draws, None

    def fit(self, history: History, rng: np.random.Generator, default: Length = FULL) -> Fit:
        draws, chains, _ = self.length.otherwise(default)
        found = self.draw(history, chains * draws, rng.random())[0]
        return SampledFit(apply(lambda x: x.reshape(chains, draws, -1), found))

    def online(self, rules: Rules, n: int, rounds: int) -> Online:
        if self.length != Length():
            raise ValueError(f"draws, chains and warmup do not reach your method {self.name}")
        return Recorded(self, rules, n)
