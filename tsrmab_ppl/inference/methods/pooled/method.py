"""The method "pooled".

Given the hyperparameters h (the population's means, slopes and variances), arms are independent:

    P(data | h) = product over arms k of the integral of P(data_k | x) Normal(x | h) dx,

where x is the arm's traits, and h sets their mean through its covariates.

1. `arm_integrals` gives each of those integrals, with its slope and curvature.
2. Those make a quadratic approximation to log P(data | h), under which `hyperparameters` draws h
   with its exact prior. Damped, Newton-like steps move the point of expansion to the posterior
   mean.
3. Each draw of the arms' traits follows its own draw of h, by importance resampling.

More draws cure none of these approximations: the quadratic, which is checked at the end; each
arm's 32 or 96 importance points; and the 4 or 12 candidates for each of its draws. The last two are
accurate where an arm's posterior is near to normal in its traits, and are not checked.
"""

from __future__ import annotations

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from ....base.arrays import blocks, bucket, ceil_divide, concatenated
from ....base.progress import StepCounter
from ....base.threads import in_threads
from ....model.arms import Arms
from ....model.counts import counts_of
from ....model.history import History, of_arms
from ....model.likelihood import readings_of
from ....priors.checked import CheckedPrior
from ....priors.hierarchical import Population
from ...checks.convergence import blank_diagnostics
from ...checks.mirror_mode import arms_with_mirror
from ...fit import Fit, FitError, SampledFit, affordable_draws, in_chains
from ..interface import FULL_LENGTH, ChainLength, Method
from .arm_integrals import ArmBlock, ArmIntegrals, standard_points
from .hyperparameters import Quadratic, as_sites, expand, gibbs, split_point

_FEWEST_ARMS = 100
"""With fewer, the likelihood of the variances is far from quadratic."""
_MOST_FOR_NUTS = 400
_MOST_NEWTON_STEPS = 40
_SETTLED = 0.5
"""The search ends when its next step is below this many posterior standard deviations."""
_SAMPLED_ARMS = 4096
"""With many more arms, a sample of about this many finds the neighbourhood first."""
_FIRST_LOG_VARIANCE = 0.7
"""log(1 + variance), for a variance of about 1."""

_FEWEST_SWEEPS = 2000
_BURN_IN = 50
_SEARCH_SWEEPS = 100
_SEARCH_BURN_IN = 20

_TERMS_A_BLOCK = 2**15
_FEW_TERMS = 2**13
"""A problem this small can afford three times the importance points."""
_TERMS_FOR_AVERAGING = 2**19


class Pooled(Method):
    name = "pooled"
    diagnoses = True
    needs = f"a HierarchicalPrior and at least {_FEWEST_ARMS} arms"

    @classmethod
    def accepts(cls, prior: CheckedPrior) -> bool:
        return prior.population is not None and prior.n_arms >= _FEWEST_ARMS

    @classmethod
    def is_default(cls, prior: CheckedPrior) -> bool:
        return prior.n_arms > _MOST_FOR_NUTS

    def fit(
        self, history: History, rng: np.random.Generator, default: ChainLength = FULL_LENGTH
    ) -> Fit:
        population = self.prior.population
        assert population
        draws, chains, _ = self.length.otherwise(default)
        n_draws = chains * min(draws, ceil_divide(affordable_draws(3 * history.n_arms), chains))

        marginal = _MarginalLikelihood(population, history, rng)
        stages = StepCounter(self.progress, 4)
        stages.add()
        quadratic, has_settled = marginal.search()
        stages.add()
        thinning = ceil_divide(_FEWEST_SWEEPS, n_draws)
        sweeps = gibbs(population, quadratic, _BURN_IN + thinning * n_draws, rng)
        points, slope_scales = (values[_BURN_IN::thinning] for values in sweeps)
        arms = marginal.draw_arms(points, rng)
        stages.add()

        latent = as_sites(population, points, slope_scales)
        fit = SampledFit(in_chains(arms, chains), in_chains(latent, chains))
        fit.diagnostics = blank_diagnostics(history.n_arms)._replace(
            two_modes=arms_with_mirror(self.prior, fit, history),
            unsettled=np.array(not (has_settled and marginal.is_close_to(quadratic, points))),
        )
        return fit


class _MarginalLikelihood:
    """log P(data | hyperparameters). A *point* is a value of those, as in `hyperparameters`."""

    def __init__(self, population: Population, history: History, rng: np.random.Generator) -> None:
        self._population = population
        self._n_traits = len(population.traits)
        self._n_arms = history.n_arms
        self._design = np.ones((history.n_arms, 1))
        if population.design:
            self._design = np.c_[self._design, population.design.matrix]

        # A block's memory follows its terms: its readings, or where counts suffice, their entries.
        noisy = "false_good" in population.traits
        arm_of_term = history.readings.arm if noisy else counts_of(history).arm
        terms_per_arm = bucket(int(np.bincount(arm_of_term).max(initial=1)))
        self._n_terms = history.n_arms * terms_per_arm
        widest = min(bucket(history.n_arms), 512)
        width = int(np.clip(_TERMS_A_BLOCK // terms_per_arm, 8, widest))
        n_points = 96 if self._n_terms <= _FEW_TERMS and not noisy else 32
        noise = standard_points(width, n_points, self._n_traits, rng)
        self._blocks = [
            ArmBlock(
                population.traits, arms, readings_of(of_arms(history, arms), noisy, width), noise
            )
            for arms in blocks(history.n_arms, width)
        ]

    def _integrate(
        self, arm_blocks: Sequence[ArmBlock], point: np.ndarray, adapt: bool = True
    ) -> ArmIntegrals:
        coefficients, variance = split_point(point, self._n_traits)

        def integrate(block: ArmBlock) -> ArmIntegrals:
            return block.integrate(self._design[block.arms] @ coefficients.T, variance, adapt)

        integrals = ArmIntegrals(*concatenated(in_threads(integrate, arm_blocks)))
        if not all(np.isfinite(values).all() for values in integrals):
            raise FitError("method 'pooled' could not integrate some arm out; use 'nuts'")
        return integrals

    def search(self) -> tuple[Quadratic, bool]:
        """The quadratic about the posterior mean, and whether the search came to rest there."""
        n_coefficients = self._n_traits * self._design.shape[1]
        point = np.r_[np.zeros(n_coefficients), np.full(self._n_traits, _FIRST_LOG_VARIANCE)]
        stride = self._n_arms // _SAMPLED_ARMS
        if stride > 1:
            point, _, _ = self._newton(self._blocks[::stride], point)
        _, quadratic, has_settled = self._newton(self._blocks, point)
        return self._averaged(quadratic), has_settled

    def _newton(
        self, arm_blocks: Sequence[ArmBlock], point: np.ndarray
    ) -> tuple[np.ndarray, Quadratic, bool]:
        """Expand at the point, find the posterior mean under that quadratic, and move toward it."""
        design = np.concatenate([self._design[block.arms] for block in arm_blocks])
        for _ in range(2):  # The arms' proposals adapt at each integration.
            self._integrate(arm_blocks, point)
        last_step = np.zeros_like(point)
        damping = 1.0
        for _ in range(_MOST_NEWTON_STEPS):
            quadratic = expand(point, design, self._integrate(arm_blocks, point))
            # The same random numbers each time let the search settle.
            draws = self._draws_under(quadratic, _SEARCH_SWEEPS, seed=0)
            goal = draws.mean(axis=0)
            step = (goal - point) / draws.std(axis=0).clip(1e-9)
            if np.abs(step).max() < _SETTLED:
                return point, quadratic, True
            has_turned_back = step @ last_step < 0
            damping = damping / 2 if has_turned_back else min(1.5 * damping, 1)
            point = self._toward(point, goal, design, damping)
            last_step = step
        return point, quadratic, False

    def _draws_under(self, quadratic: Quadratic, n_sweeps: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        points, _ = gibbs(self._population, quadratic, _SEARCH_BURN_IN + n_sweeps, rng)
        return points[_SEARCH_BURN_IN:]

    def _toward(
        self, point: np.ndarray, goal: np.ndarray, design: np.ndarray, damping: float
    ) -> np.ndarray:
        """A step that moves the arms' means by 1 at most, and a variance about threefold."""
        step = goal - point
        coefficient_step, _ = split_point(step, self._n_traits)
        mean_moves = np.sqrt(((design @ coefficient_step.T) ** 2).mean(axis=0))
        log_variance, log_variance_step = point[-self._n_traits :], step[-self._n_traits :]
        allowed = np.where(log_variance_step > 0, 2, 0.7) * (log_variance + 0.05).clip(max=1)
        return point + step * damping / max(1, *mean_moves, *np.abs(log_variance_step) / allowed)

    def _averaged(self, quadratic: Quadratic) -> Quadratic:
        """Take the slope and curvature as averages over the posterior, not at its mean.

        With few arms, those at the mean alone make the variances too small. With many it matters
        little, and would cost much.
        """
        fewest_points = 8 if self._n_arms <= _SAMPLED_ARMS else 0
        n_points = min(96, max(_TERMS_FOR_AVERAGING // self._n_terms, fewest_points))
        if n_points < 4:
            return quadratic
        thinning = 5
        for seed, share in enumerate((1, 1, 0.5)):  # The last pass averages with the one before.
            expansions = [
                expand(point, self._design, self._integrate(self._blocks, point, adapt=False))
                for point in self._draws_under(quadratic, thinning * n_points, seed)[::thinning]
            ]
            means = (np.mean(part, axis=0) for part in zip(*expansions, strict=True))
            quadratic = Quadratic(
                *(old + share * (new - old) for old, new in zip(quadratic, means, strict=True))
            )
        return quadratic

    def is_close_to(self, quadratic: Quadratic, points: np.ndarray) -> bool:
        """Whether the quadratic follows the real log likelihood, at some of the draws."""
        n_checks = 8 if self._n_arms <= _SAMPLED_ARMS else 3
        errors = [
            self._integrate(self._blocks, point, adapt=False).log_evidence.sum() - quadratic(point)
            for point in points[:: len(points) // n_checks + 1]
        ]
        # Over the posterior the log likelihood itself varies by sqrt(dimension / 2), and the error
        # must be well below that. The 2 allows for the noise of the importance sampling.
        return bool(np.std(errors) < 2 + np.sqrt(points.shape[1]) / 2)

    def draw_arms(
        self, points: Float[np.ndarray, "draw coordinate"], rng: np.random.Generator
    ) -> Arms:
        """One draw of every arm for each point."""
        coefficients, variances = split_point(points, self._n_traits)

        def draw_block(job: tuple[ArmBlock, int]) -> Arms:
            block, seed = job
            means = np.tensordot(self._design[block.arms], coefficients, (1, 2))
            return block.sample(means, variances, seed)

        seeds = rng.integers(2**63, size=len(self._blocks))
        parts = in_threads(draw_block, zip(self._blocks, seeds, strict=True))
        return jax.tree.map(lambda *values: np.concatenate(values, axis=1), *parts)
