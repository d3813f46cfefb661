"""`fit --compare`: ranking the priors on a log, and what to do about it."""

from typing import TYPE_CHECKING

import tsrmab_ppl as tp

from . import options as o
from .fitting import Data
from .output import note, number, progress_bar, say, show_table

if TYPE_CHECKING:
    import pandas as pd


def compare(flags: o.Flags, data: Data) -> tuple["pd.DataFrame", str]:
    """The table, and one sentence of advice."""
    history, own = data.history, {f"--model {flags['model']}": data.prior} if flags["model"] else {}
    reacts = flags["action_dependent"] or (flags["action"] and flags["action_dependent"] is None)
    if reacts and own:
        note("With --action, the built-in priors are action-dependent; yours is as you wrote it.")
    if flags["roster"] and flags["prior"] == "hierarchical":
        note("The comparison scores the hierarchical prior without covariates.")
    with progress_bar("Comparing priors") as progress:
        table = tp.compare_priors(
            history,
            own,
            flags["seed"],
            action_dependent=bool(reacts),
            learn_initial=flags["learn_initial"],
            progress=progress,
        )
    if (scored := table["readings"].iloc[0]) < len(history.readings.arm):
        note(f"The priors are compared on a random sample of the arms, with {scored:,} readings.")
    best, second = map(_flags_for, table.index[:2])
    _, behind, error = table.iloc[1][["score", "behind", "behind_se"]]
    if behind > 2 * error:
        return table, f"Use {best}, which predicts this log clearly best."
    return table, f"Use {best}, which predicts this log best, though {second} does about as well."


def _flags_for(name: str) -> str:
    if name.startswith("--model"):
        return name
    spelt = {"persistent": "persistent --no-noisy", "persistent, noisy": "persistent"}
    return f"--prior {spelt.get(name, name.replace(', noisy', ' --noisy'))}"


def show(table: "pd.DataFrame", advice: str) -> None:
    rows = [
        [name, number(row.score, 1, row.se), number(row.behind, 1, row.behind_se)]
        for name, row in table.iterrows()
    ]
    say()
    show_table(["prior", "log score", "behind the best"], rows)
    say()
    say(advice)
