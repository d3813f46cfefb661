"""Simulated futures of a log: systems drawn from the posterior, played round by round.

`forecast` adds up their rewards, and `power` what a lottery would show in them.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.arrays import Array, Ints, blocks
from ..inference.fit import affordable_draws
from ..inference.fitted import Fitted
from ..inference.untried import doubt_on_untried
from ..model.arms import Arms, DriftingArms, Parameters, at_present, of_some_arms, shape_of
from ..model.chains import NO_READING
from ..model.drift import shifted
from ..model.family import Family
from ..model.history import rounds_played
from ..policies.budget import Limits
from ..policies.limits import NEVER_PULLED, Turn
from ..policies.lottery import Lottery, plan_lottery
from ..policies.ranking import settle
from ..priors.checked import CheckedPrior
from ..priors.trend import future_shift
from .doubts import warn_of_doubts
from .goal import Goal, Occasion, Ranker, at_their_start
from .reach import ReadingSet, lapsed_readings, latest_readings
from .request import Request

CELLS_AT_ONCE = 2**16
"""Pairs of an arm and a future that one thread simulates together."""
_MOST_FUTURES = 1000
_POLICIES_A_FUTURE = 4


def n_futures_for(prior: CheckedPrior, most: int = _MOST_FUTURES) -> int:
    return affordable_draws(max(_POLICIES_A_FUTURE * prior.n_arms, prior.size), most)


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


class Planner(NamedTuple):
    """What a policy knows as the futures start, of the arms that take part."""

    family: Family
    goal: Goal
    ranker: Ranker
    assumed: Parameters
    belief: Array
    occasion: Occasion
    lottery: float
    last_reading: Int[np.ndarray, " arm"]
    is_lapsed: ReadingSet
    is_finished: ReadingSet | None
    """No policy pulls an arm that is seen to be past help."""


class PlayedRound(NamedTuple):
    """Its arrays are by (future, arm)."""

    truth: Parameters
    state: Ints
    reading: Ints
    is_lapsed: Bool[np.ndarray, "future arm"]
    actions: Ints
    lotteries: list[Lottery]
    """One for each future, if the list has a lottery."""
    turn: Turn


@dataclass(frozen=True)
class Futures:
    """Some drawn systems. Every policy meets the same random numbers in them."""

    systems: Parameters
    shift: Float[np.ndarray, "round future"]
    true_belief: Array
    """In the first round, under each system."""
    seed: int

    def play(self, policy: str, planner: Planner) -> Iterator[PlayedRound]:
        """Each round is see, choose, earn, move."""
        family, assumed, belief = planner.family, planner.assumed, planner.belief
        occasion = planner.occasion
        budget, turn = occasion.budget, occasion.turn
        sees_all = turn.rules.see == "all"
        shape = shape_of(self.systems)
        nature = np.random.default_rng([self.seed, 0])
        lots = np.random.default_rng([self.seed, 1])

        true_belief = self.true_belief
        # A reading that the log has for the first round stands, and is in the beliefs already.
        logged = occasion.shown[occasion.free]
        last_reading = np.broadcast_to(planner.last_reading, shape)
        assert turn.since is not None and turn.waited is not None
        # An arm that was never pulled is ahead of all that were.
        rested = np.where(turn.since < NEVER_PULLED, turn.since, NEVER_PULLED + turn.waited)
        rested = np.broadcast_to(rested.T, shape).astype(float)

        for shift in self.shift:
            truth = with_shift(self.systems, shift)
            state, drawn = family.draw(truth, true_belief, nature)
            news = np.where(logged == NO_READING, drawn, NO_READING)
            reading = np.maximum(logged, news)
            last_reading = reading if sees_all else last_reading
            is_lapsed = planner.is_lapsed(last_reading)

            limited = turn
            if planner.is_finished:
                limited = turn.barring(planner.is_finished(last_reading).T)

            lotteries = []
            if policy == "whittle":
                if sees_all:
                    belief, _ = family.update(assumed, belief, news)
                scores = np.asarray(settle(planner.ranker(belief, reading if sees_all else logged)))
                of_actions = () if budget.costs is None else budget.costs.shape[1:]
                scores = np.broadcast_to(scores, shape + of_actions)
                actions = budget.choose(limited, scores, exact=False)
                if planner.lottery:
                    lotteries = _lotteries(planner, limited, scores, actions, is_lapsed)
                    actions = np.array([lottery.draw(lots) for lottery in lotteries])
            elif policy == "lapsed":
                actions = budget.choose_among(limited, lots.random(shape), is_lapsed)
            elif policy == "random":
                actions = budget.choose(limited, budget.at_random(lots.random(shape)), exact=False)
            elif policy == "round-robin":
                actions = budget.choose(limited, rested, exact=False)
            else:
                actions = np.zeros(shape, dtype=bool)

            yield PlayedRound(truth, state, reading, is_lapsed, actions, lotteries, turn)

            turn = turn.after(actions.T > 0)
            logged = np.full_like(logged, NO_READING)
            last_reading = last_reading if sees_all else np.where(actions, reading, last_reading)
            rested = np.where(actions, 0, rested + 1)
            true_belief = family.moves_from(truth, state, actions)
            if policy == "whittle":
                if not sees_all:
                    belief, _ = family.update(assumed, belief, np.where(actions, news, NO_READING))
                belief = family.advance(assumed, belief, actions)
            if turn.round == 0:
                true_belief = family.restart(truth, true_belief)
                belief = family.restart(assumed, belief)


def _lotteries(
    planner: Planner, turn: Turn, scores: np.ndarray, listed: np.ndarray, is_lapsed: np.ndarray
) -> list[Lottery]:
    budget = planner.occasion.budget
    limits = map(Limits, *budget.limits(turn, scores))
    by_future = zip(limits, listed.astype(int), budget.merit(scores), is_lapsed, strict=True)
    return [plan_lottery(planner.lottery, budget, *of_future) for of_future in by_future]


def draw_futures(
    fitted: Fitted, request: Request, rounds: int, n_futures: int, rng: np.random.Generator
) -> list[Futures]:
    """In blocks, from the round that the request is for."""
    method, fit, history = fitted
    prior, occasion = method.prior, request.occasion
    rules = occasion.turn.rules
    if rules.earn == "all":
        prior.require_reaction()
    warn_of_doubts(history, occasion.time, rules.earn)
    if untried := request.goal.untried(fitted):
        warnings.warn(doubt_on_untried(untried, "The gains of this forecast"), stacklevel=4)

    drawn = fit.sample(n_futures, rng)
    shift = shift_ahead(drawn, occasion.time - (rounds_played(history) - 1), rounds, rng)
    systems = at_their_start(at_present(drawn), prior, history, rules.episode_length, rng)
    when = history, occasion.episode, int(occasion.turn.time)
    true_belief = prior.family.belief_in_round(systems, *when)[:, occasion.free]
    systems = of_some_arms(systems, occasion.free)
    parts = list(blocks(n_futures, CELLS_AT_ONCE // history.n_arms))
    return [
        Futures(systems[block], shift[:, block], true_belief[block], seed)
        for block, seed in zip(parts, rng.integers(2**63, size=len(parts)), strict=True)
    ]


def planners_for(fitted: Fitted, request: Request, occasions: list[Occasion]) -> list[Planner]:
    """The `occasions` are the request's own, with any budgets."""
    method, fit, history = fitted
    family, occasion = method.prior.family, request.occasion
    free = occasion.free
    assumed = at_their_start(fit.mean(), method.prior, history, occasion.turn.rules.episode_length)
    belief = family.belief_in_round(assumed, history, occasion.episode, int(occasion.turn.time))
    standing = request.goal.standing(fitted, np.asarray(family.by_state(belief)))
    is_lapsed = lapsed_readings(history, family.chains(assumed, history.n_actions), standing)
    is_finished = None
    if standing.is_past_help is not None and standing.is_past_help.any() and not method.prior.noisy:
        is_finished = ReadingSet(standing.is_past_help[free])
    assumed, goal = of_some_arms(assumed, free), request.goal.for_arms(free)
    return [
        Planner(
            family,
            goal,
            goal.ranker(assumed, each.budget),
            assumed,
            belief[free],
            each,
            request.lottery,
            latest_readings(history)[free],
            is_lapsed.for_arms(free),
            is_finished,
        )
        for each in occasions
    ]


def could_be_pulled(planner: Planner) -> Bool[np.ndarray, " arm"]:
    """Those that are ever available, and are not past help as the futures start."""
    available, is_finished = planner.occasion.turn.available, planner.is_finished
    is_open = (
        np.ones(len(planner.last_reading), bool) if available is None else available.any(axis=0)
    )
    return np.asarray(is_open & ~is_finished(planner.last_reading) if is_finished else is_open)
