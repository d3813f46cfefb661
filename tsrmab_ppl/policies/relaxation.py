"""The linear program that keeps to the budget only on average.

With y[k, a, s] the long-run share of rounds in which arm k is in state s and takes action a:

    maximise    sum of y * rewards
    such that   each arm's y sums to 1,
                sum over a of y[k, a, t] = sum over a, s of y[k, a, s] P[k, a, s, t],
                sum over k, s of y[k, pull, s] = budget.

Every policy's long-run frequencies satisfy these, so none earns more.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize, sparse

from ..base.checks import as_finite
from ..model.tabular_arms import Rewards, TabularArms, Transitions, as_tabular

_IS_PULL = np.array([[0.0], [1.0]])
"""By (action, state)."""
_VISITED = 1e-9
"""A smaller frequency is the solver's rounding."""
_BELLMAN_SWEEPS = 200
"""They only rank the states that the solution never visits, so they need not converge."""


class Relaxation(NamedTuple):
    bound: float
    frequency: Float[np.ndarray, "arm action state"]
    advantage: Float[np.ndarray, "arm state"]
    """The *LP index*: what a pull gains over a rest, when it costs the budget's shadow price."""

    @property
    def pull_probability(self) -> Float[np.ndarray, "arm state"]:
        """In a state that the solution never visits, 1 or 0 by the advantage."""
        visits = self.frequency.sum(axis=1)
        share = self.frequency[:, 1] / np.maximum(visits, _VISITED)
        return np.where(visits > _VISITED, share, self.advantage > 0)


def lp_bound(arms: TabularArms, budget: float) -> float:
    """An upper bound on the long-run reward of a round, for all arms together.

    It holds for every policy that pulls `budget` arms a round, even just on average; so `budget`
    need not be whole. A short episode can earn more, if it starts in good states.
    """
    arms = as_tabular("arms", arms)
    if not 0 <= as_finite("budget", budget) <= arms.n_arms:
        raise ValueError(f"budget must be between 0 and the {arms.n_arms} arms, not {budget}")
    return relax(arms.transitions, arms.rewards, budget).bound


def relax(transitions: Transitions, rewards: Rewards, budget: float) -> Relaxation:
    """Solve it by HiGHS. Equal arms are one *kind*, and share their variables and policy."""
    example, kind, copies = _kinds_of_arm(transitions, rewards)
    transitions = transitions[example]
    rewards = rewards[example]
    scale = np.abs(rewards).max() or 1  # The solver's tolerances are absolute.
    matrix, totals = _constraints(transitions, copies, budget)
    solution = optimize.linprog(-rewards.ravel() / scale, A_eq=matrix, b_eq=totals, method="highs")
    if not solution.success:
        raise ValueError(f"the linear program for these arms was not solved: {solution.message}")
    frequency = solution.x.reshape(rewards.shape).clip(0) / copies[:, None, None]

    # The duals are each kind's gain and its biases beside state 0, and last the price of a pull.
    duals = -scale * solution.eqlin.marginals
    price = duals[-1]
    by_kind = duals[:-1].reshape(len(copies), -1)
    gain = by_kind[:, 0]
    bias = np.pad(by_kind[:, 1:], ((0, 0), (1, 0)))
    net_rewards = rewards - price * _IS_PULL - gain[:, None, None]
    is_visited = frequency.sum(axis=1) > _VISITED
    advantage = _advantage(transitions, net_rewards, bias, is_visited)
    # Where both actions are used they tie, and rounding must not say otherwise.
    advantage[(frequency > _VISITED).all(axis=1)] = 0
    return Relaxation(float(-scale * solution.fun), frequency[kind], advantage[kind])


def _kinds_of_arm(
    transitions: Transitions, rewards: Rewards
) -> tuple[Int[np.ndarray, " kind"], Int[np.ndarray, " arm"], Int[np.ndarray, " kind"]]:
    """An arm of each kind, each arm's kind, and each kind's number of copies."""
    n_arms = len(transitions)
    by_arm = np.hstack([transitions.reshape(n_arms, -1), rewards.reshape(n_arms, -1)])
    as_bytes = np.ascontiguousarray(by_arm).view(f"V{by_arm[0].nbytes}").ravel()
    _, example, kind, copies = np.unique(
        as_bytes, return_index=True, return_inverse=True, return_counts=True
    )
    return example, kind, copies


def _constraints(
    transitions: Transitions, copies: Int[np.ndarray, " kind"], budget: float
) -> tuple[sparse.sparray, Float[np.ndarray, " equation"]]:
    """The equations on the expected numbers of arms, by (kind, action, state). The budget is last.

    A kind's balance equation for state 0 follows from its others. That row says instead that the
    kind's variables sum to its copies.
    """
    n_kinds, _, n_states, _ = transitions.shape
    outflow = np.eye(n_states) - transitions
    outflow[..., 0] = 1
    totals = np.zeros((n_kinds, n_states))
    totals[:, 0] = copies
    own_rows = outflow.reshape(n_kinds, -1, n_states).swapaxes(1, 2)
    block_diagonal = sparse.bsr_array((own_rows, np.arange(n_kinds), np.arange(n_kinds + 1)))
    budget_row = np.broadcast_to(_IS_PULL, transitions.shape[:-1]).reshape(1, -1)
    matrix = sparse.vstack([block_diagonal, sparse.csr_array(budget_row)])
    return matrix, np.append(totals, budget)


def _advantage(
    transitions: Transitions,
    net_rewards: Rewards,
    bias: Float[np.ndarray, "arm state"],
    is_visited: Bool[np.ndarray, "arm state"],
) -> Float[np.ndarray, "arm state"]:
    """The duals fix the bias only in visited states. Bellman's equation gives it in the others."""
    for _ in range(1 if is_visited.all() else _BELLMAN_SWEEPS):
        action_values = net_rewards + (transitions @ bias[:, None, :, None])[..., 0]
        bias = np.where(is_visited, bias, action_values.max(axis=1))
    return action_values[:, 1] - action_values[:, 0]
