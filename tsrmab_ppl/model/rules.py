"""The rules of the game."""

from dataclasses import dataclass

from .checks import as_budget, as_count, as_optional_count


@dataclass(frozen=True)
class Rules:
    """`budget` of `n_arms` are pulled in each round. An `episode_length` of None never resets."""

    n_arms: int
    budget: int
    episode_length: int | None

    def __post_init__(self) -> None:
        n_arms = as_count("n_arms", self.n_arms)
        vars(self).update(
            n_arms=n_arms,
            budget=as_budget(self.budget, n_arms),
            episode_length=as_optional_count("episode_length", self.episode_length),
        )
