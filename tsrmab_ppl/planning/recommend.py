"""One decision from a posterior: which arms to pull in the next round."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from ..base.arrays import Array, blocks
from ..base.checks import as_finite, as_seed
from ..control.catalogue import learner_named
from ..control.learners import Decision, IndexPosterior, Options
from ..control.settings import SCHEDULE_OPTIONS, checked_options
from ..inference.fitted import AnyPosterior, as_posterior
from ..inference.untried import warn_if_untried
from ..model.history import action_labels, arm_labels, pulls_per_arm, rng_after, round_names
from ..policies.budget import Amount, Budget, gain_for_the_money
from ..policies.mappings import Policy
from ..policies.ranking import settle
from ..policies.tabular_mappings import DEFAULT_POLICY
from .departures import limit_columns, lottery_for, prices_of
from .doubts import warn_of_doubts
from .goal import Evaluation, Occasion
from .reach import lapse_columns, lapsed_readings, latest_readings, rounds_lapsed
from .request import Request, as_request, without_arms

_DRAWS_RANKED_AT_ONCE = 32
_LIMIT_COLUMNS = ["rested", "limit"]


def recommend(
    posterior: AnyPosterior,
    budget: Amount,
    episode_length: int | None = None,
    policy: Policy = DEFAULT_POLICY,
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
    costs: object = None,
    by: object = None,
    lottery: float = 0.0,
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
        costs: Of each action, by name or in order, and perhaps by arm. `budget` is then the most
            that may be spent, and the default policy is "lagrangian".
        by: Each arm's group. `budget` may then be a dict, with one for each group.
        lottery: The share of the budget that goes by lot, so that `evaluate` can tell what pulls
            do. The budget and the limits still hold. `seed` then decides the lot alone.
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

        With costs, `action` names what to do and `cost` what that costs, and there is no `p_top`.
        The index, score and gain are of that action; for an arm that rests, of the `best_action`
        for the money. With `by`, `group` is the arm's.

        With a lottery, `chance` is the arm's probability of `pull`, and `listed` whether it would
        be pulled without the lottery. With several actions, `propensity` is the probability of its
        `action`. `.attrs["lottery_cost"]` is the gain that the lottery is expected to lose, of the
        `.attrs["gain"]` of the list without it. `.attrs["max_wait_cost"]` is that limit's.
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
        costs=costs,
        by=by,
        lottery=lottery,
    )
    checked = options_for_advice(learner, optimism, options)
    warn_of_doubts(history, request.occasion.time, request.occasion.turn.rules.earn)
    return public_columns(advise(posterior, request, checked, seed), request)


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
    pull, *others = request.goal.columns
    if request.occasion.budget.costs is not None:
        others = ["action", "cost", *(name for name in others if name != "p_top"), "best_action"]
    if request.lottery:
        has_several = request.occasion.budget.unit_costs.shape[1] > 2
        others += ["chance", *["propensity"] * has_several, "listed"]
    return table[[pull, *([] if request.groups is None else ["group"]), *others, *of_limits]]


def advise(
    posterior: AnyPosterior, request: Request, options: Options, seed: int, full: bool = False
) -> pd.DataFrame:
    """The table of `recommend` and more. If `full`, it has the gains in any setting."""
    fitted, goal, occasion = posterior.internal, request.goal, request.occasion
    history, earn = fitted.log, occasion.turn.rules.earn
    # Under a lottery the ranking is the same for every seed, so the stated chances are the whole.
    rng = rng_after(history, 0 if request.lottery else as_seed(seed))
    learner = learner_named(request.learner)
    if earn == "all":
        fitted.method.prior.require_reaction()

    has_price = bool(request.lottery) or occasion.turn.rules.max_wait is not None
    evaluated = goal.evaluate(fitted, occasion, learner, rng, full or has_price or earn == "all")
    standing = goal.standing(fitted, evaluated.belief)
    listed_arms = occasion.free
    if standing.is_finished is not None:
        occasion = without_arms(occasion, standing.is_finished)
    free, budget = occasion.free, occasion.budget

    def index_of(arms: np.ndarray) -> IndexPosterior:
        weights = evaluated.weights
        weights = weights if isinstance(weights, float) else weights.T[arms]
        lessons = jax.tree.map(lambda chances: chances[:, arms], evaluated.lessons)
        return IndexPosterior(
            np.moveaxis(np.asarray(evaluated.indices), 0, -1)[arms], weights, earn, lessons
        )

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
    score = np.asarray(learner.advise(decision, options))
    if budget.costs is not None and learner.has_model:
        means, score = _with_rest(index.mean()), _with_rest(score)
        score = budget.tempered(means, score) if learner.needs_index else score
    priority = np.asarray(settle(score))
    actions = listed = budget.choose(occasion.turn, priority[None])[0].astype(int)
    chances = np.eye(history.n_actions)[listed]
    if full or request.lottery:
        chains = fitted.method.prior.family.chains(evaluated.mean, history.n_actions)
        is_lapsed = lapsed_readings(history, chains, standing)
    if request.lottery:
        lapsed_now = is_lapsed(latest_readings(history))[free]
        lottery = lottery_for(request.lottery, occasion, priority, listed, lapsed_now)
        chances = lottery.chances()
        actions = lottery.draw(rng_after(history, as_seed(seed)).spawn(1)[0])
    pull = actions > 0

    if learner.has_model:
        warn_if_untried(goal.untried(fitted), evaluated.belief[free], pull)
        for doubt in filter(None, goal.doubts_on_list(fitted, evaluated.belief, free[pull])):
            warnings.warn(doubt, stacklevel=3)

    labels = pd.Index(arm_labels(history), name="arm")
    of_all_arms = evaluated.columns | standing.columns | {"pulls": pulls_per_arm(history)}
    if request.groups is not None:
        of_all_arms["group"] = request.groups
    if full:
        of_all_arms |= lapse_columns(chains, evaluated.belief, standing.is_lapsed)
        of_all_arms["rounds_lapsed"] = rounds_lapsed(history, is_lapsed, occasion.time)

    def rows_for(arms: np.ndarray, shown: np.ndarray, **more: object) -> pd.DataFrame:
        """`shown` is the action that each arm's row describes."""
        of_arms = index if arms is free else index_of(arms)
        columns = {name: values[arms] for name, values in of_all_arms.items()}
        columns |= {"index": _at(of_arms.mean(), shown), "index_sd": _at(of_arms.upside(), shown)}
        if evaluated.gains is not None:
            gains = _at(
                np.moveaxis(np.asarray(evaluated.gains), 0, -1)[arms], shown, n_axes=2
            ).astype(float)
            low, high = np.quantile(gains, [0.05, 0.95], axis=1)
            columns |= {"gain": gains.mean(axis=1), "gain_low": low, "gain_high": high}
        return pd.DataFrame(columns | {"score": columns["index"]} | more, labels[arms])

    names = np.array(action_labels(history), dtype=object)
    shown, merit, shown_score = _best_actions(budget, actions, score)
    table = rows_for(
        free,
        shown,
        pull=pull,
        action=names[actions],
        best_action=names[shown],
        cost=budget.spent(actions),
        score=shown_score,
        p_top=decision.p_top,
        chance=chances[:, 1:].sum(axis=1).clip(max=1),
        propensity=chances[range(len(free)), actions],
        listed=listed > 0,
        listed_action=names[listed],
        **limit_columns(occasion, priority, listed > 0),
    )
    table = table.iloc[np.lexsort((-np.asarray(settle(merit)), ~pull))]
    if len(finished := np.setdiff1d(listed_arms, free)):
        at_rest = {"pull": False, "action": names[0], "best_action": names[0], "cost": 0.0}
        unranked = {"p_top": 0.0, "limit": "final", "on_merit": False}
        no_lot = {"chance": 0.0, "propensity": 1.0, "listed": False, "listed_action": names[0]}
        last = rows_for(finished, np.ones(len(finished), dtype=int), **at_rest | unranked | no_lot)
        table = pd.concat([table, last])
    table.attrs["round"] = round_names(history, [occasion.time])[0]
    if has_price:
        mean_gains = _with_rest(np.mean(np.asarray(evaluated.gains), axis=0, dtype=float)[free])
        table.attrs |= prices_of(request.lottery, occasion, priority, listed, chances, mean_gains)
    return table


def _with_rest(of_pulls: Array) -> Float[np.ndarray, "arm action"]:
    """Rest gains nothing over itself. With two actions, `of_pulls` may lack their axis."""
    return np.column_stack([np.zeros(len(of_pulls)), of_pulls])


def _at(values: Array, actions: np.ndarray, n_axes: int = 1) -> np.ndarray:
    """Each arm's entry for its action, if there is an axis of those other than rest."""
    values = np.asarray(values)
    return values if values.ndim == n_axes else values[np.arange(len(values)), actions - 1]


def _best_actions(
    budget: Budget, actions: np.ndarray, score: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each arm's action, or if it rests its best for the money; with its merit and its score."""
    if budget.costs is None:
        return np.ones_like(actions), score, score
    if score.ndim == 1:  # A simple rule only ranks the arms.
        return 1 + budget.costs[:, 1:].argmin(axis=1), score, score
    ratios = gain_for_the_money(score, budget.costs)
    shown = np.where(actions, actions, 1 + ratios.argmax(axis=1))
    return shown, _at(ratios, shown), _at(score[:, 1:], shown)


def _choices_by_draw(evaluated: Evaluation, occasion: Occasion) -> Bool[np.ndarray, "draw arm"]:
    """Which of the free arms the policy would pull, if each draw were the truth."""
    if evaluated.planned is not None:
        return evaluated.planned
    if occasion.budget.costs is not None:  # A knapsack for each draw would take too long.
        return np.zeros((1, len(occasion.free)), dtype=bool)
    parts = [
        occasion.budget.choose(
            occasion.turn, settle(evaluated.drawn_indices[block][:, occasion.free])
        )
        for block in blocks(len(evaluated.drawn_indices), _DRAWS_RANKED_AT_ONCE)
    ]
    return np.concatenate(parts) > 0
