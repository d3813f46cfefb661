"""How far one posterior is from another."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.checks import as_rng
from ..inference.fit import Moments, affordable_draws
from ..inference.fitted import AnyPosterior, as_posterior
from ..inference.methods.conjugate import Conjugate, has_too_many_gaps
from ..inference.methods.interface import ChosenLength
from ..inference.methods.table import METHODS, usable_methods
from ..inference.posterior import posterior_of
from ..model.arms import parameters, require_two_actions
from ..model.chains import NO_READING
from ..model.family import family_of
from ..model.history import (
    History,
    arm_labels,
    history_before,
    next_round,
    require_same_names,
    rounds_played,
)
from ..model.rules import Rules
from ..planning.request import Request, as_request
from ..policies.mappings import Policy
from ..policies.ranking import settle, top_arms

_FILTERED_DRAWS = 250
_ROUNDS_COMPARED = 32


def distances(
    posterior: AnyPosterior,
    reference: AnyPosterior | None = None,
    budget: int | None = None,
    policy: Policy = "whittle",
    seed: int = 0,
    *,
    earn: str = "pulled",
    see: str = "pulled",
    rewards: ArrayLike | None = None,
) -> pd.DataFrame:
    """The distances from a posterior to a reference, one row per arm.

    Args:
        reference: By default, the exact or quadrature posterior of the same history and prior.
        budget: For comparing pulls. By default, the history's mean number of pulls a round.
        earn, see: The setting whose index ranks the arms.
        rewards: For tabular arms, in their place. Without them there is no `different_pulls`.

    Returns:
        For each parameter, `_mean_error` and `_sd_error` (posterior less reference) and the
        `_wasserstein` distance of order 1, from up to 4,000 draws of each. `different_pulls` is
        the gap between the two chances that a draw pulls the arm, which is the least possible
        rate of disagreement, averaged over rounds of the history. A tabular parameter has the
        error of its worst entry. With several actions there is no `different_pulls`.
    """
    method, fit, history = as_posterior("posterior", posterior).internal
    prior = method.prior
    rng = as_rng(seed)
    reference = _exact(posterior) if reference is None else as_posterior("reference", reference)
    moments, reference_moments = fit.moments(), reference.internal.fit.moments()
    n_arms, other_arms = history.n_arms, reference.internal.log.n_arms
    if other_arms != n_arms or _entries(moments) != _entries(reference_moments):
        raise ValueError(
            f"posterior has {_entries(moments)} for {n_arms} arms, but reference has "
            f"{_entries(reference_moments)} for {other_arms}"
        )
    require_same_names("reference", reference.internal.log.arm_names, history)

    n_draws = affordable_draws(prior.size)
    shared_seed = int(rng.integers(2**63))
    draws = fit.sample(n_draws, as_rng(shared_seed))
    reference_draws = reference.internal.fit.sample(n_draws, as_rng(shared_seed))

    def worst(errors: Array) -> np.ndarray:
        by_entry = np.reshape(errors, (len(errors), -1))
        return np.resize(by_entry[np.arange(len(errors)), np.abs(by_entry).argmax(axis=1)], n_arms)

    table = {}
    for name, (mean, sd) in moments.items():
        quantiles = np.sort(parameters(draws)[name], axis=0)
        reference_quantiles = np.sort(parameters(reference_draws)[name], axis=0)
        table[f"{name}_mean_error"] = worst(mean - reference_moments[name][0])
        table[f"{name}_sd_error"] = worst(sd - reference_moments[name][1])
        table[f"{name}_wasserstein"] = worst(np.abs(quantiles - reference_quantiles).mean(axis=0))

    if history.n_actions > 2:
        if budget is not None or rewards is not None:
            require_two_actions(
                "different_pulls, which budget and rewards serve,", history.n_actions
            )
    elif rewards is not None or not history.state_set:
        if budget is None:
            budget = max(round(history.n_pulls / max(history.shape[0] * history.shape[1], 1)), 1)
        Rules(n_arms, budget, 1, earn, see)
        request = as_request(
            history,
            prior,
            budget,
            None,
            policy,
            "thompson",
            (),
            None,
            earn=earn,
            see=see,
            rewards=rewards,
        )
        times = rng.integers(max(rounds_played(history), 1), size=_ROUNDS_COMPARED)
        ours, theirs = (
            _chances_of_pull(arms, request, history, times, budget)
            for arms in (draws, reference_draws)
        )
        table["different_pulls"] = np.abs(ours - theirs).mean(axis=0)
    return pd.DataFrame(table, index=pd.Index(arm_labels(history), name="arm"))


def _entries(moments: Moments) -> str:
    """Such as "p01, p11" or "transitions (2, 3, 3)"."""
    return ", ".join(f"{name} {x.shape[1:] or ''}".strip() for name, (x, _) in moments.items())


def _chances_of_pull(
    draws: Any,  # noqa: ANN401  # Of either kind.
    request: Request,
    history: History,
    times: Int[np.ndarray, " time"],
    budget: int,
) -> Float[np.ndarray, "time arm"]:
    """That a draw pulls each arm, after the history up to each of these times."""
    if history.state_set or draws.noisy:
        draws = draws[:_FILTERED_DRAWS]
    index = request.goal.ranker(draws, request.occasion.budget)
    chances = []
    for time in times:
        past = history_before(history, time)
        belief = family_of(history).belief_in_round(draws, past, *next_round(past, None))
        chances.append(top_arms(settle(index(belief, np.array(NO_READING))).T, budget).mean(axis=1))
    return np.array(chances)


def _exact(posterior: AnyPosterior) -> AnyPosterior:
    method, _, history = posterior.internal
    prior = method.prior
    if Conjugate.accepts(prior) and not has_too_many_gaps(prior, history).any():
        return posterior_of(history, Conjugate(prior, ChosenLength()), seed=0)
    for name in usable_methods(prior, history):
        if name in ("exact", "quadrature"):
            return posterior_of(history, METHODS[name](prior, ChosenLength()), seed=0)
    raise ValueError("this prior has no exact or quadrature posterior; give reference=")
