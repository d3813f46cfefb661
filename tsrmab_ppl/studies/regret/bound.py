"""The paper's bound on Bayesian regret."""

from __future__ import annotations

import math

from ...base.checks import as_budget, as_count


def regret_bound(n_arms: int, budget: int, episode_length: int, episodes: int) -> float:
    """The bound on Algorithm 1's Bayesian regret, with the constants of its proof at delta = 1/T.

    It is 6 K L N + 18 K L^3 N + 24 sqrt(3 K L^3 N^3 T log T), where T = episodes * L. It shows how
    regret grows and says nothing about its size: at the paper's size it is 77 million, while
    regret can never exceed N T = 4,500.
    """
    K = as_count("n_arms", n_arms)
    L = as_count("episode_length", episode_length)
    N = as_budget(budget, K)
    T = as_count("episodes", episodes) * L
    return 6 * K * L * N + 18 * K * L**3 * N + 24 * math.sqrt(3 * K * L**3 * N**3 * T * math.log(T))
