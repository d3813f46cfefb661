"""The public learners. They check their input, hold a `Player`, and save it."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import cloudpickle
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..base.checks import as_numbers, as_optional_count, as_seed, counted
from ..base.labels import like
from ..inference.fit import InferenceWarning
from ..inference.fitted import warn_of_problem
from ..inference.methods.table import MethodChoice
from ..inference.posterior import Posterior
from ..model.history import History, next_round
from ..model.program import Prior, for_arms
from ..model.rules import Rules
from ..policies.limits import as_available
from ..policies.mappings import Policy
from .player import Player
from .round_input import as_arm_numbers, as_seen, first_history, round_readings
from .saving.archive import read_archive, write_archive
from .saving.players import restore, saved_form
from .settings import as_learner_settings


class _PublicLearner:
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
        arm_names: Sequence[object] | None = None,
        earn: str = "pulled",
        see: str = "pulled",
        cooldown: int = 0,
        max_wait: int | None = None,
        **options: object,
    ) -> None:
        rules = Rules(n_arms, budget, episode_length, earn, see, cooldown, max_wait)
        history = first_history(history, rules, arm_names)
        prior = for_arms(prior, history)
        if horizon := as_optional_count("horizon", options.get("horizon")):
            # A player's time starts at its round in the history's last episode.
            options["horizon"] = horizon + next_round(history, rules.episode_length)[1]
        settings = as_learner_settings(self._LEARNER, prior, rules, policy, method, **options)
        self.__setstate__(Player(settings, as_seed(seed), history))

    def __setstate__(self, player: Player) -> None:
        self._player = player
        self._posterior: Posterior | None = None
        self.n_arms = player.settings.rules.n_arms
        self.budget = player.settings.rules.budget
        self.episode_length = player.settings.rules.episode_length

    def __repr__(self) -> str:
        settings = self._player.settings
        return (
            f"{type(self).__name__}({counted(self.n_arms, 'arm')}, budget {self.budget}, "
            f"{settings.mapping.name} policy, by {settings.method.name}; "
            f"at {self._player.record.now})"
        )

    def select(
        self, seen: ArrayLike | None = None, available: ArrayLike | None = None
    ) -> np.ndarray:
        """The arms to pull in this round, ascending. The answer stands until `observe`.

        `seen` has this round's reading of each arm, with NaN where there is none. It is needed
        with `see="all"`. `available` is a mask of the arms that may be pulled in this round. If
        fewer than `budget` are free, fewer are chosen.
        """
        player = self._player
        mask = as_available(available, player.labels)
        if mask is not None:
            player.settings.mapping.require_index("select with available")
        readings = None if seen is None else as_seen(seen, player.labels)
        if player.selection is not None:
            self._require_as_before(readings, mask)
        elif readings is None:
            self._require_no_seen_needed()
        n_reports = len(player.refit_reports)
        selection = player.select(readings, mask)
        for report in player.refit_reports[n_reports:]:
            if report.problem:
                message = f"In {player.record.now}: {report.problem}"
                warnings.warn(message, InferenceWarning, stacklevel=2)
        return selection.copy()

    def _require_as_before(self, seen: np.ndarray | None, available: np.ndarray | None) -> None:
        """A second `select` in one round may not be given anything new."""
        player = self._player
        available_before = True if player.turn.available is None else player.turn.available
        if available is not None and np.any(available != available_before):
            raise ValueError("available differs from this round's earlier select")
        if seen is not None and (player.seen is None or np.any(seen != player.seen)):
            raise ValueError("seen contradicts this round's earlier select; call observe first")

    def _require_no_seen_needed(self) -> None:
        if self._player.settings.rules.see == "all":
            raise ValueError("with see='all', a round starts with select(seen), every arm's state")

    def observe(self, rewards: ArrayLike | None = None, arms: ArrayLike | None = None) -> None:
        """End the round with one reward, 0 or 1, for each arm that `select` gave.

        NaN is a pull with no reading. After `select(seen)`, `rewards` can be left out.

        If other arms were pulled, or fewer, or none, list them in `arms`; then `select` need not
        come first. An integer there is a position, as from `select`, and text is a name. A refused
        call changes nothing.
        """
        player = self._player
        pulled = player.selection
        if arms is not None:
            pulled = as_arm_numbers(arms, player.labels, player.selection)
        if pulled is None:
            raise ValueError("observe was called out of turn: call select first, or give arms=")
        if player.seen is None:
            self._require_no_seen_needed()
        if _are_columns_of_one_table(rewards, arms):
            rewards = as_numbers("rewards", like("rewards", rewards, arms))
        is_pulled = np.zeros(self.n_arms, dtype=bool)
        is_pulled[pulled] = True
        player.observe(round_readings(player.seen, rewards, pulled, player.labels), is_pulled)
        self._posterior = None

    @property
    def history(self) -> History:
        """Every pull so far."""
        return self._player.record.history()

    @property
    def posterior(self) -> Posterior:
        """A full fit to every pull so far. Looking at it changes no choice."""
        if self._posterior is None:
            player = self._player
            self._posterior = Posterior(self.history, player.settings.method, player.seed)
            warn_of_problem(self._posterior)
        return self._posterior

    @property
    def diagnostics(self) -> pd.DataFrame:
        """One row per refit by a sampling method; `problem` is empty where all was well."""
        return self._player.diagnostics

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state, at any point of a round, replacing `path` atomically."""
        header, arrays = saved_form(self._player)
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
        given = {"prior": prior, "policy": policy, "method": method}
        return _holding(cls, restore(cls._LEARNER, header, arrays, path, given))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (type(self), cloudpickle.dumps(self._player))


_Learner = TypeVar("_Learner", bound=_PublicLearner)


def _holding(cls: type[_Learner], player: Player) -> _Learner:
    learner = object.__new__(cls)
    learner.__setstate__(player)
    return learner


def _unpickle(cls: type[_Learner], player: bytes) -> _Learner:
    return _holding(cls, cloudpickle.loads(player))


def _are_columns_of_one_table(rewards: object, arms: object) -> bool:
    if not (isinstance(arms, pd.Series) and isinstance(rewards, pd.Series)):
        return False
    return set(rewards.index) == set(arms.index)


class ThompsonSampler(_PublicLearner):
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
        history: Earlier pulls. The learner takes up in the round after them, and keeps their
            `entry`.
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
        **options: Any,  # noqa: ANN401  # They are passed on, and have types of their own.
    ) -> None:
        options |= {"resample_every": resample_every}
        super().__init__(prior, n_arms, budget, episode_length, policy, method, seed, **options)


class BayesUCB(_PublicLearner):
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
        **options: Any,  # noqa: ANN401  # They are passed on, and have types of their own.
    ) -> None:
        options |= {"optimism": optimism, "refit_every": refit_every}
        super().__init__(prior, n_arms, budget, episode_length, policy, method, seed, **options)


class KnowledgeGradient(BayesUCB):
    """Like `BayesUCB`, but an arm's bonus is mostly the worth of what its next reading would teach.

    `horizon` is the number of rounds that it will play, if that is known. It then explores less as
    they run out. `optimism` scales the bonus, and the other arguments are those of `BayesUCB`.
    """

    _LEARNER = "knowledge-gradient"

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
        horizon: int | None = None,
        **options: Any,  # noqa: ANN401  # They are passed on, and have types of their own.
    ) -> None:
        options |= {"horizon": horizon}
        super().__init__(prior, n_arms, budget, episode_length, policy, method, seed, **options)
