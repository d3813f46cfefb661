"""The figure of a forecast."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..model.checks import require_type
from .canvas import colour, panels, plain


def plot_forecast(table: pd.DataFrame, title: str = "Forecast") -> Figure:
    """Each policy's gain over pulling no arm, by budget, with its 90% interval."""
    require_type("table", table, pd.DataFrame, "a result of forecast")
    figure, (ax,) = panels(1, 1, (7.5, 4))
    budgets, policies = table.index.unique("budget"), table.index.unique("policy").drop("none")
    for number, policy in enumerate(policies):
        rows, at = table.loc[policy], np.arange(len(budgets)) + 0.2 * (number - 1)
        ax.vlines(at, rows["gain_low"], rows["gain_high"], color=colour(number))
        ax.plot(at, rows["gain_mean"], "o", color=colour(number), label=policy)
    ax.axhline(0, color="0.6", lw=0.8)
    ax.set_xticks(range(len(budgets)), [f"{budget:,}" for budget in budgets])
    ax.yaxis.set_major_formatter("{x:,g}")
    ax.set(xlabel="budget: pulls in each round", xlim=(-0.6, len(budgets) - 0.4))
    ax.set(ylabel="reward gained over no pulls, 90% interval", title=plain(title, 80))
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure
