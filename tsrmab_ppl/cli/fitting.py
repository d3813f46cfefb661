"""From the flags to a log, its roster and its posterior."""

from typing import TYPE_CHECKING, NamedTuple

import tsrmab_ppl as tp

from . import options as o
from .output import note, print_notes, progress_bar

if TYPE_CHECKING:
    from ..inference.posterior import Posterior
    from ..model.arrays import Array
    from ..model.history import History
    from ..model.priors import Prior


class Data(NamedTuple):
    history: "History"
    listed: "Array"
    """By arm, whether it is in the roster; None without one."""
    barred: "Array"
    """By arm, whether the roster says that it may not be pulled; None without one."""
    prior: "Prior"


def read(flags: o.Flags, default_prior: str = "beta") -> Data:
    """Read the log and any roster, say how they were understood, and build the prior."""
    import pandas as pd

    from ..io.logs import read_log
    from ..io.roster import read_roster
    from ..model.priors import for_arms

    with progress_bar("Reading"):
        history = read_log(
            flags["log"],
            episode_length=o.length_of(flags),
            new_arms=o.listed(flags.get("new_arms")),
            **o.given(flags, *o.LOG_FLAGS),
        )
        listed = barred = None
        covariates = pd.DataFrame(index=history.arm_names) if flags["action"] else None
        roster_flags = o.given(flags, "roster_sheet", "available", "unavailable")
        if flags.get("roster"):
            shared_flags = o.given(flags, "arm", "encoding", "date_order", "missing")
            history, listed, barred, covariates = read_roster(
                flags["roster"], history, **roster_flags, **shared_flags
            )
        elif roster_flags:
            raise ValueError(f"--{next(iter(roster_flags)).replace('_', '-')} needs --roster")
    for sentence in history.notes:
        note(sentence)
    prior = for_arms(o.prior_of(flags, default_prior, covariates), history)
    return Data(history, listed, barred, prior)


def infer(flags: o.Flags, data: Data, prefer: str = "") -> "Posterior":
    """Fit the log, and say first if that will be slow."""
    from ..inference.fit import draws_for
    from ..inference.methods import as_method, usable_methods
    from ..inference.nuts import nuts_seconds

    history, prior, lengths = data.history, data.prior, o.lengths(flags)
    method = as_method(prior, history.n_arms, flags["method"], **lengths, data=history)
    usable = usable_methods(method.model, history)
    name = prefer if flags["method"] == "auto" and prefer in usable else method.name
    if name == "pooled" and flags["method"] == "auto":
        note(f"NUTS would be too slow for {history.n_arms:,} arms, so the method is pooled.")
    if name != "nuts":
        lengths = {"draws": draws_for(history.n_arms) // 4} | lengths
    elif (seconds := nuts_seconds(history, method)) > 90:
        close = [
            f"{x} is much faster and near-exact" for x in ("quadrature", "pooled") if x in usable
        ]
        faster = next(iter(close), "svi is faster, but approximate")
        note(f"NUTS on this log may take {seconds / 60:.0f} minutes or more; --method {faster}.")
    print_notes()
    with progress_bar(f"Fitting by {name}"):
        return tp.infer(history, prior, name, flags["seed"], **lengths)
