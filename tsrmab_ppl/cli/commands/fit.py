"""`tsrmab fit`: the posterior of each arm, with checks of the model."""

from typing import TYPE_CHECKING, Annotated, NamedTuple, Unpack

from typer import Option

from ...plots.text import parameter_names
from .. import flags
from ..arguments import parse_episode_length
from ..fitting import fit_posterior
from ..folder import OutputFolder
from ..inputs import read_inputs
from ..many_states import fit_many_states
from ..notes import Notes, collected_notes, note, print_notes
from ..printing import MAX_PRINTED_ARMS, print_columns, print_json, print_table, records, say
from ..prior_comparison import PriorComparison, compare_priors, print_comparison

if TYPE_CHECKING:
    import pandas as pd

    from ...inference.checks.independence import IndependenceCheck
    from ...inference.posterior import Posterior

_MAX_ARMS_IN_A_NOTE = 12

Compare = Annotated[
    bool, Option("--compare", help="Also rank the priors by how well they predict the log.")
]


class _Findings(NamedTuple):
    posterior: "Posterior"
    slopes: "pd.DataFrame | None"
    """Of the covariates, if the prior has any."""
    summary: "pd.DataFrame"
    """By arm, the estimates and the model check."""
    independence: "IndependenceCheck"
    comparison: PriorComparison | None
    notes: Notes


@flags.with_groups(flags.ModelGroup, flags.LogGroup, flags.RosterGroup)
def fit(
    log: flags.Log,
    episode_length: flags.EpisodeLength = "none",
    out: flags.OptionalOut = None,
    json: flags.Json = False,
    seed: flags.Seed = 0,
    compare: Compare = False,
    state: flags.States = None,
    **shared: Unpack[flags.Shared],
) -> None:
    """Estimate each arm's chain from a log. By default: Beta prior, NUTS."""
    from ...inference.posterior import covariate_slopes

    if state:
        if compare:
            raise ValueError(
                "--compare ranks the priors for two states, so it cannot go with --state"
            )
        fit_many_states(log, parse_episode_length(episode_length), state, out, json, seed, shared)
        return
    with collected_notes() as notes:
        inputs = read_inputs(log, parse_episode_length(episode_length), shared)
        folder = OutputFolder(out, log, shared["roster"]) if out else None
        print_notes()
        comparison = compare_priors(inputs, shared, seed) if compare else None
        posterior = fit_posterior(inputs, shared, seed)
    findings = _Findings(
        posterior=posterior,
        slopes=covariate_slopes(posterior),
        summary=posterior.summary().join(posterior.check_model(seed=seed)),
        independence=posterior.check_independence(seed=seed),
        comparison=comparison,
        notes=notes,
    )

    if json:
        print_json(_as_json(findings))
    else:
        _print_summary(findings.summary)
        if findings.slopes is not None:
            _print_slopes(findings.slopes)
    _note_checks(findings)
    if folder:
        _write_files(folder, findings, log.name, seed)
    if comparison and not json:
        print_comparison(comparison)


def _as_json(findings: _Findings) -> dict[str, object]:
    result: dict[str, object] = {
        "arms": records(findings.summary),
        "method": findings.posterior.method,
        "divergences": findings.posterior.divergences,
        "together": findings.independence._asdict(),
    }
    if findings.comparison:
        result["comparison"] = records(findings.comparison.scores)
        result["advice"] = findings.comparison.advice
        result["tied"] = findings.comparison.tied
    if findings.slopes is not None:
        result["covariates"] = records(findings.slopes)
    result["problem"] = findings.posterior.problem
    result.update(findings.notes.for_json)
    return result


def _print_summary(summary: "pd.DataFrame") -> None:
    shown = summary.head(MAX_PRINTED_ARMS)
    columns = {"arm": shown.index, "pulls": shown["pulls"]}
    for name in parameter_names(shown):
        estimates = shown[[f"{name}_mean", f"{name}_low", f"{name}_high"]].to_numpy()
        columns[f"{name} (90% interval)"] = [
            f"{mean:.3f} ({low:.3f}, {high:.3f})" for mean, low, high in estimates
        ]
    if "r_hat" in shown:
        columns["R-hat"] = [f"{r_hat:.2f}" for r_hat in shown["r_hat"]]
        columns["ESS"] = [f"{ess:.0f}" for ess in shown["ess"]]
    columns["model"] = shown["flagged"].map({True: "flagged", False: "ok"})
    if "effect_unknown" in shown and shown["effect_unknown"].any():
        columns["effect unknown"] = shown["effect_unknown"]
    if shown["uninformed"].any():
        columns["data say little on"] = shown["uninformed"]
    print_columns(columns)
    if len(summary) > len(shown):
        say(f"and {len(summary) - len(shown):,} more arms; --out or --json gives them all")


def _print_slopes(slopes: "pd.DataFrame") -> None:
    cells = slopes.apply(lambda row: "{mean:+.2f} ({low:+.2f}, {high:+.2f})".format(**row), axis=1)
    table = cells.unstack("trait", sort=False)
    say()
    say("What each covariate adds to the log-odds, with 90% intervals:")
    print_table(["covariate", *table.columns], list(table.itertuples()))


def _note_checks(findings: _Findings) -> None:
    from ...base.checks import some

    summary = findings.summary
    flagged = list(summary.index[summary["flagged"]])
    if flagged:
        names = some(flagged, _MAX_ARMS_IN_A_NOTE)
        message = f"Model check: these arms do not look like first-order chains: {names}."
        if findings.comparison is None:
            message += " Run fit --compare to find a prior that predicts them better."
        note(message)

    note(findings.independence.verdict)

    bimodal = list(summary.index[summary["two_modes"]])
    if bimodal:
        names = some(bimodal, _MAX_ARMS_IN_A_NOTE)
        note(f"Two modes: the means of these arms lie between two likely values: {names}.")


def _write_files(folder: OutputFolder, findings: _Findings, title: str, seed: int) -> None:
    from ...plots.report import render_report

    folder.write_table("summary.csv", findings.summary.reset_index())
    if findings.slopes is not None:
        folder.write_table("covariates.csv", findings.slopes.reset_index())
    report = render_report(
        findings.posterior,
        findings.summary,
        title,
        findings.independence,
        findings.notes.all,
        findings.comparison,
    )
    folder.write_page("report.html", report)
    folder.write_posterior("posterior.nc", findings.posterior.to_arviz(seed=seed))
    if findings.comparison:
        folder.write_table("comparison.csv", findings.comparison.scores.reset_index())
    folder.announce()
