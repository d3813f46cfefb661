"""Simulation-based calibration: is the truth distributed like a draw from the posterior?"""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..inference.method import Length, Method
from ..inference.methods import MethodChoice, as_method
from ..model.arms import PARAMETERS, Arms, parameters
from ..model.arrays import Array
from ..model.belief import UNSEEN
from ..model.checks import as_count, as_fraction, as_seed
from ..model.gaps import memory_before_readings
from ..model.history import History, from_pulls, no_history
from ..model.likelihood import log_likelihood
from ..model.priors import Prior, for_arms
from ..model.rules import Rules
from ..policies.mappings import Mapping, Policy, as_mapping
from ..policies.ranking import settle
from ..policies.simulation import record
from ..policies.world import world_of
from .chunks import Folder, Progress, run_chunks
from .uniformity import uniformity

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
    method: MethodChoice = "auto",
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
    earn: str = "pulled",
    see: str = "pulled",
    cooldown: int = 0,
    max_wait: int | None = None,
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
    rules = Rules(n_arms, budget, episode_length, earn, see, cooldown, max_wait)
    episodes = as_count("episodes", episodes)
    simulations, level = as_count("simulations", simulations, least=10), as_fraction("level", level)
    prior = for_arms(prior, no_history(rules.n_arms))
    chosen = as_method(prior, rules.n_arms, method, draws, chains, warmup, rules)
    mapping = as_mapping(policy, rules, noisy=chosen.model.noisy)
    if earn == "all":
        chosen.model.require_reaction()
    if ignore_gaps and see == "all":
        raise ValueError("with see='all' there are no gaps for ignore_gaps to ignore")
    chosen.model.require_generative("calibration")
    if callable(method) and ignore_gaps:
        raise ValueError("ignore_gaps applies to the built-in methods, not to a function")
    settings: dict[str, Any] = rules.settings | {
        "prior": chosen.model.identity,
        "episode_length": rules.episode_length or "none",
        "episodes": episodes,
        "policy": mapping.description,
        "method": chosen.name + " ignoring gaps" * ignore_gaps,
        "seed": as_seed(seed),
        **{key: value for key, value in chosen.length._asdict().items() if value is not None},
    }
    if callable(method):
        chosen = replace(chosen, length=Length(_RANKED_DRAWS, 1))
    job = _Job(chosen, ignore_gaps, mapping, rules, episodes, settings["seed"])
    marks = {"prior": chosen.model.marks, "policy": mapping.marks, "method": chosen.marks}
    found, versions = run_chunks(job, simulations, settings, marks, executor, checkpoint, progress)
    highest = int(found.pop("draws")[0])
    found = {name: found[name] for name in (*PARAMETERS, "log_likelihood") if name in found}
    ranks = xr.DataArray(
        np.stack(list(found.values()), axis=-1),
        {"quantity": list(found)},
        dims=("simulation", "arm", "quantity"),
    )
    independent = chosen.model.independent
    return _judge(ranks, highest, independent, level, settings | {"level": level} | versions)


@dataclass(frozen=True)
class _Job:
    method: Method
    ignore_gaps: bool
    mapping: Mapping
    rules: Rules
    episodes: int
    seed: int
    chunk_size: int = 10

    @property
    def result_names(self) -> list[str]:
        return [*self.method.model.parameter_names, "log_likelihood", "draws"]

    def __call__(self, numbers: range) -> dict[str, Array]:
        rows = [self._simulate(np.random.default_rng([self.seed, n])) for n in numbers]
        return {name: np.stack([row[name] for row in rows]) for name in rows[0]}

    def _simulate(self, rng: np.random.Generator) -> dict[str, Array]:
        n_arms, length = self.rules.n_arms, self.rules.episode_length or self.episodes
        episodes = self.episodes if self.rules.episode_length else 1
        systems = self.method.model.sample(2, rng)
        rules = replace(self.rules, episode_length=length)
        world = world_of(systems[0], rules, self.mapping, assumed=systems[1])
        history = record(world.play(episodes, rng), (episodes, length, n_arms))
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
        if self.ignore_gaps:
            pulls, each = history.pulls, np.arange(history.n_pulls)
            first = np.maximum.accumulate(each * (memory_before_readings(history).last == UNSEEN))
            pulls = pulls._replace(round=pulls.round[first] + each - first)
            history = from_pulls(pulls, history.shape, history.elapsed, None)
        fit = self.method.fit(history, rng, _LENGTH)
        # Correlated draws would pile ranks at the ends. Thin them, from longer chains if need be.
        short = fit.diagnostics and fit.diagnostics.ess.min() < _RANKED_DRAWS
        if short and self.method.length == Length():
            fit = self.method.fit(history, rng, _LENGTH._replace(draws=3200))
        return fit.spaced(_RANKED_DRAWS, rng)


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
