"""A user's own method: a function `(history, n, seed)` that returns `n` draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ...base.fingerprints import Fingerprints, fingerprints_of
from ...base.threads import using_numpyro
from ...model.arms import Arms, Parameters, parameters, shape_of
from ...model.chains import Chains
from ...model.history import History
from ...model.rules import Rules
from ...model.tabular_history import as_users_know_it
from ...priors.checked import CheckedPrior
from ..fit import Fit, SampledFit, in_chains
from ..online.interface import Updater
from .interface import FULL_LENGTH, ChainLength, Method

DrawFunction: TypeAlias = Callable[[Any, int, int], Any]
"""It is given either kind of history, and returns what a prior would, with an axis of draws."""


@dataclass(frozen=True)
class CustomMethod(Method):
    function: DrawFunction
    keeps_to_prior = False

    @classmethod
    def accepts(cls, prior: CheckedPrior) -> bool:
        return True

    @property
    def name(self) -> str:  # type: ignore[override]
        return getattr(self.function, "__name__", "function")

    @cached_property
    def fingerprints(self) -> Fingerprints:
        return fingerprints_of(self.function)

    def _call(self, history: History, n_draws: int, uniform: float, failed: str) -> Parameters:
        with using_numpyro():
            try:
                result = self.function(as_users_know_it(history), n_draws, int(uniform * 2**31))
                family = self.prior.family
                draws = family.checked(
                    "its result", family.parameters_in(result) if history.state_set else result
                )
            except ValueError as error:
                raise ValueError(f"method {self.name} {failed}: {error}") from error
        expected = n_draws, history.n_arms
        if shape_of(draws) != expected:
            raise ValueError(
                f"method {self.name} {failed}: a method must return draws of shape "
                f"{expected}, not {shape_of(draws)}"
            )
        if isinstance(draws, Chains):
            shapes, wanted = (
                {name: x.shape[len(shape_of(chains)) :] for name, x in parameters(chains).items()}
                for chains in (draws, self.prior.outline)
            )
            if shapes != wanted:
                raise ValueError(
                    f"method {self.name} {failed}: it gave each arm {shapes}, not {wanted}"
                )
        return draws

    def fit(
        self, history: History, rng: np.random.Generator, default: ChainLength = FULL_LENGTH
    ) -> Fit:
        draws, chains, _ = self.length.otherwise(default)
        return SampledFit(
            in_chains(self._call(history, chains * draws, rng.random(), "failed"), chains)
        )

    def refit_draws(
        self, history: History, n_draws: int, uniform: float, when: str
    ) -> tuple[Any, None]:
        draws = self._call(history, n_draws, uniform, f"failed in {when}")
        if isinstance(draws, Arms) and draws.noisy and not self.prior.noisy:
            raise ValueError(
                f"method {self.name} gave error rates in {when}; a learner then needs a prior with "
                "them too, such as BetaPrior(noisy=True)"
            )
        return draws, None

    def updater(self, rules: Rules, n_draws: int, rounds: int) -> Updater:
        if self.length.is_set:
            raise ValueError(f"draws, chains and warmup do not reach your method {self.name}")
        return super().updater(rules, n_draws, rounds)
