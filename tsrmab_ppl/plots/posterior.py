"""Figures of a posterior."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..base.checks import as_count
from ..base.labels import Labels
from ..inference.fitted import AnyPosterior, as_posterior
from ..inference.posterior import Posterior, smoothed
from ..inference.tabular_posterior import TabularPosterior
from ..model.arms import PARAMETERS
from ..model.chains import NO_READING
from ..model.history import (
    History,
    arm_labels,
    arm_numbers,
    cells_in_round,
    readings_at,
    rounds_played,
)
from ..model.tabular_history import state_labels
from .canvas import (
    MAIN_COLOUR,
    REFERENCE_COLOUR,
    THIN_LINE,
    flag_colour,
    label_rounds,
    panels,
)
from .text import as_label, parameter_names

MAX_PLOTTED_ARMS = 24
"""In a figure with a row for each arm, as many as fit on a screen."""

# Areas of markers, in square points. The arms of a scatter plot share a total, so that a large
# population does not become a blot.
_TOTAL_MARKER_AREA = 4000
_SMALLEST_MARKER = 3
_LARGEST_MARKER = 36
_MEAN_MARKER = 14
_MOST_STATE_TICKS = 12
_MOST_PLOTTED_TRAITS = 8


def plot_hidden_states(
    posterior: AnyPosterior, arms: Sequence[str | int] | None = None, rounds: int = 150
) -> Figure:
    """P(good) in the last `rounds` rounds, with pulls marked, for `arms` or the first 24.

    For tabular arms it shows the state that was read, or the likeliest one if states are hidden.
    """
    history = as_posterior("posterior", posterior).internal.log
    plotted_arms = arm_numbers(history, arms)
    if arms is None:
        plotted_arms = plotted_arms[:MAX_PLOTTED_ARMS]
    times = np.array(range(rounds_played(history))[-as_count("rounds", rounds) :])
    if not len(times) or not plotted_arms:
        raise ValueError("there is nothing to plot: the history has no rounds, or arms is empty")

    # The axis counts rounds from 1, so the cell of time t spans t + 0.5 to t + 1.5.
    n_rows = len(plotted_arms)
    left = times[0] + 0.5
    right = times[-1] + 1.5
    bottom, top = _row_limits(n_rows)
    figure, (ax,) = panels(1, 1, size=(10, 1.5 + 0.28 * n_rows))
    values, state_names = _states_to_plot(posterior, plotted_arms, times)
    image = ax.imshow(
        values.T,
        cmap=colormaps["viridis"].resampled(len(state_names)) if state_names else "RdYlBu",
        vmin=-0.5 if state_names else 0,
        vmax=len(state_names) - 0.5 if state_names else 1,
        aspect="auto",
        extent=(left, right, bottom, top),
        interpolation="none",
    )
    _mark_pulls(ax, history, plotted_arms, times)
    row_borders = np.arange(1, n_rows) - 0.5
    ax.hlines(row_borders, left, right, color="white", linewidth=2)
    later_times = times[1:]
    resets = later_times[later_times % history.shape[1] == 0]
    ax.vlines(resets + 0.5, bottom, top, color="black", linewidth=THIN_LINE)

    names = arm_labels(history)
    ax.set_yticks(range(n_rows), [as_label(names[arm]) for arm in plotted_arms])
    label_rounds(ax, history)
    marks = "dots mark pulls, lines mark resets" if len(resets) else "dots mark pulls"
    ax.set_xlabel(f"round ({marks})")
    bar = figure.colorbar(image, label="" if state_names else "P(good)", fraction=0.03, pad=0.01)
    if state_names:
        ticks = range(0, len(state_names), len(state_names) // _MOST_STATE_TICKS + 1)
        bar.set_ticks(ticks, labels=[as_label(state_names[state]) for state in ticks])
    return figure


def _states_to_plot(
    posterior: AnyPosterior, arms: list[int], times: np.ndarray
) -> tuple[Float[np.ndarray, "time arm"], Labels]:
    """P(good) and no labels; or for tabular arms the states' numbers, and their labels."""
    if not isinstance(posterior, TabularPosterior):
        return smoothed(cast(Posterior, posterior), arms, times), ()
    method, _, history = posterior.internal
    labels = state_labels(history, posterior.n_states)
    if method.prior.noisy:
        likeliest = posterior.hidden_states([arm_labels(history)[k] for k in arms]).argmax("state")
        return likeliest.to_numpy().reshape(-1, len(arms))[times], labels
    readings = readings_at(history, cells_in_round(history, 0)[arms] + times[:, None])
    return np.where(readings == NO_READING, np.nan, readings), labels


def _mark_pulls(ax: Axes, history: History, arms: Sequence[int], times: np.ndarray) -> None:
    for row, arm in enumerate(arms):
        pulls = history.pulls.take(history.pulls.arm == arm)
        pull_times = pulls.episode * history.shape[1] + pulls.round
        visible = np.intersect1d(pull_times, times)
        ax.plot(visible + 1, np.full(len(visible), row), ".", color="white", markersize=2.5)


def plot_population(summary: pd.DataFrame) -> Figure:
    """Every arm's posterior mean, and how well each is known."""
    figure, (means_ax, sd_ax) = panels(1, 2, size=(10, 4))
    usual_marker = np.clip(_TOTAL_MARKER_AREA / len(summary), _SMALLEST_MARKER, _LARGEST_MARKER)
    for flagged, arms in summary.groupby("flagged"):
        area = _LARGEST_MARKER if flagged else usual_marker
        colour = flag_colour(flagged)
        label = "flagged by the model check" if flagged else "not flagged"
        larger_sd = arms[["p01_sd", "p11_sd"]].max(axis=1)
        _scatter_arms(means_ax, arms["p01_mean"], arms["p11_mean"], area, colour, label)
        _scatter_arms(sd_ax, arms["pulls"], larger_sd, area, colour)

    means_ax.plot([0, 1], [0, 1], color=REFERENCE_COLOUR, linewidth=THIN_LINE)
    title = "Posterior means (above the line, states persist)"
    means_ax.set(xlabel="p01", ylabel="p11", xlim=(0, 1), ylim=(0, 1), title=title)
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    sd_ax.set(xlabel="pulls", ylabel="larger sd of p01 and p11", title="Uncertainty")
    _, top = sd_ax.get_ylim()
    sd_ax.set_ylim(0, 1.05 * top)
    return figure


def _scatter_arms(
    ax: Axes, x: pd.Series, y: pd.Series, area: float, colour: str, label: str | None = None
) -> None:
    ax.scatter(x, y, s=area, color=colour, alpha=0.6, linewidth=0, label=label)


def plot_intervals(summary: pd.DataFrame) -> Figure:
    """The mean and interval of each parameter, for a few arms."""
    parameters = parameter_names(summary)
    colours = [flag_colour(flagged) for flagged in summary["flagged"]]
    figure, axes = _interval_panels(parameters, summary.index)
    for ax, name in zip(axes, parameters, strict=True):
        _draw_intervals(
            ax, summary[f"{name}_mean"], summary[f"{name}_low"], summary[f"{name}_high"], colours
        )
        if name in (*PARAMETERS, "effect"):  # An effect is a difference of probabilities.
            ax.set_xlim(-1 if name == "effect" else 0, 1)
        ax.grid(color="0.92")
        ax.set_axisbelow(True)
    return figure


def plot_slopes(slopes: pd.DataFrame) -> Figure:
    """The mean and interval of each covariate's slope, by trait."""
    traits = slopes.index.unique("trait")[:_MOST_PLOTTED_TRAITS]
    figure, axes = _interval_panels(traits, slopes.index.unique("term"), sharex=True)
    for ax, trait in zip(axes, traits, strict=True):
        terms = slopes.xs(trait, level="trait")
        ax.axvline(0, color=REFERENCE_COLOUR, linewidth=THIN_LINE)
        _draw_intervals(ax, terms["mean"], terms["low"], terms["high"], MAIN_COLOUR)
    return figure


def _interval_panels(
    titles: Sequence[str], row_names: pd.Index, sharex: bool = False
) -> tuple[Figure, list[Axes]]:
    """Panels side by side that share their labelled rows, as in a forest plot."""
    n_rows = len(row_names)
    size = (10, 1.1 + 0.26 * n_rows)
    figure, axes = panels(1, len(titles), size=size, sharex=sharex, sharey=True)
    for ax, title in zip(axes, titles, strict=True):
        ax.set(title=as_label(title), ylim=_row_limits(n_rows))
    axes[0].set_yticks(range(n_rows), [as_label(name) for name in row_names])
    return figure, axes


def _draw_intervals(
    ax: Axes, mean: pd.Series, low: pd.Series, high: pd.Series, colour: str | list[str]
) -> None:
    rows = np.arange(len(mean))
    ax.hlines(rows, low, high, color=colour)
    ax.scatter(mean, rows, s=_MEAN_MARKER, color=colour)


def _row_limits(n_rows: int) -> tuple[float, float]:
    """The bottom and top of an axis on which row 0 is uppermost."""
    return n_rows - 0.5, -0.5


def plot_trend(posterior: Posterior) -> Figure:
    """The term that all arms share, with its 90% band."""
    trend = posterior.trend()
    figure, (ax,) = panels(1, 1, size=(7, 3))
    rounds = trend.index + 1
    ax.axhline(0, color=REFERENCE_COLOUR, linewidth=THIN_LINE)
    ax.fill_between(rounds, trend["low"], trend["high"], color=MAIN_COLOUR, alpha=0.2, linewidth=0)
    ax.plot(rounds, trend["mean"], color=MAIN_COLOUR)
    label_rounds(ax, posterior.history)
    ax.set_ylabel("log-odds, against\nthe average round")
    return figure
