"""A self-contained HTML report of a fit."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from ..inference.checks.convergence import FOR_ESTIMATES
from ..inference.checks.independence import IndependenceCheck
from ..inference.fitted import AnyPosterior, covariate_slopes
from ..inference.posterior import Posterior
from ..inference.tabular_posterior import TabularPosterior
from .headlines import how_things_stand
from .pages import render_page
from .posterior import (
    MAX_PLOTTED_ARMS,
    plot_hidden_states,
    plot_intervals,
    plot_population,
    plot_slopes,
    plot_trend,
)
from .text import arms_with_two_modes, parameter_names
from .transitions import plot_transitions

# The table is cut short so that a browser can still sort it. The CSV file has every arm.
_MAX_LISTED_ARMS = 10_000
_PLOTTED_MATRICES = 3


def render_report(
    posterior: AnyPosterior,
    summary: pd.DataFrame,
    title: str,
    independence: IndependenceCheck,
    notes: Sequence[str],
    comparison: tuple[pd.DataFrame, str] | None = None,
    on_calls: Sequence[str] = (),
) -> str:
    """The page. `summary` is the posterior's summary joined with its model check.

    `comparison` is the scores of several priors, and a sentence of advice on them. `on_calls` says
    what a pull does.
    """
    by_urgency = _most_urgent_first(summary)
    plotted = summary.iloc[np.sort(by_urgency[:MAX_PLOTTED_ARMS])]
    listed = summary.iloc[np.sort(by_urgency[:_MAX_LISTED_ARMS])]
    n_flagged = summary["flagged"].sum()

    is_tabular = isinstance(posterior, TabularPosterior)
    figures = {
        "population": (
            plot_transitions(posterior, list(plotted.index[:_PLOTTED_MATRICES]))
            if isinstance(posterior, TabularPosterior)
            else plot_population(summary)
        ),
        "intervals": plot_intervals(plotted),
        "states": plot_hidden_states(posterior, list(plotted.index)),
    }
    slopes = covariate_slopes(posterior)
    if slopes is not None:
        figures["slopes"] = plot_slopes(slopes)
    if posterior.internal.method.prior.drifts:
        figures["trend"] = plot_trend(cast(Posterior, posterior))

    # The page gives the posterior's problem itself.
    other_notes = [note for note in notes if note != f"Warning: {posterior.problem}"]
    return render_page(
        "report.html",
        figures,
        title=title,
        is_tabular=is_tabular,
        standing=how_things_stand(posterior),
        on_calls=on_calls,
        independence=independence,
        notes=other_notes,
        comparison=comparison,
        posterior=posterior,
        prior=posterior.internal.method.prior.description,
        summary=summary,
        n_plotted=len(plotted),
        parameters=parameter_names(summary),
        rows=listed.reset_index().to_dict("records"),
        flagged=list(summary.index[by_urgency[:n_flagged]]),
        two_modes=arms_with_two_modes(summary),
    )


def _most_urgent_first(summary: pd.DataFrame) -> np.ndarray:
    """Row numbers: flagged arms by p-value, then doubtful fits, then the arms pulled most."""
    p_value_if_flagged = summary["p_adjusted"].where(summary["flagged"], 1)
    is_sound_fit = ~summary.index.isin(arms_with_two_modes(summary))
    if "r_hat" in summary:
        is_sound_fit = is_sound_fit & (summary["r_hat"] < FOR_ESTIMATES.r_hat)
    # `lexsort` sorts by its last key first.
    return np.lexsort((-summary["pulls"], is_sound_fit, p_value_if_flagged))
