"""`tsrmab evaluate`: what the calls achieved and what other rules would have, by a lottery."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Unpack

from typer import Option

from .. import flags
from ..arguments import (
    note_idle_rules,
    parse_budget,
    parse_episode_length,
    parse_states,
    sampler_options,
    split_commas,
)
from ..folder import OutputFolder
from ..inputs import Inputs, read_inputs
from ..notes import collected_notes, note, print_notes
from ..printing import format_number, print_columns, print_json, records, say, say_wrapped
from ..settings import Settings

if TYPE_CHECKING:
    import pandas as pd


Policies = Annotated[
    list[str] | None,
    Option(
        "--policies",
        "--policy",
        metavar="NAMES",
        help="logged, whittle, lapsed and random, by default all; or NAME=FILE for your own.",
    ),
]
Amount = Annotated[
    str | None, Option(metavar="N", help="As for recommend; by default, what each round spent.")
]
Ahead = Annotated[int, Option(help="The rounds after a pull that count.")]
Baseline = Annotated[str | None, Option(help="The policy to compare with; by default lapsed.")]
RefitEvery = Annotated[int | None, Option(help="Rounds between the fits behind our list.")]

_FILES = ("evaluation.csv", "funder.html")


@flags.with_groups(flags.ModelGroup, flags.RulesGroup, flags.LogGroup, flags.RosterGroup)
def evaluate(
    log: flags.Log,
    policies: Policies = None,
    budget: Amount = None,
    ahead: Ahead = 1,
    baseline: Baseline = None,
    refit_every: RefitEvery = None,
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
    """Say from a lottery what the pulls achieved, and whether the list beats other rules."""
    from ...base.checks import as_count, as_optional_count, as_seed
    from ...evidence.evaluate import rewards_by_reading, rounds_left_out, weigh
    from ...evidence.findings import by_lottery
    from ...evidence.question import Question
    from ...evidence.rules import Refits, as_entries
    from ...evidence.trial import as_trial
    from ...plots.funder import answers, render_funder

    length, states = parse_episode_length(episode_length), parse_states(state, final)
    with collected_notes() as notes:
        inputs = read_inputs(log, length, shared, states=states, out=out)
        history = inputs.history
        note_idle_rules(shared, history, "an evaluation", used=("earn", "cooldown"))
        folder = (
            OutputFolder(out, _FILES, log, shared["roster"], shared["contacts"]) if out else None
        )
        given = sampler_options(shared)
        refits = Refits(
            inputs.prior,
            shared["method"],
            tuple(given.get(name) for name in ("draws", "chains", "warmup")),
            as_optional_count("--refit-every", refit_every),
            as_seed(seed),
        )
        question = Question(
            as_entries(_policies(policies, inputs)),
            None if budget is None else parse_budget(budget),
            inputs.costs,
            inputs.groups(by),
            shared["cooldown"],
            refits,
        )
        baseline = question.as_baseline(baseline)
        rewards = rewards_by_reading(history, inputs.state_rewards)
        trial = as_trial(history, rewards, as_count("--ahead", ahead))
        if remark := rounds_left_out(trial):
            note(remark)
        print_notes()
        evidence = weigh(trial, question)
    table = evidence.table(baseline)
    findings = by_lottery(evidence, inputs.traits)

    if json:
        print_json({"policies": records(table), **table.attrs, **notes.for_json})
    else:
        for sentences in answers(findings, history):
            say_wrapped(" ".join(sentences))
        say()
        _print_gains(table)
    if folder:
        folder.write_table("evaluation.csv", table.reset_index())
        page = render_funder(findings, history, inputs.state_rewards, None, len(notes.warnings))
        folder.write_page("funder.html", page)
        folder.announce()


def _policies(values: list[str] | None, inputs: Inputs) -> list[object]:
    """The log's own comes first, since the answers are about it."""
    from ...evidence.evaluate import DEFAULT_POLICIES
    from ...evidence.rules import LOGGED
    from ...io.logs.lots import read_rule

    own = [value for value in values or () if "=" in value]
    names = split_commas([value for value in values or () if value not in own])
    policies: list[object] = list(dict.fromkeys([LOGGED, *(names or DEFAULT_POLICIES)]))
    for name, _, path in (value.partition("=") for value in own):
        policies.append({name.strip(): read_rule(Path(path.strip()), inputs.history)})
    return policies


def _print_gains(table: "pd.DataFrame") -> None:
    def with_intervals(*names: str) -> list[str]:
        rows = table[list(names)].to_numpy()
        return [f"{x:z,.1f} ({low:z,.1f} to {high:z,.1f})" for x, low, high in rows]

    baseline = table.attrs["baseline"]
    differences = with_intervals("difference", "difference_low", "difference_high")
    differences[table.index.get_loc(baseline)] = ""
    say(f"What one round's pulls add, on average over {table.attrs['rounds']:,} rounds")
    print_columns(
        {
            "policy": table.index,
            "pulls": [format_number(pulls, digits=1) for pulls in table["pulls"]],
            "gain (90% interval)": with_intervals("gain", "low", "high"),
            f"more than {baseline}": differences,
        }
    )
