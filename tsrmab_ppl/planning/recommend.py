"""One decision from a posterior: which arms to pull in the next round."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool
from numpy.typing import ArrayLike

from ..base.arrays import Array, blocks
from ..base.checks import as_finite, as_seed
from ..control.catalogue import learner_named
from ..control.learners import Decision, IndexPosterior, Options
from ..control.settings import SCHEDULE_OPTIONS, checked_options
from ..inference.fitted import AnyPosterior, as_posterior
from ..inference.untried import warn_if_untried
from ..model.history import arm_labels, pulls_per_arm, rng_after, round_names
from ..policies.limits import NEVER_PULLED, Turn
from ..policies.mappings import Policy
from ..policies.ranking import settle
from .doubts import warn_of_doubts
from .goal import Evaluation, Occasion
from .request import Request, as_request, without_arms

_DRAWS_RANKED_AT_ONCE = 32
_LIMIT_COLUMNS = ["rested", "limit"]


def recommend(
    posterior: AnyPosterior,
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
    rewards: ArrayLike | None = None,
    discount: float = 1.0,
    **options: float | None,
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
        rewards, discount: For tabular arms, as for `tabular.recommend`, which lists their columns.
        options: The learner's own, such as the `horizon` of "knowledge-gradient": the rounds that
            are left, with this one.

    Returns:
        A row for each available arm: `pull`, `p_good` (that it is good now), the posterior mean
        and deviation of its index (`index`, `index_sd`; with `earn="all"`, a robust deviation of
        its positive part), `score`, `p_top` (that the policy would pull it if the parameters were
        known) and its `pulls` so far. With `earn="all"`, `gain` is what a pull adds to P(good) in
        the next round, with the 90% interval `gain_low` to `gain_high`. With limits, `rested`
        counts the rounds since its last pull, and `limit` names the one that bars it or brings it
        forward. `.attrs["round"]` names the round decided.
    """
    method, _, history = as_posterior("posterior", posterior).internal
    request = as_request(
        history,
        method.prior,
        budget,
        episode_length,
        policy,
        learner,
        exclude,
        available,
        earn=earn,
        see=see,
        cooldown=cooldown,
        max_wait=max_wait,
        rewards=rewards,
        discount=discount,
    )
    checked = options_for_advice(learner, optimism, options)
    warn_of_doubts(history, request.occasion.time, request.occasion.turn.rules.earn)
    table = public_columns(advise(posterior, request, checked, seed), request)
    table.attrs["round"] = round_names(history, [request.occasion.time])[0]
    return table


def options_for_advice(name: str, optimism: float, given: Options) -> Options:
    """`optimism` has a default, so it is passed only to a learner that has it."""
    learner = learner_named(name)
    known = [option for option in learner.defaults if option not in SCHEDULE_OPTIONS]
    if unknown := [option for option in given if option not in known]:
        its_own = f"; its options here are {', '.join(known)}" if known else ""
        raise ValueError(
            f"learner {name} has no option {unknown[0]} for one round's advice{its_own}"
        )
    return checked_options(learner, {"optimism": as_finite("optimism", optimism)} | given)


def public_columns(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Of a full table, the columns that `recommend` gives for this request."""
    of_limits = ["limit"] if (table["limit"] == "final").any() else []
    if request.occasion.turn.rules.limited:
        of_limits = _LIMIT_COLUMNS
    return table[[*request.goal.columns, *of_limits]]


def advise(
    posterior: AnyPosterior, request: Request, options: Options, seed: int, full: bool = False
) -> pd.DataFrame:
    """The table of `recommend` and more. If `full`, it has the gains in any setting."""
    fitted, goal, occasion = posterior.internal, request.goal, request.occasion
    history, earn = fitted.log, occasion.turn.rules.earn
    rng = rng_after(history, as_seed(seed))
    learner = learner_named(request.learner)
    if earn == "all":
        fitted.method.prior.require_reaction()

    evaluated = goal.evaluate(fitted, occasion, learner, rng, with_gains=full or earn == "all")
    listed_arms = occasion.free
    if evaluated.is_finished is not None:
        occasion = without_arms(occasion, evaluated.is_finished)
    free, turn = occasion.free, occasion.turn

    def index_of(arms: np.ndarray) -> IndexPosterior:
        weights = evaluated.weights
        weights = weights if isinstance(weights, float) else weights.T[arms]
        lessons = jax.tree.map(lambda chances: chances[:, arms], evaluated.lessons)
        return IndexPosterior(evaluated.indices.T[arms], weights, earn, lessons)

    index = index_of(free)
    has_index = evaluated.planned is None
    chosen = _choices_by_draw(evaluated, occasion)
    decision = Decision(
        index_posterior=index if has_index else None,
        one_draw=evaluated.drawn_indices[0, free] if has_index else chosen[0].astype(float),
        p_top=chosen.mean(axis=0),
        arms=free,
        history=history,
        time=occasion.time,
        rng=rng,
    )
    score = learner.advise(decision, options)
    priority = settle(score)[:, None]
    pull = turn.choose(priority)

    if learner.has_model:
        warn_if_untried(goal.untried(fitted), evaluated.belief[free], pull[:, 0])
        for doubt in filter(None, goal.doubts_on_list(fitted, evaluated.belief, free[pull[:, 0]])):
            warnings.warn(doubt, stacklevel=3)

    labels = pd.Index(arm_labels(history), name="arm")
    of_all_arms = evaluated.columns | {"pulls": pulls_per_arm(history)} | _gain_columns(evaluated)

    def rows_for(arms: np.ndarray, index: IndexPosterior, **more: object) -> pd.DataFrame:
        columns = {name: values[arms] for name, values in of_all_arms.items()}
        columns |= {"index": index.mean(), "index_sd": index.upside()}
        return pd.DataFrame(columns | more, labels[arms])

    limits = _limit_columns(turn, priority, pull)
    table = rows_for(free, index, pull=pull[:, 0], score=score, p_top=decision.p_top, **limits)
    table = table.iloc[np.lexsort((-priority[:, 0], ~pull[:, 0]))]
    if len(finished := np.setdiff1d(listed_arms, free)):
        index = index_of(finished)
        last = rows_for(finished, index, pull=False, score=index.mean(), p_top=0.0, limit="final")
        table = pd.concat([table, last])
    return table


def _choices_by_draw(evaluated: Evaluation, occasion: Occasion) -> Bool[np.ndarray, "draw arm"]:
    """Which of the free arms the policy would pull, if each draw were the truth."""
    if evaluated.planned is not None:
        return evaluated.planned
    parts = [
        occasion.turn.choose(settle(evaluated.drawn_indices[block][:, occasion.free]).T).T
        for block in blocks(len(evaluated.drawn_indices), _DRAWS_RANKED_AT_ONCE)
    ]
    return np.concatenate(parts)


def _gain_columns(evaluated: Evaluation) -> dict[str, Array]:
    if evaluated.gains is None:
        return {}
    low, high = np.quantile(evaluated.gains, [0.05, 0.95], axis=0)
    return {"gain": evaluated.gains.mean(axis=0), "gain_low": low, "gain_high": high}


def _limit_columns(turn: Turn, priority: Array, pull: Array) -> dict[str, Array]:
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
