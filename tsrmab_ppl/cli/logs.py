"""The commands that look back at a log."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import tsrmab_ppl as tp

from . import fitting, priors
from . import options as o
from .output import (
    Folder,
    collected_notes,
    note,
    number,
    print_notes,
    progress_bar,
    say,
    show_json,
    show_table,
)

if TYPE_CHECKING:
    import pandas as pd


_MOST_PRINTED = 50


@o.sharing(o.MODEL_FLAGS, o.LOG_FLAGS, o.ROSTER_FLAGS)
def fit(
    log: o.Log,
    episode_length: o.Length = "none",
    out: o.MaybeOut = None,
    json: o.Json = False,
    seed: o.Seed = 0,
    compare: Annotated[
        bool, Option("--compare", help="Also rank the priors by how well they predict the log.")
    ] = False,
    **shared: Any,
) -> None:
    """Estimate each arm's chain from a log. By default: Beta prior, NUTS."""
    flags = locals() | shared
    from ..inference.posterior import covariate_slopes
    from ..model.checks import some

    with collected_notes() as notes:
        data = fitting.read(flags)
        folder = out and Folder(out, log, flags["roster"])
        print_notes()
        ranking = priors.compare(flags, data) if compare else None
        posterior = fitting.infer(flags, data)
    slopes = covariate_slopes(posterior)
    summary = posterior.summary().join(posterior.check_model(seed=seed))
    together = posterior.check_independence(seed=seed)
    if json:
        arms = summary.reset_index().to_dict("records")
        facts = {"method": posterior.method, "divergences": posterior.divergences}
        facts["together"] = together._asdict()
        if ranking:
            facts |= {
                "comparison": ranking[0].reset_index().to_dict("records"),
                "advice": ranking[1],
            }
        if slopes is not None:
            facts["covariates"] = slopes.reset_index().to_dict("records")
        show_json({"arms": arms, **facts, "problem": posterior.problem, **notes.for_json})
    else:
        _show_summary(summary)
        if slopes is not None:
            _show_slopes(slopes)
    if flagged := list(summary.index[summary["flagged"]]):
        note(
            f"Model check: these arms do not look like first-order chains: {some(flagged, 12)}."
            + " Run fit --compare to find a prior that predicts them better." * (not compare)
        )
    note(together.verdict)
    if split := list(summary.index[summary["two_modes"]]):
        note(
            f"Two modes: the means of these arms lie between two likely values: {some(split, 12)}."
        )
    if folder:
        from ..plots.report import render_report

        folder.table("summary.csv", summary.reset_index())
        if slopes is not None:
            folder.table("covariates.csv", slopes.reset_index())
        page = render_report(posterior, summary, log.name, together, notes.all, ranking)
        folder.page("report.html", page)
        folder.dataset("posterior.nc", posterior.to_arviz(seed=seed))
        if ranking:
            folder.table("comparison.csv", ranking[0].reset_index())
        folder.announce()
    if ranking and not json:
        priors.show(*ranking)


def _show_summary(summary: "pd.DataFrame") -> None:
    head = summary.head(_MOST_PRINTED)
    columns = {"arm": head.index, "pulls": head["pulls"]}
    for name in (column.removesuffix("_mean") for column in head if column.endswith("_mean")):
        parts = head[[f"{name}_{part}" for part in ("mean", "low", "high")]].to_numpy()
        columns[f"{name} (90% interval)"] = [
            "{:.3f} ({:.3f}, {:.3f})".format(*row) for row in parts
        ]
    if "r_hat" in head:
        columns |= {
            "R-hat": head["r_hat"].map("{:.2f}".format),
            "ESS": head["ess"].map("{:.0f}".format),
        }
    columns["model"] = head["flagged"].map({True: "flagged", False: "ok"})
    if "effect_unknown" in head and head["effect_unknown"].any():
        columns["effect unknown"] = head["effect_unknown"]
    if head["uninformed"].any():
        columns["data say little on"] = head["uninformed"]
    show_table(list(columns), list(zip(*columns.values(), strict=True)))
    if len(summary) > len(head):
        say(f"and {len(summary) - len(head):,} more arms; --out or --json gives them all")


def _show_slopes(slopes: "pd.DataFrame") -> None:
    cells = slopes.apply(lambda row: "{mean:+.2f} ({low:+.2f}, {high:+.2f})".format(**row), axis=1)
    table = cells.unstack("trait", sort=False)
    say()
    say("What each covariate adds to the log-odds, with 90% intervals:")
    show_table(["covariate", *table.columns], list(table.itertuples()))


@o.sharing(o.MODEL_FLAGS, o.SETTING_FLAGS, o.LOG_FLAGS)
def replay(
    log: o.Log,
    budget: o.Budget,
    episode_length: o.Length = "none",
    out: o.Out = Path("results"),
    json: o.Json = False,
    seed: o.Seed = 0,
    policy: o.Policy = "whittle",
    learner: o.Learner = "thompson",
    resample_every: o.Resample = None,
    optimism: o.Optimism = None,
    refit_every: o.Refit = None,
    **shared: Any,
) -> None:
    """Run a learner over a full trace, showing it only what it pulls. By default: grid prior."""
    flags = locals() | shared

    with collected_notes() as notes:
        trace, _, _, chosen = fitting.read(flags, "grid")
    length = trace.shape[1] if trace.shape[0] > 1 else o.length_of(flags)
    folder, more = (
        Folder(out, log),
        o.learner_options(flags) | o.lengths(flags) | o.setting_of(flags),
    )
    with progress_bar("Replaying") as progress:
        result = tp.replay(
            trace,
            chosen,
            budget,
            length,
            policy,
            learner,
            flags["method"],
            seed,
            progress=progress,
            **more,
        )
    if result.blank:
        percent = float(f"{100 * result.blank:.2g}")
        note(f"{percent:g}% of the trace has no reading; a pull there earns nothing.")
    if json:
        keys = "reward_per_pull", "best_fixed_in_hindsight", "random", "best_fixed_arms", "blank"
        found = {key: getattr(result, key) for key in (*keys, "simple_rules")}
        show_json(found | notes.for_json)
    else:
        rewards = {
            f"{learner}, {policy}": result.reward_per_pull,
            **result.simple_rules,
            "random": result.random,
            "best fixed in hindsight": result.best_fixed_in_hindsight,
        }
        show_table(["", "reward per pull"], [[name, number(x, 4)] for name, x in rewards.items()])
    folder.figure("replay.png", tp.plot_replay(result))
    folder.table("replay.csv", result.rounds.join(result.simple_rounds).reset_index())
    folder.announce()
