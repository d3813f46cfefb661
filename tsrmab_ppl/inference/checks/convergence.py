"""Whether a set of draws can be trusted."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from ...base.arrays import Array, Floats, Mask, blocks, namespace
from ...base.checks import some
from ...base.labels import Labels
from ...model.arms import Parameters, parameters

MixingMeasure: TypeAlias = Callable[[Array], tuple[Floats, Floats]]
"""`mixing` or `short_mixing`."""

_ARMS_AT_ONCE = 256
_LEAST_SPREAD = 1e-12
"""A probability whose draws vary by less is a constant, but for rounding."""


class Standard(NamedTuple):
    r_hat: float
    ess: float


FOR_ESTIMATES = Standard(r_hat=1.05, ess=100)
FOR_ONE_DRAW = Standard(r_hat=1.25, ess=12)
"""A learner needs one fair draw, and R-hat itself is noisy on its short chains."""


class Diagnostics(NamedTuple):
    """By arm. `r_hat` and `ess` are its worst parameter's, and NaN for independent draws."""

    divergences: Array
    r_hat: Array
    ess: Array
    two_modes: Array
    """Whether it has a second mode that the method cannot weigh."""
    unsettled: Array
    """Whether the search for a Gaussian approximation was still moving."""
    retried: Array

    def _is_unmixed(self, standard: Standard) -> Mask:
        return (self.r_hat > standard.r_hat) | (self.ess < standard.ess)

    def failing(self, standard: Standard) -> Mask:
        """Where a longer run might help."""
        return self._is_unmixed(standard) | (self.divergences > 0) | self.unsettled

    def problem(self, standard: Standard, labels: Labels) -> str:
        """What is wrong and what to try; empty if nothing is."""

        def named(arms: np.ndarray) -> str:
            return some([labels[k] for k in arms])

        sentences = []
        if len(unmixed := np.flatnonzero(self._is_unmixed(standard))):
            sentences.append(
                f"The chains have not mixed for arm {named(unmixed)} (R-hat up "
                f"to {self.r_hat.max():.2f}, ESS down to {self.ess.min():.0f}): raise warmup and "
                "draws."
            )
        if self.divergences.any():
            sentences.append(
                f"The sampler diverged in {self.divergences.sum()} of its steps (ESS is lowest "
                f"for arm {named(np.argsort(self.ess)[:3])}): "
                "raise warmup, or give the prior a smooth, non-centred form."
            )
        if self.unsettled.any():
            sentences.append(
                "The search for the best Gaussian had not come to rest, or found a poor one: use "
                "'nuts', or centre and scale the prior's sites."
            )
        if len(bimodal := np.flatnonzero(self.two_modes)):
            sentences.append(
                f"The posterior of arm {named(bimodal)} has two modes, "
                "because pulls at even gaps hide the sign of p11 - p01, and this method cannot "
                "weigh them: use BetaPrior with 'nuts' or 'quadrature', or a prior that fixes "
                "the sign."
            )
        return " ".join(sentences)


def blank_diagnostics(*shape: int) -> Diagnostics:
    """Those of independent draws with nothing wrong."""
    unknown = np.full(shape, np.nan)
    no = np.zeros(shape, dtype=bool)
    return Diagnostics(np.zeros(shape, dtype=int), unknown, unknown, no, no, no)


def mixing(draws: Float[Array, "chain draw arm"]) -> tuple[Floats, Floats]:
    """Split R-hat and effective sample size."""
    chains, n_draws, n_arms = draws.shape
    r_hat, ess = np.empty((2, n_arms))
    for arms in blocks(n_arms, _ARMS_AT_ONCE):
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat[arms] = split_gelman_rubin(draws[..., arms])
            ess[arms] = effective_sample_size(draws[..., arms])
    # Antithetic chains can push the estimate past all bounds, and through to negative values.
    total = chains * n_draws
    ceiling = total * max(np.log10(total), 1)
    return r_hat, np.where(ess < 0, ceiling, np.minimum(ess, ceiling))


def short_mixing(draws: Float[Array, "chain draw arm"]) -> tuple[Floats, Floats]:
    """`mixing` in compiled code, for short chains, which show only their lag-1 correlation rho.

    The effective size is that of an AR(1) process: n (1 - rho) / (1 + rho).
    """
    half = draws.shape[1] // 2
    halves = draws[:, -2 * half :].reshape(-1, half, draws.shape[-1])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    variance = within * (half - 1) / half + between
    mean_square_step = ((draws[:, 1:] - draws[:, :-1]) ** 2).mean(axis=(0, 1))
    one_minus_rho = (mean_square_step / (2 * variance)).clip(0, 1)
    return (variance / within) ** 0.5, len(halves) * half * one_minus_rho / (2 - one_minus_rho)


def diagnose_chains(
    draws: Parameters,
    diverging: Bool[Array, "chain draw"],
    measure: MixingMeasure,
) -> Diagnostics:
    """For draws shaped (chain, draw, arm). The first arm is given the divergences."""
    xp = namespace(diverging)
    r_hat, ess = xp.zeros(draws.n_arms), xp.full(draws.n_arms, np.inf)
    is_stuck = xp.array(True)
    for values in parameters(draws).values():
        n_rows = values.shape[2]  # 1 if the arms share it.
        entries = values.reshape(*values.shape[:2], -1)
        entry_r_hat, entry_ess = measure(entries)
        # An entry that the prior fixes is constant and fine. If all are, the sampler is stuck.
        is_constant = xp.ptp(entries, axis=(0, 1)) < _LEAST_SPREAD
        is_stuck &= is_constant.all()
        entry_r_hat = xp.where(is_constant, 1, entry_r_hat)
        entry_ess = xp.where(is_constant, diverging.size, entry_ess)
        r_hat = xp.maximum(r_hat, entry_r_hat.reshape(n_rows, -1).max(axis=1))
        ess = xp.minimum(ess, entry_ess.reshape(n_rows, -1).min(axis=1))
    return blank_diagnostics(draws.n_arms)._replace(
        divergences=xp.where(np.arange(draws.n_arms) == 0, diverging.sum(), 0),
        r_hat=xp.where(is_stuck, np.inf, r_hat),
        ess=xp.where(is_stuck, 0, ess),
    )
