"""Whether a set of draws can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from ..model.arms import parameters
from ..model.arrays import Array, blocks
from ..model.checks import some
from .fit import SampledFit


class Standard(NamedTuple):
    r_hat: float
    ess: float


FOR_ESTIMATES = Standard(r_hat=1.05, ess=100)
# A learner needs one fair draw, and R-hat itself is noisy on its short chains.
FOR_ONE_DRAW = Standard(r_hat=1.25, ess=12)


@dataclass(frozen=True)
class Diagnostics:
    """`r_hat` and `ess` are each arm's worst over its parameters; NaN for independent draws."""

    divergences: int
    r_hat: Array
    ess: Array
    two_modes: Array
    """The arms with a second mode that the method cannot weigh."""
    settled: bool = True

    def converged(self, standard: Standard) -> bool:
        return not (self.divergences or len(self._unmixed(standard)))

    def _unmixed(self, standard: Standard) -> Array:
        return np.flatnonzero((self.r_hat > standard.r_hat) | (self.ess < standard.ess))

    def problem(self, standard: Standard, labels: Sequence[Any]) -> str:
        """What is wrong and what to try; empty if nothing is."""
        found = []
        if len(unmixed := self._unmixed(standard)):
            found.append(
                f"The chains have not mixed for arm {some([labels[k] for k in unmixed])} (R-hat up "
                f"to {self.r_hat.max():.2f}, ESS down to {self.ess.min():.0f}): raise warmup and "
                "draws."
            )
        if self.divergences:
            worst = [labels[k] for k in np.argsort(self.ess)[:3]]
            found.append(
                f"NUTS diverged in {self.divergences} of its steps (ESS is lowest for arm "
                f"{some(worst)}): raise warmup, or give the prior a smooth, non-centred form."
            )
        if not self.settled:
            found.append(
                "The search for the best Gaussian had not come to rest: use 'nuts', or centre and "
                "scale the prior's sites."
            )
        if len(self.two_modes):
            found.append(
                f"The posterior of arm {some([labels[k] for k in self.two_modes])} has two modes, "
                "because pulls at even gaps hide the sign of p11 - p01, and this method cannot "
                "weigh them: use BetaPrior with 'nuts' or 'quadrature', or a prior that fixes "
                "the sign."
            )
        return " ".join(found)


def mixing(draws: Array) -> tuple[Array, Array]:
    """Split R-hat and effective sample size of draws shaped (chain, draw, arm)."""
    r_hat, ess = np.empty((2, draws.shape[-1]))
    total = draws.shape[0] * draws.shape[1]
    for block in blocks(draws.shape[-1], 256):
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat[block] = split_gelman_rubin(draws[..., block])
            ess[block] = effective_sample_size(draws[..., block])
    # Antithetic chains can push the estimate past all bounds, and through to negative values.
    ceiling = total * max(np.log10(total), 1)
    return r_hat, np.where(ess < 0, ceiling, np.minimum(ess, ceiling))


def diagnose(fit: SampledFit, two_modes: Array) -> Diagnostics:
    if not fit.statistics:
        blank = np.full(fit.arms.n_arms, np.nan)
        return Diagnostics(0, blank, blank, two_modes, fit.settled)
    values = np.stack(list(parameters(fit.arms).values()))
    r_hat, ess = np.array([mixing(draws) for draws in values]).swapaxes(0, 1)
    # A parameter that the prior fixes is constant and fine. If all are, the sampler is stuck.
    constant = np.ptp(values, axis=(1, 2)) == 0
    r_hat = np.where(constant, np.inf if constant.all() else 1, r_hat)
    ess = np.where(constant, 0 if constant.all() else values[0, ..., 0].size, ess)
    divergences = int(fit.statistics["diverging"].sum())
    return Diagnostics(divergences, r_hat.max(axis=0), ess.min(axis=0), two_modes)
