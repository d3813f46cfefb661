"""What a budget will buy over the rounds after a log: a posterior predictive simulation."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..base.arrays import Array, blocks, ceil_divide
from ..base.checks import as_count, as_optional_count, as_rng
from ..base.threads import in_threads
from ..inference.fit import affordable_draws
from ..inference.fitted import AnyPosterior, as_posterior
from ..inference.untried import doubt_on_untried
from ..model.arms import (
    Arms,
    DriftingArms,
    Parameters,
    at_present,
    of_some_arms,
    shape_of,
)
from ..model.chains import NO_READING
from ..model.drift import shifted
from ..model.family import Family
from ..model.history import History, arm_labels, arm_numbers, round_names, rounds_played
from ..policies.limits import NEVER_PULLED, as_available
from ..policies.ranking import settle
from ..priors.checked import CheckedPrior
from ..priors.trend import future_shift
from .doubts import warn_of_doubts
from .goal import Goal, Occasion, Ranker, at_their_start
from .request import Request, as_request

FORECAST_POLICIES = ("none", "random", "round-robin", "whittle")
MOST_FORECAST_ROUNDS = 100_000
_MOST_FUTURES = 1000
_MOST_PERIODS = 200
CELLS_AT_ONCE = 2**16
"""Pairs of an arm and a future that one thread simulates together."""


def forecast(
    posterior: AnyPosterior,
    budget: int | Sequence[int],
    rounds: int,
    episode_length: int | None = None,
    seed: int = 0,
    *,
    draws: int | None = None,
    arms: Sequence[object] | None = None,
    earn: str = "pulled",
    see: str = "pulled",
    available: ArrayLike | None = None,
    cooldown: int = 0,
    max_wait: int | None = None,
    rewards: ArrayLike | None = None,
) -> pd.DataFrame:
    """The total reward over the next `rounds`, for one budget or several, under four policies.

    Each simulated future draws a system from the posterior, and starts in the round for which
    `recommend` would advise. "whittle" ranks by the index at the posterior mean and at what it has
    seen since. It never knows the drawn system, and learns no more about the parameters.
    "round-robin" pulls the arms that have rested longest, and "none" pulls no arm. With drift, each
    future also draws how the trend goes on.

    Args:
        draws: The number of futures: 1,000 by default, or down to 100 for very many arms.
        arms: The arms that take part, by name or number; by default all. Others earn nothing.
        available: A mask by arm, or by round and arm. An arm that is not available still earns.
        episode_length, earn, see, cooldown, max_wait: As for `recommend`.
        rewards: For tabular arms, which earn by these and are all read in every round.

    Returns:
        A row for each `policy` and `budget`: the total's `mean` and its 90% interval from `low` to
        `high`, and `gain_mean`, `gain_low` and `gain_high` for its gain over "none".
        `.attrs["round"]` names the first round.
    """
    method, _, history = as_posterior("posterior", posterior).internal
    rules = {"earn": earn, "see": see, "cooldown": cooldown, "max_wait": max_wait}
    requests = as_requests(
        history,
        method.prior,
        budget,
        rounds,
        episode_length,
        arms,
        available,
        rewards=rewards,
        **rules,
    )
    return simulate_futures(posterior, requests, rounds, seed, draws).table()


class SimulatedFutures(NamedTuple):
    rewards: Float[np.ndarray, "policy budget period future"]
    """Summed over each period: a round, or in a long forecast, several."""
    period_edges: Int[np.ndarray, " edge"]
    """The time at which each period starts, and then the time after the last."""
    budgets: list[int]
    first_round: str

    def table(self) -> pd.DataFrame:
        """As `forecast` returns it."""
        totals = self.rewards.sum(axis=2)
        columns = {}
        for prefix, values in (("", totals), ("gain_", totals - totals[0])):
            low, high = np.quantile(values, [0.05, 0.95], axis=-1)
            columns[f"{prefix}mean"] = values.mean(axis=-1).ravel()
            columns[f"{prefix}low"] = low.ravel()
            columns[f"{prefix}high"] = high.ravel()
        levels = [FORECAST_POLICIES, self.budgets]
        table = pd.DataFrame(
            columns, pd.MultiIndex.from_product(levels, names=["policy", "budget"])
        )
        table.attrs["round"] = self.first_round
        return table


def n_futures_for(prior: CheckedPrior) -> int:
    return affordable_draws(max(len(FORECAST_POLICIES) * prior.n_arms, prior.size), _MOST_FUTURES)


def shift_ahead(
    systems: Parameters, lead: int, rounds: int, rng: np.random.Generator
) -> Float[np.ndarray, "round future"]:
    """Of the logits in some rounds that start `lead` after the history's last; 0 without drift."""
    if isinstance(systems, DriftingArms):
        return future_shift(systems.drift, lead + rounds, rng)[lead:]
    return np.broadcast_to(0.0, (rounds, shape_of(systems)[0]))


def with_shift(systems: Parameters, shift: Float[np.ndarray, " future"]) -> Parameters:
    """Systems by (future, arm), in a round of `shift_ahead`."""
    has_shift = isinstance(systems, Arms) and shift.any()
    return shifted(cast(Arms, systems), shift[:, None]) if has_shift else systems


def simulate_futures(
    posterior: AnyPosterior, requests: dict[int, Request], rounds: int, seed: int, draws: int | None
) -> SimulatedFutures:
    method, fit, history = fitted = posterior.internal
    prior, rng = method.prior, as_rng(seed)
    first = next(iter(requests.values()))
    occasion, rules = first.occasion, first.occasion.turn.rules
    if rules.earn == "all":
        prior.require_reaction()
    warn_of_doubts(history, occasion.time, rules.earn)
    if untried := first.goal.untried(fitted):
        warnings.warn(doubt_on_untried(untried, "The gains of this forecast"), stacklevel=3)

    n_futures = as_optional_count("draws", draws, least=2) or n_futures_for(prior)
    drawn = fit.sample(n_futures, rng)
    shift = shift_ahead(drawn, occasion.time - (rounds_played(history) - 1), rounds, rng)
    systems = at_their_start(at_present(drawn), prior, history, rules.episode_length, rng)
    assumed = at_their_start(fit.mean(), prior, history, rules.episode_length)
    when = history, occasion.episode, int(occasion.turn.time)
    true_belief = prior.family.belief_in_round(systems, *when)[:, occasion.free]
    assumed_belief = prior.family.belief_in_round(assumed, *when)[occasion.free]
    systems, assumed = of_some_arms(systems, occasion.free), of_some_arms(assumed, occasion.free)
    goal = first.goal.for_arms(occasion.free)
    planner = _Planner(prior.family, goal, goal.ranker(assumed), assumed, assumed_belief)
    period_length = ceil_divide(rounds, _MOST_PERIODS)

    def rewards_in(job: tuple[slice, int]) -> Float[np.ndarray, "policy budget period future"]:
        block, seed = job
        futures = _Futures(
            planner, systems[block], shift[:, block], true_belief[block], period_length, seed
        )
        rows = [[futures.rewards("none", occasion)] * len(requests)]
        for policy in FORECAST_POLICIES[1:]:
            rows.append(
                [futures.rewards(policy, request.occasion) for request in requests.values()]
            )
        return np.array(rows)

    parts = list(blocks(n_futures, CELLS_AT_ONCE // history.n_arms))
    jobs = zip(parts, rng.integers(2**63, size=len(parts)), strict=True)
    return SimulatedFutures(
        np.concatenate(in_threads(rewards_in, jobs), axis=-1),
        occasion.time + np.r_[0:rounds:period_length, rounds],
        list(requests),
        round_names(history, [occasion.time])[0],
    )


def as_requests(
    history: History,
    prior: CheckedPrior,
    budget: int | Sequence[int],
    rounds: int,
    episode_length: int | None,
    arms: Sequence[object] | None,
    available: object,
    **options: Any,  # noqa: ANN401  # Those of `as_request`.
) -> dict[int, Request]:
    """A checked request for each budget, in ascending order."""
    if as_count("rounds", rounds) > MOST_FORECAST_ROUNDS:
        raise ValueError(f"rounds must be at most {MOST_FORECAST_ROUNDS:,}, not {rounds:,}")
    budgets = sorted({as_count("budget", value) for value in np.ravel(np.array(budget, object))})
    if not budgets:
        raise ValueError("budget is empty; give one, or a list of them")
    takes_part = (
        None if arms is None else np.isin(range(history.n_arms), arm_numbers(history, arms))
    )
    mask = as_available(available, arm_labels(history), rounds)
    requests = {}
    for n_pulls in budgets:
        request = as_request(
            history,
            prior,
            n_pulls,
            episode_length,
            "whittle",
            "bayes-ucb",
            (),
            takes_part,
            **options,
        )
        if mask is not None:  # A turn finds its row by its own time, which does not start at 0.
            free, turn = request.occasion.free, request.occasion.turn
            turn = replace(turn, available=np.roll(mask[:, free], int(turn.time), axis=0))
            request = request._replace(occasion=request.occasion._replace(turn=turn))
        requests[n_pulls] = request
    return requests


class _Planner(NamedTuple):
    """What the policy "whittle" knows as the forecast starts, of the arms that take part."""

    family: Family
    goal: Goal
    ranker: Ranker
    assumed: Parameters
    belief: Array


@dataclass(frozen=True)
class _Futures:
    """Some drawn systems. Every policy meets the same random numbers in them."""

    planner: _Planner
    systems: Parameters
    shift: Float[np.ndarray, "round future"]
    true_belief: Array
    """In the first round, under each system."""
    period_length: int
    seed: int

    def rewards(self, policy: str, occasion: Occasion) -> Float[np.ndarray, "period future"]:
        """Arrays in here are by (future, arm). Each round is see, choose, earn, move."""
        family, goal, index, assumed, belief = self.planner
        turn, sees_all = occasion.turn, occasion.turn.rules.see == "all"
        shape = shape_of(self.systems)
        nature = np.random.default_rng([self.seed, 0])
        lots = np.random.default_rng([self.seed, 1])

        true_belief = self.true_belief
        # A reading that the log has for the first round stands, and is in the beliefs already.
        logged = occasion.shown[occasion.free]
        assert turn.since is not None and turn.waited is not None
        # An arm that was never pulled is ahead of all that were.
        rested = np.where(turn.since < NEVER_PULLED, turn.since, NEVER_PULLED + turn.waited)
        rested = np.broadcast_to(rested.T, shape).astype(float)
        totals = np.zeros((ceil_divide(len(self.shift), self.period_length), shape[0]))

        for t, shift in enumerate(self.shift):
            truth = with_shift(self.systems, shift)
            state, drawn = family.draw(truth, true_belief, nature)
            news = np.where(logged == NO_READING, drawn, NO_READING)
            reading = np.maximum(logged, news)

            priority: Array
            if policy == "whittle":
                if sees_all:
                    belief, _ = family.update(assumed, belief, news)
                priority = settle(index(belief, reading if sees_all else logged))
            elif policy == "random":
                priority = lots.random(shape)
            else:
                priority = rested if policy == "round-robin" else np.zeros(shape, dtype=bool)
            pulled = turn.choose(np.broadcast_to(priority, shape).T).T

            totals[t // self.period_length] += goal.reward(state, reading, pulled).sum(axis=1)

            turn = turn.after(pulled.T)
            logged = np.full_like(logged, NO_READING)
            rested = np.where(pulled, 0, rested + 1)
            true_belief = family.moves_from(truth, state, pulled)
            if policy == "whittle":
                if not sees_all:
                    belief, _ = family.update(assumed, belief, np.where(pulled, news, NO_READING))
                belief = family.advance(assumed, belief, pulled)
            if turn.round == 0:
                true_belief = family.restart(truth, true_belief)
                belief = family.restart(assumed, belief)
        return totals
