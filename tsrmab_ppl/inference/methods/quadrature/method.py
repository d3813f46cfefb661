"""The method "quadrature": moments and evidence by `cubature`, and draws by `envelope`.

A small fit compiles nothing, and draws from the quadrature's own mesh.
"""

from __future__ import annotations

import math
from functools import cached_property, partial

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from ....base.arrays import Array, Floats, blocks, ceil_divide, float64, pad
from ....base.threads import in_threads
from ....model.arms import Arms, parameters, unchecked
from ....model.counts import Counts, counts_of
from ....model.history import History
from ....model.memory import encode_memory
from ....model.tally import Tally, tally_of
from ....priors.checked import CheckedPrior
from ...checks.convergence import blank_diagnostics
from ...fit import Fit, FitError, Moments
from ...online.refits import BatchedMethod, Refit, readings_bound
from ..interface import FULL_LENGTH, ChainLength
from ..random_keys import keys_from
from ..target import TargetGroup, precision_for
from .conjugate import bears_on_resting_chain, conjugate_parameters, is_trial_of
from .cubature import PLANE, Density, Mesh, PlaneIntegrals, integrate_plane, refine
from .envelope import draw_by_rejection
from .mesh_draws import draw_from_mesh

# Any number of draws for any number of arms is made in tiles of one shape, which compiles once.
_TILE_DRAWS = 100
_TILE_ARMS = 32
_TILES_AT_ONCE = 2048

# Rounds of proposals before an envelope is given up as too loose.
_TILE_PATIENCE = 30
_REFIT_PATIENCE = 2000
"""A refit cannot start again with more boxes, so it waits far longer."""
_CONJUGATE_STREAM = 2**20
"""Beyond any round of proposals, so that the conjugate draws have random numbers of their own."""

# Up to these sizes a fit is quicker in NumPy than the compiler is.
_MOST_UNCOMPILED_ARMS = 400
_MOST_UNCOMPILED_OBSERVATIONS = 400


class Quadrature(BatchedMethod):
    name = "quadrature"
    needs = (
        "a BetaPrior without reading errors (noisy), and with neither action_dependent nor "
        "learn_initial unless every state is seen"
    )
    refit_every = 25
    arms_at_once = 64

    @classmethod
    def accepts(cls, prior: CheckedPrior) -> bool:
        return tuple(prior.shapes or ()) == PLANE

    def fit(
        self, history: History, rng: np.random.Generator, default: ChainLength = FULL_LENGTH
    ) -> Fit:
        return QuadratureFit(self.prior, counts_of(history))

    def cold_start(self) -> None:
        return None

    def refit(
        self, group: TargetGroup, warm_start: None, keys: Array, attempt: Array, n_draws: int
    ) -> Refit:
        shapes = group.prior.shapes or {}
        tally = Tally(*(values[:, 0] for values in group.tally))  # Each unit is one arm.
        is_left = bears_on_resting_chain(shapes, tally.memory_code)
        resting = tally._replace(bad=is_left * tally.bad, good=is_left * tally.good)
        draws = parameters(
            _draw_plane(group.prior, resting, keys, n_draws, group.most_readings, _REFIT_PATIENCE)
        )
        for i, name in enumerate(conjugate_parameters(shapes)):
            is_trial = is_trial_of(name, tally.memory_code)
            a = shapes[name][0] + (is_trial * tally.good).sum(axis=-1)
            b = shapes[name][1] + (is_trial * tally.bad).sum(axis=-1)
            own_keys = jax.vmap(jax.random.fold_in, (0, None))(keys, _CONJUGATE_STREAM + i)
            draws[name] = jax.vmap(partial(jax.random.beta, shape=(n_draws,)))(own_keys, a, b).T
        by_unit = unchecked(**{name: values.T[..., None] for name, values in draws.items()})
        return Refit(None, by_unit, blank_diagnostics(len(keys), 1))


def _draw_plane(
    prior: CheckedPrior, tally: Tally, keys: Array, n_draws: int, most_readings: int, patience: int
) -> Arms:
    shapes = np.array([(prior.shapes or {})[name] for name in PLANE])
    precision = precision_for(prior, most_readings)
    most_splits = math.isqrt(most_readings)  # A posterior's width falls as one over this.
    return draw_by_rejection(tally, shapes, keys, n_draws, most_splits, precision, patience)


class QuadratureFit(Fit):
    """Advice needs only draws, so the integrals wait until they are asked for."""

    def __init__(self, prior: CheckedPrior, counts: Counts) -> None:
        self.n_arms = counts.n_arms
        self._prior = prior
        self._shapes = prior.shapes or {}
        counts = counts.ignoring_pulls()
        memory_code = encode_memory(counts.memory)
        self._conjugate_shapes = {}
        for name in conjugate_parameters(self._shapes):
            is_trial = is_trial_of(name, memory_code)
            a = self._shapes[name][0] + counts.per_arm(is_trial & (counts.state == 1))
            b = self._shapes[name][1] + counts.per_arm(is_trial & (counts.state == 0))
            self._conjugate_shapes[name] = a, b
        if self._conjugate_shapes:
            counts = counts.only(bears_on_resting_chain(self._shapes, memory_code))
        self._counts = counts
        n_observations = counts.observation.max(initial=-1) + 1
        self._is_small = (
            self.n_arms <= _MOST_UNCOMPILED_ARMS and n_observations <= _MOST_UNCOMPILED_OBSERVATIONS
        )

    @cached_property
    def _mesh(self) -> Mesh:
        return refine(Density(self._shapes, self._counts, compiles=False), slice(0, self.n_arms))

    @cached_property
    def _integrals(self) -> PlaneIntegrals:
        if self._is_small:
            return self._mesh.integrals
        return integrate_plane(Density(self._shapes, self._counts, compiles=True), self.n_arms)

    def log_evidence(self) -> Floats:
        """A conjugate parameter contributes B(a + good, b + bad) / B(a, b)."""
        return self._integrals.log_evidence + sum(
            special.betaln(*posterior) - special.betaln(*self._shapes[name])
            for name, posterior in self._conjugate_shapes.items()
        )

    def moments(self) -> Moments:
        mean, mean_square = self._integrals.moments.transpose(1, 2, 0)
        sd = np.sqrt(np.maximum(mean_square - mean**2, 0))
        moments: Moments = {name: (mean[axis], sd[axis]) for axis, name in enumerate(PLANE)}
        for name, (a, b) in self._conjugate_shapes.items():
            moments[name] = a / (a + b), np.sqrt(a * b / (a + b + 1)) / (a + b)
        return moments

    def sample(self, n: int, rng: np.random.Generator) -> Arms:
        resting = draw_from_mesh(self._mesh, n, rng) if self._is_small else self._draw_tiles(n, rng)
        shape = n, self.n_arms
        others = {name: rng.beta(a, b, shape) for name, (a, b) in self._conjugate_shapes.items()}
        return unchecked(p01=resting.p01, p11=resting.p11, **others)

    def _draw_tiles(self, n: int, rng: np.random.Generator) -> Arms:
        """An arm with many draws fills several rows of the tiles."""
        rows_per_arm = ceil_divide(n, _TILE_DRAWS)
        seeds = rng.random(self.n_arms * rows_per_arm)
        by_row = np.empty((len(PLANE), len(seeds), _TILE_DRAWS))

        def fill(arms: slice) -> None:
            tally = tally_of(self._counts, arms)
            # A tile costs as much as its fullest tally, so like goes with like.
            order = np.argsort(tally.slots_used.repeat(rows_per_arm), kind="stable")
            for block in blocks(len(order), _TILE_ARMS):
                rows = pad(order[block], _TILE_ARMS)
                tile_tally = Tally(*(values[rows // rows_per_arm] for values in tally))
                at = arms.start * rows_per_arm + rows
                by_row[:, at] = self._draw_tile(tile_tally, seeds[at])

        in_threads(fill, blocks(self.n_arms, _TILES_AT_ONCE // rows_per_arm))
        p01, p11 = by_row.reshape(len(PLANE), self.n_arms, -1)[..., :n].swapaxes(1, 2)
        return unchecked(p01=p01, p11=p11)

    def _draw_tile(
        self, tally: Tally, seeds: np.ndarray
    ) -> Float[np.ndarray, "parameter row draw"]:
        """An envelope that is too loose gets more boxes, as if there were more readings."""
        n_readings = readings_bound(int(tally.n_readings.max()))
        for effort in (n_readings, 16 * n_readings, 256 * n_readings):
            with float64():
                keys = keys_from(seeds)
                draws = _draw_plane(self._prior, tally, keys, _TILE_DRAWS, effort, _TILE_PATIENCE)
            values = np.array([draws.p01, draws.p11])
            if np.isfinite(values).all():
                return values.swapaxes(1, 2)
        raise FitError("quadrature found no envelope to draw from; use 'nuts'")
