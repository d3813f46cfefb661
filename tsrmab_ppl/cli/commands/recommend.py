"""`tsrmab recommend`: the arms to pull in the round after a log."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Unpack

from typer import Option

from .. import flags
from ..arguments import (
    learner_options,
    parse_budget,
    parse_episode_length,
    parse_states,
    rule_options,
)
from ..fitting import fit_posterior
from ..folder import RECOMMEND_FILES, OutputFolder
from ..inputs import Inputs, lots_file, read_inputs
from ..next_round import announce_round, excluded_arms
from ..notes import collected_notes, note, progress_bar, warn
from ..printing import (
    MAX_PRINTED_ARMS,
    format_number,
    print_columns,
    print_json,
    records,
    say,
    say_wrapped,
)
from ..settings import Settings

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

Show = Annotated[
    list[str] | None, Option(metavar="COLUMNS", help="Columns of the roster to show on the list.")
]

_DEFAULT_OPTIMISM = 1.0
_DEAR_SHARE = 0.1
_LONGEST_FILE_NAME = 60
# The table goes on past the chosen arms, to show how close the choice was.
_PRINTED_RUNNERS_UP = 10


@flags.with_groups(flags.ModelGroup, flags.RulesGroup, flags.LogGroup, flags.RosterGroup)
def recommend(
    log: flags.Log,
    budget: flags.Amount,
    exclude: flags.Exclude = None,
    new_arms: flags.NewArms = None,
    episode_length: flags.EpisodeLength = "none",
    out: flags.OptionalOut = None,
    json: flags.Json = False,
    seed: flags.Seed = 0,
    policy: flags.AdvicePolicy = None,
    learner: flags.Learner = "bayes-ucb",
    optimism: flags.Optimism = None,
    state: flags.States = None,
    final: flags.Final = None,
    horizon: flags.Horizon = None,
    option: flags.LearnerOptions = None,
    by: flags.By = None,
    show: Show = None,
    lottery: flags.Lottery = 0.0,
    settings: Settings = None,
    **shared: Unpack[flags.Shared],
) -> None:
    """Choose the arms to pull in the next round. By default: Beta prior, quadrature."""
    from ...io.logs.lots import keep_lots
    from ...planning.reach import who_is_called
    from ...planning.recommend import advise, options_for_advice, public_columns
    from ...planning.request import as_request
    from ...policies.tabular_mappings import DEFAULT_POLICY

    length = parse_episode_length(episode_length)
    amount = parse_budget(budget)
    if show and not out:
        raise ValueError("--show adds columns to the page and its table, so it needs --out")
    with collected_notes() as notes:
        inputs = read_inputs(
            log,
            length,
            shared,
            new_arms,
            states=parse_states(state, final),
            out=out,
            starts_lots=bool(lottery),
        )
        history = inputs.history

        # Check the whole request before the fit, which may be long.
        given = learner_options(option, optimism=optimism, horizon=horizon)
        options = options_for_advice(learner, _DEFAULT_OPTIMISM, given)
        request = as_request(
            history,
            inputs.checked_prior(),
            amount,
            length,
            policy or DEFAULT_POLICY,
            learner,
            excluded_arms(exclude, history),
            _allowed_by_roster(inputs),
            rewards=inputs.rewards(shared["earn"]),
            costs=inputs.costs,
            by=inputs.groups(by),
            lottery=lottery,
            **rule_options(shared, history),
        )
        round_name = announce_round(history, request.occasion.time, length, shared["earn"])
        contacts = inputs.contacts
        if show:
            contacts = contacts.with_details(inputs.roster_columns("--show", show))
        pages = _page_names([] if request.groups is None else request.groups[request.occasion.free])
        files = *RECOMMEND_FILES, *pages.values()
        folder = (
            OutputFolder(out, files, log, shared["roster"], shared["contacts"]) if out else None
        )
        lots = _lots_to_keep(shared, out) if lottery else None

        posterior = fit_posterior(inputs, shared, seed, preferred_method="quadrature")
        with progress_bar("Choosing"):
            full_advice = advise(posterior, request, options, seed, full=bool(out or lots))
        advice = public_columns(full_advice, request)
        chosen = list(advice.index[advice["pull"]])
        total = request.occasion.budget.total
        if len(chosen) < total and not inputs.costs:
            warn(f"Only {len(chosen):,} can be pulled now, of a budget of {total:,}.")
        _warn_if_max_wait_is_dear(advice)
        if lots:
            keep_lots(lots, full_advice, history)
            note(f"The lottery's chances are in {lots}. Keep it: evaluate needs every round's.")

    def reach_of(members: "pd.DataFrame") -> "pd.DataFrame":
        return who_is_called(members, inputs.roster_texts, contacts.detail_headings)

    if json:
        actions = {"actions": advice["action"][chosen].to_dict()} if inputs.costs else {}
        print_json(
            {
                "pull": chosen,
                **actions,
                "arms": records(advice),
                **advice.attrs,
                "method": posterior.method,
                "problem": posterior.problem,
                **notes.for_json,
            }
        )
    else:
        _print_choice(advice, total)
        say(f"This is for {round_name}.")
        _print_prices(advice, counts_reward=bool(state))
        if not (folder and len(advice) > MAX_PRINTED_ARMS):
            say()
            _print_advice(advice, len(chosen) if inputs.costs else int(total))
    if folder:
        from ...plots.calls import render_calls, render_notes

        folder.write_table("recommendation.csv", contacts.appended_to(advice))
        folder.write_table("who_is_called.csv", reach_of(full_advice).reset_index())
        for group, name in ({None: "recommendation.html"} | pages).items():
            members = full_advice if group is None else full_advice[full_advice["group"] == group]
            parts = posterior, request, members, reach_of(members), contacts
            folder.write_page(name, render_calls(*parts, notes.all, group))
        folder.write_page("notes.html", render_notes(posterior, round_name, log.name, notes.all))
        folder.announce()


def _lots_to_keep(shared: flags.Shared, out: Path | None) -> Path | None:
    from ...base.files import require_writable

    if not (shared["action"] or shared["contacts"]):
        raise ValueError(
            "a lottery compares pulled arms with resting ones, so the log must say which were "
            "which: give --action or --contacts"
        )
    if lots := lots_file(shared, out):
        require_writable(lots)
    else:
        warn(
            "The lottery's chances are not kept, so evaluate cannot use them; give --out or --lots."
        )
    return lots


def _warn_if_max_wait_is_dear(advice: "pd.DataFrame") -> None:
    gain, cost = advice.attrs.get("gain", 0), advice.attrs.get("max_wait_cost", 0)
    if cost > _DEAR_SHARE * abs(gain + cost):
        n_forced = (advice["limit"] == "max_wait").sum()
        warn(
            f"The limit on waiting forces {n_forced:,} of the calls. It cuts the list's "
            f"expected gain from {gain + cost:,.1f} to {gain:,.1f}; a longer --max-wait would "
            "cost less."
        )


def _print_prices(advice: "pd.DataFrame", counts_reward: bool) -> None:
    if "gain" not in advice.attrs:
        return
    unit = "in reward" if counts_reward else "good readings"
    which = "Without the lottery, the list" if "lottery_cost" in advice.attrs else "The list"
    sentences = [f"{which} is expected to gain {advice.attrs['gain']:z,.1f} {unit}."]
    if "lottery_cost" in advice.attrs:
        n_by_lot = (advice["pull"] & ~advice["listed"]).sum()
        sentences.append(
            f"The lottery is expected to cost {advice.attrs['lottery_cost']:z,.1f} of that, and "
            f"has swapped in {n_by_lot:,} others."
        )
    if "max_wait_cost" in advice.attrs:
        sentences.append(
            f"Without --max-wait it would gain {advice.attrs['max_wait_cost']:z,.1f} more."
        )
    say_wrapped(" ".join(sentences))


def _page_names(groups: Iterable[str]) -> dict[str | None, str]:
    """A file for each group, whose name is safe on any system."""
    names: dict[str | None, str] = {}
    for group in sorted(set(groups)):
        stem = re.sub(r"\W+", "-", group.casefold()).strip("-")[:_LONGEST_FILE_NAME] or "other"
        while (name := f"recommendation-{stem}.html") in names.values():
            stem += "_"
        names[group] = name
    return names


def _print_choice(advice: "pd.DataFrame", budget: float) -> None:
    chosen = advice[advice["pull"]]
    keys = [name for name in ("group", "action") if name in advice]
    if not keys:
        say(f"Pull next: {', '.join(chosen.index)}")
        return
    for key, members in chosen.groupby(keys):
        say(f"{', '.join(key)} ({len(members):,}): {', '.join(members.index)}")
    if "cost" in advice:
        say(f"That spends {chosen['cost'].sum():,.10g} of {budget:,.10g}.")


def _allowed_by_roster(inputs: Inputs) -> "np.ndarray | None":
    if inputs.on_roster is None or inputs.barred is None:
        return None
    return inputs.on_roster & ~inputs.barred


def _print_advice(advice: "pd.DataFrame", budget: int) -> None:
    best = advice.head(min(budget, MAX_PRINTED_ARMS) + _PRINTED_RUNNERS_UP)
    columns = {"arm": best.index, "pull": best["pull"].map({True: "yes", False: ""})}
    if "action" in best:
        columns["pull"] = best["action"].where(best["pull"], "")
    if "group" in best:
        columns["group"] = best["group"]
    if "state" in best:
        columns["state"] = best["state"]
    headings = {
        "p_state": "P(state)",
        "p_good": "P(good now)",
        "gain": "gain",
        "index": "index",
        "score": "score",
        "p_top": f"P(top {budget})",
        "p_indexable": "P(indexable)",
    }
    for name, heading in headings.items():
        if name in best and (name != "p_indexable" or best[name].notna().any()):
            columns[heading] = [format_number(value, digits=3) for value in best[name]]
    if "chance" in best:
        columns["chance"] = [format_number(value, digits=3) for value in best["chance"]]
    for name in ("pulls", "limit"):
        if name in best:
            columns[name] = best[name]
    print_columns(columns)
