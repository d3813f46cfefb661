"""`tsrmab backtest`: forecasts from earlier points of a log, against what happened."""

from typing import Annotated, Unpack

from typer import Option

from .. import flags
from ..arguments import (
    note_idle_rules,
    note_idle_warmup,
    parse_episode_length,
    parse_states,
    parse_whole_numbers,
)
from ..backtests import as_json, print_backtest, run_backtest
from ..folder import OutputFolder
from ..inputs import read_inputs
from ..notes import collected_notes
from ..printing import print_json
from ..settings import Settings

Rounds = Annotated[
    int | None, Option(help="The rounds to look ahead; by default a third of the log, up to 12.")
]
Cuts = Annotated[list[str] | None, Option(metavar="N,...", help="The numbers of rounds to fit.")]
ListLength = Annotated[
    int | None, Option(help="With --chance: the length of the call list whose effect is measured.")
]


@flags.with_groups(flags.ModelGroup, flags.RulesGroup, flags.LogGroup, flags.RosterGroup)
def backtest(
    log: flags.Log,
    rounds: Rounds = None,
    cuts: Cuts = None,
    budget: ListLength = None,
    episode_length: flags.EpisodeLength = "none",
    out: flags.OptionalOut = None,
    json: flags.Json = False,
    seed: flags.Seed = 0,
    state: flags.States = None,
    final: flags.Final = None,
    settings: Settings = None,
    **shared: Unpack[flags.Shared],
) -> None:
    """Refit at a few earlier rounds, and set each forecast against what happened."""
    from ...planning.backtest import method_for_cut, rounds_to_hold_out

    chosen_cuts = parse_whole_numbers("--cuts", cuts) if cuts else None
    with collected_notes() as notes:
        inputs = read_inputs(
            log,
            parse_episode_length(episode_length),
            shared,
            states=parse_states(state, final),
            out=out,
        )
        note_idle_rules(shared, inputs.history, "a backtest, which replays the log's own pulls")
        folder = (
            OutputFolder(out, ["backtest.csv"], log, shared["roster"], shared["contacts"])
            if out
            else None
        )
        if shared["warmup"] is not None:
            note_idle_warmup(
                shared, method_for_cut(inputs.history, inputs.prior, shared["method"]).name
            )
        if rounds is None:
            rounds = max(rounds_to_hold_out(inputs.history, flags.DEFAULT_ROUNDS_AHEAD), 1)
        table = run_backtest(inputs, shared, seed, rounds, budget, chosen_cuts)
    if json:
        print_json({"rounds": rounds, **as_json(table), **notes.for_json})
    else:
        print_backtest(table, counts_reward=bool(state))
    if folder:
        folder.write_table("backtest.csv", table.reset_index())
        folder.announce()
