"""The page for whoever runs a programme: whom to call, and who was passed over."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..inference.fitted import AnyPosterior, covariate_slopes
from ..io.notes import WARNING
from ..io.roster.contacts import Contacts
from ..model.chains import NO_READING
from ..model.history import History, action_labels, arm_labels, round_names
from ..planning.doubts import doubts_on_advice
from ..planning.goal import Occasion
from ..planning.request import Request
from .funder import Words
from .pages import render_page
from .posterior import plot_slopes

# The lists are cut short so that a browser can still sort them. The CSV file has every member.
_MAX_CALLS_LISTED = 20_000
_MAX_PASSED_OVER_LISTED = 2000
_NEXT_IN_LINE_LISTED = 20

_ASK_THE_ANALYST = (
    "The model behind this list may not fit the records well. The analyst should read notes.html."
)
_NEVER = -1
_ROUNDING = 1e-9
"""A probability this near to 0 or 1 is a certainty."""


def render_calls(
    posterior: AnyPosterior,
    request: Request,
    advice: pd.DataFrame,
    reach: pd.DataFrame,
    contacts: Contacts,
    notes: Sequence[str],
    group: str | None = None,
) -> str:
    """The page for the full `advice` on a `request`, or for one `group`'s rows of it.

    `reach` is from `who_is_called`, and the `notes` say how the list came about. The page has
    their warnings, but leaves those on the fit to `render_notes`.
    """
    history, occasion = posterior.internal.log, request.occasion
    rules = occasion.turn.rules
    members = advice.join(_member_facts(history, occasion))
    if not history.state_set:
        members["state"] = np.where(members["p_good"] > 0.5, "yes", "no")
        members["p_state"] = np.maximum(members["p_good"], 1 - members["p_good"])
    members["state_is_known"] = members["read_now"] & (members["p_state"] > 1 - _ROUNDING)
    n_finished = int((members["limit"] == "final").sum())
    members = members[members["limit"] != "final"]

    is_called = members["pull"]
    scores_high_enough = members["on_merit"]
    is_under_no_limit = members["limit"] == ""
    # A caller who could tell who was drawn by lot might skip them. So the page shows no ranking.
    calls = members[is_called].sort_index() if request.lottery else members[is_called]
    passed_over = members[~is_called & ~members["listed"] & scores_high_enough]
    next_in_line = members[~is_called & ~scores_high_enough & is_under_no_limit]
    is_left_out = ~np.isin(range(history.n_arms), occasion.free)
    shares = occasion.budget.shares
    if group is not None:
        is_left_out &= request.groups == group
        shares = tuple(share for share in shares if share.name == group)
    unavailable = pd.Index(arm_labels(history))[is_left_out]
    has_costs = occasion.budget.costs is not None
    # Each action has a list of its own, the costliest first.
    actions = action_labels(history)[:0:-1]
    lists = {action: calls[calls["action"] == action] for action in actions}
    room = _MAX_CALLS_LISTED // len(lists)

    doubts = doubts_on_advice(history, occasion.time, rules.earn)
    warnings = [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)]
    warnings = [
        _ASK_THE_ANALYST if x == posterior.problem else x for x in warnings if x not in doubts
    ]
    return render_page(
        "calls.html",
        {},
        round_word=Words.of(history).round,
        contact_word=Words.of(history).call,
        has_lottery=bool(request.lottery),
        doubts=doubts,
        round_name=round_names(history, [occasion.time])[0],
        rules=rules,
        is_tabular=bool(history.state_set),
        n_finished=n_finished,
        warnings=warnings,
        phone_headings=contacts.phone_headings,
        calls=calls,
        calls_listed={action: _first_rows(part, contacts, room) for action, part in lists.items()},
        n_by_action={action: len(part) for action, part in lists.items()},
        has_costs=has_costs,
        budget=sum(share.amount for share in shares),
        group=group,
        names_groups=group is None and request.groups is not None,
        detail_headings=contacts.detail_headings,
        reach=reach,
        passed_over=passed_over,
        passed_over_listed=_first_rows(passed_over, contacts, _MAX_PASSED_OVER_LISTED),
        next_in_line=_first_rows(next_in_line, contacts, _NEXT_IN_LINE_LISTED),
        n_in_cooldown=int((members["limit"] == "cooldown").sum()),
        n_available=len(members),
        unavailable=list(unavailable),
    )


def render_notes(posterior: AnyPosterior, round_name: str, title: str, notes: Sequence[str]) -> str:
    """How a list was made, which its callers need not read."""
    slopes = covariate_slopes(posterior)
    return render_page(
        "notes.html",
        {} if slopes is None else {"slopes": plot_slopes(slopes)},
        title=title,
        round_name=round_name,
        notes=notes,
        is_tabular=bool(posterior.internal.log.state_set),
    )


def _first_rows(members: pd.DataFrame, contacts: Contacts, n_rows: int) -> list[dict[str, object]]:
    listed = members.head(n_rows)
    rows = listed.reset_index().to_dict("records")
    for row, contact in zip(rows, contacts.of_arms(list(listed.index)), strict=True):
        row["contact"] = contact
    return rows


def _member_facts(history: History, occasion: Occasion) -> pd.DataFrame:
    """By arm: whether it was read in this round, when it was last pulled, and whether it is new."""
    n_events = np.bincount(history.events.arm, minlength=history.n_arms)
    columns = {
        "read_now": occasion.shown != NO_READING,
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
