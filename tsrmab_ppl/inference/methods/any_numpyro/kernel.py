"""Any MCMC kernel of NumPyro's, through the interface of `MCMCKernel`."""

from __future__ import annotations

import inspect
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers

from ....base.arrays import Array, PyTree, float64, namespace, stacked
from ....base.progress import StepCounter
from ....base.threads import in_threads, using_numpyro
from ....base.unstable import compiled
from ....model.history import History
from ....model.likelihood import Readings
from ....priors.derivatives import nan_gradient
from ...checks.convergence import Diagnostics, MixingMeasure, diagnose_chains, mixing, short_mixing
from ...checks.mirror_mode import arms_with_mirror
from ...fit import Fit, FitError, fit_from_points
from ...online.refits import Refit
from ..interface import FULL_LENGTH, ChainLength
from ..mcmc.chain import Trace, draws_of_short_chains
from ..random_keys import keys_from
from ..target import Target, TargetGroup, next_frames, prior_frame, target_of
from .shared import Builder, NumPyroMethod, StandardProgram, sample_statistics

_REFIT_LENGTH = ChainLength(draws=64, chains=1, warmup=100)
_REFIT_THINNING = 2
"""Most kernels move less in a step than NUTS does."""
_MOST_ENSEMBLE_DIMENSIONS = 200
_START_RADIUS = 2
_NOT_STATISTICS = ("position", "points", "centre")


@jax.custom_vjp
def _with_finite_gradient(position: Array) -> Array:
    return position


_with_finite_gradient.defvjp(
    lambda position: (position, None),
    lambda _, gradient: (jnp.where(jnp.isfinite(gradient), gradient, 0),),
)


def _without_nan(target: Target) -> Target:
    """A wild proposal can round a probability to 0 or 1. That must count as a plain rejection,
    because in some kernels one NaN spoils the step size for good."""

    def energy(position: Array) -> Array:
        value = target.energy(_with_finite_gradient(position))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    return target._replace(energy=energy)


class _Chain:
    """The user's kernel on a program. An ensemble counts as one chain: that of its first walker.

    Walkers may swap places, and then a stuck one only looks like a long tail. So an ensemble's
    centre is recorded too, and must also pass the diagnostics.
    """

    def __init__(self, builder: Builder, program: StandardProgram) -> None:
        self._program = program
        arguments = inspect.signature(builder.build).parameters
        if "inner_kernel" in arguments or "kernels" in arguments:
            raise ValueError("it wraps other kernels, for discrete sites or for subsampling")
        self._takes_model = "model" in arguments or "potential_fn" not in arguments
        if self._takes_model:
            self._kernel = builder.build(program)
        else:
            self._kernel = builder.build(potential_fn=program.energy)

    def start(self, key: Array, warmup: int, is_warm: bool) -> PyTree:
        """A warm chain starts at the frame's centre; a cold one where the kernel chooses."""
        prior = self._program.target.prior
        key, start_key = jax.random.split(key)
        shape: tuple[int, ...] = (prior.dimension,)
        radius = 0 if is_warm else _START_RADIUS
        if self._kernel.is_ensemble_kernel:
            if prior.dimension > _MOST_ENSEMBLE_DIMENSIONS:
                raise ValueError(
                    f"an ensemble suits at most {_MOST_ENSEMBLE_DIMENSIONS} dimensions"
                )
            n_walkers = 2 * prior.dimension + 4
            key, shape, radius = jax.random.split(key, n_walkers), (n_walkers, *shape), 1
        standard: PyTree = radius * jax.random.uniform(start_key, shape, minval=-1)
        if self._takes_model:
            standard = prior.by_site(standard) if is_warm else None
        return self._kernel.init(key, warmup, standard, model_args=(), model_kwargs={})

    def advance(self, state: PyTree, n_steps: Array | int) -> PyTree:
        return jax.lax.fori_loop(0, n_steps, lambda _, x: self._kernel.sample(x, (), {}), state)

    def record(self, state: PyTree) -> Trace:
        standard = getattr(state, self._kernel.sample_field)
        trace: Trace = {"diverging": jnp.array(False)}
        if self._kernel.is_ensemble_kernel:
            centre = ravel_pytree(jax.tree.map(lambda x: x.mean(axis=0), standard))[0]
            trace["centre"] = self._program.target.prior.density(
                self._program.position(centre)
            ).arms
            standard = jax.tree.map(itemgetter(0), standard)
        standard = ravel_pytree(standard)[0]
        fields_kept: dict[str, Array] = {}
        for part in (
            getattr(state, "adapt_state", None),
            getattr(state, "inner_state", None),
            state,
        ):
            fields_kept |= getattr(part, "_asdict", dict)()
        position = self._program.position(standard)
        lp = -self._program.energy(standard)
        return trace | sample_statistics(fields_kept) | {"position": position, "lp": lp}


def _with_centre(diagnostics: Diagnostics, trace: Trace, measure: MixingMeasure) -> Diagnostics:
    """The worse of the first walker's R-hat and the centre's, for an ensemble."""
    if "centre" not in trace:
        return diagnostics
    r_hat = diagnose_chains(trace["centre"], trace["diverging"], measure).r_hat
    return diagnostics._replace(r_hat=namespace(r_hat).maximum(r_hat, diagnostics.r_hat))


class KernelMethod(NumPyroMethod):
    def try_out(self, program: StandardProgram, key: Array) -> PyTree:
        chain = _Chain(self.builder, program)
        return chain.record(chain.advance(chain.start(key, 1, is_warm=False), 1))

    def run_chain(
        self,
        program: StandardProgram,
        key: Array,
        length: ChainLength,
        thinning: Array | int,
        is_warm: bool,
    ) -> Trace:
        """The warm-up comes before the first draw, so that the kernel's step is compiled once."""
        with using_numpyro(), handlers.block():
            chain = _Chain(self.builder, program)

            def next_draw(state: PyTree, warmup: Array) -> tuple[PyTree, Trace]:
                state = chain.advance(state, warmup + thinning)
                return state, chain.record(state)

            warmup_before = np.where(np.arange(length.draws) == 0, length.warmup, 0)
            first = chain.start(key, length.warmup, is_warm)
            return jax.lax.scan(next_draw, first, warmup_before)[1]

    def fit(
        self, history: History, rng: np.random.Generator, default: ChainLength = FULL_LENGTH
    ) -> Fit:
        if fault := nan_gradient(self.prior):
            raise FitError(fault)
        length = self.length.otherwise(default)
        readings = self.prior.readings_of(history)
        frame = prior_frame(self.prior)
        finished = StepCounter(self.progress, length.chains)

        def run(seeds: np.ndarray) -> Trace:
            with float64():
                trace = jax.device_get(_full_chain(self, length, readings, frame, seeds[0]))
                if "centre" in trace:
                    # Walkers that start far out get stranded. Start again where most have gathered.
                    low, middle, high = np.quantile(trace["position"], [0.25, 0.5, 0.75], axis=0)
                    gathered = np.stack([middle, np.maximum(high - low, 1e-9) / 2])
                    trace = jax.device_get(_full_chain(self, length, readings, gathered, seeds[1]))
            finished.add()
            return trace

        trace = stacked(in_threads(run, rng.random((length.chains, 2))))
        if not np.isfinite(trace["lp"]).all():
            raise FitError(
                f"{self.name} reached a point of zero or undefined density; check the prior"
            )
        statistics = {name: x for name, x in trace.items() if name not in _NOT_STATISTICS}
        fit = fit_from_points(self.prior, trace["points"], statistics)
        diagnostics = _with_centre(
            diagnose_chains(fit.arms, trace["diverging"], mixing), trace, mixing
        )
        fit.diagnostics = diagnostics._replace(two_modes=arms_with_mirror(self.prior, fit, history))
        return fit

    def refit(
        self, group: TargetGroup, warm_start: Array, keys: Array, attempt: Array, n_draws: int
    ) -> Refit:
        """Each retry doubles the thinning."""
        length = self.length.otherwise(
            _REFIT_LENGTH._replace(draws=max(_REFIT_LENGTH.draws, n_draws))
        )
        thinning = 1 if self.length.is_set else _REFIT_THINNING * 2**attempt

        def refit_one(target: Target, frames: jax.Array, key: Array) -> Refit:
            program = StandardProgram(_without_nan(target), frames[0])
            run = partial(self.run_chain, program, length=length, thinning=thinning, is_warm=True)
            trace = jax.vmap(run)(jax.random.split(key, length.chains))
            draws, diagnostics = draws_of_short_chains(target, trace, n_draws, weighs_modes=False)
            diagnostics = _with_centre(diagnostics, trace, short_mixing)
            positions = trace["position"]
            frame = jnp.stack([positions[-1, -1], positions.std(axis=(0, 1))])
            return Refit(next_frames(frames, frame), draws, diagnostics)

        return group.map(refit_one, warm_start, keys)


@compiled(0, 1)
def _full_chain(
    method: KernelMethod, length: ChainLength, readings: Readings, frame: Array, seed: float
) -> Trace:
    program = StandardProgram(_without_nan(target_of(method.prior, readings)), frame)
    trace = method.run_chain(program, keys_from(jnp.asarray(seed)), length, 1, is_warm=False)
    return trace | {"points": jax.vmap(method.prior.density)(trace["position"])}
