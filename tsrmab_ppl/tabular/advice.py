"""One decision from a posterior: which arms to pull in the next round."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base.arrays import blocks
from ..base.checks import as_choice, as_finite, as_seed, require_type
from ..control.learners import BayesUcb, IndexPosterior
from ..inference.fit import affordable_draws
from ..inference.untried import warn_if_untried
from ..model.entry import start_of_episodes
from ..model.history import arm_labels, pulls_per_arm, rng_after, round_names
from ..planning.doubts import warn_of_doubts
from ..planning.recommend import limit_columns
from ..planning.request import Request, as_request
from ..policies.ranking import settle
from .arms import Rewards, as_rewards
from .doubts import doubt_on_final_states, doubt_on_own_rows, is_trapping, untried_by_all
from .history import History, known_in_round, predict_states, state_labels
from .labels import StateOrder, warn_if_unmatched
from .policies import TabularMapping, indices_of_draws, myopic_gain
from .posterior import Posterior
from .priors import labels_of_prior

_LARGEST_INDEX = 1e6
"""In units of the largest reward. An index can be infinite, and its mean must not be."""
_ENTRIES_AT_ONCE = 2**22
"""Of drawn transitions, which bounds the memory."""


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
        rewards: As for `Arms`. Labels are matched to the history's `state_names`.
        policy: "whittle" or "myopic".
        learner: "bayes-ucb" or "thompson".

    The other arguments are those of the two-state `recommend`.

    Returns:
        A row for each available arm: `pull`; its likeliest `state`, with the chance `p_state`; its
        mean `index` and its `score`; `p_indexable`, the share of draws with a true Whittle index;
        and its `pulls` so far. With limits, `rested` and `limit` are as for two states. An arm in a
        state with no way out is not pulled unless the pull itself earns; then `limit` says "final".
        `.attrs["round"]` names the round decided.

    Warns:
        UserWarning: If the prior alone says what a pull does in a state that decides the list.
    """
    require_type("posterior", posterior, Posterior, "a Posterior from tabular.infer")
    history, log = posterior.history, posterior.history.log
    order = StateOrder(history.state_names or labels_of_prior(posterior.prior))
    has_names = order.names
    checked = as_rewards(order.vectors("rewards", rewards), (log.n_arms, 2, posterior.n_states))
    warn_if_unmatched("rewards", order.names, has_names)
    as_choice("policy", policy, ("whittle", "myopic"))
    TabularMapping(policy, checked, budget, discount)  # It checks the discount.
    as_choice("learner", learner, ("bayes-ucb", "thompson"))
    optimism = as_finite("optimism", optimism)
    request_for = partial(tabular_request, history, budget, episode_length, exclude)
    request = request_for(available, cooldown, max_wait)
    warn_of_doubts(log, request.time, "all")

    evaluated = _evaluate(posterior, checked, policy, discount, request, as_seed(seed))
    index = IndexPosterior(evaluated.indices.T, 1 / len(evaluated.indices), "all")
    score = evaluated.indices[0]
    if learner == "bayes-ucb":
        score = np.asarray(BayesUcb.score(index, {"optimism": optimism}))
    likeliest = evaluated.belief.argmax(axis=1)
    columns = {
        "pull": False,
        "state": np.array(state_labels(history, posterior.n_states))[likeliest],
        "p_state": evaluated.belief.max(axis=1),
        "index": index.mean(),
        "score": score,
        "p_indexable": evaluated.p_indexable,
        "pulls": pulls_per_arm(log),
    }
    by_arm = pd.DataFrame(columns, pd.Index(arm_labels(log), name="arm"))

    is_past_help = is_trapping(posterior) & (checked[:, 1] <= checked[:, 0])
    is_finished = np.isclose((evaluated.belief * is_past_help).sum(axis=1), 1, rtol=0, atol=1e-12)
    finished = request.free[is_finished[request.free]]
    if len(finished):
        is_free = np.isin(range(log.n_arms), request.free)
        request = request_for(is_free & ~is_finished, cooldown, max_wait)
    priority = settle(score[request.free])[:, None]
    pull = request.turn.choose(priority)
    table = by_arm.iloc[request.free].assign(pull=pull[:, 0])
    if request.turn.rules.limited:
        table = table.assign(**limit_columns(request.turn, priority, pull))
    table = table.iloc[np.lexsort((-priority[:, 0], ~pull[:, 0]))]
    if len(finished):
        table = pd.concat([table, by_arm.iloc[finished].assign(limit="final")]).fillna(
            {"limit": ""}
        )
    table.attrs["round"] = round_names(log, [request.time])[0]

    warn_if_untried(untried_by_all(posterior), evaluated.belief[request.free], pull[:, 0])
    listed = request.free[pull[:, 0]]
    for doubt in doubt_on_final_states(posterior), doubt_on_own_rows(posterior, likeliest, listed):
        if doubt:
            warnings.warn(doubt, stacklevel=2)
    return table


class _Evaluated(NamedTuple):
    indices: Float[np.ndarray, "draw arm"]
    belief: Float[np.ndarray, "arm state"]
    """Averaged over the draws."""
    p_indexable: Float[np.ndarray, " arm"]


def _evaluate(
    posterior: Posterior,
    rewards: Rewards,
    policy: str,
    discount: float,
    request: Request,
    seed: int,
) -> _Evaluated:
    """Each arm's index in the round to decide, under some draws at a time."""
    history, log = posterior.history, posterior.history.log
    start = start_of_episodes(log, posterior.n_states)
    known = known_in_round(
        history, request.episode, int(request.turn.time), start / start.sum(axis=1, keepdims=True)
    )
    largest = _LARGEST_INDEX * np.abs(rewards).max()

    def evaluate_some(job: tuple[slice, int]) -> _Evaluated:
        """With sums over these draws, in place of averages."""
        block, seed = job
        draws = posterior.sample(block.stop - block.start, seed)
        belief = predict_states(draws, known)
        if policy == "whittle":
            by_state, has_index = indices_of_draws(draws, rewards, discount)
        else:
            by_state, has_index = myopic_gain(draws, rewards), np.full(draws.shape[:2], np.nan)
        indices = (belief * by_state.clip(-largest, largest)).sum(axis=-1)
        return _Evaluated(indices, belief.sum(axis=0), has_index.sum(axis=0))

    n_entries = rewards.size * posterior.n_states
    n_draws = affordable_draws(n_entries, most=1000)
    parts = list(blocks(n_draws, _ENTRIES_AT_ONCE // n_entries))
    jobs = zip(parts, rng_after(log, seed).integers(2**63, size=len(parts)).tolist(), strict=True)
    indices, beliefs, n_indexable = zip(*map(evaluate_some, jobs), strict=True)
    return _Evaluated(
        np.concatenate(indices),
        np.sum(beliefs, axis=0) / n_draws,
        np.sum(n_indexable, axis=0) / n_draws,
    )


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
