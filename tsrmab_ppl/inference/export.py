"""Export to ArviZ. This is the only module that knows how its two generations differ."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ..base.arrays import Array
from ..base.checks import check_cells
from ..model.arms import Arms, parameters
from ..model.belief import NO_READING
from ..model.history import History, arm_labels, readings_differ_from_pulls
from ..model.memory import UNREAD, memory_before_readings
from .checks.predictive import pointwise_log_likelihood, replicate_readings
from .fit import Fit, in_chains
from .methods.interface import FULL_LENGTH, Method

ArvizData: TypeAlias = Any
"""`InferenceData` under ArviZ 0.x, and a `DataTree` from 1.0 on."""

_SAMPLE_DIMS = ("chain", "draw")
_JITTER = 1e-9
"""Parts tied log likelihoods, on which the Pareto fit in `az.loo` returns NaN."""


def arviz_container(groups: dict[str, xr.Dataset]) -> ArvizData:
    import arviz

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


class Export:
    """ArviZ's groups for one set of draws from a fit."""

    def __init__(
        self, method: Method, fit: Fit, history: History, rng: np.random.Generator
    ) -> None:
        length = method.length.otherwise(FULL_LENGTH)
        self._prior = method.prior
        self._history = history
        self._rng = rng
        self._has_ties = fit.is_finite
        self._fit = fit.as_chains(length.chains, length.draws, rng)
        self._chains = len(self._fit.arms.p01)

    def posterior_groups(self) -> dict[str, xr.Dataset]:
        groups = {"posterior": self._sites_group(self._fit.arms, self._fit.latent)}
        if self._fit.statistics:
            groups["sample_stats"] = _group(self._fit.statistics)
        return groups

    def prior_group(self) -> xr.Dataset:
        self._prior.require_generative("to_arviz(prior=True)")
        draws = self._prior.sample(self._fit.n_draws, self._rng)
        return self._sites_group(in_chains(draws, self._chains), {})

    def predictive_group(self) -> xr.Dataset:
        self._require_room_by_pull()
        replicates = replicate_readings(self._fit.flat(), self._history, self._rng)
        return _group({"reward": in_chains(replicates, self._chains)}, "pull")

    def log_likelihood_group(self, unit: str) -> xr.Dataset:
        self._require_room_by_pull()
        terms = pointwise_log_likelihood(self._fit.flat(), self._history, unit)
        if self._has_ties:
            terms += _JITTER * self._rng.random((len(terms), 1))
        dim = "pull" if unit == "pull" else "arm_episode"
        return _group({"reward": in_chains(terms, self._chains)}, dim)

    def data_groups(self) -> dict[str, xr.Dataset]:
        """The rewards, and where each pull and each arm's episode lies."""
        history, readings = self._history, self._history.readings
        opens_episode = memory_before_readings(history).last == UNREAD
        places = {
            "pull_episode": readings.episode,
            "pull_round": readings.round,
            "pull_arm": readings.arm,
            "pull_arm_episode": opens_episode.cumsum() - 1,
        }
        if readings_differ_from_pulls(history):  # Then "pull" runs over readings, some at rest.
            is_read = history.events.reward != NO_READING
            places["pull_pulled"] = history.acted[is_read].astype(np.int8)
        coords = {"pull": np.arange(len(readings.arm))}
        return {
            "observed_data": xr.Dataset({"reward": ("pull", readings.reward)}, coords),
            "constant_data": xr.Dataset({name: ("pull", x) for name, x in places.items()}, coords),
        }

    def _require_room_by_pull(self) -> None:
        n_readings = len(self._history.readings.arm)
        check_cells("the draws by pull (use fewer draws)", self._fit.n_draws, n_readings)

    def _sites_group(self, arms: Arms, latent: dict[str, Array]) -> xr.Dataset:
        """The arms' parameters, and the prior's other sites."""
        group = _group(parameters(arms), "arm").assign_coords(arm=arm_labels(self._history))
        terms = self._prior.population.terms if self._prior.population else []
        for site, values in latent.items():
            name = site.replace("/", ".")  # NumPyro's scopes use a slash, which netCDF reserves.
            while name in (*group.variables, *group.dims) or (name != site and name in latent):
                name += "_"
            dims = [f"{name}_dim_{axis}" for axis in range(values.ndim - len(_SAMPLE_DIMS))]
            if terms and site.endswith("_slope"):
                dims = ["covariate"]
                group.coords["covariate"] = list(terms)
            elif dims and values.shape[-1] == self._history.n_arms:
                dims[-1] = "arm"
            group[name] = ((*_SAMPLE_DIMS, *dims), values)
        return group


def _group(variables: dict[str, Array], *dims: str) -> xr.Dataset:
    """Variables shaped (chain, draw, *dims), with every axis numbered."""
    group = xr.Dataset({name: ((*_SAMPLE_DIMS, *dims), x) for name, x in variables.items()})
    return group.assign_coords({dim: np.arange(size) for dim, size in group.sizes.items()})
