"""The interface of an inference method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...base.fingerprints import Fingerprints
from ...base.progress import Progress, silent
from ...model.history import History
from ...model.rules import Rules
from ...priors.checked import CheckedPrior
from ..checks.convergence import Diagnostics
from ..fit import Fit
from ..online.from_record import RecordUpdater
from ..online.interface import Updater
from ..online.reweighting import N_PARTICLES, ReweightingUpdater


class ChainLength(NamedTuple):
    """How long to sample."""

    draws: int
    chains: int
    warmup: int


class ChosenLength(NamedTuple):
    """What the user said of that. None leaves the choice to whoever runs the method."""

    draws: int | None = None
    chains: int | None = None
    warmup: int | None = None

    @property
    def is_set(self) -> bool:
        return any(value is not None for value in self)

    def otherwise(self, default: ChainLength) -> ChainLength:
        chosen = {name: value for name, value in self._asdict().items() if value is not None}
        return default._replace(**chosen)


FULL_LENGTH = ChainLength(draws=1000, chains=4, warmup=500)
_REFIT_LENGTH = ChainLength(draws=100, chains=2, warmup=150)
_MOST_ARMS_FOR_PARTICLES = 1000


@dataclass(frozen=True)
class Method(ABC):
    """A prior with a method that can use it. A subclass needs only a `name` and a `fit`."""

    prior: CheckedPrior
    length: ChosenLength
    _: KW_ONLY
    progress: Progress = field(default=silent, compare=False)
    """To which a long `fit` reports its steps."""

    name: ClassVar[str]
    needs: ClassVar[str] = "a continuous prior"
    """What it `accepts`, in words that follow "needs" in an error."""
    refit_every: ClassVar[int] = 50
    """The rounds between the refits of Bayes-UCB, by default."""
    diagnoses: ClassVar[bool] = False
    """Whether its fits have `diagnostics`, which learners and studies then report."""

    keeps_to_prior: ClassVar[bool] = True
    """Whether its draws have only the parameters that the prior has."""

    @classmethod
    def accepts(cls, prior: CheckedPrior) -> bool:
        return prior.continuous

    @classmethod
    def is_default(cls, prior: CheckedPrior) -> bool:
        """Whether "auto" may choose it, for a prior that it accepts."""
        return True

    @classmethod
    def suits(cls, history: History) -> bool:
        """The same for a log."""
        return True

    @abstractmethod
    def fit(
        self, history: History, rng: np.random.Generator, default: ChainLength = FULL_LENGTH
    ) -> Fit:
        """The posterior. A sampler runs for `self.length.otherwise(default)`."""

    @property
    def fingerprints(self) -> Fingerprints | None:
        """What recognises a user's own method later."""
        return None

    @property
    def needs_every_reading(self) -> bool:
        """Whether it can use this prior only as long as every state is seen."""
        return not self.accepts(self.prior)

    # What learners use. The defaults fit each run's whole record anew.

    def updater(self, rules: Rules, n_draws: int, rounds: int) -> Updater:
        """For a learner that acts on `n_draws`, in a game of `rounds` rounds; 0 if unknown."""
        return RecordUpdater(self, rules, n_draws)

    def filtering_updater(self, rules: Rules, n_draws: int) -> Updater:
        """The same where counts do not suffice, and so the beliefs must be carried too."""
        if self.keeps_to_prior and rules.n_arms <= _MOST_ARMS_FOR_PARTICLES:
            full_fits = RecordUpdater(self, rules, N_PARTICLES, carries_beliefs=True)
            return ReweightingUpdater(full_fits, n_draws)
        return RecordUpdater(self, rules, n_draws, carries_beliefs=True)

    def refit_draws(
        self, history: History, n_draws: int, uniform: float, when: str
    ) -> tuple[Any, Diagnostics | None]:
        """Draws from a short fit, seeded by `uniform`. `when` names the round, for errors."""
        rng = np.random.default_rng(int(uniform * 2**53))
        fit = self.fit(history, rng, _REFIT_LENGTH)
        return fit.sample(n_draws, rng), fit.diagnostics

    def allows_for_common_shock(self, rules: Rules) -> bool:
        """Whether Bayes-UCB ranks by the weights of `common_shock`."""
        return False
