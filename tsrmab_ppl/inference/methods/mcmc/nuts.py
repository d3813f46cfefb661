"""NumPyro's NUTS on the collapsed model.

`MCMC.run` compiles on every call. Here one compiled segment of the chain serves every number of
draws, chains and warm-up steps, so a model compiles once per bucket of counts.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np

from ....base.arrays import Array, blocks, float64, stacked
from ....base.checks import check_cells
from ....base.progress import StepCounter
from ....base.threads import in_threads
from ....base.unstable import compiled
from ....model.arms import Arms
from ....model.chains import Rounds
from ....model.drift import Panel
from ....model.history import History
from ....model.likelihood import Readings
from ....model.moves import Moves
from ....priors.beta import BetaPrior, beta_shapes
from ....priors.checked import CheckedPrior
from ....priors.derivatives import nan_gradient
from ...checks.convergence import Diagnostics, blank_diagnostics, diagnose_chains, mixing
from ...checks.mirror_mode import arms_with_mirror
from ...fit import Fit, FitError, fit_from_points
from ...online.refits import BatchedMethod, Refit
from ..adaptive_importance import resampled_arms
from ..interface import FULL_LENGTH, ChainLength, Method
from ..random_keys import keys_from
from ..target import Target, TargetGroup, prior_frame, target_of
from .chain import (
    NO_TUNING,
    Chain,
    Stride,
    Trace,
    Tuning,
    draws_of_short_chains,
    start_tuning,
    take_steps,
    with_fitted_mass,
)

_SEGMENT_STEPS = 64
_FULL_TREE_DEPTH = 10
_STARTING_TRIES = 50
_OPERATIONS_A_FILTER_STEP = 30
_OPERATIONS_AN_ENTRY = 10

# A refit starts from the last one's chain, and so can be short.
_ONE_ARM_REFIT = ChainLength(draws=56, chains=1, warmup=16)
_JOINT_REFIT = ChainLength(draws=80, chains=1, warmup=40)
_ONE_ARM_TREE_DEPTH = 3
"""A group waits for its deepest tree, and one arm's posterior is crossed in a few steps."""
_REFIT_TREE_DEPTH = 7
_REFIT_JUMP_EVERY = 2
_REFIT_GAIN = 0.2
"""The step size is nearly right already, so it is tuned gently."""

_compiled_start_tuning = jax.jit(start_tuning)


class Nuts(BatchedMethod):
    name = "nuts"
    diagnoses = True
    arms_at_once = 16

    @property
    def target_acceptance(self) -> float:
        """Priors other than Beta and Dirichlet may have funnels, which need smaller steps."""
        return 0.85 if self.prior.shapes or self.prior.concentration is not None else 0.95

    def fit(
        self, history: History, rng: np.random.Generator, default: ChainLength = FULL_LENGTH
    ) -> Fit:
        length = self.length.otherwise(default)
        check_cells("the draws", length.chains * length.draws, self.prior.size)
        steps = StepCounter(self.progress, length.chains * (length.warmup + length.draws))
        readings = self.prior.readings_of(history)
        run_chain = partial(_run_chain, self, readings, length, steps)
        trace = stacked(in_threads(run_chain, rng.integers(2**63, size=length.chains)))
        fit = fit_from_points(self.prior, trace.pop("points"), trace)
        fit.diagnostics = diagnose_chains(fit.arms, trace["diverging"], mixing)
        if not self.prior.shapes:  # With them, the chains jump between the modes.
            two_modes = arms_with_mirror(self.prior, fit, history)
            fit.diagnostics = fit.diagnostics._replace(two_modes=two_modes)
        return fit

    def refit_draws(
        self, history: History, n_draws: int, uniform: float, when: str
    ) -> tuple[Arms, Diagnostics | None]:
        """Under `BetaPrior`, try importance sampling first.

        It has the same target, and its cost grows only as the record does. A chain's grows faster,
        since its trajectories lengthen too.
        """
        program = self.prior.program
        if type(program) is BetaPrior and not self.length.is_set:
            rng = np.random.default_rng(int(uniform * 2**53))
            if resampled := resampled_arms(beta_shapes(program), history, n_draws, rng):
                draws, n_effective = resampled
                return draws, blank_diagnostics(history.n_arms)._replace(ess=n_effective)
        return super().refit_draws(history, n_draws, uniform, when)

    def _refit_length(self, n_draws: int) -> ChainLength:
        default = _ONE_ARM_REFIT if self.prior.independent else _JOINT_REFIT
        return self.length.otherwise(default._replace(draws=max(default.draws, n_draws)))

    def cold_start(self) -> Chain:
        chains = self._refit_length(1).chains
        centre, spread = prior_frame(self.unit_prior)[:, None].repeat(chains, axis=1)
        return Chain(centre, spread**2, np.full(chains, 0.5))

    def refit(
        self, group: TargetGroup, warm_start: Chain, keys: Array, attempt: Array, n_draws: int
    ) -> Refit:
        """Three stages: adapt the mass matrix, then the step size, then draw.

        Each retry doubles the steps, by thinning, and halves the rate of rejections.
        """
        draws, chains, warmup = self._refit_length(n_draws)
        tree_depth = _REFIT_TREE_DEPTH
        if self.prior.independent and not self.length.is_set:
            tree_depth = min(self.unit_prior.dimension, _ONE_ARM_TREE_DEPTH)
        thinning = 2**attempt
        first_rejection_rate = 1.05 - self.target_acceptance
        acceptance = 1 - first_rejection_rate / 2**attempt
        steps_by_stage = thinning * np.array([warmup // 2, warmup - warmup // 2, draws])
        is_first_stage_row = np.arange(draws)[:, None] < warmup // 2

        def run_chain(target: Target, chain: Chain, key: Array) -> tuple[Chain, Trace]:
            def run_stage(chain: Chain, stage: Array) -> tuple[Chain, Trace]:
                tuned_toward = jnp.where(stage < 2, acceptance, NO_TUNING)
                stride = Stride(steps_by_stage[stage], tuned_toward, _REFIT_GAIN, thinning)
                tuning = start_tuning(jnp.log(chain.step_size))
                stage_key = jax.random.fold_in(key, stage)
                chain, _, trace = take_steps(
                    target, chain, tuning, stage_key, stride, draws, tree_depth, _REFIT_JUMP_EVERY
                )
                rescaled = with_fitted_mass(chain, trace, is_first_stage_row)
                return jax.tree.map(partial(jnp.where, stage == 0), rescaled, chain), trace

            chain, traces = jax.lax.scan(run_stage, chain, jnp.arange(3))
            return chain, jax.tree.map(itemgetter(-1), traces)

        def refit_one(target: Target, last: Chain, key: Array) -> Refit:
            last, trace = _for_each_chain(
                partial(run_chain, target), last, jax.random.split(key, chains)
            )
            weighs_modes = bool(target.prior.shapes)
            return Refit(last, *draws_of_short_chains(target, trace, n_draws, weighs_modes))

        return group.map(refit_one, warm_start, keys)


def _for_each_chain(
    run: Callable[[Chain, Array], tuple[Chain, Trace]], chains: Chain, keys: Array
) -> tuple[Chain, Trace]:
    """`vmap` is slow to trace through NUTS's nested loops, and one chain has no need of it."""
    if len(keys) > 1:
        return jax.vmap(run)(chains, keys)
    return jax.tree.map(lambda x: x[None], run(*jax.tree.map(itemgetter(0), (chains, keys))))


def nuts_seconds(history: History, method: Method) -> float:
    """A rough forecast for two cores, from timings of the benchmarks."""
    draws, chains, warmup = method.length.otherwise(FULL_LENGTH)
    leapfrog_steps = 6 * history.n_arms**0.25
    gradients = chains * (draws + warmup) * leapfrog_steps
    readings = method.prior.readings_of(history)
    if isinstance(readings, Moves | Rounds):
        n_steps = len(readings.reading) if isinstance(readings, Rounds) else 1
        operations = method.prior.size * (n_steps + _OPERATIONS_AN_ENTRY)
    elif isinstance(readings, Panel):
        operations = readings.reading.size * _OPERATIONS_A_FILTER_STEP
    else:
        filtering = _OPERATIONS_A_FILTER_STEP if method.prior.noisy else 0
        operations = readings.memory.rest.size * (readings.bits + filtering)
    return gradients * operations * 6e-9


@compiled(0)
def _segment(
    prior: CheckedPrior,
    readings: Readings,
    chain: Chain,
    tuning: Tuning,
    seed: float,
    stride: Stride,
) -> tuple[Chain, Tuning, Trace]:
    target = target_of(prior, readings)
    key = keys_from(jnp.asarray(seed))
    chain, tuning, trace = take_steps(
        target, chain, tuning, key, stride, _SEGMENT_STEPS, _FULL_TREE_DEPTH
    )
    return chain, tuning, trace | {"points": jax.vmap(prior.density)(trace["position"])}


@dataclass(frozen=True)
class _Walker:
    """One chain of a full fit."""

    prior: CheckedPrior
    readings: Readings
    rng: np.random.Generator
    steps: StepCounter

    def walk(
        self, chain: Chain, n_steps: int, target_acceptance: float = NO_TUNING
    ) -> tuple[Chain, Trace]:
        """Take any number of steps, a segment at a time."""
        tuning = jax.device_get(_compiled_start_tuning(np.log(2 * chain.step_size)))
        traces = []
        for block in blocks(n_steps, _SEGMENT_STEPS):
            stride = Stride(block.stop - block.start, target_acceptance)
            segment = _segment(self.prior, self.readings, chain, tuning, self.rng.random(), stride)
            chain, tuning, trace = jax.device_get(segment)
            traces.append(trace)
            self.steps.add(block.stop - block.start)
        if target_acceptance != NO_TUNING:
            chain = chain._replace(step_size=np.exp(tuning[1]))
        return chain, jax.tree.map(lambda *rows: np.concatenate(rows)[:n_steps], *traces)

    def start(self) -> Chain:
        dimension = self.prior.dimension
        for _ in range(_STARTING_TRIES):
            chain = Chain(self.rng.uniform(-2, 2, dimension), np.ones(dimension), np.array(0.1))
            _, trace = self.walk(chain, 1)
            if np.isfinite(trace["lp"]).all() and np.isfinite(trace["gradient"]).all():
                return chain
        raise FitError(
            nan_gradient(self.prior)
            or "NUTS found no starting point with a finite density and gradient; "
            "check that the prior gives these data a positive probability"
        )


def _warmup_windows(warmup: int) -> list[int]:
    """Doubling windows that each refit the mass matrix, then one for the step size alone."""
    steps_left = warmup - max(warmup // 5, 20)
    size = 10
    windows = []
    while steps_left >= size:
        has_room_for_next = steps_left >= 3 * size
        windows.append(size if has_room_for_next else steps_left)
        steps_left -= windows[-1]
        size *= 2
    return [*windows, warmup - sum(windows)]


def _run_chain(
    method: Nuts, readings: Readings, length: ChainLength, steps: StepCounter, seed: int
) -> Trace:
    with float64():
        walker = _Walker(method.prior, jax.device_put(readings), np.random.default_rng(seed), steps)
        chain = walker.start()
        *windows, last_window = _warmup_windows(length.warmup)
        for window in windows:
            chain = with_fitted_mass(*walker.walk(chain, window, method.target_acceptance))
        if last_window:
            chain, _ = walker.walk(chain, last_window, method.target_acceptance)
        _, trace = walker.walk(chain, length.draws)
    if not np.isfinite(trace["lp"]).all():
        raise FitError("NUTS reached a point of zero or undefined density; check the prior")
    del trace["position"], trace["gradient"]
    return trace
