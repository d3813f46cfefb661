"""Simulation-based calibration of `infer`."""

from __future__ import annotations

import json
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Int

from ..base.arrays import Array, float64
from ..base.checks import as_count, as_finite, as_fraction, as_seed
from ..base.progress import Progress, ProgressChoice, showing, silent
from ..inference.methods.interface import ChainLength
from ..model.rules import Rules
from ..policies.ranking import settle
from ..studies.calibration import Calibration, judge_ranks
from ..studies.chunks import Folder, run_chunks
from .arms import Arms
from .history import History
from .labels import ACTIONS
from .learning import draw_posterior
from .priors import FixedPrior, TabularPrior
from .program import moves_log_likelihood, moves_of
from .simulation import simulate, tabular_rules

_RANKED_DRAWS = 99
_FIT_LENGTH = ChainLength(draws=500, chains=1, warmup=200)


def calibrate(
    prior: TabularPrior,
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
) -> Calibration:
    """Draw a system, pull at random, fit, and test that the truth ranks uniformly among the draws.

    The quantities are each chance of staying in a state, and the log likelihood. `missing` is the
    chance that a reading after the first round is lost. The result suits `plot_calibration`.
    """
    rules = tabular_rules(n_arms, budget, as_count("rounds", rounds, least=2), 0, None)
    if not 0 <= as_finite("missing", missing) < 1:
        raise ValueError(f"missing must be at least 0 and below 1, not {missing}")
    simulations = as_count("simulations", simulations, least=10)
    level = as_fraction("level", level)
    fixed = FixedPrior(prior, rules.n_arms)
    is_conjugate = fixed.concentration is not None
    settings = rules.settings | {
        "prior": json.dumps(fixed.description),
        "method": "exact" if is_conjugate and not missing else "nuts",
        "seed": as_seed(seed),
    }
    attributes: dict[str, Any] = settings | {"missing": missing}
    job = _Simulations(fixed, rules, missing, seed)
    with showing(progress, "Calibrating") as shown:
        results, made_by = run_chunks(
            job, simulations, attributes, {"prior": fixed}, executor, checkpoint, shown
        )
    stays = [f"{action}: stay in {state}" for action in ACTIONS for state in range(fixed.n_states)]
    coords = {"quantity": [*stays, "log_likelihood"]}
    ranks = xr.DataArray(results["ranks"], coords, dims=("simulation", "arm", "quantity"))
    return judge_ranks(
        ranks, _RANKED_DRAWS, is_conjugate, level, attributes | {"level": level} | made_by
    )


@dataclass(frozen=True)
class _Simulations:
    prior: FixedPrior
    rules: Rules
    missing: float
    seed: int
    chunk_size: int = 10

    @property
    def result_names(self) -> list[str]:
        return ["ranks"]

    def __call__(self, numbers: range, progress: Progress = silent) -> dict[str, Array]:
        return {
            "ranks": np.array([self._ranks(np.random.default_rng([self.seed, n])) for n in numbers])
        }

    def _ranks(self, rng: np.random.Generator) -> Int[np.ndarray, "arm quantity"]:
        truth, _ = self.prior.sample(1, rng)
        arms = Arms(truth[0], np.zeros(self.prior.n_states))
        seed = int(rng.integers(2**63))
        played = simulate(arms, "random", self.rules.budget, self.rules.episode_length, seed=seed)
        is_lost = rng.random(played.states.shape) < self.missing
        is_lost[0] = False  # A first reading is taken as given, which is exact only in round 0.
        history = History(np.where(is_lost, np.nan, played.states), played.pulled)
        moves = moves_of(history, self.prior.n_states)
        draws, _ = draw_posterior(self.prior, moves, _RANKED_DRAWS, _FIT_LENGTH, rng)

        both = np.concatenate([truth, draws])
        stays = np.diagonal(both, axis1=-2, axis2=-1).reshape(*both.shape[:2], -1)
        with float64():
            log_likelihood = np.asarray(_log_likelihoods(both, moves))
        values = np.asarray(settle(np.concatenate([stays, log_likelihood[..., None]], axis=-1)))
        n_ties = (values[1:] == values[0]).sum(axis=0)
        return (values[1:] < values[0]).sum(axis=0) + rng.integers(n_ties + 1)


_log_likelihoods = jax.jit(jax.vmap(moves_log_likelihood, (0, None)))
