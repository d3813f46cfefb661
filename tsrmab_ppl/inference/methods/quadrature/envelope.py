"""Draws from Beta posteriors, by rejection under an adaptive envelope.

The plane of (logit p01, logit p11) is tiled by boxes, and on each the log density is replaced by
its tangent plane. The box that may hold the most mass is quartered, again and again.

Where the log density is concave the planes lie above it, so the accepted points are exact and
independent. Elsewhere a point may exceed its plane by a factor w > 1, and is then accepted too
seldom. So the accepted points are the proposals of a Metropolis chain, which moves with probability
min(1, w_new / w_old) (Tierney, 1994). That chain starts from an accepted point, so its first draws
keep a little of the error.

Arms are on the last axis.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from ....base.arrays import Array
from ....model.arms import Arms, unchecked
from ....model.tally import Tally, slot_blocks, tally_log_likelihood
from ....priors.beta import beta_log_density

_FORCED_SPLITS = 4
_GREATEST_PROMISE = 1e30
_TIGHT = 0.3
"""An envelope is good enough once splits find about the log mass that was promised."""
_FLATTEST_SLOPE = 1e-3
"""The formulas divide by the slope."""
_QUARTERS = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]], dtype=np.int8)[..., None]

_once = jax.lax.optimization_barrier
"""Without it, XLA compiles a value's whole computation again into each use of that value."""


class _Boxes(NamedTuple):
    """Squares in z, where logit(p) = 2 sinh(z), with the tangent plane at the centre of each."""

    centre: Float[Array, "2 box arm"]
    half_side: Float[Array, "box arm"]
    log_density: Float[Array, "box arm"]
    slope: Float[Array, "2 box arm"]

    def edges(self) -> tuple[Array, ...]:
        """The lower edge, the tangent point and the upper edge, as logits."""
        return tuple(_logit_at(self.centre + side * self.half_side) for side in (-1, 0, 1))

    def take(self, box: Int[Array, "chosen arm"]) -> _Boxes:
        return _Boxes(*(values[..., box, np.arange(box.shape[-1])] for values in self))


class _Envelope(NamedTuple):
    boxes: _Boxes
    log_mass: Float[jax.Array, "box arm"]
    """Under each plane; minus infinity for a box that has been split, or is not made yet."""
    log_promise: Float[jax.Array, "box arm"]
    """The mass plus an allowance for the box's size. It only chooses the next split."""


def _logit_at(z: Array) -> Array:
    """2 sinh(z)."""
    return jnp.exp(z) - jnp.exp(-z)


def _envelope_on(
    log_density: Callable[[Array], Array], n_readings: Array, centre: Array, half_side: Array
) -> _Envelope:
    value, pull_back = jax.vjp(log_density, _logit_at(centre))
    (slope,) = pull_back(jnp.ones_like(value))
    slope = jnp.where(jnp.abs(slope) > _FLATTEST_SLOPE, slope, _FLATTEST_SLOPE)
    boxes = _Boxes(centre, jnp.broadcast_to(half_side, value.shape), value, slope)
    low, middle, high = boxes.edges()
    # Along each axis, the integral of exp(slope * x) from its higher end.
    rise_to_top = slope * (jnp.where(slope > 0, high, low) - middle)
    by_axis = rise_to_top + jnp.log(-jnp.expm1(-jnp.abs(slope) * (high - low)) / jnp.abs(slope))
    log_mass = value + by_axis[0] + by_axis[1]
    # A plane that touches the valley between two modes misses both. There the log likelihood is
    # quartic in p11 - p01 to first order, so a rough allowance is readings * width ** 4.
    width = jax.nn.sigmoid(high) - jax.nn.sigmoid(low)
    return _Envelope(boxes, log_mass, log_mass + n_readings * jnp.maximum(width[0], width[1]) ** 4)


class _Splitting(NamedTuple):
    n_splits: Array | int
    slack: Float[Array, " arm"]
    """A running mean of how far the quarters' log mass is from their parent's promise."""
    envelope: _Envelope


def _adapt_envelope(
    envelope_on: Callable[[Array, Array], _Envelope], reach: Array, most_splits: int
) -> _Envelope:
    """Cover |z| <= reach. Each split takes out one box, and adds its quarters at the end.

    The four quadrants hold no mass and are split first, so that `envelope_on` is compiled once.
    """
    n_boxes = 4 * (1 + _FORCED_SPLITS + most_splits)
    is_quadrant = (np.arange(n_boxes) < 4)[:, None]
    nothing = jnp.full((n_boxes, len(reach)), -jnp.inf, reach.dtype)
    centres = np.resize(_QUARTERS.T, (n_boxes, 2)).T[..., None] * reach / 2
    quadrants = _Boxes(centres, jnp.broadcast_to(reach / 2, nothing.shape), nothing, centres)
    first = _Envelope(quadrants, nothing, jnp.where(is_quadrant, _GREATEST_PROMISE, nothing))

    def split(state: _Splitting) -> _Splitting:
        boxes, log_mass, log_promise = state.envelope
        is_loose = state.slack > _TIGHT
        best_promise = log_promise.max(axis=0)
        numbers = np.arange(len(log_promise), dtype=np.int32)[:, None]
        box = jnp.where(log_promise == best_promise, numbers, 0).max(axis=0)  # Quicker than argmax.
        parent = boxes.take(box[None])
        quarters = envelope_on(
            parent.centre + _QUARTERS * parent.half_side / 2, parent.half_side / 2
        )
        change = jnp.abs(jnp.log(sum(jnp.exp(quarters.log_mass - best_promise))))

        # An arm whose envelope is tight keeps the parent, and not the quarters.
        at = box, np.arange(len(box))
        removal = jnp.where(is_loose, -jnp.inf, 0)
        kept = _Envelope(boxes, log_mass.at[at].add(removal), log_promise.at[at].add(removal))
        added = quarters._replace(
            log_mass=jnp.where(is_loose, quarters.log_mass, -jnp.inf),
            log_promise=jnp.where(is_loose, quarters.log_promise, -jnp.inf),
        )

        def append(old: Array, new: Array) -> Array:
            first_free = 4 * (1 + state.n_splits)
            return jax.lax.dynamic_update_slice_in_dim(old, new, first_free, axis=old.ndim - 2)

        slack = is_loose * (0.8 * state.slack + 0.2 * jnp.minimum(change, 2))
        slack = jnp.where(state.n_splits < _FORCED_SPLITS, state.slack, slack)
        return _Splitting(state.n_splits + 1, slack, jax.tree.map(append, kept, added))

    def goes_on(state: _Splitting) -> Array:
        return jnp.any(state.slack > _TIGHT) & (state.n_splits < _FORCED_SPLITS + most_splits)

    return jax.lax.while_loop(goes_on, split, _Splitting(0, jnp.ones_like(reach), first)).envelope


def _propose(boxes: _Boxes, running_mass: Array, uniform: Array) -> tuple[Array, Array]:
    """Points under the envelope, and its log height there."""
    search = partial(jnp.searchsorted, side="right", method="scan_unrolled")
    box = jax.vmap(search, 1, 1)(running_mass, uniform[2] * running_mass[-1])
    chosen = boxes.take(_once(box))
    low, middle, high = chosen.edges()
    # Along each axis, a truncated exponential from the higher end.
    rate = jnp.abs(chosen.slope)
    from_top = -jnp.log1p(uniform[:2] * jnp.expm1(-rate * (high - low))) / rate
    point = jnp.where(chosen.slope > 0, high - from_top, low + from_top)
    rise = chosen.slope * (point - middle)
    return _once((point, chosen.log_density + rise[0] + rise[1]))


class _Collecting(NamedTuple):
    n_rounds: Array | int
    n_accepted: Int[Array, " arm"]
    accepted: Float[jax.Array, "draw arm 4"]
    """Each point's two logits, its log excess over the envelope, and a spare uniform number."""


_LOG_EXCESS = 2
_SPARE_UNIFORM = 3


def _arms_at(logits: Array) -> Arms:
    p01, p11 = jax.nn.sigmoid(logits.clip(-36, 36))  # Beyond that, a probability rounds to 1.
    return unchecked(p01=p01, p11=p11)


@partial(jax.jit, static_argnums=(3, 4, 5))
def draw_by_rejection(
    tally: Tally,
    shapes: Float[Array, "parameter 2"],
    keys: Array,
    n_draws: int,
    most_splits: int,
    precision: DTypeLike,
    patience: int,
) -> Arms:
    """Draws shaped (draw, arm); NaN for an arm that lacks them after `patience` rounds."""
    slots, n_blocks = slot_blocks(tally, precision)
    shapes = shapes.astype(precision)
    n_readings = tally.n_readings.astype(precision)
    n_arms = len(keys)

    def log_density(logits: Array) -> Array:
        log_prior = beta_log_density(shapes[0], logits[0]) + beta_log_density(shapes[1], logits[1])
        return log_prior + tally_log_likelihood(_arms_at(logits), slots, n_blocks, floor=1e-18)

    # A tail falls as exp(-shape * |logit|), once past the log of the number of readings. So what
    # lies outside is below exp(-14).
    largest_logit = jnp.log(n_readings + shapes.sum()) + 14 / jnp.minimum(shapes.min(), 1)
    boxes, log_mass, _ = _adapt_envelope(
        partial(_envelope_on, log_density, n_readings),
        reach=jnp.arcsinh(largest_logit / 2),
        most_splits=most_splits,
    )
    mass = jnp.exp(log_mass - log_mass.max(axis=0))
    # On a CPU this loop is quicker than `cumsum`.
    _, running_mass = jax.lax.scan(
        lambda total, row: (total + row,) * 2, jnp.zeros_like(mass[0]), mass
    )

    @partial(jax.vmap, in_axes=(0, None), out_axes=-1)
    def uniform_numbers(key: Array, round_: Array | int) -> Array:
        return jax.random.uniform(jax.random.fold_in(key, round_), (5, n_draws // 2 + 4), precision)

    def collect(state: _Collecting) -> _Collecting:
        uniform = uniform_numbers(keys, state.n_rounds)
        point, log_height = _propose(boxes, running_mass, uniform)
        log_excess = log_density(point) - log_height
        is_accepted = uniform[3] < jnp.exp(log_excess)
        out_of_range = n_draws + 1
        row = jnp.where(
            is_accepted, state.n_accepted + is_accepted.cumsum(axis=0) - 1, out_of_range
        )
        entries = jnp.stack([*point, jnp.maximum(log_excess, 0), uniform[4]], axis=-1)
        accepted = state.accepted.at[row, np.arange(n_arms)].set(entries, mode="drop")
        return _Collecting(state.n_rounds + 1, state.n_accepted + is_accepted.sum(axis=0), accepted)

    def goes_on(state: _Collecting) -> Array:
        return jnp.any(state.n_accepted <= n_draws) & (state.n_rounds < patience)

    none_yet = jnp.full((n_draws + 1, n_arms, 4), jnp.nan, precision)
    first = _Collecting(0, jnp.zeros(n_arms, int), none_yet)
    accepted = jax.lax.while_loop(goes_on, collect, first).accepted

    def metropolis_step(current: jax.Array, proposal: jax.Array) -> tuple[jax.Array, jax.Array]:
        log_ratio = proposal[:, _LOG_EXCESS] - current[:, _LOG_EXCESS]
        stays = proposal[:, _SPARE_UNIFORM] > jnp.exp(log_ratio)
        current = jnp.where(stays[:, None], current, proposal)
        return current, current[:, :2]

    _, logits = jax.lax.scan(metropolis_step, accepted[0], accepted[1:])
    return _arms_at(jnp.moveaxis(logits, -1, 0).astype(jnp.float64))
