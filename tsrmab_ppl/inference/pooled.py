"""`HierarchicalPrior` for many arms: integrate each arm out, and fit what they share.

Given the population, the arms are independent. Newton's method finds the population's posterior,
and each draw of the arms follows its own draw of the population.
"""

from collections.abc import Sequence

import jax
import numpy as np

from ..model.arms import apply
from ..model.arrays import Array, blocks, bucket, in_threads
from ..model.gaps import counts_of
from ..model.history import History, of_arms
from ..model.likelihood import trials_of
from ..model.model import Model
from ..model.population import Population
from ..model.rules import Rules
from .diagnostics import no_findings
from .fit import Fit, FitError, SampledFit, draws_for
from .integrals import Block, Integrals, standard_points
from .method import FULL, Length, Method, Online
from .modes import two_mode_arms
from .recorded import Recorded
from .shared import Quadratic, expand, gibbs

_LEAST_ARMS, _MOST_FOR_NUTS = 100, 400
_MOST_STEPS, _FIRST_ARMS = 40, 4096


class Pooled(Method):
    name, needs = "pooled", f"a HierarchicalPrior and at least {_LEAST_ARMS} arms"

    @staticmethod
    def accepts(model: Model) -> bool:
        return model.population is not None and model.n_arms >= _LEAST_ARMS

    @staticmethod
    def is_default(model: Model) -> bool:
        return model.n_arms > _MOST_FOR_NUTS

    def online(self, rules: Rules, n: int, rounds: int) -> Online:
        return Recorded(self, rules, n)

    def fit(self, history: History, rng: np.random.Generator, default: Length = FULL) -> Fit:
        assert self.model.population
        draws, chains, _ = self.length.otherwise(default)
        draws = min(draws, -(-draws_for(3 * history.n_arms) // chains))
        problem = _Problem(self.model.population, history, rng)
        likelihood, settled = problem.search()
        thinning = -(-2000 // (chains * draws))
        found = gibbs(problem.population, likelihood, 50 + thinning * chains * draws, rng)
        points, scales = (x[50::thinning] for x in found)
        arms = problem.arms(points, rng)
        latent = {
            name: x.reshape(chains, draws, *x.shape[1:])
            for name, x in problem.sites(points, scales).items()
        }
        fit = SampledFit(apply(lambda x: x.reshape(chains, draws, -1), arms), latent, {})
        fit.diagnostics = no_findings(history.n_arms)._replace(
            two_modes=two_mode_arms(self.model, fit, history),
            unsettled=np.array(not (settled and problem.agrees(likelihood, points))),
        )
        return fit


class _Problem:
    def __init__(self, population: Population, history: History, rng: np.random.Generator) -> None:
        self.population, self._traits = population, len(population.traits)
        self._design = np.ones((history.n_arms, 1))
        if population.design:
            self._design = np.c_[self._design, population.design.matrix]
        noisy = "false_good" in population.traits
        # A block's memory follows its terms: its readings, or where counts suffice, their kinds.
        arm = history.readings.arm if noisy else counts_of(history).arm
        terms = bucket(int(np.bincount(arm).max(initial=1)))
        width = int(np.clip(2**15 // terms, 8, min(bucket(history.n_arms), 512)))
        self._terms = history.n_arms * terms
        few = self._terms <= 2**13 and not noisy
        points = standard_points(width, 96 if few else 32, self._traits, rng)
        self._blocks = [
            Block(population.traits, arms, trials_of(of_arms(history, arms), noisy, width), points)
            for arms in blocks(history.n_arms, width)
        ]

    def _split(self, points: Array) -> tuple[Array, Array]:
        """The regressions, shaped (..., trait, 1 + term), and the variances."""
        weights = points[..., : -self._traits].reshape(*points.shape[:-1], self._traits, -1)
        return weights, np.expm1(points[..., -self._traits :])

    def _integrate(self, some: Sequence[Block], point: Array, adapt: bool = True) -> Integrals:
        weights, variance = self._split(point)
        parts = in_threads(
            lambda block: block.integrate(self._design[block.arms] @ weights.T, variance, adapt),
            some,
        )
        found = Integrals(*map(np.concatenate, zip(*parts, strict=True)))
        if not all(np.isfinite(x).all() for x in found):
            raise FitError("method 'pooled' could not integrate some arm out; use 'nuts'")
        return found

    def search(self) -> tuple[Quadratic, bool]:
        """The likelihood about the posterior mean, and whether the search came to rest there.

        A sample of the blocks finds the neighbourhood, so that all need only a few steps.
        """
        point = np.r_[np.zeros(self._traits * self._design.shape[1]), np.full(self._traits, 0.7)]
        for stride in dict.fromkeys([max(len(self._design) // _FIRST_ARMS, 1), 1]):
            some, last, damping = self._blocks[::stride], 0 * point, 1.0
            design = np.concatenate([self._design[block.arms] for block in some])
            for _ in range(2):
                self._integrate(some, point)
            for _ in range(_MOST_STEPS):
                likelihood = expand(point, design, *self._integrate(some, point)[1:])
                # The same random numbers each time let the search settle.
                draws = gibbs(self.population, likelihood, 120, np.random.default_rng(0))[0][20:]
                step = (draws.mean(axis=0) - point) / draws.std(axis=0).clip(1e-9)
                if settled := np.abs(step).max() < 0.5:
                    break
                damping = damping / 2 if step @ last < 0 else min(1.5 * damping, 1)
                point, last = self._toward(point, draws.mean(axis=0), design, damping), step
        return self._averaged(likelihood), settled

    def _averaged(self, likelihood: Quadratic) -> Quadratic:
        """Take the slope and curvature over the posterior, not at its mean.

        With few arms, those at the mean alone make the variances too small.
        """
        n = min(96, max(2**19 // self._terms, 8 * (len(self._design) <= _FIRST_ARMS)))
        for seed, share in enumerate((1, 1, 0.5) if n >= 4 else ()):
            draws = gibbs(self.population, likelihood, 20 + 5 * n, np.random.default_rng(seed))[0]
            each = [
                expand(x, self._design, *self._integrate(self._blocks, x, adapt=False)[1:])
                for x in draws[20::5]
            ]
            found = (np.mean(part, axis=0) for part in zip(*each, strict=True))
            likelihood = Quadratic(
                *(old + share * (new - old) for old, new in zip(likelihood, found, strict=True))
            )
        return likelihood

    def _toward(self, point: Array, goal: Array, design: Array, share: float) -> Array:
        """A step that moves the arms' means by 1 at most, and a variance about threefold."""
        shift, more = self._split(goal - point)[0], (goal - point)[-self._traits :]
        moves = np.sqrt(((design @ shift.T) ** 2).mean(axis=0))
        reach = np.where(more > 0, 2, 0.7) * (point[-self._traits :] + 0.05).clip(max=1)
        return point + (goal - point) * share / max(1, *moves, *np.abs(more) / reach)

    def agrees(self, likelihood: Quadratic, points: Array) -> bool:
        """Whether the quadratic is near the real log likelihood, at some of the draws."""
        some = points[:: len(points) // (8 if len(self._design) <= _FIRST_ARMS else 3) + 1]
        errors = [
            self._integrate(self._blocks, x, adapt=False).log_evidence.sum() - likelihood(x)
            for x in some
        ]
        return bool(np.std(errors) < 2 + np.sqrt(points.shape[1]) / 2)

    def arms(self, points: Array, rng: np.random.Generator) -> Array:
        weights, variances = self._split(points)

        def sample(job: tuple[Block, int]) -> Array:
            means = np.tensordot(self._design[job[0].arms], weights, (1, 2))
            return job[0].sample(means, variances, job[1])

        seeds = rng.integers(2**63, size=len(self._blocks))
        parts = in_threads(sample, zip(self._blocks, seeds, strict=True))
        return jax.tree.map(lambda *x: np.concatenate(x, axis=1), *parts)

    def sites(self, points: Array, scales: Array) -> dict[str, Array]:
        """The draws under the names that the prior's program gives them."""
        weights, variances = self._split(points)
        found = self.population.slopes(weights[..., 1:])
        for j, name in enumerate(self.population.traits):
            found |= {f"{name}_loc": weights[:, j, 0], f"{name}_scale": np.sqrt(variances[:, j])}
        return found | ({"slope_scale": scales} if scales.size else {})
