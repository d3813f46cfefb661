"""One decision from a posterior: which arms to pull in the next round."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..inference.posterior import Posterior, as_posterior
from ..inference.summary import draws_for
from ..model.arms import Arms
from ..model.arrays import Array, Floats, blocks, in_threads
from ..model.belief import Memory, belief
from ..model.checks import as_choice, as_count, as_finite, as_optional_count, as_seed, counted
from ..model.gaps import memory_to_decide
from ..model.history import History, arm_numbers, labels, pulls_per_arm, rng_after
from ..model.rules import Rules
from ..policies.mappings import Mapping, Policy, as_mapping
from ..policies.ranking import settle, top
from .learners import LEARNERS, mean_and_sd
from .turns import check_episode_length

_OPTIMAL_DRAWS = 32


def recommend(
    posterior: Posterior,
    budget: int,
    episode_length: int | None = None,
    policy: Policy = "whittle",
    learner: str = "bayes-ucb",
    seed: int = 0,
    *,
    exclude: Sequence[Any] = (),
    optimism: float = 1.0,
    earn: str = "pulled",
    see: str = "pulled",
) -> pd.DataFrame:
    """The arms to pull in the round after the posterior's history, best first.

    A last round that has readings but no pulls is itself the round to be decided.

    Args:
        episode_length: If the last episode has this many rounds, the next round starts a new one.
        learner: "bayes-ucb" scores an arm by its mean index plus `optimism` standard deviations,
            "thompson" by its index under one draw, and "random" by lot. Policy "optimal" has no
            index, so there "bayes-ucb" scores by `p_top`.
        seed: With the history, the source of all randomness: a longer log gets a fresh draw.
        exclude: Arms that are not available, by name or number.
        earn, see: As for `ThompsonSampler`.

    Returns:
        A row for each available arm: `pull`, `p_good` (that it is good now), the posterior mean
        and deviation of its index (`index`, `index_sd`), `score`, `p_top` (that the policy would
        pull it if the parameters were known) and its `pulls` so far.
    """
    history, fit = as_posterior("posterior", posterior).history, posterior.internal.fit
    rng = rng_after(history, as_seed(seed))
    free, mapping = check_request(
        history, budget, episode_length, policy, learner, exclude, earn, see
    )
    if earn == "all":
        posterior.internal.method.model.require_reaction()
    optimism = as_finite("optimism", optimism)
    round_, memory = memory_to_decide(history, episode_length)

    draws = fit.sample(draws_for(history.n_arms) if mapping.index else _OPTIMAL_DRAWS, rng)
    good, index = _evaluate(mapping, draws, memory)
    if mapping.index:
        chosen = top(settle(index[:, free]), budget)
    else:
        known = memory.take(free)
        rules = Rules(len(free), budget, episode_length, earn, see)
        plans = (mapping.plan(draws[i, free], rules) for i in range(len(good)))
        chosen = np.array([plan(round_, known) for plan in plans])
    drawn = index[0, free] if mapping.index else chosen[0]

    weights: Array = np.full((len(good), 1), 1 / len(good))
    if fit.finite and not mapping.function:
        points, weights = fit.support(0, rng)
        good, index = _evaluate(mapping, points, memory)
    mean, sd = (moment[free] for moment in mean_and_sd(index, weights))
    hopeful = mean + optimism * sd if mapping.index else chosen.mean(axis=0)
    scores = {"bayes-ucb": hopeful, "thompson": 1.0 * drawn, "random": rng.random(len(free))}
    score = scores[learner]
    table = {
        "pull": top(settle(score), budget),
        "p_good": (weights * good).sum(axis=0)[free],
        "index": mean,
        "index_sd": sd,
        "score": score,
        "p_top": chosen.mean(axis=0),
        "pulls": pulls_per_arm(history)[free],
    }
    names = pd.Index(labels(history), name="arm")[free]
    return pd.DataFrame(table, index=names).iloc[np.argsort(-settle(score), kind="stable")]


def check_request(
    history: History,
    budget: int,
    length: int | None,
    policy: Policy,
    learner: str,
    exclude: Sequence[Any],
    earn: str,
    see: str,
) -> tuple[Array, Mapping]:
    """The available arms and the mapping. This needs no fit, so it can run before one."""
    check_episode_length(history, as_optional_count("episode_length", length))
    as_choice("learner", learner, LEARNERS)
    free = np.setdiff1d(np.arange(history.n_arms), arm_numbers(history, exclude))
    if as_count("budget", budget) > len(free):
        raise ValueError(f"budget is {budget}, but only {counted(len(free), 'arm')} can be pulled")
    return free, as_mapping(
        policy, Rules(history.n_arms if callable(policy) else len(free), budget, length, earn, see)
    )


def _evaluate(mapping: Mapping, points: Arms, memory: Memory) -> tuple[Floats, Floats]:
    """The belief and the index at each point. Built-in indices go in blocks that fit the cache."""
    n, n_arms = points.p01.shape
    good, index = np.full((2, n, n_arms), np.nan)

    def fill(arms: slice) -> None:
        good[:, arms] = belief(points[:, arms], memory.take(arms))
        if mapping.index:
            index[:, arms] = mapping.index(points[:, arms], good[:, arms])

    in_threads(fill, blocks(n_arms, n_arms if mapping.function else 2**15 // n))
    return good, index
