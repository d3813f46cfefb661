"""Simulation-based calibration: is the truth distributed like a draw from the posterior?"""

import threading
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ..inference.fit import SampledFit
from ..inference.methods import Length, Method, as_method, sample_prior
from ..model.arms import PARAMETERS, Arms, as_arms, parameters
from ..model.arrays import Array
from ..model.belief import UNSEEN
from ..model.checks import as_budget, as_count, as_fraction, as_seed
from ..model.counts import count, encode
from ..model.history import History, counts_of
from ..model.identity import source_digest
from ..model.likelihood import log_likelihood
from ..model.priors import Prior, built_in_name
from ..policies.mappings import Mapping, Policy, as_mapping, describe_mapping
from ..policies.ranking import settle
from ..policies.simulation import World, record
from .chunks import Folder, Progress, run_chunks, stack
from .uniformity import uniformity

Sampler: TypeAlias = Callable[[History, int, int], Arms]
"""A method of your own: `(history, n, seed)` gives `n` posterior draws."""

# A user's method may call NumPyro, whose handlers all threads share.
_ONE_AT_A_TIME = threading.RLock()
_RANKED_DRAWS = 99
_LENGTH = Length(draws=400, chains=2, warmup=200)


@dataclass(frozen=True)
class Calibration:
    passed: bool
    verdict: str
    table: pd.DataFrame = field(repr=False)
    """For each quantity: the `p_value`, `passed`, and the coverage of 50% and 90% intervals."""
    data: xr.Dataset = field(repr=False)
    """Every `rank`, the `ecdf` with its band, and in the attributes the settings and versions."""


def calibrate(
    prior: Prior,
    n_arms: int = 4,
    budget: int = 2,
    episode_length: int | None = 25,
    episodes: int = 4,
    policy: Policy = "whittle",
    method: str | Sampler = "auto",
    simulations: int = 500,
    seed: int = 0,
    executor: Executor | None = None,
    *,
    level: float = 0.01,
    ignore_gaps: bool = False,
    checkpoint: Folder | None = None,
    progress: Progress | None = None,
    draws: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
) -> Calibration:
    """Draw a system, gather data, fit, and rank the truth among the draws; then test the ranks.

    The data come from `policy` applied to a second, independent draw from the prior. A policy that
    knew the truth would reveal it through its choices, which no posterior takes into account.

    Args:
        episode_length: None for one unbroken run of `episodes` rounds.
        method: As for `infer`, or a function `(history, n, seed)` that returns `n` draws as `Arms`.
        level: The chance that a correct posterior fails.
        ignore_gaps: Fit as if pulls were consecutive. That is wrong, so it shows the test's power.

    The other arguments are those of `regret_study`.
    """
    n_arms, episodes = as_count("n_arms", n_arms), as_count("episodes", episodes)
    budget, level = as_budget(budget, n_arms), as_fraction("level", level)
    simulations = as_count("simulations", simulations, least=10)
    if episode_length is not None:
        episode_length = as_count("episode_length", episode_length)
    shape = (episodes, episode_length, n_arms) if episode_length else (1, episodes, n_arms)
    mapping = as_mapping(policy, n_arms, budget, episode_length)
    own = method if callable(method) else None
    if own and ignore_gaps:
        raise ValueError("ignore_gaps applies to the built-in methods, not to a function")
    chosen = as_method(prior, n_arms, "auto" if callable(method) else method, draws, chains, warmup)
    chosen.model.require_generative("calibration")
    name = getattr(own, "__name__", "function") if own else chosen.name
    settings: dict[str, Any] = {
        "prior": chosen.model.identity,
        "n_arms": n_arms,
        "budget": budget,
        "episode_length": episode_length or "none",
        "episodes": episodes,
        "policy": describe_mapping(mapping),
        "method": name + " ignoring gaps" * ignore_gaps,
        "seed": as_seed(seed),
        **{key: value for key, value in chosen.length._asdict().items() if value is not None},
    }
    job = _Job(chosen, own, ignore_gaps, mapping, budget, shape, settings["seed"])
    marks = {
        "prior": chosen.model.marks,
        "policy": mapping.marks,
        "method": own and {"program": None, "source": source_digest(own)},
    }
    found, versions = run_chunks(job, simulations, settings, marks, executor, checkpoint, progress)
    highest = int(found.pop("draws")[0])
    found = {name: found[name] for name in (*PARAMETERS, "log_likelihood") if name in found}
    ranks = xr.DataArray(
        np.stack(list(found.values()), axis=-1),
        {"quantity": list(found)},
        dims=("simulation", "arm", "quantity"),
    )
    independent = built_in_name(prior) in ("grid", "beta")
    return _judge(ranks, highest, independent, level, settings | {"level": level} | versions)


@dataclass(frozen=True)
class _Job:
    method: Method
    own: Sampler | None
    ignore_gaps: bool
    mapping: Mapping
    budget: int
    shape: tuple[int, int, int]
    seed: int
    chunk_size: int = 10

    def __call__(self, numbers: range) -> dict[str, Array]:
        return stack([self._simulate(np.random.default_rng([self.seed, n])) for n in numbers])

    def _simulate(self, rng: np.random.Generator) -> dict[str, Array]:
        episodes, length, n_arms = self.shape
        with _ONE_AT_A_TIME:
            systems = sample_prior(self.method.model, 2, rng)
        plan = self.mapping.plan(systems[1], self.budget, length, length)
        noise = rng.random((length, episodes, n_arms))
        history = record(World(systems[0], length).play(plan, noise), self.shape)
        draws = self._draws(history, rng)

        def quantities(arms: Arms) -> dict[str, Array]:
            # The likelihood exposes a posterior that ignores data, which the parameters cannot.
            return parameters(arms) | {"log_likelihood": settle(log_likelihood(arms, history))}

        ranks, drawn = {}, quantities(draws)
        for name, truth in quantities(systems[0]).items():
            # A grid gives ties, among which the truth takes a random place.
            ties = (drawn[name] == truth).sum(axis=0)
            ranks[name] = (drawn[name] < truth).sum(axis=0) + rng.integers(ties + 1)
        return ranks | {"draws": len(draws.p01)}

    def _draws(self, history: History, rng: np.random.Generator) -> Arms:
        if self.own:
            with _ONE_AT_A_TIME:
                draws = self.own(history, _RANKED_DRAWS, int(rng.integers(2**31)))
            draws = as_arms("method's result", draws)
            if draws.p01.shape != (expected := (_RANKED_DRAWS, history.n_arms)):
                raise ValueError(
                    f"method must return draws of shape {expected}, not {draws.p01.shape}"
                )
            return draws
        counts, labels = counts_of(history), range(history.n_arms)
        if self.ignore_gaps:
            memory = counts.memory._replace(rest=counts.rest * (counts.last == UNSEEN))
            counts = count(counts.n_arms, counts.arm, encode(memory, counts.state), counts.n)
        fit, found = self.method.fit(counts, rng, labels, _LENGTH)
        if not isinstance(fit, SampledFit):
            return fit.sample(_RANKED_DRAWS, rng)
        # Correlated draws would pile ranks at the ends. Thin them, from longer chains if need be.
        if found and found.ess.min() < _RANKED_DRAWS and self.method.length == Length():
            fit = self.method.fit(counts, rng, labels, _LENGTH._replace(draws=3200))[0]
            assert isinstance(fit, SampledFit)
        total = len(fit.flat().p01)
        return fit.flat()[np.linspace(0, total - 1, min(total, _RANKED_DRAWS)).astype(int)]


def _judge(
    ranks: xr.DataArray, highest: int, independent: bool, level: float, settings: dict[str, Any]
) -> Calibration:
    simulations, n_arms, n_quantities = ranks.shape
    # The test needs independent ranks. Where arms share parameters, one arm a simulation counts.
    each = np.arange(simulations)
    tested = (
        ranks.data.reshape(-1, n_quantities) if independent else ranks.data[each, each % n_arms]
    )
    found = uniformity(tested, highest, level / n_quantities)
    table = pd.DataFrame({"p_value": found.p_value}, index=ranks.get_index("quantity"))
    table["passed"] = found.p_value > level / n_quantities
    for percent in (50, 90):
        # A rank stands for a stretch of quantiles. Count the share of it inside the interval.
        half = percent / 200 * (highest + 1)
        centred = tested - (highest + 1) / 2
        inside = np.clip(centred + 1, -half, half) - np.clip(centred, -half, half)
        table[f"coverage_{percent}"] = inside.mean(axis=0)
    data = xr.Dataset(
        {
            "rank": ranks,
            "ecdf": (("quantity", "quantile"), found.ecdf),
            "lower": ("quantile", found.lower),
            "upper": ("quantile", found.upper),
        },
        {"quantile": found.expected},
        settings,
    )
    failed = ", ".join(table.index[~table["passed"]])
    finding = f"the ranks of {failed} are not uniform" if failed else "all ranks look uniform"
    verdict = (
        f"{settings['method']} {'fails' if failed else 'passes'} calibration: {finding} "
        f"({simulations:,} simulations, level {level:g})."
    )
    return Calibration(not failed, verdict, table, data)
