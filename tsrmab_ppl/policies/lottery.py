"""Drawing part of a list by lot, so that the log goes on showing what pulls do.

A share of the arms, on the list and off it, enter the lot. What their actions would have cost makes
a pot. The pot buys tickets, the tickets are made up with rests to one for each entrant, and they
are dealt at random. So the budget holds in every draw. An arm that a limit bars or forces stays
out, so the limits hold too.

Counts must be whole, so a lot first picks one of some equally likely *deals*. A deal has m[a]
entrants from the arms whose listed action is a, and n[b] tickets for action b. If arm k is listed
for a, and has the part w[k] of its group's entries, then exactly

    P(k gets b) = [a = b] (1 - w[k] E m[a]) + w[k] E(m[a] n[b] / sum of m).

Listed arms enter equally often. The others enter where a pull tells most: see `_worth_of_a_lot`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.checks import as_finite
from ..model.actions import Costs
from .budget import LEAST_COST, Budget, Limits
from .knapsack import ROUNDING

_N_DEALS = 256
"""Their mean counts are then within 1/512 of the unrounded ones. The chances are exact anyway."""
_GROWTH = 1.1
"""Of the share that enters, in the search for one whose pot buys the costliest action."""
_DIGITS = 9
"""So that 0.2 times 15 is 3, and is not rounded up to 4."""


def as_lottery(lottery: object) -> float:
    share = as_finite("lottery", lottery)
    if isinstance(lottery, bool) or not 0 <= share <= 1:
        raise ValueError(
            f"lottery is the share of the budget that goes by lot, from 0 to 1; not {lottery!r}"
        )
    return share


class _Lot(NamedTuple):
    """The lot among the arms that share one budget."""

    arms: Int[np.ndarray, " member"]
    listed: Int[np.ndarray, " member"]
    part: Float[np.ndarray, " member"]
    """Of the entries of the arms with the same listed action."""
    n_entrants: Int[np.ndarray, "deal action"]
    n_tickets: Int[np.ndarray, "deal action"]

    def chances(self) -> Float[np.ndarray, "member action"]:
        n_dealt = np.maximum(self.n_tickets.sum(axis=1, keepdims=True), 1)
        n_moves = self.n_entrants.T @ (self.n_tickets / n_dealt) / _N_DEALS  # By (from, to).
        chances = self.part[:, None] * n_moves[self.listed]
        stays_out = 1 - self.part * self.n_entrants.mean(axis=0)[self.listed]
        chances[range(len(chances)), self.listed] += stays_out
        return chances.round(12).clip(0, 1)

    def draw(self, rng: np.random.Generator) -> Int[np.ndarray, " member"]:
        deal = rng.integers(_N_DEALS)
        entrants = []
        for action, n_entrants in enumerate(self.n_entrants[deal]):
            # Systematic sampling in a random order has a fixed size, and exactly these chances.
            members = rng.permutation(np.flatnonzero(self.listed == action))
            edges = (n_entrants * self.part[members]).cumsum()[:-1]
            points = rng.random() + np.arange(n_entrants)
            entrants += members[np.searchsorted(edges, points, side="right")].tolist()
        actions = self.listed.copy()
        tickets = np.repeat(range(self.n_tickets.shape[1]), self.n_tickets[deal])
        actions[entrants] = rng.permutation(tickets)
        return actions


@dataclass(frozen=True)
class Lottery:
    listed: Int[np.ndarray, " arm"]
    """The actions without it."""
    n_actions: int
    lots: list[_Lot]

    def chances(self) -> Float[np.ndarray, "arm action"]:
        chances = np.eye(self.n_actions)[self.listed]
        for lot in self.lots:
            chances[lot.arms] = lot.chances()
        return chances

    def draw(self, rng: np.random.Generator) -> Int[np.ndarray, " arm"]:
        actions = self.listed.copy()
        for lot in self.lots:
            actions[lot.arms] = lot.draw(rng)
        return actions


def plan_lottery(
    share: float,
    budget: Budget,
    limits: Limits,
    listed: Int[np.ndarray, " arm"],
    merit: Float[np.ndarray, " arm"],
    is_lapsed: Bool[np.ndarray, " arm"],
) -> Lottery:
    """For one run. `merit` orders the arms that are not listed."""
    costs = budget.unit_costs
    is_open = limits.may_act & (limits.may_rest | (listed == 0))
    spent = budget.spent(listed)
    lots = []
    for group in budget.shares:
        money = group.amount * (1 + ROUNDING) - spent[group.is_member & ~is_open].sum()
        arms = np.flatnonzero(group.is_member & is_open & (costs[:, 1:].min(axis=1) <= money))
        if not len(arms):
            continue
        has_costs = budget.costs is not None
        n_entrants, n_tickets = _deals(share, money, costs[arms], listed[arms], has_costs)

        part = 1 / np.bincount(listed[arms])[listed[arms]]
        if (is_unlisted := listed[arms] == 0).any():
            worth = _worth_of_a_lot(is_unlisted, merit[arms], is_lapsed[arms])
            part[is_unlisted] = _in_proportion(worth, most=1 / n_entrants[:, 0].max())
        lots.append(_Lot(arms, listed[arms], part, n_entrants, n_tickets))
    return Lottery(listed, costs.shape[1], lots)


def _worth_of_a_lot(
    is_unlisted: Bool[np.ndarray, " member"],
    merit: Float[np.ndarray, " member"],
    is_lapsed: Bool[np.ndarray, " member"],
) -> Float[np.ndarray, " unlisted"]:
    """If a rule pulls an arm with probability r, and the lot with p, that arm adds about r**2 / p
    to the variance of the rule's estimated gain. For a given sum of p, the variances of several
    rules add up to least if p is in proportion to sqrt(sum of r**2): Neyman's allocation.

    The rules are random pulls; pulls of the lapsed; and lists that nearly agree with this one. For
    those, r = (length of the list / rank)**2, which also adds up to about that length.
    """
    n_listed = max(np.sum(~is_unlisted), 1)
    rank = n_listed + 1 + np.argsort(-merit[is_unlisted], kind="stable").argsort()
    at_random = n_listed / len(merit)
    if_lapsed = is_lapsed[is_unlisted] * min(n_listed / max(is_lapsed.sum(), 1), 1)
    nearly_listed = (n_listed / rank) ** 2
    return np.sqrt(at_random**2 + if_lapsed**2 + nearly_listed**2)


def _in_proportion(worth: Float[np.ndarray, " arm"], most: float) -> Float[np.ndarray, " arm"]:
    """min(c * worth, most), with the c at which they add up to 1."""
    ascending = np.sort(worth)
    n_capped = np.arange(len(worth))[::-1]
    return np.minimum(worth * ((1 - most * n_capped) / ascending.cumsum()).max(), most)


@cache
def _uniforms(n_columns: int) -> Float[np.ndarray, "deal column"]:
    """A fixed Latin hypercube. Its first row is 0, so every count can be rounded up at once."""
    levels = np.tile(np.arange(1, _N_DEALS)[:, None] / _N_DEALS, n_columns)
    return np.vstack([np.zeros(n_columns), np.random.default_rng(0).permuted(levels, axis=0)])


def _rounded(count: np.ndarray, uniform: np.ndarray) -> Int[np.ndarray, "..."]:
    """Up or down, and right on average."""
    return np.ceil(np.round(count, _DIGITS) - uniform).astype(int)


def _deals(
    share: float, money: float, costs: Costs, listed: Int[np.ndarray, " member"], has_costs: bool
) -> tuple[Int[np.ndarray, "deal action"], Int[np.ndarray, "deal action"]]:
    """The entrants by listed action, and the tickets by action.

    Where costs differ by arm, the pot counts on the cheapest entrants, and pays the highest prices.
    """
    n_actions = costs.shape[1]
    n_listed = np.bincount(listed, minlength=n_actions)
    freed = [np.r_[0, np.sort(costs[listed == a, a]).cumsum()] for a in range(n_actions)]
    spent = np.array([by_count[-1] for by_count in freed])
    spare = max(money - spent.sum(), 0) if has_costs else 0
    prices = np.maximum(costs.max(axis=0), LEAST_COST)

    def pot(size: float, n_entrants: np.ndarray) -> np.ndarray:
        by_action = zip(n_entrants.T, freed, strict=True)
        return size * spare + np.sum([np.interp(n, range(len(x)), x) for n, x in by_action], axis=0)

    # If that share would not buy the costliest action, the lot is larger, and is held less often.
    size = share
    costliest = prices[prices <= money].max(initial=0) if has_costs else 0
    while size < 1 and pot(size, size * n_listed) < costliest:
        size = min(_GROWTH * size, 1)

    for_lot, for_entrants, for_tickets = np.split(_uniforms(1 + 2 * n_actions), [1, -n_actions], 1)
    n_entrants = _rounded(size * n_listed, for_entrants * (np.arange(n_actions) > 0))
    n_entrants *= for_lot < share / size
    n_tickets = n_entrants
    if has_costs:
        # Half of the pot is spent as the list spends, and half equally on all the actions.
        mix = spent / max(spent.sum(), LEAST_COST) + 1 / (n_actions - 1)
        n_tickets = _tickets(
            pot(size, n_entrants), n_entrants.sum(axis=1), prices, mix, for_tickets
        )
    return n_entrants, n_tickets


def _tickets(
    pot: Float[np.ndarray, " deal"],
    n_entrants: Int[np.ndarray, " deal"],
    prices: Float[np.ndarray, " action"],
    mix: Float[np.ndarray, " action"],
    uniforms: Float[np.ndarray, "deal action"],
) -> Int[np.ndarray, "deal action"]:
    """Buy the costliest first, and pass the change on. Each later action is left its equal part of
    the entrants, and so is rest."""
    n_tickets = np.zeros(uniforms.shape, dtype=int)
    room = _rounded(n_entrants * (1 - 1 / len(prices)), uniforms[:, 0])
    costliest_first = 1 + np.argsort(-prices[1:], kind="stable")
    for place, action in enumerate(costliest_first):
        to_come = costliest_first[place:]
        wanted = pot * mix[action] / mix[to_come].sum() / prices[action]
        bought = _rounded(np.minimum(wanted, room / len(to_come)), uniforms[:, action])
        n_tickets[:, action] = np.minimum(bought, (pot + LEAST_COST**2) // prices[action]).clip(0)
        pot = pot - n_tickets[:, action] * prices[action]
        room = room - n_tickets[:, action]
    n_tickets[:, 0] = n_entrants - n_tickets.sum(axis=1)
    return n_tickets
