"""How likely a pilot with a lottery is to show each gain, and how long it would need.

Each future plays the list and its lottery on one system from the posterior. Its true gains are
known, and so is the variance of the estimator in `scores.py`. A contrast that puts the weight c[a]
on each action's outcome, with c[0] = -(the sum of the others), adds for each arm and round

    gain:      sum over a of c[a] E y[a],
    variance:  sum over a of c[a]**2 E(y[a] - m[a])**2 / p[a].

The guess m is taken to be the mean of the arms with the same reading. A pilot *shows* a gain if its
90% interval lies above 0, which in that future has probability Phi(gain / se - 1.645).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import optimize, special

from ..base.checks import as_optional_count, as_rng
from ..base.threads import in_threads
from ..inference.fitted import AnyPosterior, as_posterior
from ..model.arms import Arms, Parameters, for_each_arm
from ..model.family import Family
from ..model.history import History
from ..planning.forecast import as_requests
from ..planning.futures import (
    Futures,
    Planner,
    PlayedRound,
    could_be_pulled,
    draw_futures,
    n_futures_for,
    planners_for,
)
from ..planning.goal import Goal
from ..planning.request import Request
from ..planning.tabular_goal import rewards_for
from ..policies.budget import Amount
from ..policies.lottery import as_lottery
from ..priors.checked import CheckedPrior
from .rules import LAPSED, LOGGED, RANDOM
from .scores import LEVEL
from .trial import check_rewards, require_all_read

ENOUGH_POWER = 0.8
MOST_ROUNDS_NEEDED = 520
"""Ten years of weeks. A pilot that needs more will never be run."""
_MOST_FUTURES = 200
"""A power is a mean of probabilities, so these give it to about 0.02."""
_LONGEST_PLAYED = 52
"""The rounds of a longer pilot are taken to be like these."""

LEAD = f"whittle - {LAPSED}"
_CONTRASTS = (
    {LOGGED: 1},
    {"whittle": 1},
    {LAPSED: 1},
    {RANDOM: 1},
    {"whittle": 1, LAPSED: -1},
    {"whittle": 1, RANDOM: -1},
)


def power(
    posterior: AnyPosterior,
    budget: Amount,
    rounds: int,
    *,
    lottery: float,
    episode_length: int | None = None,
    seed: int = 0,
    draws: int | None = None,
    arms: Sequence[object] | None = None,
    available: ArrayLike | None = None,
    cooldown: int = 0,
    max_wait: int | None = None,
    rewards: ArrayLike | None = None,
    costs: object = None,
    by: object = None,
    earn: str = "all",
    see: str = "all",
) -> pd.DataFrame:
    """The chance that `evaluate` will show each gain, after so many `rounds` of the list with this
    `lottery`. That allows for the posterior's own doubt on the gain. Nobody joins or leaves.

    Args:
        draws: The number of futures: 200 by default, or down to 100 for very many arms.
        earn, see: Both must be "all", since the pilot compares every arm's next reading.

    The other arguments are those of `forecast`.

    Returns:
        A row for each `policy` of `evaluate`, and for "whittle - lapsed" and "whittle - random":
        the `gain` a round that the model expects, with its 90% interval from `low` to `high`; the
        `se` that the pilot would have; and its `power`. For a power of 0.8, it has the
        `rounds_needed` with these arms, and the `arms_needed` with these rounds and the same budget
        for each. Both are infinite if the model itself is not that sure of a gain.
    """
    method, _, history = as_posterior("posterior", posterior).internal
    request = as_pilot(
        history,
        method.prior,
        budget,
        rounds,
        episode_length,
        arms,
        available,
        lottery=lottery,
        earn=earn,
        see=see,
        cooldown=cooldown,
        max_wait=max_wait,
        rewards=rewards,
        costs=costs,
        by=by,
    )
    return simulate_pilots(posterior, request, rounds, seed, draws).table()


def as_pilot(
    history: History,
    prior: CheckedPrior,
    budget: Amount,
    *arguments: Any,  # noqa: ANN401  # These and the options are those of `as_requests`.
    **options: Any,  # noqa: ANN401
) -> Request:
    if (options["earn"], options["see"]) != ("all", "all"):
        raise ValueError(
            "a pilot compares the next readings of pulled and resting arms, so it needs --earn all "
            "and --see all"
        )
    if not as_lottery(options["lottery"]):
        raise ValueError("with a lottery of 0 a pilot shows nothing; give a share such as 0.2")
    require_all_read(history, "a pilot")
    if history.state_set:
        check_rewards(rewards_for(options["rewards"], history, prior, prior.outline.n_states))
    first, *others = as_requests(history, prior, budget, *arguments, **options).values()
    if others:
        raise ValueError("power takes one budget")
    return first


@dataclass(frozen=True)
class Pilots:
    gain: Float[np.ndarray, "contrast future"]
    """In an average round."""
    variance: Float[np.ndarray, "contrast future"]
    """Of the estimate from one round."""
    rounds: int
    n_arms: int
    pulls: float
    """In an average round."""

    def power(self, contrast: int, rounds: float) -> float:
        """Where nothing is randomised, or two rules are the same, nothing can be shown."""
        gain, se = self.gain[contrast], np.sqrt(self.variance[contrast] / rounds)
        z = np.divide(gain, se, out=np.full(len(se), -np.inf), where=(se > 0) & (se < np.inf))
        return float(special.ndtr(z - special.ndtri(LEVEL)).mean())

    def rounds_needed(self, contrast: int) -> float:
        """Not rounded up. Beyond these bounds, the limit is all that matters."""
        least, most = 1e-3, 1e9
        if self.power(contrast, most) < ENOUGH_POWER:
            return np.inf
        if self.power(contrast, least) >= ENOUGH_POWER:
            return least
        return optimize.brentq(lambda n: self.power(contrast, n) - ENOUGH_POWER, least, most)

    def table(self) -> pd.DataFrame:
        """As `power` returns it."""
        contrasts = range(len(_CONTRASTS))
        needed = np.array([self.rounds_needed(contrast) for contrast in contrasts])
        low, high = np.quantile(self.gain, [1 - LEVEL, LEVEL], axis=1)
        columns = {
            "gain": self.gain.mean(axis=1),
            "low": low,
            "high": high,
            "se": np.sqrt(self.variance.mean(axis=1) / self.rounds),
            "power": [self.power(contrast, self.rounds) for contrast in contrasts],
            "rounds_needed": np.ceil(needed),
            "arms_needed": np.ceil(self.n_arms * needed / self.rounds),
        }
        names = pd.Index([" - ".join(contrast) for contrast in _CONTRASTS], name="policy")
        table = pd.DataFrame(columns, names)
        table.attrs = {"rounds": self.rounds, "arms": self.n_arms}
        return table


def simulate_pilots(
    posterior: AnyPosterior, request: Request, rounds: int, seed: int, draws: int | None
) -> Pilots:
    fitted = posterior.internal
    n_futures = as_optional_count("draws", draws, least=2)
    n_futures = n_futures or n_futures_for(fitted.method.prior, _MOST_FUTURES)
    by_block = draw_futures(fitted, request, min(rounds, _LONGEST_PLAYED), n_futures, as_rng(seed))
    (planner,) = planners_for(fitted, request, [request.occasion])
    worth = worth_of_readings(planner.goal, planner.family, planner.assumed)
    episode_length = request.occasion.turn.rules.episode_length

    def averages(futures: Futures) -> Float[np.ndarray, "3 contrast future"]:
        """An episode's last round has no next one, and so shows nothing."""
        judged = (x for x in futures.play("whittle", planner) if x.turn.round + 1 != episode_length)
        by_round = [_moments(planner, worth, played) for played in judged]
        if not by_round:
            raise ValueError("no round of this pilot has a next one in its episode")
        gain, variance, pulls = np.mean(by_round, axis=0)
        return np.array([gain, variance * len(futures.shift) / len(by_round), pulls])

    gain, variance, pulls = np.concatenate(in_threads(averages, by_block), axis=-1)
    return Pilots(
        gain, variance, rounds, int(could_be_pulled(planner).sum()), float(pulls[0].mean())
    )


def worth_of_readings(
    goal: Goal, family: Family, arms: Parameters
) -> Float[np.ndarray, "arm value"]:
    """What a resting arm earns. Of hidden tabular states, the mean behind each reading."""
    chains = family.chains(arms, 2)
    states = np.arange(chains.n_states)[:, None].repeat(arms.n_arms, axis=1)
    by_state = np.asarray(goal.reward(states, states, np.zeros_like(states)), float).T
    if chains.emissions is None or isinstance(arms, Arms):
        return by_state
    emissions = for_each_arm(chains)["emissions"]
    return np.einsum("ks,ksv->kv", by_state, emissions) / emissions.sum(axis=1).clip(1e-300)


def _moments(
    planner: Planner, worth: Float[np.ndarray, "arm value"], played: PlayedRound
) -> Float[np.ndarray, "3 contrast future"]:
    """The gain, the variance and the pulls of one round."""
    family, budget = planner.family, planner.occasion.budget
    n_actions = budget.unit_costs.shape[1]
    next_readings = [
        family.reading_distribution(
            played.truth,
            family.moves_from(played.truth, played.state, np.full_like(played.reading, a)),
        )
        for a in range(n_actions)
    ]
    mean, mean_square = np.einsum("afkv,nkv->nfka", next_readings, [worth, worth**2])

    by_future = []
    for f, lottery in enumerate(played.lotteries):
        chances = lottery.chances()
        is_randomised = chances.max(axis=1) < 1
        as_listed = budget.spending_as(budget.spent(lottery.listed) * is_randomised)
        rules = {
            LOGGED: chances,
            "whittle": np.eye(n_actions)[lottery.listed],
            LAPSED: as_listed.chances_among(is_randomised & played.is_lapsed[f]),
            RANDOM: as_listed.chances_among(is_randomised),
        }
        at_rest = np.eye(n_actions)[0]
        weights = np.array(
            [sum(sign * (rules[x] - at_rest) for x, sign in each.items()) for each in _CONTRASTS]
        )
        weights *= is_randomised[:, None]

        reading = played.reading[f].astype(int)
        n_alike = np.bincount(reading).clip(1)
        guess = np.array([np.bincount(reading, x) / n_alike for x in mean[f].T]).T[reading]
        squared_error = mean_square[f] - 2 * guess * mean[f] + guess**2
        cost = np.divide(squared_error, chances, out=np.zeros(chances.shape), where=chances > 0)
        is_unseen = (weights * (chances == 0)).any(axis=(1, 2))
        by_future.append(
            [
                np.tensordot(weights, mean[f], 2),
                np.where(is_unseen, np.inf, np.tensordot(weights**2, cost, 2)),
                -weights[..., 0].sum(axis=1),
            ]
        )
    return np.moveaxis(np.array(by_future), 0, -1)
