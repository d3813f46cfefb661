"""The few sentences that open a report: how things stand, and what a call does."""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

import numpy as np

from ..base.checks import counted, some
from ..base.labels import Labels
from ..inference.effects import Effects, OverallEffect, WeightedEffect
from ..inference.fitted import AnyPosterior
from ..inference.posterior import Posterior
from ..model.arms import DriftingArms
from ..model.history import History, round_names, times_of
from ..model.tabular_history import state_labels

_CLEAR = 0.95
"""A trend is called a rise or a fall if it has that sign with this posterior probability."""
_TREND_DRAWS = 100


def how_things_stand(posterior: AnyPosterior) -> str:
    history = posterior.internal.log
    readings = history.readings
    if not len(readings.arm):
        return "The log has no readings."
    if history.acted.all() and not history.state_set:
        return (
            f"The log has {counted(len(readings.arm), 'reading')} of "
            f"{counted(history.n_arms, 'arm')}, and {readings.reward.mean():.0%} of them are good."
        )
    times = times_of(readings, history)
    first_name, last_name = round_names(history, [times.min(), times.max()])
    first, last = readings.reward[times == times.min()], readings.reward[times == times.max()]
    if history.state_set:
        labels = state_labels(history, posterior.internal.method.prior.outline.n_readings)
        sentence = f"In the latest round, {last_name}, {_shares(last, labels)}."
        if first_name == last_name:
            return sentence
        return f"{sentence} In the first, {first_name}, {_shares(first, labels)}."
    sentence = (
        f"In the latest round, {last_name}, {last.sum():,} of the {counted(len(last), 'member')} "
        f"with a reading were engaged (in the good state): {last.mean():.0%}."
    )
    if first_name != last_name:
        sentence += f" In the first, {first_name}, it was {first.mean():.0%} of {len(first):,}."
    return f"{sentence} {_direction(cast(Posterior, posterior))}".strip()


def _shares(readings: np.ndarray, labels: Labels) -> str:
    counts = np.bincount(readings)
    commonest_first = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist()
    shares = [f"{counts[state] / len(readings):.0%} {labels[state]}" for state in commonest_first]
    return f"the {counted(len(readings), 'reading')} had {some(shares)}"


def _direction(posterior: Posterior) -> str:
    draws = posterior.sample(_TREND_DRAWS)
    if not isinstance(draws, DriftingArms):
        return ""
    # The last round's move is not seen yet, so the trend is read up to the one before.
    change = draws.drift.shift[:, -2] - draws.drift.shift[:, _first_read_time(posterior.history)]
    if np.mean(change < 0) >= _CLEAR:
        return "Allowing for who joined and left, engagement has been fading for everyone."
    if np.mean(change > 0) >= _CLEAR:
        return "Allowing for who joined and left, engagement has been rising for everyone."
    return "Allowing for who joined and left, there is no clear trend."


def _first_read_time(history: History) -> int:
    return int(times_of(history.readings, history).min())


def what_calls_do(by_action: Mapping[str, Effects], counts_reward: bool = False) -> list[str]:
    sentences = []
    for action, (model, weighted) in by_action.items():
        calls = "100 calls" if len(by_action) == 1 else f"100 contacts by {action!r}"
        if model and counts_reward:
            sentences.append(
                f"By the model, {calls} change the next round's reward by about "
                f"{100 * model.effect:+.1f} (90% interval {100 * model.low:+.1f} to "
                f"{100 * model.high:+.1f})."
            )
        elif model:
            sentences.append(f"By the model, {calls} leave {_per_hundred(model)}.")
        if weighted:
            sentences.append(
                f"By the randomisation alone, which assumes no model, {calls} leave "
                f"{_per_hundred(weighted)}."
            )
    if any(model and not weighted for model, weighted in by_action.values()):
        sentences.append(
            "That is a cause only if who was called depended on nothing but what the log shows."
        )
    return sentences


def _per_hundred(effect: OverallEffect | WeightedEffect) -> str:
    return (
        f"about {100 * abs(effect.effect):.1f} {'more' if effect.effect >= 0 else 'fewer'} members "
        f"engaged in the next round (90% interval {100 * effect.low:+.1f} to "
        f"{100 * effect.high:+.1f})"
    )
