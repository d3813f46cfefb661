"""Regret studies on tabular arms, against the policy that knows them or against the bound."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from ...base.arrays import Array, blocks
from ...base.checks import as_choice, as_count, as_seed, counted
from ...base.fingerprints import Fingerprints, Recognisable, fingerprints_of
from ...base.progress import Progress, ProgressChoice, showing, silent
from ...base.source_digests import digest
from ...control.catalogue import learner_named
from ...control.learners import Learner, Options
from ...control.own import OwnLearner, OwnObjects
from ...control.settings import (
    LearnerChoice,
    described,
    options_with_defaults,
    require_known_options,
    require_model_for,
    with_horizon,
)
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
from ...model.actions import Costs, as_costs, default_names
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
from ...policies.relaxation import long_run_bound
from ...policies.tabular_mappings import DEFAULT_POLICY, TabularMapping, TabularPolicy
from ...policies.tabular_simulation import World, tabular_rules
from ...priors.checked import CheckedPrior
from ...priors.tabular import prior_in_order
from ..chunks import Folder, run_chunks
from .runs import as_true_prior, require_system_for_each_run
from .tabular_players import ByPosterior, ByUsersObjects, InTurn, TabularPlayer

_ENTRIES_A_CHUNK = 2**18
"""Of all its runs' transitions. More would leave the processor's cache."""
_MOST_RUNS_A_CHUNK = 128
_NUMBERS_AT_ONCE = 2**12
"""Of each run's random numbers. Their order does not depend on this."""


def regret_study(
    prior: Prior,
    rewards: ArrayLike,
    budget: float,
    episode_length: int | None,
    episodes: int,
    policy: TabularPolicy = DEFAULT_POLICY,
    learner: LearnerChoice = "thompson",
    truth: TabularArms | ArrayLike | Prior | None = None,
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
    costs: ArrayLike | None = None,
    **options: object,
) -> xr.Dataset:
    """Play a learner and its benchmark many times, on the same random numbers.

    Args:
        episode_length: None for a system that never resets. Then `episodes` counts rounds.
        learner: "thompson", "bayes-ucb", "knowledge-gradient", "random" or "round-robin"; or a
            function `(n_arms, budget, episode_length, seed)` that returns an object with
            `select(states)` and `observe()`.
        truth: One fixed system or one for each run, as `Arms` or transitions; or a prior from which
            each run draws one. By default, the learner's.
        costs: As for `Arms`; by default those of `truth`. Your own learner then has
            `allocate(states)` in place of `select`.
        benchmark: "policy", the same mapping on the true transitions; or "bound", `lp_bound` in
            every round. The bound is for the long run, so a short episode can beat it.
        options: For the learner: `optimism`, `horizon`, `refit_every`, `draws`, `chains` and
            `warmup`.

    The other arguments are those of `ThompsonSampler` and of the two-state `regret_study`.

    Returns:
        What `compare` and `plot_regret` take: `regret`, `value` and `benchmark_value` by run and
        episode. `not_indexable` counts the drawn arms that had no true index, and `problem` marks
        failed fits. `true_checksum` tells the runs' systems apart.
    """
    order = StateOrder()
    checked = as_learner_rewards(rewards, order)
    costs = _as_costs(costs, truth, checked)
    rules = tabular_rules(len(checked), budget, episode_length, cooldown, max_wait, costs)
    episodes = as_count("episodes", episodes)
    runs = as_count("runs", runs)
    all_rounds = episodes * (episode_length or 1)
    cls = OwnLearner if callable(learner) else learner_named(learner, is_tabular=True)
    options |= {} if resample_every is None else {"resample_every": resample_every}
    require_model_for(learner, cls, method, options)
    require_known_options(learner, cls, options)
    length = [options.get(name) for name in ChainLength._fields]
    blank = no_history(rules.n_arms, entry="given", state_set=StateSet())
    chosen = method_for_rewards(prior, checked, order, blank, method, length, rules)

    source: TabularArms | CheckedPrior
    if truth is None:
        source = chosen.prior
        source.require_generative("a study without truth=")
    elif callable(truth):
        source = as_true_prior(prior_in_order(truth, order), blank)
    else:
        source = _as_truth(truth, checked, order, runs)
    outline = source.outline if isinstance(source, CheckedPrior) else chains_of_tabular(source)
    sizes = attrgetter("n_states", "n_readings", "n_actions")
    if sizes(outline) != sizes(chosen.prior.outline):
        raise ValueError(
            "truth must have as many states, actions and values of a reading as the prior"
        )

    job = _Runs(
        method=chosen,
        mapping=TabularMapping(policy, checked, budget, discount, costs, rules.episode_length),
        rules=rules,
        learner=learner,
        options=options_with_defaults(cls, with_horizon(learner, options, all_rounds), chosen),
        episodes=episodes,
        truth=source,
        against_bound=as_choice("benchmark", benchmark, ("policy", "bound")) == "bound",
        available=as_available(available, range(rules.n_arms), episode_length, all_rounds),
        seed=as_seed(seed),
    )
    if cls.needs_index:
        job.mapping.require_index(learner)
    if isinstance(source, TabularArms) and source.transitions.ndim == 4 and not job.against_bound:
        job.mapping.plan_known(source)  # It refuses known arms that are not indexable.

    name = getattr(learner, "__name__", "function") if callable(learner) else learner
    attributes = _attributes(job) | {"learner": name, "benchmark": benchmark}
    functions: dict[str, Recognisable] = {
        "prior": chosen.prior,
        "policy": job.mapping,
        "method": chosen,
        "learner": job,
    }
    if isinstance(source, CheckedPrior) and truth is not None:
        functions["truth"] = source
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
    return xr.Dataset(variables, coords, attributes | described(learner) | made_by)


def _as_costs(costs: object, truth: object, rewards: Rewards) -> Costs | None:
    of_truth = truth.costs if isinstance(truth, TabularArms) else None
    if costs is None:
        return of_truth
    checked = as_costs(costs, range(len(rewards)), default_names(rewards.shape[1]))
    if of_truth is not None and not np.array_equal(checked, of_truth):
        raise ValueError("truth has other costs than costs=, which the learner is taken to know")
    return checked


def _as_truth(
    truth: TabularArms | ArrayLike, rewards: Rewards, order: StateOrder, runs: int
) -> TabularArms:
    if isinstance(truth, TabularArms):
        truth = in_state_order("truth", truth, order)
        transitions = truth.transitions
    else:
        truth = transitions = as_transitions("truth", order.matrices("truth", truth))
    if transitions.ndim > 4:
        require_system_for_each_run(transitions.shape[:-4], runs)
    if transitions.shape[-4:-1] != rewards.shape:
        raise ValueError(
            f"truth must be one system of {counted(len(rewards), 'arm')} with {rewards.shape[-1]} "
            f"states, as rewards is, but its transitions have shape {transitions.shape}"
        )
    arms = truth if isinstance(truth, TabularArms) else TabularArms(truth, rewards)
    if (arms.rewards != rewards).any():
        raise ValueError(
            "truth has other rewards than rewards=, which the learner is taken to know"
        )
    return arms


def _attributes(job: _Runs) -> dict[str, Any]:
    def digest_of(*arrays: Array) -> str:
        return digest(*(np.ascontiguousarray(values).tobytes() for values in arrays))

    truth = "from the prior"
    if isinstance(job.truth, CheckedPrior):
        truth = truth if job.truth is job.method.prior else job.truth.as_json
    else:
        emissions = () if job.truth.emissions is None else (job.truth.emissions,)
        truth = digest_of(job.truth.transitions, job.truth.initial, *emissions)
    is_default_method = isinstance(job.method, Conjugate) or (
        type(job.method) is Nuts and job.method.prior.concentration is None
    )
    attributes = job.rules.settings | {
        "prior": job.method.prior.as_json,
        "rewards": digest_of(job.mapping.rewards),
        "costs": None if job.mapping.costs is None else digest_of(job.mapping.costs),
        "budget": job.mapping.spending.total,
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
    learner: LearnerChoice
    options: Options
    episodes: int
    truth: TabularArms | CheckedPrior
    """One system, one for each run, or the prior that draws them."""
    against_bound: bool
    available: Array | None
    seed: int

    @property
    def result_names(self) -> list[str]:
        return ["value", "benchmark_value", "not_indexable", "problem", "true_checksum"]

    @property
    def chunk_size(self) -> int:
        n_draws = self._bayesian.n_draws if self._bayesian else 1
        if self._bayesian and not isinstance(self.method, Conjugate):
            return 1  # The fits take all the time, and are of one run at once.
        return int(
            np.clip(_ENTRIES_A_CHUNK // (self.method.prior.size * n_draws), 1, _MOST_RUNS_A_CHUNK)
        )

    @property
    def fingerprints(self) -> Fingerprints | None:
        """Of a user's learner."""
        return fingerprints_of(self.learner) if callable(self.learner) else None

    @property
    def _bayesian(self) -> type[Learner] | None:
        """The learner, if it has a posterior."""
        if callable(self.learner) or self.learner in ("random", "round-robin"):
            return None
        return learner_named(self.learner)

    def _start_player(self, rngs: list[np.random.Generator]) -> TabularPlayer:
        rules = self.rules
        if callable(self.learner):
            name = described(self.learner)["learner"]
            spending = None if self.mapping.costs is None else self.mapping.spending
            objects = OwnObjects(self.learner, name, rules, spending, is_tabular=True)
            return ByUsersObjects(objects, rngs)
        if not self._bayesian:
            return TabularPlayer() if self.learner == "random" else InTurn(len(rngs), rules.n_arms)
        blank = self.method.prior.reading(no_history(rules.n_arms, state_set=StateSet()))
        parts = self._bayesian, self.options, self.method, self.mapping
        runs = TabularRuns(*parts, blank, rules.episode_length, len(rngs), keeps_records=False)
        return ByPosterior(runs, rngs)

    def __call__(self, numbers: range, progress: Progress = silent) -> dict[str, Array]:
        n_runs, n_arms = len(numbers), self.rules.n_arms
        world_rngs = [np.random.default_rng([self.seed, number, 0]) for number in numbers]
        learner_rngs = [np.random.default_rng([self.seed, number, 1]) for number in numbers]
        truth = self._true_systems(numbers, world_rngs)
        is_hidden = truth.emissions is not None

        length = self.rules.episode_length or 1
        shape = n_runs, self.episodes
        value = np.zeros(shape)
        benchmark_value = np.zeros(shape)
        not_indexable = np.zeros(shape, dtype=np.int32)
        problem = np.zeros(shape, dtype=bool)

        player = self._start_player(learner_rngs)
        known_plans = None if self.against_bound else self.mapping.plan(truth)
        turn = first_turn(self.rules, self.available, n_runs)
        states = np.zeros((n_runs, n_arms), dtype=int)
        world = World(truth, self.mapping.rewards, self.mapping.spending, states, turn)
        benchmark = world
        random_numbers = self._random_numbers(world_rngs, 3 + is_hidden)
        for time, (start, lots, uniform, *for_readings) in enumerate(random_numbers):
            episode = time // length
            if world.turn.round == 0:
                world, benchmark = world.reset(start), benchmark.reset(start)
            if is_hidden:
                world, benchmark = world.read(*for_readings), benchmark.read(*for_readings)

            priority, redraws = player.priority(world, lots)
            for redraw in redraws:
                not_indexable[redraw.run, episode] += redraw.not_indexable
                problem[redraw.run, episode] |= bool(redraw.problem)
            pulled, reward, next_world = world.play_round(priority, uniform)
            player.end_round(world, pulled)
            world = next_world
            value[:, episode] += reward

            if known_plans:
                priority = self.mapping.priority(known_plans, benchmark.known, lots, time % length)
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

    def _true_systems(self, numbers: range, world_rngs: list[np.random.Generator]) -> Chains:
        if isinstance(self.truth, TabularArms):
            is_one = self.truth.transitions.ndim == 4
            return chains_of_tabular(self.truth)[
                None if is_one else slice(numbers.start, numbers.stop)
            ]
        by_run = [for_each_arm(self.truth.sample(1, rng)) for rng in world_rngs]
        joined = {name: np.concatenate([x[name] for x in by_run]) for name in by_run[0]}
        # `Arms` rescales each row, and released studies are paired by a checksum of the result.
        return chains_of_tabular(
            with_rewards(assembled(joined, self.rules.n_arms), self.mapping.rewards)
        )

    def _bounds(self, systems: Transitions) -> Float[np.ndarray, " system"]:
        problem = self.mapping.rewards, self.mapping.costs, self.mapping.budget
        return np.array([long_run_bound(system, *problem) for system in systems])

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
