"""`tsrmab power`: what a pilot with a lottery could show, and how long it would need."""

import math
from typing import TYPE_CHECKING, Annotated, Unpack

from typer import Option

from .. import flags
from ..arguments import parse_budget, parse_episode_length, parse_states
from ..fitting import fit_posterior
from ..folder import OutputFolder
from ..inputs import read_inputs
from ..next_round import announce_round, options_for_futures
from ..notes import collected_notes, progress_bar
from ..printing import print_columns, print_json, records, say, say_wrapped
from ..settings import Settings

if TYPE_CHECKING:
    import pandas as pd

Rounds = Annotated[int, Option(help="The length of the pilot.")]

_FILES = ("power.csv", "pilot.html")


@flags.with_groups(flags.ModelGroup, flags.RulesGroup, flags.LogGroup, flags.RosterGroup)
def power(
    log: flags.Log,
    budget: flags.Amount,
    lottery: flags.Lottery,
    rounds: Rounds = flags.DEFAULT_ROUNDS_AHEAD,
    exclude: flags.Exclude = None,
    new_arms: flags.NewArms = None,
    episode_length: flags.EpisodeLength = "none",
    out: flags.OptionalOut = None,
    json: flags.Json = False,
    seed: flags.Seed = 0,
    state: flags.States = None,
    final: flags.Final = None,
    by: flags.By = None,
    settings: Settings = None,
    **shared: Unpack[flags.Shared],
) -> None:
    """Say how many members and rounds a pilot needs. By default: hierarchical prior."""
    from ...evidence.findings import by_model
    from ...evidence.power import as_pilot, simulate_pilots
    from ...plots.funder import Words, render_funder, what_a_pilot_needs

    length, states = parse_episode_length(episode_length), parse_states(state, final)
    amount = parse_budget(budget)
    with collected_notes() as notes:
        inputs = read_inputs(
            log, length, shared, new_arms, "hierarchical", states, out=out, starts_lots=True
        )
        history = inputs.history

        # Check the whole request before the fit, which may be long.
        options = options_for_futures(inputs, shared, exclude, by, lottery)
        request = as_pilot(history, inputs.checked_prior(), amount, rounds, length, **options)
        announce_round(history, request.occasion.time, length, shared["earn"])
        folder = (
            OutputFolder(out, _FILES, log, shared["roster"], shared["contacts"]) if out else None
        )

        posterior = fit_posterior(inputs, shared, seed, preferred_method="pooled")
        with progress_bar("Simulating pilots"):
            pilots = simulate_pilots(posterior, request, rounds, seed, draws=None)
    table = pilots.table()

    if json:
        of_fit = {"method": posterior.method, "problem": posterior.problem}
        print_json({"power": records(table), **table.attrs, **of_fit, **notes.for_json})
    else:
        for sentence in what_a_pilot_needs(table, Words.of(history)):
            say_wrapped(sentence)
        say()
        _print_table(table)
    if folder:
        findings = by_model(posterior, request, pilots, seed, inputs.state_rewards, inputs.traits)
        page = render_funder(findings, history, inputs.state_rewards, lottery, len(notes.warnings))
        folder.write_table("power.csv", table.reset_index())
        folder.write_page("pilot.html", page)
        folder.announce()


def _print_table(table: "pd.DataFrame") -> None:
    def needed(name: str) -> list[str]:
        return [f"{count:,.0f}" if math.isfinite(count) else "never" for count in table[name]]

    gains = table[["gain", "low", "high"]].to_numpy()
    print_columns(
        {
            "policy": table.index,
            "expected gain a round": [f"{x:z,.1f} ({a:z,.1f} to {b:z,.1f})" for x, a, b in gains],
            "pilot's error": [f"{se:,.1f}" for se in table["se"]],
            "power": [f"{chance:.2f}" for chance in table["power"]],
            "rounds for 0.8": needed("rounds_needed"),
            "or arms": needed("arms_needed"),
        }
    )
