"""What a learner keeps of its data in order to refit, at a cost that does not grow with them."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..inference.diagnostics import FOR_ONE_DRAW
from ..inference.exact import GridFit, log_joint, require_explained
from ..inference.fit import Fit, SampledFit
from ..inference.methods import Length, Method
from ..model.arrays import Array
from ..model.counts import Counts, count, encode
from ..model.likelihood import log_table
from ..model.priors import Grid

_FIRST = Length(draws=64, chains=2, warmup=200)
_REFIT = Length(draws=64, chains=2, warmup=40)
_RETRY = Length(draws=256, chains=2, warmup=150)


class Health(NamedTuple):
    """The diagnostics of one refit by a sampling method."""

    divergences: int
    r_hat: float
    ess: float
    retried: bool
    problem: str


class GridEvidence:
    """The log joint of each arm and grid point, updated at every pull."""

    def __init__(self, grid: Grid, counts: Counts, labels: Sequence[Any]) -> None:
        self._grid, self._labels = grid, labels
        self.arrays = {"log_joint": log_joint(grid, counts)}
        require_explained(self.arrays["log_joint"].max(axis=1), labels)
        self._row = lru_cache(2**22 // len(grid.log_prior))(
            lambda kind: log_table(grid.points, np.array([kind]))[0]
        )

    def add(self, arms: Array, kinds: Array) -> None:
        if len(arms):
            rows = self.arrays["log_joint"][arms] + [self._row(kind) for kind in kinds.tolist()]
            require_explained(rows.max(axis=1), [self._labels[k] for k in arms])
            self.arrays["log_joint"][arms] = rows

    def fit(self, seed: Sequence[int]) -> tuple[Fit, Health | None]:
        return GridFit(self._grid, self.arrays["log_joint"], self._labels), None


class CountEvidence:
    """The counts, and in `arrays` the state in which the last fit's chains ended."""

    def __init__(self, method: Method, counts: Counts, labels: Sequence[Any]) -> None:
        self._method, self._labels = method, labels
        keys = zip(counts.arm.tolist(), encode(counts.memory, counts.state).tolist(), strict=True)
        self._tally = Counter(dict(zip(keys, map(int, counts.n), strict=True)))
        self.arrays: dict[str, Array] = {}

    def add(self, arms: Array, kinds: Array) -> None:
        self._tally.update(zip(arms.tolist(), kinds.tolist(), strict=True))

    def fit(self, seed: Sequence[int]) -> tuple[Fit, Health | None]:
        """Refit. Unless the user chose their length, chains that fail get one longer try."""
        method, labels, rng = self._method, self._labels, np.random.default_rng(seed)
        arm, kind = np.array(list(self._tally), dtype=np.int64).reshape(-1, 2).T
        counts = count(len(labels), arm, kind, np.array(list(self._tally.values())))
        fit, found = method.fit(counts, rng, labels, _REFIT if self.arrays else _FIRST, self.arrays)
        if found is None:
            return fit, None
        retried = method.length == Length() and not found.converged(FOR_ONE_DRAW)
        if retried:
            assert isinstance(fit, SampledFit)
            smaller_steps = {"target": 0.97} if found.divergences else {}
            fit, found = method.fit(counts, rng, labels, _RETRY, fit.warm, **smaller_steps)
        assert isinstance(fit, SampledFit) and found is not None
        self.arrays = fit.warm
        r_hat, ess = float(found.r_hat.max()), float(found.ess.min())
        problem = found.problem(FOR_ONE_DRAW, labels)
        return fit, Health(found.divergences, r_hat, ess, retried, problem)
