"""A near-exact posterior under `BetaPrior`: moments by adaptive quadrature, and independent draws.

Each arm's plane starts as 16 boxes. Any box that might misplace a millionth of the arm's mass is
quartered, until none is left. That finds narrow peaks, ridges and second modes alike.
"""

from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from scipy import special

from ..model.arms import Arms, apply, parameters, unchecked
from ..model.arrays import Array, Floats, blocks, float64, in_threads, pad
from ..model.counts import Counts, cell_of
from ..model.gaps import counts_of
from ..model.history import History
from ..model.model import Model
from ..model.tally import Tally, tally_of
from .conjugate import split
from .cubature import NAMES, Boxes, Density, Integrals
from .diagnostics import Diagnostics, no_findings
from .envelope import draw_arms
from .fit import Fit, FitError, Moments
from .keys import keys_from
from .method import FULL, Length
from .refits import Sampler, most_pulls
from .target import Group, precision_for

_TOLERANCE = 1e-6
_DEEPEST = 24
_ARMS_AT_ONCE = 2048
# Any number of draws for any number of arms is made in tiles of one shape, which compiles once.
_TILE_DRAWS, _TILE_ARMS = 100, 32


class Quadrature(Sampler):
    name, needs = (
        "quadrature",
        "a BetaPrior without reading errors (noisy), and with neither action_dependent nor "
        "learn_initial unless every state is seen",
    )
    refit_every, diagnoses = 25, False

    @staticmethod
    def accepts(model: Model) -> bool:
        return tuple(model.shapes or ()) == NAMES

    def fit(self, history: History, rng: np.random.Generator, default: Length = FULL) -> Fit:
        return QuadratureFit(self.model, counts_of(history))

    def cold(self) -> None:
        return None

    def refit(
        self, group: Group, warm: None, keys: Array, attempt: Array, n: int
    ) -> tuple[None, Arms, Diagnostics]:
        tally = Tally(*(x[:, 0] for x in group.tally))
        shapes = group.model.shapes or {}
        left, trials = split(shapes, *tally)
        resting = tally._replace(bad=left * tally.bad, good=left * tally.good)
        found = parameters(_draw(group.model, resting, keys, n, group.most_pulls, 2000))
        for i, (name, counts) in enumerate(trials.items()):
            a, b = (shape + x.sum(axis=-1) for shape, x in zip(shapes[name], counts, strict=True))
            mine = jax.vmap(jax.random.fold_in, (0, None))(keys, 2**20 + i)
            found[name] = jax.vmap(partial(jax.random.beta, shape=(n,)))(mine, a, b).T
        draws = unchecked(**found)
        return None, apply(lambda x: x.T[..., None], draws), no_findings(len(keys), 1)


def _draw(model: Model, tally: Tally, keys: Array, n: int, pulls: int, patience: int) -> Arms:
    shapes = np.array([(model.shapes or {})[name] for name in NAMES])
    return draw_arms(tally, shapes, keys, n, pulls, precision_for(model, pulls), patience)


class QuadratureFit(Fit):
    """Advice needs only draws, so the integrals wait until they are asked for."""

    def __init__(self, model: Model, counts: Counts) -> None:
        self._model, self._shapes, self.n_arms = model, model.shapes or {}, counts.n_arms
        counts = counts.folded()
        left, trials = split(self._shapes, cell_of(counts.memory), 1 - counts.state, counts.state)
        self._counts = counts.folded(left) if trials else counts
        self._conjugate = {
            name: [
                shape + counts.per_arm(x)
                for shape, x in zip(self._shapes[name], found, strict=True)
            ]
            for name, found in trials.items()
        }

    @cached_property
    def _integrals(self) -> list[Array]:
        self._density = Density(self._shapes, self._counts)
        parts = in_threads(self._refine, blocks(self._counts.n_arms, _ARMS_AT_ONCE))
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    def log_evidence(self) -> Floats:
        pairs = self._conjugate.items()
        return self._integrals[0] + sum(
            special.betaln(*ab) - special.betaln(*self._shapes[n]) for n, ab in pairs
        )

    def _refine(self, arms: slice) -> tuple[Array, Array]:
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
        return log_evidence, moments

    def moments(self) -> Moments:
        mean, square = self._integrals[1].transpose(1, 2, 0)
        sd = np.sqrt(np.maximum(square - mean**2, 0))
        found = {name: (mean[axis], sd[axis]) for axis, name in enumerate(NAMES)}
        return found | {
            n: (a / (a + b), np.sqrt(a * b / (a + b + 1)) / (a + b))
            for n, (a, b) in self._conjugate.items()
        }

    def sample(self, n: int, rng: np.random.Generator) -> Arms:
        tiles, n_arms = -(-n // _TILE_DRAWS), self._counts.n_arms
        uniform, found = rng.random(n_arms * tiles), np.empty((2, n_arms * tiles, _TILE_DRAWS))

        def fill(arms: slice) -> None:
            tally = tally_of(self._counts, arms)
            order = np.argsort(tally.used.repeat(tiles), kind="stable")
            for block in blocks(len(order), _TILE_ARMS):
                rows = pad(order[block], _TILE_ARMS)
                mine, at = Tally(*(x[rows // tiles] for x in tally)), arms.start * tiles + rows
                found[:, at] = self._tile(mine, uniform[at])

        in_threads(fill, blocks(n_arms, _ARMS_AT_ONCE // tiles))
        p01, p11 = found.reshape(2, n_arms, -1)[..., :n].swapaxes(1, 2)
        others = {name: rng.beta(a, b, p01.shape) for name, (a, b) in self._conjugate.items()}
        return unchecked(p01=p01, p11=p11, **others)

    def _tile(self, tally: Tally, uniform: Array) -> Any:
        """Draws shaped (parameter, arm, draw). A loose envelope gets more boxes."""
        pulls = most_pulls((tally.bad + tally.good).sum(axis=1).max())
        for effort in (pulls, 16 * pulls, 256 * pulls):
            with float64():
                draws = _draw(self._model, tally, keys_from(uniform), _TILE_DRAWS, effort, 30)
            if np.isfinite(found := np.array(jax.tree.leaves(draws))).all():
                return found.swapaxes(1, 2)
        raise FitError("quadrature found no envelope to draw from; use 'nuts'")


def _replace(columns: tuple[Array, ...], gone: Array, new: tuple[Array, ...]) -> list[Array]:
    return [np.concatenate([old[~gone], more]) for old, more in zip(columns, new, strict=True)]
