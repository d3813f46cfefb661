"""What a budget will buy over the rounds after a log: a posterior predictive simulation."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..base.arrays import Array, blocks, ceil_divide, stacked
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
from ..model.history import (
    History,
    action_labels,
    arm_labels,
    arm_numbers,
    round_names,
    rounds_played,
)
from ..policies.budget import Amount, Budget
from ..policies.limits import NEVER_PULLED, as_available
from ..policies.ranking import settle
from ..policies.tabular_mappings import DEFAULT_POLICY
from ..priors.checked import CheckedPrior
from ..priors.trend import future_shift
from .doubts import warn_of_doubts
from .goal import Goal, Occasion, Ranker, at_their_start
from .request import Request, as_request

FORECAST_POLICIES = ("none", "random", "round-robin", "whittle")
MOST_FORECAST_ROUNDS = 100_000
_MOST_FUTURES = 1000
_MOST_PERIODS = 200
_MARGIN = 0.1
CELLS_AT_ONCE = 2**16
"""Pairs of an arm and a future that one thread simulates together."""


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
        costs, by: As for `recommend`. With costs the list's policy is "lagrangian", "random" takes
            random actions, and "round-robin" the cheapest. Budgets by group go by their total.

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
        return (*FORECAST_POLICIES[:-1], "lagrangian") if self.of_costs else FORECAST_POLICIES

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
    posterior: AnyPosterior,
    requests: dict[float, Request],
    rounds: int,
    seed: int,
    draws: int | None,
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
    period_length = ceil_divide(rounds, _MOST_PERIODS)
    occasions = [request.occasion for request in requests.values()]
    costs = occasion.budget.costs
    steps = [] if costs is None else [_budget_step(each.budget) for each in occasions]
    occasions += [
        each._replace(budget=each.budget.scaled(1 + step / each.budget.total))
        for each, step in zip(occasions, steps, strict=False)
    ]
    planners = [
        _Planner(
            prior.family, goal, goal.ranker(assumed, each.budget), assumed, assumed_belief, each
        )
        for each in occasions
    ]

    def play_some(job: tuple[slice, int]) -> _Played:
        """By (policy, occasion) first."""
        block, seed = job
        futures = _Futures(systems[block], shift[:, block], true_belief[block], period_length, seed)
        rows = [[futures.play("none", planners[0])] * len(planners)]
        rows += [[futures.play(policy, x) for x in planners] for policy in FORECAST_POLICIES[1:]]
        return stacked([stacked(row) for row in rows])

    parts = list(blocks(n_futures, CELLS_AT_ONCE // history.n_arms))
    jobs = zip(parts, rng.integers(2**63, size=len(parts)), strict=True)
    played = _Played(
        *(np.concatenate(x, axis=-1) for x in zip(*in_threads(play_some, jobs), strict=True))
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
    budgets = [budget] if isinstance(budget, Mapping) else list(np.ravel(np.array(budget, object)))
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


class _Planner(NamedTuple):
    """What the policy "whittle" knows as the forecast starts, of the arms that take part."""

    family: Family
    goal: Goal
    ranker: Ranker
    assumed: Parameters
    belief: Array
    occasion: Occasion


class _Played(NamedTuple):
    rewards: Float[np.ndarray, "period future"]
    n_actions: Float[np.ndarray, "action future"]
    spent: Float[np.ndarray, " future"]
    """These two are counted only where there are costs."""


@dataclass(frozen=True)
class _Futures:
    """Some drawn systems. Every policy meets the same random numbers in them."""

    systems: Parameters
    shift: Float[np.ndarray, "round future"]
    true_belief: Array
    """In the first round, under each system."""
    period_length: int
    seed: int

    def play(self, policy: str, planner: _Planner) -> _Played:
        """Arrays in here are by (future, arm). Each round is see, choose, earn, move."""
        family, goal, index, assumed, belief, occasion = planner
        budget = occasion.budget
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
        actions = np.arange(0 if budget.costs is None else budget.costs.shape[1])
        n_actions, spent = np.zeros((len(actions), shape[0])), np.zeros(shape[0])

        for t, shift in enumerate(self.shift):
            truth = with_shift(self.systems, shift)
            state, drawn = family.draw(truth, true_belief, nature)
            news = np.where(logged == NO_READING, drawn, NO_READING)
            reading = np.maximum(logged, news)

            priority: Array = rested
            if policy == "whittle":
                if sees_all:
                    belief, _ = family.update(assumed, belief, news)
                priority = settle(index(belief, reading if sees_all else logged))
                priority = np.broadcast_to(priority, shape + actions.shape * bool(len(actions)))
            elif policy == "random":
                priority = budget.at_random(lots.random(shape))
            pulled = np.zeros(shape, dtype=bool)
            if policy != "none":
                pulled = budget.choose(turn, priority, exact=False)
            if budget.costs is not None:
                n_actions += (pulled == actions[:, None, None]).sum(axis=-1)
                spent += budget.spent(pulled.astype(int)).sum(axis=-1)

            totals[t // self.period_length] += goal.reward(state, reading, pulled).sum(axis=1)

            turn = turn.after(pulled.T > 0)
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
        return _Played(totals, n_actions, spent)
