"""The tables that sum up a posterior."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ..base.arrays import Array, Mask
from ..model.arms import ERRORS, Arms, chain_names, error_rates
from ..model.belief import pull_gain
from ..model.counts import Counts, counts_of
from ..model.history import (
    History,
    action_labels,
    arm_labels,
    no_history,
    pulls_per_arm,
    rounds_played,
)
from ..model.memory import NO_BLIND_PULL, UNREAD, taken_in
from ..priors.checked import CheckedPrior
from .checks.mirror_mode import has_two_modes
from .fit import Fit, FitError, Moments, affordable_draws, moments_of
from .methods.interface import Method

_UNMOVED_SD_SHARE = 0.9
_UNMOVED_MEAN_SHIFT = 0.3
"""A posterior is much like its prior if it keeps that share of its sd, and its mean has moved by
less than this many prior sds."""
_UNLEARNED_VARIANCE_SHARE = 0.6
"""An arm's total error rate is unlearned if it keeps this share of its prior variance."""


def interval_levels(interval: float) -> np.ndarray:
    """The two quantiles that bound an equal-tailed interval."""
    return np.array([1 - interval, 1 + interval]) / 2


def summarise(method: Method, fit: Fit, history: History, interval: float) -> pd.DataFrame:
    """One row per arm."""
    counts = counts_of(history)
    moments = fit.moments()
    draws = fit.sample(affordable_draws(history.n_arms), np.random.default_rng(0))
    labels = {  # With several actions, their parameters go by their names.
        name: f"{label} {name.partition('_')[2]}"
        for action, label in enumerate(action_labels(history))
        for name in chain_names(action)
        if action and history.n_actions > 2
    }
    table: dict[str, Array] = {"pulls": pulls_per_arm(history)}
    for name, (low, high) in fit.quantiles(draws, interval_levels(interval)).items():
        (mean, sd), label = moments[name], labels.get(name, name)
        table |= {
            f"{label}_mean": mean,
            f"{label}_sd": sd,
            f"{label}_low": low,
            f"{label}_high": high,
        }
    if draws.active_p01 is not None:
        for action, label in enumerate(effect_labels(history), start=1):
            of_action = _effect_columns(draws, counts, interval, action)
            table |= {f"{label}_{name}": values for name, values in of_action.items()}
    table |= mixing_columns(fit)
    is_uninformed = _uninformed(_prior_moments(method), moments, counts)
    names = np.array([labels.get(name, name) for name in is_uninformed])
    by_arm = np.stack(list(is_uninformed.values()), axis=1)
    table["uninformed"] = np.array([", ".join(names[row]) for row in by_arm])
    table["two_modes"] = has_two_modes(draws)
    return pd.DataFrame(table, index=pd.Index(arm_labels(history), name="arm"))


def effect_labels(history: History) -> list[str]:
    """In tables, for each action but rest."""
    if history.n_actions == 2:
        return ["effect"]
    return [f"{name} effect" for name in action_labels(history)[1:]]


def mixing_columns(fit: Fit) -> dict[str, Array]:
    if fit.diagnostics is None or np.isnan(fit.diagnostics.ess).all():
        return {}
    return {"r_hat": fit.diagnostics.r_hat, "ess": fit.diagnostics.ess}


def summarise_population(
    method: Method, fit: Fit, history: History, interval: float
) -> pd.DataFrame:
    """One row per trait and term."""
    population = method.prior.population
    if not population or not fit.latent:
        raise ValueError("only a HierarchicalPrior, fitted by a built-in method, has a population")
    labels = {}
    for action, effect in enumerate(effect_labels(history), start=1):
        for name in chain_names(action):
            labels[name.replace("active", "effect")] = f"{effect}_{name.partition('_')[2]}"
    by_term = {}
    for trait in population.components:
        label = labels.get(trait, trait)
        if trait in population.traits:
            by_term[label, "(average)"] = fit.latent[f"{trait}_loc"]
        by_term[label, "(spread)"] = fit.latent[f"{trait}_scale"]
        for j, term in enumerate(population.terms if trait in population.traits else ()):
            by_term[label, term] = fit.latent[f"{trait}_slope"][..., j]
    return table_of_terms(by_term, interval)


def table_of_terms(by_term: Mapping[tuple[str, str], Array], interval: float) -> pd.DataFrame:
    """From the draws of each trait and term."""
    rows = {
        key: (draws.mean(), draws.std(), *np.quantile(draws, interval_levels(interval)))
        for key, draws in by_term.items()
    }
    index = pd.MultiIndex.from_tuples(rows, names=["trait", "term"])
    return pd.DataFrame(rows.values(), index, ["mean", "sd", "low", "high"])


def summarise_trend(method: Method, fit: Fit, history: History, interval: float) -> pd.DataFrame:
    """One row per round."""
    if not (method.prior.drifts and fit.latent):
        raise ValueError("only a fit under HierarchicalPrior(drift=True), or --drift, has a trend")
    draws = np.concatenate(np.asarray(fit.latent["trend"]))
    low, high = np.quantile(draws, interval_levels(interval), axis=0)
    rounds = pd.RangeIndex(rounds_played(history), name="round")
    return pd.DataFrame({"mean": draws.mean(axis=0), "low": low, "high": high}, rounds)


def _n_blind_pulls(counts: Counts) -> Int[Array, " entry"]:
    """The pulls without a reading in the gap before each entry's reading."""
    if counts.memory.blind is None:
        return np.zeros(len(counts.arm), dtype=int)
    return (counts.memory.blind != NO_BLIND_PULL).sum(axis=0)


def _follows_a_rest(counts: Counts) -> Bool[Array, " entry"]:
    return counts.memory.ignoring_pulls().rest > _n_blind_pulls(counts)


def _effect_columns(draws: Arms, counts: Counts, interval: float, action: int) -> dict[str, Array]:
    """What an action adds to P(good) in the next round, for an arm long at rest."""
    effect = pull_gain(draws, draws.stationary, action)
    low, high = np.quantile(effect, interval_levels(interval), axis=0)
    shows_a_pull = taken_in(counts.memory, action).sum(axis=0) > 0
    shows_a_rest = (counts.memory.last != UNREAD) & _follows_a_rest(counts)
    lacks = [counts.per_arm(shows_a_pull) == 0, counts.per_arm(shows_a_rest) == 0]
    return {
        "mean": effect.mean(axis=0),
        "sd": effect.std(axis=0),
        "low": low,
        "high": high,
        "unknown": np.select(lacks, ["never pulled", "always pulled"], ""),
    }


def doubt_on_error_rates(prior: CheckedPrior, fit: Fit, history: History) -> str:
    """A warning if most arms' readings leave their total error rate nearly as unknown as it was."""
    if not (prior.noisy and prior.generative and len(history.readings.arm)):
        return ""
    read_arms = np.unique(history.readings.arm)
    rng = np.random.default_rng(0)
    n_draws = affordable_draws(10 * prior.n_arms, 400)

    def variance(draws: Arms) -> np.ndarray:
        return np.add(*error_rates(draws)).var(axis=0)[read_arms]

    before = variance(prior.sample(n_draws, rng))
    after = variance(fit.sample(n_draws, rng))
    was_unknown = before > 1e-9
    if np.mean(was_unknown & (after > _UNLEARNED_VARIANCE_SHARE * before)) <= 0.5:
        return ""
    return (
        "For most arms the log is too sparse or short to tell reading errors from changes of "
        "state, so the prior is doing that work. More readings in consecutive rounds would help."
    )


def _prior_moments(method: Method) -> Moments | None:
    """None if they cannot be found."""
    prior = method.prior
    rng = np.random.default_rng(0)
    if prior.generative:
        arms_may_differ = prior.is_own or (prior.population and prior.population.design)
        if not arms_may_differ:
            prior = CheckedPrior(prior.program, 1)
        return moments_of(prior.sample(affordable_draws(10 * prior.n_arms), rng))
    try:
        return method.fit(no_history(prior.n_arms), rng).moments()
    except FitError:
        return None


def _uninformed(prior: Moments | None, posterior: Moments, counts: Counts) -> dict[str, Mask]:
    """By parameter, the arms that no reading informs, or whose posterior is like the prior."""
    last = counts.memory.last
    on_resting_chain = _follows_a_rest(counts) if "active_p01" in posterior else True
    bears_on: dict[str, Array | bool] = {
        "p01": on_resting_chain,
        "p11": on_resting_chain,
        "initial": last == UNREAD,
        **dict.fromkeys(ERRORS, True),
    }
    for action in range(1, 1 + sum(name.startswith("active") for name in posterior) // 2):
        taken = taken_in(counts.memory, action)
        for state, name in enumerate(chain_names(action)):
            bears_on[name] = (taken[0] & (last == state)) | taken[1:].any(axis=0)
    is_uninformed = {}
    for name, (mean, sd) in posterior.items():
        prior_mean, prior_sd = prior[name] if prior else (0, 0)
        is_as_wide = sd > _UNMOVED_SD_SHARE * prior_sd
        is_in_place = np.abs(mean - prior_mean) < _UNMOVED_MEAN_SHIFT * prior_sd
        is_uninformed[name] = (is_as_wide & is_in_place) | (counts.per_arm(bears_on[name]) == 0)
    return is_uninformed
