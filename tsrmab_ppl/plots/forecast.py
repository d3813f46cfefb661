"""The figure of a forecast."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..base.checks import require_type
from .canvas import REFERENCE_COLOUR, THIN_LINE, panels, series_colour
from .text import as_label

# Budgets are one unit apart. The policies stand side by side around each.
_POLICY_SPACING = 0.16


def plot_forecast(table: pd.DataFrame, title: str = "Forecast") -> Figure:
    """Each policy's gain over pulling no arm, by budget, with its 90% interval."""
    require_type("table", table, pd.DataFrame, "a result of forecast")
    budgets = table.index.unique("budget")
    policies = table.index.unique("policy").drop("none")

    figure, (ax,) = panels(1, 1, size=(7.5, 4))
    for series, policy in enumerate(policies):
        by_budget = table.loc[policy]
        positions = np.arange(len(budgets)) + _POLICY_SPACING * (series - (len(policies) - 1) / 2)
        colour = series_colour(series)
        ax.vlines(positions, by_budget["gain_low"], by_budget["gain_high"], color=colour)
        ax.plot(positions, by_budget["gain_mean"], "o", color=colour, label=policy)
    ax.axhline(0, color=REFERENCE_COLOUR, linewidth=THIN_LINE)
    ax.set_xticks(range(len(budgets)), [f"{budget:,}" for budget in budgets])
    ax.yaxis.set_major_formatter("{x:,g}")
    ax.set(
        title=as_label(title, max_length=80),
        xlabel=f"budget: {'spending' if 'spent' in table else 'pulls'} in each round",
        ylabel="reward gained over no pulls, 90% interval",
        xlim=(-0.6, len(budgets) - 0.4),
    )
    figure.legend(frameon=False, loc="outside lower center", ncols=len(policies))
    return figure
