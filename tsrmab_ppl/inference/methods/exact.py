"""The exact posterior under a finite prior. Arms are independent, so each has its own weights."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import xarray as xr
from jaxtyping import Int

from ...base.arrays import Array, Floats, draw_columns, normalised
from ...base.checks import check_cells
from ...base.labels import Labels
from ...model.arms import ERRORS, Arms, map_parameters, parameters
from ...model.history import History
from ...model.rules import Rules
from ...priors.checked import CheckedPrior
from ...priors.finite import PointTable, Support
from ..fit import Fit, Moments, SampledFit, in_chains
from ..online.finite import FilteringFiniteUpdater, FiniteUpdater, log_joint_of, tabulated_terms
from ..online.interface import Updater
from .interface import FULL_LENGTH, ChainLength, Method

_ROUNDING = 1e-12


class Exact(Method):
    name = "exact"
    needs = "a GridPrior, a FinitePrior or a prior whose sites are all discrete"
    refit_every = 1

    @classmethod
    def accepts(cls, prior: CheckedPrior) -> bool:
        return prior.support is not None

    @property
    def _support(self) -> Support:
        assert self.prior.support
        return self.prior.support

    def fit(
        self, history: History, rng: np.random.Generator, default: ChainLength = FULL_LENGTH
    ) -> Fit:
        return FiniteFit(self._support, history)

    def _plain_updater(self, terms: PointTable | None, n_draws: int) -> FiniteUpdater:
        points = self._support.points
        probabilities = [x for name, x in parameters(points).items() if name not in ERRORS]
        can_rule_out = bool(np.isin(probabilities, (0, 1)).any())
        return FiniteUpdater(points, self._support.log_prior, terms, n_draws > 1, can_rule_out)

    def updater(self, rules: Rules, n_draws: int, rounds: int) -> Updater:
        return self._plain_updater(tabulated_terms(self._support.points, rules), n_draws)

    def filtering_updater(self, rules: Rules, n_draws: int) -> Updater:
        plain = self._plain_updater(None, n_draws)
        has_common_shock = plain.keeps_weights and self.allows_for_common_shock(rules)
        return FilteringFiniteUpdater(plain, rules.episode_length, has_common_shock)

    def allows_for_common_shock(self, rules: Rules) -> bool:
        return self.prior.expects_common_shock and rules.earn == "pulled"


class FiniteFit(Fit):
    is_finite = True

    def __init__(self, support: Support, history: History) -> None:
        log_joint = log_joint_of(support.points, support.log_prior, history)
        self.n_arms = history.n_arms
        self._support = support
        self._points = support.points
        self._weights = np.asarray(normalised(log_joint))  # (arm, point)
        # P(data) = P(point, data) / P(point | data), at any point.
        self._log_evidence = log_joint.max(axis=1) - np.log(self._weights.max(axis=1))

    def log_evidence(self) -> Floats:
        return self._log_evidence

    def weights(self, labels: Labels) -> xr.DataArray:
        if self._support.axes is None:
            points = {name: ("point", x) for name, x in parameters(self._points).items()}
            coords = {"arm": labels, **points}
            return xr.DataArray(self._weights.copy(), coords, ("arm", "point"), name="weight")
        axes = {"arm": labels, **self._support.axes}
        on_grid = np.zeros([len(axis) for axis in axes.values()])
        on_grid.reshape(self.n_arms, -1)[:, self._support.place_in_grid] = self._weights
        return xr.DataArray(on_grid, coords=axes, dims=list(axes), name="weight")

    def _draw_points(self, n: int, rng: np.random.Generator) -> Int[np.ndarray, "draw arm"]:
        uniform = rng.random((n, self.n_arms))
        return draw_columns(self._weights, np.arange(self.n_arms)[:, None], uniform.T).T

    def sample(self, n: int, rng: np.random.Generator) -> Arms:
        return self._points[self._draw_points(n, rng)]

    def as_chains(self, chains: int, draws: int, rng: np.random.Generator) -> SampledFit:
        check_cells("the draws", chains * draws, self.n_arms)
        numbers = in_chains(self._draw_points(chains * draws, rng), chains)
        return SampledFit(self._points[numbers], point_numbers=numbers)

    def moments(self) -> Moments:
        return self._moments

    @cached_property
    def _moments(self) -> Moments:
        moments = {}
        for name, values in parameters(self._points).items():
            mean = np.clip(self._weights @ values, 0, 1)
            variance = (self._weights * (values - mean[:, None]) ** 2).sum(axis=1)
            moments[name] = mean, np.sqrt(variance)
        return moments

    def quantiles(self, draws: Arms, levels: np.ndarray) -> dict[str, Array]:
        quantiles = {}
        for name, values in parameters(self._points).items():
            order = np.argsort(values)
            distribution = self._weights[:, order].cumsum(axis=1)
            first_to_reach = (distribution >= levels[:, None, None] - _ROUNDING).argmax(axis=2)
            quantiles[name] = values[order][first_to_reach]
        return quantiles

    def weighted_points(self, n: int, rng: np.random.Generator) -> tuple[Arms, Floats]:
        weights = self._weights.T
        points = map_parameters(lambda x: np.broadcast_to(x[:, None], weights.shape), self._points)
        return points, weights
