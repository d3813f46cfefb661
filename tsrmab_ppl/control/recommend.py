"""One decision from a posterior: which arms to pull in the next round."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..inference import luck
from ..inference.fit import draws_for
from ..inference.posterior import Posterior, as_posterior
from ..inference.weighing import normalised
from ..model.arms import Arms
from ..model.arrays import Array, Floats, blocks, in_threads
from ..model.belief import Memory, belief, pull_gain, ranked_belief, reads_good
from ..model.checks import as_choice, as_count, as_finite, as_optional_count, as_seed, counted
from ..model.counts import cell_of, reading_in
from ..model.filter import filtered
from ..model.gaps import memory_to_decide
from ..model.history import (
    History,
    arm_numbers,
    before,
    labels,
    pulls_per_arm,
    rng_after,
    round_names,
)
from ..model.rules import Rules
from ..policies.limits import NOT_YET, Turn, as_available, waits_after
from ..policies.mappings import Mapping, Policy, as_mapping
from ..policies.ranking import settle
from .doubts import warn_of_doubts
from .learners import LEARNERS, mean_and_sd
from .simple import SIMPLE_RULES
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
    available: Any = None,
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
        and deviation of its index (`index`, `index_sd`), `score`, `p_top` (that the policy would
        pull it if the parameters were known) and its `pulls` so far. With `earn="all"`, `gain` is
        what a pull adds to P(good) in the next round, with the 90% interval `gain_low` to
        `gain_high`. With limits, `rested` counts the rounds since its last pull, and `limit` names
        the one that bars it or brings it forward. `.attrs["round"]` names the round decided.
    """
    history = as_posterior("posterior", posterior).history
    setting = {"earn": earn, "see": see, "cooldown": cooldown, "max_wait": max_wait}
    noisy = posterior.internal.method.model.noisy
    request = as_request(
        history, budget, episode_length, policy, learner, exclude, available, noisy, **setting
    )
    warn_of_doubts(history, request.time, earn)
    table = shown(advise(posterior, request, optimism, seed), request)
    table.attrs["round"] = round_names(history, [request.time])[0]
    return table


class Request(NamedTuple):
    """A checked request for advice."""

    learner: str
    mapping: Mapping
    memory: Memory
    """Of all the arms."""
    free: Array
    """The numbers of the available arms."""
    turn: Turn
    """For the available arms alone. It always has their waits."""
    time: int
    """The round to be decided, counted through all episodes."""


def as_request(
    history: History,
    budget: int,
    length: int | None,
    policy: Policy,
    learner: str,
    exclude: Sequence[Any],
    available: Any,
    noisy: bool,
    **setting: Any,
) -> Request:
    """This needs no fit, so it can run before one."""
    check_episode_length(history, as_optional_count("episode_length", length))
    as_choice("learner", learner, LEARNERS)
    free = np.setdiff1d(np.arange(history.n_arms), arm_numbers(history, exclude))
    if as_count("budget", budget) > len(free) and available is None:
        raise ValueError(f"budget is {budget}, but only {counted(len(free), 'arm')} can be pulled")
    if available is not None:
        free = free[as_available(available, labels(history))[0, free]]
    if not len(free):
        warnings.warn("No arm is available, so none is chosen.", stacklevel=3)
    rules = Rules(max(len(free), 1), max(min(budget, len(free)), 1), length, **setting)
    whole = Rules(history.n_arms, 1, length, rules.earn, rules.see)
    round_, memory = memory_to_decide(history, length)
    since, waited = (x[free, None] for x in waits_after(history, rules, round_))
    turn = Turn(rules, round_, None, since, waited)
    time = (history.shape[0] - (round_ > 0)) * history.shape[1] + round_
    return Request(
        learner,
        as_mapping(policy, whole if callable(policy) else rules, noisy=noisy),
        memory,
        free,
        turn,
        time,
    )


def advise(
    posterior: Posterior, request: Request, optimism: float, seed: int, full: bool = False
) -> pd.DataFrame:
    """The table of `recommend` and more. If `full`, it has the gains in any setting."""
    history, (method, fit) = posterior.history, posterior.internal
    (learner, mapping, memory, free, turn, _), rules = request, request.turn.rules
    rng, optimism = rng_after(history, as_seed(seed)), as_finite("optimism", optimism)
    if rules.earn == "all":
        method.model.require_reaction()

    n = draws_for(max(history.n_arms, len(history.acted) // 5 * method.model.noisy))
    draws = fit.sample(n if mapping.index else _OPTIMAL_DRAWS, rng)
    good, index = _evaluate(draws, history, request)
    more = _gains(draws, good, rules.earn) if full or rules.earn == "all" else {}
    if mapping.index:
        chosen = np.concatenate(
            [turn.choose(settle(index[some][:, free]).T).T for some in blocks(len(index), 32)]
        )
    else:
        plans = (mapping.plan(draws[i, free], rules) for i in range(len(good)))
        chosen = np.array([plan(turn.time, memory.take(free)) for plan in plans])
    drawn = index[0, free] if mapping.index else chosen[0]

    weights: Array = np.full((len(good), 1), 1 / len(good))
    if fit.finite and (not mapping.function or method.discounts_luck(rules)):
        points, weights = fit.support(0, rng)
        good, index = _evaluate(points, history, request)
    p_good = (weights * good).sum(axis=0)[free]
    if learner == "bayes-ucb" and method.discounts_luck(rules) and (prior := method.model.support):
        weights = normalised(luck.weigh(prior.points, prior.log_prior, history)[0]).T
    mean, sd = (moment[free] for moment in mean_and_sd(index, weights, rules.earn))
    hopeful = mean + optimism * sd if mapping.index else chosen.mean(axis=0)
    scores = {"bayes-ucb": hopeful, "thompson": 1.0 * drawn, "random": rng.random(len(free))}
    if rule := SIMPLE_RULES.get(learner):
        uniform = rng.random((history.n_arms, 1))
        scores[learner] = rule.draw(
            rule.start(before(history, request.time), 1), None, uniform
        ).weights[free, 0]
    rank = settle(scores[learner])[:, None]
    table = {
        "pull": turn.choose(rank)[:, 0],
        "p_good": p_good,
        "index": mean,
        "index_sd": sd,
        "score": scores[learner],
        "p_top": chosen.mean(axis=0),
        "pulls": pulls_per_arm(history)[free],
        **{name: x[free] for name, x in more.items()},
    }
    table |= _limits(turn, rank)
    names = pd.Index(labels(history), name="arm")[free]
    return pd.DataFrame(table, index=names).iloc[np.lexsort((-rank[:, 0], ~table["pull"]))]


def shown(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Of a full table, the columns that `recommend` gives for this request."""
    rules = request.turn.rules
    gains = ["gain", "gain_low", "gain_high"] * (rules.earn != "all")
    return table.drop(columns=gains + ["rested", "limit"] * (not rules.limited), errors="ignore")


def _gains(draws: Arms, good: Floats, earn: str) -> dict[str, Floats]:
    gain = pull_gain(draws, good) if earn == "all" else reads_good(draws, good)
    low, high = np.quantile(gain, [0.05, 0.95], axis=0)
    return {"gain": gain.mean(axis=0), "gain_low": low, "gain_high": high}


def _limits(turn: Turn, rank: Array) -> dict[str, Array]:
    pulled, longest = turn.choose(rank), turn.rules.max_wait
    if longest is not None and (late := np.sum((turn.waited >= longest) & ~pulled)):
        warnings.warn(
            f"The log leaves more arms at or past max_wait={longest} than the budget can serve. "
            f"Those that waited longest go first, and {late:,} must wait on.",
            stacklevel=4,
        )
    by_score = replace(turn, rules=replace(turn.rules, max_wait=None)).choose(rank)
    limit = np.select([~turn.free(rank), pulled & ~by_score], ["cooldown", "max_wait"], "")
    return {
        "rested": np.where(turn.since < NOT_YET, turn.since, np.nan)[:, 0],
        "limit": limit[:, 0],
    }


def _evaluate(points: Arms, history: History, request: Request) -> tuple[Floats, Floats]:
    """The belief and the index at each point. Built-in indices go in blocks that fit the cache."""
    (n, n_arms), mapping, memory = points.p01.shape, request.mapping, request.memory
    found = filtered(points, history)[1] if points.noisy else None
    shown, earn = reading_in(cell_of(memory.folded())), request.turn.rules.earn
    good, index = np.full((2, n, n_arms), np.nan)

    def fill(arms: slice) -> None:
        good[:, arms] = belief(
            points[:, arms], memory.take(arms), 0, None if found is None else found[:, arms]
        )
        if mapping.index:
            ranked = ranked_belief(good[:, arms], shown[arms], earn)
            index[:, arms] = mapping.index(points[:, arms], ranked)

    in_threads(fill, blocks(n_arms, n_arms if mapping.function else 2**15 // n))
    return good, index
