"""Whether a set of draws can be trusted."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from ..model.arms import Arms, parameters
from ..model.arrays import Array, blocks, namespace
from ..model.checks import some


class Standard(NamedTuple):
    r_hat: float
    ess: float


FOR_ESTIMATES = Standard(r_hat=1.05, ess=100)
# A learner needs one fair draw, and R-hat itself is noisy on its short chains.
FOR_ONE_DRAW = Standard(r_hat=1.25, ess=12)


class Diagnostics(NamedTuple):
    """Findings by arm. `r_hat` and `ess` are its worst parameter's; NaN for independent draws."""

    divergences: Array
    r_hat: Array
    ess: Array
    two_modes: Array
    """Whether it has a second mode that the method cannot weigh."""
    unsettled: Array
    """Whether the search for a guide was still moving."""
    retried: Array

    def _unmixed(self, standard: Standard) -> Array:
        return (self.r_hat > standard.r_hat) | (self.ess < standard.ess)

    def failing(self, standard: Standard) -> Array:
        """Where a longer run might help."""
        return self._unmixed(standard) | (self.divergences > 0) | self.unsettled

    def problem(self, standard: Standard, labels: Sequence[Any]) -> str:
        """What is wrong and what to try; empty if nothing is."""

        def named(arms: Array) -> str:
            return some([labels[k] for k in arms])

        found = []
        if len(unmixed := np.flatnonzero(self._unmixed(standard))):
            found.append(
                f"The chains have not mixed for arm {named(unmixed)} (R-hat up "
                f"to {self.r_hat.max():.2f}, ESS down to {self.ess.min():.0f}): raise warmup and "
                "draws."
            )
        if self.divergences.any():
            found.append(
                f"NUTS diverged in {self.divergences.sum()} of its steps (ESS is lowest for arm "
                f"{named(np.argsort(self.ess)[:3])}): "
                "raise warmup, or give the prior a smooth, non-centred form."
            )
        if self.unsettled.any():
            found.append(
                "The search for the best Gaussian had not come to rest, or found a poor one: use "
                "'nuts', or centre and scale the prior's sites."
            )
        if len(split := np.flatnonzero(self.two_modes)):
            found.append(
                f"The posterior of arm {named(split)} has two modes, "
                "because pulls at even gaps hide the sign of p11 - p01, and this method cannot "
                "weigh them: use BetaPrior with 'nuts' or 'quadrature', or a prior that fixes "
                "the sign."
            )
        return " ".join(found)


def no_findings(*shape: int) -> Diagnostics:
    blank, no = np.full(shape, np.nan), np.zeros(shape, dtype=bool)
    return Diagnostics(np.zeros(shape, dtype=int), blank, blank, no, no, no)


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


def short_mixing(draws: Array) -> tuple[Array, Array]:
    """`mixing` in compiled code. Short chains show only the first lag of their correlation."""
    half = draws.shape[1] // 2
    halves = draws[:, -2 * half :].reshape(-1, half, draws.shape[-1])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    variance = within * (half - 1) / half + halves.mean(axis=1).var(axis=0, ddof=1)
    jump = (((draws[:, 1:] - draws[:, :-1]) ** 2).mean(axis=(0, 1)) / (2 * variance)).clip(0, 1)
    return (variance / within) ** 0.5, len(halves) * half * jump / (2 - jump)


def diagnose(draws: Arms, diverging: Array, measure: Callable[[Array], Any]) -> Diagnostics:
    """The findings on chains shaped (chain, draw, arm). The first arm is given the divergences."""
    xp = namespace(diverging)
    values = xp.stack(list(parameters(draws).values()))
    r_hat, ess = xp.array([measure(each) for each in values]).swapaxes(0, 1)
    # A parameter that the prior fixes is constant and fine. If all are, the sampler is stuck.
    constant = xp.ptp(values, axis=(1, 2)) == 0
    r_hat = xp.where(constant, xp.where(constant.all(), np.inf, 1), r_hat).max(axis=0)
    ess = xp.where(constant, ~constant.all() * diverging.size, ess).min(axis=0)
    divergences = diverging.sum() * (np.arange(draws.n_arms) == 0)
    return no_findings(draws.n_arms)._replace(divergences=divergences, r_hat=r_hat, ess=ess)
