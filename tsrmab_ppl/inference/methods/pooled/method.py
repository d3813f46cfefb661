"""The method "pooled".

Given the hyperparameters h (the population's means, slopes and variances, and any trend), arms are
independent:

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

import numpy as np

from ....base.arrays import ceil_divide
from ....base.progress import StepCounter
from ....model.history import History, is_given
from ....priors.checked import CheckedPrior
from ...checks.convergence import blank_diagnostics
from ...checks.mirror_mode import arms_with_mirror
from ...fit import Fit, SampledFit, affordable_draws, in_chains
from ..interface import FULL_LENGTH, ChainLength, Method
from .hyperparameters import as_sites, gibbs
from .marginal import MarginalLikelihood

_FEWEST_ARMS = 100
"""With fewer, the likelihood of the variances is far from quadratic."""
_MOST_TRAITS = 16
"""An arm has 16 pairs of importance points, which must span its traits."""
_MOST_FOR_NUTS = 400
"""Up to here NUTS takes minutes at most, and has no approximation."""
_FEWEST_SWEEPS = 2000
"""They cost little beside the arms, so they are thinned to nearly independent draws."""
_BURN_IN = 50
"""The sweeps start at the posterior mean, so only the scales need to settle."""


class Pooled(Method):
    name = "pooled"
    diagnoses = True
    needs = (
        f"a HierarchicalPrior and at least {_FEWEST_ARMS} arms, with up to {_MOST_TRAITS} "
        "parameters each"
    )

    @classmethod
    def accepts(cls, prior: CheckedPrior) -> bool:
        if prior.population is None or len(prior.population.traits) > _MOST_TRAITS:
            return False
        return prior.n_arms >= _FEWEST_ARMS

    @classmethod
    def is_default(cls, prior: CheckedPrior) -> bool:
        return prior.n_arms > _MOST_FOR_NUTS or prior.drifts

    def fit(
        self, history: History, rng: np.random.Generator, default: ChainLength = FULL_LENGTH
    ) -> Fit:
        population = self.prior.population
        assert population
        draws, chains, _ = self.length.otherwise(default)
        n_draws = chains * min(draws, ceil_divide(affordable_draws(3 * history.n_arms), chains))

        marginal = MarginalLikelihood(self.prior, history, rng)
        stages = StepCounter(self.progress, 4)
        stages.add()
        quadratic, has_settled = marginal.search()
        stages.add()
        thinning = ceil_divide(_FEWEST_SWEEPS, n_draws)
        sweeps = gibbs(population, quadratic, _BURN_IN + thinning * n_draws, rng)
        sweeps = sweeps.take(slice(_BURN_IN, None, thinning))
        arms = marginal.draw_arms(sweeps, rng)
        stages.add()

        latent = as_sites(population, sweeps)
        fit = SampledFit(in_chains(arms, chains), in_chains(latent, chains))
        two_modes = arms_with_mirror(self.prior, fit, history)
        fit.diagnostics = blank_diagnostics(history.n_arms)._replace(
            two_modes=two_modes,
            unsettled=np.array(
                not (has_settled and marginal.is_close_to(quadratic, sweeps.points))
            ),
        )
        if (n_informative := _n_informative_arms(history)) < _FEWEST_ARMS:
            fit.doubt = (
                f"Method 'pooled' needs {_FEWEST_ARMS} arms with readings to learn from, and this "
                f"log has {n_informative:,}. Its intervals may be too narrow: use 'nuts'."
            )
        return fit

    @classmethod
    def suits(cls, history: History) -> bool:
        return history.n_arms > _MOST_FOR_NUTS or _n_informative_arms(history) >= _FEWEST_ARMS


def _n_informative_arms(history: History) -> int:
    return len(np.unique(history.readings.arm[~is_given(history)]))
