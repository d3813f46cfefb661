"""`infer`, and the posterior that it returns."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from ..base.checks import as_count, as_fraction, as_rng, check_cells
from ..base.display import MOST_ROWS, card
from ..base.progress import Progress, ProgressChoice, showing, silent
from ..model.actions import action_number
from ..model.arms import Arms
from ..model.chains import NO_READING
from ..model.history import History, action_labels, arm_numbers, cells_of, readings_at
from ..model.program import Prior, for_arms
from ..model.tabular_history import AnyHistory, as_log
from .checks.randomisation import doubt_on_timing
from .checks.stationarity import doubt_on_drift, doubt_on_start
from .effects import OverallEffect, doubt_on_effect, effect_from_model
from .fit import affordable_draws
from .fitted import AnyPosterior, warn_of_problem
from .hidden_states import sample_paths, smooth
from .methods.interface import Method
from .methods.table import MethodChoice, as_method
from .summary import doubt_on_error_rates, summarise, summarise_population, summarise_trend
from .tabular_posterior import TabularPosterior

_MOST_SMOOTHED_DRAWS = 1000
_MOST_EFFECT_DRAWS = 400


def infer(
    history: AnyHistory,
    prior: Prior,
    method: MethodChoice = "auto",
    seed: int = 0,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 500,
    *,
    progress: ProgressChoice = None,
) -> Any:  # noqa: ANN401  # A `Posterior`, or for a tabular history a `tabular.Posterior`.
    """The posterior over the arms' parameters.

    Args:
        history: The pulls so far.
        prior: A built-in prior, or a function `prior(n_arms) -> Arms`.
        method: `exact`, `quadrature`, `pooled`, `nuts`, `laplace` or `svi`. `auto` is exact for a
            finite prior, quadrature for `BetaPrior` if every state is seen, pooled for
            `HierarchicalPrior` on over 400 arms (with drift, from 100), and NUTS otherwise.
            Or the class of any
            MCMC kernel or automatic guide of NumPyro's, or a `functools.partial` of one. Or a
            function `(history, n, seed)` that returns `n` draws.
        seed: The source of all randomness.
        draws: Draws per chain. For `exact` and `quadrature`, only `to_arviz` uses them.
        chains: The number of chains.
        warmup: Steps per chain in which a kernel adapts.
        progress: By default, a bar in a terminal or a notebook. False shows none. A function is
            called with the steps done and the steps in all.

    Warns:
        InferenceWarning: Once, if the diagnostics show a problem; if the first readings
            contradict the history's `entry`; or if the log drifts and the prior does not.
    """
    log = as_log(history)
    chosen = as_method(for_arms(prior, log), log.n_arms, method, draws, chains, warmup, log)
    with showing(progress, f"Fitting by {chosen.name}") as shown:
        last_report = [0, 1]

        def report(done: int, total: int) -> None:
            last_report[:] = done, total
            shown.progress(done, total)

        posterior = posterior_of(log, chosen, seed, report)
        if last_report[0] < last_report[1]:
            report(last_report[1], last_report[1])
    warn_of_problem(posterior)
    return posterior


def posterior_of(
    history: History, method: Method, seed: int, progress: Progress = silent
) -> AnyPosterior:
    kind = TabularPosterior if history.state_set else Posterior
    return kind(history, method, seed, progress)


class Posterior(AnyPosterior[Arms]):
    """The posterior of a history under a prior. Get one from `infer`.

    Attributes:
        history: The data.
        prior: The prior.
        method: The name of the method that ran.
        problem: What the diagnostics found wrong, and what to try. Empty if nothing.
        internal: The method and its raw result, for the library. It may change in any release.
    """

    @property
    def history(self) -> History:
        return self._log

    def _doubts(self) -> list[str]:
        prior = self._method.prior
        return [
            doubt_on_error_rates(prior, self._fit, self.history),
            doubt_on_start(self.history, prior),
            doubt_on_drift(self.history, prior),
            doubt_on_timing(self.history),
        ]

    def __repr__(self) -> str:
        return f"Posterior(method={self.method!r}, history={self.history})"

    def _repr_html_(self) -> str:
        shown = slice(MOST_ROWS)
        columns = {}
        for name, (mean, sd) in self._fit.moments().items():
            columns[name] = [
                f"{m:.3f} ± {s:.3f}" for m, s in zip(mean[shown], sd[shown], strict=True)
            ]
        table = pd.DataFrame(columns, pd.Index(self._labels[shown], name="arm"))
        is_own = self._method.prior.is_own
        facts = {
            "prior": self._method.prior.description["name"] if is_own else self.prior,
            "data": self.history,
            "table": "mean ± standard deviation",
        }
        return card(f"Posterior, by {self.method}", facts, table, self.history.n_arms, self.problem)

    def sample(self, n: int, seed: int = 0) -> Arms:
        """`n` draws, as `Arms` of shape (n, arm). With drift, they are of the last round."""
        return self._fit.sample(as_count("n", n), as_rng(seed))

    def mean(self) -> Arms:
        """The posterior mean of each parameter."""
        return self._fit.mean()

    def summary(self, interval: float = 0.9) -> pd.DataFrame:
        """One row per arm: its pulls, and each parameter's mean, sd and equal-tailed interval.

        If pulls can change an arm, `effect` is what one adds to P(good) in the next round, for an
        arm long at rest; `effect_unknown` says where the log cannot tell.

        NUTS adds the arm's worst `r_hat` and `ess`. The column `uninformed` names the parameters
        about which the arm's data say next to nothing. `two_modes` marks a posterior whose mean
        lies between two modes, and so is not a likely value.
        """
        return summarise(self._method, self._fit, self.history, as_fraction("interval", interval))

    def population(self, interval: float = 0.9) -> pd.DataFrame:
        """Under `HierarchicalPrior`: what the arms share, and what each covariate does.

        A row for each `trait` and `term`, with `mean`, `sd`, `low` and `high` on the logit scale.
        The terms are "(average)", "(spread)" and the covariates: a number's slope is for one
        standard deviation, and a level's is against the average arm.
        """
        interval = as_fraction("interval", interval)
        return summarise_population(self._method, self._fit, self.history, interval)

    def trend(self, interval: float = 0.9) -> pd.DataFrame:
        """Under `HierarchicalPrior(drift=True)`: the term that all arms share, by round.

        Its `mean`, `low` and `high` are what it adds to the logit of a good state in the round
        after, against the average round. Rounds count from 0, through all episodes.
        """
        interval = as_fraction("interval", interval)
        return summarise_trend(self._method, self._fit, self.history, interval)

    def overall_effect(
        self, interval: float = 0.9, *, action: str | int | None = None
    ) -> OverallEffect:
        """What a pull adds to the next round's P(good): `effect`, `sd`, `low` and `high`.

        It is averaged over the log's readings. In a trial it is averaged over the rounds that were
        randomised, as `weighted_effect` is, so that the two can be compared. With several actions,
        name the `action`.

        Warns:
            UserWarning: If the log has no pull, or no rest, in a state of those rounds.
        """
        interval = as_fraction("interval", interval)
        number = action_number(action, action_labels(self.history))
        if not (self._method.prior.reacts_to_pulls or self.mean().active_p01 is not None):
            raise ValueError(
                "under this prior a pull changes nothing, so it has no effect to estimate; use "
                "action_dependent=True"
            )
        if not len(self.history.readings.arm):
            raise ValueError("the history has no readings to average the effect over")
        draws = self.sample(affordable_draws(self.history.n_arms, _MOST_EFFECT_DRAWS))
        if doubt := doubt_on_effect(self.history):
            warnings.warn(doubt, stacklevel=2)
        return effect_from_model(draws, self.history, interval, number)

    @property
    def weights(self) -> xr.DataArray | None:
        """Under a finite prior, each point's probability by arm. A grid has an axis a parameter."""
        return self._fit.weights(self._labels)

    def hidden_states(self, arms: Sequence[object] | None = None, seed: int = 0) -> xr.DataArray:
        """P(good | all data) by episode, round and arm, for all `arms` or those named or numbered.

        The average over the posterior is exact on a grid, and otherwise uses up to 1,000 draws.
        With `entry="given"` it is NaN before an arm's first reading.
        """
        chosen = arm_numbers(self.history, arms)
        episodes, rounds, _ = self.history.shape
        check_cells("the hidden states", episodes, rounds, len(chosen))
        p_good = smoothed(self, chosen, np.arange(episodes * rounds), seed)
        return xr.DataArray(
            p_good.reshape(episodes, rounds, len(chosen)),
            coords={"arm": [self._labels[k] for k in chosen]},
            dims=("episode", "round", "arm"),
            name="good",
        )

    def sample_hidden_states(self, n: int, seed: int = 0) -> xr.DataArray:
        """`n` joint draws of all states, 0 or 1, by draw, episode, round and arm.

        With `entry="given"` they are -1 before an arm's first reading.
        """
        check_cells("the hidden states", as_count("n", n), *self.history.shape)
        rng = as_rng(seed)
        paths = sample_paths(self._fit.sample(n, rng), self.history, rng)
        dims = ("draw", "episode", "round", "arm")
        return xr.DataArray(paths, {"arm": self._labels}, dims=dims, name="state")


def smoothed(
    posterior: Posterior, arms: Sequence[int], times: np.ndarray, seed: int = 0
) -> Float[np.ndarray, "time arm"]:
    """P(good | all data) at some times."""
    n_draws = affordable_draws(posterior.history.n_arms, _MOST_SMOOTHED_DRAWS)
    points, weights = posterior.internal.fit.weighted_points(n_draws, as_rng(seed))
    return smooth(points, weights, posterior.history, arms, times)


def effect_of_pulls(posterior: Posterior, action: int) -> OverallEffect | None:
    """`overall_effect`, over the rounds in which that action was taken and a reading followed."""
    history = posterior.history
    cells = cells_of(history.events, history)[history.event_actions == action]
    cells = cells[readings_at(history, cells + 1) != NO_READING]
    if not len(cells):
        return None
    draws = posterior.sample(affordable_draws(history.n_arms, _MOST_EFFECT_DRAWS))
    return effect_from_model(draws, history, 0.9, action, cells)
