"""The budget as a price, under which the arms come apart (Hawkins, 2003, "A Lagrangian
decomposition approach to weakly coupled dynamic optimization problems").

At a price p for a unit of spending, each arm is a Markov decision process that earns r - p c. Let
g_k(p) be its best long-run average. Then for every p,

    any policy's reward a round  <=  L(p) = p budget + sum over k of g_k(p),

and the least L is the value of the linear program in `relaxation.py`. L is convex and piecewise
linear, with slope budget - spending. So the search keeps a tangent on each side of the least, and
tries the price at which they cross. Its work is in proportion to the arms.

Each arm is solved by policy iteration. A policy's gain g and bias h, with h[0] = 0, solve

    g + h = r - p c + d P h,

for a discount d. Average reward takes d just below 1, which leaves these equations as well
conditioned as at 1, and gives an arm with several recurrent classes a solution too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..model.actions import Costs
from ..model.tabular_arms import Rewards, Transitions

_NEARLY_ONE = 1 - 1e-9
_NOISE = 1e-12
"""As a share of an arm's largest value. A smaller improvement is rounding."""
_GAP = 1e-10
"""The search ends when L is within this share of its least."""
_SPENDING_SLACK = 1e-7
_MOST_STEPS = 100
"""Of either iteration. Both take about ten."""


class Priced(NamedTuple):
    bound: Float[np.ndarray, " system"]
    price: Float[np.ndarray, " system"]
    values: Float[np.ndarray, "system arm state"]
    """What it is worth to be in each state in the next round, at that price."""


class _Tangent(NamedTuple):
    """Of L, by system: the totals under the policies that are best at some price."""

    reward: np.ndarray
    spending: np.ndarray

    def unless(self, is_replaced: np.ndarray, other: _Tangent) -> _Tangent:
        return _Tangent(*np.where(is_replaced, other, self))


class _Arms:
    """Those of all systems in one list, each with a policy. A last axis has reward and cost."""

    def __init__(
        self, systems: Transitions, rewards: Rewards, costs: Costs, discount: float
    ) -> None:
        self._n_systems, self._n_arms, n_actions, n_states, _ = systems.shape
        self._discount = min(discount, _NEARLY_ONE)
        self._transitions = systems.reshape(-1, n_actions, n_states, n_states)
        payoffs = np.stack(np.broadcast_arrays(rewards, costs[..., None]), axis=-1)
        self._payoffs = np.tile(payoffs, (self._n_systems, 1, 1, 1))

        n = len(self._transitions)
        self._policy = np.zeros((n, n_states), dtype=int)
        self._gain, self._bias = np.empty((n, 2)), np.empty((n, n_states, 2))
        self._action_values = np.empty(self._payoffs.shape)
        self._evaluate(np.arange(n))

    def _evaluate(self, arms: np.ndarray) -> None:
        n_states = self._policy.shape[1]
        followed = arms[:, None], self._policy[arms], np.arange(n_states)
        matrix = np.eye(n_states) - self._discount * self._transitions[followed]
        matrix[..., 0] = 1  # The first unknown is the gain, in place of h[0].
        solution = np.linalg.solve(matrix, self._payoffs[followed])
        self._gain[arms] = solution[:, 0]
        solution[:, 0] = 0
        self._bias[arms] = solution
        later = self._transitions[arms].reshape(len(arms), -1, n_states) @ solution
        payoffs = self._payoffs[arms]
        self._action_values[arms] = payoffs + self._discount * later.reshape(payoffs.shape)

    def _improve(self, price: Float[np.ndarray, " arm"]) -> None:
        arms = np.arange(len(price))
        for _ in range(_MOST_STEPS):
            both = self._action_values if len(arms) == len(price) else self._action_values[arms]
            net = both[..., 0] - price[arms, None, None] * both[..., 1]
            present = np.take_along_axis(net, self._policy[arms, None], axis=1)
            noise = _NOISE * np.abs(net).reshape(len(arms), -1).max(axis=1)
            is_better = net > present + noise[:, None, None]
            changes = is_better.reshape(len(arms), -1).any(axis=1)
            if not changes.any():
                return
            arms, net, is_better = arms[changes], net[changes], is_better[changes]
            self._policy[arms] = np.where(
                is_better.any(axis=1), net.argmax(axis=1), self._policy[arms]
            )
            self._evaluate(arms)

    def tangent(self, price: Float[np.ndarray, " system"], from_best_state: bool) -> _Tangent:
        by_arm = price.repeat(self._n_arms)
        self._improve(by_arm)
        if from_best_state:
            net = self._bias[..., 0] - by_arm[:, None] * self._bias[..., 1]
            head_start = self._bias[np.arange(len(net)), net.argmax(axis=1)]
        else:
            head_start = self._bias.mean(axis=1)
        rates = self._gain + (1 - self._discount) * head_start
        return _Tangent(*rates.reshape(self._n_systems, -1, 2).sum(axis=1).T)

    def values(self, price: Float[np.ndarray, " system"]) -> Float[np.ndarray, "system arm state"]:
        bias = self._bias.reshape(self._n_systems, self._n_arms, -1, 2)
        return self._discount * (bias[..., 0] - price[:, None, None] * bias[..., 1])


def find_price(
    systems: Float[np.ndarray, "system arm action state next_state"],
    rewards: Rewards,
    costs: Costs | None,
    budget: float,
    discount: float = 1.0,
    for_any_start: bool = False,
) -> Priced:
    """Without `costs`, exactly `budget` arms are pulled, so the price may be below 0.

    An arm with several recurrent classes earns by where it starts. That is in a random state, or
    `for_any_start` in its best one, which a bound needs.
    """
    unit_costs = costs_or_pulls(costs, len(rewards))
    arms = _Arms(systems, rewards, unit_costs, discount)
    scale = np.abs(rewards).max() or 1
    slack = _SPENDING_SLACK * unit_costs.max(axis=1).sum()

    # Move away from 0 until the spending crosses the budget.
    price = np.zeros(len(systems))
    near = far = arms.tangent(price, for_any_start)
    direction = np.sign(near.spending - budget).clip(min=-1 if costs is None else 0)
    step = scale / (unit_costs.max() or 1) / 4
    for _ in range(_MOST_STEPS):
        goes_on = direction * (far.spending - budget) > slack
        if not goes_on.any():
            break
        near, price, step = (
            near.unless(goes_on, far),
            np.where(goes_on, direction * step, price),
            4 * step,
        )
        far = arms.tangent(price, for_any_start)

    def height(tangent: _Tangent) -> np.ndarray:
        return tangent.reward + price * (budget - tangent.spending)

    latest = far
    goes_on = direction * (near.spending - far.spending) > slack
    for _ in range(_MOST_STEPS):
        if not goes_on.any():
            break
        apart = np.where(goes_on, near.spending - far.spending, 1)
        price = np.where(goes_on, (near.reward - far.reward) / apart, price)
        latest = arms.tangent(price, for_any_start)
        goes_on &= height(latest) - height(near) > _GAP * scale * len(rewards)
        is_near = direction * (latest.spending - budget) > 0
        near, far = near.unless(is_near, latest), far.unless(~is_near, latest)
        goes_on &= near.spending != far.spending
    return Priced(height(latest), price, arms.values(price))


def costs_or_pulls(costs: Costs | None, n_arms: int) -> Costs:
    return np.tile([0.0, 1.0], (n_arms, 1)) if costs is None else costs


def gains_over_rest(
    transitions: Transitions, rewards: Rewards, values: Float[np.ndarray, "*batch arm state"]
) -> Float[np.ndarray, "*batch arm state action"]:
    """What each action adds to this round's reward, and to the value of the next state.

    Its cost is left out, since the knapsack sees to that, and money that is not spent is lost.
    """
    shift = transitions - transitions[..., :1, :, :]
    gains = rewards - rewards[:, :1] + (shift @ values[..., None, :, None])[..., 0]
    return gains.swapaxes(-1, -2)
