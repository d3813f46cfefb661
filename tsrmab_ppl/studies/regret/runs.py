"""The runs of a regret study: their random numbers, and feeding them to the game."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Shaped

from ...base.arrays import Array, PyTree, ceil_divide, float64, pad
from ...base.progress import Progress, silent
from ...control.learners import Learner
from ...control.settings import LearnerSettings
from ...inference.fit import FitError
from ...model.arms import Arms, initial_belief, map_parameters, parameters, require_two_actions
from ...model.history import History, no_history
from ...model.memory import UNREAD
from ...model.program import Prior, for_arms
from ...policies.limits import first_turn
from ...policies.own import check_priorities
from ...policies.rankers import ranker_for
from ...priors.checked import CheckedPrior
from .game import Game, GameState, Results, Side, play_compiled

_ROUNDS_A_CALL = 500
"""Without resets."""
_TABLE_CELLS_A_CALL = 2**14
"""Only on tables is an episode so quick that the cost of a call matters. A call then plays about
this many pairs of an arm and a round."""
_POINTS_A_CHUNK = 2**17
_MOST_RUNS_A_CHUNK = 128
_POINTS_PER_REFIT = 128
"""A continuous prior takes about as much room as a finite one with this many points."""

_WORST_OF = {"divergences": np.add, "r_hat": np.fmax, "ess": np.fmin, "problem": np.logical_or}
"""How the diagnostics of an episode's stretches combine."""


class _Layout(NamedTuple):
    """A run is some calls of the game, each with some episodes, of stretches, of rounds."""

    calls: int
    episodes: int
    stretches: int
    rounds: int


@dataclass(frozen=True)
class Runs:
    """Everything random in a run depends on the study's `seed` and the run's number alone."""

    settings: LearnerSettings
    episodes: int
    """Without resets, rounds."""
    truth: Arms | None
    """One system for all runs."""
    seed: int
    available: Array | None = None
    by_run: Arms | CheckedPrior | None = None
    """Otherwise a system for each run, or a prior that draws them. By default, the learner's."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Runs, (
            self.settings,
            self.episodes,
            self.truth,
            self.seed,
            self.available,
            self.by_run,
        )

    @cached_property
    def learner(self) -> Learner:
        # Without resets, the last call may go past the end of a run, though never twice as far.
        most_rounds = self.episodes * (self.settings.rules.episode_length or 2)
        return self.settings.build(most_rounds, None if self._is_noisy else self.truth)

    @property
    def _is_noisy(self) -> bool:
        return self.settings.method.prior.noisy or self._source.noisy

    @property
    def _source(self) -> Arms | CheckedPrior:
        return self.truth or self.by_run or self.settings.method.prior

    @property
    def _shares_ranker(self) -> bool:
        """Whether the learner's ranker, which may hold tables, also knows the true arms."""
        return not self._is_noisy and not (self.by_run and self.learner.updater.support_points)

    @property
    def chunk_size(self) -> int:
        if not self.learner.ranker.compiles:
            return 1
        support_points = self.learner.updater.support_points
        n_points = support_points.n_arms if support_points else _POINTS_PER_REFIT
        runs_that_fit = _POINTS_A_CHUNK // (self.settings.rules.n_arms * n_points)
        return int(np.clip(runs_that_fit, 2, _MOST_RUNS_A_CHUNK))

    @property
    def result_names(self) -> list[str]:
        prior = self.settings.method.prior
        source = self._source
        true_parameters = parameters(source) if isinstance(source, Arms) else source.parameter_names
        names = ["value", "benchmark_value", *(f"true_{name}" for name in true_parameters)]
        if self._true_points() is not None:
            names.append("truth_weight")
        if self.learner.start(no_history(prior.n_arms), [0]).posterior.diagnostics:
            names.extend(_WORST_OF)
        return names

    @cached_property
    def _layout(self) -> _Layout:
        rules = self.settings.rules
        length, period = rules.episode_length, self.learner.schedule.period
        if not length:
            period = min(period, self.episodes)
            stretches = max(min(self.episodes, _ROUNDS_A_CALL) // period, 1)
            return _Layout(ceil_divide(self.episodes, stretches * period), 1, stretches, period)
        most_episodes = 1
        if self.learner.updater.support_points and period == length:
            most_episodes = max(_TABLE_CELLS_A_CALL // (length * rules.n_arms), 1)
        calls = ceil_divide(self.episodes, most_episodes)
        return _Layout(calls, ceil_divide(self.episodes, calls), length // period, period)

    def _true_systems(
        self, numbers: range, worlds: list[np.random.Generator]
    ) -> tuple[Arms, PyTree]:
        """The true arms by (run, arm), and the same as the benchmark takes them."""
        source = self._source
        support_points = self.learner.updater.support_points if self._shares_ranker else None
        if self.truth:
            arms = map_parameters(lambda values: np.tile(values, (len(worlds), 1)), self.truth)
            if not support_points:
                return arms, arms
            return arms, (support_points.n_arms + np.indices(arms.p01.shape)[1]).astype(np.int32)
        if isinstance(source, Arms):
            return (source[numbers.start : numbers.stop],) * 2
        if support_points and source.support:
            points = source.support.draw(np.array([rng.random(source.n_arms) for rng in worlds]))
            return support_points[points], points.astype(np.int32)
        by_run = [source.sample(1, rng) for rng in worlds]
        arms = jax.tree.map(lambda *values: np.concatenate(values), *by_run)
        return arms, arms

    def _true_points(self) -> Array | None:
        support = self.learner.updater.support_points and self.settings.method.prior.support
        if support and self.truth and self.settings.rules.episode_length:
            return support.locate(self.truth)
        return None

    def _start(self, truth: PyTree, seeds: list[int]) -> tuple[Game, GameState]:
        """Compiled code has one size of batch, which repeats of the last run fill."""
        learner, rules = self.learner, self.settings.rules
        size = self.chunk_size if learner.compiles else len(seeds)
        truth = jax.tree.map(lambda values: pad(values, size).T, truth)
        benchmark = learner.ranker
        if not self._shares_ranker:
            benchmark = ranker_for(self.settings.mapping, rules, None, None)
        is_real = np.arange(size) < len(seeds)
        side = Side(
            np.full((rules.n_arms, size), UNREAD, dtype=np.int32),
            first_turn(rules, self.available, size),
            initial_belief(truth) if self._is_noisy else None,
        )
        learner_state = learner.start(no_history(rules.n_arms), pad(np.array(seeds), size).tolist())
        game = Game(learner, benchmark, truth, self._true_points(), is_real, rules)
        return game, GameState(learner_state, side, side, np.zeros(size, dtype=np.int32))

    def _random_numbers(
        self, worlds: list[np.random.Generator], seeds: list[int], n_refits: Array
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `noise` and `uniform` of one call of the game."""
        _, episodes, stretches, rounds = self._layout
        n_arms = self.settings.rules.n_arms
        noise = np.empty((len(n_refits), episodes, stretches, rounds, n_arms), dtype=np.uint32)
        uniform = np.empty((len(n_refits), episodes * stretches, n_arms))
        for run, (world, seed) in enumerate(zip(worlds, seeds, strict=True)):
            words = world.bit_generator.random_raw(ceil_divide(noise[run].size, 2))
            noise[run].ravel()[:] = words.view(np.uint32)[: noise[run].size]
            # The numbers that a learner with this seed would draw next in the user's own loop.
            stream = np.random.PCG64(seed).advance(int(n_refits[run]) * n_arms)
            np.random.Generator(stream).random(out=uniform[run])
        noise[len(seeds) :] = noise[len(seeds) - 1]
        uniform[len(seeds) :] = uniform[len(seeds) - 1]
        return noise, uniform

    def play(self, numbers: range) -> Iterator[tuple[Arms, GameState, Results]]:
        """After each call of the game: the true arms, its state, and its results."""
        rules = self.settings.rules
        worlds = [np.random.default_rng([self.seed, number]) for number in numbers]
        seeds = [int(rng.integers(2**63)) for rng in worlds]
        arms, truth = self._true_systems(numbers, worlds)
        game, state = self._start(truth, seeds)
        for call in range(self._layout.calls):
            noise, uniform = self._random_numbers(worlds, seeds, state.n_refits)
            if self.learner.compiles:
                with float64():
                    state, results = jax.device_get(play_compiled(game, state, noise, uniform))
            else:
                with np.errstate(invalid="ignore"):  # Impossible rewards are refused below.
                    state, results = game.play(state, noise, uniform)
            try:
                self.learner.updater.check(state.learner.posterior, range(rules.n_arms))
            except FitError as error:
                raise FitError(
                    f"in episode {call if rules.episode_length else 0}, {error}"
                ) from None
            yield arms, state, {name: x[..., : len(numbers)] for name, x in results.items()}

    def __call__(self, numbers: range, progress: Progress = silent) -> Results:
        """Results by (run, episode), and the true parameters by (run, arm)."""
        by_call: dict[str, list[Array]] = {"value": []}
        for call, (arms, _, results) in enumerate(self.play(numbers)):
            progress(call + 1, self._layout.calls)
            true_parameters = {f"true_{name}": x for name, x in parameters(arms).items()}
            for name, values in results.items():
                by_call.setdefault(name, []).append(self._by_episode(name, values))
        by_run: Results = {
            name: np.moveaxis(np.concatenate(parts)[: self.episodes], -1, 0)
            for name, parts in by_call.items()
        }
        check_priorities(by_run["value"] + by_run["benchmark_value"])
        return by_run | true_parameters

    def _by_episode(self, name: str, values: Shaped[Array, "episode stretch ... run"]) -> Array:
        """Without resets, every round counts as an episode."""
        if name == "truth_weight":
            return values
        is_diagnostic = name in _WORST_OF
        if self.settings.rules.episode_length:
            return (
                _WORST_OF[name].reduce(values, axis=1) if is_diagnostic else values.sum(axis=(1, 2))
            )
        runs = values.shape[-1]
        if not is_diagnostic:
            return values.reshape(-1, runs)
        # A refit belongs to the first round of its stretch.
        blank = np.nan if values.dtype.kind == "f" else 0
        by_round = np.full((self._layout.stretches, self._layout.rounds, runs), blank, values.dtype)
        by_round[:, 0] = values[0]
        return by_round.reshape(-1, runs)


def as_true_prior(prior: Prior, blank: History) -> CheckedPrior:
    """The `truth` of a study of either kind, for the arms of an empty history."""
    checked = CheckedPrior(for_arms(prior, blank), blank.n_arms, blank.state_set)
    if checked.drifts:
        raise ValueError("a study's arms are fixed, so its truth cannot have drift")
    if not blank.state_set:
        require_two_actions("this study", checked.outline.n_actions)
    checked.require_generative("a study's truth")
    return checked


def require_system_for_each_run(batch: tuple[int, ...], runs: int) -> None:
    if len(batch) != 1 or batch[0] < runs:
        raise ValueError(
            f"truth must be one system, or one for each of the {runs:,} runs, but its systems have "
            f"the shape {batch}"
        )
