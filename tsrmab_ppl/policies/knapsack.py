"""One action for each arm, to gain the most within a budget: the multiple-choice knapsack.

    maximise  sum over k of gains[k, a_k]    such that    sum over k of costs[k, a_k] <= budget.

Both methods are in chapter 11 of Kellerer, Pferschy and Pisinger (2004), "Knapsack Problems". A
gain of minus infinity rules an action out. Ties go to rest, and to the lower-numbered arm.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ..base.arrays import blocks
from ..model.actions import Costs

Gains: TypeAlias = Float[np.ndarray, "run arm action"]
Actions: TypeAlias = Int[np.ndarray, "run arm"]

_MOST_TABLE_CELLS = 2**20
"""Arms times units of the budget. Beyond it, the work would grow as the square of the arms."""
_CENTS = 100
"""Costs count as whole if they are so in hundredths."""
_GREEDY_PASSES = 3
"""The first leaves less than one action's cost, and the others spend that."""
ROUNDING = 1e-9
"""As a share of the budget, so that three costs of 0.1 fit into 0.3."""


def allocate(gains: Gains, costs: Costs, budget: float, exact: bool = True) -> Actions:
    """The best actions, if costs are whole and the table is not too large; else nearly the best."""
    budget *= 1 + ROUNDING
    cents = np.rint(costs * _CENTS)
    if exact and np.allclose(cents, costs * _CENTS, rtol=1e-12, atol=0) and cents.max() < 2**53:
        unit = max(int(np.gcd.reduce(cents.astype(np.int64), axis=None)), 1)
        n_units = int(min(budget * _CENTS, cents.max(axis=1).sum()) // unit)
        if (n_cells := len(costs) * (n_units + 1)) <= _MOST_TABLE_CELLS:
            units = (cents // unit).astype(int)
            parts = blocks(len(gains), _MOST_TABLE_CELLS // n_cells)
            return np.concatenate([_by_table(gains[runs], units, n_units) for runs in parts])

    actions = np.where(gains > -np.inf, costs, np.inf).argmin(axis=-1)
    for _ in range(_GREEDY_PASSES):
        actions = _upgraded(actions, gains, costs, budget)
    return actions


def _by_table(gains: Gains, costs: Int[np.ndarray, "arm action"], budget: int) -> Actions:
    """Dynamic programming. With best[k, b] the most that the first k arms gain from b units,

    best[k + 1, b] = max over a of gains[k, a] + best[k, b - costs[k, a]].
    """
    n_runs, n_arms, _ = gains.shape
    best = np.zeros((n_runs, budget + 1))
    choice = np.zeros((n_arms, n_runs, budget + 1), dtype=np.int8)
    for arm, of_arm in enumerate(costs.tolist()):
        with_arm = best + gains[:, arm, :1]
        for action, cost in enumerate(of_arm[1:], start=1):
            if cost <= budget:
                total = best[:, : budget + 1 - cost] + gains[:, arm, action, None]
                is_better = total > with_arm[:, cost:] + 1e-13 * np.abs(total.clip(-1e300))
                np.copyto(with_arm[:, cost:], total, where=is_better)
                np.copyto(choice[arm, :, cost:], action, where=is_better)
        best = with_arm

    actions = np.empty((n_runs, n_arms), dtype=int)
    run, left = np.arange(n_runs), np.full(n_runs, budget)
    for arm in reversed(range(n_arms)):
        actions[:, arm] = choice[arm, run, left]
        left -= costs[arm, actions[:, arm]]
    return actions


def _upgraded(actions: Actions, gains: Gains, costs: Costs, budget: float) -> Actions:
    """Take upgrades in order of gain for the money, until one does not fit.

    An arm's upgrades run along the upper hull of its points (cost, gain), so their ratios fall.
    A part of the one that does not fit would complete the optimum of the linear relaxation. So the
    result is within that one's gain of the best.
    """
    n_runs, n_arms, n_actions = gains.shape
    arm = np.arange(n_arms)
    left = budget - costs[arm, actions].sum(axis=1, keepdims=True)
    is_affordable = costs - costs[arm, actions, None] <= left[..., None]

    hull, ratios = [actions], [np.full(actions.shape, np.inf)]
    for _ in range(n_actions - 1):
        more_gain = gains - np.take_along_axis(gains, hull[-1][..., None], axis=-1)
        more_cost = costs - costs[arm, hull[-1], None]
        is_upgrade = is_affordable & (more_gain > 0) & (more_cost >= 0)
        ratio = np.where(is_upgrade, more_gain / np.maximum(more_cost, 1e-100), 0)
        if not is_upgrade.any():
            break
        best = ratio.argmax(axis=-1)
        best_ratio = np.take_along_axis(ratio, best[..., None], axis=-1)[..., 0]
        hull.append(np.where(best_ratio > 0, best, hull[-1]))
        ratios.append(np.minimum(best_ratio, ratios[-1]))  # Rounding must not reorder them.
    if len(hull) == 1:
        return actions

    by_step = np.stack(hull, axis=-1)
    step_ratio = np.stack(ratios[1:], axis=-1).reshape(n_runs, -1)
    step_cost = np.diff(costs[arm[:, None], by_step], axis=-1).reshape(n_runs, -1)
    order = np.argsort(-step_ratio, axis=1, kind="stable")
    is_taken = np.empty(order.shape, dtype=bool)
    fits = np.take_along_axis(step_cost, order, axis=1).cumsum(axis=1) <= left
    np.put_along_axis(is_taken, order, fits, axis=1)
    n_steps = is_taken.reshape(n_runs, n_arms, -1).sum(axis=-1, keepdims=True)
    return np.take_along_axis(by_step, n_steps, axis=-1)[..., 0]
