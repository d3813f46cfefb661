"""The rules of the game."""

from dataclasses import dataclass, fields
from typing import Any

from .checks import as_budget, as_choice, as_count, as_optional_count


@dataclass(frozen=True)
class Rules:
    """`budget` of `n_arms` are pulled in each round. An `episode_length` of None never resets.

    `earn` says whose states make a round's reward, and `see` whose states are shown: those of the
    arms "pulled", or of "all". A round runs: see, choose, earn, move. After a pull an arm rests for
    at least `cooldown` rounds, and while available for at most `max_wait`.
    """

    n_arms: int
    budget: int
    episode_length: int | None
    earn: str = "pulled"
    see: str = "pulled"
    cooldown: int = 0
    max_wait: int | None = None

    def __post_init__(self) -> None:
        check_setting(self.earn, self.see)
        n_arms = as_count("n_arms", self.n_arms)
        vars(self).update(
            n_arms=n_arms,
            budget=as_budget(self.budget, n_arms),
            episode_length=as_optional_count("episode_length", self.episode_length),
            cooldown=_as_rest("cooldown", self.cooldown),
            max_wait=None if self.max_wait is None else _as_rest("max_wait", self.max_wait),
        )
        if self.max_wait is None:
            return
        if self.max_wait < self.cooldown:
            raise ValueError(
                f"no arm can rest for at least cooldown={self.cooldown} rounds and at most "
                f"max_wait={self.max_wait}, whatever the budget"
            )
        if self.budget < (least := -(-n_arms // (self.max_wait + 1))):
            raise ValueError(
                f"max_wait={self.max_wait} for {n_arms:,} arms needs a budget of at least {least}, "
                f"not {self.budget}"
            )

    @property
    def limited(self) -> bool:
        return self.cooldown > 0 or self.max_wait is not None

    @property
    def settings(self) -> dict[str, Any]:
        """The rules by name. The paper's go without saying."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value != field.default}


def _as_rest(name: str, rounds: Any) -> int:
    if as_count(name, rounds, least=0) > 10**9:
        raise ValueError(f"{name} must be at most a billion rounds, not {rounds}")
    return int(rounds)


def check_setting(earn: str, see: str) -> None:
    as_choice("earn", earn, ("pulled", "all"))
    as_choice("see", see, ("pulled", "all"))
