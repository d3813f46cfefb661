"""Simulation-based calibration: is the truth distributed like a draw from the posterior?

If it is, its rank among the draws is uniform.
"""

from __future__ import annotations

import itertools
import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..base.arrays import Array
from ..base.checks import as_choice, as_count, as_finite, as_fraction, as_seed
from ..base.display import card
from ..base.fingerprints import Recognisable
from ..base.progress import Progress, ProgressChoice, Shown, showing, silent
from ..inference.fit import Fit
from ..inference.methods.custom import CustomMethod
from ..inference.methods.interface import ChainLength, ChosenLength, Method
from ..inference.methods.table import MethodChoice, as_method
from ..model.arms import (
    shape_of,
)
from ..model.history import (
    ENTRIES,
    History,
    StateSet,
    unread_history,
)
from ..model.program import Prior, for_arms
from ..model.rules import Rules
from ..policies.mappings import Policy, as_mapping
from ..policies.tabular_simulation import tabular_rules
from .calibration_trials import TabularTrial, Trial, TwoStateTrial
from .chunks import Folder, run_chunks
from .uniformity import uniformity

_RANKED_DRAWS = 99
_SITE_KEY = "site."
"""A site's result is 1 plus its rank. Older checkpoints lack it, and their runs then have 0."""
_FIT_LENGTH = ChainLength(draws=400, chains=2, warmup=200)
_LONGER_FIT_LENGTH = _FIT_LENGTH._replace(draws=3200)


@dataclass(frozen=True)
class Calibration:
    passed: bool
    verdict: str
    table: pd.DataFrame = field(repr=False)
    """For each quantity: the `p_value`, `passed`, and the coverage of 50% and 90% intervals."""
    data: xr.Dataset = field(repr=False)
    """Every `rank`, the `ecdf` with its band, and in the attributes the settings and versions."""

    def _repr_html_(self) -> str:
        if self.passed:
            return card("Calibration", {"verdict": self.verdict}, self.table)
        return card("Calibration", {}, self.table, warning=self.verdict)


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
    progress: ProgressChoice = None,
    draws: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    earn: str = "pulled",
    see: str = "pulled",
    cooldown: int = 0,
    max_wait: int | None = None,
    entry: str = "stationary",
) -> Calibration:
    """Draw a system, gather data, fit, and rank the truth among the draws; then test the ranks.

    Besides the arms' parameters it ranks the prior's other sites, such as hyperparameters, if the
    method draws them.

    The data come from `policy` applied to a second, independent draw from the prior. A policy that
    knew the truth would reveal it through its choices, which no posterior takes into account.

    Args:
        episode_length: None for one unbroken run of `episodes` rounds.
        method: As for `infer`.
        level: The chance that a correct posterior fails.
        ignore_gaps: Fit as if pulls were consecutive. That is wrong, so it shows the test's power.
        entry: With "given", four arms in five start good whatever their chains, and are read then.

    The other arguments are those of `regret_study`.
    """
    rules = Rules(n_arms, budget, episode_length, earn, see, cooldown, max_wait)
    episodes = as_count("episodes", episodes)
    simulations = as_count("simulations", simulations, least=10)
    level = as_fraction("level", level)
    entry = as_choice("entry", entry, ENTRIES)
    extent = (episodes, rules.episode_length) if rules.episode_length else (1, episodes)
    prior = for_arms(prior, unread_history((*extent, rules.n_arms)))
    chosen = as_method(prior, rules.n_arms, method, draws, chains, warmup, rules)
    is_function = isinstance(chosen, CustomMethod)
    mapping = as_mapping(policy, rules, noisy=chosen.prior.noisy)
    if earn == "all":
        chosen.prior.require_reaction()
    if ignore_gaps and see == "all":
        raise ValueError("with see='all' there are no gaps for ignore_gaps to ignore")
    if ignore_gaps and entry == "given":
        raise ValueError(
            "ignore_gaps moves only pulls, and with entry='given' resting arms are read"
        )
    chosen.prior.require_generative("calibration")
    if is_function and ignore_gaps:
        raise ValueError("ignore_gaps applies to the built-in methods, not to a function")

    settings: dict[str, Any] = rules.settings | {
        "prior": chosen.prior.as_json,
        "episode_length": rules.episode_length or "none",
        "episodes": episodes,
        "policy": mapping.description,
        "method": f"{chosen.name} ignoring gaps" if ignore_gaps else chosen.name,
        "seed": as_seed(seed),
        **{key: value for key, value in chosen.length._asdict().items() if value is not None},
    }
    if entry == "given":
        settings["entry"] = entry
    trial = TwoStateTrial(mapping, rules, episodes, entry, ignore_gaps)
    with showing(progress, "Calibrating") as shown:
        return _calibrated(trial, chosen, settings, simulations, level, executor, checkpoint, shown)


def calibrate_tabular(
    prior: Prior,
    n_arms: int = 3,
    budget: int = 1,
    rounds: int = 40,
    simulations: int = 200,
    seed: int = 0,
    executor: Executor | None = None,
    *,
    missing: float = 0.0,
    level: float = 0.01,
    checkpoint: Folder | None = None,
    progress: ProgressChoice = None,
    method: MethodChoice = "auto",
    draws: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
) -> Calibration:
    """Draw a system, pull at random, fit, and test that the truth ranks uniformly among the draws.

    The quantities are each chance of staying in a state; any that are learned of being read as the
    first value, and of starting in a state; and the log likelihood. `missing` is the chance that a
    reading after the first round is lost. The other arguments are the two-state `calibrate`'s.
    """
    rules = tabular_rules(n_arms, budget, as_count("rounds", rounds, least=2), 0, None)
    if not 0 <= as_finite("missing", missing) < 1:
        raise ValueError(f"missing must be at least 0 and below 1, not {missing}")
    simulations = as_count("simulations", simulations, least=10)
    level = as_fraction("level", level)
    data = None if missing else rules
    chosen = as_method(prior, rules.n_arms, method, draws, chains, warmup, data, StateSet())
    chosen.prior.require_generative("calibration")
    settings: dict[str, Any] = rules.settings | {
        "prior": chosen.prior.as_json,
        "method": chosen.name,
        "seed": as_seed(seed),
        "missing": missing,
        **{key: value for key, value in chosen.length._asdict().items() if value is not None},
    }
    trial = TabularTrial(rules, missing)
    with showing(progress, "Calibrating") as shown:
        return _calibrated(trial, chosen, settings, simulations, level, executor, checkpoint, shown)


def _calibrated(
    trial: Trial,
    method: Method,
    settings: dict[str, Any],
    simulations: int,
    level: float,
    executor: Executor | None,
    checkpoint: Folder | None,
    shown: Shown,
) -> Calibration:
    if isinstance(method, CustomMethod):
        method = replace(method, length=ChosenLength(_RANKED_DRAWS, 1))
    job = _Simulations(trial, method, settings["seed"])
    functions: dict[str, Recognisable] = {
        "prior": method.prior,
        "method": method,
        **trial.functions,
    }
    results, made_by = run_chunks(
        job, simulations, settings, functions, executor, checkpoint, shown
    )
    names = trial.quantity_names(method.prior)
    for site in method.prior.ranked_sites:
        if (key := _SITE_KEY + site) in results and results[key].all():
            results[key] = results[key] - 1
            is_taken = site in itertools.chain(*names.values())
            names[key] = [f"{site}_" if is_taken else site]
        elif key in results:
            warnings.warn(
                f"The checkpoint's earlier runs did not rank {site!r}, so it is left out.",
                stacklevel=3,
            )
    ranks = xr.DataArray(
        np.dstack([results[key] for key in names]),
        {"quantity": list(itertools.chain(*names.values()))},
        dims=("simulation", "arm", "quantity"),
    )
    attributes = settings | {"level": level} | made_by
    return judge_ranks(ranks, int(results["draws"][0]), method.prior.independent, level, attributes)


@dataclass(frozen=True)
class _Simulations:
    trial: Trial
    method: Method
    seed: int
    chunk_size: int = 10

    @property
    def result_names(self) -> list[str]:
        return [*self.trial.quantity_names(self.method.prior), "draws"]

    def __call__(self, numbers: range, progress: Progress = silent) -> dict[str, Array]:
        rows = []
        for number in numbers:
            rows.append(self._ranks(np.random.default_rng([self.seed, number])))
            progress(len(rows), len(numbers))
        return {name: np.stack([row[name] for row in rows]) for name in rows[0]}

    def _ranks(self, rng: np.random.Generator) -> dict[str, Array]:
        """Of the truth, by quantity and arm; and the number of `draws`."""
        prior = self.method.prior
        points = prior.draw(2, rng) if prior.ranked_sites else None
        systems = points.arms if points else prior.sample(2, rng)
        history, as_fitted = self.trial.simulate(prior, systems, rng)
        fit = self._fit(as_fitted, rng)
        draws = fit.thinned(_RANKED_DRAWS, rng)
        n_draws = shape_of(draws)[0]

        drawn = self.trial.quantities(draws, history)
        true_values = self.trial.quantities(systems[0], history)
        ranks = {name: _rank(true, drawn[name], rng) for name, true in true_values.items()}
        for site in prior.ranked_sites if points and fit.latent else ():
            assert points and fit.latent
            if site in fit.latent:
                true = np.ravel(points.others[site][0])
                values = np.reshape(fit.latent[site], (-1, len(true)))
                evenly_spaced = np.linspace(0, len(values) - 1, n_draws).astype(int)
                # Each arm stands for one entry of the site: its own, or else one at random.
                is_by_arm = len(true) == prior.n_arms
                entry = (
                    np.arange(len(true))
                    if is_by_arm
                    else rng.integers(len(true), size=prior.n_arms)
                )
                rank = _rank(true[entry], values[evenly_spaced][:, entry], rng)
                ranks[_SITE_KEY + site] = 1 + rank
        return ranks | {"draws": np.array(n_draws)}

    def _fit(self, history: History, rng: np.random.Generator) -> Fit:
        fit = self.method.fit(history, rng, _FIT_LENGTH)
        # Correlated draws would pile ranks at the ends. Thin them, from longer chains if need be.
        is_too_short = fit.diagnostics and fit.diagnostics.ess.min() < _RANKED_DRAWS
        if is_too_short and not self.method.length.is_set:
            return self.method.fit(history, rng, _LONGER_FIT_LENGTH)
        return fit


def _rank(true_value: Array, draws: Array, rng: np.random.Generator) -> Array:
    """A grid gives ties, among which the truth takes a random place."""
    n_ties = (draws == true_value).sum(axis=0)
    return (draws < true_value).sum(axis=0) + rng.integers(n_ties + 1)


def _coverage(ranks: np.ndarray, n_draws: int, interval: float) -> np.ndarray:
    """A rank stands for a stretch of quantiles. Count the share of it inside the interval."""
    half_width = interval / 2 * (n_draws + 1)
    start = ranks - (n_draws + 1) / 2
    inside = np.clip(start + 1, -half_width, half_width) - np.clip(start, -half_width, half_width)
    return inside.mean(axis=0)


def judge_ranks(
    ranks: xr.DataArray, n_draws: int, independent: bool, level: float, attributes: dict[str, Any]
) -> Calibration:
    simulations, n_arms, n_quantities = ranks.shape
    # The test needs independent ranks. Where arms share parameters, one arm a simulation counts.
    if independent:
        tested = ranks.data.reshape(-1, n_quantities)
    else:
        tested = ranks.data[np.arange(simulations), np.arange(simulations) % n_arms]
    level_each = level / n_quantities  # Bonferroni.
    test = uniformity(tested, n_draws, level_each)
    columns = {
        "p_value": test.p_value,
        "passed": test.p_value > level_each,
        "coverage_50": _coverage(tested, n_draws, 0.5),
        "coverage_90": _coverage(tested, n_draws, 0.9),
    }
    table = pd.DataFrame(columns, index=ranks.get_index("quantity"))
    variables = {
        "rank": ranks,
        "ecdf": (("quantity", "quantile"), test.ecdf),
        "lower": ("quantile", test.lower),
        "upper": ("quantile", test.upper),
    }
    data = xr.Dataset(variables, {"quantile": test.expected}, attributes)
    failed = ", ".join(table.index[~table["passed"]])
    finding = f"the ranks of {failed} are not uniform" if failed else "all ranks look uniform"
    verdict = (
        f"{attributes['method']} {'fails' if failed else 'passes'} calibration: {finding} "
        f"({simulations:,} simulations, level {level:g})."
    )
    return Calibration(not failed, verdict, table, data)
