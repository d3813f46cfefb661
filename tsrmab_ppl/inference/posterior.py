"""`infer`, and the posterior that it returns."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..model.arms import Arms, unchecked
from ..model.arrays import Array, Floats, in_threads
from ..model.checks import as_choice, as_count, as_fraction, as_rng, require_type
from ..model.filter import predictions
from ..model.history import History, arm_numbers, as_history, check_cells, labels, of_arms
from ..model.priors import Prior, for_arms
from . import export
from .checking import arm_blocks, check_markov
from .diagnostics import FOR_ESTIMATES
from .fit import Fit, InferenceWarning, draws_for
from .hidden import sample_paths, smooth
from .method import FULL, Method
from .methods import MethodChoice, as_method
from .predictive import pointwise, replicate
from .summary import doubt_on_errors, summarise, summarise_population
from .together import Together, check_together


def infer(
    history: History,
    prior: Prior,
    method: MethodChoice = "auto",
    seed: int = 0,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 500,
) -> "Posterior":
    """The posterior over the arms' parameters.

    Args:
        history: The pulls so far.
        prior: A built-in prior, or a function `prior(n_arms) -> Arms`.
        method: `exact`, `quadrature`, `pooled`, `nuts`, `laplace` or `svi`. `auto` is exact for a
            finite prior, quadrature for `BetaPrior` if every state is seen, pooled for
            `HierarchicalPrior` on over 400 arms, and NUTS otherwise. Or a function
            `(history, n, seed)` that returns `n` draws.
        seed: The source of all randomness.
        draws: Draws per chain. For `exact` and `quadrature`, only `to_arviz` uses them.
        chains: The number of chains.
        warmup: Steps per chain in which NUTS adapts.

    Warns:
        InferenceWarning: Once, if the diagnostics show a problem.
    """
    prior = for_arms(prior, as_history(history))
    posterior = Posterior(
        history, as_method(prior, history.n_arms, method, draws, chains, warmup, history), seed
    )
    warn_of_problem(posterior)
    return posterior


def as_posterior(name: str, value: Any) -> "Posterior":
    require_type(name, value, Posterior, "a Posterior from infer")
    return value


def warn_of_problem(posterior: "Posterior") -> None:
    if posterior.problem:
        warnings.warn(posterior.problem, InferenceWarning, stacklevel=3)


def smoothed(posterior: "Posterior", arms: Sequence[int], time: Array, seed: int = 0) -> Array:
    """P(good | all data), shaped (time, arm)."""
    n = draws_for(posterior.history.n_arms, 1000)
    return smooth(*posterior.internal.fit.support(n, as_rng(seed)), posterior.history, arms, time)


class Fitted(NamedTuple):
    method: Method
    fit: Fit


class Posterior:
    """The posterior of a history under a prior. Get one from `infer`.

    Attributes:
        history: The data.
        prior: The prior.
        method: The name of the method that ran.
        problem: What the diagnostics found wrong, and what to try. Empty if nothing.
        internal: The method and its raw result, for the library. It may change in any release.
    """

    def __init__(self, history: History, method: Method, seed: int) -> None:
        self.history, self.prior, self.method = history, method.model.prior, method.name
        self._method, self._labels = method, labels(history)
        self._fit = method.fit(history, as_rng(seed))
        self.internal, found = Fitted(method, self._fit), self._fit.diagnostics
        problem = found.problem(FOR_ESTIMATES, self._labels) if found else ""
        self.problem = f"{problem} {doubt_on_errors(method.model, self._fit, history)}".strip()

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

        If pulls can change an arm, `effect` is what one adds to P(good) in the next round, for an
        arm long at rest; `effect_unknown` says where the log cannot tell.

        NUTS adds the arm's worst `r_hat` and `ess`. The column `uninformed` names the parameters
        about which the arm's data say next to nothing. `two_modes` marks a posterior whose mean
        lies between two modes, and so is not a likely value.
        """
        interval = as_fraction("interval", interval)
        return summarise(self._method, self._fit, self.history, interval)

    def population(self, interval: float = 0.9) -> pd.DataFrame:
        """Under `HierarchicalPrior`: what the arms share, and what each covariate does.

        A row for each `trait` and `term`, with `mean`, `sd`, `low` and `high` on the logit scale.
        The terms are "(average)", "(spread)" and the covariates: a number's slope is for one
        standard deviation, and a level's is against the average arm.
        """
        return summarise_population(self._method, self._fit, as_fraction("interval", interval))

    @property
    def divergences(self) -> int:
        """The number of divergent steps of NUTS; 0 for other methods."""
        return int(self._fit.diagnostics.divergences.sum()) if self._fit.diagnostics else 0

    @property
    def log_evidence(self) -> Floats | None:
        """log P(an arm's rewards), per arm. None unless the method is `exact` or `quadrature`."""
        return self._fit.log_evidence()

    @property
    def weights(self) -> xr.DataArray | None:
        """Under a finite prior, each point's probability by arm. A grid has an axis a parameter."""
        return self._fit.weights(self._labels)

    def hidden_states(self, arms: Sequence[Any] | None = None, seed: int = 0) -> xr.DataArray:
        """P(good | all data) by episode, round and arm, for all `arms` or those named or numbered.

        The average over the posterior is exact on a grid, and otherwise uses up to 1,000 draws.
        """
        chosen = arm_numbers(self.history, arms)
        check_cells("the hidden states", *self.history.shape[:2], len(chosen))
        episodes, rounds, _ = self.history.shape
        good = smoothed(self, chosen, np.arange(episodes * rounds), seed)
        good = good.reshape(episodes, rounds, len(chosen))
        coords = {"arm": [self._labels[k] for k in chosen]}
        return xr.DataArray(good, coords, dims=("episode", "round", "arm"), name="good")

    def sample_hidden_states(self, n: int, seed: int = 0) -> xr.DataArray:
        """`n` joint draws of all states, 0 or 1, by draw, episode, round and arm."""
        check_cells("the hidden states", as_count("n", n), *self.history.shape)
        rng = as_rng(seed)
        paths = sample_paths(self._fit.sample(n, rng), self.history, rng)
        dims = ("draw", "episode", "round", "arm")
        return xr.DataArray(paths, {"arm": self._labels}, dims=dims, name="state")

    def check_model(self, level: float = 0.05, seed: int = 0) -> pd.DataFrame:
        """Test whether each arm looks like the model's chain: `p_value`, `p_adjusted`, `flagged`.

        If all arms do follow the model, the chance that any is flagged is at most `level`.
        """
        return check_markov(self._few(seed), self.history, as_fraction("level", level))

    def check_independence(self, level: float = 0.05, seed: int = 0) -> Together:
        """Test whether arms move together: `correlation`, `p_value`, `flagged` and `verdict`."""
        draws, history = self._few(seed), self.history
        predicted = in_threads(
            lambda arms: predictions(draws[:, arms], of_arms(history, arms)).mean(axis=0),
            arm_blocks(history),
        )
        return check_together(np.concatenate(predicted), history, as_fraction("level", level))

    def _few(self, seed: int) -> Arms:
        return self.sample(int(np.clip(4_000_000 // max(len(self.history.acted), 1), 8, 64)), seed)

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
        history, rng, length = self.history, as_rng(seed), self._method.length.otherwise(FULL)
        fit = self._fit.as_chains(length.chains, length.draws, rng)
        chains, draws = len(fit.arms.p01), fit.flat()
        terms = self._method.model.population.terms if self._method.model.population else []
        groups = {"posterior": export.arms_group(draws, fit.latent, chains, history, terms)}
        if fit.statistics:
            flat = {name: values.ravel() for name, values in fit.statistics.items()}
            groups["sample_stats"] = export.draws_group(flat, chains)
        if prior:
            self._method.model.require_generative("to_arviz(prior=True)")
            before = self._method.model.sample(len(draws.p01), rng)
            groups["prior"] = export.arms_group(before, {}, chains, history)
        if posterior_predictive or log_likelihood:
            check_cells(
                "the draws by pull (use fewer draws)", len(draws.p01), len(history.readings.arm)
            )
        if posterior_predictive:
            rewards = {"reward": replicate(draws, history, rng)}
            groups["posterior_predictive"] = export.draws_group(rewards, chains, "pull")
        if log_likelihood:
            unit = "pull" if log_likelihood is True else log_likelihood
            unit = as_choice("log_likelihood", unit, ("pull", "episode"))
            each = {"reward": pointwise(draws, history, unit)}
            if self._fit.finite:  # Tied values make the Pareto fit in az.loo return NaN.
                each["reward"] += 1e-9 * rng.random((len(draws.p01), 1))
            dim = "pull" if unit == "pull" else "arm_episode"
            groups["log_likelihood"] = export.draws_group(each, chains, dim)
        return export.container(groups | export.data_groups(history))


def covariate_slopes(posterior: Posterior) -> pd.DataFrame | None:
    """The rows of `population` for the covariates, if there are any."""
    population = posterior.internal.method.model.population
    if not (population and population.terms and posterior.internal.fit.latent):
        return None
    return posterior.population().drop(["(average)", "(spread)"], level="term")
