"""What kernels and guides have in common.

Each is handed a program with the prior's own site names. Its sites are unconstrained, and in
*standard coordinates*: position = centre + scale * standard, for a *frame* (centre, scale). A refit
takes its frame from the last one's draws, which is all that it needs to start warm.

The kernel or guide is built and run inside one compiled function. So a refit never compiles again,
as `MCMC.run` and `SVI.run` would.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jaxtyping import Float
from numpyro import handlers

from ....base.arrays import Array, PyTree, float64, is_traced
from ....base.fingerprints import Fingerprints, fingerprints_of
from ....base.threads import using_numpyro
from ...online.refits import BatchedMethod
from ..random_keys import keys_from
from ..target import Target, first_frames, prior_frame, target_with_likelihood

NumPyroClass: TypeAlias = type | partial
"""A subclass of `MCMCKernel` or of `AutoGuide`, or a `functools.partial` of one."""

_STATISTICS = {
    "diverging": "diverging",
    "is_divergent": "diverging",
    "accept_prob": "acceptance_rate",
    "acceptance_rate": "acceptance_rate",
    "num_steps": "n_steps",
    "num_integration_steps": "n_steps",
    "energy": "energy",
    "logdensity": "lp",
    "step_size": "step_size",
}
"""From the names in NumPyro's and BlackJAX's states to ArviZ's."""


def sample_statistics(fields_kept: Mapping[str, Array]) -> dict[str, Array]:
    """Those fields of a sampler's states that ArviZ knows, under its names."""
    kept = {name: x for name, x in fields_kept.items() if name in _STATISTICS and x is not None}
    return {_STATISTICS[name]: x if is_traced(x) else np.asarray(x) for name, x in kept.items()}


def class_behind(method: object) -> type | None:
    while isinstance(method, partial):
        method = method.func
    return method if isinstance(method, type) else None


class Builder:
    """The user's class with its arguments. Equal ones share compiled code."""

    def __init__(self, build: NumPyroClass) -> None:
        self.build = build
        self.fingerprints = fingerprints_of(build)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Builder) or class_behind(self.build) != class_behind(other.build):
            return False
        # Even the very same class may now read other values than when its code was compiled.
        can_compare = self.fingerprints["code"] is not None
        return self is other or (can_compare and self.fingerprints == other.fingerprints)

    def __hash__(self) -> int:
        return hash(class_behind(self.build))


class StandardProgram:
    """A target in the standard coordinates of a frame."""

    def __init__(self, target: Target, frame: Float[Array, "2 dimension"]) -> None:
        self.target = target
        self.centre, self.scale = frame

    def __call__(self) -> None:
        prior = self.target.prior
        arms = numpyro.plate("_arm", prior.n_arms)
        sites = {}
        for name, shape in prior.free_shapes.items():
            # The mask makes the site flat. Its normal shape only guides the choice of a start.
            if shape == (prior.n_arms,):
                with arms:
                    sites[name] = numpyro.sample(name, dist.Normal().mask(False))
            else:
                sites[name] = numpyro.sample(
                    name, dist.Normal().expand(shape).to_event().mask(False)
                )
        numpyro.factor("_energy", -self.energy(ravel_pytree(sites)[0]))

    def position(self, standard: Array) -> Array:
        return self.centre + self.scale * standard

    def energy(self, standard: Array) -> Array:
        return self.target.energy(self.position(standard))


@dataclass(frozen=True)
class NumPyroMethod(BatchedMethod):
    builder: Builder
    diagnoses = True
    needs = "a continuous prior; for others, sample collapsed_bandit yourself and use from_draws"

    @property
    def name(self) -> str:  # type: ignore[override]
        cls = class_behind(self.builder.build)
        assert cls
        return cls.__name__

    @property
    def fingerprints(self) -> Fingerprints:
        return self.builder.fingerprints

    @abstractmethod
    def try_out(self, program: StandardProgram, key: Array) -> PyTree:
        """Start, and take one step."""

    def require_usable(self) -> None:
        if not self.accepts(self.prior):
            reason = self.prior.obstacle or "its sites are discrete"
            raise ValueError(
                f"method {self.name} cannot take this prior, because {reason}. "
                f"It needs {self.needs}"
            )
        try:
            _try_out(self)
        except Exception as error:  # Their checks raise errors of any type.
            raise ValueError(
                f"method {self.name} cannot take this prior: {error or type(error).__name__}. If "
                "it needs more arguments, give them with functools.partial; or run it on "
                "collapsed_bandit yourself, and use from_draws"
            ) from error

    def cold_start(self) -> Array:
        return first_frames(self.unit_prior)


@lru_cache(maxsize=32)
def _try_out(method: NumPyroMethod) -> None:
    """Trace the method on the prior alone, which compiles nothing."""
    target = target_with_likelihood(method.prior, lambda arms: jnp.zeros(arms.n_arms))
    program = StandardProgram(target, prior_frame(method.prior))
    with float64(), using_numpyro(), handlers.block():
        jax.eval_shape(lambda: method.try_out(program, keys_from(np.array(0.5))))
