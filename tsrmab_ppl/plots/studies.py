"""Figures of regret studies and replays."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter, MaxNLocator

from ..base.checks import require_type
from ..studies.paper import FIXED_SYSTEM, Reproduction
from ..studies.regret.results import mean_and_se, tail_slope
from ..studies.replay import Replay
from .canvas import THIN_LINE, label_rounds, panels, series_colour
from .text import as_label

# A band reaches this many standard errors either side of a mean.
_BAND_STANDARD_ERRORS = 2
# Lines differ in more than colour, so that they can be told apart in print.
_LINE_STYLES = ("-", "--", "-.", ":")
_MARKERS = "osv^DPX"
_MARKER_SPACING = 0.2
"""As a share of the axes' diagonal."""


def plot_regret(
    studies: xr.Dataset | dict[str, xr.Dataset], *, ax: Axes | Sequence[Axes] | None = None
) -> Figure:
    """The mean regret of one study, or of several by name, with a band of two standard errors.

    It is drawn on linear and log-log axes. Give `ax` to draw into your own: one for the linear plot
    alone, or a pair for both. The slope is that of the last half, with two standard errors.
    """
    if isinstance(studies, xr.Dataset):
        studies = {f"{studies.attrs['learner']}, {studies.attrs['policy']}": studies}
    require_type("studies", studies, dict, "a result of regret_study, or a dict of them by name")
    for name, study in studies.items():
        require_type(f"studies[{name!r}]", study, xr.Dataset, "a result of regret_study")
    if not studies:
        raise ValueError("studies is empty; give at least one result of regret_study")
    axes = panels(1, 2, size=(10, 3.8))[1] if ax is None else list(np.ravel(np.array(ax, object)))
    if len(axes) not in (1, 2) or not all(isinstance(given, Axes) for given in axes):
        raise ValueError(f"ax must be matplotlib's Axes, or a pair of them, not {ax!r}")
    _draw_regret(axes[0], studies)
    if len(axes) == 2:
        _draw_log_log_regret(axes[1], studies)
    return cast(Figure, axes[0].figure.figure)


def plot_paper(paper: Reproduction) -> Figure:
    """The paper's four panels."""
    figure, (linear_ax, log_ax, value_ax, weight_ax) = panels(2, 2, size=(10, 7))
    _draw_regret(linear_ax, paper.studies["bayesian"], title="Bayesian regret (K=8, N=3, L=50)")
    _draw_log_log_regret(log_ax, paper.studies["bayesian"])
    _draw_fixed_system_values(value_ax, paper)
    _draw_weights_on_truth(weight_ax, paper)
    return figure


def plot_replay(result: Replay) -> Figure:
    """The running reward per pull of a replay, its two baselines and the simple rules."""
    require_type("result", result, Replay, "a result of replay")
    rewards = result.rounds[["learner", "best_fixed", "random"]].join(result.simple_rounds)
    running_means = rewards.expanding().mean()[_after_early_points(len(rewards))]

    figure, (ax,) = panels(1, 1, size=(8.5, 4))
    for series, (name, running_mean) in enumerate(running_means.items()):
        title = "best fixed in hindsight" if name == "best_fixed" else name
        (line,) = ax.plot(
            running_mean.index + 1,
            running_mean,
            color=series_colour(series),
            linestyle="--" if name in result.simple_rounds else "-",
            linewidth=1,
            label=f"{title}: {running_mean.iloc[-1]:.3f}",
        )
        if name == "learner":
            line.set(linewidth=2.2, zorder=3)
    ax.set(xlabel="round", ylabel="reward per pull so far", title="Replay")
    label_rounds(ax, result.history)
    figure.legend(frameon=False, loc="outside right center")
    return figure


def _draw_regret(ax: Axes, studies: dict[str, xr.Dataset], title: str = "Regret") -> None:
    lines = [
        _draw_mean_with_band(ax, study["regret"], series)
        for series, study in enumerate(studies.values())
    ]
    ax.set(xlabel=_time_unit(studies), ylabel="cumulative regret", title=title)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    names = [as_label(name, max_length=40) for name in studies]
    band = f"mean ± {_BAND_STANDARD_ERRORS} standard errors"
    ax.legend(lines, names, frameon=False, title=band, handlelength=3)


def _draw_log_log_regret(ax: Axes, studies: dict[str, xr.Dataset]) -> None:
    """The same curves, with the slopes of their tails. Regret of order √T has a slope of 0.5."""
    means = np.concatenate([study["regret"].mean("run") for study in studies.values()])
    positive = means[means > 0]
    # A band that reaches 0 runs off the bottom of the axis.
    bottom = positive.min() / 2 if len(positive) else -np.inf
    lines, labels = [], []
    for series, study in enumerate(studies.values()):
        lines.append(_draw_mean_with_band(ax, study["regret"], series, floor=bottom / 2))
        slope, se = tail_slope(study)
        interval = "" if np.isnan(se) else f" ± {_BAND_STANDARD_ERRORS * se:.2f}"
        labels.append("no slope" if np.isnan(slope) else f"slope {slope:z.2f}{interval}")
    ax.set(xlabel=_time_unit(studies), xscale="log", title="Log-log")
    if len(positive):
        ax.set_yscale("log", nonpositive="clip")
        ax.set_ylim(bottom=bottom)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(LogFormatter())
    ax.set_xlim(left=1)
    ax.legend(lines, labels, frameon=False, title="over the last half", handlelength=3)


def _draw_fixed_system_values(ax: Axes, paper: Reproduction) -> None:
    benchmarks = paper.table.query("experiment == 'fixed'").set_index("policy")["benchmark_value"]
    for series, (policy, study) in enumerate(paper.studies["fixed"].items()):
        line = _draw_mean_with_band(ax, study["value"], series)
        line.set_label(policy)
        ax.axhline(benchmarks[policy], color=line.get_color(), linestyle="--", linewidth=THIN_LINE)
    title = "Fixed system (K=4, N=2), and its benchmarks"
    ax.set(xlabel="episode", ylabel="value per episode", title=title)
    ax.legend(frameon=False, loc="center right")


def _draw_weights_on_truth(ax: Axes, paper: Reproduction) -> None:
    studies = paper.studies["fixed"]
    weights = studies["whittle"]["truth_weight"]
    first_series = len(studies)  # The earlier colours stand for policies in the other panels.
    for arm, (p01, p11) in enumerate(zip(FIXED_SYSTEM.p01, FIXED_SYSTEM.p11, strict=True)):
        line = _draw_mean_with_band(ax, weights.sel(arm=arm), first_series + arm)
        line.set_label(f"p01={p01}, p11={p11}")
    title = "Posterior weight on the truth (Whittle)"
    ax.set(xlabel="episode", ylabel="weight", ylim=(0, 1), title=title)
    ax.legend(frameon=False)


def _draw_mean_with_band(
    ax: Axes, values: xr.DataArray, series: int, floor: float = -np.inf
) -> Line2D:
    """Draw the mean over runs by episode, and return its line."""
    mean, se = mean_and_se(values)
    margin = _BAND_STANDARD_ERRORS * se
    colour = series_colour(series)
    episodes = mean["episode"]
    low, high = np.maximum(mean - margin, floor), np.maximum(mean + margin, floor)
    ax.fill_between(episodes, low, high, color=colour, alpha=0.2, linewidth=0)
    (line,) = ax.plot(
        episodes,
        mean,
        color=colour,
        linestyle=_LINE_STYLES[series % len(_LINE_STYLES)],
        marker=_MARKERS[series % len(_MARKERS)],
        markersize=4,
        markevery=_MARKER_SPACING if mean.size > 2 else 1,
    )
    return line


def _time_unit(studies: dict[str, xr.Dataset]) -> str:
    """What the coordinate `episode` counts, going by the last study. Without resets, rounds."""
    last_study = list(studies.values())[-1]
    return "round" if last_study.attrs.get("episode_length") == "none" else "episode"


def _after_early_points(n_points: int) -> slice:
    """All but the first hundredth of a curve, whose extremes would set the scale of the axis."""
    return slice(n_points // 100, None)
