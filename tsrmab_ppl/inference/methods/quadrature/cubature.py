"""Each arm's evidence and moments under Beta priors, by adaptive quadrature over (p01, p11):

    evidence = integral of prior * likelihood,
    E[p ** k] = integral of p ** k * prior * likelihood / evidence.

The coordinates are z, with logit(p) = 1.5 sinh(z), as in double-exponential quadrature. There the
density is smooth and dies away fast, even where it is infinite at an edge of the unit square.

An arm's plane starts as 16 boxes, each with 8 x 8 Gauss-Legendre nodes. Any box that might misplace
a millionth of the arm's mass is quartered, until none is left. That finds narrow peaks, ridges and
second modes alike.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.polynomial import legendre
from scipy import sparse, special
from scipy.special import expit

from ....base.arrays import Array, blocks, concatenated, float64, namespace, pad
from ....base.threads import in_threads
from ....model.arms import unchecked
from ....model.counts import Counts
from ....model.memory import (
    decode_observation,
    encode_memory,
    encode_observation,
    state_probability,
)
from ....priors.beta import Shapes, beta_log_density
from ...fit import FitError

PLANE = ("p01", "p11")

_TOLERANCE = 1e-6
_DEEPEST_LEVEL = 24
_STRETCH = 1.5
_LARGEST_LOGIT = 36
"""Beyond this, double precision rounds a probability to 1."""
_STEEPEST_TRUSTED = 4
"""If the log density falls by more between neighbouring nodes, a peak may hide between them."""

_ARMS_AT_ONCE = 2048
_TERMS_AT_ONCE = 200_000
_TABLE_ROWS = 1024

ORDER = 8
_NODES, _WEIGHTS = legendre.leggauss(ORDER)
TO_LEGENDRE_SERIES = np.linalg.inv(legendre.legvander(_NODES, ORDER - 1))
_IS_HIGH_DEGREE = np.indices((ORDER, ORDER)).max(axis=0).ravel() >= ORDER - 2
_TO_HIGH_TERMS = np.kron(TO_LEGENDRE_SERIES, TO_LEGENDRE_SERIES)[_IS_HIGH_DEGREE]
"""From the values at a box's nodes to the last coefficients of their Legendre series."""
_TO_MARGINALS = (
    np.vstack([np.kron(np.diag(_WEIGHTS), _WEIGHTS), np.kron(_WEIGHTS, np.diag(_WEIGHTS))]) / 4
)
"""From those values to the mass at each node of either axis, for a box of area 1."""


class PlaneIntegrals(NamedTuple):
    log_evidence: Float[np.ndarray, " arm"]
    moments: Float[np.ndarray, "arm power parameter"]
    """The posterior means of p and p ** 2."""


class Mesh(NamedTuple):
    """The final boxes of some arms."""

    density: Density
    boxes: Boxes
    share: Float[np.ndarray, " box"]
    """Of its arm's mass."""
    integrals: PlaneIntegrals


def integrate_plane(density: Density, n_arms: int) -> PlaneIntegrals:
    parts = in_threads(lambda arms: refine(density, arms).integrals, blocks(n_arms, _ARMS_AT_ONCE))
    return PlaneIntegrals(*concatenated(parts))


def refine(density: Density, arms: slice) -> Mesh:
    """Quarter the boxes of some arms until all are accurate."""
    n_arms = arms.stop - arms.start
    zeros = np.zeros(n_arms, dtype=np.int64)
    boxes = Boxes(np.arange(arms.start, arms.stop), zeros, zeros, zeros).quartered().quartered()
    integrals = density.integrate(boxes)
    while True:
        arm = boxes.arm - arms.start
        log_evidence = _log_sum_by_arm(integrals.log_mass, arm, n_arms)
        is_rough = integrals.log_error > log_evidence[arm] + np.log(_TOLERANCE)
        if not is_rough.any():
            break
        if boxes.level[is_rough].max() == _DEEPEST_LEVEL:
            raise FitError(f"quadrature did not converge for arm {boxes.arm[is_rough][0]}")
        finer = boxes.take(is_rough).quartered()
        finer = finer.take(np.argsort(finer.place(), kind="stable"))
        kept_integrals = [column[~is_rough] for column in integrals]
        boxes = Boxes(*concatenated([boxes.take(~is_rough), finer]))
        integrals = _BoxIntegrals(*concatenated([kept_integrals, density.integrate(finer)]))
    share = np.exp(integrals.log_mass - log_evidence[arm])
    moments = np.zeros((n_arms, 2, 2))
    np.add.at(moments, arm, share[:, None, None] * integrals.moments)
    return Mesh(density, boxes, share, PlaneIntegrals(log_evidence, moments))


def _log_sum_by_arm(log_values: np.ndarray, arm: np.ndarray, n_arms: int) -> np.ndarray:
    largest = np.full(n_arms, -np.inf)
    np.maximum.at(largest, arm, log_values)
    return largest + np.log(np.bincount(arm, np.exp(log_values - largest[arm])))


class Boxes(NamedTuple):
    """Box (i, j) of the 2**level x 2**level that tile the plane, for one arm."""

    arm: np.ndarray
    level: np.ndarray
    i: np.ndarray
    j: np.ndarray

    def take(self, index: np.ndarray | slice) -> Boxes:
        return Boxes(*(column[index] for column in self))

    def quartered(self) -> Boxes:
        arm, level, i, j = (np.repeat(column, 4) for column in self)
        quarter = np.arange(len(arm)) % 4
        return Boxes(arm, level + 1, 2 * i + quarter // 2, 2 * j + quarter % 2)

    def place(self) -> np.ndarray:
        """One integer per box, the same for every arm."""
        return (((1 << self.level) + self.i) << self.level) + self.j


class _BoxIntegrals(NamedTuple):
    log_mass: Float[np.ndarray, " box"]
    log_error: Float[np.ndarray, " box"]
    """An estimate of the mass that the nodes may have got wrong."""
    moments: Float[np.ndarray, "box power parameter"]
    """The means of p and p ** 2 within the box."""


def _log_likelihood_at_nodes(
    p01: Float[Array, "row node"], p11: Float[Array, "row node"], observation: Array, bits: int
) -> Array:
    """For each row, one observation at all the nodes of one box."""
    arms = unchecked(p01=p01[:, :, None], p11=p11[:, None, :])
    likelihood = state_probability(arms, *decode_observation(observation[:, None, None]), bits)
    xp = namespace(likelihood)
    return xp.log(xp.maximum(likelihood, 1e-300)).reshape(len(observation), -1)


_compiled_log_likelihood_at_nodes = jax.jit(_log_likelihood_at_nodes, static_argnames="bits")


def probability_at(z: np.ndarray) -> np.ndarray:
    return expit(np.clip(_STRETCH * np.sinh(z), -_LARGEST_LOGIT, _LARGEST_LOGIT))


class Density:
    """Prior times likelihood as a density in z, for every arm."""

    def __init__(self, shapes: Shapes, counts: Counts, compiles: bool) -> None:
        self._shapes = shapes
        self._compiles = compiles
        self._bits = counts.bits
        memory, state, self._repeats = counts.as_matrix()
        self._observations = encode_observation(encode_memory(memory), state)
        # The plane ends at |z| = reach. A tail falls as exp(-shape * |logit|), once past the log of
        # the number of readings, which is below 25. So what lies outside is below exp(-28).
        flattest_shape = min(1, *shapes["p01"], *shapes["p11"])
        self._reach = np.arcsinh((25 + 28 / flattest_shape) / _STRETCH)

    def integrate(self, boxes: Boxes) -> _BoxIntegrals:
        """In batches whose tables fit in memory."""
        terms_so_far = np.cumsum(np.diff(self._repeats.indptr)[boxes.arm] + 16)
        batch = terms_so_far // _TERMS_AT_ONCE
        edges = [0, *(np.flatnonzero(np.diff(batch)) + 1), len(batch)]
        parts = [self._integrate(boxes.take(slice(*ends))) for ends in itertools.pairwise(edges)]
        return _BoxIntegrals(*concatenated(parts))

    def _integrate(self, boxes: Boxes) -> _BoxIntegrals:
        log_density, p = self.at_nodes(boxes)
        box = np.arange(len(p))
        best_node = log_density.argmax(axis=1)
        peak = log_density[box, best_node]
        log_peak_times_area = peak + 2 * np.log(self._reach * 2.0 ** (1 - boxes.level))

        # Between nodes, the log density rises by less than it drops from the best to the next.
        row, column = np.divmod(best_node, ORDER)
        next_rows = np.clip(row + np.array([[-1], [1], [0], [0]]), 0, ORDER - 1)
        next_columns = np.clip(column + np.array([[0], [0], [-1], [1]]), 0, ORDER - 1)
        drop = peak - log_density[box, next_rows * ORDER + next_columns].min(axis=0)

        log_density -= peak[:, None]
        density = np.exp(np.maximum(log_density, -100, out=log_density), out=log_density)
        marginals = (density @ _TO_MARGINALS.T).reshape(-1, 2, ORDER)
        mass = marginals[:, 0].sum(axis=1)
        # The rule is exact to twice the degree of the last terms, so their size enters squared.
        roughness = np.abs(density @ _TO_HIGH_TERMS.T).max(axis=1) / mass
        log_error = np.log(mass * np.clip(roughness, 1e-8, 1) ** 2)
        moments = np.stack([(marginals * p**power).sum(axis=2) for power in (1, 2)], axis=1)
        return _BoxIntegrals(
            log_mass=log_peak_times_area + np.log(mass),
            log_error=log_peak_times_area + np.where(drop > _STEEPEST_TRUSTED, drop, log_error),
            moments=moments / mass[:, None, None],
        )

    def at_nodes(
        self, boxes: Boxes
    ) -> tuple[Float[np.ndarray, "box node"], Float[np.ndarray, "box parameter node_on_axis"]]:
        """The log density, and the values of p01 and p11."""
        place, distinct_places = pd.factorize(boxes.place())
        example = np.empty(len(distinct_places), dtype=int)
        example[place] = np.arange(len(place))
        z = self.coordinates(boxes.take(example), (_NODES + 1) / 2)
        p = probability_at(z)
        for_p01, for_p11 = (self._log_prior(name, z[:, axis]) for axis, name in enumerate(PLANE))
        log_prior = (for_p01[:, :, None] + for_p11[:, None, :]).reshape(len(z), -1)
        return log_prior[place] + self._log_likelihood(boxes.arm, place, p), p[place]

    def coordinates(
        self, boxes: Boxes, within: np.ndarray
    ) -> Float[np.ndarray, "box parameter place"]:
        """z at some places within each box, which run from 0 to 1 along an axis."""
        corner = np.stack([boxes.i, boxes.j], axis=1)[..., None]
        side = 2.0 ** (1 - boxes.level[:, None, None])
        return self._reach * ((corner + within) * side - 1)

    def _log_prior(self, name: str, z: np.ndarray) -> np.ndarray:
        on_logit = beta_log_density(self._shapes[name], _STRETCH * np.sinh(z))
        log_jacobian = np.log(_STRETCH * np.cosh(z))
        return on_logit - special.betaln(*self._shapes[name]) + log_jacobian

    def _log_likelihood(self, arm: np.ndarray, place: np.ndarray, p: np.ndarray) -> np.ndarray:
        """By (box, node). Arms share places and observations, so each pair is evaluated once."""
        repeats = self._repeats[arm]  # (box, observation)
        if not repeats.nnz:
            return np.zeros(())
        n_observations = len(self._observations)
        place_of_entry = np.repeat(place, np.diff(repeats.indptr))
        pair, distinct_pairs = pd.factorize(place_of_entry * n_observations + repeats.indices)
        pair_place, pair_observation = np.divmod(distinct_pairs, n_observations)
        table = np.empty((len(distinct_pairs), ORDER**2))
        for block in blocks(len(table), _TABLE_ROWS):
            observation = self._observations[pair_observation[block]]
            table[block] = self._table_rows(p[pair_place[block]], observation)
        by_pair = sparse.csr_array((repeats.data, pair, repeats.indptr), (len(arm), len(table)))
        return by_pair @ table

    def _table_rows(self, p: np.ndarray, observation: Array) -> Array:
        if not self._compiles:
            return _log_likelihood_at_nodes(p[:, 0], p[:, 1], observation, bits=0)
        n_rows = len(observation)
        p, observation = pad(p, _TABLE_ROWS), pad(observation, _TABLE_ROWS)
        with float64():
            rows = _compiled_log_likelihood_at_nodes(p[:, 0], p[:, 1], observation, self._bits)
        return np.asarray(rows)[:n_rows]
