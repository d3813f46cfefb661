"""The rules of the game."""

from dataclasses import dataclass
from typing import Any

from .checks import as_budget, as_choice, as_count, as_optional_count


@dataclass(frozen=True)
class Rules:
    """`budget` of `n_arms` are pulled in each round. An `episode_length` of None never resets.

    `earn` says whose states make a round's reward, and `see` whose states are shown: those of the
    arms "pulled", or of "all". A round runs: see, choose, earn, move.
    """

    n_arms: int
    budget: int
    episode_length: int | None
    earn: str = "pulled"
    see: str = "pulled"

    def __post_init__(self) -> None:
        check_setting(self.earn, self.see)
        n_arms = as_count("n_arms", self.n_arms)
        vars(self).update(
            n_arms=n_arms,
            budget=as_budget(self.budget, n_arms),
            episode_length=as_optional_count("episode_length", self.episode_length),
        )

    @property
    def settings(self) -> dict[str, Any]:
        """The rules by name. The paper's `earn` and `see` go without saying."""
        return {name: value for name, value in vars(self).items() if value != "pulled"}


def check_setting(earn: str, see: str) -> None:
    as_choice("earn", earn, ("pulled", "all"))
    as_choice("see", see, ("pulled", "all"))
