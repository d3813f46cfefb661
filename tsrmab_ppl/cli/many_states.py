"""`fit` and `recommend` with `--state`, for a log whose states have any number of labels."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

from . import flags
from .arguments import (
    Keywords,
    flag_values,
    note_idle_rules,
    note_idle_warmup,
    sampler_options,
    split_commas,
)
from .folder import FIT_FILES, RECOMMEND_FILES, OutputFolder
from .inputs import with_roster
from .next_round import announce_round, excluded_arms
from .notes import Notes, collected_notes, note, print_notes, progress_bar, warn
from .printing import MAX_PRINTED_ARMS, format_number, print_columns, print_json, records, say

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from .. import tabular
    from ..io.roster.contacts import Contacts
    from ..tabular.priors import TabularPrior

_MOST_DRAWN_ENTRIES = 2**25
"""Of the transitions in posterior.nc, which are all in memory at once."""
_FEWEST_DRAWS = 4
_TWO_STATE_FLAGS = ("noisy", "learn_initial", "drift")


class _Log(NamedTuple):
    history: "tabular.History"
    prior: "TabularPrior"
    state_rewards: list[float]
    allowed: "np.ndarray | None"
    """By the roster."""
    contacts: "Contacts"


class States(NamedTuple):
    rewards: dict[str, float]
    """By label."""
    final: list[str]


def parse_states(values: list[str] | None, final: list[str] | None) -> States | None:
    """From `--state` and `--final`; None for two states."""
    if final and not values:
        raise ValueError(
            "--final needs --state, with a reward for each label. Two states can be given so too, "
            "as in --state dead=0,alive=1"
        )
    return States(_parse_rewards(values), final or []) if values else None


def _parse_rewards(values: list[str]) -> dict[str, float]:
    """From texts such as "well=1". A text with several "=" is a list with commas."""
    rewards: dict[str, float] = {}
    for value in values:
        for pair in value.split(",") if value.count("=") > 1 else [value]:
            label, _, text = (part.strip() for part in pair.rpartition("="))
            try:
                reward = float(text)
            except ValueError:
                reward = math.nan
            if not label or not math.isfinite(reward):
                raise ValueError(
                    f"--state takes a label and its reward, as in well=1; not {pair!r}"
                )
            if label in rewards:
                raise ValueError(f"--state has the label {label!r} twice")
            rewards[label] = reward
    if len(rewards) < 2:
        raise ValueError("--state must give every label of the log, so at least two")
    if len(set(rewards.values())) == 1:
        raise ValueError("--state gives every label the same reward, so no pull could matter")
    return rewards


def _prior(shared: flags.Shared, n_states: int) -> "TabularPrior":
    from .. import tabular
    from ..base.checks import as_choice
    from ..io.models import load_prior

    for name in _TWO_STATE_FLAGS:
        if shared.get(name):
            raise ValueError(
                f"--{name.replace('_', '-')} is for two states, so it cannot go with --state"
            )
    if shared["action_dependent"] is False or shared.get("see") not in (None, "all"):
        raise ValueError("with --state, each action has its own matrix and every state is seen")
    if shared["model"] is not None:
        if shared["prior"]:
            raise ValueError("--model gives the whole prior; drop --prior")
        return cast("TabularPrior", load_prior(shared["model"]))
    name = as_choice(
        "with --state, --prior", shared["prior"] or "dirichlet", ("dirichlet", "hierarchical")
    )
    return (tabular.DirichletPrior if name == "dirichlet" else tabular.HierarchicalPrior)(n_states)


def _read(
    log: Path,
    length: int | None,
    states: States,
    shared: flags.Shared,
    new_arms: list[str] | None,
) -> _Log:
    from .. import tabular
    from ..io.roster.contacts import NO_CONTACTS
    from ..tabular.history import history_of_log

    rewards = states.rewards
    prior = _prior(shared, len(rewards))
    with progress_bar("Reading"):
        options = flag_values(shared, *flags.names(flags.LogGroup))
        history = tabular.read_log(
            log,
            list(rewards),
            episode_length=length,
            new_arms=split_commas(new_arms),
            final=states.final,
            **options,
        )
        roster = with_roster(history.log, shared)
    history = (
        history_of_log(roster.history, history.state_names, history.final) if roster else history
    )
    for sentence in history.notes:
        note(sentence)
    if history.log.acted.all():
        remedy = "" if shared["action"] else " If a column says who was pulled, give --action."
        warn(
            "No reading in this log is of a resting arm, so the log says little of what a pull "
            f"changes.{remedy}"
        )
    if roster and len(roster.covariates.columns):
        note("With --state, the roster's covariates are not used.")
    allowed = roster.listed & ~roster.barred if roster else None
    contacts = roster.contacts if roster else NO_CONTACTS
    return _Log(history, prior, list(rewards.values()), allowed, contacts)


def _fit(log: _Log, shared: flags.Shared, seed: int) -> "tabular.Posterior":
    from .. import tabular
    from ..inference.fit import affordable_draws

    options = sampler_options(shared)
    n_entries = log.history.n_arms * 2 * len(log.state_rewards) ** 2
    chains = options.get("chains", 4)
    n_draws = min(affordable_draws(n_entries), _MOST_DRAWN_ENTRIES // n_entries)
    options.setdefault("draws", max(n_draws // chains, _FEWEST_DRAWS))
    print_notes()
    posterior = tabular.infer(log.history, log.prior, shared["method"], seed, **options)
    note_idle_warmup(shared, posterior.method)
    return posterior


def _diagnostics(posterior: "tabular.Posterior", notes: Notes) -> dict[str, object]:
    return {"method": posterior.method, "problem": posterior.problem, **notes.for_json}


def fit_many_states(
    log: Path,
    length: int | None,
    states: States,
    out: Path | None,
    json: bool,
    seed: int,
    shared: flags.Shared,
) -> None:
    from ..inference.untried import doubt_on_untried
    from ..tabular.doubts import doubt_on_final_states, untried_by_all
    from ..tabular.report import render_tabular_page

    with collected_notes() as notes:
        inputs = _read(log, length, states, shared, None)
        note_idle_rules(shared, inputs.history.log, "a fit")
        folder = OutputFolder(out, FIT_FILES, log, shared["roster"]) if out else None
        posterior = _fit(inputs, shared, seed)
        if untried := untried_by_all(posterior):
            warn(doubt_on_untried(untried, "The effects of a pull"))
        if doubt := doubt_on_final_states(posterior):
            warn(doubt)
    summary = posterior.summary()
    if json:
        print_json({"transitions": records(summary), **_diagnostics(posterior, notes)})
    else:
        say("The average arm's chance of each next state; --out or --json gives every arm's.")
        _print_average_arm(posterior)
    if folder:
        table = _gains_by_state(posterior, inputs.state_rewards)
        lead = "By an arm's state, this is what a pull adds to its reward in the next round."
        folder.write_table("summary.csv", summary.reset_index())
        folder.write_page(
            "report.html", render_tabular_page(posterior, log.name, lead, table, notes.all)
        )
        folder.write_posterior("posterior.nc", posterior.to_arviz(seed=seed))
        folder.announce()


def _print_average_arm(posterior: "tabular.Posterior") -> None:
    from ..tabular.labels import ACTIONS

    labels = list(posterior.history.state_names or ())
    rows = posterior.mean().mean(axis=0).reshape(-1, len(labels))
    columns: dict[str, Iterable[object]] = {
        "action": [action for action in ACTIONS for _ in labels],
        "from": labels * len(ACTIONS),
    }
    for label, chances in zip(labels, rows.T, strict=True):
        columns[f"to {label}"] = [format_number(chance, digits=3) for chance in chances]
    print_columns(columns)


def _gains_by_state(posterior: "tabular.Posterior", state_rewards: list[float]) -> "pd.DataFrame":
    """By arm, its pulls so far, and what one adds to the next round's reward from each state."""
    import pandas as pd

    from ..model.history import arm_labels, pulls_per_arm

    history = posterior.history
    mean = posterior.mean()
    table = pd.DataFrame(
        (mean[:, 1] - mean[:, 0]) @ state_rewards,
        index=pd.Index(arm_labels(history.log), name="arm"),
        columns=[f"if {label}" for label in history.state_names or ()],
    )
    table.insert(0, "pulls", pulls_per_arm(history.log))
    return table


def recommend_many_states(
    log: Path,
    length: int | None,
    states: States,
    out: Path | None,
    json: bool,
    seed: int,
    shared: flags.Shared,
    *,
    budget: int,
    exclude: list[str] | None,
    new_arms: list[str] | None,
    policy: str,
    learner: str,
    optimism: float,
) -> None:
    from .. import tabular
    from ..base.checks import as_choice
    from ..tabular.advice import tabular_request
    from ..tabular.report import render_tabular_page

    all_earn = as_choice("earn", shared["earn"], ("pulled", "all")) == "all"
    with collected_notes() as notes:
        inputs = _read(log, length, states, shared, new_arms)
        history = inputs.history
        limits = {
            "exclude": excluded_arms(exclude, history.log),
            "available": inputs.allowed,
            "cooldown": shared["cooldown"],
            "max_wait": shared["max_wait"],
        }
        request = tabular_request(history, budget, length, **cast(Keywords, limits))
        round_name = announce_round(history.log, request.time, length, shared["earn"])
        folder = OutputFolder(out, RECOMMEND_FILES, log, shared["roster"]) if out else None
        posterior = _fit(inputs, shared, seed)
        at_rest = inputs.state_rewards if all_earn else [0.0] * len(inputs.state_rewards)
        rewards = [at_rest, inputs.state_rewards]
        advice = tabular.recommend(
            posterior,
            rewards,
            budget,
            length,
            policy,
            learner,
            seed,
            optimism=optimism,
            **cast(Keywords, limits),
        )
        chosen = list(advice.index[advice["pull"]])
        if len(chosen) < budget:
            warn(f"Only {len(chosen):,} can be pulled now, of a budget of {budget:,}.")

    shown = advice.dropna(axis=1, how="all")
    shown = shown.assign(pull=advice["pull"].map({True: "yes", False: ""}))
    if json:
        decision = {"pull": chosen, "arms": records(advice), "round": round_name}
        print_json(decision | _diagnostics(posterior, notes))
    else:
        say(f"Pull next: {', '.join(chosen)}")
        say(f"This is for {round_name}.")
        say()
        _print_table(shown.head(MAX_PRINTED_ARMS))
    if folder:
        lead = f"Pull the first {len(chosen):,} of these for {round_name}."
        folder.write_table("recommendation.csv", inputs.contacts.appended_to(advice))
        page = render_tabular_page(posterior, log.name, lead, shown, notes.all, inputs.contacts)
        folder.write_page("recommendation.html", page)
        folder.announce()


def _print_table(table: "pd.DataFrame") -> None:
    cells = table.reset_index().map(lambda x: format_number(x, 3) if isinstance(x, float) else x)
    print_columns(cells.to_dict("list"))
