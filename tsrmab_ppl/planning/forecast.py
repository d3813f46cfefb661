"""What a budget will buy over the rounds after a log: a posterior predictive simulation."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..base.arrays import Array, Ints, blocks, ceil_divide
from ..base.checks import as_count, as_optional_count, as_rng
from ..base.threads import in_threads
from ..inference.fit import affordable_draws
from ..inference.posterior import Posterior, as_posterior
from ..inference.untried import doubt_on_untried, untried_states
from ..model.arms import Arms, DriftingArms, at_present, initial_belief, transposed
from ..model.belief import (
    NO_READING,
    condition,
    filter_round,
    next_belief,
    ranked_belief,
    reads_good,
)
from ..model.drift import shifted
from ..model.forward_filter import belief_after
from ..model.history import History, arm_labels, arm_numbers, round_names, rounds_played
from ..model.memory import encode_memory, shown_reading
from ..policies.limits import NEVER_PULLED, as_available
from ..policies.ranking import settle
from ..policies.rounds import play_round
from ..priors.trend import future_shift
from .doubts import warn_of_doubts
from .request import Request, as_request, at_their_start

FORECAST_POLICIES = ("none", "random", "round-robin", "whittle")
MOST_FORECAST_ROUNDS = 100_000
_MOST_FUTURES = 1000
_MOST_PERIODS = 200
CELLS_AT_ONCE = 2**16
"""Pairs of an arm and a future that one thread simulates together."""


def forecast(
    posterior: Posterior,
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

    Returns:
        A row for each `policy` and `budget`: the total's `mean` and its 90% interval from `low` to
        `high`, and `gain_mean`, `gain_low` and `gain_high` for its gain over "none".
        `.attrs["round"]` names the first round.
    """
    history = as_posterior("posterior", posterior).history
    requests = as_requests(
        history, budget, rounds, episode_length, arms, available, earn, see, cooldown, max_wait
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


def n_futures_for(history: History) -> int:
    return affordable_draws(len(FORECAST_POLICIES) * history.n_arms, _MOST_FUTURES)


def shift_ahead(
    systems: Arms, lead: int, rounds: int, rng: np.random.Generator
) -> Float[np.ndarray, "round future"]:
    """Of the logits in some rounds that start `lead` after the history's last; 0 without drift."""
    if isinstance(systems, DriftingArms):
        return future_shift(systems.drift, lead + rounds, rng)[lead:]
    return np.broadcast_to(0.0, (rounds, len(systems.p01)))


def simulate_futures(
    posterior: Posterior, requests: dict[int, Request], rounds: int, seed: int, draws: int | None
) -> SimulatedFutures:
    history = posterior.history
    rng = as_rng(seed)
    first = next(iter(requests.values()))
    earn = first.turn.rules.earn
    prior, episode_length = posterior.internal.method.prior, first.turn.rules.episode_length
    if earn == "all":
        prior.require_reaction()
    n_futures = as_optional_count("draws", draws, least=2) or n_futures_for(history)
    drawn = posterior.internal.fit.sample(n_futures, rng)
    shift = shift_ahead(drawn, first.time - (rounds_played(history) - 1), rounds, rng)
    systems = at_their_start(at_present(drawn), prior, history, episode_length, rng)
    assumed = at_their_start(posterior.mean(), prior, history, episode_length)
    warn_of_doubts(history, first.time, earn)
    if prior.reacts_to_pulls and (untried := untried_states(history)):
        warnings.warn(doubt_on_untried(untried, "The gains of this forecast"), stacklevel=3)
    true_belief = belief_after(systems, history, first.memory)
    assumed_belief = belief_after(assumed, history, first.memory)
    period_length = ceil_divide(rounds, _MOST_PERIODS)

    def rewards_in(job: tuple[slice, int]) -> Float[np.ndarray, "policy budget period future"]:
        block, seed = job
        beliefs = true_belief[block], assumed_belief
        futures = _Futures(systems[block], shift[:, block], assumed, *beliefs, period_length, seed)
        rows = [[futures.rewards("none", first)] * len(requests)]
        for policy in FORECAST_POLICIES[1:]:
            rows.append([futures.rewards(policy, request) for request in requests.values()])
        return np.array(rows)

    parts = list(blocks(n_futures, CELLS_AT_ONCE // history.n_arms))
    jobs = zip(parts, rng.integers(2**63, size=len(parts)), strict=True)
    return SimulatedFutures(
        np.concatenate(in_threads(rewards_in, jobs), axis=-1),
        first.time + np.r_[0:rounds:period_length, rounds],
        list(requests),
        round_names(history, [first.time])[0],
    )


def as_requests(
    history: History,
    budget: int | Sequence[int],
    rounds: int,
    episode_length: int | None,
    arms: Sequence[object] | None,
    available: object,
    earn: str,
    see: str,
    cooldown: int = 0,
    max_wait: int | None = None,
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
            n_pulls,
            episode_length,
            "whittle",
            "bayes-ucb",
            exclude=(),
            available=takes_part,
            noisy=False,
            earn=earn,
            see=see,
            cooldown=cooldown,
            max_wait=max_wait,
        )
        if mask is not None:  # A turn finds its row by its own time, which does not start at 0.
            by_time = np.roll(mask[:, request.free], int(request.turn.time), axis=0)
            request = request._replace(turn=replace(request.turn, available=by_time))
        requests[n_pulls] = request
    return requests


@dataclass(frozen=True)
class _Futures:
    """Some drawn systems. Every policy meets the same random numbers in them."""

    systems: Arms
    shift: Float[np.ndarray, "round future"]
    assumed: Arms
    true_belief: Float[Array, "future arm"]
    """P(good) in the first round, under each system."""
    assumed_belief: Float[Array, " arm"]
    period_length: int
    seed: int

    def rewards(self, policy: str, request: Request) -> Float[np.ndarray, "period future"]:
        """Arrays in here are by (arm, future)."""
        free, turn, rules = request.free, request.turn, request.turn.rules
        present = transposed(self.systems[:, free])
        assumed = self.assumed[free, None]
        index = request.mapping.require_index(policy)
        nature = np.random.default_rng([self.seed, 0])
        lots = np.random.default_rng([self.seed, 1])
        p_good = self.true_belief[:, free].T
        belief = self.assumed_belief[free, None]
        memory_code = encode_memory(request.memory.ignoring_pulls())[free, None]
        assert turn.since is not None and turn.waited is not None
        # An arm that was never pulled is ahead of all that were.
        rested = np.where(turn.since < NEVER_PULLED, turn.since, NEVER_PULLED + turn.waited)
        rested = np.broadcast_to(rested, p_good.shape).astype(float)
        totals = np.zeros((ceil_divide(len(self.shift), self.period_length), p_good.shape[1]))

        def uniform(rng: np.random.Generator) -> np.ndarray:
            return rng.random(p_good.shape[::-1]).T

        def priority_of(known: Ints) -> Array:
            if policy == "none":
                return np.zeros(p_good.shape, dtype=bool)
            if policy == "random":
                return uniform(lots)
            if policy == "round-robin":
                return rested
            informed = condition(assumed, belief, reading)[0] if rules.see == "all" else belief
            ranked = ranked_belief(informed, shown_reading(known), rules.earn)
            return np.broadcast_to(settle(index(assumed, ranked)), p_good.shape)

        for t, shift in enumerate(self.shift):
            truth = shifted(present, shift) if shift.any() else present
            state = uniform(nature) < p_good
            drawn = uniform(nature) < reads_good(truth, state) if truth.noisy else state
            # A reading that the log has for the first round stands, and is in the beliefs already.
            logged = shown_reading(memory_code)
            reading = np.where(logged == NO_READING, drawn, NO_READING)
            payoff = state if rules.earn == "all" else np.maximum(logged, reading)
            played = play_round(memory_code, turn, reading, payoff, priority_of)
            totals[t // self.period_length] += played.reward.sum(axis=0)
            memory_code, turn = played.next_memory_code, played.next_turn
            rested = np.where(played.pulled, 0, rested + 1)
            if turn.round == 0:
                p_good = initial_belief(truth)
                belief = initial_belief(assumed)
            else:
                p_good = next_belief(truth, state, played.pulled)
                belief = filter_round(assumed, belief, played.reading, played.pulled)[0]
        return totals
