"""The rules of the game."""

from __future__ import annotations

from dataclasses import dataclass, fields

from ..base.arrays import ceil_divide
from ..base.checks import as_budget, as_choice, as_count, as_optional_count

_LONGEST_REST = 10**9
"""Rests are counted in 32 bits."""


@dataclass(frozen=True)
class Rules:
    """`budget` of `n_arms` are pulled in each round. An `episode_length` of None never resets.

    `earn` says whose states make a round's reward, and `see` whose states are shown: those of the
    arms "pulled", or of "all". After a pull an arm rests for at least `cooldown` rounds, and while
    available for at most `max_wait`.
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
        least_budget = ceil_divide(n_arms, self.max_wait + 1)
        if self.budget < least_budget:
            raise ValueError(
                f"max_wait={self.max_wait} for {n_arms:,} arms needs a budget of at least "
                f"{least_budget}, not {self.budget}"
            )

    @property
    def limited(self) -> bool:
        """Whether an arm's past pulls limit its next."""
        return self.cooldown > 0 or self.max_wait is not None

    @property
    def settings(self) -> dict[str, int | str | None]:
        """The rules by name, without those that are as in the paper."""
        changed = [rule for rule in fields(self) if getattr(self, rule.name) != rule.default]
        return {rule.name: getattr(self, rule.name) for rule in changed}


def _as_rest(name: str, rounds: object) -> int:
    count = as_count(name, rounds, least=0)
    if count > _LONGEST_REST:
        raise ValueError(f"{name} must be at most a billion rounds, not {rounds}")
    return count


def check_setting(earn: str, see: str) -> None:
    as_choice("earn", earn, ("pulled", "all"))
    as_choice("see", see, ("pulled", "all"))
