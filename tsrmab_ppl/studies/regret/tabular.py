"""Regret studies on tabular arms, against the policy that knows them or against the bound."""

from __future__ import annotations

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

from ...base.arrays import Array, blocks
from ...base.checks import as_choice, as_count, as_seed, counted
from ...base.fingerprints import Recognisable
from ...base.progress import Progress, ProgressChoice, showing, silent
from ...base.source_digests import digest
from ...control.catalogue import learner_named
from ...control.learners import Options
from ...control.settings import options_with_defaults, require_known_options
from ...control.tabular_runs import (
    TabularRuns,
    as_learner_rewards,
    method_for_rewards,
)
from ...inference.fit import InferenceWarning
from ...inference.methods.conjugate import Conjugate
from ...inference.methods.interface import ChainLength, Method
from ...inference.methods.mcmc.nuts import Nuts
from ...inference.methods.table import MethodChoice
from ...model.arms import assembled, for_each_arm
from ...model.chains import Chains
from ...model.history import StateSet, no_history
from ...model.program import Prior
from ...model.rules import Rules
from ...model.state_labels import StateOrder
from ...model.tabular_arms import (
    Rewards,
    TabularArms,
    Transitions,
    as_transitions,
    chains_of_tabular,
    in_state_order,
    with_rewards,
)
from ...policies.limits import as_available, first_turn
from ...policies.relaxation import relax
from ...policies.tabular_mappings import TabularMapping, TabularPolicy
from ...policies.tabular_simulation import World, tabular_rules
from ..chunks import Folder, run_chunks

_ENTRIES_A_CHUNK = 2**18
"""Of all its runs' transitions. More would leave the processor's cache."""
_MOST_RUNS_A_CHUNK = 128
_NUMBERS_AT_ONCE = 2**12
"""Of each run's random numbers. Their order does not depend on this."""


def regret_study(
    prior: Prior,
    rewards: ArrayLike,
    budget: int,
    episode_length: int | None,
    episodes: int,
    policy: TabularPolicy = "whittle",
    learner: str = "thompson",
    truth: TabularArms | ArrayLike | None = None,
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
    method: MethodChoice = "auto",
    **options: object,
) -> xr.Dataset:
    """Play a learner and its benchmark many times, on the same random numbers.

    Args:
        episode_length: None for a system that never resets. Then `episodes` counts rounds.
        learner: "thompson", "bayes-ucb" or "random".
        truth: One fixed system, or its transitions. By default each run draws one from the prior.
        benchmark: "policy", the same mapping on the true transitions; or "bound", `lp_bound` in
            every round. The bound is for the long run, so a short episode can beat it.
        options: For the learner: `optimism`, `refit_every`, `draws`, `chains` and `warmup`.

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
    cls = learner_named(learner, is_tabular=True)
    options |= {} if resample_every is None else {"resample_every": resample_every}
    require_known_options(learner, cls, options)
    length = [options.get(name) for name in ChainLength._fields]
    blank = no_history(rules.n_arms, entry="given", state_set=StateSet())
    chosen = method_for_rewards(prior, checked, order, blank, method, length, rules)
    if truth is None:
        chosen.prior.require_generative("a study without truth=")
    job = _Runs(
        method=chosen,
        mapping=TabularMapping(policy, checked, rules.budget, discount),
        rules=rules,
        learner=learner,
        options=options_with_defaults(cls, options, chosen),
        episodes=episodes,
        truth=None if truth is None else _as_truth(truth, checked, order),
        against_bound=as_choice("benchmark", benchmark, ("policy", "bound")) == "bound",
        available=as_available(
            available, range(rules.n_arms), episode_length, episodes * (episode_length or 1)
        ),
        seed=as_seed(seed),
    )
    if job.truth and chains_of_tabular(job.truth).n_readings != chosen.prior.outline.n_readings:
        raise ValueError("truth's readings must have as many values as the prior's")
    if job.truth and not job.against_bound:
        job.mapping.plan_known(job.truth)  # It refuses known arms that are not indexable.
    attributes = _attributes(job) | {"learner": learner, "benchmark": benchmark}
    functions: dict[str, Recognisable] = {
        "prior": chosen.prior,
        "policy": job.mapping,
        "method": chosen,
    }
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


def _as_truth(truth: TabularArms | ArrayLike, rewards: Rewards, order: StateOrder) -> TabularArms:
    if isinstance(truth, TabularArms):
        truth = in_state_order("truth", truth, order)
        transitions = truth.transitions
    else:
        truth = transitions = as_transitions("truth", order.matrices("truth", truth))
    if transitions.shape[:-1] != rewards.shape:
        raise ValueError(
            f"truth must be one system of {counted(len(rewards), 'arm')} with {rewards.shape[-1]} "
            f"states, as rewards is, but its transitions have shape {transitions.shape}"
        )
    arms = truth if isinstance(truth, TabularArms) else TabularArms(truth, rewards)
    if not np.array_equal(arms.rewards, rewards):
        raise ValueError(
            "truth has other rewards than rewards=, which the learner is taken to know"
        )
    return arms


def _attributes(job: _Runs) -> dict[str, Any]:
    def digest_of(*arrays: Array) -> str:
        return digest(*(np.ascontiguousarray(values).tobytes() for values in arrays))

    truth = "from the prior"
    if job.truth:
        emissions = () if job.truth.emissions is None else (job.truth.emissions,)
        truth = digest_of(job.truth.transitions, job.truth.initial, *emissions)
    is_default_method = isinstance(job.method, Conjugate) or (
        type(job.method) is Nuts and job.method.prior.concentration is None
    )
    attributes = job.rules.settings | {
        "prior": job.method.prior.as_json,
        "rewards": digest_of(job.mapping.rewards),
        "episode_length": job.rules.episode_length or "none",
        "episodes": job.episodes,
        "policy": job.mapping.name,
        "discount": job.mapping.discount,
        **job.options,
        "method": None if is_default_method else job.method.name,  # As released folders have it.
        **job.method.length._asdict(),
        "seed": job.seed,
        "truth": truth,
        "available": None if job.available is None else digest_of(job.available),
    }
    return {name: value for name, value in attributes.items() if value is not None}


@dataclass(frozen=True)
class _Runs:
    """Everything random in a run depends on the study's `seed` and the run's number alone."""

    method: Method
    mapping: TabularMapping
    rules: Rules
    learner: str
    options: Options
    episodes: int
    truth: TabularArms | None
    against_bound: bool
    available: Array | None
    seed: int

    @property
    def result_names(self) -> list[str]:
        return ["value", "benchmark_value", "not_indexable", "problem", "true_checksum"]

    @property
    def chunk_size(self) -> int:
        if self.learner != "random" and not isinstance(self.method, Conjugate):
            return 1  # The fits take all the time, and are of one run at once.
        entries = self.method.prior.size * learner_named(self.learner).n_draws
        return int(np.clip(_ENTRIES_A_CHUNK // entries, 1, _MOST_RUNS_A_CHUNK))

    def _start_learner(self, n_runs: int) -> TabularRuns | None:
        """None for random choice."""
        if self.learner == "random":
            return None
        blank = self.method.prior.reading(no_history(self.rules.n_arms, state_set=StateSet()))
        parts = learner_named(self.learner), self.options, self.method, self.mapping
        return TabularRuns(*parts, blank, self.rules.episode_length, n_runs, keeps_records=False)

    def __call__(self, numbers: range, progress: Progress = silent) -> dict[str, Array]:
        n_runs, n_arms = len(numbers), self.rules.n_arms
        world_rngs = [np.random.default_rng([self.seed, number, 0]) for number in numbers]
        learner_rngs = [np.random.default_rng([self.seed, number, 1]) for number in numbers]
        truth = (
            chains_of_tabular(self.truth)[None] if self.truth else self._draw_systems(world_rngs)
        )
        is_hidden = truth.emissions is not None

        length = self.rules.episode_length or 1
        shape = n_runs, self.episodes
        value = np.zeros(shape)
        benchmark_value = np.zeros(shape)
        not_indexable = np.zeros(shape, dtype=np.int32)
        problem = np.zeros(shape, dtype=bool)

        learner = self._start_learner(n_runs)
        known_plans = None if self.against_bound else self.mapping.plan(truth)
        turn = first_turn(self.rules, self.available, n_runs)
        world = World(truth, self.mapping.rewards, np.zeros((n_runs, n_arms), dtype=int), turn)
        benchmark = world
        random_numbers = self._random_numbers(world_rngs, 3 + is_hidden)
        for time, (start, lots, uniform, *for_readings) in enumerate(random_numbers):
            episode = time // length
            if world.turn.round == 0:
                world, benchmark = world.reset(start), benchmark.reset(start)
            if is_hidden:
                world, benchmark = world.read(*for_readings), benchmark.read(*for_readings)

            priority = lots
            if learner:
                learner.see(world.shown)
                for redraw in learner.redraw_if_due(learner_rngs, range(n_arms)):
                    not_indexable[redraw.run, episode] += redraw.not_indexable
                    problem[redraw.run, episode] |= bool(redraw.problem)
                priority = learner.priority(lots)
            pulled, reward, world = world.play_round(priority, uniform)
            value[:, episode] += reward
            if learner:
                learner.end_round(pulled)

            if known_plans:
                priority = self.mapping.priority(known_plans, benchmark.known, lots)
                _, reward, benchmark = benchmark.play_round(priority, uniform)
                benchmark_value[:, episode] += reward
            progress(time + 1, self.episodes * length)

        if self.against_bound:
            benchmark_value[:] = length * self._bounds(np.asarray(truth.transitions))[:, None]
        return {
            "value": value,
            "benchmark_value": benchmark_value,
            "not_indexable": not_indexable,
            "problem": problem,
            "true_checksum": np.resize(
                [self._checksum(system) for system in truth.transitions], n_runs
            ),
        }

    def _draw_systems(self, world_rngs: list[np.random.Generator]) -> Chains:
        by_run = [for_each_arm(self.method.prior.sample(1, rng)) for rng in world_rngs]
        joined = {name: np.concatenate([x[name] for x in by_run]) for name in by_run[0]}
        # `Arms` rescales each row, and released studies are paired by a checksum of the result.
        return chains_of_tabular(
            with_rewards(assembled(joined, self.rules.n_arms), self.mapping.rewards)
        )

    def _bounds(self, systems: Transitions) -> Float[np.ndarray, " system"]:
        rewards, budget = self.mapping.rewards, self.rules.budget
        return np.array([relax(system, rewards, budget).bound for system in systems])

    def _checksum(self, transitions: Transitions) -> int:
        rewards = np.ascontiguousarray(self.mapping.rewards)
        return zlib.crc32(np.ascontiguousarray(transitions).tobytes() + rewards.tobytes())

    def _random_numbers(
        self, world_rngs: list[np.random.Generator], n_uses: int
    ) -> Iterator[Float[np.ndarray, "use run arm"]]:
        """For each round: the numbers for a reset, a policy's lots, the moves and any readings."""
        n_rounds = self.episodes * (self.rules.episode_length or 1)
        for block in blocks(n_rounds, _NUMBERS_AT_ONCE // self.rules.n_arms):
            shape = block.stop - block.start, n_uses, self.rules.n_arms
            yield from np.stack([rng.random(shape) for rng in world_rngs], axis=2)
