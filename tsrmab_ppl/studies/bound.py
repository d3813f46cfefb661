"""The paper's bound on Bayesian regret."""

import math

from ..model.checks import as_budget, as_count


def regret_bound(n_arms: int, budget: int, episode_length: int, episodes: int) -> float:
    """The bound on Algorithm 1's Bayesian regret, with the constants of its proof at delta = 1/T.

    It is 6 K L N + 18 K L^3 N + 24 sqrt(3 K L^3 N^3 T log T), where T = episodes * L. It shows how
    regret grows and says nothing about its size: at the paper's size it is 77 million, while
    regret can never exceed N T = 4,500.
    """
    k, length = as_count("n_arms", n_arms), as_count("episode_length", episode_length)
    n, t = as_budget(budget, k), as_count("episodes", episodes) * length
    leading = 24 * math.sqrt(3 * k * length**3 * n**3 * t * math.log(t))
    return 6 * k * length * n + 18 * k * length**3 * n + leading
