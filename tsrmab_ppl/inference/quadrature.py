"""A deterministic, near-exact posterior under `BetaPrior`, by adaptive quadrature.

Each arm's plane starts as 16 boxes. Any box that might misplace a millionth of the arm's mass is
quartered, until none is left. That finds narrow peaks, ridges and second modes alike.
"""

from typing import NamedTuple

import numpy as np

from ..model.arms import Arms, unchecked
from ..model.arrays import Array, blocks, in_threads
from ..model.counts import Counts
from ..model.priors import BetaPrior
from .cubature import NAMES, Boxes, Density, Integrals, interpolation, probability
from .fit import Fit, FitError, Moments, choose

_TOLERANCE = 1e-6
_DEEPEST = 24
_ARMS_AT_ONCE = 2048
# Draws come from this many cells along each side of a box, on the interpolated log density.
_CELLS = 24
_TO_CELLS = np.kron(*[interpolation((np.arange(_CELLS) + 0.5) / _CELLS)] * 2)


class _Part(NamedTuple):
    """The posterior of a block of arms."""

    boxes: Boxes
    """Sorted by arm."""
    share: Array
    log_evidence: Array
    moments: Array


class QuadratureFit(Fit):
    def __init__(self, prior: BetaPrior, counts: Counts) -> None:
        self._density = Density(prior, counts)
        self._parts = in_threads(self._refine, blocks(counts.n_arms, _ARMS_AT_ONCE))
        self.log_evidence = np.concatenate([part.log_evidence for part in self._parts])

    def _refine(self, arms: slice) -> _Part:
        n_arms = arms.stop - arms.start
        zero = np.zeros(n_arms, dtype=np.int64)
        boxes = Boxes(np.arange(arms.start, arms.stop), zero, zero, zero).quartered().quartered()
        found = self._density.integrate(boxes)
        while True:
            arm = boxes.arm - arms.start
            log_evidence = np.full(n_arms, -np.inf)
            np.maximum.at(log_evidence, arm, found.log_mass)
            log_evidence += np.log(np.bincount(arm, np.exp(found.log_mass - log_evidence[arm])))
            rough = found.log_risk > log_evidence[arm] + np.log(_TOLERANCE)
            if not rough.any():
                break
            if boxes.level[rough].max() == _DEEPEST:
                raise FitError(f"quadrature did not converge for arm {boxes.arm[rough][0]}")
            finer = boxes.take(rough).quartered()
            finer = finer.take(np.argsort(finer.place(), kind="stable"))
            boxes = Boxes(*_replace(boxes, rough, finer))
            found = Integrals(*_replace(found, rough, self._density.integrate(finer)))
        share = np.exp(found.log_mass - log_evidence[arm])
        moments = np.zeros((n_arms, 2, 2))
        np.add.at(moments, arm, share[:, None, None] * found.moments)
        kept = np.flatnonzero(share > 1e-10)
        kept = kept[np.argsort(arm[kept], kind="stable")]
        return _Part(boxes.take(kept), share[kept], log_evidence, moments)

    def moments(self) -> Moments:
        mean, square = np.concatenate([part.moments for part in self._parts]).transpose(1, 2, 0)
        sd = np.sqrt(np.maximum(square - mean**2, 0))
        return {name: (mean[axis], sd[axis]) for axis, name in enumerate(NAMES)}

    def sample(self, n: int, rng: np.random.Generator) -> Arms:
        jobs = zip(self._parts, rng.integers(2**63, size=len(self._parts)), strict=True)
        draws = np.concatenate(in_threads(lambda job: self._sample(n, *job), jobs))
        return unchecked(p01=draws[..., 0].T, p11=draws[..., 1].T)

    def _sample(self, n: int, part: _Part, seed: int) -> Array:
        """Draws shaped (arm, n, parameter): a box, then a cell of it, then a point of that."""
        rng, n_arms = np.random.default_rng(seed), len(part.log_evidence)
        arm = part.boxes.arm - part.boxes.arm[0]
        share = part.share / np.bincount(arm, part.share)[arm]
        box = np.searchsorted(share.cumsum(), np.arange(n_arms)[:, None] + rng.random((n_arms, n)))
        edges = np.searchsorted(arm, np.arange(n_arms + 1))[:, None]
        box = np.clip(box, edges[:-1], edges[1:] - 1).ravel()

        order = np.argsort(box, kind="stable")
        used, starts, row = np.unique(box[order], return_index=True, return_inverse=True)
        boxes, starts = part.boxes.take(used), np.append(starts, len(box))
        within = rng.random((len(box), 2))
        for batch in self._density.batches(boxes):
            fine = self._density.at_nodes(boxes.take(batch))[0] @ _TO_CELLS.T
            fine -= fine.max(axis=1, keepdims=True)
            np.exp(np.maximum(fine, -100, out=fine), out=fine)
            fine /= fine.sum(axis=1, keepdims=True)
            mine = slice(starts[batch.start], starts[batch.stop])
            cell = choose(fine, row[mine] - batch.start, rng.random(len(row[mine])))
            within[order[mine]] += np.stack(np.divmod(cell, _CELLS), axis=1)
        z = self._density.coordinates(part.boxes.take(box), within[..., None] / _CELLS)
        return probability(z).reshape(n_arms, n, 2)


def _replace(columns: tuple[Array, ...], gone: Array, new: tuple[Array, ...]) -> list[Array]:
    return [np.concatenate([old[~gone], more]) for old, more in zip(columns, new, strict=True)]
