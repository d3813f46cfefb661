"""Signs that advice on a log would answer another question than the one that was meant."""

from __future__ import annotations

import warnings

import numpy as np

from ..base.checks import counted
from ..model.history import History, round_names, times_of
from ..model.memory import is_undecided

_ROUNDS_LOOKED_BACK = 8
_FEWEST_EARLIER = 3
_USUAL_SHARE = 0.75
"""Pulls are expected in a round if this share of the recent rounds before it had some."""


def warn_of_doubts(history: History, decided: int, earn: str) -> None:
    """`decided` is the round that the advice is for, counted through all episodes."""
    for doubt in doubts_on_advice(history, decided, earn):
        warnings.warn(doubt, stacklevel=3)


def doubts_on_advice(history: History, decided: int, earn: str) -> list[str]:
    on_round = (
        _empty_rounds(history, decided)
        or _calls_not_entered(history, decided)
        or _calls_partly_entered(history, decided)
    )
    doubts = [on_round] if on_round else []
    has_resting_readings = not history.acted.all()
    if earn == "pulled" and history.notes and history.n_pulls and has_resting_readings:
        doubts.append(
            "This log has calls, and reads arms at rest, but only pulled arms are taken to earn. "
            "That favours those who are good already. If you want all arms to be good, give "
            "--earn all (in Python, earn='all')."
        )
    return doubts


def _empty_rounds(history: History, decided: int) -> str:
    events = history.events
    if not len(events.arm):
        return ""
    last_filled = int(times_of(events, history).max())
    n_empty = decided - last_filled - 1
    opens_an_episode = history.shape[0] > 1 and decided % history.shape[1] == 0
    if n_empty <= 0 or opens_an_episode:
        return ""
    last_name, decided_name = round_names(history, np.array([last_filled, decided]))
    return (
        f"The log ends with {counted(n_empty, 'empty round')}, so this is for {decided_name}, "
        f"although its last reading or pull is in {last_name}. If those rounds have not happened "
        "yet, delete their rows."
    )


def _calls_not_entered(history: History, decided: int) -> str:
    pulls = history.pulls
    with_pulls = np.unique(times_of(pulls, history))
    if len(with_pulls) < 2 or with_pulls[-1] >= decided - 1:
        return ""
    latest = int(with_pulls[-1])
    looked_back = min(latest - with_pulls[0] + 1, _ROUNDS_LOOKED_BACK)
    if np.sum(with_pulls > latest - looked_back) < _USUAL_SHARE * looked_back:
        return ""
    first, last = round_names(history, np.array([latest + 1, decided - 1]))
    when = f"in {last}" if first == last else f"from {first} to {last}"
    return (
        f"The log has no calls {when}, although earlier rounds had some. If calls were made, enter "
        "them: without them, those arms can be chosen again in spite of any cooldown."
    )


def _calls_partly_entered(history: History, decided: int) -> str:
    """A round with any calls counts as finished, so the advice is then for the next."""
    if history.acted.all() or is_undecided(history):
        return ""
    times, n_pulls = np.unique(times_of(history.pulls, history), return_counts=True)
    earlier = n_pulls[-_ROUNDS_LOOKED_BACK - 1 : -1]
    if len(earlier) < _FEWEST_EARLIER or times[-1] != decided - 1:
        return ""
    # Where the count varies, it must also be below what that explains.
    least_usual = min(_USUAL_SHARE * np.median(earlier), earlier.mean() - 3 * earlier.std())
    if n_pulls[-1] >= least_usual:
        return ""
    last_name, decided_name = round_names(history, np.array([decided - 1, decided]))
    return (
        f"The log has only {counted(int(n_pulls[-1]), 'call')} in {last_name}, where about "
        f"{np.median(earlier):,.0f} are usual. That round counts as finished, so this is for "
        f"{decided_name}. If its calls are still being made, go on with its own list."
    )
