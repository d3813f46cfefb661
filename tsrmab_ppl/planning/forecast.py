"""What a budget will buy over the rounds after a log: a posterior predictive simulation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..base.arrays import ceil_divide, stacked
from ..base.checks import as_count, as_optional_count, as_rng
from ..base.threads import in_threads
from ..inference.fitted import AnyPosterior, as_posterior
from ..model.history import (
    History,
    action_labels,
    arm_labels,
    arm_numbers,
    round_names,
)
from ..policies.budget import Amount, Budget
from ..policies.limits import as_available
from ..policies.tabular_mappings import DEFAULT_POLICY
from ..priors.checked import CheckedPrior
from .futures import Futures, Planner, draw_futures, n_futures_for, planners_for
from .request import Request, as_request

FORECAST_POLICIES = ("none", "random", "round-robin", "whittle", "lapsed")
MOST_FORECAST_ROUNDS = 100_000
_MOST_PERIODS = 200
_MARGIN = 0.1


def forecast(
    posterior: AnyPosterior,
    budget: Amount | Sequence[Amount],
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
    costs: object = None,
    by: object = None,
    lottery: float = 0.0,
) -> pd.DataFrame:
    """The total reward over the next `rounds`, for one budget or several, under five policies.

    Each simulated future draws a system from the posterior, and starts in the round for which
    `recommend` would advise. "whittle" ranks by the index at the posterior mean and at what it has
    seen since. It never knows the drawn system, and learns no more about the parameters.
    "lapsed" pulls at random among the arms that were last read bad, or short of the best state, and
    no others. "round-robin" pulls the arms that have rested longest, and "none" pulls no arm. With
    drift, each future also draws how the trend goes on.

    Args:
        draws: The number of futures: 1,000 by default, or down to 100 for very many arms.
        arms: The arms that take part, by name or number; by default all. Others earn nothing.
        available: A mask by arm, or by round and arm. An arm that is not available still earns.
        episode_length, earn, see, cooldown, max_wait: As for `recommend`.
        rewards: For tabular arms, which earn by these and are all read in every round.
        costs, by: As for `recommend`. With costs the list's policy is "lagrangian", "random" and
            "lapsed" take random actions, and "round-robin" the cheapest. Budgets by group go by
            their total.
        lottery: As for `recommend`. It applies to the list alone.

    Returns:
        A row for each `policy` and `budget`: the total's `mean` and its 90% interval from `low` to
        `high`, and `gain_mean`, `gain_low` and `gain_high` for its gain over "none".
        With costs, `spent` and `n_<action>` are means a round, and `one_more` is the total gain
        from one more unit of budget in each round. `.attrs["round"]` names the first round.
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
        costs=costs,
        by=by,
        lottery=lottery,
        **rules,
    )
    return simulate_futures(posterior, requests, rounds, seed, draws).table()


class SimulatedFutures(NamedTuple):
    rewards: Float[np.ndarray, "policy budget period future"]
    """Summed over each period: a round, or in a long forecast, several."""
    period_edges: Int[np.ndarray, " edge"]
    """The time at which each period starts, and then the time after the last."""
    budgets: list[float]
    first_round: str
    of_costs: dict[str, Float[np.ndarray, "policy budget"]]
    """The columns that only costs have."""

    @property
    def policies(self) -> tuple[str, ...]:
        return tuple(self.list_name if x == "whittle" else x for x in FORECAST_POLICIES)

    @property
    def list_name(self) -> str:
        return "lagrangian" if self.of_costs else "whittle"

    def lead_of(self, policy: str, other: str) -> Float[np.ndarray, "budget future"]:
        """One total less another."""
        totals = dict(zip(FORECAST_POLICIES, self.rewards.sum(axis=2), strict=True))
        return totals[policy] - totals[other]

    def leads_over_lapsed(self) -> dict[float, tuple[float, float, float]]:
        """The list's at each budget, with its 90% interval."""
        leads = self.lead_of("whittle", "lapsed")
        rows = zip(leads.mean(axis=1), *np.quantile(leads, [0.05, 0.95], axis=1), strict=True)
        return dict(zip(self.budgets, rows, strict=True))

    def table(self) -> pd.DataFrame:
        """As `forecast` returns it."""
        totals = self.rewards.sum(axis=2)
        columns = {}
        for prefix, values in (("", totals), ("gain_", totals - totals[0])):
            low, high = np.quantile(values, [0.05, 0.95], axis=-1)
            columns[f"{prefix}mean"] = values.mean(axis=-1).ravel()
            columns[f"{prefix}low"] = low.ravel()
            columns[f"{prefix}high"] = high.ravel()
        columns |= {name: values.ravel() for name, values in self.of_costs.items()}
        levels = [self.policies, self.budgets]
        table = pd.DataFrame(
            columns, pd.MultiIndex.from_product(levels, names=["policy", "budget"])
        )
        table.attrs["round"] = self.first_round
        return table


def simulate_futures(
    posterior: AnyPosterior,
    requests: dict[float, Request],
    rounds: int,
    seed: int,
    draws: int | None,
) -> SimulatedFutures:
    method, _, history = fitted = posterior.internal
    first = next(iter(requests.values()))
    occasion = first.occasion
    n_futures = as_optional_count("draws", draws, least=2) or n_futures_for(method.prior)
    by_block = draw_futures(fitted, first, rounds, n_futures, as_rng(seed))

    period_length = ceil_divide(rounds, _MOST_PERIODS)
    occasions = [request.occasion for request in requests.values()]
    costs = occasion.budget.costs
    steps = [] if costs is None else [_budget_step(each.budget) for each in occasions]
    occasions += [
        each._replace(budget=each.budget.scaled(1 + step / each.budget.total))
        for each, step in zip(occasions, steps, strict=False)
    ]
    planners = planners_for(fitted, first, occasions)

    def play_some(futures: Futures) -> _Played:
        """By (policy, occasion) first."""
        totals_of = partial(_totals, futures, period_length)
        rows = [[totals_of("none", planners[0])] * len(planners)]
        rows += [[totals_of(policy, x) for x in planners] for policy in FORECAST_POLICIES[1:]]
        return stacked([stacked(row) for row in rows])

    played = _Played(
        *(np.concatenate(x, axis=-1) for x in zip(*in_threads(play_some, by_block), strict=True))
    )
    asked = slice(len(requests))
    of_costs = {}
    if costs is not None:
        totals = played.rewards.sum(axis=2).mean(axis=-1)
        counts = played.n_actions[:, asked].mean(axis=-1) / rounds
        of_costs = {
            "spent": played.spent[:, asked].mean(axis=-1) / rounds,
            **{f"n_{name}": counts[..., a] for a, name in enumerate(action_labels(history)) if a},
            "one_more": (totals[:, len(requests) :] - totals[:, asked]) / steps,
        }
    return SimulatedFutures(
        played.rewards[:, asked],
        occasion.time + np.r_[0:rounds:period_length, rounds],
        list(requests),
        round_names(history, [occasion.time])[0],
        of_costs,
    )


def _budget_step(budget: Budget) -> float:
    """Over which the gain from one more unit is averaged. Each group can then afford more."""
    assert budget.costs is not None
    return max(_MARGIN * budget.total, len(budget.shares) * budget.costs.max(initial=0), 1e-9)


def as_requests(
    history: History,
    prior: CheckedPrior,
    budget: Amount | Sequence[Amount],
    rounds: int,
    episode_length: int | None,
    arms: Sequence[object] | None,
    available: object,
    **options: Any,  # noqa: ANN401  # Those of `as_request`.
) -> dict[float, Request]:
    """A checked request for each budget, in ascending order."""
    if as_count("rounds", rounds) > MOST_FORECAST_ROUNDS:
        raise ValueError(f"rounds must be at most {MOST_FORECAST_ROUNDS:,}, not {rounds:,}")
    has_groups = isinstance(budget, pd.Series) and options.get("by") is not None
    is_by_group = has_groups or isinstance(budget, Mapping)
    budgets: list[Any] = [budget] if is_by_group else list(np.ravel(np.array(budget, object)))
    if not budgets:
        raise ValueError("budget is empty; give one, or a list of them")
    takes_part = (
        None if arms is None else np.isin(range(history.n_arms), arm_numbers(history, arms))
    )
    mask = as_available(available, arm_labels(history), rounds)
    requests = {}
    for amount in budgets:
        request = as_request(
            history,
            prior,
            amount,
            episode_length,
            DEFAULT_POLICY,
            "bayes-ucb",
            (),
            takes_part,
            **options,
        )
        if mask is not None:  # A turn finds its row by its own time, which does not start at 0.
            free, turn = request.occasion.free, request.occasion.turn
            turn = replace(turn, available=np.roll(mask[:, free], int(turn.time), axis=0))
            request = request._replace(occasion=request.occasion._replace(turn=turn))
        total = request.occasion.budget.total
        if total in requests and isinstance(amount, Mapping):
            raise ValueError(f"two budgets by group have the total {total:g}; forecast each alone")
        requests[total] = request
    return dict(sorted(requests.items(), key=itemgetter(0)))


class _Played(NamedTuple):
    rewards: Float[np.ndarray, "period future"]
    n_actions: Float[np.ndarray, "action future"]
    spent: Float[np.ndarray, " future"]
    """These two are counted only where there are costs."""


def _totals(futures: Futures, period_length: int, policy: str, planner: Planner) -> _Played:
    budget = planner.occasion.budget
    n_rounds, n_futures = futures.shift.shape
    rewards = np.zeros((ceil_divide(n_rounds, period_length), n_futures))
    actions = np.arange(0 if budget.costs is None else budget.costs.shape[1])
    n_actions, spent = np.zeros((len(actions), n_futures)), np.zeros(n_futures)
    for t, played in enumerate(futures.play(policy, planner)):
        earned = planner.goal.reward(played.state, played.reading, played.actions)
        rewards[t // period_length] += earned.sum(axis=1)
        if budget.costs is not None:
            n_actions += (played.actions == actions[:, None, None]).sum(axis=-1)
            spent += budget.spent(np.asarray(played.actions, int)).sum(axis=-1)
    return _Played(rewards, n_actions, spent)
