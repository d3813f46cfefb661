"""Gaussian approximations in the unconstrained space, through NumPyro's automatic guides.

Laplace's method takes the mode, and the curvature there. "svi" maximises the evidence lower bound
over Gaussians with independent coordinates. `any_numpyro/guide.py` shares the search.
"""

from __future__ import annotations

from collections.abc import Callable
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

from ...base.arrays import Array, PyTree, float64
from ...base.threads import using_numpyro
from ...base.unstable import compiled
from ...model.history import History, arm_labels
from ...model.likelihood import Readings
from ...priors.checked import CheckedPrior
from ...priors.derivatives import nan_gradient
from ...priors.own.tracing import Point
from ..checks.convergence import blank_diagnostics
from ..checks.importance import doubt_on_guide, n_draws_to_check
from ..checks.mirror_mode import MIRROR_DRAWS, arms_with_mirror, has_mirror
from ..fit import Fit, FitError, fit_from_points, in_chains
from ..online.refits import BatchedMethod, Refit
from .interface import FULL_LENGTH, ChainLength
from .target import (
    Target,
    TargetGroup,
    first_frames,
    nan_unless,
    next_frames,
    prior_frame,
    target_of,
)

GRADIENT_DRAWS = 32
_SETTLED = 1
"""A guide has come to rest if its optimum is within this many of its standard deviations."""
_FULL_STEPS = 800
_FULL_TRIES = 3
_MOST_ARMS_FOR_HESSIAN = 1000


class Search(NamedTuple):
    """Steps of Adam, whose learning rate falls from `first_rate` by a factor exp(-rate_decay)."""

    n_steps: Array | int
    particles: int
    """The draws behind each gradient."""
    first_rate: float
    rate_decay: float

    def for_refit(self, prior: CheckedPrior, attempt: Array) -> Search:
        """A joint posterior is harder than one arm's, and each retry is three times as long."""
        return self._replace(n_steps=self.n_steps * (1 if prior.independent else 8) * 3**attempt)


def optimise(
    program: Callable[[], None], guide: AutoGuide, key: Array, search: Search
) -> tuple[PyTree, Array]:
    """The guide's fitted parameters, and the loss by step.

    A refit's number of steps is not known as it is compiled, so it gets only the last loss.
    """

    def learning_rate(step: Array) -> Array:
        return search.first_rate * jnp.exp(-search.rate_decay * step / search.n_steps)

    svi = SVI(program, guide, Adam(learning_rate, b1=0.8, b2=0.95), Trace_ELBO(search.particles))
    n_kept = search.n_steps if isinstance(search.n_steps, int) else 1

    def step(number: Array, carry: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
        state, loss = svi.stable_update(carry[0])
        return state, carry[1].at[number % n_kept].set(loss)

    state, losses = jax.lax.fori_loop(0, search.n_steps, step, (svi.init(key), jnp.zeros(n_kept)))
    return svi.get_params(state), losses


def distance_from_optimum(energy: Callable[[Array], Array], probes: Array, sd: Array) -> Array:
    """At the optimum the energy's gradient is 0: at the mode, or on average over a guide's draws.

    Otherwise gradient * sd is about the way still to go, in standard deviations.
    """
    return jnp.abs(jax.lax.map(jax.grad(energy), probes).mean(axis=0) * sd).max()


class Approximation(NamedTuple):
    frame: Float[Array, "2 dimension"]
    """The guide's centre, and twice its spread: where the next search should start."""
    points: Point
    """Draws from the guide."""
    distance: Array
    """From `distance_from_optimum`; NaN on failure."""
    log_density: Array
    """The guide's own at those draws, up to a constant."""
    losses: Array | None = None

    def as_refit(self, target: Target, frames: jax.Array, n_draws: int) -> Refit:
        arms = self.points.arms
        diagnostics = blank_diagnostics(target.prior.n_arms)._replace(
            two_modes=has_mirror(arms[:MIRROR_DRAWS], target.log_likelihood),
            unsettled=jnp.full(target.prior.n_arms, self.distance >= _SETTLED),
        )
        is_usable = ~jnp.isnan(self.distance)
        frames = next_frames(frames, jnp.where(is_usable, self.frame, jnp.nan))
        return Refit(frames, nan_unless(is_usable, arms[:n_draws]), diagnostics)


class _GaussianMethod(BatchedMethod):
    diagnoses = True
    guide: ClassVar[type[AutoGuide]]
    search: ClassVar[Search]
    """For a refit, which starts from the last one and so needs few steps."""

    def approximate(
        self, target: Target, frame: Array, key: Array, search: Search, n_draws: int
    ) -> Approximation:
        """Search in standard coordinates: position = centre + scale * standard, from `frame`."""
        centre, scale = frame

        def energy(standard: Array) -> Array:
            return target.energy(centre + scale * standard)

        def program() -> None:
            flat = dist.Normal().expand(centre.shape).to_event().mask(False)
            numpyro.factor("energy", -energy(numpyro.sample("standard", flat)))

        fit_key, draw_key = jax.random.split(key)
        with using_numpyro(), handlers.block():
            guide = self.guide(program, init_loc_fn=init_to_uniform(radius=0.3))
            params, losses = optimise(program, guide, fit_key, search)
            gaussian = guide.get_posterior(params)

        seeks_mode = search.particles == 1
        probes = gaussian.mean[None] if seeks_mode else gaussian.sample(fit_key, (GRADIENT_DRAWS,))
        sd = jnp.sqrt(gaussian.variance)
        # NumPyro answers a Hessian that is not positive definite with a scale of zero.
        is_usable = jnp.isfinite(losses[-1]) & (sd > 0).all()
        standard = gaussian.sample(draw_key, (n_draws,))
        return Approximation(
            frame=jnp.stack([centre + scale * gaussian.mean, 2 * scale * sd]),
            points=jax.vmap(target.prior.density)(centre + scale * standard),
            distance=jnp.where(is_usable, distance_from_optimum(energy, probes, sd), jnp.nan),
            log_density=gaussian.log_prob(standard).reshape(n_draws, -1).sum(axis=1),
            losses=losses if seeks_mode else losses - jnp.log(scale).sum(),
        )

    def fit(
        self, history: History, rng: np.random.Generator, default: ChainLength = FULL_LENGTH
    ) -> Fit:
        """Independent draws from the fitted guide, arranged as chains."""
        draws, chains, _ = self.length.otherwise(default)
        n_checked = max(chains * draws, n_draws_to_check(self.prior))
        readings = self.prior.readings_of(history)
        for _ in range(_FULL_TRIES):
            with float64():
                arguments = readings, prior_frame(self.prior), rng.integers(2**63)
                found, log_weights = jax.device_get(_full_fit(self, n_checked, *arguments))
            if np.isfinite(found.distance):
                kept = jax.tree.map(lambda values: values[: chains * draws], found.points)
                fit = fit_from_points(self.prior, in_chains(kept, chains), {})
                fit.losses = found.losses
                fit.doubt = doubt_on_guide(found.points.arms, log_weights, arm_labels(history))
                fit.diagnostics = blank_diagnostics(history.n_arms)._replace(
                    two_modes=arms_with_mirror(self.prior, fit, history),
                    unsettled=found.distance >= _SETTLED,
                )
                return fit
        raise FitError(
            nan_gradient(self.prior)
            or f"method '{self.name}' found no peak to approximate in three tries; use 'nuts'"
        )

    def cold_start(self) -> Array:
        return first_frames(self.unit_prior)

    def refit(
        self, group: TargetGroup, warm_start: Array, keys: Array, attempt: Array, n_draws: int
    ) -> Refit:
        search = self.search.for_refit(self.prior, attempt)

        def refit_one(target: Target, frames: jax.Array, key: Array) -> Refit:
            n_points = max(n_draws, MIRROR_DRAWS)
            approximation = self.approximate(target, frames[0], key, search, n_points)
            return approximation.as_refit(target, frames, n_draws)

        return group.map(refit_one, warm_start, keys)


@compiled(0, 1)
def _full_fit(
    method: _GaussianMethod, n_draws: int, readings: Readings, frame: Array, seed: Array
) -> tuple[Approximation, Float[Array, " draw"]]:
    """The fitted guide, and the log importance weights of its draws."""
    search = Search(_FULL_STEPS, method.search.particles, first_rate=0.3, rate_decay=7)
    target = target_of(method.prior, readings)
    found = method.approximate(target, frame, jax.random.key(seed), search, n_draws)
    return found, -jax.lax.map(target.energy, found.points.position) - found.log_density


class Laplace(_GaussianMethod):
    name = "laplace"
    needs = (
        f"a continuous prior and at most {_MOST_ARMS_FOR_HESSIAN:,} arms, or 5,000 tabular entries"
    )
    guide = AutoLaplaceApproximation
    search = Search(n_steps=20, particles=1, first_rate=0.3, rate_decay=4)

    @classmethod
    def accepts(cls, prior: CheckedPrior) -> bool:
        return prior.continuous and prior.size <= _MOST_ARMS_FOR_HESSIAN * (
            5 if prior.state_set else 1
        )


class Svi(_GaussianMethod):
    name = "svi"
    guide = AutoDiagonalNormal
    search = Search(n_steps=60, particles=4, first_rate=0.3, rate_decay=6)
