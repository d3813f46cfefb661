"""A request for advice, checked. It needs no fit, so a bad one is refused before the wait."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..base.checks import as_choice, as_count, as_optional_count, counted
from ..control.catalogue import learner_named
from ..model.chains import NO_READING
from ..model.history import (
    History,
    arm_labels,
    arm_numbers,
    cells_in_round,
    check_episode_length,
    readings_at,
)
from ..model.memory import (
    is_undecided,
    round_to_decide,
)
from ..model.rules import Rules, check_setting
from ..policies.limits import Turn, as_available, waits_after
from ..policies.mappings import Policy, as_mapping
from ..policies.tabular_mappings import TabularMapping
from ..priors.checked import CheckedPrior
from .goal import Goal, Occasion
from .tabular_goal import TabularGoal, rewards_for
from .two_state_goal import TwoStateGoal


class Request(NamedTuple):
    learner: str
    goal: Goal
    occasion: Occasion


def as_request(
    history: History,
    prior: CheckedPrior,
    budget: int,
    episode_length: int | None,
    policy: Policy,
    learner: str,
    exclude: Sequence[object],
    available: object,
    *,
    earn: str = "pulled",
    see: str = "pulled",
    cooldown: int = 0,
    max_wait: int | None = None,
    rewards: object = None,
    discount: float = 1.0,
) -> Request:
    """Tabular arms earn by their `rewards`, and are all read, whatever `earn` and `see` say."""
    check_episode_length(history, as_optional_count("episode_length", episode_length))
    check_setting(earn, see)
    learner_named(learner, is_tabular=bool(history.state_set))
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
    goal: Goal
    if history.state_set:
        goal = _tabular_goal(history, prior, policy, rewards, rules, discount)
        rules = replace(rules, earn="all", see="all")
    elif rewards is not None or discount != 1:
        raise ValueError("rewards and discount are for tabular arms; a good state earns 1 here")
    else:
        # A user's policy is given the whole system, since it may know the arms by position.
        whole = Rules(history.n_arms, 1, episode_length, earn, see) if callable(policy) else rules
        goal = TwoStateGoal(as_mapping(policy, whole, noisy=prior.noisy), earn)

    episode, round_ = round_to_decide(history, episode_length)
    since, waited = waits_after(history, rules, round_)
    turn = Turn(rules, np.int64(round_), None, since[free, None], waited[free, None])
    time = episode * history.shape[1] + round_
    shown = np.full(history.n_arms, NO_READING)
    if is_undecided(history):
        shown = readings_at(history, cells_in_round(history, time))
    return Request(learner, goal, Occasion(episode, time, free, turn, shown))


def _tabular_goal(
    history: History,
    prior: CheckedPrior,
    policy: Policy,
    rewards: object,
    rules: Rules,
    discount: float,
) -> TabularGoal:
    checked = rewards_for(rewards, history, prior, prior.outline.n_states)
    if rules.earn == "all" and not checked[:, 0].any():
        raise ValueError("earn is 'all', but by these rewards a resting arm earns nothing")
    name = as_choice("policy", policy, ("whittle", "myopic"))
    return TabularGoal(TabularMapping(name, checked, rules.budget, discount))


def without_arms(occasion: Occasion, is_dropped: Bool[np.ndarray, " arm"]) -> Occasion:
    kept, turn = ~is_dropped[occasion.free], occasion.turn
    assert turn.since is not None and turn.waited is not None
    n_free = max(int(kept.sum()), 1)
    rules = replace(turn.rules, n_arms=n_free, budget=min(turn.rules.budget, n_free))
    turn = replace(turn, rules=rules, since=turn.since[kept], waited=turn.waited[kept])
    return occasion._replace(free=occasion.free[kept], turn=turn)
