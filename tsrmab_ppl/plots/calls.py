"""The page for whoever runs a programme: whom to call, and who was passed over."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..inference.posterior import Posterior, covariate_slopes
from ..io.notes import WARNING
from ..io.roster.contacts import Contacts
from ..model.history import History, arm_labels, round_names
from ..model.memory import READ_AT_REST
from ..planning.request import Request
from .pages import render_page
from .posterior import plot_slopes

# The lists are cut short so that a browser can still sort them. The CSV file has every member.
_MAX_CALLS_LISTED = 20_000
_MAX_PASSED_OVER_LISTED = 2000
_NEXT_IN_LINE_LISTED = 20

_NEVER = -1
_ROUNDING = 1e-9
"""A probability this near to 0 or 1 is a certainty."""


def render_calls(
    posterior: Posterior,
    request: Request,
    advice: pd.DataFrame,
    contacts: Contacts,
    title: str,
    notes: Sequence[str],
) -> str:
    """The page for the full `advice` on a `request`. The `notes` say how it came about."""
    history = posterior.history
    rules = request.turn.rules
    members = advice.join(_member_facts(history, request))
    is_certain = ~members["p_good"].between(_ROUNDING, 1 - _ROUNDING)
    members["state_is_known"] = members["read_now"] & is_certain

    is_called = members["pull"]
    scores_high_enough = members["score"].rank(ascending=False, method="first") <= rules.budget
    is_under_no_limit = members["limit"] == ""
    calls = members[is_called]
    passed_over = members[~is_called & scores_high_enough]
    next_in_line = members[~is_called & ~scores_high_enough & is_under_no_limit]
    unavailable = pd.Index(arm_labels(history)).delete(request.free)

    slopes = covariate_slopes(posterior)
    figures = {} if slopes is None else {"slopes": plot_slopes(slopes)}
    return render_page(
        "calls.html",
        figures,
        title=title,
        round_name=round_names(history, [request.time])[0],
        rules=rules,
        warnings=[note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)],
        other_notes=[note for note in notes if not note.startswith(WARNING)],
        phone_headings=contacts.phone_headings,
        calls=calls,
        calls_listed=_first_rows(calls, contacts, _MAX_CALLS_LISTED),
        passed_over=passed_over,
        passed_over_listed=_first_rows(passed_over, contacts, _MAX_PASSED_OVER_LISTED),
        next_in_line=_first_rows(next_in_line, contacts, _NEXT_IN_LINE_LISTED),
        n_in_cooldown=int((members["limit"] == "cooldown").sum()),
        n_available=len(members),
        unavailable=list(unavailable),
    )


def _first_rows(members: pd.DataFrame, contacts: Contacts, n_rows: int) -> list[dict[str, object]]:
    listed = members.head(n_rows)
    rows = listed.reset_index().to_dict("records")
    for row, contact in zip(rows, contacts.of_arms(list(listed.index)), strict=True):
        row["contact"] = contact
    return rows


def _member_facts(history: History, request: Request) -> pd.DataFrame:
    """By arm: whether it was read in this round, when it was last pulled, and whether it is new."""
    memory = request.memory.ignoring_pulls()
    n_events = np.bincount(history.events.arm, minlength=history.n_arms)
    columns = {
        "read_now": (memory.last >= READ_AT_REST) & (memory.rest == 0),
        "last_pull": _last_pull_names(history),
        "new": n_events == 0,
    }
    return pd.DataFrame(columns, index=arm_labels(history))


def _last_pull_names(history: History) -> np.ndarray:
    """By arm, the name of the round of its last pull, or "never"."""
    pulls = history.pulls
    last_pull = np.full(history.n_arms, _NEVER)
    # An arm's pulls are in order of time, so its last one is written last.
    last_pull[pulls.arm] = pulls.episode * history.shape[1] + pulls.round
    # Naming a round is slow, and many arms share one.
    times, position_by_arm = np.unique(last_pull, return_inverse=True)
    names = np.where(times == _NEVER, "never", round_names(history, np.maximum(times, 0)))
    return names[position_by_arm]
