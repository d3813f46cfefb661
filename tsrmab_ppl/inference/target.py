"""The density that samplers work on."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..model.arms import Arms
from ..model.arrays import Array
from ..model.likelihood import Data, log_terms
from ..model.model import Model
from ..model.tally import Tally, slots_of, tally_log_likelihood


class Target(NamedTuple):
    """One posterior: `collapsed_bandit` in its unconstrained space."""

    model: Model
    log_likelihood: Callable[[Arms], Array]
    """By arm."""
    log_terms: Callable[[Arms], Array]
    """The same in any pieces, whichever are quickest."""

    def energy(self, position: Array) -> Array:
        point = self.model.density(position)
        return -point.log_density - self.log_terms(point.arms).sum()


def target_of(model: Model, trials: Data) -> Target:
    terms = partial(log_terms, trials=trials)
    return Target(model, lambda x: jax.ops.segment_sum(terms(x), trials.arm, model.n_arms), terms)


class Group(NamedTuple):
    """Several posteriors under one prior, with a tally shaped (posterior, arm, slot)."""

    model: Model
    tally: Tally
    most_pulls: int

    def each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(target, ...)` for every posterior."""
        slots, blocks = slots_of(self.tally, precision_for(self.model, self.most_pulls))

        def one(slots: Any, *arguments: Any) -> Any:
            by_arm = partial(tally_log_likelihood, slots=slots, blocks=blocks)
            return function(Target(self.model, by_arm, by_arm), *arguments)

        return jax.vmap(one, (2, *[0] * len(arguments)))(slots, *arguments)


def precision_for(model: Model, most_pulls: int) -> Any:
    """Single precision is four times as fast. It fails on long logs, and very near 0 or 1."""
    extreme = min(map(min, model.shapes.values())) < 0.5 if model.shapes else False
    return jnp.float64 if extreme or most_pulls > 2**16 else jnp.float32


def frame_of(model: Model) -> Array:
    """The prior's centre and spread in each dimension. A search takes steps of that size."""
    if not model.marks:
        return np.array([np.zeros(model.size), np.ones(model.size)])
    positions = model.draw(64, np.random.default_rng(0)).position.clip(-1e30, 1e30)
    low, centre, high = np.quantile(positions, [0.25, 0.5, 0.75], axis=0)
    # Within a few units of 0 lies all that a probability's logit needs, however vague its prior.
    near = (low < 2) & (high > -2) & (high - low > 1)
    return np.where(near, [[0], [1]], [centre, np.maximum(high - low, 1e-12)])
