"""Gaussian approximations in the unconstrained space, through NumPyro's automatic guides.

Laplace's method takes the mode, and the curvature there. "svi" maximises the evidence lower bound
over Gaussians with independent coordinates.
"""

from __future__ import annotations

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO, init_to_uniform
from numpyro.infer.autoguide import AutoDiagonalNormal, AutoGuide, AutoLaplaceApproximation
from numpyro.optim import Adam

from ...base.arrays import Array, float64
from ...base.threads import using_numpyro
from ...model.arms import as_arms
from ...model.history import History
from ...model.likelihood import Readings, readings_of
from ...priors.checked import CheckedPrior
from ...priors.derivatives import nan_gradient
from ...priors.own.tracing import Point
from ..checks.convergence import blank_diagnostics
from ..checks.mirror_mode import MIRROR_DRAWS, arms_with_mirror, has_mirror
from ..fit import Fit, FitError, SampledFit, in_chains
from ..online.refits import BatchedMethod, Refit
from .interface import FULL_LENGTH, ChainLength
from .target import Target, TargetGroup, nan_unless, prior_frame, target_of

_FULL_STEPS = 800
_FULL_TRIES = 3
_FIRST_RATE = 0.3
_RATE_DECAY = 7
"""Adam's learning rate falls by exp(-7) over the search."""
_GRADIENT_DRAWS = 32
_SETTLED = 1
"""A guide has come to rest if its optimum is within this many of its standard deviations."""
_MOST_ARMS_FOR_HESSIAN = 1000


class _Approximation(NamedTuple):
    frame: Float[Array, "2 dimension"]
    """The guide's centre, and twice its spread: where the next search should start."""
    points: Point
    """Draws from the guide."""
    distance: Array
    """How many standard deviations it lies from where it should settle; NaN on failure."""


class _GaussianMethod(BatchedMethod):
    diagnoses = True
    guide: ClassVar[type[AutoGuide]]
    particles: ClassVar[int]
    """The draws behind each gradient. With one, the search is for the mode and is not random."""
    refit_steps: ClassVar[int]
    """A refit starts from the last one, and so needs few."""

    def approximate(
        self, target: Target, frame: Array, key: Array, n_steps: Array | int, n_draws: int
    ) -> _Approximation:
        """Search in standard coordinates: position = centre + scale * standard, from `frame`."""
        centre, scale = frame

        def energy(standard: Array) -> Array:
            return target.energy(centre + scale * standard)

        def program() -> None:
            flat = dist.Normal().expand(centre.shape).to_event().mask(False)
            numpyro.factor("energy", -energy(numpyro.sample("standard", flat)))

        def learning_rate(step: Array) -> Array:
            return _FIRST_RATE * jnp.exp(-_RATE_DECAY * step / n_steps)

        fit_key, draw_key = jax.random.split(key)
        with using_numpyro(), handlers.block():
            guide = self.guide(program, init_loc_fn=init_to_uniform(radius=0.3))
            optimiser = Adam(learning_rate, b1=0.8, b2=0.95)
            svi = SVI(program, guide, optimiser, Trace_ELBO(self.particles))
            state, loss = jax.lax.fori_loop(
                0, n_steps, lambda _, carry: svi.stable_update(carry[0]), (svi.init(fit_key), 0.0)
            )
            gaussian = guide.get_posterior(svi.get_params(state))

        # At the optimum the energy's gradient is 0: at the mode, or on average over the guide.
        if self.particles == 1:
            probes = gaussian.mean[None]
        else:
            probes = gaussian.sample(fit_key, (_GRADIENT_DRAWS,))
        gradient = jax.lax.map(jax.grad(energy), probes).mean(axis=0)
        sd = jnp.sqrt(gaussian.variance)
        # NumPyro answers a Hessian that is not positive definite with a scale of zero.
        is_usable = jnp.isfinite(loss) & (sd > 0).all()
        positions = centre + scale * gaussian.sample(draw_key, (n_draws,))
        return _Approximation(
            frame=jnp.stack([centre + scale * gaussian.mean, 2 * scale * sd]),
            points=jax.vmap(target.prior.density)(positions),
            distance=jnp.where(is_usable, jnp.abs(gradient * sd).max(), jnp.nan),
        )

    def fit(
        self, history: History, rng: np.random.Generator, default: ChainLength = FULL_LENGTH
    ) -> Fit:
        """Independent draws from the fitted guide, arranged as chains."""
        draws, chains, _ = self.length.otherwise(default)
        readings = readings_of(history, self.prior.noisy)
        for _ in range(_FULL_TRIES):
            with float64():
                arguments = readings, prior_frame(self.prior), rng.integers(2**63)
                _, points, distance = jax.device_get(_full_fit(self, draws * chains, *arguments))
            if np.isfinite(distance):
                points = in_chains(points, chains)
                fit = SampledFit(as_arms("the prior's result", points.arms), points.others)
                fit.diagnostics = blank_diagnostics(history.n_arms)._replace(
                    two_modes=arms_with_mirror(self.prior, fit, history),
                    unsettled=distance >= _SETTLED,
                )
                return fit
        raise FitError(
            nan_gradient(self.prior)
            or f"method '{self.name}' found no peak to approximate in three tries; use 'nuts'"
        )

    def cold_start(self) -> Array:
        """A unit carries two frames: its last guide's, and the prior's to fall back on."""
        return np.stack([prior_frame(self.unit_prior)] * 2)

    def refit(
        self, group: TargetGroup, warm_start: Array, keys: Array, attempt: Array, n_draws: int
    ) -> Refit:
        # A joint posterior is harder than one arm's, and each retry searches three times as long.
        n_steps = self.refit_steps * (1 if self.prior.independent else 4) * 3**attempt

        def refit_one(target: Target, frames: jax.Array, key: Array) -> Refit:
            last_frame, fallback = frames
            frame, points, distance = self.approximate(
                target, last_frame, key, n_steps, max(n_draws, MIRROR_DRAWS)
            )
            diagnostics = blank_diagnostics(target.prior.n_arms)._replace(
                two_modes=has_mirror(points.arms[:MIRROR_DRAWS], target.log_likelihood),
                unsettled=jnp.full(target.prior.n_arms, distance >= _SETTLED),
            )
            is_usable = jnp.isfinite(distance)
            no_wider_than_prior = jnp.asarray(frame).at[1].min(fallback[1])
            next_frames = frames.at[0].set(jnp.where(is_usable, no_wider_than_prior, fallback))
            return Refit(next_frames, nan_unless(is_usable, points.arms[:n_draws]), diagnostics)

        return group.map(refit_one, warm_start, keys)


@partial(jax.jit, static_argnums=(0, 1))
def _full_fit(
    method: _GaussianMethod, n_draws: int, readings: Readings, frame: Array, seed: Array
) -> _Approximation:
    target = target_of(method.prior, readings)
    return method.approximate(target, frame, jax.random.key(seed), _FULL_STEPS, n_draws)


class Laplace(_GaussianMethod):
    name = "laplace"
    needs = f"a continuous prior and at most {_MOST_ARMS_FOR_HESSIAN:,} arms"
    guide = AutoLaplaceApproximation
    particles = 1
    refit_steps = 40

    @classmethod
    def accepts(cls, prior: CheckedPrior) -> bool:
        return prior.continuous and prior.n_arms <= _MOST_ARMS_FOR_HESSIAN


class Svi(_GaussianMethod):
    name = "svi"
    guide = AutoDiagonalNormal
    particles = 4
    refit_steps = 120
