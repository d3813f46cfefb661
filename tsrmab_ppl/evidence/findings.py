"""What a funder is told: by a lottery if there was one, and else by the model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import astuple
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ..base.checks import as_rng
from ..inference.fitted import AnyPosterior
from ..inference.posterior import Posterior, effect_of_pulls
from ..inference.tabular_effects import effects_by_state
from ..inference.tabular_posterior import TabularPosterior
from ..model.arms import at_present, of_some_arms
from ..model.chains import NO_READING
from ..model.history import History, action_labels, arm_labels
from ..planning.forecast import simulate_futures
from ..planning.futures import could_be_pulled, n_futures_for, planners_for
from ..planning.goal import at_their_start
from ..planning.reach import roster_levels
from ..planning.request import Request
from .evaluate import Evidence
from .power import Pilots, worth_of_readings
from .rules import LAPSED, LIST_NAMES, LOGGED, RANDOM
from .scores import LEVEL, Estimate

_FEWEST_TO_COMPARE = 20
"""Of pulls, and of rests, in a group whose response is shown."""
_RESPONSE_DRAWS = 200

_Members: TypeAlias = Bool[np.ndarray, "group arm"]
"""The arms that count while they are lapsed, and those that count while they are not."""


class Response(NamedTuple):
    """What a group earns after a pull, for each of its members; and how much of that it adds."""

    after_pull: float
    effect: Estimate


class Findings(NamedTuple):
    n_rounds: int
    """That were randomised; or by the model, for which each policy would be followed."""
    ahead: int
    pulls: float
    """In an average round."""
    per_pull: dict[str, Estimate]
    """Of the pulls that were made, by action. An empty name stands for all."""
    gains: dict[str, Estimate]
    """By policy, in an average round."""
    lead: Estimate | None
    """Of our list over pulling the lapsed."""
    by_state: dict[str, Response]
    by_roster: dict[str, dict[str, Response]]
    """Among the lapsed, by column and level."""
    pilot: pd.DataFrame | None = None
    """Only the model's findings have one."""


def by_lottery(evidence: Evidence, roster: pd.DataFrame | None) -> Findings:
    """Each group's response is that of its members who were pulled."""
    sums = evidence.by_policy[LOGGED]

    def response(members: _Members) -> Response | None:
        n_pulls, n_rests = np.sum(sums.pulls * members), np.sum(sums.rests * members)
        if min(n_pulls, n_rests) < _FEWEST_TO_COMPARE:
            return None
        after_pull = np.sum(sums.earned_after_pulls * members) / n_pulls
        return Response(after_pull, sums.scores.among(members).per(n_pulls))

    ours = [name for name in LIST_NAMES if name in evidence.by_policy]
    return Findings(
        evidence.n_rounds,
        evidence.trial.ahead,
        sums.pulls.sum() / evidence.n_rounds,
        {"": sums.scores.per(sums.pulls.sum())},
        {name: evidence.gain(name) for name in evidence.by_policy},
        evidence.difference(ours[0], LAPSED) if ours and LAPSED in evidence.by_policy else None,
        *_responses(response, evidence.trial.history, roster),
    )


def by_model(
    posterior: AnyPosterior,
    request: Request,
    pilots: Pilots,
    seed: int,
    state_rewards: Sequence[float] | None,
    roster: pd.DataFrame | None,
) -> Findings:
    """The policies are compared as `forecast` does, each followed for the pilot's length."""
    history, rounds = posterior.internal.log, pilots.rounds
    requests = {request.occasion.budget.total: request._replace(lottery=0.0)}
    n_futures = n_futures_for(posterior.internal.method.prior, _RESPONSE_DRAWS)
    futures = simulate_futures(posterior, requests, rounds, seed, n_futures)

    def a_round(policy: str, other: str = "none") -> Estimate:
        return _summarised(futures.lead_of(policy, other)[0] / rounds)

    per_pull = {}
    for action, name in enumerate(action_labels(history)[1:], start=1):
        if state_rewards is None:
            effect = effect_of_pulls(cast(Posterior, posterior), action)
        else:
            effect = effects_by_state(cast(TabularPosterior, posterior), state_rewards, action)[2]
        if effect:
            per_pull[name if history.n_actions > 2 else ""] = Estimate(*astuple(effect))
    return Findings(
        rounds,
        1,
        pilots.pulls,
        per_pull,
        {policy: a_round(policy) for policy in ("whittle", LAPSED, RANDOM)},
        a_round("whittle", LAPSED),
        *_responses(_modelled_response(posterior, request), history, roster),
        pilots.table(),
    )


def _summarised(draws: np.ndarray) -> Estimate:
    low, high = np.quantile(draws, [1 - LEVEL, LEVEL]).tolist()
    return Estimate(float(draws.mean()), float(draws.std()), low, high)


def _modelled_response(
    posterior: AnyPosterior, request: Request
) -> Callable[[_Members], Response | None]:
    """Of the members as they are now, each to the action that suits it best."""
    method, fit, history = fitted = posterior.internal
    family, occasion, free = method.prior.family, request.occasion, request.occasion.free
    (planner,) = planners_for(fitted, request, [occasion])
    draws = at_present(fit.sample(n_futures_for(method.prior, _RESPONSE_DRAWS), as_rng(0)))
    draws = at_their_start(draws, method.prior, history, occasion.turn.rules.episode_length)
    belief = family.belief_in_round(draws, history, occasion.episode, int(occasion.turn.time))
    draws, belief = of_some_arms(draws, free), belief[:, free]
    worth = worth_of_readings(planner.goal, family, planner.assumed)
    at_rest, *after_pulls = (
        np.sum(
            family.reading_distribution(draws, family.advance(draws, belief, a)) * worth, axis=-1
        )
        for a in map(np.array, range(history.n_actions))
    )
    best = np.mean(after_pulls, axis=1).argmax(axis=0)
    after_pull = np.take_along_axis(np.array(after_pulls), best[None, None], axis=0)[0]
    is_lapsed = planner.is_lapsed(planner.last_reading)
    is_open = could_be_pulled(planner) & (planner.last_reading != NO_READING)

    def response(members: _Members) -> Response | None:
        counted = np.where(is_lapsed, *members[:, free]) & is_open
        if counted.sum() < _FEWEST_TO_COMPARE:
            return None
        effect = _summarised((after_pull - at_rest)[:, counted].mean(axis=1))
        return Response(after_pull[:, counted].mean(), effect)

    return response


def _responses(
    response: Callable[[_Members], Response | None], history: History, roster: pd.DataFrame | None
) -> tuple[dict[str, Response], dict[str, dict[str, Response]]]:
    everyone, nobody = np.ones(history.n_arms, dtype=bool), np.zeros(history.n_arms, dtype=bool)
    states = {"lapsed": np.array([everyone, nobody]), "engaged": np.array([nobody, everyone])}
    by_state = {name: found for name, members in states.items() if (found := response(members))}

    by_roster = {}
    # Those who are off the roster have left, which is an outcome. So they are in no level.
    for column, levels in () if roster is None else roster_levels(roster):
        of_arms = levels.reindex(arm_labels(history))
        by_level = {
            str(level): found
            for level in levels.sort_values().unique()
            if (found := response(np.array([of_arms == level, nobody])))
        }
        by_roster[column] = by_level
    return by_state, by_roster
