"""The commands that read a user's log."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import tsrmab_ppl as tp

from . import options as o
from .output import Folder, note, number, progress_bar, say, show_json, show_table

if TYPE_CHECKING:
    import pandas as pd

    from ..inference.posterior import Posterior
    from ..model.history import History

_MOST_PRINTED = 50
Names = Annotated[list[str] | None, Option(metavar="ARMS", help="Arms that are not available.")]
NewNames = Annotated[list[str] | None, Option(metavar="ARMS", help="Arms the log has not seen.")]


def _infer(flags: o.Flags, history: "History", prefer: str = "") -> "Posterior":
    """Fit the log, and say first if that will be slow."""
    from ..inference.methods import as_method, usable_methods
    from ..inference.nuts import nuts_seconds
    from ..inference.summary import draws_for
    from ..model.gaps import counts_of

    prior = o.prior_of(flags, "beta")
    method = as_method(prior, history.n_arms, flags["method"], **o.lengths(flags), data=history)
    usable = usable_methods(method.model, history)
    name = prefer if flags["method"] == "auto" and prefer in usable else method.name
    lengths = o.lengths(flags)
    if name != "nuts":
        lengths = {"draws": draws_for(history.n_arms) // 4} | lengths
    elif (seconds := nuts_seconds(counts_of(history), method.length)) > 90:
        faster = (
            "quadrature is much faster and near-exact"
            if "quadrature" in usable
            else "svi is faster, but approximate"
        )
        note(f"NUTS on this log may take {seconds / 60:.0f} minutes or more; --method {faster}.")
    with progress_bar(f"Fitting by {name}"):
        return tp.infer(history, prior, name, flags["seed"], **lengths)


@o.sharing(o.MODEL_FLAGS, o.LOG_FLAGS)
def fit(
    log: o.Log,
    episode_length: o.Length = "none",
    out: o.MaybeOut = None,
    json: o.Json = False,
    seed: o.Seed = 0,
    **shared: Any,
) -> None:
    """Estimate each arm's chain from a log. By default: Beta prior, NUTS."""
    flags = locals() | shared
    from ..model.checks import some

    history = o.history_of(flags)
    folder = out and Folder(out, keep=log)
    posterior = _infer(flags, history)
    summary = posterior.summary().join(posterior.check_model(seed=seed))
    if json:
        arms = summary.reset_index().to_dict("records")
        facts = {"method": posterior.method, "divergences": posterior.divergences}
        show_json({"arms": arms, **facts, "problem": posterior.problem, "notes": history.notes})
    else:
        _show_summary(summary)
    if flagged := list(summary.index[summary["flagged"]]):
        note(f"Model check: these arms do not look like first-order chains: {some(flagged, 12)}.")
    if split := list(summary.index[summary["two_modes"]]):
        note(
            f"Two modes: the means of these arms lie between two likely values: {some(split, 12)}."
        )
    if folder:
        from ..plots.report import render_report

        folder.table("summary.csv", summary.reset_index())
        folder.page("report.html", render_report(posterior, summary, log.name))
        folder.dataset("posterior.nc", posterior.to_arviz(seed=seed))
        folder.announce()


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


@o.sharing(o.MODEL_FLAGS, o.SETTING_FLAGS, o.LOG_FLAGS)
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
    from ..control.recommend import check_request
    from ..model.gaps import is_undecided

    history, length = o.history_of(flags, o.listed(new_arms)), o.length_of(flags)
    known = set(history.arm_names or ())
    barred = [
        name
        for value in exclude or ()
        for name in ([value] if value in known else o.listed([value]))
    ]
    options = options_for([learner], o.given(flags, "optimism"))[learner]
    options |= (setting := o.setting_of(flags, history))
    check_request(history, budget, length, policy, learner, barred, **setting)
    if flags["action"] and flags["earn"] == "pulled":
        note(
            "Only pulled arms are taken to earn. If you want all arms to be good, give --earn all."
        )
    folder = out and Folder(out, keep=log)
    if is_undecided(history):
        note("The last round has readings but no pulls, so it is the round being decided.")
    elif history.elapsed == length:
        note("The last episode is complete, so the next round follows a reset.")
    elif history.shape[0] > 1 and length is None:
        note("The next round is taken to continue the last episode; if not, give --episode-length.")
    posterior = _infer(flags, history, prefer="quadrature")
    choice = policy, learner, seed
    table = tp.recommend(posterior, budget, length, *choice, exclude=barred, **options)
    table = table.reset_index()
    pull = list(table["arm"][:budget])
    if json:
        facts = {"method": posterior.method, "problem": posterior.problem, "notes": history.notes}
        show_json({"pull": pull, "arms": table.to_dict("records"), **facts})
    else:
        say(f"Pull next: {', '.join(pull)}")
        say()
        values = "p_good", "index", "score", "p_top"
        rows = [
            [row["arm"], "yes" * row["pull"], *(number(row[v], 3) for v in values), row["pulls"]]
            for row in table[: budget + 10].to_dict("records")
        ]
        show_table(
            ["arm", "pull", "P(good now)", "index", "score", f"P(top {budget})", "pulls"], rows
        )
    if folder:
        folder.table("recommendation.csv", table)
        folder.announce()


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

    trace, chosen = o.history_of(flags), o.prior_of(flags, "grid")
    length = trace.shape[1] if trace.shape[0] > 1 else o.length_of(flags)
    folder, more = (
        Folder(out, keep=log),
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
        show_json({key: getattr(result, key) for key in keys} | {"notes": trace.notes})
    else:
        rewards = {
            f"{learner}, {policy}": result.reward_per_pull,
            "random": result.random,
            "best fixed in hindsight": result.best_fixed_in_hindsight,
        }
        show_table(["", "reward per pull"], [[name, number(x, 4)] for name, x in rewards.items()])
    folder.figure("replay.png", tp.plot_replay(result))
    folder.table("replay.csv", result.rounds.reset_index())
    folder.announce()
