"""How far a guide is from the posterior, by importance sampling.

Weighted by w = posterior / guide, a guide's draws estimate the posterior's own moments. If those
differ from the unweighted ones, or if a few draws take all the weight, the guide is poor. The
weights cannot show what the guide never draws, so the true errors are somewhat larger.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float
from scipy import special

from ...base.arrays import Array
from ...base.checks import some
from ...base.labels import Labels
from ...model.arms import Parameters, quantities_of
from ...priors.checked import CheckedPrior
from ..fit import affordable_draws

_CHECKED_DRAWS = 4000
_LEAST_EFFECTIVE_SHARE = 0.25
_MOST_MEAN_SHIFT = 0.05
_MOST_SD_ERROR = 0.035
"""As shares of a posterior standard deviation. Each is three Monte Carlo errors of 4,000 draws."""
_CLEAR_OF_NOISE = 3
"""Standard errors of the correction."""

_ADVICE = "Use a richer guide, or 'nuts'."


def n_draws_to_check(prior: CheckedPrior) -> int:
    return affordable_draws(prior.size, _CHECKED_DRAWS)


def doubt_on_guide(draws: Parameters, log_weights: Float[Array, " draw"], labels: Labels) -> str:
    """What is wrong with a guide's independent draws, shaped (draw, arm); empty if nothing."""
    values = quantities_of(draws).swapaxes(1, 2)  # (draw, quantity, arm)
    if not np.ptp(values, axis=0).any():
        return f"The guide is a single point, so it shows no uncertainty. {_ADVICE}"
    weights = special.softmax(np.nan_to_num(log_weights, nan=-np.inf))
    n_effective = 1 / (weights**2).sum()
    if not n_effective >= _LEAST_EFFECTIVE_SHARE * len(weights):
        return (
            "The guide is far from the posterior: importance weights leave only "
            f"{n_effective / len(weights):.0%} of its draws effective. {_ADVICE}"
        )
    mean = np.tensordot(weights, values, 1)
    sd = np.sqrt(np.tensordot(weights, (values - mean) ** 2, 1))
    is_free = np.ptp(values, axis=0) > 1e-12
    sd = np.where(is_free, sd, np.inf)
    mean_shift = np.abs(values.mean(axis=0) - mean) / sd
    sd_error = np.where(is_free, np.abs(values.std(axis=0) / sd - 1), 0)
    noise = _CLEAR_OF_NOISE * np.sqrt(max(1 / n_effective - 1 / len(weights), 0))
    is_off = (mean_shift > max(_MOST_MEAN_SHIFT, noise)) | (sd_error > max(_MOST_SD_ERROR, noise))
    if not is_off.any():
        return ""
    arms = some([labels[k] for k in np.flatnonzero(is_off.any(axis=0)).tolist()])
    return (
        f"The guide misses the posterior of arm {arms}: by importance sampling, a mean is off "
        f"by {mean_shift.max():.2f} standard deviations, and a standard deviation by "
        f"{sd_error.max():.0%}. {_ADVICE}"
    )
