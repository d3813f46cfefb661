"""Runs of a regret study under a grid prior, many at once in compiled code.

On a grid, beliefs, priorities and likelihoods are finite tables, filled by the functions that the
learners call. Each run uses the same random numbers as in `stepwise`, and makes the same pulls.
"""

from collections.abc import Sequence

import jax
import numpy as np

from ..inference.exact import require_explained
from ..model.arms import Arms, filled, parameters
from ..model.arrays import Array, blocks, float64, pad
from ..model.belief import belief, settling_time
from ..model.counts import decode
from ..model.likelihood import log_table
from ..model.priors import Grid
from ..policies.own import check_priorities
from ..policies.ranking import settle
from .design import Design, Run
from .kernel import IMPOSSIBLE, Rules, Tables, first_state, play_block

_MOST_TABLE_ENTRIES = 30_000_000
_ROUNDS_AT_ONCE = 500


def batch_for(design: Design) -> "Batch | None":
    """The compiled form of a study, if it has one."""
    grid, mapping = design.grid, design.prototype._mapping
    if (
        grid is None
        or mapping.index is None
        or (design.learner == "bayes-ucb" and mapping.function)
    ):
        return None
    systems = [filled(arms) for arms in (grid.points, design.truth) if arms]
    rows = jax.tree.map(lambda *parts: np.concatenate(parts), *systems)
    # Longer rests either never occur or change no belief.
    horizon = max(2, min(settling_time(rows).max() + 1, design.episode_length or design.rounds))
    if 6 * horizon * rows.n_arms > _MOST_TABLE_ENTRIES:
        return None
    return Batch(design, grid, rows, int(horizon))


class Batch:
    """The tables of one study, and the loop that feeds the compiled kernel."""

    def __init__(self, design: Design, grid: Grid, rows: Arms, horizon: int) -> None:
        self._design, self._grid, learner = design, grid, design.prototype
        points, mapping = len(grid.log_prior), learner._mapping
        self.size = int(np.clip(2**17 // (design.n_arms * points), 2, 128))
        self._rules = Rules(
            learner=design.learner,
            budget=learner.budget,
            resets=design.episode_length is not None,
            every=learner._options.get("resample_every") or learner._options.get("refit_every", 0),
            optimism=learner._options.get("optimism", 0.0),
            function=mapping.function,
        )
        kinds = np.arange(6 * horizon)
        beliefs = belief(rows, decode(kinds[::2, None])[0])
        index = mapping.index(rows, beliefs) if mapping.index and not mapping.function else beliefs
        rank = np.unique(settle(index), return_inverse=True)[1].astype(np.int32)
        terms = np.vstack([np.maximum(log_table(grid.points, kinds), IMPOSSIBLE), np.zeros(points)])
        with float64():
            self._tables = jax.device_put(Tables(rows, beliefs, rank, index[:, :points], terms))
            self._first = jax.device_put(first_state(grid.log_prior, design.n_arms, self.size))

    def play(self, runs: Sequence[Run]) -> dict[str, Array]:
        design, state, once = self._design, self._first, self._rules.once_an_episode
        truth, parts = self._rows_of(runs), []
        length = design.episode_length or min(design.rounds, _ROUNDS_AT_ONCE)
        for block in blocks(
            -(-design.rounds // length), 2**14 // (length * design.n_arms) if once else 1
        ):
            shape = (self.size, block.stop - block.start, length, design.n_arms)
            noise = np.zeros(shape, dtype=np.float32)
            uniform = np.zeros((*shape[:2], 1 if once else length, design.n_arms))
            for i, (run, draws) in enumerate(zip(runs, np.asarray(state.draws), strict=False)):
                run.fill_noise(noise[i])
                # The numbers that the run's learner would draw next.
                stream = np.random.PCG64(run.learner_seed).advance(int(draws) * design.n_arms)
                np.random.Generator(stream).random(out=uniform[i])
            with float64():
                state, *found = play_block(
                    self._rules, self._tables, state, truth, design.true_points, noise, uniform
                )
            parts.append(jax.tree.map(lambda x: np.asarray(x)[..., : len(runs)], found))

        best = np.asarray(state.log_joint)[:, : len(runs)].max(axis=2).min(axis=1)
        require_explained(np.where(best < IMPOSSIBLE / 2, -np.inf, best), range(design.n_arms))
        earned, weights = jax.tree.map(lambda *x: np.concatenate(x)[: design.episodes], *parts)
        check_priorities(earned)
        results = {"value": earned[:, 0].T, "benchmark_value": earned[:, 1].T}
        return (
            results if weights is None else results | {"truth_weight": weights.transpose(2, 0, 1)}
        )

    def _rows_of(self, runs: Sequence[Run]) -> Array:
        """Each run's true arms as rows of the tables, shaped (arm, run)."""
        points = parameters(self._grid.points)
        if self._design.truth:
            rows = len(self._grid.log_prior) + np.arange(self._design.n_arms)[None]
        else:
            truths = {name: np.stack([getattr(run.truth, name) for run in runs]) for name in points}
            rows = np.all([truths[n][..., None] == points[n] for n in points], axis=0).argmax(-1)
        return pad(rows, self.size).T.astype(np.int32)
