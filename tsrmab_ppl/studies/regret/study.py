"""Regret studies: a learner against the policy that knows the parameters."""

from __future__ import annotations

import json
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, cast

import xarray as xr
from numpy.typing import ArrayLike

from ...base.checks import as_count, as_seed
from ...base.progress import ProgressChoice, showing
from ...base.source_digests import digest
from ...control.settings import LearnerChoice, as_learner_settings, described, with_horizon
from ...inference.fit import InferenceWarning
from ...inference.methods.table import MethodChoice
from ...model.arms import (
    Arms,
    as_arms,
    at_present,
    in_order_of,
    labels_of,
    parameters,
    require_two_actions,
)
from ...model.history import as_names, no_history
from ...model.program import Prior, for_arms
from ...model.rules import Rules
from ...policies.limits import as_available
from ...policies.mappings import Policy
from ...priors.checked import CheckedPrior
from ..chunks import Folder, run_chunks
from .runs import Runs, as_true_prior, require_system_for_each_run


def regret_study(
    prior: Prior,
    n_arms: int,
    budget: int,
    episode_length: int | None,
    episodes: int,
    policy: Policy = "whittle",
    learner: LearnerChoice = "thompson",
    method: MethodChoice = "auto",
    truth: Arms | Prior | None = None,
    runs: int = 100,
    seed: int = 0,
    executor: Executor | None = None,
    *,
    checkpoint: Folder | None = None,
    progress: ProgressChoice = None,
    earn: str = "pulled",
    see: str = "pulled",
    available: ArrayLike | None = None,
    cooldown: int = 0,
    max_wait: int | None = None,
    **options: object,
) -> xr.Dataset:
    """Play a learner and its benchmark, the same mapping on the true parameters, many times.

    Both play on the same random numbers, and earn the expected reward of each pull. Run r depends
    only on `seed` and r, so studies with the same prior and seed share their systems.

    Args:
        episode_length: None for a system that never resets. Then `episodes` counts rounds, and
            so does the result's `episode`.
        learner: "thompson", "bayes-ucb", "knowledge-gradient" or "random"; a simple rule,
            "stationary", "forgetting", "win-stay" or "round-robin"; or a function `(n_arms, budget,
            episode_length, seed)` that returns an object with `select()` and `observe(rewards)`.
        truth: One fixed system, for frequentist regret; arms by (run, arm); or a prior from which
            each run draws one, whatever the learner believes. By default that is the learner's own
            prior, which gives Bayesian regret.
        executor: Any `concurrent.futures` executor. By default, one thread per core.
        checkpoint: A folder for finished chunks, from which the same study resumes.
        progress: By default, a bar in a terminal or a notebook. False shows none. A function is
            called with the runs finished and the runs in all.
        earn, see, cooldown, max_wait: As for `ThompsonSampler`; the benchmark keeps to them too.
            With `see="all"`, your `select` is given the states.
        available: A mask by arm; or by round and arm, for one episode or for all.
        options: For the learner: `resample_every`, `optimism`, `refit_every`, `draws`, `chains`,
            `warmup`, and `horizon`, which is the study's rounds unless given. The other arguments
            are the learner's too.

    Returns:
        `regret` (cumulative), `value` and `benchmark_value` by run and episode, and `true_p01` and
        so on by run and arm. A `truth` on the grid adds `truth_weight`, its posterior probability
        before each episode. Sampling methods add `divergences`, `r_hat`, `ess` and `problem`. The
        attributes hold the settings and package versions.
    """
    episodes = as_count("episodes", episodes)
    runs = as_count("runs", runs)
    true_prior = truth if callable(truth) else None
    truth = None if truth is None or callable(truth) else at_present(as_arms("truth", truth))
    require_two_actions("this study", truth.n_actions if truth else 2)
    rules = Rules(n_arms, budget, episode_length, earn, see, cooldown, max_wait)
    names = as_names(cast(Sequence[object] | None, options.pop("arm_names", None)), n_arms)
    if truth and names:
        truth = in_order_of("truth", truth, names)
    elif truth and truth.n_arms == n_arms and not isinstance(labels_of(truth), range):
        names = as_names(labels_of(truth), n_arms)
    all_rounds = episodes * (episode_length or 1)
    mask = as_available(available, names or range(n_arms), episode_length, all_rounds)
    prior = for_arms(prior, no_history(n_arms, names))
    by_run: Arms | CheckedPrior | None = None
    if true_prior:
        by_run = as_true_prior(true_prior, no_history(n_arms, names))
    elif truth and truth.n_arms != n_arms:
        raise ValueError(f"n_arms is {n_arms} but truth has {truth.n_arms} arms")
    elif truth and truth.p01.ndim > 1:
        require_system_for_each_run(truth.p01.shape[:-1], runs)
        truth, by_run = None, truth

    options = with_horizon(learner, options, all_rounds)
    source = truth or by_run
    settings = as_learner_settings(learner, prior, rules, policy, method, mask, source, **options)
    if source is None:
        settings.method.prior.require_generative("a study without truth=")

    job = Runs(settings, episodes, truth, as_seed(seed), mask, by_run)
    attributes = _attributes(job)
    functions = settings.functions | ({"truth": by_run} if isinstance(by_run, CheckedPrior) else {})
    with showing(progress, "Playing") as shown:
        results, made_by = run_chunks(job, runs, attributes, functions, executor, checkpoint, shown)
    if "problem" in results and results["problem"].any():
        warnings.warn(
            f"Fits failed their diagnostics in {results['problem'].sum()} of {runs * episodes} "
            "episodes, which the result's `problem` marks. For NUTS, raise warmup and draws; "
            "BetaPrior with 'quadrature' has no such failures.",
            InferenceWarning,
            stacklevel=2,
        )
    results = {"regret": (results["benchmark_value"] - results["value"]).cumsum(axis=1), **results}
    variables = {name: (_dims_of(name), values) for name, values in results.items()}
    coords = {"run": range(runs), "episode": range(1, episodes + 1), "arm": range(n_arms)}
    return xr.Dataset(variables, coords, attributes | described(learner) | made_by)


def _dims_of(result: str) -> tuple[str, ...]:
    if result == "truth_weight":
        return "run", "episode", "arm"
    return ("run", "arm") if result.startswith("true_") else ("run", "episode")


def _attributes(job: Runs) -> dict[str, Any]:
    """A study's settings as numbers and text, which netCDF and JSON can both hold."""
    settings = job.settings
    truth = job.truth and {name: x.tolist() for name, x in parameters(job.truth).items()}
    attributes = settings.plain | {
        "prior": settings.method.prior.as_json,
        "episode_length": settings.rules.episode_length or "none",
        "episodes": job.episodes,
        "policy": settings.mapping.description,
        "learner": settings.name,
        "seed": job.seed,
        "truth": json.dumps(truth) if truth else "from the prior",
    }
    if isinstance(job.by_run, CheckedPrior):
        attributes["truth"] = job.by_run.as_json
    elif job.by_run:
        by_parameter = (x.tobytes() for x in parameters(job.by_run).values())
        attributes["truth"] = f"by run ({digest(*by_parameter)})"
    if job.available is not None:
        attributes["available"] = digest(job.available.tobytes())
    if not settings.has_model:
        attributes["method"] = "none"
    return {name: value for name, value in attributes.items() if value is not None}
