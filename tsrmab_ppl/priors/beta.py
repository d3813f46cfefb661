"""Independent Beta priors on every parameter of every arm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import numpyro
import numpyro.distributions as dist

from ..base.arrays import Array, namespace
from ..base.checks import as_numbers
from ..model.arms import ERRORS, Arms, checked_arms
from ..model.program import for_arms
from .options import Displayed, learned_parameters, upper_limit, with_actions_of

Shapes: TypeAlias = dict[str, tuple[float, float]]
"""The two shapes of a Beta distribution, by parameter."""

_ERROR_SHAPES = (1.0, 2.0)
"""Of twice an error rate. Small rates are the likelier."""


@dataclass(frozen=True, repr=False)
class BetaPrior(Displayed):
    """Independent Beta priors on every arm.

    Attributes:
        p01: The two shapes of the prior on p01, and on active_p01 if that is learned.
        p11: Likewise for p11 and active_p11.
        action_dependent: Learn a separate chain for the round after a pull, or after each action.
        learn_initial: Learn the distribution of an episode's first state, under Beta(1, 1).
        noisy: Learn the error rates of readings, each half of a Beta(1, 2).
    """

    p01: tuple[float, float] = (1, 1)
    p11: tuple[float, float] = (1, 1)
    action_dependent: bool = False
    learn_initial: bool = False
    noisy: bool = False

    def __post_init__(self) -> None:
        for name in ("p01", "p11"):
            shapes = as_numbers(name, getattr(self, name))
            if shapes.shape != (2,) or not np.all(np.isfinite(shapes) & (shapes > 0)):
                raise ValueError(
                    f"{name} must be two positive Beta shapes, such as (1, 1), "
                    f"not {getattr(self, name)!r}"
                )
            object.__setattr__(self, name, tuple(shapes.tolist()))

    def __call__(self, n_arms: int) -> Arms:
        with numpyro.plate("arm", n_arms, dim=-1):
            sites = {
                name: numpyro.sample(name, _distribution(name, *shapes))
                for name, shapes in beta_shapes(self).items()
            }
        return checked_arms(sites)


for_arms.register(BetaPrior, with_actions_of)


def _distribution(name: str, a: float, b: float) -> dist.Distribution:
    if name not in ERRORS:
        return dist.Beta(a, b)
    halving = dist.transforms.AffineTransform(
        0.0, upper_limit(name), dist.constraints.unit_interval
    )
    return dist.TransformedDistribution(dist.Beta(a, b), halving)


def beta_shapes(prior: BetaPrior) -> Shapes:
    shapes = {"p01": prior.p01, "p11": prior.p11, "initial": (1.0, 1.0)}
    shapes |= dict.fromkeys(ERRORS, _ERROR_SHAPES)
    return {
        name: shapes[name[-3:] if name.startswith("active") else name]
        for name in learned_parameters(prior)
    }


def beta_log_density(shapes: tuple[float, float] | Array, log_odds: Array) -> Array:
    """a log p + b log(1 - p): the log density of a Beta's logit, less log B(a, b).

    It is written so that it neither overflows nor loses its gradient far from 0.
    """
    xp = namespace(log_odds)
    a, b = shapes[0], shapes[1]
    linear = xp.where(log_odds < 0, a, -b) * log_odds
    magnitude = xp.where(log_odds < 0, -log_odds, log_odds)
    return linear - (a + b) * xp.log1p(xp.exp(-magnitude))
