"""What the posteriors of both kinds of arm share: the fit, its problems, checks and export."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from ..base.arrays import Floats
from ..base.checks import as_choice, as_fraction, as_rng, require_type
from ..base.progress import Progress, silent
from ..model.arms import Kind
from ..model.history import History, arm_labels
from .checks.convergence import FOR_ESTIMATES
from .checks.first_order import check_first_order
from .checks.independence import IndependenceCheck, check_independence
from .checks.stationarity import start_contradiction
from .export import ArvizData, Export, arviz_container
from .fit import Fit, InferenceWarning
from .methods.interface import Method

_CHECKED_PREDICTIONS = 4_000_000
"""The model checks predict about this many readings, counting once for each draw."""


_CHECKED_ENTRIES = 2**24
"""Of the draws for those checks, which bounds the memory."""


class Fitted(NamedTuple):
    method: Method
    fit: Fit
    log: History
    """The events, for either kind of arm."""


class AnyPosterior(ABC, Generic[Kind]):
    """A subclass adds the tables that suit its arms."""

    def __init__(
        self, history: History, method: Method, seed: int, progress: Progress = silent
    ) -> None:
        self.prior = method.prior.program
        self.method = method.name
        self._method = method
        self._log = method.prior.reading(history)
        self._labels = arm_labels(history)
        self._fit: Fit[Kind] = replace(method, progress=progress).fit(self._log, as_rng(seed))
        self.internal = Fitted(method, self._fit, self._log)
        diagnostics = self._fit.diagnostics
        unmixed = diagnostics.problem(FOR_ESTIMATES, self._labels) if diagnostics else ""
        self.problem = " ".join(filter(None, [unmixed, self._fit.doubt, *self._doubts()]))

    @abstractmethod
    def _doubts(self) -> list[str]:
        """Those that only this kind of arm can raise. Each is empty if all is well."""

    @abstractmethod
    def population(self, interval: float = 0.9) -> pd.DataFrame: ...

    @property
    def divergences(self) -> int:
        """The number of divergent steps of NUTS; 0 for other methods."""
        return int(self._fit.diagnostics.divergences.sum()) if self._fit.diagnostics else 0

    @property
    def log_evidence(self) -> Floats | None:
        """log P(an arm's readings), per arm. None unless the method is `exact` or `quadrature`."""
        return self._fit.log_evidence()

    @property
    def losses(self) -> np.ndarray | None:
        """For a guide, the loss at each step: minus the evidence lower bound, or for one that seeks
        the mode, minus the log density in the unconstrained space. None for other methods."""
        return None if self._fit.losses is None else np.array(self._fit.losses)

    def check_model(self, level: float = 0.05, seed: int = 0) -> pd.DataFrame:
        """Test whether each arm looks like the model's chain: `p_value`, `p_adjusted`, `flagged`.

        If all arms do follow the model, the chance that any is flagged is at most `level`.
        """
        level = as_fraction("level", level)
        return check_first_order(self._draws_for_checks(seed), self._log, level)

    def check_independence(self, level: float = 0.05, seed: int = 0) -> IndependenceCheck:
        """Test whether arms move together: `correlation`, `p_value`, `flagged` and `verdict`."""
        level = as_fraction("level", level)
        start_is_wrong = bool(start_contradiction(self._log, self._method.prior))
        return check_independence(self._draws_for_checks(seed), self._log, level, start_is_wrong)

    def _draws_for_checks(self, seed: int) -> Kind:
        n_draws = _CHECKED_PREDICTIONS // max(len(self._log.acted), 1)
        most = int(np.clip(_CHECKED_ENTRIES // self._method.prior.size, 1, 64))
        return self._fit.sample(min(max(n_draws, 8), most), as_rng(seed))

    def to_arviz(
        self,
        *,
        prior: bool = False,
        posterior_predictive: bool = False,
        log_likelihood: bool | str = False,
        seed: int = 0,
        log_prior: bool = False,
    ) -> ArvizData:
        """The draws and data for ArviZ: `InferenceData` under 0.x, a `DataTree` under 1.x.

        Args:
            prior: Add draws from the prior, of every variable that the posterior has.
            posterior_predictive: Add a new reward for each pull, given the pulls observed before.
            log_likelihood: Add the pointwise terms for `az.loo`. With True or "pull", a point is
                one pull, given those before it. With "episode", it is one arm's pulls in one
                episode.
            seed: For the draws that are made here.
            log_prior: Add each site's log prior probability, for ArviZ's prior sensitivity.
        """
        export = Export(self._method, self._fit, self._log, as_rng(seed))
        groups = export.posterior_groups()
        if prior:
            groups["prior"] = export.prior_group()
        if posterior_predictive:
            groups["posterior_predictive"] = export.predictive_group()
        if log_likelihood:
            unit = "pull" if log_likelihood is True else log_likelihood
            unit = as_choice("log_likelihood", unit, ("pull", "episode"))
            groups["log_likelihood"] = export.log_likelihood_group(unit)
        if log_prior:
            groups["log_prior"] = export.log_prior_group()
        return arviz_container(groups | export.data_groups())


def as_posterior(name: str, value: AnyPosterior) -> AnyPosterior:
    require_type(name, value, AnyPosterior, "a Posterior from infer")
    return value


def warn_of_problem(posterior: AnyPosterior) -> None:
    if posterior.problem:
        warnings.warn(posterior.problem, InferenceWarning, stacklevel=3)


def covariate_slopes(posterior: AnyPosterior) -> pd.DataFrame | None:
    """The rows of `population` for the covariates, if there are any."""
    design = posterior.internal.method.prior.design
    if not (design and design.terms and posterior.internal.fit.latent):
        return None
    table = posterior.population()
    return table[table.index.isin(design.terms, level="term")]
