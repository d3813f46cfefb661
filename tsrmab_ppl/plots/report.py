"""A self-contained HTML report of a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..inference.posterior import Posterior, covariate_slopes
from ..inference.together import Together
from .pages import render
from .posterior import MOST_ROWS, plot_hidden_states, plot_intervals, plot_population, plot_slopes

_MOST_LISTED = 10_000


def render_report(
    posterior: Posterior,
    summary: pd.DataFrame,
    title: str,
    together: Together,
    notes: Sequence[str],
    ranking: tuple[pd.DataFrame, str] | None = None,
) -> str:
    """The page. `summary` is the posterior's summary joined with its model check.

    `ranking` is a comparison of priors, with its advice.
    """
    r_hat = summary.get("r_hat", pd.Series(1, summary.index))
    urgency = np.lexsort(
        (
            -summary["pulls"],
            (r_hat < 1.05) & ~summary["two_modes"],
            summary["p_adjusted"].where(summary["flagged"], 1),
        )
    )
    shown = np.sort(urgency[:MOST_ROWS])
    figures: dict[str, Any] = {
        "population": plot_population(summary),
        "intervals": plot_intervals(summary.iloc[shown]),
        "states": plot_hidden_states(posterior, list(summary.index[shown])),
    }
    if (slopes := covariate_slopes(posterior)) is not None:
        figures["slopes"] = plot_slopes(slopes)
    return render(
        "report.html",
        figures,
        title=title,
        together=together,
        notes=[note for note in notes if note != f"Warning: {posterior.problem}"],
        ranking=ranking,
        posterior=posterior,
        prior=posterior.internal.method.model.description,
        summary=summary,
        shown=len(shown),
        parameters=[column.removesuffix("_mean") for column in summary if column.endswith("_mean")],
        rows=summary.iloc[np.sort(urgency[:_MOST_LISTED])].reset_index().to_dict("records"),
        flagged=list(summary.index[urgency[: summary["flagged"].sum()]]),
        two_modes=list(summary.index[summary["two_modes"]]),
    )
