"""One decision from a posterior: which arms to pull in the next round."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from ..base.arrays import CACHE_ENTRIES, Array, Floats, blocks, normalised
from ..base.checks import as_finite, as_seed
from ..base.threads import in_threads
from ..control.catalogue import learner_named
from ..control.learners import Decision, IndexPosterior
from ..control.settings import checked_options
from ..inference.fit import affordable_draws
from ..inference.online.common_shock import weigh_under_common_shock
from ..inference.posterior import Posterior, as_posterior
from ..inference.untried import untried_states, warn_if_untried
from ..model.arms import Arms, at_present
from ..model.belief import pull_gain, ranked_belief, reads_good
from ..model.forward_filter import filter_history
from ..model.history import History, arm_labels, pulls_per_arm, rng_after, round_names
from ..model.memory import belief_from
from ..policies.limits import NEVER_PULLED, Turn
from ..policies.mappings import Policy
from ..policies.ranking import settle
from .doubts import warn_of_doubts
from .request import Request, as_request, at_their_start

_OPTIMAL_DRAWS = 32
"""Each draw needs a plan of its own under the optimal policy, so it gets few."""
_DRAWS_RANKED_AT_ONCE = 32
_READINGS_PER_ARM_COST = 5
"""Filtering this many readings under one draw costs about as much as one arm's index."""
_GAIN_COLUMNS = ["gain", "gain_low", "gain_high"]
_LIMIT_COLUMNS = ["rested", "limit"]


def recommend(
    posterior: Posterior,
    budget: int,
    episode_length: int | None = None,
    policy: Policy = "whittle",
    learner: str = "bayes-ucb",
    seed: int = 0,
    *,
    exclude: Sequence[object] = (),
    optimism: float = 1.0,
    earn: str = "pulled",
    see: str = "pulled",
    available: ArrayLike | None = None,
    cooldown: int = 0,
    max_wait: int | None = None,
) -> pd.DataFrame:
    """The arms to pull in the round after the posterior's history, best first.

    A last round that has readings but no pulls is itself the round to be decided.

    Args:
        episode_length: If the last episode has this many rounds, the next round starts a new one.
        learner: "bayes-ucb" scores an arm by its mean index plus `optimism` standard deviations,
            "thompson" by its index under one draw, "random" by lot, and a simple rule as it does.
            Policy "optimal" has no index, so there "bayes-ucb" scores by `p_top`.
        seed: With the history, the source of all randomness: a longer log gets a fresh draw.
        exclude: Arms that are not available, by name or number.
        available: The same as a mask by arm. If fewer than `budget` are free, fewer are pulled.
        earn, see, cooldown, max_wait: As for `ThompsonSampler`. The history gives the last pulls.

    Returns:
        A row for each available arm: `pull`, `p_good` (that it is good now), the posterior mean
        and deviation of its index (`index`, `index_sd`; with `earn="all"`, a robust deviation of
        its positive part), `score`, `p_top` (that the policy would pull it if the parameters were
        known) and its `pulls` so far. With `earn="all"`, `gain` is what a pull adds to P(good) in
        the next round, with the 90% interval `gain_low` to `gain_high`. With limits, `rested`
        counts the rounds since its last pull, and `limit` names the one that bars it or brings it
        forward. `.attrs["round"]` names the round decided.
    """
    history = as_posterior("posterior", posterior).history
    request = as_request(
        history,
        budget,
        episode_length,
        policy,
        learner,
        exclude,
        available,
        posterior.internal.method.prior.noisy,
        earn=earn,
        see=see,
        cooldown=cooldown,
        max_wait=max_wait,
    )
    warn_of_doubts(history, request.time, earn)
    table = public_columns(advise(posterior, request, optimism, seed), request)
    table.attrs["round"] = round_names(history, [request.time])[0]
    return table


def public_columns(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Of a full table, the columns that `recommend` gives for this request."""
    rules = request.turn.rules
    if rules.earn != "all":
        table = table.drop(columns=_GAIN_COLUMNS, errors="ignore")
    return table if rules.limited else table.drop(columns=_LIMIT_COLUMNS)


def advise(
    posterior: Posterior, request: Request, optimism: float, seed: int, full: bool = False
) -> pd.DataFrame:
    """The table of `recommend` and more. If `full`, it has the gains in any setting."""
    history = posterior.history
    method, fit = posterior.internal
    free, turn, rules = request.free, request.turn, request.turn.rules
    rng = rng_after(history, as_seed(seed))
    learner = learner_named(request.learner)
    options = checked_options(learner, {"optimism": as_finite("optimism", optimism)})
    if rules.earn == "all":
        method.prior.require_reaction()

    draws = at_present(fit.sample(_n_draws(posterior, request), rng))
    draws = at_their_start(draws, method.prior, history, rules.episode_length)
    drawn = _evaluate(draws, 1 / len(draws.p01), history, request)
    chosen = _choices_by_draw(draws, drawn, request)
    averaged = _best_average(posterior, request, drawn, rng)
    weights = averaged.weights
    if learner.n_draws > 1 and method.allows_for_common_shock(rules) and method.prior.support:
        points, log_prior = method.prior.support.points, method.prior.support.log_prior
        weights = normalised(weigh_under_common_shock(points, log_prior, history)[0]).T
    index = IndexPosterior(
        averaged.indices.T[free],
        weights if isinstance(weights, float) else weights.T[free],
        rules.earn,
    )

    has_index = request.mapping.index is not None
    decision = Decision(
        index_posterior=index if has_index else None,
        one_draw=drawn.indices[0, free] if has_index else chosen[0].astype(float),
        p_top=chosen.mean(axis=0),
        arms=free,
        history=history,
        time=request.time,
        rng=rng,
    )
    score = learner.advise(decision, options)
    priority = settle(score)[:, None]
    pull = turn.choose(priority)
    columns = {
        "pull": pull[:, 0],
        "p_good": (averaged.weights * averaged.belief).sum(axis=0)[free],
        "index": index.mean(),
        "index_sd": index.upside(),
        "score": score,
        "p_top": decision.p_top,
        "pulls": pulls_per_arm(history)[free],
    }
    if full or rules.earn == "all":
        columns |= _gain_columns(draws[:, free], drawn.belief[:, free], rules.earn)
    columns |= limit_columns(turn, priority, pull)
    if method.prior.reacts_to_pulls and learner.has_model:
        p_good = columns["p_good"]
        warn_if_untried(untried_states(history), np.c_[1 - p_good, p_good], pull[:, 0])
    table = pd.DataFrame(columns, index=pd.Index(arm_labels(history), name="arm")[free])
    return table.iloc[np.lexsort((-priority[:, 0], ~pull[:, 0]))]


def _n_draws(posterior: Posterior, request: Request) -> int:
    if request.mapping.index is None:
        return _OPTIMAL_DRAWS
    cost = posterior.history.n_arms
    if posterior.internal.method.prior.noisy:
        cost = max(cost, len(posterior.history.acted) // _READINGS_PER_ARM_COST)
    return affordable_draws(cost)


class _Evaluated(NamedTuple):
    """At some weighted values of the parameters."""

    belief: Float[np.ndarray, "point arm"]
    indices: Float[np.ndarray, "point arm"]
    """NaN under the optimal policy."""
    weights: Float[Array, "point arm"] | float


def _evaluate(
    points: Arms, weights: Array | float, history: History, request: Request
) -> _Evaluated:
    n_points, n_arms = points.p01.shape
    mapping, shown = request.mapping, request.shown
    at_last_reading = filter_history(points, history).at_last_reading if points.noisy else None
    belief, index = np.full((2, n_points, n_arms), np.nan)

    def fill(arms: slice) -> None:
        filtered = None if at_last_reading is None else at_last_reading[:, arms]
        belief[:, arms] = belief_from(points[:, arms], request.memory.take(arms), 0, filtered)
        if mapping.index:
            ranked = ranked_belief(belief[:, arms], shown[arms], request.turn.rules.earn)
            index[:, arms] = mapping.index(points[:, arms], ranked)

    # A user's policy takes whole systems.
    in_threads(fill, blocks(n_arms, n_arms if mapping.own else CACHE_ENTRIES // n_points))
    return _Evaluated(belief, index, weights)


def _best_average(
    posterior: Posterior, request: Request, drawn: _Evaluated, rng: np.random.Generator
) -> _Evaluated:
    """Under a finite prior, the exact posterior; otherwise the draws.

    A user's policy may look at all the arms, which only joint draws get right.
    """
    method, fit = posterior.internal
    needs_points = method.allows_for_common_shock(request.turn.rules)
    if fit.is_finite and (needs_points or not request.mapping.own):
        history, episode_length = posterior.history, request.turn.rules.episode_length
        points, weights = fit.weighted_points(0, rng)
        points = at_their_start(points, method.prior, history, episode_length)
        return _evaluate(points, weights, history, request)
    return drawn


def _choices_by_draw(
    draws: Arms, drawn: _Evaluated, request: Request
) -> Bool[np.ndarray, "draw arm"]:
    """Which of the free arms the policy would pull, if each draw were the truth."""
    free, turn, n_draws = request.free, request.turn, len(drawn.indices)
    if request.mapping.index is None:
        plans = (request.mapping.plan(draws[i, free], turn.rules) for i in range(n_draws))
        return np.array([plan(int(turn.time), request.memory.take(free)) for plan in plans])
    parts = [
        turn.choose(settle(drawn.indices[block][:, free]).T).T
        for block in blocks(n_draws, _DRAWS_RANKED_AT_ONCE)
    ]
    return np.concatenate(parts)


def _gain_columns(draws: Arms, belief: Floats, earn: str) -> dict[str, Array]:
    gain = pull_gain(draws, belief) if earn == "all" else reads_good(draws, belief)
    low, high = np.quantile(gain, [0.05, 0.95], axis=0)
    return dict(zip(_GAIN_COLUMNS, (gain.mean(axis=0), low, high), strict=True))


def limit_columns(turn: Turn, priority: Array, pull: Array) -> dict[str, Array]:
    assert turn.since is not None
    if n_left_waiting := np.sum(turn.at_longest_wait() & ~pull):
        warnings.warn(
            f"The log leaves more arms at or past max_wait={turn.rules.max_wait} than the budget "
            f"can serve. Those that waited longest go first, and {n_left_waiting:,} must wait on.",
            stacklevel=4,
        )
    on_merit = replace(turn, rules=replace(turn.rules, max_wait=None)).choose(priority)
    limit = np.select([~turn.free(priority), pull & ~on_merit], ["cooldown", "max_wait"], "")
    rested = np.where(turn.since < NEVER_PULLED, turn.since, np.nan)
    return dict(zip(_LIMIT_COLUMNS, (rested[:, 0], limit[:, 0]), strict=True))
