"""How far one posterior is from another."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..base.arrays import Array
from ..base.checks import as_rng
from ..inference.fit import affordable_draws
from ..inference.methods.interface import ChosenLength
from ..inference.methods.table import METHODS, usable_methods
from ..inference.posterior import Posterior, as_posterior
from ..model.arms import Arms, parameters
from ..model.forward_filter import belief_after
from ..model.history import History, arm_labels, history_before, require_same_names, rounds_played
from ..model.memory import memory_now
from ..model.rules import Rules
from ..policies.mappings import Policy, as_mapping
from ..policies.ranking import settle, top_arms

_FILTERED_DRAWS = 250
_ROUNDS_COMPARED = 32


def distances(
    posterior: Posterior,
    reference: Posterior | None = None,
    budget: int | None = None,
    policy: Policy = "whittle",
    seed: int = 0,
    *,
    earn: str = "pulled",
    see: str = "pulled",
) -> pd.DataFrame:
    """The distances from a posterior to a reference, one row per arm.

    Args:
        reference: By default, the exact or quadrature posterior of the same history and prior.
        budget: For comparing pulls. By default, the history's mean number of pulls a round.
        earn, see: The setting whose index ranks the arms.

    Returns:
        For each parameter, `_mean_error` and `_sd_error` (posterior less reference) and the
        `_wasserstein` distance of order 1, from up to 4,000 draws of each. `different_pulls` is
        the gap between the two chances that a draw pulls the arm, which is the least possible
        rate of disagreement, averaged over rounds of the history.
    """
    history = as_posterior("posterior", posterior).history
    rng = as_rng(seed)
    reference = _exact(posterior) if reference is None else as_posterior("reference", reference)
    moments = posterior.internal.fit.moments()
    reference_moments = reference.internal.fit.moments()
    if reference.history.n_arms != history.n_arms or moments.keys() != reference_moments.keys():
        raise ValueError(
            f"posterior has {', '.join(moments)} for {history.n_arms} arms, but reference has "
            f"{', '.join(reference_moments)} for {reference.history.n_arms}"
        )
    require_same_names("reference", reference.history.arm_names, history)
    n_draws = affordable_draws(history.n_arms)
    shared_seed = int(rng.integers(2**63))
    draws = posterior.sample(n_draws, shared_seed)
    reference_draws = reference.sample(n_draws, shared_seed)

    table = {}
    for name in moments:
        mean_error, sd_error = np.subtract(moments[name], reference_moments[name])
        quantiles = np.sort(parameters(draws)[name], axis=0)
        reference_quantiles = np.sort(parameters(reference_draws)[name], axis=0)
        table[f"{name}_mean_error"] = mean_error
        table[f"{name}_sd_error"] = sd_error
        table[f"{name}_wasserstein"] = np.abs(quantiles - reference_quantiles).mean(axis=0)

    if budget is None:
        budget = max(round(history.n_pulls / max(history.shape[0] * history.shape[1], 1)), 1)
    rules = Rules(history.n_arms, budget, 1, earn, see)
    index = as_mapping(policy, rules, noisy=draws.noisy).require_index("distances")

    def chance_of_pull(arms: Arms, past: History) -> Array:
        arms = arms[:_FILTERED_DRAWS] if arms.noisy else arms
        belief = belief_after(arms, past, memory_now(past, None))
        return top_arms(settle(index(arms, belief)).T, budget).mean(axis=1)

    gaps = []
    for time in rng.integers(max(rounds_played(history), 1), size=_ROUNDS_COMPARED):
        past = history_before(history, time)
        gaps.append(np.abs(chance_of_pull(draws, past) - chance_of_pull(reference_draws, past)))
    table["different_pulls"] = np.mean(gaps, axis=0)
    return pd.DataFrame(table, index=pd.Index(arm_labels(history), name="arm"))


def _exact(posterior: Posterior) -> Posterior:
    prior = posterior.internal.method.prior
    for name in usable_methods(prior, posterior.history):
        if name in ("exact", "quadrature"):
            return Posterior(posterior.history, METHODS[name](prior, ChosenLength()), seed=0)
    raise ValueError("this prior has no exact or quadrature posterior; give reference=")
