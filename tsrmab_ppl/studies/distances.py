"""How far one posterior is from another."""

import numpy as np
import pandas as pd

from ..inference.method import FULL
from ..inference.methods import METHODS, usable_methods
from ..inference.posterior import Posterior, as_posterior
from ..inference.summary import draws_for
from ..model.arms import Arms, parameters
from ..model.arrays import Array
from ..model.checks import as_rng
from ..model.filter import belief_after
from ..model.gaps import memory_now
from ..model.history import History, before, labels, require_same_names, timeline
from ..model.rules import Rules
from ..policies.mappings import Policy, as_mapping
from ..policies.ranking import settle, top

_FILTERED_DRAWS = 250
_SITUATIONS = 32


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
    history, rng = as_posterior("posterior", posterior).history, as_rng(seed)
    reference = _exact(posterior) if reference is None else as_posterior("reference", reference)
    ours, theirs = posterior.internal.fit.moments(), reference.internal.fit.moments()
    if reference.history.n_arms != history.n_arms or ours.keys() != theirs.keys():
        raise ValueError(
            f"posterior has {', '.join(ours)} for {history.n_arms} arms, but reference has "
            f"{', '.join(theirs)} for {reference.history.n_arms}"
        )
    require_same_names("reference", reference.history.arm_names, history)
    n, shared = draws_for(history.n_arms), int(rng.integers(2**63))
    draws = [each.sample(n, shared) for each in (posterior, reference)]
    table = {}
    for name in ours:
        one, other = (np.sort(parameters(each)[name], axis=0) for each in draws)
        table[f"{name}_mean_error"], table[f"{name}_sd_error"] = np.subtract(
            ours[name], theirs[name]
        )
        table[f"{name}_wasserstein"] = np.abs(one - other).mean(axis=0)

    if budget is None:
        budget = max(round(history.n_pulls / max(history.shape[0] * history.shape[1], 1)), 1)
    rules = Rules(history.n_arms, budget, 1, earn, see)
    index = as_mapping(policy, rules, noisy=draws[0].noisy).ranking("distances")

    def chance_of_pull(arms: Arms, past: History) -> Array:
        arms = arms[: _FILTERED_DRAWS if arms.noisy else None]
        good = belief_after(arms, past, memory_now(past, None))
        return top(settle(index(arms, good)), budget).mean(axis=0)

    times = rng.integers(max(timeline(history).stop, 1), size=_SITUATIONS)
    gaps = [
        np.abs(chance_of_pull(draws[0], past) - chance_of_pull(draws[1], past))
        for past in (before(history, time) for time in times)
    ]
    table["different_pulls"] = np.mean(gaps, axis=0)
    return pd.DataFrame(table, index=pd.Index(labels(history), name="arm"))


def _exact(posterior: Posterior) -> Posterior:
    model = posterior.internal.method.model
    for name in usable_methods(model, posterior.history):
        if name in ("exact", "quadrature"):
            return Posterior(posterior.history, METHODS[name](model, FULL), seed=0)
    raise ValueError("this prior has no exact or quadrature posterior; give reference=")
