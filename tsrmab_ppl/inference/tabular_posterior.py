"""The posterior of tabular arms, as users hold it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..base.arrays import blocks
from ..base.checks import as_choice, as_count, as_fraction, as_rng, check_cells
from ..base.display import card
from ..base.labels import Labels
from ..model.actions import as_costs
from ..model.arms import PARAMETER_DIMS, for_each_arm, of_some_arms, parameters
from ..model.chains import Chains, smoothed_beliefs
from ..model.history import action_labels, arm_numbers, of_chosen_arms, rounds_of, with_entry
from ..model.moves import move_counts
from ..model.state_labels import StateOrder
from ..model.tabular_arms import TabularArms, Transitions, with_rewards
from ..model.tabular_history import TabularHistory, history_of_log
from ..priors.tabular import slope_site
from .checks.stationarity import doubt_on_tabular_drift
from .checks.tabular_doubts import doubt_on_state_order
from .export import coords_of
from .fit import affordable_draws
from .fitted import AnyPosterior
from .summary import effect_labels, interval_levels, table_of_terms

_MOST_SMOOTHED_DRAWS = 400
_CELLS_AT_ONCE = 2**23


class Posterior(AnyPosterior[Chains]):
    """The posterior of a tabular history under a prior. Get one from `infer`.

    Attributes:
        history, prior: What was fitted.
        method: The name of the method that ran. It is "nuts" if any arm had to be sampled.
        problem: What the diagnostics found wrong, and what to try. Empty if nothing.
    """

    @cached_property
    def history(self) -> TabularHistory:
        return history_of_log(with_entry(self._log, "given"))

    @property
    def n_states(self) -> int:
        return self._method.prior.outline.n_states

    def _doubts(self) -> list[str]:
        return [
            doubt_on_state_order(self._fit, self._log),
            doubt_on_tabular_drift(self._log, self._mean),
        ]

    @cached_property
    def _mean(self) -> Chains:
        return self._fit.mean()

    @property
    def _coords(self) -> dict[str, Labels]:
        return coords_of(self._log, self._mean)

    def __repr__(self) -> str:
        return f"Posterior(method={self.method!r}, {self.n_states} states, history={self.history})"

    def _repr_html_(self) -> str:
        rows = pd.MultiIndex.from_product(
            [self._coords["action"], self._coords["state"]], names=["action", "from"]
        )
        average = self.mean().mean(axis=0).reshape(-1, self.n_states)
        facts = {"data": self.history, "table": "the average arm's chance of each next state"}
        table = pd.DataFrame(average, rows, self._coords["state"])
        return card(f"Posterior, by {self.method}", facts, table, warning=self.problem)

    def mean(self) -> Transitions:
        """Of the transitions, shaped (arm, action, state, next state)."""
        return np.array(for_each_arm(self._mean)["transitions"])

    def sample(self, n: int, seed: int = 0) -> Transitions:
        """`n` draws of the transitions, shaped (n, arm, action, state, next state)."""
        return np.array(for_each_arm(self._draws(n, seed))["transitions"])

    def arms(
        self,
        rewards: ArrayLike,
        n: int | None = None,
        seed: int = 0,
        *,
        costs: ArrayLike | None = None,
    ) -> TabularArms:
        """`Arms` with these rewards and costs, and all that was learned: the mean, or `n` draws."""
        ordered = StateOrder(self.history.state_names, action_labels(self._log)).vectors(
            "rewards", rewards
        )
        if costs is not None:
            costs = as_costs(costs, self._labels, action_labels(self._log))
        return with_rewards(self._mean if n is None else self._draws(n, seed), ordered, costs)

    def _draws(self, n: int, seed: int) -> Chains:
        check_cells("the draws", as_count("n", n), self._method.prior.size)
        return self._fit.sample(n, as_rng(seed))

    def summary(self, interval: float = 0.9, *, of: str = "transitions") -> pd.DataFrame:
        """A row for each arm, action, state and next state; or `of` "emissions" or "initial".

        `mean`, `sd`, `low` and `high` are of its probability, with an equal-tailed interval. Where
        states are seen, `count` is how often that move was seen in consecutive rounds.
        """
        levels = interval_levels(as_fraction("interval", interval))
        mean, sd = self._fit.moments()[as_choice("of", of, parameters(self._mean))]
        low, high = self._fit.intervals(levels, np.random.default_rng(0))[of]
        columns = {"mean": mean, "sd": sd, "low": low, "high": high}
        if of == "transitions" and self._mean.emissions is None:
            columns = {"count": move_counts(self._log, self.n_states).astype(int), **columns}
        dims = ["arm", *PARAMETER_DIMS[of]]
        index = pd.MultiIndex.from_product([self._coords[dim] for dim in dims], names=dims)
        shape = self._log.n_arms, *mean.shape[1:]
        return pd.DataFrame(
            {k: np.broadcast_to(x, shape).ravel() for k, x in columns.items()}, index
        )

    def population(self, interval: float = 0.9) -> pd.DataFrame:
        """Under `HierarchicalPrior` with covariates: what each of them does.

        A row for each `trait` and `term`, with `mean`, `sd`, `low` and `high` on the logit scale.
        The trait "to well" is the draw toward that state at rest, against the average state;
        "effect: to well" is what a pull adds to that.
        """
        design, latent = self._method.prior.design, self._fit.latent
        if not (design and design.terms and latent):
            raise ValueError(
                "only a HierarchicalPrior with covariates, fitted by a built-in method, has slopes"
            )
        prefixes = ["", *(f"{name}: " for name in effect_labels(self._log))]
        by_term = {
            (f"{prefix}to {state}", term): latent[slope_site(action)][:, :, j, k]
            for action, prefix in enumerate(prefixes)
            for k, state in enumerate(self._coords["state"])
            for j, term in enumerate(design.terms)
        }
        return table_of_terms(by_term, as_fraction("interval", interval))

    def hidden_states(self, arms: Sequence[object] | None = None, seed: int = 0) -> xr.DataArray:
        """P(each state | all data) by episode, round, arm and state, for all `arms` or those given.

        It averages over up to 400 draws. Where an arm's first reading is given, it is NaN before.
        """
        chosen, place = np.unique(arm_numbers(self._log, arms), return_inverse=True)
        episodes, n_rounds, _ = self._log.shape
        shape = episodes, n_rounds, len(chosen), self.n_states
        check_cells("the hidden states", *shape)
        n_draws = affordable_draws(self._method.prior.size, _MOST_SMOOTHED_DRAWS)
        draws = of_some_arms(self._fit.thinned(n_draws, as_rng(seed)), chosen)
        rounds = rounds_of(of_chosen_arms(self._log, chosen), episodes * n_rounds)

        n_draws = len(draws.transitions)
        total = np.zeros((len(rounds.reading), *shape[2:]))
        for block in blocks(n_draws, _CELLS_AT_ONCE // max(total.size, 1)):
            total += smoothed_beliefs(draws[block], rounds).sum(axis=1)
        average = total[: episodes * n_rounds].reshape(shape) / n_draws
        if draws.initial is None:
            is_first = rounds.is_first[: episodes * n_rounds].reshape(shape[:3])
            average[is_first.cumsum(axis=1) == 0] = np.nan
        coords = {"arm": [self._labels[k] for k in chosen[place]], "state": self._coords["state"]}
        dims = "episode", "round", "arm", "state"
        return xr.DataArray(average[:, :, place], coords, dims, name="probability")


TabularPosterior = Posterior
