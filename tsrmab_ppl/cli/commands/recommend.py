"""`tsrmab recommend`: the arms to pull in the round after a log."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Unpack

from typer import Option

from .. import flags
from ..arguments import (
    learner_options,
    parse_budgets,
    parse_episode_length,
    parse_states,
    rule_options,
)
from ..fitting import fit_posterior
from ..folder import RECOMMEND_FILES, OutputFolder
from ..inputs import Inputs, read_inputs
from ..next_round import announce_round, excluded_arms
from ..notes import collected_notes, progress_bar, warn
from ..printing import MAX_PRINTED_ARMS, format_number, print_columns, print_json, records, say

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

Show = Annotated[
    list[str] | None, Option(metavar="COLUMNS", help="Columns of the roster to show on the list.")
]

_DEFAULT_OPTIMISM = 1.0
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
    **shared: Unpack[flags.Shared],
) -> None:
    """Choose the arms to pull in the next round. By default: Beta prior, quadrature."""
    from ...planning.reach import who_is_called
    from ...planning.recommend import advise, options_for_advice, public_columns
    from ...planning.request import as_request
    from ...policies.tabular_mappings import DEFAULT_POLICY

    length = parse_episode_length(episode_length)
    if len(amounts := parse_budgets([budget])) != 1:
        raise ValueError(f"--budget must be one number, or one for each group; not {budget!r}")
    if show and not out:
        raise ValueError("--show adds columns to the page and its table, so it needs --out")
    with collected_notes() as notes:
        inputs = read_inputs(log, length, shared, new_arms, states=parse_states(state, final))
        history = inputs.history

        # Check the whole request before the fit, which may be long.
        given = learner_options(option, optimism=optimism, horizon=horizon)
        options = options_for_advice(learner, _DEFAULT_OPTIMISM, given)
        request = as_request(
            history,
            inputs.checked_prior(),
            amounts[0],
            length,
            policy or DEFAULT_POLICY,
            learner,
            excluded_arms(exclude, history),
            _allowed_by_roster(inputs),
            rewards=inputs.rewards(shared["earn"]),
            costs=inputs.costs,
            by=inputs.groups(by),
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

        posterior = fit_posterior(inputs, shared, seed, preferred_method="quadrature")
        with progress_bar("Choosing"):
            full_advice = advise(posterior, request, options, seed, full=bool(out))
        advice = public_columns(full_advice, request)
        chosen = list(advice.index[advice["pull"]])
        total = request.occasion.budget.total
        if len(chosen) < total and not inputs.costs:
            warn(f"Only {len(chosen):,} can be pulled now, of a budget of {total:,}.")

    def reach_of(members: "pd.DataFrame") -> "pd.DataFrame":
        return who_is_called(members, inputs.roster_texts, contacts.detail_headings)

    if json:
        actions = {"actions": advice["action"][chosen].to_dict()} if inputs.costs else {}
        print_json(
            {
                "pull": chosen,
                **actions,
                "arms": records(advice),
                "round": round_name,
                "method": posterior.method,
                "problem": posterior.problem,
                **notes.for_json,
            }
        )
    else:
        _print_choice(advice, total)
        say(f"This is for {round_name}.")
        say()
        _print_advice(advice, len(chosen) if inputs.costs else int(total))
    if folder:
        from ...plots.calls import render_calls

        folder.write_table("recommendation.csv", contacts.appended_to(advice))
        folder.write_table("who_is_called.csv", reach_of(full_advice).reset_index())
        for group, name in ({None: "recommendation.html"} | pages).items():
            members = full_advice if group is None else full_advice[full_advice["group"] == group]
            parts = posterior, request, members, reach_of(members), contacts
            folder.write_page(name, render_calls(*parts, log.name, notes.all, group))
        folder.announce()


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
    for name in ("pulls", "limit"):
        if name in best:
            columns[name] = best[name]
    print_columns(columns)
