"""Figures of regret studies and replays. Bands are two standard errors either side."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from ..model.checks import require_type
from ..studies.paper import FIXED_SYSTEM, Reproduction
from ..studies.replay import Replay
from ..studies.results import log_log_fit, mean_and_se
from .canvas import colour, label_rounds, panels, plain


def _band(ax: Any, values: xr.DataArray, number: int) -> Any:
    mean, se = mean_and_se(values)
    ax.fill_between(
        mean["episode"], mean - 2 * se, mean + 2 * se, color=colour(number), alpha=0.2, lw=0
    )
    dashes = ("-", "-.", ":")[number // 7 % 3]
    return ax.plot(mean["episode"], mean, color=colour(number), linestyle=dashes)[0]


def _regret_panels(linear: Any, log: Any, studies: dict[str, xr.Dataset]) -> None:
    lines, names, slopes = [], [plain(name, 40) for name in studies], []
    for number, study in enumerate(studies.values()):
        lines.append(_band(linear, study["regret"], number))
        _band(log, study["regret"], number)
        slope, intercept = log_log_fit(study)
        slopes.append("no slope" if np.isnan(slope) else f"slope {slope:.2f}")
        episode = study["episode"][study.sizes["episode"] // 100 :]
        log.plot(episode, np.exp(intercept) * episode**slope, "--", color=colour(number), lw=0.8)
    unit = "round" if study.attrs.get("episode_length") == "none" else "episode"
    linear.set(xlabel=unit, ylabel="cumulative regret", title="Regret")
    log.set(xlabel=unit, xscale="log", title="Log-log, with fitted lines")
    if any((study["regret"].mean("run") > 0).any() for study in studies.values()):
        log.set_yscale("log", nonpositive="mask")
    for axis in (log.xaxis, log.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(LogFormatter())
    linear.legend(lines, names, frameon=False)
    log.legend(lines, slopes, frameon=False)


def plot_regret(studies: xr.Dataset | dict[str, xr.Dataset]) -> Figure:
    """The mean regret of one study, or of several by name, on linear and log-log axes."""
    if isinstance(studies, xr.Dataset):
        studies = {f"{studies.attrs['learner']}, {studies.attrs['policy']}": studies}
    require_type("studies", studies, dict, "a result of regret_study, or a dict of them by name")
    for name, study in studies.items():
        require_type(f"studies[{name!r}]", study, xr.Dataset, "a result of regret_study")
    if not studies:
        raise ValueError("studies is empty; give at least one result of regret_study")
    figure, (linear, log) = panels(1, 2, (10, 3.8))
    _regret_panels(linear, log, studies)
    return figure


def plot_paper(paper: Reproduction) -> Figure:
    """The paper's four panels."""
    figure, (linear, log, values, weights) = panels(2, 2, (10, 7))
    _regret_panels(linear, log, paper.studies["bayesian"])
    linear.set_title("Bayesian regret (K=8, N=3, L=50)")

    benchmarks = paper.table.query("experiment == 'fixed'").set_index("policy")["benchmark_value"]
    for number, (policy, study) in enumerate(paper.studies["fixed"].items()):
        _band(values, study["value"], number).set_label(policy)
        values.axhline(benchmarks[policy], color=colour(number), linestyle="--", lw=0.8)
    title = "Fixed system (K=4, N=2); benchmarks dashed"
    values.set(xlabel="episode", ylabel="value per episode", title=title)
    values.legend(frameon=False, loc="center right")

    for k, (p01, p11) in enumerate(zip(FIXED_SYSTEM.p01, FIXED_SYSTEM.p11, strict=True)):
        weight = paper.studies["fixed"]["whittle"]["truth_weight"].sel(arm=k)
        _band(weights, weight, k + 3).set_label(f"p01={p01}, p11={p11}")
    title = "Posterior weight on the truth (Whittle)"
    weights.set(xlabel="episode", ylabel="weight", ylim=(0, 1), title=title)
    weights.legend(frameon=False)
    return figure


def plot_replay(result: Replay) -> Figure:
    """The running reward per pull of a replay, its two baselines and the simple rules."""
    require_type("result", result, Replay, "a result of replay")
    figure, (ax,) = panels(1, 1, (8.5, 4))
    rounds = result.rounds[["learner", "best_fixed", "random"]].join(result.simple_rounds)
    running = rounds.expanding().mean()[len(rounds) // 100 :]
    for number, (name, values) in enumerate(running.items()):
        label = f"{name.replace('best_fixed', 'best fixed in hindsight')}: {values.iloc[-1]:.3f}"
        style = {"lw": 2.2, "zorder": 3} if name == "learner" else {"lw": 1}
        dashes = "--" if name in result.simple_rounds else "-"
        ax.plot(values.index + 1, values, dashes, color=colour(number), label=label, **style)
    ax.set(xlabel="round", ylabel="reward per pull so far", title="Replay")
    label_rounds(ax, result.history.calendar)
    figure.legend(frameon=False, loc="outside right center")
    return figure
