"""The exact posterior under a finite prior. Arms are independent, so each has its own weights."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from ..model.arms import Arms, apply, parameters
from ..model.arrays import Array, Floats, blocks, choose, namespace, pytree, scan, static
from ..model.checks import some
from ..model.counts import decode
from ..model.gaps import counts_of
from ..model.history import History, check_cells, labels
from ..model.likelihood import count_matrix, log_table
from ..model.model import Model
from ..model.priors import Support
from ..model.rules import Rules
from ..model.tables import Table, table_cells
from .fit import Fit, Moments
from .method import FULL, Carried, Length, Method, Online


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
        return _Weighing(points, self.model.support.log_prior, terms, n > 1)


def _log_joint(points: Arms, log_prior: Array, history: History) -> Array:
    """log P(point, data), shaped (arm, point)."""
    check_cells("the table of arms by the prior's points", history.n_arms, points.n_arms)
    memory, state, matrix = count_matrix(counts_of(history))
    total = log_prior + np.zeros((history.n_arms, 1))
    for block in blocks(len(state), 2**20 // points.n_arms):
        total += matrix[:, block] @ log_table(points, memory.take(block), state[block])
    _require_explained(total.max(axis=1), labels(history))
    return total


def _require_explained(best: Array, arms: Sequence[Any]) -> None:
    if not np.isfinite(best).all():
        raise ValueError(
            "no point of the grid prior can explain the rewards of arm "
            f"{some([arms[k] for k in np.flatnonzero(np.isinf(best)).tolist()])}; "
            "add values strictly between 0 and 1"
        )


def normalised(log_joint: Array) -> Array:
    weights = namespace(log_joint).exp(log_joint - log_joint.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


@pytree
class _Weighing:
    """The evidence is the log joint, shaped (arm, run, point)."""

    rows: Arms
    log_prior: Array
    terms: Table | None
    """The log likelihood by (cell, outcome, point). The third outcome is no pull."""
    all_points: bool = static()
    compiles: ClassVar[bool] = True

    def start(self, history: History, runs: int) -> Carried:
        log_joint = _log_joint(self.rows, self.log_prior, history)[:, None].repeat(runs, axis=1)
        if self.all_points:
            return Carried(
                log_joint, np.arange(self.rows.n_arms)[None, None], normalised(log_joint)
            )
        return Carried(log_joint, np.zeros((history.n_arms, runs, 1), dtype=np.int32))

    def learn(self, state: Carried, kinds: Array, pulled: Array) -> Carried:
        def add(log_joint: Array, kind: Array) -> tuple[Array, None]:
            xp = namespace(kind)
            seen, kind = kind >= 0, xp.maximum(kind, 0)
            if self.terms:
                return log_joint + self.terms.row(kind >> 1, xp.where(seen, kind & 1, 2)), None
            return log_joint + xp.where(
                seen[..., None], log_table(self.rows, *decode(kind)), 0
            ), None

        return state._replace(evidence=scan(add, state.evidence, kinds, unroll=5)[0])

    def draw(self, state: Carried, due: Array, uniform: Array) -> Carried:
        xp, due = namespace(state.evidence), due[:, None]
        if self.all_points:
            return state._replace(weights=xp.where(due, normalised(state.evidence), state.weights))
        return state._replace(points=xp.where(due, _draw(state.evidence, uniform), state.points))

    def check(self, state: Carried, labels: Sequence[Any]) -> None:
        _require_explained(np.asarray(state.evidence).max(axis=2).min(axis=1), labels)


def _draw(log_joint: Array, uniform: Array) -> Array:
    """Invert the distribution function in two steps: a group of points, then a point of it."""
    xp, size = namespace(log_joint), log_joint.shape[-1]
    side = math.isqrt(size - 1) + 1
    weights = xp.exp(log_joint - log_joint.max(axis=-1, keepdims=True))
    weights = xp.concatenate([weights, xp.zeros((*uniform.shape, side**2 - size))], axis=-1)
    groups, running_sum = weights.reshape(*uniform.shape, side, side), np.tri(side).T
    edges = groups.sum(axis=-1) @ running_sum
    target = uniform[..., None] * edges[..., -1:]
    passed = edges[..., :-1] <= target
    group = passed.sum(axis=-1, keepdims=True)
    target -= xp.where(passed, edges[..., :-1], 0).max(-1, keepdims=True, initial=0)
    edges = xp.take_along_axis(groups, group[..., None], axis=2)[:, :, 0] @ running_sum
    point = group * side + (edges[..., :-1] <= target).sum(axis=-1, keepdims=True)
    return xp.minimum(point, size - 1).astype(np.int32)


class FiniteFit(Fit):
    finite = True

    def __init__(self, prior: Support, history: History) -> None:
        log_joint = _log_joint(prior.points, prior.log_prior, history)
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
