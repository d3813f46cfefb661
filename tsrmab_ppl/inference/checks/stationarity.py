"""Two score tests that arms are stationary: at their start, and over the rounds.

Both take their residuals from `mixture`. A departure counts only if it is clear and large enough to
matter, since a long log shows some departure from any model.
"""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...model.arms import ERRORS, of_some_arms
from ...model.chains import Chains
from ...model.family import family_of
from ...model.history import (
    History,
    actions_at_readings,
    of_chosen_arms,
    opens_story,
    sample_of_arms,
    with_entry,
)
from ...model.tabular_history import state_labels
from ...priors.checked import CheckedPrior
from .mixture import residuals_of

_MOST_ARMS = 1000
_MOST_READINGS = 100_000

_FEWEST_STORIES = 20
_START_Z = 3.3
"""Two-sided, this is a level of 0.001."""
_LEAST_START_EXCESS = 0.05

FEWEST_ARMS_FOR_DRIFT = 20
FEWEST_ROUNDS_FOR_DRIFT = 6
_MOST_VALUES_FOR_DRIFT = 30
"""The test filters the log, at a cost of the square of the states."""
_MOST_PERIODS = 30
_BRIDGE_HEIGHT = 1.95
"""A Brownian bridge strays this far with probability 0.001."""
_LEAST_CHANGE = 0.025
_MEDIAN_OF_CHI_SQUARE = 0.455
_NOISE_OF_MEDIAN = 1.5
"""A variance from the median of a dozen squares is often too large by this factor."""

_START_DOUBTS: WeakKeyDictionary[History, dict[tuple[str, ...], str]] = WeakKeyDictionary()


def _chain_parameters(prior: CheckedPrior) -> tuple[str, ...]:
    return tuple(name for name in prior.parameter_names if name not in ERRORS)


def _sample(history: History) -> History:
    return sample_of_arms(history, _MOST_ARMS, _MOST_READINGS, np.random.default_rng(0))


def doubt_on_start(history: History, prior: CheckedPrior) -> str:
    """A warning if the history's `entry` does not suit its first readings, or the prior."""
    if history.entry == "given":
        if "initial" not in prior.parameter_names or prior.is_own:
            return ""
        return (
            "With entry='given' first readings teach nothing, so `initial` keeps its prior; drop "
            "learn_initial, or use entry='stationary'."
        )
    contradiction = start_contradiction(history, prior)
    return contradiction and (
        f"{contradiction} That biases the estimates. If arms enrol, start each at its first "
        "reading: entry='given', or --entry given."
    )


def start_contradiction(history: History, prior: CheckedPrior) -> str:
    """A sentence, if the first readings are no draws from where the model starts the arms."""
    if (
        history.entry == "given"
        or history.state_set
        or opens_story(history.readings).sum() < _FEWEST_STORIES
    ):
        return ""
    known = _START_DOUBTS.setdefault(history, {})
    names = _chain_parameters(prior)
    if names not in known:
        known[names] = _test_start(_sample(history), names)
    return known[names]


def _test_start(history: History, names: tuple[str, ...]) -> str:
    residuals = residuals_of(history, names)
    is_tested = opens_story(history.readings) & ~np.isnan(residuals)
    first = residuals[is_tested]
    is_clear = abs(first.sum()) > _START_Z * np.sqrt(first @ first)
    if not is_clear or abs(first.mean()) < _LEAST_START_EXCESS:
        return ""
    return (
        f"The arms' first readings are good {history.readings.reward[is_tested].mean():.0%} of the "
        f"time, which is too {'often' if first.mean() > 0 else 'seldom'} for the start that the "
        "model assumes."
    )


def could_show_drift(history: History) -> bool:
    """Whether a log is one run with enough arms and rounds to look for a drift that they share."""
    return (
        history.shape[0] == 1
        and len(np.unique(history.readings.arm)) >= FEWEST_ARMS_FOR_DRIFT
        and len(np.unique(history.readings.round)) >= FEWEST_ROUNDS_FOR_DRIFT
    )


def doubt_on_drift(history: History, prior: CheckedPrior) -> str:
    """A warning if all arms' chances change over the rounds, and the prior has no drift."""
    if prior.drifts or not could_show_drift(history):
        return ""
    sample = with_entry(_sample(history), "given")
    names = tuple(name for name in _chain_parameters(prior) if name != "initial")
    if len(sample.readings.arm) == sample.n_arms:  # Every reading is a first one.
        return ""
    residuals = residuals_of(sample, names)
    is_tested = ~np.isnan(residuals)
    if len(np.unique(sample.readings.round[is_tested])) < FEWEST_ROUNDS_FOR_DRIFT - 1:
        return ""
    change = _clearest_change(sample.readings.round[is_tested], residuals[is_tested])
    if change.height < _BRIDGE_HEIGHT or abs(change.size) < _LEAST_CHANGE:
        return ""
    return (
        f"This log drifts: the chance of a good state {'rises' if change.size > 0 else 'falls'} "
        "over the rounds for all arms together. The model takes it as fixed, so forecasts will be "
        "off. Use --drift; in Python, HierarchicalPrior(drift=True)."
    )


def doubt_on_tabular_drift(history: History, mean: Chains) -> str:
    """The same for tabular arms, from the residuals of each reading's value at the posterior mean.

    They are centred on those that follow the same reading and action, since a prior's pull toward
    its own mean differs by row, and the rows that are in use change over the rounds.
    """
    n_values = mean.n_readings
    if not could_show_drift(history) or max(n_values, mean.n_states) > _MOST_VALUES_FOR_DRIFT:
        return ""
    arms = np.arange(history.n_arms)[:: len(history.readings.arm) // _MOST_READINGS + 1]
    sample = history if len(arms) == history.n_arms else of_chosen_arms(history, arms)
    readings, values = sample.readings, np.arange(n_values)[:, None]
    (predicted,) = next(
        family_of(sample).predictions(of_some_arms(mean, arms)[None], sample, values)
    )
    is_tested = ~opens_story(readings)
    if len(np.unique(readings.round[is_tested])) < FEWEST_ROUNDS_FOR_DRIFT - 1:
        return ""
    row = np.roll(2 * readings.reward + actions_at_readings(sample), 1)[is_tested]
    changes = []
    for residuals in ((readings.reward == values) - predicted)[:, is_tested]:
        residuals -= (np.bincount(row, residuals) / np.bincount(row).clip(1))[row]
        changes.append(_clearest_change(readings.round[is_tested], residuals))
    value = int(np.argmax([change.height for change in changes]))
    # A bridge passes h with probability 2 exp(-2 h**2), so this keeps the level for all values.
    height = np.sqrt(_BRIDGE_HEIGHT**2 + np.log(n_values) / 2)
    if changes[value].height < height or abs(changes[value].size) < _LEAST_CHANGE:
        return ""
    return (
        f"This log drifts: the chance of {state_labels(history, n_values)[value]!r} "
        f"{'rises' if changes[value].size > 0 else 'falls'} over the rounds for all arms together. "
        "The model takes it as fixed, so forecasts will be off. Only two states can have a trend: "
        "make two of the labels with --good, and use --drift."
    )


class _Change(NamedTuple):
    height: float
    """The CUSUM statistic, which is a Brownian bridge's largest distance from 0 without drift."""
    size: float
    """The mean residual after the change, less that before."""


def _clearest_change(rounds: np.ndarray, residuals: np.ndarray) -> _Change:
    distinct, number = np.unique(rounds, return_inverse=True)
    period = number * min(_MOST_PERIODS, len(distinct)) // len(distinct)
    n = np.bincount(period)
    totals = np.bincount(period, residuals)
    # A shock that lasts one period, such as a holiday, adds noise but is no drift.
    jumps = np.diff(totals / n)
    squared_jumps = (jumps - np.median(jumps)) ** 2 / (1 / n[1:] + 1 / n[:-1])
    with_shocks = np.median(squared_jumps) / _MEDIAN_OF_CHI_SQUARE
    variance = max(with_shocks / _NOISE_OF_MEDIAN, residuals.var(), 1e-9)

    n_before = n.cumsum()[:-1]
    bridge = totals.cumsum()[:-1] - n_before * residuals.mean()
    cut = np.abs(bridge).argmax()
    size = -bridge[cut] * (1 / n_before[cut] + 1 / (n.sum() - n_before[cut]))
    return _Change(abs(bridge[cut]) / np.sqrt(variance * n.sum()), size)
