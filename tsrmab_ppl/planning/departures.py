"""How a list departs from the best by merit, under the limits and a lottery; and at what price."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.arrays import Array
from ..base.checks import counted
from ..policies.budget import Limits
from ..policies.limits import NEVER_PULLED
from ..policies.lottery import Lottery, plan_lottery
from .goal import Occasion


def lottery_for(
    share: float,
    occasion: Occasion,
    priority: np.ndarray,
    listed: Int[np.ndarray, " arm"],
    is_lapsed: Bool[np.ndarray, " arm"],
) -> Lottery:
    budget = occasion.budget
    limits = Limits(*(mask[0] for mask in budget.limits(occasion.turn, priority[None])))
    lottery = plan_lottery(
        share, budget, limits, listed, budget.merit(priority[None])[0], is_lapsed
    )
    has_budget = np.any([group.is_member for group in budget.shares if group.amount], axis=0)
    chances, is_open = lottery.chances(), has_budget & limits.may_rest & limits.may_act
    is_certain = np.isin(chances[:, 0], (0, 1))
    if n_certain := int(np.sum(is_certain & is_open)):
        warnings.warn(
            f"The lottery cannot reach {counted(n_certain, 'arm')}: the budget that the limits "
            "leave pays for all of them, or for none. Their rounds will show nothing of what a "
            "pull does.",
            stacklevel=4,
        )
    if n_lacking := int(np.sum(is_open & ~is_certain & (chances == 0).any(axis=1))):
        warnings.warn(
            f"The lottery cannot give every action to {counted(n_lacking, 'arm')}, because one "
            "costs more than the budget for some arm. It will show little of that action.",
            stacklevel=4,
        )
    return lottery


def prices_of(
    lottery: float,
    occasion: Occasion,
    priority: np.ndarray,
    listed: Int[np.ndarray, " arm"],
    chances: Float[np.ndarray, "arm action"],
    gains: Float[np.ndarray, "arm action"],
) -> dict[str, float]:
    """What the list is expected to gain, and what the lottery and `max_wait` cost in gain."""
    arm, turn = np.arange(len(listed)), occasion.turn
    prices = {"gain": float(gains[arm, listed].sum())}
    if lottery:
        prices["lottery_cost"] = prices["gain"] - float(np.sum(chances * gains))
    if turn.rules.max_wait is not None:
        unlimited = replace(turn, rules=replace(turn.rules, max_wait=None))
        on_merit = occasion.budget.choose(unlimited, priority[None])[0].astype(int)
        prices["max_wait_cost"] = float(gains[arm, on_merit].sum()) - prices["gain"]
    return prices


def limit_columns(occasion: Occasion, priority: np.ndarray, pull: np.ndarray) -> dict[str, Array]:
    """With `on_merit`, which is whether an arm would be listed if there were no limits."""
    turn = occasion.turn
    assert turn.since is not None
    if n_left_waiting := np.sum(turn.at_longest_wait() & ~pull[:, None]):
        warnings.warn(
            f"The log leaves more arms at or past max_wait={turn.rules.max_wait} than the budget "
            f"can serve. Those that waited longest go first, and {n_left_waiting:,} must wait on.",
            stacklevel=4,
        )

    def listed_under(**limits: int | None) -> np.ndarray:
        rules = replace(turn.rules, **limits)  # type: ignore[arg-type]
        if rules == turn.rules:
            return pull
        return occasion.budget.choose(replace(turn, rules=rules), priority[None])[0] > 0

    is_cooling = ~np.asarray(turn.free(pull[:, None]))[:, 0]
    is_forced = pull & ~listed_under(max_wait=None)
    return {
        "rested": np.where(turn.since < NEVER_PULLED, turn.since, np.nan)[:, 0],
        "limit": np.select([is_cooling, is_forced], ["cooldown", "max_wait"], ""),
        "on_merit": listed_under(cooldown=0, max_wait=None),
    }
