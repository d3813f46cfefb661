"""Arms with any number of states, seen or hidden.

Action 0 rests and 1 pulls, and states count from 0. This package holds only public names. Each
lives in the layer where it belongs, and most of the work is shared with two-state arms.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import pandas as pd
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.checks import require_type
from ..base.progress import ProgressChoice
from ..control.tabular_sampler import ThompsonSampler
from ..inference import posterior as any_kind
from ..inference.methods.table import MethodChoice
from ..inference.tabular_posterior import Posterior
from ..io.logs.tabular import read_log
from ..model import program
from ..model.program import Prior
from ..model.tabular_arms import Arms
from ..model.tabular_history import History, as_tabular_history
from ..planning.recommend import recommend as recommend_any_kind
from ..plots.transitions import plot_transitions
from ..policies.budget import Amount
from ..policies.tabular_index import is_indexable, whittle_index
from ..policies.tabular_mappings import DEFAULT_POLICY
from ..policies.tabular_simulation import lp_bound, policy_value, simulate
from ..priors.tabular import DirichletPrior, HiddenPrior, HierarchicalPrior
from ..studies.calibration import calibrate_tabular as calibrate
from ..studies.domains import benchmark_arms
from ..studies.regret.tabular import regret_study

__all__ = [
    "Arms",
    "DirichletPrior",
    "HiddenPrior",
    "HierarchicalPrior",
    "History",
    "Posterior",
    "ThompsonSampler",
    "benchmark_arms",
    "calibrate",
    "collapsed_bandit",
    "infer",
    "is_indexable",
    "lp_bound",
    "plot_transitions",
    "policy_value",
    "read_log",
    "recommend",
    "regret_study",
    "simulate",
    "whittle_index",
]


def infer(
    history: History,
    prior: Prior,
    method: MethodChoice = "auto",
    seed: int = 0,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 500,
    *,
    progress: ProgressChoice = None,
) -> Posterior:
    """The posterior over every arm's transition matrices, and any emissions and start.

    Args:
        prior: A built-in prior, or a NumPyro function from the number of arms to their transitions,
            shaped (arm, action, state, next state), or to `Arms`.
        method: "exact" for a `DirichletPrior`, if no arm lacks more than a few readings between two
            others; "auto", which is exact for each arm where it can be; or anything that the
            two-state `infer` takes for a continuous prior.

    The other arguments are those of the two-state `infer`.
    """
    arguments = prior, method, seed, draws, chains, warmup
    return any_kind.infer(as_tabular_history(history), *arguments, progress=progress)


def collapsed_bandit(prior: Prior, history: History) -> Array | Arms:
    """The NumPyro program that `infer` samples. Give it to any sampler or guide."""
    return cast(Array | Arms, program.collapsed_bandit(prior, as_tabular_history(history)))


def recommend(
    posterior: Posterior,
    rewards: ArrayLike,
    budget: Amount,
    episode_length: int | None = None,
    policy: str = DEFAULT_POLICY,
    learner: str = "bayes-ucb",
    seed: int = 0,
    *,
    exclude: Sequence[object] = (),
    optimism: float = 1.0,
    discount: float = 1.0,
    available: ArrayLike | None = None,
    cooldown: int = 0,
    max_wait: int | None = None,
    **options: Any,  # noqa: ANN401  # `costs`, `by`, `lottery`, and the learner's own.
) -> pd.DataFrame:
    """The arms to pull in the round after the posterior's history, best first.

    A last round that has readings but no pulls is itself the round to be decided. Where an arm's
    state in that round is not known, its index is averaged over the states that it may be in.

    Args:
        rewards: As for `Arms`. Labels are matched to the history's `state_names`.
        policy: "whittle" or "myopic"; with costs, "lagrangian" or "myopic".
        learner: "bayes-ucb", "knowledge-gradient", "thompson", "random" or "round-robin".

    The other arguments are those of the two-state `recommend`.

    Returns:
        A row for each available arm: `pull`; its likeliest `state`, with the chance `p_state`; its
        mean `index` and its `score`; `p_indexable`, the share of draws with a true Whittle index;
        and its `pulls` so far. With limits, `rested` and `limit` are as for two states. An arm in a
        state with no way out is not pulled unless the pull itself earns; then `limit` says "final".
        `.attrs["round"]` names the round decided.

    Warns:
        UserWarning: If the prior alone says what a pull does in a state that decides the list.
    """
    require_type("posterior", posterior, Posterior, "a Posterior from tabular.infer")
    return recommend_any_kind(
        posterior,
        budget,
        episode_length,
        policy,
        learner,
        seed,
        exclude=exclude,
        optimism=optimism,
        available=available,
        cooldown=cooldown,
        max_wait=max_wait,
        rewards=rewards,
        discount=discount,
        **options,
    )
