"""`tsrmab recommend`: the arms to pull in the round after a log."""

from typing import TYPE_CHECKING, Unpack

from .. import flags
from ..arguments import (
    learner_options,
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

_DEFAULT_OPTIMISM = 1.0
# The table goes on past the chosen arms, to show how close the choice was.
_PRINTED_RUNNERS_UP = 10


@flags.with_groups(flags.ModelGroup, flags.RulesGroup, flags.LogGroup, flags.RosterGroup)
def recommend(
    log: flags.Log,
    budget: flags.Budget,
    exclude: flags.Exclude = None,
    new_arms: flags.NewArms = None,
    episode_length: flags.EpisodeLength = "none",
    out: flags.OptionalOut = None,
    json: flags.Json = False,
    seed: flags.Seed = 0,
    policy: flags.Policy = "whittle",
    learner: flags.Learner = "bayes-ucb",
    optimism: flags.Optimism = None,
    state: flags.States = None,
    final: flags.Final = None,
    horizon: flags.Horizon = None,
    option: flags.LearnerOptions = None,
    **shared: Unpack[flags.Shared],
) -> None:
    """Choose the arms to pull in the next round. By default: Beta prior, quadrature."""
    from ...planning.recommend import advise, options_for_advice, public_columns
    from ...planning.request import as_request

    length = parse_episode_length(episode_length)
    with collected_notes() as notes:
        inputs = read_inputs(log, length, shared, new_arms, states=parse_states(state, final))
        history = inputs.history

        # Check the whole request before the fit, which may be long.
        given = learner_options(option, optimism=optimism, horizon=horizon)
        options = options_for_advice(learner, _DEFAULT_OPTIMISM, given)
        request = as_request(
            history,
            inputs.checked_prior(),
            budget,
            length,
            policy,
            learner,
            excluded_arms(exclude, history),
            _allowed_by_roster(inputs),
            rewards=inputs.rewards(shared["earn"]),
            **rule_options(shared, history),
        )
        round_name = announce_round(history, request.occasion.time, length, shared["earn"])
        folder = OutputFolder(out, RECOMMEND_FILES, log, shared["roster"]) if out else None

        posterior = fit_posterior(inputs, shared, seed, preferred_method="quadrature")
        with progress_bar("Choosing"):
            full_advice = advise(posterior, request, options, seed, full=folder is not None)
        advice = public_columns(full_advice, request)
        chosen = list(advice.index[advice["pull"]])
        if len(chosen) < budget:
            warn(f"Only {len(chosen):,} can be pulled now, of a budget of {budget:,}.")

    if json:
        print_json(
            {
                "pull": chosen,
                "arms": records(advice),
                "round": round_name,
                "method": posterior.method,
                "problem": posterior.problem,
                **notes.for_json,
            }
        )
    else:
        say(f"Pull next: {', '.join(chosen)}")
        say(f"This is for {round_name}.")
        say()
        _print_advice(advice, budget)
    if folder:
        from ...plots.calls import render_calls

        folder.write_table("recommendation.csv", inputs.contacts.appended_to(advice))
        page = render_calls(posterior, request, full_advice, inputs.contacts, log.name, notes.all)
        folder.write_page("recommendation.html", page)
        folder.announce()


def _allowed_by_roster(inputs: Inputs) -> "np.ndarray | None":
    if inputs.on_roster is None or inputs.barred is None:
        return None
    return inputs.on_roster & ~inputs.barred


def _print_advice(advice: "pd.DataFrame", budget: int) -> None:
    best = advice.head(min(budget, MAX_PRINTED_ARMS) + _PRINTED_RUNNERS_UP)
    columns = {"arm": best.index, "pull": best["pull"].map({True: "yes", False: ""})}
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
