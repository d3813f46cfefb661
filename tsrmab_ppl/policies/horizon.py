"""The linear program for a finite horizon, which keeps to each round's budget on average.

With y[t, k, a, s] the probability that arm k is in state s in round t, and takes action a:

    maximise    sum of y * rewards
    such that   sum over a of y[0, k, a, s] = start[k, s],
                sum over a of y[t + 1, k, a, s'] = sum over a, s of y[t, k, a, s] P[k, a, s, s'],
                sum over k, a, s of y[t, k, a, s] costs[k, a] <= budget, in each round t.

Given a price for each round, the arms come apart as in `lagrangian.py`, and each is solved by
backward induction. Any prices give a bound. For a few kinds of arm HiGHS finds the best ones. For
many, the bound is nearly smooth in the prices, and L-BFGS finds them in time linear in the arms.

The LP-update policy (Gast, Gaujal and Yan, 2024, "Reoptimization nearly solves weakly coupled
Markov decision processes") solves it anew in each round, from the present states.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize, sparse

from ..base.arrays import blocks
from ..base.checks import check_cells
from ..model.actions import Costs
from ..model.tabular_arms import Rewards, Transitions
from .lagrangian import costs_or_pulls, gains_over_rest
from .relaxation import MOST_KINDS, Kinds, block_diagonal, kinds_of_arm, maximise

_ENTRIES_AT_ONCE = 2**17
"""Of transitions. So many stay in the processor's cache through all the rounds."""
_TIE_BREAK = 1e-6
"""As a share of the largest reward."""


class Horizon:
    """For one system."""

    def __init__(
        self, transitions: Transitions, rewards: Rewards, costs: Costs | None, budget: float
    ) -> None:
        self._is_exact, self._budget = costs is None, budget
        costs = costs_or_pulls(costs, len(rewards))
        self._kinds: Kinds = kinds_of_arm(transitions, rewards, costs)
        self._transitions = transitions[self._kinds.example]
        self._rewards = rewards[self._kinds.example]
        self._costs = costs[self._kinds.example, :, None]
        self._scale = np.abs(rewards).max() or 1

    def bound(self, start: Float[np.ndarray, "arm state"], rounds: int) -> float:
        by_kind = self._by_kind(start)
        return self._bound_and_slope(self._solve(by_kind, rounds).prices, by_kind)[0]

    def gains(
        self, beliefs: Float[np.ndarray, "run arm state"], rounds: int
    ) -> Float[np.ndarray, "run arm action"]:
        """Of each action now, with the later rounds valued at the program's prices.

        Actions that the solution mixes tie at those prices. So a small bonus shares them out among
        the arms as the solution does.
        """
        kind = self._kinds.kind
        solved: dict[bytes, tuple[np.ndarray, np.ndarray | None]] = {}
        by_run = []
        for belief in beliefs:
            start = self._by_kind(belief)
            if (key := start.tobytes()) not in solved:
                prices, first_round = self._solve(start, rounds)
                later = self._backward(prices[1:])[0]
                solved[key] = gains_over_rest(self._transitions, self._rewards, later), first_round
            by_state, first_round = solved[key]
            gains = np.einsum("ks,ksa->ka", belief, by_state[kind])
            if first_round is not None:
                is_planned = _shared_out(first_round, kind, belief.argmax(axis=1))
                gains += _TIE_BREAK * self._scale * (1.0 * is_planned - is_planned[:, :1])
            by_run.append(gains)
        return np.array(by_run)

    def _by_kind(self, by_arm: np.ndarray) -> Float[np.ndarray, "kind state"]:
        totals = np.zeros((len(self._rewards), by_arm.shape[1]))
        np.add.at(totals, self._kinds.kind, by_arm)
        return totals

    def _solve(self, start: Float[np.ndarray, "kind state"], rounds: int) -> _Solution:
        check_cells("the plan over the horizon", rounds, self._rewards.size)
        if len(start) <= MOST_KINDS:
            return self._by_highs(start, rounds)
        unit, total = self._scale / (self._costs.max() or 1), self._scale * start.sum()

        def scaled(prices: np.ndarray) -> tuple[float, np.ndarray]:
            bound, slope = self._bound_and_slope(unit * prices, start)
            return bound / total, slope * unit / total

        limits = [(None if self._is_exact else 0, None)] * rounds
        found = optimize.minimize(scaled, np.zeros(rounds), jac=True, bounds=limits, tol=1e-9)
        return _Solution(unit * found.x, None)

    def _by_highs(self, start: Float[np.ndarray, "kind state"], rounds: int) -> _Solution:
        n_states = start.shape[1]
        being_in = block_diagonal(np.broadcast_to(np.eye(n_states), self._transitions.shape))
        moving_to = block_diagonal(self._transitions)
        each_round, round_before = sparse.eye_array(rounds), sparse.eye_array(rounds, k=-1)
        flows = sparse.kron(each_round, being_in) - sparse.kron(round_before, moving_to)
        inflow = np.r_[start.ravel(), np.zeros((rounds - 1) * start.size)]
        costs = np.broadcast_to(self._costs, self._rewards.shape).reshape(1, -1)
        spending = sparse.kron(each_round, sparse.csr_array(costs))
        rewards = np.tile(self._rewards.ravel(), rounds)
        solution = maximise(rewards, flows, inflow, spending, self._budget, self._is_exact)
        return _Solution(solution.prices, solution.y.reshape(rounds, *self._rewards.shape)[0])

    def _backward(
        self, prices: np.ndarray, kinds: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """The value of each state in the first of these rounds, and the best actions in each."""
        rewards, costs = self._rewards[kinds], self._costs[kinds]
        n_kinds, _, n_states = rewards.shape
        rows = self._transitions[kinds].reshape(n_kinds, -1, n_states)
        values = np.zeros((n_kinds, n_states))
        policy = np.empty((len(prices), n_kinds, n_states), dtype=np.int8)
        for t in reversed(range(len(prices))):
            later = (rows @ values[..., None]).reshape(rewards.shape)
            action_values = rewards - prices[t] * costs + later
            values, policy[t] = action_values.max(axis=1), action_values.argmax(axis=1)
        return values, policy

    def _bound_and_slope(self, prices: np.ndarray, start: np.ndarray) -> tuple[float, np.ndarray]:
        bound, slope = self._budget * prices.sum(), np.full(len(prices), float(self._budget))
        state = np.arange(start.shape[1])
        for kinds in blocks(len(start), _ENTRIES_AT_ONCE // self._transitions[0].size):
            values, policy = self._backward(prices, kinds)
            kind, present = np.arange(kinds.start, kinds.stop)[:, None], start[kinds]
            bound += (present * values).sum()
            for t, actions in enumerate(policy):
                slope[t] -= (present * self._costs[kind, actions, 0]).sum()
                present = (present[:, None] @ self._transitions[kind, actions, state])[:, 0]
        return float(bound), slope


class _Solution(NamedTuple):
    prices: Float[np.ndarray, " round"]
    first_round: Float[np.ndarray, "kind action state"] | None
    """The expected numbers of arms, if HiGHS found them."""


def _shared_out(first_round: np.ndarray, kind: np.ndarray, state: np.ndarray) -> np.ndarray:
    """A mask by (arm, action). The arms of a kind in a state queue up, the last action first."""
    cell = kind * first_round.shape[2] + state
    order = np.argsort(cell, kind="stable")
    place = np.empty(len(cell))
    place[order] = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    with_this_or_later = first_round[kind, ::-1, state].cumsum(axis=1)[:, ::-1]
    action = (place[:, None] + 0.5 < with_this_or_later[:, 1:]).sum(axis=1)
    return action[:, None] == np.arange(first_round.shape[1])
