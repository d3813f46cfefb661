"""The Whittle index of every state, and whether the arm is indexable.

Charge a price for each pull. Under a fixed policy, the advantage of pulling in a state is linear in
that price: gain - price * work. At a very low price it is best to pull in every state. As the price
rises, the first state whose advantage reaches 0 turns to rest, and that price is its index. The arm
is *indexable* if no state that has turned to rest ever wants a pull again.

A policy's values v solve (I - discount * P) v = its rewards. Only their differences matter, so A is
that matrix with ones for its first column: v is then a reward per round, and each other state's
value beside state 0's. That stays well conditioned up to a discount of 1, which is average reward.
With D the change that resting makes to the rows of A, and X = D A^-1:

    gain = r(pull) - r(rest) + X r,        work = 1 + X (1 where the policy pulls).

Turning one state changes one row of A, so the Sherman-Morrison formula updates X, and the whole
sweep costs O(states^3). Gast, Gaujal and Khun's package markovianbandit follows the same plan.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.arrays import blocks, concatenated
from ..base.checks import as_finite
from ..model.arms import require_two_actions
from ..model.tabular_arms import Rewards, TabularArms, Transitions, as_tabular, place_of

_TOLERANCE = 1e-9
"""A work this small is taken as 0, and so is a gain this small beside the largest reward."""
_LEAST_PIVOT = 1e-10
"""The pivot is det(new A) / det(old A), which is 0 if the new policy has two recurrent classes."""
_NEARLY_AVERAGE = 0.9999
"""The discount at which an arm with several recurrent classes is tested for indexability."""
_STAND_IN_DISCOUNT = 0.99
"""For a drawn arm with several recurrent classes, which has no index for average reward."""
_ENTRIES_AT_ONCE = 2**18
"""Arms are swept in blocks of about this many entries of X, which bounds the memory."""

OTHER_POLICIES = "The policies 'lp-priority', 'id', 'myopic' and 'random' need no index"


class Sweep(NamedTuple):
    indices: Float[np.ndarray, "*batch arm state"]
    """For an arm that is not indexable, the prices at which its states first turned."""
    is_indexable: Bool[np.ndarray, "*batch arm"]
    is_multichain: Bool[np.ndarray, "*batch arm"]
    """Whether some policy on the way has several recurrent classes. Then the rest means nothing."""


def whittle_index(
    arms: TabularArms, discount: float = 1.0, *, strict: bool = True
) -> Float[np.ndarray, "*batch arm state"]:
    """The price of a pull at which pulling and resting tie, by arm and state.

    A `discount` of 1 is average reward. An arm that is not indexable is refused; see
    `is_indexable`. With `strict=False` it gets the stand-in by which our learners rank such a draw.
    """
    if not strict:
        arms = as_tabular("arms", arms, batched=True)
        return indices_of_draws(arms.transitions, arms.rewards, as_discount(discount))[0]
    sweep = _checked_sweep(arms, discount)
    if not sweep.is_indexable.all():
        place = place_of(np.argwhere(~sweep.is_indexable)[0].tolist(), ["arm"])
        raise ValueError(
            f"{place} is not indexable at discount {discount:g}, so it has no Whittle index. "
            f"{OTHER_POLICIES}"
        )
    return sweep.indices


def is_indexable(arms: TabularArms, discount: float = 1.0) -> Bool[np.ndarray, "*batch arm"]:
    """By arm, whether the states in which it is best to rest only grow as a pull gets dearer.

    For average reward, an arm with several recurrent classes gives False if it is not indexable at
    a discount of 0.9999, and is otherwise refused.
    """
    return _checked_sweep(arms, discount).is_indexable


def as_discount(discount: object) -> float:
    number = as_finite("discount", discount)
    if not 0 <= number <= 1:
        raise ValueError(f"discount must be in [0, 1], not {discount}")
    return number


def _checked_sweep(arms: TabularArms, discount: float) -> Sweep:
    arms = as_tabular("arms", arms, batched=True)
    sweep = sweep_prices(arms.transitions, arms.rewards, as_discount(discount))
    is_multichain = sweep.is_multichain
    if not is_multichain.any():
        return sweep
    # Such an arm has no index if it has none at a discount near 1. Otherwise there is no answer.
    nearby = sweep_prices(
        arms.transitions[is_multichain], arms.rewards[is_multichain], _NEARLY_AVERAGE
    )
    if nearby.is_indexable.any():
        place = place_of(np.argwhere(is_multichain)[nearby.is_indexable][0].tolist(), ["arm"])
        raise ValueError(
            f"{place} has several recurrent classes under some policy, or nearly so, and its "
            f"index at discount {discount} is not well defined. Use a discount such as 0.99. "
            f"{OTHER_POLICIES}"
        )
    return sweep._replace(is_indexable=sweep.is_indexable & ~is_multichain)


def sweep_prices(transitions: Transitions, rewards: Rewards, discount: float) -> Sweep:
    """For checked input."""
    *batch, n_actions, n_states, _ = transitions.shape
    require_two_actions("the Whittle index", n_actions)
    rewards = np.broadcast_to(rewards, transitions.shape[:-1]).reshape(-1, 2, n_states)
    transitions = transitions.reshape(-1, 2, n_states, n_states)
    parts = [
        _sweep(transitions[block], rewards[block], discount)
        for block in blocks(len(transitions), _ENTRIES_AT_ONCE // n_states**2)
    ]
    return Sweep(*(x.reshape(*batch, *x.shape[1:]) for x in concatenated(parts)))


def _sweep(transitions: Transitions, rewards: Rewards, discount: float) -> Sweep:
    """Raise the price of each arm in a list, turning one of its states to rest at each step."""
    n_arms, _, n_states, _ = transitions.shape
    arm = np.arange(n_arms)
    advantage = _Advantage(transitions, rewards, discount)
    slack = _TOLERANCE * np.abs(rewards).reshape(n_arms, -1).max(axis=1, keepdims=True)
    indices = np.full((n_arms, n_states), np.inf)
    rests = np.zeros((n_arms, n_states), dtype=bool)
    wants_pull_again = np.zeros((n_arms, n_states), dtype=bool)
    for _ in range(n_states):
        gain, work = advantage.gain, advantage.work
        can_turn = ~rests & (work > _TOLERANCE)
        break_even = np.where(can_turn, gain / np.where(can_turn, work, 1), np.inf)
        state = break_even.argmin(axis=1)
        price = break_even[arm, state]
        turns = np.isfinite(price)  # If none can, the states that are left are always pulled.

        # Does a resting state gain from a pull at the next price, or at last if there is none?
        charge = np.where(turns, price, 0)[:, None] * work
        gains_at_price = gain - charge > slack + _TOLERANCE * np.abs(charge)
        gains_at_last = work < -_TOLERANCE
        wants_pull_again |= rests & np.where(turns[:, None], gains_at_price, gains_at_last)

        indices[arm[turns], state[turns]] = price[turns]
        rests[arm[turns], state[turns]] = True
        advantage.turn_to_rest(state, turns)

    # A state whose actions tie at every price could as well be a recurrent class of its own.
    always_ties = ~rests & (np.abs(advantage.work) <= _TOLERANCE) & (advantage.gain <= slack)
    is_multichain = advantage.is_multichain | always_ties.any(axis=1)
    return Sweep(indices, wants_pull_again.sum(axis=1) == 0, is_multichain)


class _Advantage:
    """The `gain` and `work` of a pull by (arm, state), under a policy that at first always pulls.

    X is kept as its first value less a sum of outer(column, row), one for each state turned, since
    a step needs just one column and one row of it.
    """

    def __init__(self, transitions: Transitions, rewards: Rewards, discount: float) -> None:
        n_arms, _, n_states, _ = transitions.shape
        self._first_x, self.is_multichain = _x_when_always_pulled(transitions, discount)
        self._columns = np.empty((n_arms, n_states, n_states))
        self._rows = np.empty((n_arms, n_states, n_states))
        self._n_steps = 0
        self.gain = rewards[:, 1] - rewards[:, 0] + (self._first_x @ rewards[:, 1, :, None])[..., 0]
        self.work = 1 + self._first_x @ np.ones(n_states)

    def turn_to_rest(self, state: Int[np.ndarray, " arm"], turns: Bool[np.ndarray, " arm"]) -> None:
        """The Sherman-Morrison update, for the arms marked in `turns`."""
        arm = np.arange(len(state))
        columns = self._columns[:, : self._n_steps]
        rows = self._rows[:, : self._n_steps]
        column = self._first_x[arm, :, state] - (rows[arm, :, state][:, None] @ columns)[:, 0]
        row = self._first_x[arm, state] - (columns[arm, :, state][:, None] @ rows)[:, 0]

        pivot = 1 + column[arm, state]
        self.is_multichain |= turns & (pivot < _LEAST_PIVOT)
        is_updated = turns & ~self.is_multichain
        column *= np.where(is_updated, 1 / np.maximum(pivot, _LEAST_PIVOT), 0)[:, None]

        self._columns[:, self._n_steps] = column
        self._rows[:, self._n_steps] = row
        self._n_steps += 1
        self.gain -= column * self.gain[arm, state, None]
        self.work -= column * self.work[arm, state, None]


def _x_when_always_pulled(
    transitions: Transitions, discount: float
) -> tuple[Float[np.ndarray, "arm state state"], Bool[np.ndarray, " arm"]]:
    """X for the policy that pulls in every state; and where that has several recurrent classes."""
    resting, active = transitions[:, 0], transitions[:, 1]
    identity = np.eye(active.shape[-1])
    a = identity - discount * active
    d = discount * (active - resting)
    a[:, :, 0] = 1
    d[:, :, 0] = 0
    is_multichain = np.zeros(len(active), dtype=bool)
    if discount == 1:
        is_multichain = _has_several_classes(active)
        a[is_multichain] = identity
    return np.linalg.solve(a.swapaxes(1, 2), d.swapaxes(1, 2)).swapaxes(1, 2), is_multichain


def _has_several_classes(
    chains: Float[np.ndarray, "arm state next_state"],
) -> Bool[np.ndarray, " arm"]:
    """A chain has one recurrent class if and only if some state can be reached from all."""
    n_states = chains.shape[-1]
    reaches = (chains > _LEAST_PIVOT) | np.eye(n_states, dtype=bool)
    is_doubtful = reaches.sum(axis=1).max(axis=1) < n_states
    paths = reaches[is_doubtful].astype(np.float32)
    for _ in range(n_states.bit_length()):  # Each squaring doubles the length of the paths.
        paths = np.minimum(paths @ paths, 1)
    is_doubtful[is_doubtful] = paths.sum(axis=1).max(axis=1) < n_states
    return is_doubtful


def indices_of_draws(
    transitions: Transitions, rewards: Rewards, discount: float
) -> tuple[Float[np.ndarray, "*batch arm state"], Bool[np.ndarray, "*batch arm"]]:
    """A ranking for every arm, and whether it is a true Whittle index."""
    indices, is_indexable, is_multichain = sweep_prices(transitions, rewards, discount)
    if is_multichain.any():
        own_rewards = np.broadcast_to(rewards, transitions.shape[:-1])[is_multichain]
        stand_in = sweep_prices(transitions[is_multichain], own_rewards, _STAND_IN_DISCOUNT)
        indices[is_multichain] = stand_in.indices
    return indices, is_indexable & ~is_multichain
