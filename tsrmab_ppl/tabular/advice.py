"""One decision from a posterior: which arms to pull in the next round."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..base.checks import as_choice, as_finite, as_seed, require_type
from ..control.learners import BayesUcb, IndexPosterior
from ..inference.fit import affordable_draws
from ..model.belief import NO_READING
from ..model.history import arm_labels, pulls_per_arm, rng_after, round_names
from ..model.memory import is_undecided
from ..planning.doubts import warn_of_doubts
from ..planning.request import Request, as_request
from ..policies.ranking import settle
from .arms import as_rewards
from .history import History, predict_states, state_labels
from .policies import TabularMapping, indices_of_draws, myopic_gain
from .posterior import Posterior

_LARGEST_INDEX = 1e6
"""In units of the largest reward. An index can be infinite, and its mean must not be."""


def recommend(
    posterior: Posterior,
    rewards: ArrayLike,
    budget: int,
    episode_length: int | None = None,
    policy: str = "whittle",
    learner: str = "bayes-ucb",
    seed: int = 0,
    *,
    exclude: Sequence[object] = (),
    optimism: float = 1.0,
    discount: float = 1.0,
    available: ArrayLike | None = None,
    cooldown: int = 0,
    max_wait: int | None = None,
) -> pd.DataFrame:
    """The arms to pull in the round after the posterior's history, best first.

    A last round that has readings but no pulls is itself the round to be decided. Where an arm's
    state in that round is not known, its index is averaged over the states that it may be in.

    Args:
        rewards: As for `Arms`.
        policy: "whittle" or "myopic".
        learner: "bayes-ucb" or "thompson".

    The other arguments are those of the two-state `recommend`.

    Returns:
        A row for each available arm: `pull`; its likeliest `state`, with the chance `p_state`; its
        mean `index` and its `score`; `p_indexable`, the share of draws with a true Whittle index;
        and its `pulls` so far. `.attrs["round"]` names the round decided.
    """
    require_type("posterior", posterior, Posterior, "a Posterior from tabular.infer")
    history, log = posterior.history, posterior.history.log
    checked = as_rewards(rewards, (log.n_arms, 2, posterior.n_states))
    as_choice("policy", policy, ("whittle", "myopic"))
    TabularMapping(policy, checked, budget, discount)  # It checks the discount.
    as_choice("learner", learner, ("bayes-ucb", "thompson"))
    optimism = as_finite("optimism", optimism)
    request = tabular_request(
        history, budget, episode_length, exclude, available, cooldown, max_wait
    )
    warn_of_doubts(log, request.time, "all")

    n_draws = affordable_draws(checked.size * posterior.n_states, most=1000)
    rng = rng_after(log, as_seed(seed))
    draws = posterior.sample(n_draws, int(rng.integers(2**63)))
    belief = predict_states(draws, *_episode_up_to(history, int(request.turn.time)))
    if policy == "whittle":
        by_state, has_index = indices_of_draws(draws, checked, discount)
        p_indexable = has_index.mean(axis=0)
    else:
        by_state = myopic_gain(draws, checked)
        p_indexable = np.full(log.n_arms, np.nan)
    largest = _LARGEST_INDEX * np.abs(checked).max()
    by_draw = (belief * by_state.clip(-largest, largest)).sum(axis=-1)
    index = IndexPosterior(by_draw.T, 1 / n_draws, "all")
    score = by_draw[0] if learner == "thompson" else BayesUcb.score(index, {"optimism": optimism})

    mean_belief = belief.mean(axis=0)
    columns = {
        "state": np.array(state_labels(history, posterior.n_states))[mean_belief.argmax(axis=1)],
        "p_state": mean_belief.max(axis=1),
        "index": index.mean(),
        "score": score,
        "p_indexable": p_indexable,
        "pulls": pulls_per_arm(log),
    }
    table = pd.DataFrame(columns, pd.Index(arm_labels(log), name="arm")).iloc[request.free]
    priority = settle(score[request.free])
    pull = request.turn.choose(priority[:, None])[:, 0]
    table.insert(0, "pull", pull)
    table = table.iloc[np.lexsort((-priority, ~pull))]
    table.attrs["round"] = round_names(log, [request.time])[0]
    return table


def tabular_request(
    history: History,
    budget: int,
    episode_length: int | None,
    exclude: Sequence[object],
    available: object,
    cooldown: int,
    max_wait: int | None,
) -> Request:
    """The round to decide, and who may be pulled in it, depend on no state."""
    return as_request(
        history.log,
        budget,
        episode_length,
        "myopic",
        "bayes-ucb",
        exclude,
        available,
        noisy=False,
        earn="all",
        see="all",
        cooldown=cooldown,
        max_wait=max_wait,
    )


def _episode_up_to(history: History, round_: int) -> tuple[np.ndarray, np.ndarray]:
    """The states and pulls of the episode of the round to decide, through that round."""
    log = history.log
    states = np.full((round_ + 1, log.n_arms), np.nan)
    pulled = np.zeros(states.shape, dtype=bool)
    if round_ > 0 or is_undecided(log):
        is_last = log.events.episode == log.shape[0] - 1
        _, rounds, arm, state = log.events.take(is_last)
        states[rounds, arm] = np.where(state == NO_READING, np.nan, state)
        pulled[rounds, arm] = log.acted[is_last]
    return states, pulled
