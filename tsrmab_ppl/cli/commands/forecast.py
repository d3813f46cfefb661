"""`tsrmab forecast`: the reward that some budgets will buy in the rounds after a log."""

from typing import TYPE_CHECKING, Annotated, Unpack, cast

from typer import Option

import tsrmab_ppl as tp

from .. import flags
from ..arguments import (
    parse_budgets,
    parse_episode_length,
    parse_states,
)
from ..backtests import as_json, print_backtest, run_backtest
from ..fitting import fit_posterior
from ..folder import OutputFolder
from ..inputs import Inputs, read_inputs
from ..next_round import announce_round, options_for_futures
from ..notes import collected_notes, note, progress_bar, warn
from ..printing import print_columns, print_json, print_table, records, say, say_wrapped
from ..settings import Settings

if TYPE_CHECKING:
    import pandas as pd

    from ...planning.forecast import SimulatedFutures

Budgets = Annotated[
    list[str], Option(metavar="N,...", help="As for recommend; list several to compare.")
]
Rounds = Annotated[int, Option(help="The rounds to look ahead.")]
Backtest = Annotated[bool, Option(help="Check earlier forecasts against what happened.")]

_FILES = ("forecast.html", "forecast.png", "forecast.csv", "backtest.csv")


@flags.with_groups(flags.ModelGroup, flags.RulesGroup, flags.LogGroup, flags.RosterGroup)
def forecast(
    log: flags.Log,
    budget: Budgets,
    rounds: Rounds = flags.DEFAULT_ROUNDS_AHEAD,
    exclude: flags.Exclude = None,
    new_arms: flags.NewArms = None,
    episode_length: flags.EpisodeLength = "none",
    out: flags.OptionalOut = None,
    json: flags.Json = False,
    seed: flags.Seed = 0,
    backtest: Backtest = True,
    state: flags.States = None,
    final: flags.Final = None,
    by: flags.By = None,
    lottery: flags.Lottery = 0.0,
    settings: Settings = None,
    **shared: Unpack[flags.Shared],
) -> None:
    """Say what a budget will buy over the rounds after a log. By default: Beta prior."""
    from ...model.history import round_names
    from ...planning.forecast import as_requests, simulate_futures

    budgets = parse_budgets(budget)
    length = parse_episode_length(episode_length)
    with collected_notes() as notes:
        inputs = read_inputs(
            log, length, shared, new_arms, states=parse_states(state, final), out=out
        )
        history = inputs.history

        # Check the whole request before the fit, which may be long.
        options = options_for_futures(inputs, shared, exclude, by, lottery)
        requests = as_requests(history, inputs.checked_prior(), budgets, rounds, length, **options)
        first = next(iter(requests.values())) if by else requests[cast(float, budgets[0])]
        start = first.occasion.time
        first_round = announce_round(history, start, length, shared["earn"])
        last_round = round_names(history, [start + rounds - 1])[0]
        folder = (
            OutputFolder(out, _FILES, log, shared["roster"], shared["contacts"]) if out else None
        )

        posterior = fit_posterior(inputs, shared, seed, preferred_method="quadrature")
        with progress_bar("Forecasting"):
            futures = simulate_futures(posterior, requests, rounds, seed, draws=None)
        table = futures.table()
        trials = None
        if backtest:
            n_listed = None if inputs.costs else int(first.occasion.budget.total)
            trials = _backtest_if_possible(inputs, shared, seed, rounds, n_listed)

    period = f"from {first_round} to {last_round}"
    if json:
        print_json(
            {
                "rounds": rounds,
                "forecast": records(table),
                "round": first_round,
                "method": posterior.method,
                "problem": posterior.problem,
                **as_json(trials),
                **notes.for_json,
            }
        )
    else:
        _print_headline(futures, table, period)
        if trials is not None and not trials.attrs["trusted"]:
            say("Do not trust this forecast: the backtest below says why.")
        say()
        say(f"Total reward {period}")
        _print_forecast(table)
        if trials is not None:
            say()
            print_backtest(trials, counts_reward=bool(state))
    if folder:
        from ...plots.outlook import render_outlook

        page = render_outlook(
            history, futures, trials, shared["earn"], log.name, notes.all, inputs.state_rewards
        )
        folder.write_page("forecast.html", page)
        folder.write_figure("forecast.png", tp.plot_forecast(table, f"Forecast {period}"))
        folder.write_table("forecast.csv", table.reset_index())
        if trials is not None:
            folder.write_table("backtest.csv", trials.reset_index())
        folder.announce()


def _backtest_if_possible(
    inputs: Inputs, shared: flags.Shared, seed: int, rounds: int, budget: int | None
) -> "pd.DataFrame | None":
    from ...planning.backtest import FEWEST_FITTED, has_weighted_effects, rounds_to_hold_out

    held_out = rounds_to_hold_out(inputs.history, rounds)
    if not held_out:
        note(
            f"The log is too short for a backtest, which needs readings in {FEWEST_FITTED + 1} "
            "rounds, so this forecast is unchecked."
        )
        return None
    ranks_by_effect = inputs.checked_prior().reacts_to_pulls
    list_length = budget if ranks_by_effect and has_weighted_effects(inputs.history) else None
    try:
        return run_backtest(inputs, shared, seed, held_out, list_length)
    except tp.FitError as error:
        warn(f"The backtest failed, so this forecast is unchecked: {error}.")
        return None


def _print_headline(futures: "SimulatedFutures", table: "pd.DataFrame", period: str) -> None:
    for budget, lead in futures.leads_over_lapsed().items():
        gain = table.loc[(futures.list_name, budget), ["gain_mean", "gain_low", "gain_high"]]
        say_wrapped(
            f"With a budget of {budget:,}, the list gains {_with_interval(*gain)} {period}. That "
            f"is {_with_interval(*lead)} more than calling the lapsed."
        )


def _print_forecast(table: "pd.DataFrame") -> None:
    rows = [
        [
            policy,
            f"{budget:,}",
            _with_interval(row["mean"], row["low"], row["high"]),
            _with_interval(row["gain_mean"], row["gain_low"], row["gain_high"]),
        ]
        for (policy, budget), row in table.iterrows()
    ]
    print_table(["policy", "budget", "total (90% interval)", "gain over none"], rows)
    if "one_more" in table:
        listed = table.loc["lagrangian"]
        mix = {x.removeprefix("n_"): listed[x].round(1) for x in listed if x.startswith("n_")}
        say()
        say("The list's actions in an average round, and the total gain from one more unit a round")
        more = {"spent": listed["spent"].round(1), "one more unit": listed["one_more"].round(2)}
        print_columns({"budget": listed.index, **mix, **more})


def _with_interval(mean: float, low: float, high: float) -> str:
    return f"{mean:,.1f} ({low:,.0f} to {high:,.0f})"
