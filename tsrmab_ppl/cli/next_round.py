"""What `recommend` and `forecast` share: which round is decided, and who is left out of it."""

from typing import TYPE_CHECKING

from .arguments import split_commas
from .notes import note

if TYPE_CHECKING:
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
