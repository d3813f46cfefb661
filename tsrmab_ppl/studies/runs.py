"""The runs of a regret study: their random numbers, and feeding them to the game."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..control.learners import Thompson
from ..control.recipe import Recipe
from ..inference.fit import FitError
from ..model.arms import Arms, apply, parameters, start
from ..model.arrays import Array, float64, pad
from ..model.belief import UNSEEN
from ..model.history import no_history
from ..policies.limits import first_turn
from ..policies.own import check_priorities
from ..policies.rankers import Formulas
from .game import Game, Position, Side, play_compiled

_ROUNDS_AT_ONCE = 500
# How the stretches of an episode combine.
_WORST = {"divergences": np.add, "r_hat": np.fmax, "ess": np.fmin, "problem": np.logical_or}


@dataclass(frozen=True)
class Runs:
    """Everything random in a run depends on the study's `seed` and the run's number alone."""

    recipe: Recipe
    episodes: int
    """Without resets, rounds."""
    truth: Arms | None
    seed: int
    available: Array = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Runs, (self.recipe, self.episodes, self.truth, self.seed, self.available)

    @cached_property
    def learner(self) -> Thompson:
        length = self.recipe.rules.episode_length
        # Without resets, the last part of a run may go past its end, though never twice as far.
        return self.recipe.build(self.episodes * (length or 2), None if self._noisy else self.truth)

    @property
    def _noisy(self) -> bool:
        return self.recipe.method.model.noisy or bool(self.truth and self.truth.noisy)

    @property
    def chunk_size(self) -> int:
        rows, n_arms = self.learner.method.rows, self.recipe.rules.n_arms
        if not self.learner.ranker.compiles:
            return 1
        return int(np.clip(2**17 // (n_arms * (rows.n_arms if rows else 128)), 2, 128))

    @property
    def result_names(self) -> list[str]:
        model = self.recipe.method.model
        true_parameters = parameters(self.truth) if self.truth else model.parameter_names
        names = ["value", "benchmark_value", *(f"true_{name}" for name in true_parameters)]
        if self._true_points() is not None:
            names.append("truth_weight")
        if self.learner.start(no_history(model.n_arms), [0]).posterior.diagnostics:
            names.extend(_WORST)
        return names

    def _shape(self) -> tuple[int, int, int, int]:
        """The calls of the game; and for each, the episodes, their stretches and those's rounds."""
        length, period = self.recipe.rules.episode_length, self.learner.schedule.period
        if not length:
            period = min(period, self.episodes)
            stretches = max(min(self.episodes, _ROUNDS_AT_ONCE) // period, 1)
            return -(-self.episodes // (stretches * period)), 1, stretches, period
        # Only on tables is an episode so quick that the cost of a call matters.
        quick = self.learner.method.rows and period == length
        calls = -(
            -self.episodes // max(2**14 // (length * self.recipe.rules.n_arms) * bool(quick), 1)
        )
        return calls, -(-self.episodes // calls), length // period, period

    def _systems(self, worlds: list[np.random.Generator]) -> tuple[Arms, Any]:
        """The true arms by (run, arm), and the same as the benchmark's ranker takes them."""
        model, rows = self.recipe.method.model, None if self._noisy else self.learner.method.rows
        if self.truth:
            arms = apply(lambda x: np.tile(x, (len(worlds), 1)), self.truth)
            return arms, rows.n_arms + np.indices(arms.p01.shape)[1] if rows else arms
        if rows and model.support:
            points = model.support.draw(np.array([rng.random(model.n_arms) for rng in worlds]))
            return rows[points], points
        arms = jax.tree.map(lambda *x: np.concatenate(x), *(model.sample(1, rng) for rng in worlds))
        return arms, arms

    def _true_points(self) -> Array | None:
        support = self.learner.method.rows and self.recipe.method.model.support
        if support and self.truth and self.recipe.rules.episode_length:
            return support.locate(self.truth)
        return None

    def play(self, numbers: range) -> Iterator[tuple[Arms, Position, dict[str, Array]]]:
        """The true arms, and after each call of the game its position and its results."""
        learner, rules, (calls, *shape) = self.learner, self.recipe.rules, self._shape()
        worlds = [np.random.default_rng([self.seed, number]) for number in numbers]
        seeds = [int(rng.integers(2**63)) for rng in worlds]
        size = self.chunk_size if learner.compiles else len(numbers)
        arms, truth = self._systems(worlds)
        truth = jax.tree.map(
            lambda x: pad(x.astype(np.int32) if x.dtype.kind == "i" else x, size).T, truth
        )
        ranker = Formulas(self.recipe.mapping, rules, None) if self._noisy else learner.ranker
        game = Game(
            learner, ranker, truth, self._true_points(), np.arange(size) < len(numbers), rules
        )
        state = learner.start(no_history(rules.n_arms), pad(np.array(seeds), size).tolist())
        cell = np.full((rules.n_arms, size), UNSEEN, dtype=np.int32)
        side = Side(
            cell, first_turn(rules, self.available, size), start(truth) if self._noisy else None
        )
        position = Position(state, (side, side), np.zeros(size, dtype=np.int32))
        for call in range(calls):
            noise = np.empty((size, *shape, rules.n_arms), dtype=np.uint32)
            uniform = np.empty((size, shape[0] * shape[1], rules.n_arms))
            for i, (world, seed, draws) in enumerate(
                zip(worlds, seeds, position.draws, strict=False)
            ):
                bits = world.bit_generator.random_raw(-(-noise[i].size // 2)).view(np.uint32)
                noise[i].ravel()[:] = bits[: noise[i].size]
                # The numbers that a learner with this seed would draw next.
                stream = np.random.PCG64(seed).advance(int(draws) * rules.n_arms)
                np.random.Generator(stream).random(out=uniform[i])
            noise[i + 1 :], uniform[i + 1 :] = noise[i], uniform[i]
            if learner.compiles:
                with float64():
                    position, found = jax.device_get(play_compiled(game, position, noise, uniform))
            else:
                with np.errstate(invalid="ignore"):  # Impossible rewards are refused below.
                    position, found = game.play(position, noise, uniform)
            try:
                learner.method.check(position.state.posterior, range(rules.n_arms))
            except FitError as error:
                raise FitError(f"in episode {call * bool(rules.episode_length)}, {error}") from None
            yield arms, position, {name: x[..., : len(numbers)] for name, x in found.items()}

    def __call__(self, numbers: range) -> dict[str, Array]:
        parts = []
        for arms, _, found in self.play(numbers):  # noqa: B007
            parts.append({name: self._by_episode(name, x) for name, x in found.items()})
        results = {
            name: np.moveaxis(
                np.concatenate([part[name] for part in parts])[: self.episodes], -1, 0
            )
            for name in sorted(found, key=lambda name: name != "value")
        }
        check_priorities(results["value"] + results["benchmark_value"])
        return results | {f"true_{name}": values for name, values in parameters(arms).items()}

    def _by_episode(self, name: str, x: Array) -> Array:
        """From (episode, stretch, ..., run). Without resets, every round counts as an episode."""
        if name == "truth_weight":
            return x
        if self.recipe.rules.episode_length:
            return _WORST[name].reduce(x, axis=1) if name in _WORST else x.sum(axis=(1, 2))
        if name in _WORST:
            x, draws = (
                np.full(
                    (*self._shape()[2:], x.shape[-1]), np.nan if x.dtype.kind == "f" else 0, x.dtype
                ),
                x[0],
            )
            x[:, 0] = draws
        return x.reshape(-1, x.shape[-1])
