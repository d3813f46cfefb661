"""The hyperparameters' likelihood, with the arms integrated out; and the search for its bulk."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import numpy as np

from ....base.arrays import blocks, bucket, ceil_divide, concatenated
from ....base.threads import in_threads
from ....model.arms import Arms
from ....model.counts import counts_of
from ....model.drift import panel_of
from ....model.history import History, of_arms, of_chosen_arms
from ....priors.checked import CheckedPrior
from ....priors.hierarchical import under_trend
from ....priors.trend import drift_of
from ...fit import FitError
from .arm_integrals import ArmBlock, ArmIntegrals, standard_points
from .hyperparameters import Quadratic, Sweeps, expand, gibbs, split_point
from .trend_information import TrendInformation, trend_information

_MOST_NEWTON_STEPS = 40
"""A step moves a mean by up to 1 on the logit scale, so this is ample. Past it, the fit warns."""
_SETTLED = 0.5
"""The search ends when its next step is below this many posterior standard deviations."""
_SAMPLED_ARMS = 4096
"""With many more arms, a sample of about this many finds the neighbourhood first."""
_FIRST_LOG_VARIANCE = 0.7
"""log(1 + variance), for a variance of about 1."""

_MOST_RISE = 2.0
_MOST_FALL = 0.7
"""In one step, as shares of log(1 + variance). A small variance then changes at most threefold
either way, which is as far as the arms' proposals can follow."""
_REACH_FROM_ZERO = 0.05
"""Added to log(1 + variance) for those limits, so that a variance near 0 can still grow."""
_RECOVERY = 1.5
"""A step that turns back halves the damping. Others restore it more slowly, so that swings die."""
_SEARCH_SWEEPS = 100
"""They give the mean to about a fifth of a standard deviation, well inside `_SETTLED`."""
_SEARCH_BURN_IN = 20
"""The sweeps start at the last point, which is near."""

_CHECKED_DRAWS = 16
"""Each costs two integrations of every arm. These catch a doubled curvature."""
_CHECKED_DRAWS_OF_MANY = 3
"""With very many arms an evaluation is dear, and the likelihood is all but quadratic."""
_MOST_CURVATURE_RATIO = 1.5
"""Beyond it, standard deviations are off by more than a fifth."""
_MOST_SLOPE_ERROR = 1.0
"""Beyond it, the quadratic's error varies over the posterior as much as the quadratic does."""

_TERMS_A_BLOCK = 2**15
"""With their points, so many terms of the likelihood fit a processor's cache."""
_FILTER_STEPS_A_BLOCK = 2**13
"""With drift. The gradient keeps every step, and a larger block is slow to allocate."""
_MOST_ARMS_A_BLOCK = 512
"""So that a programme of a thousand members still has a block for each core."""
_IMPORTANCE_POINTS = 32
"""For each arm. They sample only how far its likelihood is from Gaussian, so few suffice."""
_FEW_TERMS = 2**13
"""A problem this small can afford three times the importance points."""
_TERMS_FOR_AVERAGING = 2**19
"""The budget of `_averaged`, in terms of the likelihood for each of its passes."""
_FEWEST_AVERAGED = 8
_MOST_AVERAGED = 96
"""Draws in that average. With under half the fewest, its noise would exceed the bias that it cures;
with the most, that noise is a tenth of a standard deviation."""
_THINNING = 5
"""Successive sweeps are correlated, and cost far less than an expansion does."""
_COST_OF_A_ROUND = 3
"""With drift, a step of the filter costs about as much as this many terms from counts."""
_ARMS_FOR_TREND = 2048
"""The information on a trend is scaled up from a sample of at most this many arms."""


def _require_finite(*results: np.ndarray) -> None:
    if not all(np.isfinite(values).all() for values in results):
        raise FitError("method 'pooled' could not integrate some arm out; use 'nuts'")


class MarginalLikelihood:
    """log P(data | hyperparameters). A *point* is a value of those, as in `hyperparameters`."""

    def __init__(self, prior: CheckedPrior, history: History, rng: np.random.Generator) -> None:
        population = prior.population
        assert population
        self._population = population
        self._history = history
        self._n_traits = len(population.traits)
        self._n_components = len(population.components)
        self._on_trend: TrendInformation | None = None
        self._n_arms = history.n_arms
        self._design = population.design_matrix(history.n_arms)

        # A block's memory follows its terms: rounds, readings, or the entries of its counts.
        arm_of_term = history.readings.arm if prior.noisy else counts_of(history).arm
        terms_per_arm = bucket(population.n_rounds or int(np.bincount(arm_of_term).max(initial=1)))
        self._n_terms = history.n_arms * terms_per_arm
        widest = min(bucket(history.n_arms), _MOST_ARMS_A_BLOCK)
        terms_a_block = _FILTER_STEPS_A_BLOCK if population.n_rounds else _TERMS_A_BLOCK
        width = int(np.clip(terms_a_block // terms_per_arm, 8, widest))
        is_small = self._n_terms <= _FEW_TERMS and not prior.noisy
        n_points = 3 * _IMPORTANCE_POINTS if is_small else _IMPORTANCE_POINTS
        self._width = width
        noise = standard_points(width, n_points, self._n_traits, rng)
        self._blocks = [
            ArmBlock(
                population.traits, arms, prior.readings_of(of_arms(history, arms), width), noise
            )
            for arms in blocks(history.n_arms, width)
        ]

    def _population_of(
        self, block: ArmBlock, point: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arms' means, their covariance and the trend."""
        parts = split_point(self._population, point)
        covariance = np.asarray(self._population.covariance(parts.variances))
        return self._design[block.arms] @ parts.coefficients.T, covariance, parts.trend

    def _integrate(
        self, arm_blocks: Sequence[ArmBlock], point: np.ndarray, adapt: bool = True
    ) -> ArmIntegrals:
        def integrate(block: ArmBlock) -> ArmIntegrals:
            return block.integrate(*self._population_of(block, point), adapt)

        integrals = ArmIntegrals(*concatenated(in_threads(integrate, arm_blocks)))
        _require_finite(*integrals)
        return integrals

    def log_likelihood(self, point: np.ndarray) -> float:
        def of_block(block: ArmBlock) -> float:
            return block.log_evidence(*self._population_of(block, point)).sum()

        total = np.sum(in_threads(of_block, self._blocks))
        _require_finite(total)
        return float(total)

    def _information_on_trend(
        self, arms: np.ndarray, point: np.ndarray, integrals: ArmIntegrals
    ) -> TrendInformation:
        """In these `arms`, to which the `integrals` belong."""
        parts = split_point(self._population, point)
        covariance = np.asarray(self._population.covariance(parts.variances))
        sampled = np.arange(0, len(arms), ceil_divide(len(arms), _ARMS_FOR_TREND))
        sample = of_chosen_arms(self._history, arms[sampled])
        panels = [
            panel_of(of_arms(sample, block), self._width)
            for block in blocks(len(sampled), self._width)
        ]
        means = self._design[arms[sampled]] @ parts.coefficients.T
        posterior_means = means + integrals.score[sampled] @ covariance
        as_shift, residual = trend_information(
            self._population.traits, panels, posterior_means, parts.trend, covariance
        )
        return TrendInformation(as_shift, residual * len(arms) / len(sampled))

    def search(self) -> tuple[Quadratic, bool]:
        """The quadratic about the posterior mean, and whether the search came to rest there."""
        n_linear = self._n_traits * self._design.shape[1] + self._population.n_rounds
        point = np.r_[np.zeros(n_linear), np.full(self._n_components, _FIRST_LOG_VARIANCE)]
        stride = self._n_arms // _SAMPLED_ARMS
        if stride > 1:
            point, _, _ = self._newton(self._blocks[::stride], point)
        _, quadratic, has_settled = self._newton(self._blocks, point)
        return self._averaged(quadratic), has_settled

    def _newton(
        self, arm_blocks: Sequence[ArmBlock], point: np.ndarray
    ) -> tuple[np.ndarray, Quadratic, bool]:
        """Expand at the point, find the posterior mean under that quadratic, and move toward it."""
        arms = np.r_[*(block.arms for block in arm_blocks)]
        design = self._design[arms]
        for _ in range(2):  # The arms' proposals adapt at each integration.
            self._integrate(arm_blocks, point)
        last_step = np.zeros_like(point)
        damping = 1.0
        for _ in range(_MOST_NEWTON_STEPS):
            integrals = self._integrate(arm_blocks, point)
            if self._population.n_rounds:
                self._on_trend = self._information_on_trend(arms, point, integrals)
            quadratic = expand(self._population, point, design, integrals, self._on_trend)
            # The same random numbers each time let the search settle.
            draws = self._draws_under(quadratic, _SEARCH_SWEEPS, seed=0)
            goal = draws.mean(axis=0)
            step = (goal - point) / draws.std(axis=0).clip(1e-9)
            if np.abs(step).max() < _SETTLED:
                return point, quadratic, True
            has_turned_back = step @ last_step < 0
            damping = damping / 2 if has_turned_back else min(_RECOVERY * damping, 1)
            point = self._toward(point, goal, design, damping)
            last_step = step
        return point, quadratic, False

    def _draws_under(self, quadratic: Quadratic, n_sweeps: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        sweeps = gibbs(self._population, quadratic, _SEARCH_BURN_IN + n_sweeps, rng)
        return sweeps.points[_SEARCH_BURN_IN:]

    def _toward(
        self, point: np.ndarray, goal: np.ndarray, design: np.ndarray, damping: float
    ) -> np.ndarray:
        """A step that moves the arms' means by 1 at most, and a variance about threefold."""
        step = goal - point
        moves = split_point(self._population, step)
        mean_moves = np.sqrt(((design @ moves.coefficients.T) ** 2).mean(axis=0))
        mean_moves = np.r_[mean_moves, np.abs(moves.trend).max(initial=0)]
        log_variance = point[-self._n_components :]
        log_variance_step = step[-self._n_components :]
        reach = (log_variance + _REACH_FROM_ZERO).clip(max=1)
        allowed = reach * np.where(log_variance_step > 0, _MOST_RISE, _MOST_FALL)
        excess = max(1, *mean_moves, *np.abs(log_variance_step) / allowed)
        return point + step * damping / excess

    def _averaged(self, quadratic: Quadratic) -> Quadratic:
        """Take the slope and curvature as averages over the posterior, not at its mean.

        With few arms, those at the mean alone make the variances too small. With many it matters
        little, and would cost much.
        """
        cost = self._n_terms * (_COST_OF_A_ROUND if self._population.n_rounds else 1)
        fewest_points = _FEWEST_AVERAGED if self._n_arms <= _SAMPLED_ARMS else 0
        n_points = min(_MOST_AVERAGED, max(_TERMS_FOR_AVERAGING // cost, fewest_points))
        if n_points < _FEWEST_AVERAGED // 2:
            return quadratic
        for seed, share in enumerate((1, 1, 0.5)):  # The last pass averages with the one before.
            points = self._draws_under(quadratic, _THINNING * n_points, seed)[::_THINNING]
            expansions = [self._expansion_at(point) for point in points]
            means = (np.mean(part, axis=0) for part in zip(*expansions, strict=True))
            quadratic = Quadratic(
                *(old + share * (new - old) for old, new in zip(quadratic, means, strict=True))
            )
        return quadratic

    def _expansion_at(self, point: np.ndarray) -> Quadratic:
        integrals = self._integrate(self._blocks, point, adapt=False)
        return expand(self._population, point, self._design, integrals, self._on_trend)

    def is_close_to(self, quadratic: Quadratic, points: np.ndarray) -> bool:
        """Whether the quadratic follows the real log likelihood, between some of its own draws."""
        curvature_ratio, slope_error = self.departure_from(quadratic, points)
        is_as_curved = 1 / _MOST_CURVATURE_RATIO < curvature_ratio < _MOST_CURVATURE_RATIO
        return is_as_curved and slope_error < _MOST_SLOPE_ERROR

    def departure_from(self, quadratic: Quadratic, points: np.ndarray) -> tuple[float, float]:
        """How the real log likelihood l differs from the quadratic q, over pairs of draws a and b.

        The first result is the ratio of their curvatures, 2 f((a + b) / 2) - f(a) - f(b) for f = l
        and f = q. If it is c, the fit's standard deviations are about sqrt(c) times the true ones.
        The second is the spread of l - q over the draws, beside the spread of q itself. It is
        large if the quadratic has its peak in the wrong place.
        """
        n_draws = _CHECKED_DRAWS if self._n_arms <= _SAMPLED_ARMS else _CHECKED_DRAWS_OF_MANY
        draws = points[np.linspace(0, len(points) - 1, min(n_draws, len(points))).astype(int)]
        midpoints = (draws[1:] + draws[:-1]) / 2

        def at_draws_and_curvature(f: Callable[[np.ndarray], float]) -> tuple[np.ndarray, float]:
            values = np.array([f(draw) for draw in draws])
            at_midpoints = np.array([f(midpoint) for midpoint in midpoints])
            return values, np.sum(2 * at_midpoints - values[1:] - values[:-1])

        real, real_curvature = at_draws_and_curvature(self.log_likelihood)
        assumed, assumed_curvature = at_draws_and_curvature(quadratic.__call__)
        # Over a normal posterior, the log density varies by sqrt(dimension / 2).
        usual_spread = np.sqrt(points.shape[1] / 2)
        slope_error = np.std(real - assumed) / usual_spread
        return float(real_curvature / assumed_curvature), float(slope_error)

    def draw_arms(self, sweeps: Sweeps, rng: np.random.Generator) -> Arms:
        """One draw of every arm for each sweep."""
        parts = split_point(self._population, sweeps.points)
        covariances = np.asarray(self._population.covariance(parts.variances))
        trends = parts.trend

        def draw_block(job: tuple[ArmBlock, int]) -> Arms:
            block, seed = job
            means = np.tensordot(self._design[block.arms], parts.coefficients, (1, 2))
            return block.sample(means, covariances, trends, seed)

        seeds = rng.integers(2**63, size=len(self._blocks))
        by_block = in_threads(draw_block, zip(self._blocks, seeds, strict=True))
        arms = jax.tree.map(lambda *values: np.concatenate(values, axis=1), *by_block)
        if not trends.size:
            return arms
        return under_trend(arms, drift_of(trends, sweeps.drift_scales, sweeps.shocks))
