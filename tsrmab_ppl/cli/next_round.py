"""For commands that look ahead: which round is decided, and who is left out of it."""

from typing import TYPE_CHECKING

from .arguments import Keywords, rule_options, split_commas
from .flags import Shared
from .inputs import Inputs
from .notes import note, warn

if TYPE_CHECKING:
    import numpy as np

    from ..model.history import History


def announce_round(history: "History", time: int, episode_length: int | None, earn: str) -> str:
    """Say that round `time` is being decided, with any doubt about that, and return its name."""
    from ..model.history import round_names
    from ..model.memory import is_undecided
    from ..planning.doubts import warn_of_doubts

    warn_of_doubts(history, time, earn)
    name = round_names(history, [time])[0]
    n_episodes = history.shape[0]
    if is_undecided(history):
        reason = "the log's last, which has readings but no pulls"
    elif history.elapsed == episode_length:
        reason = "which follows a reset, since the last episode is complete"
    elif n_episodes > 1 and episode_length is None:
        reason = "which is taken to continue the last episode; if not, give --episode-length"
    else:
        reason = "the one after the log's last"
    note(f"The round being decided is {name}, {reason}.")
    return name


def excluded_arms(exclude: list[str] | None, history: "History") -> list[str]:
    """The names in `--exclude`. A value is split at its commas, unless it is an arm's name."""
    arm_names = set(history.arm_names or ())
    excluded = []
    for value in exclude or ():
        if value in arm_names:
            excluded.append(value)
        else:
            excluded.extend(split_commas([value]))
    return excluded


def options_for_futures(
    inputs: Inputs, shared: Shared, exclude: list[str] | None, by: str | None, lottery: float
) -> Keywords:
    """Those of `as_requests`, for a command that plays the rounds ahead."""
    _warn_of_leavers(inputs, shared["earn"])
    return {
        "arms": _names_on_roster(inputs),
        "available": _available(inputs, exclude),
        "rewards": inputs.rewards(shared["earn"]),
        "costs": inputs.costs,
        "by": inputs.groups(by),
        "lottery": lottery,
        **rule_options(shared, inputs.history),
    }


def _warn_of_leavers(inputs: Inputs, earn: str) -> None:
    from ..model.history import arms_that_left

    n_left = int(arms_that_left(inputs.history).sum())
    if n_left and earn == "all" and inputs.on_roster is None:
        warn(
            f"{n_left:,} arms have had no reading lately and seem to have left, but the forecast "
            "counts them. Give --roster, with those who remain."
        )


def _names_on_roster(inputs: Inputs) -> "np.ndarray | None":
    """The arms whose rewards count, barred ones included. Without a roster, None for all."""
    import numpy as np

    if inputs.on_roster is None:
        return None
    return np.array(inputs.history.arm_names, dtype=object)[inputs.on_roster]


def _available(inputs: Inputs, exclude: list[str] | None) -> "np.ndarray | None":
    """By arm, whether it is neither excluded nor barred; None if that holds for all."""
    import numpy as np

    from ..model.history import arm_numbers

    history = inputs.history
    excluded = arm_numbers(history, excluded_arms(exclude, history))
    unavailable = np.isin(range(history.n_arms), excluded)
    if inputs.barred is not None:
        unavailable |= inputs.barred
    return ~unavailable if unavailable.any() else None
