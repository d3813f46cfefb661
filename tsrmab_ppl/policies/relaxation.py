"""The linear program that keeps to the budget only on average.

With y[k, a, s] the long-run share of rounds in which arm k is in state s and takes action a:

    maximise    sum of y * rewards
    such that   each arm's y sums to 1,
                sum over a of y[k, a, t] = sum over a, s of y[k, a, s] P[k, a, s, t],
                sum over k, a, s of y[k, a, s] costs[k, a] <= budget.

Without costs a pull costs 1, and the last line is an equation.
Every policy's long-run frequencies satisfy these, so none earns more.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize, sparse

from ..model.actions import Costs
from ..model.tabular_arms import Rewards, Transitions
from .lagrangian import costs_or_pulls, find_price

MOST_KINDS = 64
"""One program over all the arms grows about as their square. With more, search for a price."""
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
    def action_probability(self) -> Float[np.ndarray, "arm state action"]:
        """In a state that the solution never visits, action 1 or rest by the advantage."""
        visits = self.frequency.sum(axis=1)[..., None]
        otherwise = np.eye(self.frequency.shape[1])[1 * (self.advantage > 0)]
        share = self.frequency.swapaxes(1, 2) / np.maximum(visits, _VISITED)
        return np.where(visits > _VISITED, share, otherwise)


class Kinds(NamedTuple):
    """Equal arms are one *kind*, and share their variables and policy."""

    example: Int[np.ndarray, " kind"]
    kind: Int[np.ndarray, " arm"]
    copies: Int[np.ndarray, " kind"]


def kinds_of_arm(*parameters: np.ndarray) -> Kinds:
    by_arm = np.hstack([values.reshape(len(values), -1) for values in parameters])
    as_bytes = np.ascontiguousarray(by_arm).view(f"V{by_arm[0].nbytes}").ravel()
    return Kinds(
        *np.unique(as_bytes, return_index=True, return_inverse=True, return_counts=True)[1:]
    )


def long_run_bound(
    transitions: Transitions, rewards: Rewards, costs: Costs | None, budget: float
) -> float:
    kinds = kinds_of_arm(transitions, rewards, costs_or_pulls(costs, len(rewards)))
    if len(kinds.example) <= MOST_KINDS:
        return relax(transitions, rewards, budget, costs).bound
    return find_price(transitions[None], rewards, costs, budget, for_any_start=True).bound.item()


def relax(
    transitions: Transitions, rewards: Rewards, budget: float, costs: Costs | None = None
) -> Relaxation:
    """Solve it by HiGHS, for the expected numbers of arms by (kind, action, state)."""
    unit_costs = costs_or_pulls(costs, len(rewards))
    example, kind, copies = kinds_of_arm(transitions, rewards, unit_costs)
    transitions, rewards = transitions[example], rewards[example]
    by_state = np.broadcast_to(unit_costs[example, :, None], rewards.shape)

    # A kind's balance equation for state 0 follows from its others. That row says instead that the
    # kind's variables sum to its copies.
    outflow = np.eye(rewards.shape[-1]) - transitions
    outflow[..., 0] = 1
    totals = np.zeros(rewards[:, 0].shape)
    totals[:, 0] = copies
    spending = sparse.csr_array(by_state.reshape(1, -1))
    solution = maximise(
        rewards.ravel(), block_diagonal(outflow), totals.ravel(), spending, budget, costs is None
    )
    frequency = solution.y.reshape(rewards.shape) / copies[:, None, None]

    # The duals are each kind's gain, and its biases beside state 0.
    by_kind = solution.duals.reshape(len(copies), -1)
    gain = by_kind[:, 0]
    bias = np.pad(by_kind[:, 1:], ((0, 0), (1, 0)))
    net_rewards = rewards - solution.prices * by_state - gain[:, None, None]
    is_visited = frequency.sum(axis=1) > _VISITED
    advantage = _advantage(transitions, net_rewards, bias, is_visited)
    # Where both actions are used they tie, and rounding must not say otherwise.
    advantage[(frequency > _VISITED).all(axis=1)] = 0
    return Relaxation(solution.value, frequency[kind], advantage[kind])


def block_diagonal(matrices: Transitions) -> sparse.sparray:
    """With a row for each (kind, next state), and a column for each (kind, action, state)."""
    n_kinds, *_, n_states = matrices.shape
    own_rows = matrices.reshape(n_kinds, -1, n_states).swapaxes(1, 2)
    return sparse.bsr_array((own_rows, np.arange(n_kinds), np.arange(n_kinds + 1)))


class Optimum(NamedTuple):
    value: float
    y: np.ndarray
    duals: np.ndarray
    """Of the flows."""
    prices: np.ndarray
    """Of the rows of spending."""


def maximise(
    rewards: np.ndarray,
    flows: sparse.sparray,
    totals: np.ndarray,
    spending: sparse.sparray,
    budget: float,
    is_exact: bool,
) -> Optimum:
    """rewards . y, for y >= 0 with flows y = totals, and spending y up to or at the budget."""
    scale = np.abs(rewards).max() or 1  # The solver's tolerances are absolute.
    budgets = np.full(spending.shape[0], budget)
    constraints = {"A_eq": flows, "b_eq": totals, "A_ub": spending, "b_ub": budgets}
    if is_exact:
        constraints = {"A_eq": sparse.vstack([flows, spending]), "b_eq": np.r_[totals, budgets]}
    solution = optimize.linprog(-rewards / scale, **constraints, method="highs")
    if not solution.success:
        raise ValueError(f"the linear program for these arms was not solved: {solution.message}")
    duals = -scale * np.r_[solution.eqlin.marginals, solution.ineqlin.marginals]
    return Optimum(
        float(-scale * solution.fun), solution.x.clip(0), *np.split(duals, [len(totals)])
    )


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
    return action_values[:, 1:].max(axis=1) - action_values[:, 0]
