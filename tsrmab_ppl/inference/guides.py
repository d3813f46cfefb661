"""Gaussian approximations in the unconstrained space, through NumPyro's automatic guides."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO, init_to_uniform
from numpyro.infer.autoguide import AutoDiagonalNormal, AutoLaplaceApproximation
from numpyro.optim import Adam

from ..model.arms import Arms, as_arms
from ..model.arrays import Array, float64
from ..model.history import History
from ..model.likelihood import Data, trials_of
from ..model.model import Model
from ..model.structure import nan_gradient
from ..model.tracing import HANDLERS
from .diagnostics import Diagnostics, no_findings
from .fit import Fit, FitError, SampledFit
from .method import FULL, Length
from .modes import MIRROR_DRAWS, has_mirror, two_mode_arms
from .refits import Sampler
from .target import Group, Target, frame_of, target_of

_FULL_STEPS = 800


class _Guide(Sampler):
    guide: ClassVar[Any]
    particles: ClassVar[int]
    """The draws behind each gradient. With one, the search is for the mode and is not random."""
    steps: ClassVar[int]
    """Of a refit, which starts from the last."""

    def approximate(self, target: Target, frame: Array, key: Array, steps: Array, n: int) -> Any:
        """Search in `frame`, a centre and a scale.

        Returns the guide's own frame, `n` points from it, and how many deviations it is from where
        it should settle; NaN on failure.
        """

        def energy(standard: Array) -> Array:
            return target.energy(frame[0] + frame[1] * standard)

        def program() -> None:
            flat = dist.Normal().expand(frame.shape[1:]).to_event().mask(False)
            numpyro.factor("energy", -energy(numpyro.sample("standard", flat)))

        with HANDLERS, handlers.block():
            fit_key, draw_key = jax.random.split(key)
            guide = self.guide(program, init_loc_fn=init_to_uniform(radius=0.3))
            optimiser = Adam(lambda i: 0.3 * jnp.exp(-7 * i / steps), b1=0.8, b2=0.95)
            svi = SVI(program, guide, optimiser, Trace_ELBO(self.particles))
            first = svi.init(fit_key), 0.0
            state, loss = jax.lax.fori_loop(0, steps, lambda _, x: svi.stable_update(x[0]), first)
            fitted = guide.get_posterior(svi.get_params(state))
        around = fitted.mean[None] if self.particles == 1 else fitted.sample(fit_key, (32,))
        slope = jax.lax.map(jax.grad(energy), around).mean(axis=0)
        spread = jnp.sqrt(fitted.variance)
        # NumPyro answers a Hessian that is not positive definite with a scale of zero.
        usable = jnp.isfinite(loss) & (spread > 0).all()
        points = jax.vmap(target.model.density)(frame[0] + frame[1] * fitted.sample(draw_key, (n,)))
        found = jnp.stack([frame[0] + frame[1] * fitted.mean, 2 * frame[1] * spread])
        return found, points, jnp.where(usable, jnp.abs(slope * spread).max(), jnp.nan)

    def fit(self, history: History, rng: np.random.Generator, default: Length = FULL) -> Fit:
        """Independent draws from the fitted guide, arranged as chains."""
        (draws, chains, _), trials = (
            self.length.otherwise(default),
            trials_of(history, self.model.noisy),
        )
        for _ in range(3):
            with float64():
                data = trials, frame_of(self.model), rng.integers(2**63)
                _, points, distance = jax.device_get(_fit(self, draws * chains, *data))
            if np.isfinite(distance):
                points = jax.tree.map(lambda x: x.reshape(chains, draws, *x.shape[1:]), points)
                fit = SampledFit(as_arms("the prior's result", points.arms), points.others, {})
                fit.diagnostics = no_findings(history.n_arms)._replace(
                    two_modes=two_mode_arms(self.model, fit, history), unsettled=distance >= 1
                )
                return fit
        raise FitError(
            nan_gradient(self.model)
            or f"method '{self.name}' found no peak to approximate in three tries; use 'nuts'"
        )

    def cold(self) -> Array:
        return np.stack([frame_of(self.unit)] * 2)

    def refit(
        self, group: Group, warm: Array, keys: Array, attempt: Array, n: int
    ) -> tuple[Array, Arms, Diagnostics]:
        """A unit carries its guide's frame, and the prior's to fall back on."""
        steps = self.steps * (1 if self.model.independent else 4) * 3**attempt

        def one(target: Target, frames: Array, key: Array) -> tuple[Array, Arms, Diagnostics]:
            size = max(n, MIRROR_DRAWS)
            frame, points, distance = self.approximate(target, frames[0], key, steps, size)
            found = no_findings(target.model.n_arms)._replace(
                two_modes=has_mirror(points.arms[:MIRROR_DRAWS], target.log_likelihood),
                unsettled=jnp.full(target.model.n_arms, distance >= 1),
            )
            frame = frame.at[1].min(frames[1, 1])
            frames = frames.at[0].set(jnp.where(jnp.isnan(distance), frames[1], frame))
            return frames, jax.tree.map(lambda x: x[:n] + 0 * distance, points.arms), found

        return group.each(one, warm, keys)


@partial(jax.jit, static_argnums=(0, 1))
def _fit(method: _Guide, n: int, trials: Data, frame: Array, seed: Array) -> Any:
    target = target_of(method.model, trials)
    return method.approximate(target, frame, jax.random.key(seed), _FULL_STEPS, n)


class Laplace(_Guide):
    name, needs = "laplace", "a continuous prior and at most 1,000 arms"
    guide, particles, steps = AutoLaplaceApproximation, 1, 40

    @staticmethod
    def accepts(model: Model) -> bool:
        return model.continuous and model.n_arms <= 1000


class Svi(_Guide):
    name = "svi"
    guide, particles, steps = AutoDiagonalNormal, 4, 120
