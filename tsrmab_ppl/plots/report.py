"""A self-contained HTML report of a fit."""

import base64
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from ..control.archive import versions
from ..inference.posterior import Posterior
from .posterior import MOST_ROWS, plot_hidden_states, plot_intervals, plot_population

_MOST_LISTED = 10_000


def render_report(posterior: Posterior, summary: pd.DataFrame, title: str) -> str:
    """The page. `summary` is the posterior's summary joined with its model check."""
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
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    template = environment.from_string((files(__package__) / "report.html").read_text("utf-8"))
    return template.render(
        title=title,
        posterior=posterior,
        prior=posterior.internal.method.model.description,
        summary=summary,
        shown=len(shown),
        parameters=[column.removesuffix("_mean") for column in summary if column.endswith("_mean")],
        rows=summary.iloc[np.sort(urgency[:_MOST_LISTED])].reset_index().to_dict("records"),
        flagged=list(summary.index[urgency[: summary["flagged"].sum()]]),
        two_modes=list(summary.index[summary["two_modes"]]),
        images={name: base64.b64encode(f._repr_png_()).decode() for name, f in figures.items()},
        versions=versions(),
    )
