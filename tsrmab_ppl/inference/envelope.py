"""Independent draws from Beta posteriors, by rejection under an adaptive envelope.

The plane of (logit p01, logit p11) is tiled by boxes, and on each the log density is replaced by
its tangent plane. The box that may hold the most mass is quartered, again and again. Where the log
density is concave the planes lie above it, so rejection is exact. A Metropolis step between
accepted points corrects for the rest (Tierney, 1994). Arms are on the last axis.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..model.arms import Arms, unchecked
from ..model.arrays import Array
from ..model.priors import beta_log_density
from ..model.tally import Tally, slots_of, tally_log_likelihood

_SIDE = 4
_TIGHT = 0.3
_QUARTERS = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]], dtype=np.int8)[..., None]


class _Boxes(NamedTuple):
    """Squares in z, where logit(p) = 2 sinh(z). Those with two values have them on a first axis."""

    centre: Array
    half: Array
    value: Array
    slope: Array

    def edges(self) -> tuple[Array, ...]:
        """The lower edge, the tangent point and the upper edge, as logits."""
        return tuple(_logit(self.centre + side * self.half) for side in (-1, 0, 1))


def _logit(z: Array) -> Array:
    return jnp.exp(z) - jnp.exp(-z)


def _measure(density: Callable[[Array], Array], pulls: Array, centre: Array, half: Array) -> Any:
    """Boxes, the log mass under their planes, and a more hopeful one by which to split them."""
    value, backward = jax.vjp(density, _logit(centre))
    slope = backward(jnp.ones_like(value))[0]
    slope = jnp.where(jnp.abs(slope) > 1e-3, slope, 1e-3)
    boxes = _Boxes(centre, jnp.broadcast_to(half, value.shape), value, slope)
    low, at, high = boxes.edges()
    peak = slope * (jnp.where(slope > 0, high, low) - at)
    sides = peak + jnp.log(-jnp.expm1(-jnp.abs(slope) * (high - low)) / jnp.abs(slope))
    mass, width = value + sides[0] + sides[1], jax.nn.sigmoid(high) - jax.nn.sigmoid(low)
    # A plane that touches the valley between two modes may miss them by this much.
    return boxes, mass, mass + pulls * jnp.maximum(width[0], width[1]) ** 4


def _take(boxes: _Boxes, box: Array) -> _Boxes:
    return _Boxes(*(x[..., box, np.arange(box.shape[-1])] for x in boxes))


def _envelope(measure: Callable[..., Any], reach: Array, splits: int) -> tuple[_Boxes, Array]:
    centres = (2 * np.indices((_SIDE, _SIDE), dtype=np.int8).reshape(2, -1, 1) + 1 - _SIDE) * reach
    first = measure(centres / _SIDE, reach / _SIDE)
    room = partial(jnp.pad, constant_values=-jnp.inf)
    first = jax.tree.map(
        lambda x: room(x, [(0, 0)] * (x.ndim - 2) + [(0, 4 * splits), (0, 0)]), first
    )

    def split(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        i, slack, (boxes, *masses) = carry
        numbers, best = np.arange(len(boxes.half), dtype=np.int32)[:, None], masses[1].max(axis=0)
        box, loose = jnp.where(masses[1] == best, numbers, 0).max(axis=0), slack > _TIGHT
        parent, at = _take(boxes, box[None]), (box, np.arange(len(box)))
        quarters, *parts = measure(parent.centre + _QUARTERS * parent.half / 2, parent.half / 2)
        # The slack is a running mean of how much a split changes the log mass of its box.
        change = jnp.minimum(jnp.abs(jnp.log(sum(jnp.exp(parts[0] - best)))), 2)
        kept = boxes, *(x.at[at].add(jnp.where(loose, -jnp.inf, 0)) for x in masses)
        new = quarters, *(jnp.where(loose, x, -jnp.inf) for x in parts)
        append = partial(jax.lax.dynamic_update_slice_in_dim, start_index=_SIDE**2 + 4 * i)
        found = jax.tree.map(lambda old, x: append(old, x, axis=old.ndim - 2), kept, new)
        return i + 1, loose * (0.8 * slack + 0.2 * change), found

    start = 0, jnp.ones_like(reach), first
    return jax.lax.while_loop(lambda c: (c[0] < splits) & (c[1] > _TIGHT).any(), split, start)[2][
        :2
    ]


def _propose(boxes: _Boxes, edges: Array, uniform: Array) -> tuple[Array, Array]:
    """Points under the envelope, and its log height there."""
    find = partial(jnp.searchsorted, side="right", method="scan_unrolled")
    box = jax.vmap(find, 1, 1)(edges, uniform[2] * edges[-1])
    chosen = _take(boxes, box)
    (low, at, high), steep = chosen.edges(), jnp.abs(chosen.slope)
    fall = -jnp.log1p(uniform[:2] * jnp.expm1(-steep * (high - low))) / steep
    point = jnp.where(chosen.slope > 0, high - fall, low + fall)
    rise = chosen.slope * (point - at)
    return point, chosen.value + rise[0] + rise[1]


@partial(jax.jit, static_argnums=(3, 4, 5))
def draw_arms(
    tally: Tally, shapes: Array, keys: Array, n: int, most_pulls: int, precision: Any, patience: int
) -> Arms:
    """Draws shaped (n, arm); NaN for an arm whose envelope is too loose to give them within
    `patience` rounds of proposals."""
    (slots, blocks), shapes = slots_of(tally, precision), shapes.astype(precision)
    pulls = (tally.bad + tally.good).sum(axis=-1).astype(precision)

    def arms_at(logits: Array) -> Arms:
        p01, p11 = jax.nn.sigmoid(logits.clip(-36, 36))
        return unchecked(p01=p01, p11=p11)

    def density(logits: Array) -> Array:
        prior = beta_log_density(shapes[0], logits[0]) + beta_log_density(shapes[1], logits[1])
        return prior + tally_log_likelihood(arms_at(logits), slots, blocks, floor=1e-18)

    # A tail falls as exp(-shape * |logit|), once past the log of the number of pulls.
    reach = jnp.arcsinh((jnp.log(pulls + shapes.sum()) + 14 / jnp.minimum(shapes.min(), 1)) / 2)
    splits = math.isqrt(most_pulls)
    boxes, mass = _envelope(partial(_measure, density, pulls), reach, splits)
    share = jnp.exp(mass - mass.max(axis=0))
    edges = jax.lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(pulls), share)[1]

    @partial(jax.vmap, in_axes=(0, None), out_axes=-1)
    def numbers(key: Array, i: Array) -> Array:
        return jax.random.uniform(jax.random.fold_in(key, i), (5, n // 2 + 4), precision)

    def collect(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """Keep accepted points, each with its height above the envelope and a uniform number."""
        i, count, found = carry
        uniform = numbers(keys, i)
        point, height = _propose(boxes, edges, uniform)
        above = density(point) - height
        passed = uniform[3] < jnp.exp(above)
        place = jnp.where(passed, count + passed.cumsum(axis=0) - 1, n + 1)
        rows = jnp.stack([*point, jnp.maximum(above, 0), uniform[4]], axis=-1)
        found = found.at[place, np.arange(len(keys))].set(rows, mode="drop")
        return i + 1, count + passed.sum(axis=0), found

    first = 0, jnp.zeros(len(keys), int), jnp.full((n + 1, len(keys), 4), jnp.nan, precision)
    found = jax.lax.while_loop(lambda c: (c[0] < patience) & (c[1] <= n).any(), collect, first)[2]
    stay = found[1:, :, 3] > jnp.exp(found[1:, :, 2] - found[:-1, :, 2])
    points = jnp.where(stay[..., None], found[:-1], found[1:])[..., :2]
    return arms_at(jnp.moveaxis(points, -1, 0).astype(jnp.float64))
