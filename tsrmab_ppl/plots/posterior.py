"""Figures of a posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..inference.posterior import Posterior, as_posterior, smoothed
from ..model.checks import as_count
from ..model.history import arm_numbers, labels, timeline
from .canvas import colour, label_rounds, panels, plain

MOST_ROWS = 24


def plot_hidden_states(
    posterior: Posterior, arms: Sequence[Any] | None = None, rounds: int = 150
) -> Figure:
    """P(good) in the last `rounds` rounds, with pulls marked, for `arms` or the first 24."""
    history = as_posterior("posterior", posterior).history
    chosen = arm_numbers(history, arms)[: MOST_ROWS if arms is None else None]
    time = np.array(timeline(history)[-as_count("rounds", rounds) :])
    if not len(time) or not chosen:
        raise ValueError("there is nothing to plot: the history has no rounds, or arms is empty")
    figure, (ax,) = panels(1, 1, (10, 1.5 + 0.28 * len(chosen)))
    extent = time[0] + 0.5, time[-1] + 1.5, len(chosen) - 0.5, -0.5
    good = smoothed(posterior, chosen, time).T
    image = ax.imshow(
        good, "RdYlBu", vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="none"
    )
    for row, arm in enumerate(chosen):
        mine = history.pulls.take(history.pulls.arm == arm)
        pulled = np.intersect1d(mine.episode * history.shape[1] + mine.round, time)
        ax.plot(pulled + 1, np.full(len(pulled), row), ".", color="white", markersize=2.5)
    ax.hlines(np.arange(1, len(chosen)) - 0.5, *extent[:2], color="white", lw=2)
    resets = time[1:][time[1:] % history.shape[1] == 0]
    ax.vlines(resets + 0.5, *extent[2:], color="black", lw=0.8)
    names = labels(history)
    ax.set_yticks(range(len(chosen)), [plain(names[k]) for k in chosen])
    label_rounds(ax, history.calendar)
    ax.set_xlabel("round (dots mark pulls" + (", lines mark resets)" if len(resets) else ")"))
    figure.colorbar(image, label="P(good)", fraction=0.03, pad=0.01)
    return figure


def plot_population(summary: pd.DataFrame) -> Figure:
    """Every arm's posterior mean, and how well each is known."""
    figure, (plane, spread) = panels(1, 2, (10, 4))
    size = np.clip(4000 / len(summary), 3, 36)
    for flagged, arms in summary.groupby("flagged"):
        style = {"s": 36 if flagged else size, "color": colour(flagged), "alpha": 0.6, "lw": 0}
        label = "flagged by the model check" if flagged else "not flagged"
        plane.scatter(arms["p01_mean"], arms["p11_mean"], label=label, **style)
        spread.scatter(arms["pulls"], arms[["p01_sd", "p11_sd"]].max(axis=1), **style)
    plane.plot([0, 1], [0, 1], color="0.6", lw=0.8)
    title = "Posterior means (above the line, states persist)"
    plane.set(xlabel="p01", ylabel="p11", xlim=(0, 1), ylim=(0, 1), title=title)
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    spread.set(xlabel="pulls", ylabel="larger sd of p01 and p11", title="Uncertainty")
    spread.set_ylim(0, 1.05 * spread.get_ylim()[1])
    return figure


def plot_intervals(summary: pd.DataFrame) -> Figure:
    """The mean and interval of each parameter, for a few arms."""
    names = [column.removesuffix("_mean") for column in summary if column.endswith("_mean")]
    figure, axes = panels(1, len(names), (10, 1.1 + 0.26 * len(summary)), sharey=True)
    rows, colours = np.arange(len(summary)), [colour(flag) for flag in summary["flagged"]]
    for ax, name in zip(axes, names, strict=True):
        ax.hlines(rows, summary[f"{name}_low"], summary[f"{name}_high"], color=colours)
        ax.scatter(summary[f"{name}_mean"], rows, s=14, color=colours)
        ax.set(title=name, xlim=(-1 if name == "effect" else 0, 1), ylim=(len(rows) - 0.5, -0.5))
        ax.grid(color="0.92")
        ax.set_axisbelow(True)
    axes[0].set_yticks(rows, [plain(name) for name in summary.index])
    return figure


def plot_slopes(slopes: pd.DataFrame) -> Figure:
    """The mean and interval of each covariate's slope, by trait."""
    traits, terms = slopes.index.unique("trait"), slopes.index.unique("term")
    figure, axes = panels(1, len(traits), (10, 1.1 + 0.26 * len(terms)), sharex=True, sharey=True)
    rows = np.arange(len(terms))
    for ax, (trait, mine) in zip(axes, slopes.groupby("trait", sort=False), strict=True):
        ax.axvline(0, color="0.6", lw=0.8)
        ax.hlines(rows, mine["low"], mine["high"], color=colour(0))
        ax.scatter(mine["mean"], rows, s=14, color=colour(0))
        ax.set(title=trait, ylim=(len(rows) - 0.5, -0.5))
    axes[0].set_yticks(rows, [plain(term) for term in terms])
    return figure
