"""`infer`, and the posterior that it returns."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..model.arms import Arms, unchecked
from ..model.arrays import Array, Floats
from ..model.checks import as_choice, as_count, as_fraction, as_rng, require_type
from ..model.history import History, arm_numbers, as_history, check_cells, counts_of, labels
from ..model.priors import GridPrior, Prior, learned
from . import export
from .checking import check_markov
from .diagnostics import FOR_ESTIMATES
from .exact import GridFit
from .fit import InferenceWarning, SampledFit
from .hidden import sample_paths, smooth
from .methods import Method, as_method, sample_prior, settled
from .predictive import pointwise, replicate
from .summary import draws_for, summarise


def infer(
    history: History,
    prior: Prior,
    method: str = "auto",
    seed: int = 0,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 500,
) -> "Posterior":
    """The posterior over the arms' parameters.

    Args:
        history: The pulls so far.
        prior: `GridPrior`, `BetaPrior`, `HierarchicalPrior` or a function `prior(n_arms) -> Arms`.
        method: `exact`, `quadrature`, `nuts`, `laplace` or `svi`. `auto` is exact on a grid, and
            NUTS otherwise.
        seed: The source of all randomness.
        draws: Draws per chain. For `exact` and `quadrature`, only `to_arviz` uses them.
        chains: The number of chains.
        warmup: Steps per chain in which NUTS adapts.

    Warns:
        InferenceWarning: Once, if the diagnostics show a problem.
    """
    history = as_history(history)
    posterior = Posterior(
        history, as_method(prior, history.n_arms, method, draws, chains, warmup), seed
    )
    warn_of_problem(posterior)
    return posterior


def as_posterior(name: str, value: Any) -> "Posterior":
    require_type(name, value, Posterior, "a Posterior from infer")
    return value


def warn_of_problem(posterior: "Posterior") -> None:
    if posterior.problem:
        warnings.warn(posterior.problem, InferenceWarning, stacklevel=3)


class Posterior:
    """The posterior of a history under a prior. Get one from `infer`.

    Attributes:
        history: The data.
        prior: The prior.
        method: The name of the method that ran.
        problem: What the diagnostics found wrong, and what to try. Empty if nothing.
    """

    def __init__(self, history: History, method: Method, seed: int) -> None:
        self.history, self.prior, self.method = history, method.model.prior, method.name
        self._method, self._labels = method, labels(history)
        self._fit, found = method.fit(counts_of(history), as_rng(seed), self._labels)
        self._diagnostics = found
        self.problem = found.problem(FOR_ESTIMATES, self._labels) if found else ""

    def __repr__(self) -> str:
        return f"Posterior(method={self.method!r}, history={self.history})"

    def sample(self, n: int, seed: int = 0) -> Arms:
        """`n` draws, as `Arms` of shape (n, arm)."""
        return self._fit.sample(as_count("n", n), as_rng(seed))

    def mean(self) -> Arms:
        """The posterior mean of each parameter."""
        return unchecked(**{name: mean.copy() for name, (mean, _) in self._fit.moments().items()})

    def summary(self, interval: float = 0.9) -> pd.DataFrame:
        """One row per arm: its pulls, and each parameter's mean, sd and equal-tailed interval.

        NUTS adds the arm's worst `r_hat` and `ess`. The column `uninformed` names the parameters
        about which the arm's data say next to nothing. `two_modes` marks a posterior whose mean
        lies between two modes, and so is not a likely value.
        """
        interval = as_fraction("interval", interval)
        return summarise(self._method, self._fit, self._diagnostics, self.history, interval)

    @property
    def divergences(self) -> int:
        """The number of divergent steps of NUTS; 0 for other methods."""
        return self._diagnostics.divergences if self._diagnostics else 0

    @property
    def log_evidence(self) -> Floats | None:
        """log P(an arm's rewards), per arm. None unless the method is `exact` or `quadrature`."""
        return self._fit.log_evidence

    @property
    def weights(self) -> xr.DataArray | None:
        """The probability of each grid point, by arm and parameter values. None off a grid."""
        if not (isinstance(self._fit, GridFit) and isinstance(self.prior, GridPrior)):
            return None
        values = list(self.prior.values)
        axes = {"arm": self._labels} | dict.fromkeys(learned(self.prior), values)
        weights = np.zeros([len(axis) for axis in axes.values()])
        weights.reshape(len(weights), -1)[:, self._fit.grid.position] = self._fit.weights
        return xr.DataArray(weights, coords=axes, dims=list(axes), name="weight")

    def hidden_states(self, arms: Sequence[Any] | None = None, seed: int = 0) -> xr.DataArray:
        """P(good | all data) by episode, round and arm, for all `arms` or those named or numbered.

        The average over the posterior is exact on a grid, and otherwise uses up to 1,000 draws.
        """
        chosen = arm_numbers(self.history, arms)
        check_cells("the hidden states", *self.history.shape[:2], len(chosen))
        episodes, rounds, _ = self.history.shape
        good = self._smooth(chosen, np.arange(episodes * rounds), seed)
        good = good.reshape(episodes, rounds, len(chosen))
        coords = {"arm": [self._labels[k] for k in chosen]}
        return xr.DataArray(good, coords, dims=("episode", "round", "arm"), name="good")

    def _smooth(self, arms: Sequence[int], time: Array, seed: int = 0) -> Array:
        support = self._fit.support(draws_for(self.history.n_arms, 1000), as_rng(seed))
        return smooth(*support, self.history, arms, time)

    def sample_hidden_states(self, n: int, seed: int = 0) -> xr.DataArray:
        """`n` joint draws of all states, 0 or 1, by draw, episode, round and arm."""
        check_cells("the hidden states", as_count("n", n), *self.history.shape)
        rng = as_rng(seed)
        paths = sample_paths(self._fit.sample(n, rng), self.history, rng)
        dims = ("draw", "episode", "round", "arm")
        return xr.DataArray(paths, {"arm": self._labels}, dims=dims, name="state")

    def check_model(self, level: float = 0.05, seed: int = 0) -> pd.DataFrame:
        """Test whether each arm looks like a first-order chain: `p_value`, `p_adjusted`, `flagged`.

        If all arms do follow the model, the chance that any is flagged is at most `level`.
        """
        n = int(np.clip(4_000_000 // max(self.history.n_pulls, 1), 8, 64))
        return check_markov(self.sample(n, seed), self.history, as_fraction("level", level))

    def to_arviz(
        self,
        *,
        prior: bool = False,
        posterior_predictive: bool = False,
        log_likelihood: bool | str = False,
        seed: int = 0,
    ) -> Any:
        """The draws and data for ArviZ: `InferenceData` under 0.x, a `DataTree` under 1.x.

        Args:
            prior: Add draws from the prior.
            posterior_predictive: Add a new reward for each pull, given the pulls observed before.
            log_likelihood: Add the pointwise terms for `az.loo`. With True or "pull", a point is
                one pull, given those before it. With "episode", it is one arm's pulls in one
                episode.
            seed: For the draws that are made here.
        """
        fit, history, rng = self._fit, self.history, as_rng(seed)
        if isinstance(fit, SampledFit):
            chains, draws = len(fit.arms.p01), fit.flat()
        else:
            each, chains, _ = settled(self._method.length)
            check_cells("the draws", chains * each, history.n_arms)
            draws = fit.sample(chains * each, rng)
        groups = {
            "posterior": export.arms_group(draws, getattr(fit, "latent", {}), chains, history)
        }
        if isinstance(fit, SampledFit) and fit.statistics:
            flat = {name: values.ravel() for name, values in fit.statistics.items()}
            groups["sample_stats"] = export.draws_group(flat, chains)
        if prior:
            self._method.model.require_generative("to_arviz(prior=True)")
            before = sample_prior(self._method.model, len(draws.p01), rng)
            groups["prior"] = export.arms_group(before, {}, chains, history)
        if posterior_predictive or log_likelihood:
            check_cells("the draws by pull (use fewer draws)", len(draws.p01), history.n_pulls)
        if posterior_predictive:
            rewards = {"reward": replicate(draws, history, rng)}
            groups["posterior_predictive"] = export.draws_group(rewards, chains, "pull")
        if log_likelihood:
            unit = "pull" if log_likelihood is True else log_likelihood
            unit = as_choice("log_likelihood", unit, ("pull", "episode"))
            terms = {"reward": pointwise(draws, history, unit)}
            if isinstance(fit, GridFit):  # Tied values make the Pareto fit in az.loo return NaN.
                terms["reward"] += 1e-9 * rng.random((len(draws.p01), 1))
            dim = "pull" if unit == "pull" else "arm_episode"
            groups["log_likelihood"] = export.draws_group(terms, chains, dim)
        return export.container(groups | export.data_groups(history))
