"""What `backtest` and `forecast` share: running a backtest, and showing it."""

from typing import TYPE_CHECKING

import tsrmab_ppl as tp

from .arguments import sampler_options
from .flags import Shared
from .inputs import Inputs
from .notes import print_notes
from .printing import format_number, print_columns, records, say, say_wrapped

if TYPE_CHECKING:
    import pandas as pd


def run_backtest(
    inputs: Inputs,
    shared: Shared,
    seed: int,
    rounds: int,
    budget: int | None,
    cuts: list[int] | None = None,
) -> "pd.DataFrame":
    print_notes()
    arguments = inputs.history, inputs.prior, rounds, cuts, shared["method"], seed
    return tp.backtest(
        *arguments, budget=budget, rewards=inputs.state_rewards, **sampler_options(shared)
    )


def as_json(table: "pd.DataFrame | None") -> dict[str, object]:
    if table is None:
        return dict.fromkeys(("backtest", "trusted", "verdict"))
    return {
        "backtest": records(table),
        "trusted": table.attrs["trusted"],
        "verdict": table.attrs["verdict"],
    }


def print_backtest(table: "pd.DataFrame", counts_reward: bool) -> None:
    from ..base.checks import counted

    what, digits = ("reward", 1) if counts_reward else ("good readings", 0)
    say(f"Backtest: {what} in the {counted(table.attrs['rounds'], 'round')} after each cut")
    intervals = table[["mean", "low", "high"]].to_numpy()
    print_columns(
        {
            "cut": table.index,
            "from": table.attrs["from"],
            "happened": [f"{count:,.{digits}f}" for count in table["actual"]],
            "forecast (90% interval)": [
                f"{mean:,.{digits}f} ({low:,.{digits}f} to {high:,.{digits}f})"
                for mean, low, high in intervals
            ],
            "last value": [f"{count:,.{digits}f}" for count in table["last_value"]],
            "interval": table["covered"].map({True: "held", False: "missed"}),
            "interval score": [format_number(score) for score in table["interval_score"]],
        }
    )
    for suffix, action in table.attrs["effects"].items():
        if table[f"effect_all{suffix}"].isna().all():
            continue
        say()
        say(f"What {action} added to P(good) in those rounds, by the randomisation alone")
        headings = {
            f"effect_listed{suffix}": "among those we would have listed",
            f"effect_all{suffix}": "among all",
        }
        effects = {
            heading: [format_number(x, 3, se) for x, se in table[[name, f"{name}_se"]].to_numpy()]
            for name, heading in headings.items()
        }
        print_columns({"cut": table.index, **effects})
    say()
    say_wrapped(table.attrs["verdict"])
