"""The few sentences that open a report: how things stand, and what a call does."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import cast

import numpy as np

from ..base.checks import counted, some
from ..base.labels import Labels
from ..inference.effects import Effects, OverallEffect, WeightedEffect
from ..inference.fitted import AnyPosterior
from ..inference.posterior import Posterior
from ..model.arms import Drift, DriftingArms
from ..model.history import History, round_names, times_of
from ..model.tabular_history import state_labels

_CLEAR = 0.95
"""A trend is called a rise or a fall if it has that sign with this posterior probability."""
_NOTABLE_CHANGE = 0.05
_NOTABLE_SHOCK = 0.2
_LIKELY = 0.8
"""A shock is named if it is that large in log-odds with this probability."""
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
    change = last.mean() - first.mean()
    draws = cast(Posterior, posterior).sample(_TREND_DRAWS)
    if not isinstance(draws, DriftingArms):
        return sentence
    return " ".join(
        [sentence, _direction(draws.drift, history, change), *_shocks(draws.drift, history)]
    )


def _shares(readings: np.ndarray, labels: Labels) -> str:
    counts = np.bincount(readings)
    commonest_first = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist()
    shares = [f"{counts[state] / len(readings):.0%} {labels[state]}" for state in commonest_first]
    return f"the {counted(len(readings), 'reading')} had {some(shares)}"


def _shocks(drift: Drift, history: History) -> Iterator[str]:
    """A shock to a round's move shows in the next round's readings."""
    for sign, word in ((-1, "dipped"), (1, "rose")):
        is_clear = np.mean(sign * drift.shocks > _NOTABLE_SHOCK, axis=0) >= _LIKELY
        if is_clear.any():
            rounds = round_names(history, np.flatnonzero(is_clear) + 1)
            yield f"Engagement {word} for everyone in {some(rounds)}, which is taken to pass."


def _direction(drift: Drift, history: History, change_in_share: float) -> str:
    """The share that is engaged can move with no trend, as members settle after they join."""
    # The last round's move is not seen yet, so the trend is read up to the one before.
    walk = drift.shift - drift.shocks
    change = walk[:, -2] - walk[:, _first_read_time(history)]
    if np.mean(change < 0) >= _CLEAR:
        return "Allowing for who joined and left, engagement has been fading for everyone."
    if np.mean(change > 0) >= _CLEAR:
        return "Allowing for who joined and left, engagement has been rising for everyone."
    if abs(change_in_share) < _NOTABLE_CHANGE:
        return "Allowing for who joined and left, there is no clear trend."
    started = "more" if change_in_share < 0 else "less"
    return (
        f"That change needs no trend to explain it: members can start out {started} engaged than "
        "they stay, and some join and leave. A member's chances of lapsing and of coming back show "
        "no lasting change."
    )


def _first_read_time(history: History) -> int:
    return int(times_of(history.readings, history).min())


def what_calls_do(by_action: Mapping[str, Effects], history: History) -> list[str]:
    """Calls go to chosen members, so each figure says whom it is about."""
    sentences = []
    for action, (model, weighted, of_pulls) in by_action.items():
        calls = "calls" if len(by_action) == 1 else f"contacts by {action!r}"
        whom = "those in the lottery" if weighted else "all in the log"
        at_random = f"100 {calls} to members picked at random from {whom} would"
        if of_pulls:
            sentences.append(
                f"By the model, every 100 of the {calls} that were made "
                f"{_per_hundred(of_pulls, history, 'changed', 'left')}."
            )
        if model:
            sentences.append(f"By the model, {at_random} {_per_hundred(model, history)}.")
        if weighted:
            sentences.append(
                f"By the randomisation alone, which assumes no model, {at_random} "
                f"{_per_hundred(weighted, history)}."
            )
    if any(model and not weighted for model, weighted, _ in by_action.values()):
        sentences.append(
            "That is a cause only if who was called depended on nothing but what the log shows."
        )
    return sentences


def _per_hundred(
    effect: OverallEffect | WeightedEffect,
    history: History,
    change: str = "change",
    leave: str = "leave",
) -> str:
    interval = f"(90% interval {100 * effect.low:+.1f} to {100 * effect.high:+.1f})"
    if history.state_set:
        return f"{change} the next round's reward by about {100 * effect.effect:+.1f} {interval}"
    return (
        f"{leave} about {100 * abs(effect.effect):.1f} {'more' if effect.effect >= 0 else 'fewer'} "
        f"members engaged in the next round {interval}"
    )
