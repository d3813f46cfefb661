"""The Beta posterior's density on boxes of the (p01, p11) plane, and its integral over each.

Coordinates are z, with logit(p) = 1.5 sinh(z). There the density is smooth and dies away fast,
even where it is infinite at an edge of the unit square. A box holds 8 x 8 Gauss-Legendre nodes.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import sparse, special

from ..model.arms import unchecked
from ..model.arrays import Array, blocks, float64, pad
from ..model.belief import chance
from ..model.counts import Counts, decode, encode
from ..model.likelihood import count_matrix
from ..model.priors import Shapes, beta_log_density

ORDER = 8
NAMES = ("p01", "p11")
_STRETCH = 1.5
_NODES, _WEIGHTS = legendre.leggauss(ORDER)
# Maps values at the nodes to Legendre coefficients.
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, ORDER - 1))
_HIGH_TERMS = np.kron(_TO_SERIES, _TO_SERIES)[
    np.indices((ORDER, ORDER)).max(axis=0).ravel() >= ORDER - 2
]
_MARGINALS = (
    np.vstack([np.kron(np.diag(_WEIGHTS), _WEIGHTS), np.kron(_WEIGHTS, np.diag(_WEIGHTS))]) / 4
)
_TABLE_ROWS = 1024


class Boxes(NamedTuple):
    """Box (i, j) of the 2**level x 2**level that tile the plane, for one arm."""

    arm: Array
    level: Array
    i: Array
    j: Array

    def take(self, index: Array) -> "Boxes":
        return Boxes(*(column[index] for column in self))

    def quartered(self) -> "Boxes":
        arm, level, i, j = (np.repeat(column, 4) for column in self)
        child = np.arange(len(arm)) % 4
        return Boxes(arm, level + 1, 2 * i + child // 2, 2 * j + child % 2)

    def place(self) -> Array:
        """One integer per box, the same for every arm."""
        return (((1 << self.level) + self.i) << self.level) + self.j


class Integrals(NamedTuple):
    log_mass: Array
    log_risk: Array
    """An estimate of the mass that the nodes may have got wrong."""
    moments: Array
    """The means of p and p**2 within the box, shaped (box, power, parameter)."""


@partial(jax.jit, static_argnames="bits")
def _log_table(p01: Array, p11: Array, kind: Array, bits: int) -> Array:
    arms = unchecked(p01=p01[:, :, None], p11=p11[:, None, :])
    likelihood = chance(arms, *decode(kind[:, None, None]), bits)
    return jnp.log(jnp.maximum(likelihood, 1e-300)).reshape(len(kind), -1)


def probability(z: Array) -> Array:
    """The parameter at `z`, kept as far from 0 as double precision keeps it from 1."""
    return special.expit(np.clip(_STRETCH * np.sinh(z), -36, 36))


class Density:
    """Prior times likelihood, for every arm."""

    def __init__(self, shapes: Shapes, counts: Counts) -> None:
        self._shapes, self._bits = shapes, counts.bits
        memory, state, self.matrix = count_matrix(counts)
        self._kinds = encode(memory, state)
        # A tail falls as exp(-shape * |logit|), once past the log of the number of pulls.
        self._reach = np.arcsinh((25 + 28 / min(1, *shapes["p01"], *shapes["p11"])) / _STRETCH)

    def coordinates(self, boxes: Boxes, within: Array) -> Array:
        """z at relative positions `within` each box, shaped (box, parameter, position)."""
        corner = np.stack([boxes.i, boxes.j], axis=1)[..., None]
        return self._reach * ((corner + within) * 2.0 ** (1 - boxes.level[:, None, None]) - 1)

    def at_nodes(self, boxes: Boxes) -> tuple[Array, Array]:
        """The log density (box, node) and the nodes' probabilities (box, parameter, position).

        Arms share boxes and kinds of pull, so each pair of those is evaluated once.
        """
        place, distinct = pd.factorize(boxes.place())
        first = np.empty(len(distinct), dtype=int)
        first[place] = np.arange(len(place))
        z = self.coordinates(boxes.take(first), (_NODES + 1) / 2)
        p = probability(z)
        p01, p11 = (self._log_prior(name, z[:, axis]) for axis, name in enumerate(NAMES))
        log_density = (p01[:, :, None] + p11[:, None, :]).reshape(len(z), -1)[place]

        rows = self.matrix[boxes.arm]
        if rows.nnz:
            column, pairs = pd.factorize(
                np.repeat(place, np.diff(rows.indptr)) * len(self._kinds) + rows.indices
            )
            box, kind = np.divmod(pairs, len(self._kinds))
            table = np.empty((len(pairs), ORDER**2))
            with float64():
                for block in blocks(len(pairs), _TABLE_ROWS):
                    b, k = pad(box[block], _TABLE_ROWS), pad(kind[block], _TABLE_ROWS)
                    part = _log_table(p[b, 0], p[b, 1], self._kinds[k], self._bits)
                    table[block] = np.asarray(part)[: block.stop - block.start]
            shape = (len(place), len(pairs))
            log_density += sparse.csr_array((rows.data, column, rows.indptr), shape=shape) @ table
        return log_density, p[place]

    def _log_prior(self, name: str, z: Array) -> Array:
        on_logit = beta_log_density(self._shapes[name], _STRETCH * np.sinh(z))
        normaliser = special.betaln(*self._shapes[name])
        return on_logit - normaliser + np.log(_STRETCH * np.cosh(z))

    def batches(self, boxes: Boxes) -> list[slice]:
        """Slices of `boxes` whose tables fit in memory."""
        work = np.cumsum(np.diff(self.matrix.indptr)[boxes.arm] + 16) // 200_000
        edges = [0, *(np.flatnonzero(np.diff(work)) + 1), len(work)]
        return [slice(*pair) for pair in pairwise(edges)]

    def integrate(self, boxes: Boxes) -> Integrals:
        parts = [self._integrate(boxes.take(batch)) for batch in self.batches(boxes)]
        return Integrals(*map(np.concatenate, zip(*parts, strict=True)))

    def _integrate(self, boxes: Boxes) -> Integrals:
        log_density, p = self.at_nodes(boxes)
        each, summit = np.arange(len(p)), log_density.argmax(axis=1)
        peak = log_density[each, summit]
        log_scale = peak + 2 * np.log(self._reach * 2.0 ** (1 - boxes.level))

        # Between nodes, the log density rises by less than it drops from the best to the next.
        row, column = np.divmod(summit, ORDER)
        rows = np.clip(row + np.array([[-1], [1], [0], [0]]), 0, ORDER - 1)
        columns = np.clip(column + np.array([[0], [0], [-1], [1]]), 0, ORDER - 1)
        drop = peak - log_density[each, rows * ORDER + columns].min(axis=0)

        log_density -= peak[:, None]
        density = np.exp(np.maximum(log_density, -100, out=log_density), out=log_density)
        marginals = (density @ _MARGINALS.T).reshape(-1, 2, ORDER)
        mass = marginals[:, 0].sum(axis=1)
        # The rule is exact to twice the degree of the last terms, so their size enters squared.
        roughness = np.abs(density @ _HIGH_TERMS.T).max(axis=1) / mass
        error = np.log(mass * np.clip(roughness, 1e-8, 1) ** 2)
        moments = np.stack([(marginals * p**power).sum(axis=2) for power in (1, 2)], axis=1)
        return Integrals(
            log_scale + np.log(mass),
            log_scale + np.where(drop > 4, drop, error),
            moments / mass[:, None, None],
        )
