"""Any automatic guide of NumPyro's, fitted by maximising the evidence lower bound.

A full fit searches a few times, each in the frame that the last one found. So the last search meets
a posterior of about unit scale, whatever the size of the log.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float
from numpyro import handlers
from numpyro.infer.autoguide import AutoDelta, AutoLaplaceApproximation
from numpyro.infer.util import log_density

from ....base.arrays import Array, PyTree, float64
from ....base.threads import using_numpyro
from ....base.unstable import compiled
from ....model.history import History, arm_labels
from ....model.likelihood import Readings
from ....priors.derivatives import nan_gradient
from ....priors.own.tracing import Point
from ...checks.convergence import blank_diagnostics
from ...checks.importance import doubt_on_guide, n_draws_to_check
from ...checks.mirror_mode import arms_with_mirror
from ...fit import Fit, FitError, fit_from_points, in_chains
from ...online.refits import Refit
from ..interface import FULL_LENGTH, ChainLength
from ..random_keys import keys_from
from ..target import Target, TargetGroup, prior_frame, target_of
from ..variational import GRADIENT_DRAWS, Approximation, Search, distance_from_optimum, optimise
from .shared import NumPyroMethod, StandardProgram, class_behind

_FULL_SEARCHES = 3
_FULL_SEARCH = Search(n_steps=800, particles=16, first_rate=0.05, rate_decay=5)
_REFIT_SEARCH = Search(n_steps=120, particles=4, first_rate=0.15, rate_decay=4)


class GuideMethod(NumPyroMethod):
    @property
    def _is_a_point(self) -> bool:
        return issubclass(class_behind(self.builder.build) or object, AutoDelta)

    @property
    def most_attempts(self) -> int:
        """No longer search gives a point any spread."""
        return 1 if self._is_a_point else super().most_attempts

    def try_out(self, program: StandardProgram, key: Array) -> PyTree:
        return self.approximate(program, key, _REFIT_SEARCH, 2)

    def approximate(
        self, program: StandardProgram, key: Array, search: Search, n_draws: int
    ) -> tuple[Float[Array, "draw dimension"], Float[Array, " draw"], Float[Array, " step"]]:
        """The fitted guide's draws in standard coordinates, its log density there, and losses."""
        fit_key, draw_key = jax.random.split(key)
        with using_numpyro(), handlers.block():
            guide = self.builder.build(program)
            if isinstance(guide, AutoDelta | AutoLaplaceApproximation):  # Their loss is not random.
                search = search._replace(particles=1)
            params, losses = optimise(program, guide, fit_key, search)
            if search.particles > 1:  # The entropy depends on the frame, and the loss must not.
                losses -= jnp.log(program.scale).sum()
            if isinstance(guide, AutoLaplaceApproximation):  # As a program, it is only its mode.
                gaussian = guide.get_posterior(params)
                standard = gaussian.sample(draw_key, (n_draws,))
                return standard, gaussian.log_prob(standard), losses

            def draw(key: Array) -> tuple[Array, Array]:
                log_q, trace = log_density(handlers.seed(guide, key), (), {}, params)
                sites = {name: trace[name]["value"] for name in program.target.prior.free_shapes}
                return ravel_pytree(sites)[0], jnp.asarray(log_q, float)

            return *jax.vmap(draw)(jax.random.split(draw_key, n_draws)), losses

    def fit(
        self, history: History, rng: np.random.Generator, default: ChainLength = FULL_LENGTH
    ) -> Fit:
        draws, chains, _ = self.length.otherwise(default)
        n_checked = max(chains * draws, n_draws_to_check(self.prior))
        readings = self.prior.readings_of(history)
        frame = prior_frame(self.prior)
        by_search = []
        for search in range(_FULL_SEARCHES):
            with float64():
                result = _full_search(self, n_checked, readings, frame, rng.random())
            points, statistics, losses = jax.device_get(result)
            by_search.append(losses)
            if not np.isfinite(points.position).all():
                raise FitError(
                    nan_gradient(self.prior) or f"the guide {self.name} diverged; use 'nuts'"
                )
            sd = points.position.std(axis=0)
            has_spread = np.ptp(points.position, axis=0) > 0
            frame = np.stack([points.position.mean(axis=0), np.where(has_spread, sd, frame[1])])
            self.progress(search + 1, _FULL_SEARCHES)

        kept = in_chains(jax.tree.map(lambda x: x[: chains * draws], (points, statistics)), chains)
        fit = fit_from_points(self.prior, *kept)
        fit.losses = np.concatenate(by_search)
        fit.doubt = doubt_on_guide(points.arms, statistics["log_weight"], arm_labels(history))
        two_modes = arms_with_mirror(self.prior, fit, history)
        fit.diagnostics = blank_diagnostics(history.n_arms)._replace(two_modes=two_modes)
        return fit

    def refit(
        self, group: TargetGroup, warm_start: Array, keys: Array, attempt: Array, n_draws: int
    ) -> Refit:
        search = _REFIT_SEARCH.for_refit(self.prior, attempt)

        def refit_one(target: Target, frames: jax.Array, key: Array) -> Refit:
            program = StandardProgram(target, frames[0])
            standard, log_q, _ = self.approximate(
                program, key, search, max(n_draws, GRADIENT_DRAWS)
            )
            sd = standard.std(axis=0)
            distance = distance_from_optimum(program.energy, standard[:GRADIENT_DRAWS], sd)
            positions = program.position(standard)
            approximation = Approximation(
                frame=jnp.stack([positions.mean(axis=0), 2 * positions.std(axis=0)]),
                points=jax.vmap(target.prior.density)(positions),
                distance=jnp.where(jnp.ptp(standard, axis=0).all(), distance, np.inf),
                log_density=log_q,
            )
            return approximation.as_refit(target, frames, n_draws)

        return group.map(refit_one, warm_start, keys)


@compiled(0, 1)
def _full_search(
    method: GuideMethod, n_draws: int, readings: Readings, frame: Array, seed: float
) -> tuple[Point, dict[str, Array], Array]:
    program = StandardProgram(target_of(method.prior, readings), frame)
    standard, log_q, losses = method.approximate(
        program, keys_from(jnp.asarray(seed)), _FULL_SEARCH, n_draws
    )
    log_p = -jax.lax.map(program.energy, standard)
    log_q = log_q - jnp.log(program.scale).sum()
    points = jax.vmap(method.prior.density)(program.position(standard))
    return points, {"lp": log_p, "log_weight": log_p - log_q}, losses
