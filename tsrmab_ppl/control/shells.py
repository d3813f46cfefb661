"""The public learners: shells that check input, hold a state and save it."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import cloudpickle
import numpy as np
import pandas as pd

from ..inference.fit import InferenceWarning
from ..inference.methods import MethodChoice
from ..inference.posterior import Posterior, warn_of_problem
from ..model.arrays import Array
from ..model.checks import as_seed
from ..model.history import History
from ..model.labels import like
from ..model.priors import Prior, for_arms
from ..model.rules import Rules
from ..policies.limits import as_available
from ..policies.mappings import Policy
from .archive import read_archive, write_archive
from .player import Player
from .recipe import as_recipe
from .saving import restore, snapshot
from .turns import as_pulled, as_seen, first_history, round_readings


class _Shell:
    _LEARNER: ClassVar[str]

    def __init__(
        self,
        prior: Prior,
        n_arms: int,
        budget: int,
        episode_length: int | None,
        policy: Policy = "whittle",
        method: MethodChoice = "auto",
        seed: int = 0,
        *,
        history: History | None = None,
        arm_names: Sequence[Any] | None = None,
        earn: str = "pulled",
        see: str = "pulled",
        cooldown: int = 0,
        max_wait: int | None = None,
        **options: Any,
    ) -> None:
        rules = Rules(n_arms, budget, episode_length, earn, see, cooldown, max_wait)
        history = first_history(history, rules, arm_names)
        prior = for_arms(prior, history)
        recipe = as_recipe(self._LEARNER, prior, rules, policy, method, **options)
        self.__setstate__(Player(recipe, as_seed(seed), history))

    def __setstate__(self, player: Player) -> None:
        self._player, rules = player, player.recipe.rules
        self.n_arms, self.budget, self.episode_length = (
            rules.n_arms,
            rules.budget,
            rules.episode_length,
        )
        self._posterior: Posterior | None = None

    def select(self, seen: Any = None, available: Any = None) -> Array:
        """The arms to pull in this round, ascending. The answer stands until `observe`.

        `seen` has this round's reading of each arm, with NaN where there is none. It is needed
        with `see="all"`. `available` is a mask of the arms that may be pulled in this round. If
        fewer than `budget` are free, fewer are chosen.
        """
        player, refits = self._player, len(self._player.health)
        if (available := as_available(available, player.labels)) is not None:
            player.recipe.mapping.ranking("select with available")
            before = True if player.turn.available is None else player.turn.available
            if player.selection is not None and np.any(available != before):
                raise ValueError("available differs from this round's earlier select")
        if seen is not None:
            seen = as_seen(seen, player.labels)
            if player.selection is not None and not np.array_equal(seen, player.seen):  # type: ignore[arg-type]
                raise ValueError("seen contradicts this round's earlier select; call observe first")
        elif player.selection is None:
            self._require_seen()
        selection = player.select(seen, available)
        if player.health[refits:] and (problem := player.health[-1].problem):
            warnings.warn(f"In {player.record.now}: {problem}", InferenceWarning, stacklevel=2)
        return selection.copy()

    def _require_seen(self) -> None:
        if self._player.recipe.rules.see == "all":
            raise ValueError("with see='all', a round starts with select(seen), every arm's state")

    def observe(self, rewards: Any = None, arms: Any = None) -> None:
        """End the round with one reward, 0 or 1, for each arm that `select` gave.

        NaN is a pull with no reading. After `select(seen)`, `rewards` can be left out.

        If other arms were pulled, or fewer, or none, list them in `arms`; then `select` need not
        come first. An integer there is a position, as from `select`, and text is a name. A refused
        call changes nothing.
        """
        selection, labels = self._player.selection, self._player.labels
        pulled = selection if arms is None else as_pulled(arms, labels, selection)
        if pulled is None:
            raise ValueError("observe was called out of turn: call select first, or give arms=")
        if (seen := self._player.seen) is None:
            self._require_seen()
        if isinstance(arms, pd.Series) and _are_columns_of_one_table(rewards, arms):
            rewards = like("rewards", rewards, arms).to_numpy()
        mask = np.zeros(self.n_arms, dtype=bool)
        mask[pulled] = True
        self._player.observe(round_readings(seen, rewards, pulled, labels), mask)
        self._posterior = None

    @property
    def history(self) -> History:
        """Every pull so far."""
        return self._player.record.history()

    @property
    def posterior(self) -> Posterior:
        """A full fit to every pull so far. Looking at it changes no choice."""
        if self._posterior is None:
            self._posterior = Posterior(self.history, self._player.recipe.method, self._player.seed)
            warn_of_problem(self._posterior)
        return self._posterior

    @property
    def diagnostics(self) -> pd.DataFrame:
        """One row per refit by a sampling method; `problem` is empty where all was well."""
        return self._player.diagnostics

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state, at any point of a round, replacing `path` atomically."""
        header, arrays = snapshot(self._player)
        write_archive(Path(path), "controller", header | {"learner": type(self).__name__}, arrays)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        prior: Prior | None = None,
        policy: Policy | None = None,
        method: MethodChoice | None = None,
    ) -> Self:
        """The learner that `save` wrote. It goes on to make the same choices.

        Code is never stored: pass again a `prior`, `policy` or `method` that was your own function.
        """
        header, arrays = read_archive(Path(path), "controller")
        if header.get("learner", cls.__name__) != cls.__name__:
            raise ValueError(f"{path} holds a {header['learner']}; use {header['learner']}.load")
        given, learner = {"prior": prior, "policy": policy, "method": method}, object.__new__(cls)
        learner.__setstate__(restore(cls._LEARNER, header, arrays, path, given))
        return learner

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (type(self), cloudpickle.dumps(self._player))


def _are_columns_of_one_table(rewards: object, arms: pd.Series) -> bool:
    return isinstance(rewards, pd.Series) and set(rewards.index) == set(arms.index)


def _unpickle(kind: type[_Shell], player: bytes) -> _Shell:
    learner = object.__new__(kind)
    learner.__setstate__(cloudpickle.loads(player))
    return learner


class ThompsonSampler(_Shell):
    """Once an episode, draw parameters from the posterior, map them to a policy and follow it.

    In each round call `select`, pull those arms, then call `observe`. With `episode_length=None`
    it draws on the schedule of dynamic episodes. Beliefs carry across draws. The paper's regret
    bound covers neither that nor `resample_every`.

    Args:
        prior: As for `infer`.
        n_arms: The number of arms.
        budget: The arms to pull in each round.
        episode_length: The rounds between resets, or None for a system that never resets.
        policy: "best-fixed", "myopic", "whittle", "optimal" or a JAX function
            `(arms, belief) -> priorities`.
        method: As for `infer`.
        seed: The source of all randomness.
        resample_every: Also draw anew after this many rounds. Without resets, this replaces the
            schedule of dynamic episodes.
        history: Earlier pulls. The learner takes up in the round after them.
        arm_names: Names for the arms.
        earn: "pulled", or "all" if every arm earns its state whether pulled or not.
        see: "pulled", or "all" if every state is shown before each choice.
        cooldown: The least rounds that an arm rests after a pull.
        max_wait: The most rounds in a row that an available arm rests.
        draws, chains, warmup: The length of each refit by a sampling method. If none is given,
            refits are short, and one that fails its diagnostics is run again at length.
    """

    _LEARNER = "thompson"

    def __init__(
        self,
        prior: Prior,
        n_arms: int,
        budget: int,
        episode_length: int | None,
        policy: Policy = "whittle",
        method: MethodChoice = "auto",
        seed: int = 0,
        *,
        resample_every: int | None = None,
        **options: Any,
    ) -> None:
        options |= {"resample_every": resample_every}
        super().__init__(prior, n_arms, budget, episode_length, policy, method, seed, **options)


class BayesUCB(_Shell):
    """Each round, pull the arms with the highest mean index plus `optimism` standard deviations.

    The mean and deviation are over the posterior, at each arm's current belief. The posterior is
    refitted at each reset and every `refit_every` rounds: by default 1 on a grid, 25 for
    quadrature and 50 for the other methods. No regret bound covers this learner.

    The other arguments are those of `ThompsonSampler`, except `resample_every`.
    """

    _LEARNER = "bayes-ucb"

    def __init__(
        self,
        prior: Prior,
        n_arms: int,
        budget: int,
        episode_length: int | None,
        policy: Policy = "whittle",
        method: MethodChoice = "auto",
        seed: int = 0,
        *,
        optimism: float = 1.0,
        refit_every: int | None = None,
        **options: Any,
    ) -> None:
        options |= {"optimism": optimism, "refit_every": refit_every}
        super().__init__(prior, n_arms, budget, episode_length, policy, method, seed, **options)
