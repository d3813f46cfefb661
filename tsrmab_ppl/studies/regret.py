"""Regret studies: a learner against the policy that knows the parameters."""

import json
import warnings
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..inference.fit import InferenceWarning
from ..model.arms import Arms, as_system, parameters
from ..model.arrays import Array
from ..model.checks import as_count, as_seed
from ..model.priors import Prior
from ..policies.mappings import Policy, describe_mapping
from .batched import Batch, batch_for
from .chunks import Folder, Progress, run_chunks, stack
from .design import Design
from .stepwise import play_run


def regret_study(
    prior: Prior,
    n_arms: int,
    budget: int,
    episode_length: int | None,
    episodes: int,
    policy: Policy = "whittle",
    learner: str = "thompson",
    method: str = "auto",
    truth: Arms | None = None,
    runs: int = 100,
    seed: int = 0,
    executor: Executor | None = None,
    *,
    checkpoint: Folder | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> xr.Dataset:
    """Play a learner and its benchmark, the same mapping on the true parameters, many times.

    Both play on the same random numbers, and earn the expected reward of each pull. Run r depends
    only on `seed` and r, so studies with the same prior and seed share their systems.

    Args:
        episode_length: None for a system that never resets. Then `episodes` counts rounds, and
            so does the result's `episode`.
        learner: "thompson", "bayes-ucb" or "random".
        truth: One fixed system, for frequentist regret. By default each run draws one from the
            prior, which gives Bayesian regret.
        executor: Any `concurrent.futures` executor. By default, one thread per core.
        checkpoint: A folder for finished chunks, from which the same study resumes.
        progress: Called with the runs finished and the runs in all.
        options: For the learner: `resample_every`, `optimism`, `refit_every`, `draws`, `chains`
            and `warmup`. The other arguments are the learner's too.

    Returns:
        `regret` (cumulative), `value` and `benchmark_value` by run and episode, and `true_p01` and
        so on by run and arm. A `truth` on the grid adds `truth_weight`, its posterior probability
        before each episode. Sampling methods add `divergences`, `r_hat`, `ess` and `problem`. The
        attributes hold the settings and package versions.
    """
    episodes, runs = as_count("episodes", episodes), as_count("runs", runs)
    truth = None if truth is None else as_system("truth", truth)
    size = n_arms, budget, episode_length, episodes
    design = Design(prior, *size, policy, learner, method, truth, as_seed(seed), options)
    settings = _settings(design)
    model = design.prototype._method.model
    if truth is None:
        model.require_generative("a study without truth=")
    elif truth.n_arms != n_arms:
        raise ValueError(f"n_arms is {n_arms} but truth has {truth.n_arms} arms")

    marks = {"prior": model.marks, "policy": design.prototype._mapping.marks}
    found, versions = run_chunks(
        _Job(design), runs, settings, marks, executor, checkpoint, progress
    )
    found = {"regret": (found["benchmark_value"] - found["value"]).cumsum(axis=1), **found}
    if np.any(found.get("problem")):
        warnings.warn(
            f"Fits failed their diagnostics in {found['problem'].sum()} of {runs * episodes} "
            "episodes, which the result's `problem` marks. For NUTS, raise warmup and draws; "
            "BetaPrior with 'quadrature' has no such failures.",
            InferenceWarning,
            stacklevel=2,
        )
    variables = {}
    for name, x in found.items():
        dims = ("run", "arm") if name.startswith("true_") else ("run", "episode", "arm")[: x.ndim]
        variables[name] = dims, x
    coords = {"run": range(runs), "episode": range(1, episodes + 1), "arm": range(n_arms)}
    return xr.Dataset(variables, coords, settings | versions)


def _settings(design: Design) -> dict[str, Any]:
    """A study's settings as numbers and text, which netCDF and JSON can both hold."""
    learner = design.prototype
    settings = {
        "prior": learner._method.model.identity,
        "n_arms": learner.n_arms,
        "budget": learner.budget,
        "episode_length": learner.episode_length or "none",
        "episodes": design.episodes,
        "policy": describe_mapping(learner._mapping),
        "learner": design.learner,
        "method": learner._method.name,
        "seed": design.seed,
    }
    truth = design.truth and {name: x.tolist() for name, x in parameters(design.truth).items()}
    settings["truth"] = json.dumps(truth) if truth else "from the prior"
    options = learner._options | learner._method.length._asdict()
    return settings | {name: value for name, value in options.items() if value is not None}


class _Job:
    def __init__(self, design: Design) -> None:
        self._design = design

    def __reduce__(self) -> tuple[Any, ...]:
        return _Job, (self._design,)

    @cached_property
    def _batch(self) -> Batch | None:
        return batch_for(self._design)

    @property
    def chunk_size(self) -> int:
        return self._batch.size if self._batch else 1

    def __call__(self, numbers: range) -> dict[str, Array]:
        runs = [self._design.start(number) for number in numbers]
        truths = stack([parameters(run.truth) for run in runs])
        if self._batch:
            found = self._batch.play(runs)
        else:
            found = stack([play_run(self._design, run) for run in runs])
        return found | {f"true_{name}": values for name, values in truths.items()}
