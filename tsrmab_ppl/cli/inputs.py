"""Reading a command's log and roster, and building the prior for their arms."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from . import flags
from .arguments import build_prior, flag_values, split_commas
from .notes import note, progress_bar

if TYPE_CHECKING:
    import numpy as np

    from ..model.history import History
    from ..model.program import Prior


class Inputs(NamedTuple):
    history: "History"
    prior: "Prior"
    on_roster: "np.ndarray | None"
    """By arm, whether the roster lists it; None without a roster."""
    barred: "np.ndarray | None"
    """By arm, whether the roster says that it may not be pulled; None without a roster."""


def read_inputs(
    log: Path,
    episode_length: int | None,
    shared: flags.Shared,
    new_arms: list[str] | None = None,
    default_prior: str = "beta",
) -> Inputs:
    """Read the log and any roster, say how they were understood, and build the prior."""
    import pandas as pd

    from ..io.logs import read_log
    from ..io.roster import read_roster
    from ..model.program import for_arms

    on_roster = None
    barred = None
    covariates = None
    roster_options = flag_values(shared, "roster_sheet", "available", "unavailable")
    with progress_bar("Reading"):
        history = read_log(
            log,
            episode_length=episode_length,
            new_arms=split_commas(new_arms),
            **flag_values(shared, *flags.names(flags.LogGroup)),
        )
        if shared.get("roster"):
            file_options = flag_values(shared, "arm", "encoding", "date_order", "missing")
            history, on_roster, barred, covariates = read_roster(
                shared["roster"], history, **roster_options, **file_options
            )
        elif roster_options:
            stray_flag = next(iter(roster_options)).replace("_", "-")
            raise ValueError(f"--{stray_flag} needs --roster")
        elif shared["action"]:
            # Even with no columns, covariates select the form of the hierarchical prior in which
            # a pull adds an effect to the arm's own logits.
            covariates = pd.DataFrame(index=history.arm_names)
    for sentence in history.notes:
        note(sentence)
    prior = for_arms(build_prior(shared, default_prior, covariates), history)
    return Inputs(history, prior, on_roster, barred)
