"""The mirror mode.

Pulls at even gaps show only the square of the persistence p11 - p01. The posterior then has a
second mode, with the same stationary probability and the opposite persistence.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Bool

from ...base.arrays import Floats, Mask, namespace
from ...model.arms import Arms, at_present, parameters, unchecked
from ...model.counts import counts_of
from ...model.history import History
from ...model.likelihood import log_likelihood_by_arm
from ...priors.checked import CheckedPrior
from ..fit import Fit

MIRROR_DRAWS = 8
"""A refit looks for the mirror mode from this many draws."""

# In log likelihood: a mirror image rivals a draw if it is at most this much worse,
_RIVAL_MARGIN = 4
# and is a mode of its own if the point half-way is this much worse again.
_VALLEY_DEPTH = 5
_SUSPECT_SHARE = 0.25
_MOST_TERMS = 2**21
_ROUNDING = 1e-9


def with_scaled_persistence(
    arms: Arms, factor: float, active_too: Mask | bool
) -> tuple[Arms, Mask]:
    """Scale p11 - p01 by `factor` at a fixed stationary probability; and where that worked."""
    xp = namespace(arms.p01)
    stationary = arms.stationary
    old = parameters(arms)
    new = dict(old)
    transitions = [name for name in old if name.endswith(("p01", "p11"))]
    for name in transitions:
        scaled = stationary + factor * (old[name] - stationary)
        new[name] = xp.where(active_too, scaled, old[name]) if "active" in name else scaled
    is_valid = xp.stack([(new[name] > 0) & (new[name] < 1) for name in transitions]).all(axis=0)
    return unchecked(**{name: xp.where(is_valid, new[name], old[name]) for name in old}), is_valid


def has_mirror(draws: Arms, log_likelihood: Callable[[Arms], Floats]) -> Mask:
    """For each arm, whether its draws have a mirror image that fits as well, across a valley."""
    at_draws = log_likelihood(draws)
    is_suspect: Mask = np.zeros(draws.n_arms, dtype=bool)
    for active_too in (True,) if draws.active_p01 is None else (True, False):
        mirror, is_valid = with_scaled_persistence(draws, -1, active_too)
        at_mirror = log_likelihood(mirror)
        half_way = log_likelihood(with_scaled_persistence(draws, 0, active_too)[0])
        is_rival = is_valid & (at_mirror > at_draws - _RIVAL_MARGIN)
        is_apart = half_way < at_mirror - _VALLEY_DEPTH
        is_suspect = is_suspect | ((is_rival & is_apart).mean(axis=0) > _SUSPECT_SHARE)
    return is_suspect


def allows_both_signs(prior: CheckedPrior) -> Bool[np.ndarray, " arm"]:
    """Whether the prior allows both signs of p11 - p01, as far as is known."""
    if not (prior.is_own and prior.generative):
        return np.ones(prior.n_arms, dtype=bool)
    draws = prior.draw(256, np.random.default_rng(0)).arms
    return np.any(draws.p11 > draws.p01, axis=0) & np.any(draws.p11 < draws.p01, axis=0)


def arms_with_mirror(prior: CheckedPrior, fit: Fit, history: History) -> Mask:
    """`has_mirror` for a full fit. Only two states have this mode."""
    if prior.state_set:
        return np.zeros(prior.n_arms, dtype=bool)
    n_terms = len(history.acted if prior.noisy else counts_of(history).n)
    n_draws = int(np.clip(_MOST_TERMS // (n_terms + 1), 1, 32))
    draws = at_present(fit.sample(n_draws, np.random.default_rng(0)))
    is_suspect = has_mirror(draws, partial(log_likelihood_by_arm, history=history))
    return is_suspect & allows_both_signs(prior) if is_suspect.any() else is_suspect


def has_two_modes(draws: Arms) -> Mask:
    """For each arm, whether draws of p11 - p01 fall on both sides of 0, with a valley between."""
    persistence = np.sort(draws.p11 - draws.p01, axis=0)
    n_draws = len(persistence)
    arm = np.arange(draws.n_arms)
    n_negative = (persistence < -_ROUNDING).sum(axis=0)
    n_positive = (persistence > _ROUNDING).sum(axis=0)
    negative_median = persistence[n_negative // 2, arm]
    positive_median = persistence[n_draws - 1 - n_positive // 2, arm]
    from_middle = np.abs(persistence - (negative_median + positive_median) / 2)
    in_middle_third = from_middle <= (positive_median - negative_median) / 6 + _ROUNDING
    # A single bell has a sixth of its draws in that middle third, wherever it lies.
    smaller_share = np.minimum(n_negative, n_positive) / n_draws
    has_valley = in_middle_third.mean(axis=0) < np.minimum(smaller_share / 3, 0.06)
    return (smaller_share >= 0.05) & has_valley
