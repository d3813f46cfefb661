"""`infer`, and the posterior over the transitions.

Under `DirichletPrior`, with no gap between an arm's readings, each row's posterior is
Dirichlet(concentration + counts). Everything else goes through NUTS.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..base.arrays import Array
from ..base.checks import as_choice, as_count, as_fraction, as_rng, check_cells
from ..base.display import card
from ..base.progress import Progress, ProgressChoice, showing, silent
from ..inference.checks.convergence import FOR_ESTIMATES
from ..inference.export import ArvizData, arviz_container, draws_group, netcdf_name
from ..inference.fit import InferenceWarning, in_chains
from ..inference.methods.interface import ChainLength
from ..inference.summary import interval_levels
from ..model.history import arm_labels
from .arms import Transitions
from .history import History, as_tabular_history, state_labels
from .labels import ACTIONS, StateOrder, warn_if_unmatched
from .nuts import Draws, run_nuts
from .priors import FixedPrior, TabularPrior, draw_dirichlet, labels_of_prior, prior_in_order
from .program import Moves, moves_of

_ROW_DIMS = ("arm", "action", "state", "next_state")


def infer(
    history: History,
    prior: TabularPrior,
    method: str = "auto",
    seed: int = 0,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 500,
    *,
    progress: ProgressChoice = None,
) -> Posterior:
    """The posterior over every arm's transition matrices.

    Args:
        prior: `DirichletPrior`, `HierarchicalPrior`, or a NumPyro function from the number of arms
            to their transitions, shaped (arm, action, state, next state).
        method: "exact" for a `DirichletPrior` if no reading is missing between two others; "nuts";
            or "auto", which is exact where it can be.

    The other arguments are those of the two-state `infer`.
    """
    order = StateOrder(as_tabular_history(history).state_names)
    warn_if_unmatched("concentration", labels_of_prior(prior), history.state_names)
    fixed = FixedPrior(prior_in_order(prior, order), history.n_arms, history.final)
    length = ChainLength(
        as_count("draws", draws, least=4), as_count("chains", chains), as_count("warmup", warmup, 0)
    )
    with showing(progress, "Fitting") as shown:
        posterior = Posterior(history, fixed, method, length, seed, shown.progress)
    if posterior.problem:
        warnings.warn(posterior.problem, InferenceWarning, stacklevel=2)
    return posterior


def exact_concentration(prior: FixedPrior, moves: Moves) -> Transitions | None:
    """That of the posterior, if it is a Dirichlet."""
    if prior.concentration is None or moves.has_gaps:
        return None
    prior.require_possible(np.asarray(moves.counts), range(prior.n_arms))
    return prior.concentration + np.asarray(moves.counts)


class Posterior:
    """The posterior of a history under a prior. Get one from `infer`.

    Attributes:
        history, prior: What was fitted.
        method: "exact" or "nuts".
        problem: What the diagnostics found wrong, and what to try. Empty if nothing.
    """

    def __init__(
        self,
        history: History,
        prior: FixedPrior,
        method: str,
        length: ChainLength,
        seed: int,
        progress: Progress = silent,
    ) -> None:
        self.history = history
        self.prior = prior.program
        self.n_states = prior.n_states
        self._prior = prior
        self._length = length
        moves = moves_of(history, prior.n_states)
        self._counts = np.asarray(moves.counts)
        prior.require_possible(self._counts, arm_labels(history.log), history.state_names)
        concentration = exact_concentration(prior, moves)
        as_choice("method", method, ("auto", "exact", "nuts"))
        if method == "exact" and concentration is None:
            raise ValueError(
                "method 'exact' needs a DirichletPrior, and no missing reading between two others; "
                "use 'nuts'"
            )
        self._fit: Transitions | Draws
        if concentration is not None and method != "nuts":
            self.method = "exact"
            self._fit = concentration
            self.problem = ""
            progress(1, 1)
        else:
            self.method = "nuts"
            self._fit = run_nuts(prior, moves, length, as_rng(seed), progress)
            self.problem = self._fit.diagnostics().problem(FOR_ESTIMATES, arm_labels(history.log))

    def __repr__(self) -> str:
        return f"Posterior(method={self.method!r}, {self.n_states} states, history={self.history})"

    def _repr_html_(self) -> str:
        rows = pd.MultiIndex.from_product(
            [ACTIONS, self._coords["state"]], names=["action", "from"]
        )
        average = self.mean().mean(axis=0).reshape(-1, self.n_states)
        facts = {"data": self.history, "table": "the average arm's chance of each next state"}
        table = pd.DataFrame(average, rows, self._coords["state"])
        return card(f"Posterior, by {self.method}", facts, table, warning=self.problem)

    @property
    def _coords(self) -> dict[str, list[str] | list[int]]:
        states = cast(list[str] | list[int], list(state_labels(self.history, self.n_states)))
        labels = arm_labels(self.history.log), list(ACTIONS), states, states
        return dict(zip(_ROW_DIMS, labels, strict=True))

    @property
    def divergences(self) -> int:
        """The number of divergent steps of NUTS."""
        return int(self._fit.statistics["diverging"].sum()) if isinstance(self._fit, Draws) else 0

    def mean(self) -> Transitions:
        """Shaped (arm, action, state, next state)."""
        if isinstance(self._fit, Draws):
            return self._fit.flat.mean(axis=0)
        return self._fit / self._fit.sum(axis=-1, keepdims=True)

    def sample(self, n: int, seed: int = 0) -> Transitions:
        """Shaped (n, arm, action, state, next state). `Arms` takes them with your rewards."""
        check_cells("the draws", as_count("n", n), self._counts.size)
        rng = as_rng(seed)
        if isinstance(self._fit, Draws):
            draws = self._fit.flat
            return draws[rng.choice(len(draws), n, replace=n > len(draws))]
        return draw_dirichlet(np.broadcast_to(self._fit, (n, *self._fit.shape)), rng)

    def summary(self, interval: float = 0.9) -> pd.DataFrame:
        """A row for each arm, action, state and next state.

        `count` is how often that move was seen in consecutive rounds. `mean`, `sd`, `low` and
        `high` are of its probability, with an equal-tailed interval.
        """
        levels = interval_levels(as_fraction("interval", interval))
        mean = self.mean()
        if isinstance(self._fit, Draws):
            sd = self._fit.flat.std(axis=0)
            low, high = np.quantile(self._fit.flat, levels, axis=0)
        else:  # Each entry of a Dirichlet is a Beta.
            total = self._fit.sum(axis=-1, keepdims=True)
            sd = np.sqrt(mean * (1 - mean) / (total + 1))
            low, high = (special.betaincinv(self._fit, total - self._fit, q) for q in levels)
            is_certain = (mean == 0) | (mean == 1)
            low, high = np.where(is_certain, mean, low), np.where(is_certain, mean, high)
        columns = {
            "count": self._counts.astype(int),
            "mean": mean,
            "sd": sd,
            "low": low,
            "high": high,
        }
        index = pd.MultiIndex.from_product(self._coords.values(), names=_ROW_DIMS)
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    def to_arviz(self, *, prior: bool = False, seed: int = 0) -> ArvizData:
        """`transitions` and the prior's other sites, with the `counts` as data.

        With `prior`, the same variables are also drawn from the prior.
        """
        chains = self._length.chains
        n_draws = chains * self._length.draws
        fit = self._fit
        if not isinstance(fit, Draws):
            fit = Draws(in_chains(self.sample(n_draws, seed), chains), {}, {})
        groups = {"posterior": self._group(fit.transitions, fit.sites)}
        if fit.statistics:
            groups["sample_stats"] = draws_group(fit.statistics)
        if prior:
            transitions, sites = in_chains(self._prior.sample(n_draws, as_rng(seed)), chains)
            groups["prior"] = self._group(transitions, sites)
        groups["observed_data"] = xr.Dataset({"counts": (_ROW_DIMS, self._counts)}, self._coords)
        return arviz_container(groups)

    def _group(self, transitions: Array, sites: Mapping[str, Array]) -> xr.Dataset:
        group = draws_group({"transitions": transitions}, *_ROW_DIMS).assign_coords(self._coords)
        for site, values in sites.items():
            name = netcdf_name(site)
            has_same_name_and_shape = name == "transitions" and values.shape == transitions.shape
            if has_same_name_and_shape and np.allclose(values, transitions):
                continue
            while name in group.variables:
                name += "_"
            group[name] = ("chain", "draw", *self._dims_of(name, values.shape[2:])), values
        return group

    def _dims_of(self, name: str, shape: tuple[int, ...]) -> list[str]:
        """A site's axes are named as those of the transitions, where its shape is theirs."""
        if shape in (self._counts.shape, self._counts.shape[1:]):
            return list(_ROW_DIMS[-len(shape) :])
        dims = [f"{name}_dim_{axis}" for axis in range(len(shape))]
        if shape[:1] == (self.history.n_arms,):
            dims[0] = "arm"
        return dims
