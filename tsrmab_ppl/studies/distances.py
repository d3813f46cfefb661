"""How far one posterior is from another."""

import numpy as np
import pandas as pd

from ..inference.hidden import flanks
from ..inference.methods import usable_methods
from ..inference.posterior import Posterior, as_posterior, infer
from ..inference.summary import draws_for
from ..model.arms import Arms, parameters
from ..model.arrays import Array
from ..model.belief import Memory, belief
from ..model.checks import as_rng
from ..model.history import History, labels, require_same_names, timeline
from ..model.rules import Rules
from ..policies.mappings import Policy, as_mapping
from ..policies.ranking import settle, top

_SITUATIONS = 32


def distances(
    posterior: Posterior,
    reference: Posterior | None = None,
    budget: int | None = None,
    policy: Policy = "whittle",
    seed: int = 0,
) -> pd.DataFrame:
    """The distances from a posterior to a reference, one row per arm.

    Args:
        reference: By default, the exact or quadrature posterior of the same history and prior.
        budget: For comparing pulls. By default, the history's mean number of pulls a round.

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
    index = as_mapping(policy, Rules(history.n_arms, budget, 1)).ranking("distances")

    def chance_of_pull(arms: Arms, memory: Memory) -> Array:
        return top(settle(index(arms, belief(arms, memory))), budget).mean(axis=0)

    gaps = [
        np.abs(chance_of_pull(draws[0], memory) - chance_of_pull(draws[1], memory))
        for memory in _situations(history, rng)
    ]
    table["different_pulls"] = np.mean(gaps, axis=0)
    return pd.DataFrame(table, index=pd.Index(labels(history), name="arm"))


def _exact(posterior: Posterior) -> Posterior:
    for method in usable_methods(posterior.internal.method.model, posterior.history):
        if method in ("exact", "quadrature"):
            return infer(posterior.history, posterior.prior, method)
    raise ValueError("this prior has no exact or quadrature posterior; give reference=")


def _situations(history: History, rng: np.random.Generator) -> list[Memory]:
    """What was known of the arms in some random rounds of the history."""
    time = rng.integers(max(timeline(history).stop, 1), size=_SITUATIONS)
    last, rest, _, _ = np.stack([flanks(history, k, time) for k in range(history.n_arms)], axis=-1)
    return [Memory(*pair) for pair in zip(last, rest, strict=True)]
