"""What a round may spend, in all or by group; and the choice of actions that keeps to it.

Without costs, a budget is a number of pulls, and is used in full. With costs it is the most that
may be spent, and an action is taken only if it gains.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..base.arrays import Array, ceil_divide
from ..base.checks import as_count, as_finite, some
from ..base.labels import Labels, by_label, label_text
from ..model.actions import Costs
from .knapsack import ROUNDING, Gains, allocate
from .limits import Turn

Amount: TypeAlias = float | Mapping[Any, float]
"""One budget for all the arms, or one for each group."""

_UNWANTED = -1.0
"""The gain of an action that a rule does not ask for. A limit may still force it."""
LEAST_COST = 1e-9


class Share(NamedTuple):
    """The budget of some arms."""

    amount: float
    is_member: Bool[np.ndarray, " arm"]
    name: str | None = None
    """Of a group that has a budget of its own."""


class Limits(NamedTuple):
    may_rest: Bool[np.ndarray, "*run arm"]
    may_act: Bool[np.ndarray, "*run arm"]


@dataclass(frozen=True)
class Budget:
    shares: tuple[Share, ...]
    costs: Costs | None

    @property
    def total(self) -> float:
        return sum(share.amount for share in self.shares)

    @property
    def unit_costs(self) -> Costs:
        """The costs, or else 1 for a pull."""
        n_arms = len(self.shares[0].is_member)
        return np.tile([0.0, 1.0], (n_arms, 1)) if self.costs is None else self.costs

    def for_arms(self, arms: np.ndarray) -> Budget:
        shares = (share._replace(is_member=share.is_member[arms]) for share in self.shares)
        return Budget(tuple(shares), None if self.costs is None else self.costs[arms])

    def scaled(self, factor: float) -> Budget:
        shares = (share._replace(amount=share.amount * factor) for share in self.shares)
        return replace(self, shares=tuple(shares))

    def n_served(self, share: Share) -> int:
        """How many of its arms a share can surely serve in a round, which `max_wait` plans by."""
        n_arms = max(int(share.is_member.sum()), 1)
        dearest = 1.0
        if self.costs is not None:
            dearest = self.costs[share.is_member, 1:].min(axis=1).max(initial=LEAST_COST)
        return int(min(share.amount * (1 + ROUNDING) / dearest, n_arms))

    def require_enough(self, max_wait: int | None) -> None:
        for share in self.shares if max_wait is not None else ():
            assert max_wait is not None
            n_arms, n_served = int(share.is_member.sum()), self.n_served(share)
            if n_served < (n_needed := ceil_divide(n_arms, max_wait + 1)):
                whose = "" if share.name is None else f" of {share.name!r}"
                raise ValueError(
                    f"max_wait={max_wait} for the {n_arms:,} arms{whose} needs a budget that "
                    f"serves {n_needed:,} a round, and {share.amount:g} serves {n_served:,}"
                )

    def choose(self, turn: Turn, scores: Array, exact: bool = True) -> Int[np.ndarray, "run arm"]:
        """From priorities by (run, arm); or with costs, from gains by (run, arm, action)."""
        if self.costs is None and len(self.shares) == 1 and self.total:
            return np.asarray(turn.choose(scores.T)).T
        scores = np.asarray(scores)
        if self.costs is not None and scores.ndim == 2:
            scores = self._by_priority(scores)
        actions = np.zeros(scores.shape[:2], dtype=int)
        for share in self.shares:
            if not (share.is_member.any() and share.amount):
                continue
            own_turn = turn.of_arms(share.is_member, self.n_served(share))
            own_scores = scores[:, share.is_member]
            if self.costs is None:
                actions[:, share.is_member] = own_turn.choose(own_scores.T).T
            else:
                costs = self.costs[share.is_member]
                gains = _within_limits(own_scores, costs, own_turn)
                actions[:, share.is_member] = allocate(gains, costs, share.amount, exact)
        return actions

    def merit(self, scores: np.ndarray) -> Float[np.ndarray, "run arm"]:
        """From the scores that `choose` takes, one number for each arm."""
        if self.costs is None or scores.ndim == 2:
            return scores
        return gain_for_the_money(scores, self.costs).max(axis=-1)

    def limits(self, turn: Turn, scores: np.ndarray) -> Limits:
        """Those under which `choose` would choose."""
        merit = 1.0 * self.merit(scores)
        may_rest, may_act = np.ones((2, *merit.shape), dtype=bool)
        for share in self.shares if turn.restricts else ():
            if share.is_member.any():
                own_turn = turn.of_arms(share.is_member, self.n_served(share))
                own_merit = merit[:, share.is_member].T
                is_forced = own_turn.due(own_merit) | own_turn.is_overdue()
                may_rest[:, share.is_member] = ~is_forced.T
                may_act[:, share.is_member] = own_turn.free(own_merit).T
        return Limits(may_rest, may_act)

    def spent(self, actions: Int[np.ndarray, "*run arm"]) -> Float[np.ndarray, "*run arm"]:
        return 1.0 * actions if self.costs is None else self.costs[range(len(self.costs)), actions]

    def allows(self, actions: Int[np.ndarray, "*run arm"]) -> bool:
        spent = self.spent(actions)
        return all(
            (spent[..., share.is_member].sum(axis=-1) <= share.amount * (1 + ROUNDING)).all()
            for share in self.shares
        )

    # From rules that know no gains.

    def wishing_for(self, actions: np.ndarray, urgency: np.ndarray | float = 1.0) -> Gains:
        """Gains under which each arm gets that action or none, the most urgent first."""
        assert self.costs is not None
        gain = urgency * np.maximum(self.spent(actions), LEAST_COST)
        is_wished = actions[..., None] == np.arange(self.costs.shape[1])
        gains = np.where(is_wished, gain[..., None], _UNWANTED)
        gains[..., 0] = 0
        return gains

    def at_random(self, lots: Float[np.ndarray, "run arm"]) -> np.ndarray:
        """Random arms, each with a random action."""
        if self.costs is None:
            return lots
        action, urgency = np.divmod(lots * (self.costs.shape[1] - 1), 1)
        return self.wishing_for(1 + action.astype(int), urgency)

    def choose_among(
        self, turn: Turn, lots: Float[np.ndarray, "run arm"], is_wanted: Bool[np.ndarray, "run arm"]
    ) -> Int[np.ndarray, "run arm"]:
        """At random, but only the arms that are wanted, and any that a limit forces."""
        if self.costs is None:
            scores = lots + is_wanted
            return self.choose(turn, scores) * (is_wanted | ~self.limits(turn, scores).may_rest)
        unwanted = self.wishing_for(np.zeros(lots.shape, dtype=int))
        gains = np.where(is_wanted[..., None], self.at_random(lots), unwanted)
        return self.choose(turn, gains, exact=False)

    def chances_among(self, is_wanted: Bool[np.ndarray, " arm"]) -> Float[np.ndarray, "arm action"]:
        """With which that rule takes each action, if the budget need hold only on average."""
        costs = self.unit_costs
        chances = np.zeros(costs.shape)
        for share in self.shares:
            own = is_wanted & share.is_member
            for_all = max(costs[own, 1:].mean(axis=1).sum(), LEAST_COST)
            chances[own, 1:] = min(share.amount / for_all, 1) / (costs.shape[1] - 1)
        chances[:, 0] = 1 - chances.sum(axis=1)
        return chances

    def spending_as(self, spent: Float[np.ndarray, " arm"]) -> Budget:
        """With what was spent on each group's arms as its budget."""
        shares = (share._replace(amount=spent[share.is_member].sum()) for share in self.shares)
        return replace(self, shares=tuple(shares))

    def _by_priority(self, priority: Float[np.ndarray, "run arm"]) -> Gains:
        """A rule that only ranks the arms gives each its cheapest action."""
        assert self.costs is not None
        cheapest = np.broadcast_to(1 + self.costs[:, 1:].argmin(axis=1), priority.shape)
        place = np.argsort(-1.0 * priority, axis=1, kind="stable").argsort(axis=1)
        return self.wishing_for(cheapest, 1 - place / max(priority.shape[1], 1))

    def tempered(self, means: Gains, scores: Gains) -> Gains:
        """A learner's bonus for exploring, in proportion to each action's cost.

        Doubt is much the same on every action. Left whole, it would make the cheapest look the best
        for the money, whatever it does.
        """
        assert self.costs is not None
        share = self.costs / np.maximum(self.costs.max(axis=1, keepdims=True), LEAST_COST)
        return means + share * (scores - means)


def gain_for_the_money(gains: Gains, costs: Costs) -> Float[np.ndarray, "*run arm other_action"]:
    return gains[..., 1:] / np.maximum(costs[:, 1:], LEAST_COST)


def _within_limits(gains: Gains, costs: Costs, turn: Turn) -> Gains:
    if not turn.restricts:
        return gains
    priority = gain_for_the_money(gains, costs).max(axis=-1).T
    may_rest, may_act = ~np.asarray(turn.due(priority)).T, np.asarray(turn.free(priority)).T
    is_rest = np.arange(costs.shape[1]) == 0
    return np.where(np.where(is_rest, may_rest[..., None], may_act[..., None]), gains, -np.inf)


def as_groups(by: object, arms: Labels) -> np.ndarray | None:
    """Each arm's group as text, which is empty if it has none."""
    if by is None:
        return None
    values = np.asarray(
        by_label("by", pd.Series(by) if isinstance(by, Mapping) else by, arms), object
    )
    if values.shape != (len(arms),):
        raise ValueError(f"by must give a group for each of the {len(arms):,} arms")
    codes, distinct = pd.factorize(values)
    return np.array([*map(label_text, distinct), ""], dtype=object)[codes]


def require_groups(with_a_budget: Iterable[str], groups: np.ndarray) -> None:
    known = set(groups)
    if unknown := [name for name in with_a_budget if name not in known]:
        raise ValueError(
            f"there is a budget for {unknown[0]!r}, but the groups are {some(sorted(known - {''}))}"
        )


def as_budget_of(
    amount: object, n_arms: int, costs: Costs | None, groups: np.ndarray | None = None
) -> Budget:
    """`amount` is one number for all the arms, or a dict of them by group."""
    if not isinstance(amount, Mapping | pd.Series):
        return Budget((_as_share("budget", amount, np.ones(n_arms, dtype=bool), costs),), costs)
    if groups is None:
        raise ValueError(
            "a budget for each group needs --by (in Python, by=), to say who is in which"
        )
    amounts = {label_text(name): value for name, value in amount.items()}
    if lacking := sorted(set(groups) - amounts.keys()):
        if lacking == [""]:
            raise ValueError(
                f"{np.sum(groups == ''):,} arms are in no group, and so have no budget"
            )
        raise ValueError(
            f"the group {some([repr(name) for name in lacking if name])} has no budget; give each "
            "one, even if it is 0"
        )
    shares = [
        Share(0, groups == name)
        if value == 0
        else _as_share(f"the budget of {name!r}", value, groups == name, costs)
        for name, value in amounts.items()
    ]
    named = (share._replace(name=name) for share, name in zip(shares, amounts, strict=True))
    return Budget(tuple(named), costs)


def _as_share(what: str, amount: object, is_member: np.ndarray, costs: Costs | None) -> Share:
    if costs is None:
        return Share(as_count(what, amount), is_member)
    money = as_finite(what, amount)
    cheapest = costs[is_member, 1:].min(initial=np.inf) if is_member.any() else 0
    if money <= 0 or money * (1 + ROUNDING) < cheapest:
        raise ValueError(
            f"{what} is {money:g}, which buys nothing: the cheapest action costs {cheapest:g}"
        )
    return Share(int(money) if money == int(money) else money, is_member)
