"""A request for advice, checked. It needs no fit, so a bad one is refused before the wait."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ..base.checks import as_choice, as_count, as_optional_count, counted
from ..control.catalogue import learner_named
from ..model.actions import Costs, as_costs
from ..model.arms import require_two_actions
from ..model.chains import NO_READING
from ..model.history import (
    History,
    action_labels,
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
from ..policies.budget import Amount, Budget, as_budget_of, as_groups, require_groups
from ..policies.limits import Turn, as_available, waits_after
from ..policies.lottery import as_lottery
from ..policies.mappings import Policy, as_mapping
from ..policies.tabular_index import as_discount
from ..policies.tabular_mappings import DEFAULT_POLICY, TabularMapping, require_costs
from ..priors.checked import CheckedPrior
from .costed_goal import CostedGoal
from .goal import Goal, Occasion
from .tabular_goal import TabularGoal, rewards_for
from .two_state_goal import TwoStateGoal


class Request(NamedTuple):
    learner: str
    goal: Goal
    occasion: Occasion
    groups: np.ndarray | None
    """By arm."""
    lottery: float


def as_request(
    history: History,
    prior: CheckedPrior,
    budget: Amount,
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
    costs: object = None,
    by: object = None,
    lottery: float = 0.0,
) -> Request:
    """Tabular arms earn by their `rewards`, and are all read, whatever `earn` and `see` say."""
    check_episode_length(history, as_optional_count("episode_length", episode_length))
    check_setting(earn, see)
    learner_named(learner, is_tabular=bool(history.state_set))
    free = np.setdiff1d(np.arange(history.n_arms), arm_numbers(history, exclude))
    is_plain = costs is None and not isinstance(budget, Mapping | pd.Series)
    if is_plain and as_count("budget", budget) > len(free) and available is None:
        raise ValueError(f"budget is {budget}, but only {counted(len(free), 'arm')} can be pulled")
    mask = as_available(available, arm_labels(history))
    if mask is not None:
        free = free[mask[0, free]]
    if not len(free):
        warnings.warn("No arm is available, so none is chosen.", stacklevel=3)

    groups = as_groups(by, arm_labels(history))
    checked_costs = None
    if costs is not None:
        checked_costs = as_costs(costs, arm_labels(history), action_labels(history))
    require_costs(checked_costs, history.n_actions)
    spending = _budget_for(free, budget, checked_costs, groups)
    n_free = max(len(free), 1)
    n_pulls = min(int(spending.total), n_free) if costs is None else n_free
    rules = Rules(n_free, n_pulls, episode_length, earn, see, cooldown, max_wait)
    spending.require_enough(rules.max_wait)
    if policy == "optimal" and not is_plain:
        raise ValueError(
            "policy 'optimal' plans for one number of pulls, so it takes no costs or groups"
        )

    goal = goal_for(history, prior, policy, rewards, rules, discount, checked_costs)
    if history.state_set:
        rules = replace(rules, earn="all", see="all")

    episode, round_ = round_to_decide(history, episode_length)
    since, waited = waits_after(history, rules, round_)
    turn = Turn(rules, np.int64(round_), None, since[free, None], waited[free, None])
    time = episode * history.shape[1] + round_
    shown = np.full(history.n_arms, NO_READING)
    if is_undecided(history):
        shown = readings_at(history, cells_in_round(history, time))
    occasion = Occasion(episode, time, free, turn, shown, spending)
    return Request(learner, goal, occasion, groups, as_lottery(lottery))


def goal_for(
    history: History,
    prior: CheckedPrior,
    policy: Policy,
    rewards: object,
    rules: Rules,
    discount: float,
    costs: Costs | None,
) -> Goal:
    if costs is None:
        return _goal(history, prior, policy, rewards, rules, discount)
    return _costed_goal(history, prior, policy, rewards, rules, discount, costs)


def _budget_for(
    free: np.ndarray, amount: Amount, costs: Costs | None, groups: np.ndarray | None
) -> Budget:
    budget = as_budget_of(
        amount,
        len(free),
        None if costs is None else costs[free],
        None if groups is None else groups[free],
    )
    if groups is not None:
        require_groups((x.name for x in budget.shares if x.name is not None), groups)
    if not budget.total:
        raise ValueError("every group's budget is 0")
    return budget


def _goal(
    history: History,
    prior: CheckedPrior,
    policy: Policy,
    rewards: object,
    rules: Rules,
    discount: float,
    costs: Costs | None = None,
) -> TabularGoal | TwoStateGoal:
    if not history.state_set:
        if rewards is not None or discount != 1:
            raise ValueError("rewards and discount are for tabular arms; a good state earns 1 here")
        # A user's policy is given the whole system, since it may know the arms by position.
        whole = replace(rules, n_arms=history.n_arms, budget=1, cooldown=0, max_wait=None)
        mapping = as_mapping(policy, whole if callable(policy) else rules, noisy=prior.noisy)
        return TwoStateGoal(mapping, rules.earn)
    checked = rewards_for(rewards, history, prior, prior.outline.n_states)
    if rules.earn == "all" and not checked[:, 0].any():
        raise ValueError("earn is 'all', but by these rewards a resting arm earns nothing")
    name = as_choice("policy", policy, ("whittle", "myopic"))
    return TabularGoal(TabularMapping(name, checked, rules.budget, discount, costs))


def _costed_goal(
    history: History,
    prior: CheckedPrior,
    policy: Policy,
    rewards: object,
    rules: Rules,
    discount: float,
    costs: Costs,
) -> Goal:
    if policy is not DEFAULT_POLICY and policy not in ("lagrangian", "myopic"):
        require_two_actions("a policy that ranks by an index", history.n_actions)
        return _goal(history, prior, policy, rewards, rules, discount)
    if as_discount(discount) != 1 and policy == "myopic":
        raise ValueError("discount does not apply to policy 'myopic'")
    base = _goal(history, prior, "myopic", rewards, rules, 1.0, costs)
    if isinstance(base, TabularGoal):
        by_action = base.mapping.rewards
    else:
        by_action = np.tile([0.0, 1.0], (*costs.shape, 1))
        by_action[:, 0] *= rules.earn == "all"
    return CostedGoal(base, prior.family, by_action, policy != "myopic", discount)


def without_arms(occasion: Occasion, is_dropped: Bool[np.ndarray, " arm"]) -> Occasion:
    kept, turn = ~is_dropped[occasion.free], occasion.turn
    return occasion._replace(
        free=occasion.free[kept],
        turn=turn.of_arms(kept, turn.rules.budget),
        budget=occasion.budget.for_arms(kept),
    )
