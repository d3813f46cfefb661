"""The commands that look ahead from a log."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import tsrmab_ppl as tp

from . import fitting
from . import options as o
from .output import (
    Folder,
    collected_notes,
    note,
    number,
    progress_bar,
    say,
    show_json,
    show_table,
    warn,
)

if TYPE_CHECKING:
    import pandas as pd

    from ..model.history import History

_MOST_PRINTED = 50
Names = Annotated[list[str] | None, Option(metavar="ARMS", help="Arms that are not available.")]
NewNames = Annotated[list[str] | None, Option(metavar="ARMS", help="Arms the log has not seen.")]
Budgets = Annotated[
    list[str], Option(metavar="N,...", help="Arms to pull in each round; list several to compare.")
]


def _announce_round(flags: o.Flags, history: "History", decided: int) -> str:
    """Say which round is decided, with any doubt about it, and return its name."""
    from ..control.doubts import warn_of_doubts
    from ..model.gaps import is_undecided
    from ..model.history import round_names

    warn_of_doubts(history, decided, flags["earn"])
    name, length = round_names(history, [decided])[0], o.length_of(flags)
    if is_undecided(history):
        why = "the log's last, which has readings but no pulls"
    elif history.elapsed == length:
        why = "which follows a reset, since the last episode is complete"
    elif history.shape[0] > 1 and length is None:
        why = "which is taken to continue the last episode; if not, give --episode-length"
    else:
        why = "the one after the log's last"
    note(f"The round being decided is {name}, {why}.")
    return name


def _excluded(flags: o.Flags, history: "History") -> list[str]:
    known = set(history.arm_names or ())
    values = flags["exclude"] or ()
    return [name for x in values for name in ([x] if x in known else o.listed([x]))]


@o.sharing(o.MODEL_FLAGS, o.SETTING_FLAGS, o.LOG_FLAGS, o.ROSTER_FLAGS)
def recommend(
    log: o.Log,
    budget: o.Budget,
    exclude: Names = None,
    new_arms: NewNames = None,
    episode_length: o.Length = "none",
    out: o.MaybeOut = None,
    json: o.Json = False,
    seed: o.Seed = 0,
    policy: o.Policy = "whittle",
    learner: o.Learner = "bayes-ucb",
    optimism: o.Optimism = None,
    **shared: Any,
) -> None:
    """Choose the arms to pull in the next round. By default: Beta prior, quadrature."""
    flags = locals() | shared
    from ..control.recipe import options_for
    from ..control.recommend import advise, as_request, shown
    from ..model.model import Model

    with collected_notes() as notes:
        history, listed, barred, prior = data = fitting.read(flags)
        hope = options_for([learner], o.given(flags, "optimism"))[learner].get("optimism", 1.0)
        request = as_request(
            history,
            budget,
            o.length_of(flags),
            policy,
            learner,
            _excluded(flags, history),
            None if listed is None else listed & ~barred,
            Model(prior, history.n_arms).noisy,
            **o.setting_of(flags, history),
        )
        decided = _announce_round(flags, history, request.time)
        folder = out and Folder(out, log, flags["roster"])
        posterior = fitting.infer(flags, data, prefer="quadrature")
        with progress_bar("Choosing"):
            full = advise(posterior, request, hope, seed, full=bool(folder))
        table = shown(full, request).reset_index()
        pull = list(table["arm"][table["pull"]])
        if len(pull) < budget:
            warn(f"Only {len(pull):,} can be pulled now, of a budget of {budget:,}.")
    if json:
        facts = {"round": decided, "method": posterior.method, "problem": posterior.problem}
        show_json({"pull": pull, "arms": table.to_dict("records"), **facts, **notes.for_json})
    else:
        say(f"Pull next: {', '.join(pull)}")
        say(f"This is for {decided}.")
        say()
        _show_advice(table[: min(budget, _MOST_PRINTED) + 10], budget)
    if folder:
        from ..plots.calls import render_calls

        folder.table("recommendation.csv", table)
        folder.page(
            "recommendation.html", render_calls(posterior, request, full, log.name, notes.all)
        )
        folder.announce()


def _show_advice(table: "pd.DataFrame", budget: int) -> None:
    titles = {"p_good": "P(good now)", "gain": "gain", "index": "index", "score": "score"}
    titles["p_top"] = f"P(top {budget})"
    columns = {"arm": table["arm"], "pull": table["pull"].map({True: "yes", False: ""})}
    columns |= {titles[x]: [number(v, 3) for v in table[x]] for x in titles if x in table}
    columns |= {x: table[x] for x in ("pulls", "limit") if x in table}
    show_table(list(columns), list(zip(*columns.values(), strict=True)))


@o.sharing(o.MODEL_FLAGS, o.SETTING_FLAGS, o.LOG_FLAGS, o.ROSTER_FLAGS)
def forecast(
    log: o.Log,
    budget: Budgets,
    rounds: Annotated[int, Option(help="The rounds to look ahead.")] = 12,
    exclude: Names = None,
    new_arms: NewNames = None,
    episode_length: o.Length = "none",
    out: o.MaybeOut = None,
    json: o.Json = False,
    seed: o.Seed = 0,
    **shared: Any,
) -> None:
    """Say what a budget will buy over the rounds after a log. By default: Beta prior."""
    flags = locals() | shared
    import numpy as np

    from ..model.history import arm_numbers, round_names
    from ..studies.forecast import as_requests

    if not all(x.isdecimal() for x in o.listed(budget)):
        raise ValueError(f"--budget must list whole numbers, such as 100,200, not {budget}")
    with collected_notes() as notes:
        history, listed, barred, _ = data = fitting.read(flags)
        held_back = np.isin(range(history.n_arms), arm_numbers(history, _excluded(flags, history)))
        if barred is not None:
            held_back |= barred
        options: dict[str, Any] = o.setting_of(flags, history) | {
            "arms": None if listed is None else np.array(history.arm_names, object)[listed],
            "available": ~held_back if held_back.any() else None,
        }
        budgets, length = [int(x) for x in o.listed(budget)], o.length_of(flags)
        now = as_requests(history, budgets, rounds, length, **options)[budgets[0]].time
        decided = _announce_round(flags, history, now)
        span = f"from {decided} to {round_names(history, [now + rounds - 1])[0]}"
        folder = out and Folder(out, log, flags["roster"])
        posterior = fitting.infer(flags, data, prefer="quadrature")
        with progress_bar("Forecasting"):
            table = tp.forecast(posterior, budgets, rounds, length, seed, **options)
    rows = table.reset_index().to_dict("records")
    if json:
        facts = {"round": decided, "method": posterior.method, "problem": posterior.problem}
        show_json({"rounds": rounds, "forecast": rows, **facts, **notes.for_json})
    else:
        say(f"Total reward {span}")
        cell = "{{{0}mean:,.1f}} ({{{0}low:,.0f}} to {{{0}high:,.0f}})"
        formats = "{policy}", "{budget:,}", cell.format(""), cell.format("gain_")
        header = ["policy", "budget", "total (90% interval)", "gain over none"]
        show_table(header, [[x.format(**row) for x in formats] for row in rows])
    if folder:
        folder.figure("forecast.png", tp.plot_forecast(table, f"Forecast {span}"))
        folder.table("forecast.csv", table.reset_index())
        folder.announce()
