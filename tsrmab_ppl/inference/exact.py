"""The exact posterior under a finite prior. Arms are independent, so each has its own weights."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..model.arms import Arms, apply, parameters
from ..model.arrays import Array, Floats, choose
from ..model.counts import decode
from ..model.finite import Support
from ..model.history import History
from ..model.likelihood import log_table
from ..model.model import Model
from ..model.rules import Rules
from ..model.tables import Table, table_cells
from .filtering import Filtering
from .fit import Fit, Moments
from .method import FULL, Length, Method, Online
from .weighing import Weighing, log_joint_of, normalised


class Exact(Method):
    name = "exact"
    needs = "a GridPrior, a FinitePrior or a prior whose sites are all discrete"
    refit_every = 1

    @staticmethod
    def accepts(model: Model) -> bool:
        return model.support is not None

    def fit(self, history: History, rng: np.random.Generator, default: Length = FULL) -> Fit:
        assert self.model.support
        return FiniteFit(self.model.support, history)

    def online(self, rules: Rules, n: int, rounds: int) -> Online:
        assert self.model.support
        points, terms = self.model.support.points, None
        if cells := table_cells(points, rules):
            values = log_table(points, *decode(np.arange(2 * cells).reshape(-1, 2)))
            terms = Table(np.pad(values, ((0, 0), (0, 1), (0, 0))), whole=False)
        return Weighing(points, self.model.support.log_prior, terms, n > 1)

    def filtering(self, rules: Rules, n: int) -> Online:
        assert self.model.support
        weighing = Weighing(*self.model.support[:2], None, n > 1)
        return Filtering(weighing, rules.episode_length, n > 1 and self.discounts_luck(rules))

    def discounts_luck(self, rules: Rules) -> bool:
        return self.model.shares_luck and rules.earn == "pulled"


class FiniteFit(Fit):
    finite = True

    def __init__(self, prior: Support, history: History) -> None:
        log_joint = log_joint_of(prior.points, prior.log_prior, history)
        self._prior, self._points, self._weights = prior, prior.points, normalised(log_joint)
        self.n_arms = history.n_arms
        self._log_evidence = log_joint.max(axis=1) - np.log(self._weights.max(axis=1))

    def log_evidence(self) -> Floats:
        return self._log_evidence

    def weights(self, labels: list[Any]) -> xr.DataArray:
        if self._prior.axes is None:
            points = {name: ("point", x) for name, x in parameters(self._points).items()}
            coords = {"arm": labels, **points}
            return xr.DataArray(self._weights.copy(), coords, ("arm", "point"), name="weight")
        axes = {"arm": labels} | self._prior.axes
        weights = np.zeros([len(axis) for axis in axes.values()])
        weights.reshape(len(weights), -1)[:, self._prior.position] = self._weights
        return xr.DataArray(weights, coords=axes, dims=list(axes), name="weight")

    def sample(self, n: int, rng: np.random.Generator) -> Arms:
        uniform = rng.random((n, len(self._weights)))
        point = choose(self._weights, np.arange(len(self._weights))[:, None], uniform.T)
        return self._points[point.T]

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

    def quantiles(self, draws: Arms, levels: Array) -> dict[str, Array]:
        found = {}
        for name, values in parameters(self._points).items():
            order = np.argsort(values)
            below = self._weights[:, order].cumsum(axis=1)
            found[name] = values[order][(below >= levels[:, None, None] - 1e-12).argmax(axis=2)]
        return found

    def support(self, n: int, rng: np.random.Generator) -> tuple[Arms, Floats]:
        weights = self._weights.T
        return apply(lambda x: np.broadcast_to(x[:, None], weights.shape), self._points), weights
