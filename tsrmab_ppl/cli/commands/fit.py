"""`tsrmab fit`: the posterior of each arm, with checks of the model."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, NamedTuple, Unpack, cast

from typer import Option

from ...plots.text import arms_with_two_modes, parameter_names
from .. import flags
from ..arguments import note_idle_rules, parse_episode_length, parse_states
from ..fitting import fit_posterior
from ..folder import FIT_FILES, OutputFolder
from ..inputs import read_inputs
from ..notes import Notes, collected_notes, note, print_notes, warn
from ..printing import (
    MAX_PRINTED_ARMS,
    format_number,
    print_columns,
    print_json,
    print_table,
    records,
    say,
    say_wrapped,
)
from ..prior_comparison import PriorComparison, compare_priors, print_comparison
from ..settings import Settings

if TYPE_CHECKING:
    import pandas as pd

    from ...inference.checks.independence import IndependenceCheck
    from ...inference.effects import Effects
    from ...inference.fitted import AnyPosterior
    from ...inference.posterior import Posterior
    from ...inference.tabular_posterior import TabularPosterior

_MAX_ARMS_IN_A_NOTE = 12
_MAX_PRINTED_ROUNDS = 6

Compare = Annotated[
    bool, Option("--compare", help="Also rank the priors by how well they predict the log.")
]


class _Findings(NamedTuple):
    posterior: "AnyPosterior"
    transitions: "pd.DataFrame | None"
    """The summary of tabular arms."""
    trend: "pd.DataFrame | None"
    slopes: "pd.DataFrame | None"
    """Of the covariates, if the prior has any."""
    summary: "pd.DataFrame"
    """By arm, the estimates and the model check."""
    independence: "IndependenceCheck"
    effects: "dict[str, Effects]"
    """By the name of each action but rest."""
    comparison: PriorComparison | None
    notes: Notes


@flags.with_groups(flags.ModelGroup, flags.RulesGroup, flags.LogGroup, flags.RosterGroup)
def fit(
    log: flags.Log,
    episode_length: flags.EpisodeLength = "none",
    out: flags.OptionalOut = None,
    json: flags.Json = False,
    seed: flags.Seed = 0,
    compare: Compare = False,
    state: flags.States = None,
    final: flags.Final = None,
    settings: Settings = None,
    **shared: Unpack[flags.Shared],
) -> None:
    """Estimate each arm's chain from a log. By default: Beta prior, NUTS."""
    from ...inference.fitted import covariate_slopes

    with collected_notes() as notes:
        inputs = read_inputs(
            log,
            parse_episode_length(episode_length),
            shared,
            states=parse_states(state, final),
            out=out,
        )
        note_idle_rules(shared, inputs.history, "a fit")
        folder = (
            OutputFolder(out, FIT_FILES, log, shared["roster"], shared["contacts"]) if out else None
        )
        print_notes()
        comparison = compare_priors(inputs, shared, seed) if compare else None
        posterior = fit_posterior(inputs, shared, seed)
        transitions = trend = None
        if inputs.state_rewards:
            transitions, by_arm, effects = _of_tabular(
                cast("TabularPosterior", posterior), inputs.state_rewards
            )
        else:
            two_state = cast("Posterior", posterior)
            by_arm, trend = two_state.summary(), _named_trend(two_state)
            effects = {name: _effects(two_state, name) for name in _pull_names(posterior)}
    findings = _Findings(
        posterior=posterior,
        transitions=transitions,
        trend=trend,
        slopes=covariate_slopes(posterior),
        summary=by_arm.join(posterior.check_model(seed=seed)),
        independence=posterior.check_independence(seed=seed),
        effects=effects,
        comparison=comparison,
        notes=notes,
    )

    if json:
        print_json(_as_json(findings))
    else:
        _print_findings(findings, has_files=bool(folder))
    _note_checks(findings)
    if folder:
        _write_files(folder, findings, log.name, seed)
    if comparison and not json:
        print_comparison(comparison)


def _print_findings(findings: _Findings, has_files: bool) -> None:
    """The answer comes first. For a large log, the tables that a report has are left to it."""
    from ...plots.headlines import how_things_stand, what_calls_do

    is_tabular = findings.transitions is not None
    say_wrapped(how_things_stand(findings.posterior))
    for sentence in what_calls_do(findings.effects, findings.posterior.internal.log):
        say_wrapped(sentence)
    _print_effects(findings)
    say()
    if has_files and len(findings.summary) > MAX_PRINTED_ARMS and not is_tabular:
        say("report.html has each arm's estimates, and any trend and covariates.")
        return
    if is_tabular:
        _print_average_arm(findings.transitions)
    else:
        _print_summary(findings.summary)
    if findings.slopes is not None:
        _print_slopes(findings.slopes)
    if findings.trend is not None:
        _print_trend(findings.trend)


def _pull_names(posterior: "AnyPosterior") -> tuple[str, ...]:
    from ...model.history import action_labels

    return action_labels(posterior.internal.log)[1:]


def _of_tabular(
    posterior: "TabularPosterior", state_rewards: list[float]
) -> tuple["pd.DataFrame", "pd.DataFrame", "dict[str, Effects]"]:
    """Its summary, and a pull's effects by arm and overall."""
    from ...inference.checks.tabular_doubts import doubt_on_final_states, untried_by_all
    from ...inference.effects import Effects
    from ...inference.tabular_effects import effects_by_state
    from ...inference.untried import doubt_on_untried
    from ...model.history import is_randomised

    _, fitted, history = posterior.internal
    mean = fitted.mean()
    if untried := untried_by_all(history, mean):
        warn(doubt_on_untried(untried, "The effects of a pull"))
    if doubt := doubt_on_final_states(history, mean):
        warn(doubt)
    is_all_prior = len({entry.state for entry in untried}) == posterior.n_states
    by_arm, effects = None, {}
    for action, name in enumerate(_pull_names(posterior), start=1):
        table, overall, of_pulls = effects_by_state(posterior, state_rewards, action)
        by_arm = table if by_arm is None else by_arm.assign(**table)
        is_known = not (is_all_prior and history.n_actions == 2)
        effects[name] = Effects(overall, None, of_pulls) if is_known else Effects(None, None, None)
    if is_randomised(history):
        note("With many states, only evaluate uses the chances.")
    return posterior.summary(), by_arm, effects


def _print_average_arm(transitions: "pd.DataFrame") -> None:
    means = transitions["mean"].groupby(["action", "state", "next_state"], sort=False).mean()
    labels = list(means.index.unique("state"))
    rows = means.index[:: len(labels)]
    columns = {"action": rows.get_level_values("action"), "from": rows.get_level_values("state")}
    for label, chances in zip(labels, means.to_numpy().reshape(len(rows), -1).T, strict=True):
        columns[f"to {label}"] = [format_number(chance, digits=3) for chance in chances]
    say("The average arm's chance of each next state; --out or --json gives every arm's.")
    print_columns(columns)


def _effects(posterior: "Posterior", action: str) -> "Effects":
    """Of an action, by the model and by the randomisation, where each can say."""
    from ...inference.effects import Effects, disagreement, doubts_on_randomisation, weighted_effect
    from ...inference.posterior import effect_of_pulls
    from ...model.history import action_labels, is_randomised

    history = posterior.history
    has_effect = posterior.internal.method.prior.reacts_to_pulls and len(history.readings.arm)
    overall = posterior.overall_effect(action=action) if has_effect else None
    of_pulls = effect_of_pulls(posterior, action_labels(history).index(action)) if overall else None
    if not is_randomised(history):
        return Effects(overall, None, of_pulls)
    which = "" if history.n_actions == 2 else f"For {action!r}: "
    try:
        weighted = weighted_effect(history, action=action)
    except ValueError as too_few_rounds:
        warn(f"{which}{too_few_rounds}.")
        return Effects(overall, None, of_pulls)
    # `weighted_effect` has warned of any doubts on the randomisation.
    if (
        overall
        and not doubts_on_randomisation(history)
        and (text := disagreement(overall, weighted))
    ):
        warn(which + text)
    return Effects(overall, weighted, of_pulls)


def _print_effects(findings: _Findings) -> None:
    for action, (overall, weighted, _) in findings.effects.items():
        sources = {"the model": overall, "the randomisation alone": weighted}
        rows = [
            [source, f"{x.effect:+.3f} ({x.low:+.3f}, {x.high:+.3f})"]
            for source, x in sources.items()
            if x
        ]
        if rows:
            say()
            which = "a pull" if len(findings.effects) == 1 else repr(action)
            rounds = "the rounds that were randomised" if weighted else "the whole log"
            what = "P(good)" if findings.transitions is None else "the reward"
            say(f"What {which} adds to {what} in the next round, over {rounds}:")
            print_table(["by", "effect (90% interval)"], rows)


def _print_trend(trend: "pd.DataFrame") -> None:
    shown = trend.iloc[::-1][:: len(trend) // _MAX_PRINTED_ROUNDS + 1].iloc[::-1]
    rows = [
        [name, f"{x:+.2f} ({low:+.2f}, {high:+.2f})"] for name, x, low, high in shown.itertuples()
    ]
    say()
    say("What the trend adds to every arm's log-odds, against the average round:")
    print_table(["round", "trend (90% interval)"], rows)


def _named_trend(posterior: "Posterior") -> "pd.DataFrame | None":
    from ...model.history import round_names

    if not posterior.internal.method.prior.drifts:
        return None
    trend = posterior.trend()
    return trend.set_axis(round_names(posterior.history, trend.index)).rename_axis("round")


def _as_json(findings: _Findings) -> dict[str, object]:
    result: dict[str, object] = {
        "arms": records(findings.summary),
        "method": findings.posterior.method,
        "divergences": findings.posterior.divergences,
        "together": findings.independence._asdict(),
    }
    if findings.transitions is not None:
        result["transitions"] = records(findings.transitions)
    if findings.comparison:
        result["comparison"] = records(findings.comparison.scores)
        result["advice"] = findings.comparison.advice
        result["tied"] = findings.comparison.tied
    if findings.slopes is not None:
        result["covariates"] = records(findings.slopes)
    by_action = {
        action: {f"{source}_effect": asdict(x) for source, x in effects._asdict().items() if x}
        for action, effects in findings.effects.items()
    }
    result |= {"effects": by_action} if len(by_action) > 1 else next(iter(by_action.values()))
    if findings.trend is not None:
        result["trend"] = records(findings.trend)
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
    terms = slopes.index.unique("term")
    by_trait = {trait: cells[trait][terms] for trait in slopes.index.unique("trait")}
    say()
    say("What each covariate adds to the log-odds, with 90% intervals:")
    print_columns({"covariate": terms, **by_trait})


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

    bimodal = arms_with_two_modes(summary)
    if bimodal:
        names = some(bimodal, _MAX_ARMS_IN_A_NOTE)
        note(f"Two modes: the means of these arms lie between two likely values: {names}.")


def _write_files(folder: OutputFolder, findings: _Findings, title: str, seed: int) -> None:
    from ...plots.headlines import what_calls_do
    from ...plots.report import render_report

    summary = findings.summary if findings.transitions is None else findings.transitions
    folder.write_table("summary.csv", summary.reset_index())
    if findings.slopes is not None:
        folder.write_table("covariates.csv", findings.slopes.reset_index())
    if findings.trend is not None:
        folder.write_table("trend.csv", findings.trend.reset_index())
    report = render_report(
        findings.posterior,
        findings.summary,
        title,
        findings.independence,
        findings.notes.all,
        findings.comparison,
        what_calls_do(findings.effects, findings.posterior.internal.log),
    )
    folder.write_page("report.html", report)
    folder.write_posterior("posterior.nc", findings.posterior.to_arviz(seed=seed))
    if findings.comparison:
        folder.write_table("comparison.csv", findings.comparison.scores.reset_index())
    folder.announce()
