"""Simulation-based calibration: is the truth distributed like a draw from the posterior?

If it is, its rank among the draws is uniform.
"""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..base.arrays import Array
from ..base.checks import as_choice, as_count, as_fraction, as_seed
from ..base.display import card
from ..base.fingerprints import Recognisable
from ..base.progress import Progress, ProgressChoice, showing, silent
from ..inference.methods.custom import CustomMethod
from ..inference.methods.interface import ChainLength, ChosenLength, Method
from ..inference.methods.table import MethodChoice, as_method
from ..model.arms import (
    PARAMETERS,
    Arms,
    DriftingArms,
    at_present,
    parameters,
    unchecked,
    with_drift,
)
from ..model.history import (
    ENTRIES,
    History,
    from_pulls,
    opens_story,
    rounds_played,
    unread_history,
)
from ..model.likelihood import log_likelihood
from ..model.program import Prior, for_arms
from ..model.rules import Rules
from ..policies.mappings import Policy, PolicyMapping, as_mapping
from ..policies.ranking import settle
from ..policies.simulation import Simulator
from .chunks import Folder, run_chunks
from .uniformity import uniformity

_RANKED_DRAWS = 99
_SHARE_ENROLLED_GOOD = 0.8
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
    if is_function:
        chosen = replace(chosen, length=ChosenLength(_RANKED_DRAWS, 1))
    job = _Simulations(chosen, ignore_gaps, mapping, rules, episodes, settings["seed"], entry)
    functions: dict[str, Recognisable] = {
        "prior": chosen.prior,
        "policy": mapping,
        "method": chosen,
    }
    with showing(progress, "Calibrating") as shown:
        results, made_by = run_chunks(
            job, simulations, settings, functions, executor, checkpoint, shown
        )
    quantities = [name for name in (*PARAMETERS, "trend", "log_likelihood") if name in results]
    ranks = xr.DataArray(
        np.stack([results[name] for name in quantities], axis=-1),
        {"quantity": quantities},
        dims=("simulation", "arm", "quantity"),
    )
    attributes = settings | {"level": level} | made_by
    return judge_ranks(ranks, int(results["draws"][0]), chosen.prior.independent, level, attributes)


@dataclass(frozen=True)
class _Simulations:
    method: Method
    ignore_gaps: bool
    mapping: PolicyMapping
    rules: Rules
    episodes: int
    seed: int
    entry: str
    chunk_size: int = 10

    @property
    def result_names(self) -> list[str]:
        trend = ["trend"] if self.method.prior.drifts else []
        return [*self.method.prior.parameter_names, *trend, "log_likelihood", "draws"]

    def __call__(self, numbers: range, progress: Progress = silent) -> dict[str, Array]:
        rows = []
        for number in numbers:
            rows.append(self._ranks(np.random.default_rng([self.seed, number])))
            progress(len(rows), len(numbers))
        return {name: np.stack([row[name] for row in rows]) for name in rows[0]}

    def _ranks(self, rng: np.random.Generator) -> dict[str, Array]:
        """Of the truth, by quantity and arm; and the number of `draws`."""
        systems = self.method.prior.sample(2, rng)
        truth, assumed = systems[0], systems[1]
        rules = replace(self.rules, episode_length=self.rules.episode_length or self.episodes)
        episodes = self.episodes if self.rules.episode_length else 1
        played = _enrolled(truth, rng) if self.entry == "given" else truth
        simulator = Simulator(played, at_present(assumed), rules, self.mapping, entry=self.entry)
        history = simulator.history(episodes, rng)
        draws = self._draws(_without_gaps(history) if self.ignore_gaps else history, rng)

        def quantities(arms: Arms) -> dict[str, Array]:
            # The likelihood exposes a posterior that ignores data, which the parameters cannot.
            values = parameters(arms) | {"log_likelihood": settle(log_likelihood(arms, history))}
            if isinstance(arms, DriftingArms):  # Each arm stands for the trend in one round.
                times = np.linspace(0, rounds_played(history) - 1, arms.n_arms).astype(int)
                values["trend"] = arms.drift.trend[..., times]
            return values

        drawn = quantities(draws)
        ranks = {}
        for name, true_value in quantities(truth).items():
            # A grid gives ties, among which the truth takes a random place.
            n_ties = (drawn[name] == true_value).sum(axis=0)
            ranks[name] = (drawn[name] < true_value).sum(axis=0) + rng.integers(n_ties + 1)
        return ranks | {"draws": np.array(len(draws.p01))}

    def _draws(self, history: History, rng: np.random.Generator) -> Arms:
        fit = self.method.fit(history, rng, _FIT_LENGTH)
        # Correlated draws would pile ranks at the ends. Thin them, from longer chains if need be.
        is_too_short = fit.diagnostics and fit.diagnostics.ess.min() < _RANKED_DRAWS
        if is_too_short and not self.method.length.is_set:
            fit = self.method.fit(history, rng, _LONGER_FIT_LENGTH)
        return fit.thinned(_RANKED_DRAWS, rng)


def _enrolled(truth: Arms, rng: np.random.Generator) -> Arms:
    """With first states that say nothing of the parameters."""
    first_states = (rng.random(truth.n_arms) < _SHARE_ENROLLED_GOOD).astype(float)
    enrolled = unchecked(**parameters(truth) | {"initial": first_states})
    return with_drift(enrolled, truth.drift) if isinstance(truth, DriftingArms) else enrolled


def _without_gaps(history: History) -> History:
    """Each arm's pulls in an episode, moved up to follow its first."""
    pulls = history.pulls
    number = np.arange(history.n_pulls)
    is_first = opens_story(pulls)
    first = np.maximum.accumulate(np.where(is_first, number, 0))
    pulls = pulls._replace(round=pulls.round[first] + number - first)
    return from_pulls(pulls, history.shape, history.elapsed, None)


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
