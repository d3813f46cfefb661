"""Reading a command's log and roster, and building the prior for their arms."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

from . import flags
from .arguments import (
    States,
    build_prior,
    build_tabular_prior,
    flag_values,
    parse_costs,
    require_flags_for_many_states,
    split_commas,
)
from .notes import note, progress_bar, warn

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from ..io.roster.contacts import Contacts
    from ..io.roster.reading import Roster
    from ..model.history import History
    from ..model.program import Prior
    from ..priors.checked import CheckedPrior


class Inputs(NamedTuple):
    history: "History"
    """The events, for either kind of arm."""
    prior: "Prior"
    on_roster: "np.ndarray | None"
    """By arm, whether the roster lists it; None without a roster."""
    barred: "np.ndarray | None"
    """By arm, whether the roster says that it may not be pulled; None without a roster."""
    contacts: "Contacts"
    """The roster's names and phone numbers."""
    state_rewards: list[float] | None = None
    """From `--state`."""
    costs: dict[str, float] | None = None
    roster_texts: "pd.DataFrame | None" = None
    covariate_names: tuple[str, ...] = ()

    @property
    def traits(self) -> "pd.DataFrame | None":
        """The roster's columns that describe its members, but for outcomes such as having left."""
        design = self.checked_prior().design
        names = [name for name in self.covariate_names if not (design and name in design.left_out)]
        return None if self.roster_texts is None else self.roster_texts.filter(names)

    def roster_columns(self, flag: str, names: list[str]) -> "pd.DataFrame":
        """As text, with a row for each arm."""
        from ..base.checks import some
        from ..io.cells.headers import columns_named, split_lists

        if self.roster_texts is None:
            raise ValueError(f"{flag} names a column of the roster, so it needs --roster")
        header, found = list(self.roster_texts), []
        for name in split_lists(header, names):
            if not (columns := columns_named(header, name)):
                known = some(list(map(repr, header)), len(header))
                raise ValueError(
                    f"{flag} is {name!r}, but the roster's columns for that are {known}"
                )
            found.append(header[columns[0]])
        return self.roster_texts[list(dict.fromkeys(found))].reindex(
            self.history.arm_names, fill_value=""
        )

    def groups(self, by: str | None) -> "np.ndarray | None":
        if by is None:
            return None
        return self.roster_columns("--by", [by]).agg(" ".join, axis=1).str.strip().to_numpy(object)

    def checked_prior(self) -> "CheckedPrior":
        from ..priors.checked import CheckedPrior

        return CheckedPrior(self.prior, self.history.n_arms, self.history.state_set)

    def rewards(self, earn: str) -> list[list[float]] | None:
        """By action and state."""
        if self.state_rewards is None:
            return None
        at_rest = self.state_rewards if earn == "all" else [0.0] * len(self.state_rewards)
        return [at_rest] + [self.state_rewards] * (self.history.n_actions - 1)


def read_inputs(
    log: Path,
    episode_length: int | None,
    shared: flags.Shared,
    new_arms: list[str] | None = None,
    default_prior: str = "beta",
    states: States | None = None,
    out: Path | None = None,
    starts_lots: bool = False,
) -> Inputs:
    """Read the log and any roster, say how they were understood, and build the prior.

    A command that `starts_lots` need not find their file.
    """
    import pandas as pd

    from ..io.logs import read_log
    from ..io.logs.tabular import read_log as read_tabular_log
    from ..io.roster.contacts import NO_CONTACTS
    from ..model.history import with_entry
    from ..model.program import for_arms

    on_roster = None
    barred = None
    covariates = None
    texts = None
    contacts = NO_CONTACTS
    options = flag_values(shared, *flags.names(flags.LogGroup))
    options |= {"episode_length": episode_length, "new_arms": split_commas(new_arms)}
    options["lots"] = lots = lots_file(shared, out)
    if lots and not lots.exists():
        options["lots"] = None
        if shared["lots"] and not starts_lots:
            warn(f"There is no {lots}, so no lottery's chances were read.")
    if costs := parse_costs(options.pop("cost", None)):
        options["action_names"] = list(costs)
    with progress_bar("Reading"):
        if states:
            require_flags_for_many_states(shared)
            history = read_tabular_log(log, list(states.rewards), final=states.final, **options).log
        else:
            history = read_log(log, **options)
        if roster := _with_roster(history, shared):
            history, on_roster, barred, covariates, contacts, texts = roster
        elif shared["action"] or shared["contacts"]:
            # Even with no columns, covariates select the form of the hierarchical prior in which
            # a pull adds an effect to the arm's own logits.
            covariates = pd.DataFrame(index=history.arm_names)
    names = () if covariates is None else tuple(covariates)
    for sentence in history.notes:
        note(sentence)
    if states:
        _warn_if_none_rests(history, shared)
        prior = build_tabular_prior(shared, len(states.rewards), history.n_actions, covariates)
        rewards = list(states.rewards.values())
        return Inputs(
            history,
            for_arms(prior, history),
            on_roster,
            barred,
            contacts,
            rewards,
            costs,
            texts,
            names,
        )
    if history.n_actions > 2 and not (shared["prior"] or shared["model"] or shared["drift"]):
        default_prior = "hierarchical"
        note(
            "One arm has too few of each action to learn from alone, so the prior is hierarchical."
        )
    prior = for_arms(build_prior(shared, default_prior, covariates), history)
    if shared["entry"] is None and shared["timing"] == "after":
        note("No reading precedes the first pulls, so --entry given is assumed.")
        history = with_entry(history, "given")
    elif shared["entry"] is None:
        history = _with_entry_that_fits(history, prior)
    return Inputs(history, prior, on_roster, barred, contacts, None, costs, texts, names)


def lots_file(shared: flags.Shared, out: Path | None) -> Path | None:
    has_actions = shared["action"] or shared["contacts"]
    return shared["lots"] or (out / "lots.csv" if out and has_actions else None)


def _warn_if_none_rests(history: "History", shared: flags.Shared) -> None:
    if history.acted.all():
        remedy = "" if shared["action"] else " If a column says who was pulled, give --action."
        warn(
            "No reading in this log is of a resting arm, so the log says little of what a pull "
            f"changes.{remedy}"
        )


def _with_entry_that_fits(history: "History", prior: "Prior") -> "History":
    from ..inference.checks.stationarity import start_contradiction
    from ..model.history import with_entry
    from ..priors.checked import CheckedPrior

    contradiction = start_contradiction(history, CheckedPrior(prior, history.n_arms))
    if not contradiction:
        return history
    note(f"{contradiction} So --entry given is assumed, unless --entry stationary.")
    return with_entry(history, "given")


def _with_roster(history: "History", shared: flags.Shared) -> "Roster | None":
    """The roster of `--roster`, matched to a log; None without one."""
    from ..io.roster import read_roster

    options = flag_values(shared, "roster_sheet", "available", "unavailable")
    if shared.get("roster"):
        options |= flag_values(shared, "arm", "encoding", "date_order", "missing")
        return read_roster(cast(Path, shared["roster"]), history, **options)
    if options:
        stray_flag = next(iter(options)).replace("_", "-")
        raise ValueError(f"--{stray_flag} needs --roster")
    return None
