"""Named systems from the literature, on which learners are commonly compared."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from ..base.checks import as_choice, as_count
from ..model.memory import Memory, belief_from
from ..model.tabular_arms import TabularArms
from .paper import FIXED_SYSTEM

_LONGEST_REST = 12
"""In the seed paper's system a reading is then forgotten to within 0.4**12, or 2e-5."""
_GLIMPSE = 1e-6
"""The chance that an unknown arm is read at rest. An index needs one recurrent class."""


def benchmark_arms(name: str, n_arms: int) -> TabularArms:
    """`n_arms` arms of a standard domain.

    Args:
        name: "circulant", "restart", "machine-replacement", "jung-tewari" or "two-process". The
            manual's page on studies defines each, and gives its source.
    """
    return _DOMAINS[as_choice("name", name, _DOMAINS)](as_count("n_arms", n_arms))


def _circulant(n_arms: int) -> TabularArms:
    """Avrachenkov and Borkar (2022), "Whittle index based Q-learning for restless bandits with
    average reward". Four states lie on a ring. An arm stays with chance a half, and otherwise steps
    down at rest, or up if it is pulled."""
    stay = np.eye(4)
    down, up = np.roll(stay, -1, axis=1), np.roll(stay, 1, axis=1)
    return TabularArms([[(stay + down) / 2, (stay + up) / 2]] * n_arms, [-1, 0, 0, 1])


def _step_up(n_states: int) -> Float[np.ndarray, "state next_state"]:
    """To the next state, or from the last to itself."""
    return np.eye(n_states)[np.minimum(np.arange(n_states) + 1, n_states - 1)]


def _to_first(n_states: int) -> Float[np.ndarray, "state next_state"]:
    return np.eye(n_states)[np.zeros(n_states, dtype=int)]


def _restart(n_arms: int) -> TabularArms:
    """From the same paper. At rest an arm in state k = 1 ... 5 earns 0.9**k, and steps up with
    chance 0.9 or else restarts. A pull restarts it, and earns nothing."""
    resting = 0.9 * _step_up(5) + 0.1 * _to_first(5)
    return TabularArms([[resting, _to_first(5)]] * n_arms, [0.9 ** np.arange(1, 6), np.zeros(5)])


def _machine_replacement(n_arms: int) -> TabularArms:
    """After Akbarzadeh and Mahajan (2019), "Restless bandits with controlled restarts". A machine
    with wear k = 0 ... 4 costs k**2 a round, and a pull replaces it for half the worst such cost.
    Here the machines' chances of not wearing in a round are spread evenly from 0.35 to 0.95."""
    lasts = np.linspace(0.35, 0.95, n_arms)
    moves = [[p * np.eye(5) + (1 - p) * _step_up(5), _to_first(5)] for p in lasts]
    return TabularArms(moves, [-(np.arange(5) ** 2), np.full(5, -8)], initial=np.eye(5)[0])


def _jung_tewari(n_arms: int) -> TabularArms:
    """The fixed system of Jung and Tewari (2019), whose four arms repeat.

    Its arms are seen only when pulled, so a state here is what is known of one: its last reading
    and the rests since, or in the last state nothing. A pull earns the chance that it is good.
    """
    system = FIXED_SYSTEM[np.arange(n_arms) % FIXED_SYSTEM.n_arms]
    last, rests = np.divmod(np.arange(2 * _LONGEST_REST), _LONGEST_REST)
    after_reading = belief_from(system, Memory(last[:, None], rests[:, None]))
    p_good = np.vstack([after_reading, system.stationary]).T

    unknown = 2 * _LONGEST_REST
    later = np.where(rests + 1 < _LONGEST_REST, np.arange(unknown) + 1, unknown)
    states = np.eye(unknown + 1)
    pulled = (1 - p_good[..., None]) * states[0] + p_good[..., None] * states[_LONGEST_REST]
    resting = np.tile(states[np.r_[later, unknown]], (n_arms, 1, 1))
    resting[:, unknown] += _GLIMPSE * (pulled[:, unknown] - states[unknown])
    rewards = np.stack([np.zeros_like(p_good), p_good], axis=1)
    return TabularArms(np.stack([resting, pulled], axis=1), rewards, initial=states[unknown])


def _two_process(n_arms: int) -> TabularArms:
    """Killian, Biswas, Shah and Tambe (2021), "Q-learning Lagrange policies for multi-action
    restless bandits". A quarter of the arms stay good only under constant, costly care."""
    needy = [[0.2, 0.25], [4 / 15, 0.625], [0.3, 0.99]]  # P(good next), by action and state.
    steady = [[0.05, 0.75], [0.875, 0.875], [0.99, 0.99]]
    p_good = np.array([needy if arm < n_arms // 4 else steady for arm in range(n_arms)])
    return TabularArms(np.stack([1 - p_good, p_good], axis=-1), [0, 1], [0, 1], costs=[0, 1, 2])


_DOMAINS = {
    "circulant": _circulant,
    "restart": _restart,
    "machine-replacement": _machine_replacement,
    "jung-tewari": _jung_tewari,
    "two-process": _two_process,
}
