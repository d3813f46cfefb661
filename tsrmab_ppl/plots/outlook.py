"""The page of a forecast: the past, the backtest and the futures."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..model.history import History, action_labels, round_names, times_of
from ..planning.forecast import FORECAST_POLICIES, SimulatedFutures
from .canvas import COLOURS, MAIN_COLOUR, WARNING_COLOUR, label_rounds, panels
from .pages import render_page

_PAST_COLOUR = "0.15"
_NO_CALLS_COLOUR = COLOURS[-1]
_MOST_PAST_ROUNDS = 200
_COMPARED = ("lapsed", "round-robin", "random")

_IN_PLAIN_WORDS = {
    "whittle": "Call those on the list",
    "lagrangian": "Follow the list",
    "lapsed": "Call the lapsed",
    "round-robin": "Call everyone in turn",
    "random": "Call at random",
}


def render_outlook(
    history: History,
    futures: SimulatedFutures,
    backtest: pd.DataFrame | None,
    earn: str,
    title: str,
    notes: Sequence[str],
    state_rewards: Sequence[float] | None = None,
) -> str:
    """Only tabular arms have `state_rewards`."""
    table = futures.table()
    last_round = round_names(history, [futures.period_edges[-1] - 1])[0]
    verdict = None if backtest is None else backtest.attrs["verdict"]
    return render_page(
        "forecast.html",
        {"outlook": plot_outlook(history, futures, backtest, earn, state_rewards)},
        counts_reward=state_rewards is not None,
        title=title,
        first_round=futures.first_round,
        last_round=last_round,
        n_rounds=int(np.ptp(futures.period_edges)),
        earn=earn,
        table=table,
        budgets=futures.budgets,
        policies={name: _IN_PLAIN_WORDS[name] for name in (futures.list_name, *_COMPARED)},
        leads=futures.leads_over_lapsed(),
        actions=action_labels(history)[1:] if futures.of_costs else None,
        backtest=backtest,
        notes=[note for note in notes if note != f"Warning: {verdict}"],
    )


def plot_outlook(
    history: History,
    futures: SimulatedFutures,
    backtest: pd.DataFrame | None,
    earn: str,
    state_rewards: Sequence[float] | None = None,
) -> Figure:
    """The reward of each round. Its axis counts rounds from 1."""
    figure, (ax,) = panels(1, 1, size=(7, 4.4))
    counted_events = history.readings if earn == "all" else history.pulls
    times, position = np.unique(times_of(counted_events, history), return_inverse=True)
    by_reading = np.array([*(state_rewards or (0, 1)), 0])  # The last is for no reading.
    by_round = np.bincount(position, by_reading[counted_events.reward])
    shown = slice(-_MOST_PAST_ROUNDS, None)
    ax.plot(times[shown] + 1, by_round[shown], ".-", color=_PAST_COLOUR, label="the log")

    budget = futures.budgets[-1]
    _draw_future(
        ax,
        futures,
        "whittle",
        MAIN_COLOUR,
        f"forecast: {budget:,} {'spent on' if futures.of_costs else 'from'} the list",
    )
    if earn == "all":
        _draw_future(ax, futures, "none", _NO_CALLS_COLOUR, "forecast: no calls")
    if backtest is not None and (earn == "all" or history.acted.all()):
        _draw_backtest(ax, backtest[backtest.index >= times[shown][0]])

    label_rounds(ax, history)
    if by_reading.min() >= 0:
        ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter("{x:,g}")
    counted_here = "members engaged" if earn == "all" else "pulls that find a good state"
    ax.set_ylabel("reward" if state_rewards else counted_here)
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    return figure


def _draw_future(ax: Axes, futures: SimulatedFutures, policy: str, colour: str, label: str) -> None:
    """At the largest budget, with its 90% band."""
    lengths = np.diff(futures.period_edges)
    by_round = futures.rewards[FORECAST_POLICIES.index(policy), -1] / lengths[:, None]
    middles = futures.period_edges[:-1] + (lengths + 1) / 2
    low, high = np.quantile(by_round, [0.05, 0.95], axis=1)
    ax.fill_between(middles, low, high, color=colour, alpha=0.18, linewidth=0)
    ax.plot(middles, by_round.mean(axis=1), ".-", color=colour, label=label)


def _draw_backtest(ax: Axes, backtest: pd.DataFrame) -> None:
    """Each trial as an average over its rounds, at their middle."""
    rounds = backtest.attrs["rounds"]
    middles = backtest.index + (rounds + 1) / 2
    a_round = backtest[["actual", "mean", "low", "high"]] / rounds
    ax.vlines(middles, a_round["low"], a_round["high"], color=WARNING_COLOUR)
    ax.plot(middles, a_round["mean"], "o", color=WARNING_COLOUR, label="backtest: forecast")
    ax.plot(middles, a_round["actual"], "kx", markersize=9, label="backtest: what happened")
