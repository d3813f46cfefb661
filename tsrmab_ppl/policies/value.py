"""The expected reward of a policy in one episode."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, blocks
from ..base.checks import as_choice, as_count, as_rng
from ..base.display import card
from ..model.arms import Arms
from .mappings import Policy
from .optimal import OptimalPlan
from .simulation import Episodes, Simulator, as_simulator

_MOST_ENTRIES = {"auto": 400_000, "exact": 20_000_000}
"""By method, the most pairs of a belief state and an arm in one round of an exact sum."""
_SIMULATED_AT_ONCE = 2**16
_BELIEF_DIGITS = 13
"""Beliefs that agree to this many decimals differ only by rounding."""


class PolicyValue(NamedTuple):
    value: float
    se: float
    """The Monte Carlo standard error; 0 for an exact value."""

    def _repr_html_(self) -> str:
        error = f"± {self.se:.2g}, by simulation" if self.se else "exactly"
        return card("Policy value", {"reward per episode": f"{self.value:.6g} {error}"})


def policy_value(
    arms: Arms,
    policy: Policy,
    budget: int,
    episode_length: int,
    method: str = "auto",
    *,
    episodes: int = 10_000,
    seed: int = 0,
    earn: str = "pulled",
    see: str = "pulled",
    available: ArrayLike | None = None,
    cooldown: int = 0,
    max_wait: int | None = None,
) -> PolicyValue:
    """The expected reward per episode of a policy that knows `arms`.

    `exact` sums over the belief states that the policy reaches, `simulate` averages over
    `episodes`, and `auto` is exact while those states stay few.
    """
    method = as_choice("method", method, ("auto", "exact", "simulate"))
    episodes = as_count("episodes", episodes, least=2)
    rng = as_rng(seed)
    simulator = as_simulator(
        arms, policy, budget, episode_length, available, earn, see, cooldown, max_wait
    )
    if method != "simulate":
        if isinstance(simulator.plan, OptimalPlan):
            return PolicyValue(simulator.plan.value, 0.0)
        value = _exact_value(simulator, _MOST_ENTRIES[method])
        if value is not None:
            return PolicyValue(value, 0.0)
        if method == "exact":
            raise ValueError(
                f"this policy reaches over {_MOST_ENTRIES[method] // arms.n_arms:,} belief states "
                "in a round, too many for method 'exact'; use 'simulate'"
            )
    totals = np.zeros(episodes)
    for block in blocks(episodes, _SIMULATED_AT_ONCE // arms.n_arms):
        for played in simulator.play(block.stop - block.start, rng):
            totals[block] += played.reward.sum(axis=0)
    return PolicyValue(float(totals.mean()), float(totals.std(ddof=1) / np.sqrt(episodes)))


def _exact_value(simulator: Simulator, most_entries: int) -> float | None:
    """Push the distribution over belief states forward. None if it outgrows `most_entries`.

    Each belief state is held as one episode of the simulator, with its probability. A round
    branches it into every outcome of that round's readings.
    """
    rules = simulator.rules
    n_readings = rules.n_arms if rules.see == "all" else rules.budget
    states = simulator.start(1)
    probability = np.ones(1)
    value = 0.0
    for round_ in range(simulator.rounds):
        if rules.see == "all":
            is_read: Array = np.ones(states.memory_code.shape, dtype=bool)
        elif round_ == simulator.rounds - 1:  # The last readings change no reward.
            played, _ = simulator.step(states, np.zeros_like(states.memory_code))
            return value + float(played.reward.sum(axis=0) @ probability)
        else:
            is_read = states.turn.choose(simulator.priority(states, states.memory_code))
        if len(probability) * rules.n_arms * 2**n_readings > most_entries:
            return None

        # The j-th arm that is read takes the j-th digit of an outcome.
        outcomes = np.array(list(itertools.product((0, 1), repeat=n_readings)))
        reading = outcomes[:, np.maximum(is_read.cumsum(axis=0) - 1, 0)]  # (outcome, arm, state)
        p_good = simulator.p_reads_good(states)
        p_reading = np.where(is_read, np.where(reading, p_good, 1 - p_good), 1)
        repeats = 2.0 ** (n_readings - is_read.sum(axis=0))  # With fewer pulls, outcomes repeat.
        joint = probability * p_reading.prod(axis=1) / repeats
        outcome, parent = np.nonzero(joint)
        played, states = simulator.step(_take(states, parent), reading[outcome, :, parent].T)
        value += float(played.reward.sum(axis=0) @ joint[outcome, parent])
        states, probability = _merge_equal(simulator, states, joint[outcome, parent])
    return value


def _take(states: Episodes, chosen: np.ndarray) -> Episodes:
    def take(values: Array | None) -> Array | None:
        return None if values is None else values[:, chosen]

    turn = replace(states.turn, since=take(states.turn.since), waited=take(states.turn.waited))
    beliefs = take(states.true_belief), take(states.assumed_belief)
    return Episodes(states.memory_code[:, chosen], turn, *beliefs)


def _merge_equal(
    simulator: Simulator, states: Episodes, probability: np.ndarray
) -> tuple[Episodes, np.ndarray]:
    """States with the same beliefs and waits have the same future."""
    rules, since, waited = simulator.rules, states.turn.since, states.turn.waited
    keys = [simulator.belief(states).round(_BELIEF_DIGITS)]
    if since is not None and waited is not None:
        keys += [np.minimum(since, rules.cooldown)] if rules.max_wait is None else [since, waited]
    by_state = np.ascontiguousarray(np.vstack(keys).T)
    as_bytes = by_state.view(f"V{by_state[0].nbytes}").ravel()  # Far quicker to sort than rows.
    _, first, group = np.unique(as_bytes, return_index=True, return_inverse=True)
    return _take(states, first), np.bincount(group, probability)
