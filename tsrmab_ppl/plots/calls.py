"""The page for whoever runs a programme: whom to call, and who was passed over."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..control.recommend import Request
from ..inference.posterior import Posterior, covariate_slopes
from ..model.belief import READ
from ..model.history import History, labels, round_names
from .pages import render
from .posterior import plot_slopes

_MOST_CALLS, _MOST_PASSED, _NEXT_IN_LINE = 20_000, 2000, 20


def render_calls(
    posterior: Posterior, request: Request, table: pd.DataFrame, title: str, notes: Sequence[str]
) -> str:
    """`table` is the full advice for the `request`. The `notes` say how it came about."""
    history, rules = posterior.history, request.turn.rules
    table = table.join(_members(history, request))
    calls, others = table[table["pull"]], table[~table["pull"]]
    on_merit = table["score"].rank(ascending=False, method="first") <= rules.budget
    passed = others[on_merit[others.index]]
    waiting = others[~on_merit[others.index] & (others["limit"] == "")]
    absent = pd.Index(labels(history)).delete(request.free)
    slopes = covariate_slopes(posterior)
    return render(
        "calls.html",
        {} if slopes is None else {"slopes": plot_slopes(slopes)},
        title=title,
        when=round_names(history, [request.time])[0],
        rules=rules,
        notes=notes,
        calls=calls,
        calls_listed=calls[:_MOST_CALLS].reset_index().to_dict("records"),
        passed=passed,
        passed_listed=passed[:_MOST_PASSED].reset_index().to_dict("records"),
        next_in_line=waiting[:_NEXT_IN_LINE].reset_index().to_dict("records"),
        cooling=int((table["limit"] == "cooldown").sum()),
        available=len(table),
        absent=list(absent),
    )


def _members(history: History, request: Request) -> pd.DataFrame:
    """By arm: whether its state is known now, when it was last pulled, and whether it is new."""
    last, pulls = np.full(history.n_arms, -1), history.pulls
    last[pulls.arm] = pulls.episode * history.shape[1] + pulls.round
    times, which = np.unique(last, return_inverse=True)
    names = np.where(times < 0, "never", round_names(history, np.maximum(times, 0)))
    memory = request.memory.folded()
    columns = {
        "read": (memory.last >= READ) & (memory.rest == 0),
        "last_pull": names[which],
        "new": np.bincount(history.events.arm, minlength=history.n_arms) == 0,
    }
    return pd.DataFrame(columns, labels(history))
