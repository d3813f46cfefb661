"""Regret studies: Thompson sampling against the policy that knows the transitions, or the bound."""

from __future__ import annotations

import json
import warnings
import zlib
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base.arrays import Array, blocks
from ..base.checks import as_choice, as_count, as_optional_count, as_seed, counted
from ..base.fingerprints import Recognisable
from ..base.progress import Progress, ProgressChoice, showing, silent
from ..base.source_digests import digest
from ..control.schedule import Schedule
from ..inference.fit import InferenceWarning
from ..model.rules import Rules
from ..policies.limits import as_available, first_turn
from ..studies.chunks import Folder, run_chunks
from .arms import Arms, Rewards, Transitions, as_transitions, draw_states, in_state_order
from .labels import StateOrder
from .learning import ThompsonRuns, as_learner_rewards, prior_for_rewards
from .policies import TabularMapping, TabularPolicy
from .priors import FixedPrior, TabularPrior
from .relaxation import relax
from .simulation import World, tabular_rules

_ENTRIES_A_CHUNK = 2**18
"""Of all its runs' transitions. More would leave the processor's cache."""
_MOST_RUNS_A_CHUNK = 128
_NUMBERS_AT_ONCE = 2**12
"""Of each run's random numbers. Their order does not depend on this."""


def regret_study(
    prior: TabularPrior,
    rewards: ArrayLike,
    budget: int,
    episode_length: int | None,
    episodes: int,
    policy: TabularPolicy = "whittle",
    learner: str = "thompson",
    truth: Arms | ArrayLike | None = None,
    runs: int = 100,
    seed: int = 0,
    executor: Executor | None = None,
    *,
    benchmark: str = "policy",
    resample_every: int | None = None,
    discount: float = 1.0,
    available: ArrayLike | None = None,
    cooldown: int = 0,
    max_wait: int | None = None,
    checkpoint: Folder | None = None,
    progress: ProgressChoice = None,
) -> xr.Dataset:
    """Play a learner and its benchmark many times, on the same random numbers.

    Args:
        episode_length: None for a system that never resets. Then `episodes` counts rounds.
        learner: "thompson", or "random".
        truth: One fixed system, or its transitions. By default each run draws one from the prior.
        benchmark: "policy", the same mapping on the true transitions; or "bound", `lp_bound` in
            every round. The bound is for the long run, so a short episode can beat it.

    The other arguments are those of `ThompsonSampler` and of the two-state `regret_study`.

    Returns:
        What `compare` and `plot_regret` take: `regret`, `value` and `benchmark_value` by run and
        episode. `not_indexable` counts the drawn arms that had no true index, and `problem` marks
        failed fits. `true_checksum` tells the runs' systems apart.
    """
    order = StateOrder()
    checked = as_learner_rewards(rewards, order)
    rules = tabular_rules(len(checked), budget, episode_length, cooldown, max_wait)
    episodes = as_count("episodes", episodes)
    runs = as_count("runs", runs)
    every = as_optional_count("resample_every", resample_every)
    if as_choice("learner", learner, ("thompson", "random")) == "random" and every:
        raise ValueError("learner 'random' has no option resample_every")
    job = _Runs(
        prior=prior_for_rewards(prior, checked, order),
        mapping=TabularMapping(policy, checked, rules.budget, discount),
        rules=rules,
        schedule=Schedule(rules.episode_length, every, False) if learner == "thompson" else None,
        episodes=episodes,
        truth=None if truth is None else _as_truth(truth, checked, order),
        against_bound=as_choice("benchmark", benchmark, ("policy", "bound")) == "bound",
        available=as_available(
            available, range(rules.n_arms), episode_length, episodes * (episode_length or 1)
        ),
        seed=as_seed(seed),
    )
    if job.truth and not job.against_bound:
        job.mapping.plan_known(job.truth)  # It refuses known arms that are not indexable.
    attributes = _attributes(job) | {"learner": learner, "benchmark": benchmark}
    functions: dict[str, Recognisable] = {"prior": job.prior, "policy": job.mapping}
    with showing(progress, "Playing") as shown:
        results, made_by = run_chunks(job, runs, attributes, functions, executor, checkpoint, shown)
    if results["problem"].any():
        warnings.warn(
            f"Fits failed their diagnostics in {results['problem'].sum()} of {runs * episodes} "
            "episodes, which the result's `problem` marks.",
            InferenceWarning,
            stacklevel=2,
        )
    results = {"regret": (results["benchmark_value"] - results["value"]).cumsum(axis=1), **results}
    variables = {name: (("run", "episode")[: x.ndim], x) for name, x in results.items()}
    coords = {"run": range(runs), "episode": range(1, episodes + 1)}
    return xr.Dataset(variables, coords, attributes | made_by)


def _as_truth(truth: Arms | ArrayLike, rewards: Rewards, order: StateOrder) -> Arms:
    if isinstance(truth, Arms):
        truth = in_state_order("truth", truth, order)
        transitions = truth.transitions
    else:
        truth = transitions = as_transitions("truth", order.matrices("truth", truth))
    if transitions.shape[:-1] != rewards.shape:
        raise ValueError(
            f"truth must be one system of {counted(len(rewards), 'arm')} with {rewards.shape[-1]} "
            f"states, as rewards is, but its transitions have shape {transitions.shape}"
        )
    arms = truth if isinstance(truth, Arms) else Arms(truth, rewards)
    if not np.array_equal(arms.rewards, rewards):
        raise ValueError(
            "truth has other rewards than rewards=, which the learner is taken to know"
        )
    return arms


def _attributes(job: _Runs) -> dict[str, Any]:
    def digest_of(*arrays: Array) -> str:
        return digest(*(np.ascontiguousarray(values).tobytes() for values in arrays))

    truth = digest_of(job.truth.transitions, job.truth.initial) if job.truth else "from the prior"
    attributes = job.rules.settings | {
        "prior": json.dumps(job.prior.description),
        "rewards": digest_of(job.mapping.rewards),
        "episode_length": job.rules.episode_length or "none",
        "episodes": job.episodes,
        "policy": job.mapping.name,
        "discount": job.mapping.discount,
        "resample_every": job.schedule.every if job.schedule else None,
        "seed": job.seed,
        "truth": truth,
        "available": None if job.available is None else digest_of(job.available),
    }
    return {name: value for name, value in attributes.items() if value is not None}


@dataclass(frozen=True)
class _Runs:
    """Everything random in a run depends on the study's `seed` and the run's number alone."""

    prior: FixedPrior
    mapping: TabularMapping
    rules: Rules
    schedule: Schedule | None
    """None for random choice."""
    episodes: int
    truth: Arms | None
    against_bound: bool
    available: Array | None
    seed: int

    @property
    def result_names(self) -> list[str]:
        return ["value", "benchmark_value", "not_indexable", "problem", "true_checksum"]

    @property
    def chunk_size(self) -> int:
        if self.schedule and self.prior.concentration is None:
            return 1  # NUTS takes all the time, and fits one run at once.
        entries = self.mapping.rewards.size * self.prior.n_states
        return int(np.clip(_ENTRIES_A_CHUNK // entries, 1, _MOST_RUNS_A_CHUNK))

    def __call__(self, numbers: range, progress: Progress = silent) -> dict[str, Array]:
        n_runs, n_arms = len(numbers), self.rules.n_arms
        world_rngs = [np.random.default_rng([self.seed, number, 0]) for number in numbers]
        learner_rngs = [np.random.default_rng([self.seed, number, 1]) for number in numbers]
        systems = self.truth or self._draw_systems(world_rngs)
        truth = systems.transitions.reshape(-1, *systems.transitions.shape[-4:])
        length = self.rules.episode_length or 1
        shape = n_runs, self.episodes
        value = np.zeros(shape)
        benchmark_value = np.zeros(shape)
        not_indexable = np.zeros(shape, dtype=np.int32)
        problem = np.zeros(shape, dtype=bool)

        learner = None
        if self.schedule:
            learner = ThompsonRuns(self.prior, self.mapping, self.schedule, n_runs)
        known_plans = None if self.against_bound else self.mapping.plan(truth)
        turn = first_turn(self.rules, self.available, n_runs)
        world = World(truth, self.mapping.rewards, np.zeros((n_runs, n_arms), dtype=int), turn)
        benchmark = world
        for time, (start, lots, uniform) in enumerate(self._random_numbers(world_rngs)):
            episode = time // length
            if world.turn.round == 0:
                first_states = draw_states(systems.initial, start)
                world = world._replace(states=first_states)
                benchmark = benchmark._replace(states=first_states)

            priority = lots
            if learner:
                for redraw in learner.redraw_if_due(learner_rngs, range(n_arms)):
                    not_indexable[redraw.run, episode] += redraw.not_indexable
                    problem[redraw.run, episode] |= bool(redraw.problem)
                priority = learner.priority(world.states, lots)
            states = world.states
            pulled, reward, world = world.play_round(priority, uniform)
            value[:, episode] += reward
            if learner:
                learner.end_round()
                if world.turn.round:  # A reset hides the last move.
                    learner.count(states, pulled, world.states)

            if known_plans:
                priority = self.mapping.priority(known_plans, benchmark.states, lots)
                _, reward, benchmark = benchmark.play_round(priority, uniform)
                benchmark_value[:, episode] += reward
            progress(time + 1, self.episodes * length)

        if self.against_bound:
            benchmark_value[:] = length * self._bounds(truth)[:, None]
        return {
            "value": value,
            "benchmark_value": benchmark_value,
            "not_indexable": not_indexable,
            "problem": problem,
            "true_checksum": np.resize([self._checksum(system) for system in truth], n_runs),
        }

    def _draw_systems(self, world_rngs: list[np.random.Generator]) -> Arms:
        transitions = [self.prior.sample(1, rng)[0] for rng in world_rngs]
        return Arms(np.concatenate(transitions), self.mapping.rewards)

    def _bounds(self, systems: Transitions) -> Float[np.ndarray, " system"]:
        rewards, budget = self.mapping.rewards, self.rules.budget
        return np.array([relax(system, rewards, budget).bound for system in systems])

    def _checksum(self, transitions: Transitions) -> int:
        rewards = np.ascontiguousarray(self.mapping.rewards)
        return zlib.crc32(np.ascontiguousarray(transitions).tobytes() + rewards.tobytes())

    def _random_numbers(
        self, world_rngs: list[np.random.Generator]
    ) -> Iterator[Float[np.ndarray, "3 run arm"]]:
        """For each round: the numbers for a reset, for a policy's lots, and for the moves."""
        n_rounds = self.episodes * (self.rules.episode_length or 1)
        for block in blocks(n_rounds, _NUMBERS_AT_ONCE // self.rules.n_arms):
            shape = block.stop - block.start, 3, self.rules.n_arms
            yield from np.stack([rng.random(shape) for rng in world_rngs], axis=2)
