"""A request for advice, checked. It needs no fit, so a bad one is refused before the wait."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..base.arrays import Array
from ..base.checks import as_count, as_optional_count, counted
from ..control.catalogue import learner_named
from ..model.arms import Arms
from ..model.entry import with_observed_start
from ..model.history import History, arm_labels, arm_numbers, check_episode_length
from ..model.memory import Memory, encode_memory, is_undecided, memory_to_decide, shown_reading
from ..model.rules import Rules
from ..policies.limits import Turn, as_available, waits_after
from ..policies.mappings import Policy, PolicyMapping, as_mapping
from ..priors.checked import CheckedPrior


class Request(NamedTuple):
    learner: str
    mapping: PolicyMapping
    memory: Memory
    """Of all the arms."""
    free: Int[np.ndarray, " free_arm"]
    """The numbers of the available arms."""
    turn: Turn
    """For the available arms alone. It always has their waits."""
    time: int
    """The round to be decided, counted through all episodes."""
    episode: int

    @property
    def shown(self) -> Int[Array, " arm"]:
        """The readings that the log already has for that round."""
        return shown_reading(encode_memory(self.memory.ignoring_pulls()))


def as_request(
    history: History,
    budget: int,
    episode_length: int | None,
    policy: Policy,
    learner: str,
    exclude: Sequence[object],
    available: object,
    noisy: bool,
    *,
    earn: str = "pulled",
    see: str = "pulled",
    cooldown: int = 0,
    max_wait: int | None = None,
) -> Request:
    check_episode_length(history, as_optional_count("episode_length", episode_length))
    learner_named(learner)
    free = np.setdiff1d(np.arange(history.n_arms), arm_numbers(history, exclude))
    if as_count("budget", budget) > len(free) and available is None:
        raise ValueError(f"budget is {budget}, but only {counted(len(free), 'arm')} can be pulled")
    mask = as_available(available, arm_labels(history))
    if mask is not None:
        free = free[mask[0, free]]
    if not len(free):
        warnings.warn("No arm is available, so none is chosen.", stacklevel=3)
    n_free = max(len(free), 1)
    rules = Rules(n_free, min(budget, n_free), episode_length, earn, see, cooldown, max_wait)
    # A user's policy is given the whole system, since it may know the arms by position.
    policy_rules = (
        Rules(history.n_arms, 1, episode_length, earn, see) if callable(policy) else rules
    )
    mapping = as_mapping(policy, policy_rules, noisy=noisy)

    round_, memory = memory_to_decide(history, episode_length)
    since, waited = waits_after(history, rules, round_)
    turn = Turn(rules, np.int64(round_), None, since[free, None], waited[free, None])
    is_in_last_episode = round_ > 0 or is_undecided(history)
    episode = history.shape[0] - 1 if is_in_last_episode else history.shape[0]
    return Request(
        learner, mapping, memory, free, turn, episode * history.shape[1] + round_, episode
    )


def at_their_start(
    arms: Arms,
    prior: CheckedPrior,
    history: History,
    episode_length: int | None,
    rng: np.random.Generator | None = None,
) -> Arms:
    """Arms that know where a reset puts them. A fit that is given the first readings does not."""
    has_resets = episode_length is not None or history.shape[0] > 1
    is_stated = prior.is_own and "initial" in prior.parameter_names
    if history.entry != "given" or not has_resets or is_stated:
        return arms
    return with_observed_start(arms, history, rng)
