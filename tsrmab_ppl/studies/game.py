"""A learner and its benchmark playing a batch of runs, in compiled code or in NumPy.

The run axis comes last, where it vectorises best. Both players meet the same uniform numbers.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..control.learners import State, Thompson
from ..inference.diagnostics import FOR_ONE_DRAW
from ..inference.exact import normalised
from ..model.arrays import Array, is_traced, namespace, pytree, scan, static
from ..model.belief import LASTS, READ, UNSEEN
from ..model.counts import NO_PULL
from ..model.rules import Rules
from ..policies.ranking import top_by_run


class Position(NamedTuple):
    state: State
    cells: tuple[Array, Array]
    """The learner's memories and the benchmark's, each shaped (arm, run)."""
    draws: Array
    """How many times each run's learner has drawn."""


@pytree
class Game:
    learner: Thompson
    truth: Any
    """As the learner's ranker takes points, shaped (arm, run)."""
    true_points: Array | None
    """Where a given truth lies in a finite prior, by arm."""
    real: Array
    """False for the runs that only fill the batch. They never draw."""
    rules: Rules = static()

    def play(self, position: Position, noise: Array, uniform: Array) -> tuple[Position, Any]:
        """Play some episodes. Without resets, an episode here is just a part of the run.

        The world's `noise` is 32 random bits by (run, episode, stretch, round, arm), where a
        stretch lies between two chances to draw. The learner's `uniform` is by (run, draw, arm).
        """
        xp, first = namespace(noise), position.draws

        def stretch(position: Position, noise: Array) -> tuple[Position, dict[str, Array]]:
            state, cells, draws = position
            due = self.learner.due(state) & self.real
            numbers = uniform[np.arange(len(due)), draws - first].T
            state = _if(due.any(), self.learner.refit, state, due, numbers)
            mine, kinds, pulled, value = self._follow(self.learner.priority, state, cells[0], noise)
            theirs, *_, best = self._follow(self._benchmark, state, cells[1], noise)
            found = {"value": value, "benchmark_value": best} | _health(state, due)
            return Position(
                self.learner.learn(state, kinds, pulled), (mine, theirs), draws + due
            ), found

        def episode(position: Position, number: Array) -> tuple[Position, dict[str, Array]]:
            before = position.state.posterior.evidence
            numbers = (xp.moveaxis(noise[:, number], 0, -1) >> 8).astype(np.float32) / 2**24
            position, found = scan(stretch, position, numbers)
            if self.true_points is not None:
                found["truth_weight"] = normalised(before)[
                    np.arange(len(before)), :, self.true_points
                ]
            if self.rules.episode_length:
                position = position._replace(cells=(xp.full_like(position.cells[0], UNSEEN),) * 2)
            return position, found

        return scan(episode, position, xp.arange(noise.shape[1]))

    def _benchmark(self, state: State, cell: Array, round_: Array) -> Array:
        return self.learner.ranker.priority(self.truth, cell, round_)

    def _follow(self, priority: Any, state: State, cell: Array, noise: Array) -> tuple[Array, ...]:
        """Play a stretch. Return the memories, kinds of reading, pulls and expected rewards."""
        xp, resets = namespace(noise), bool(self.rules.episode_length)

        def play_round(carry: tuple[Array, ...], noise: Array) -> tuple[tuple[Array, ...], Any]:
            cell, round_, total = carry
            good = self.learner.ranker.belief(self.truth, cell)
            reading = (noise < good).astype(np.int32)
            if sees_all := self.rules.see == "all":
                known, good = READ + reading, reading
            else:
                known = cell
            ranks = priority(state, known, round_)
            after = xp.where(top_by_run(ranks, self.rules.budget), reading, known + LASTS)
            pulled = after < UNSEEN
            earned = xp.where(
                xp.isnan(ranks), np.nan, xp.where(pulled | (self.rules.earn == "all"), good, 0)
            )
            kind = 2 * cell + reading if sees_all else xp.where(pulled, 2 * cell + after, NO_PULL)
            return (after, round_ + 1, total + earned), (kind, pulled, None if resets else earned)

        first = cell, state.clock.round, xp.zeros(cell.shape)
        (cell, _, total), (kinds, pulled, each) = scan(play_round, first, noise)
        return cell, kinds, pulled, (total[None] if resets else each).sum(axis=1)


play_compiled = jax.jit(Game.play)


def _if(condition: Array, change: Any, state: State, *arguments: Array) -> State:
    if is_traced(condition):
        return jax.lax.cond(condition, change, lambda *_: state, state, *arguments)
    return change(state, *arguments) if condition else state


def _health(state: State, due: Array) -> dict[str, Array]:
    """Each run's worst diagnostics, if it has just drawn."""
    if not (found := state.posterior.diagnostics):
        return {}
    xp = namespace(due)
    return {
        "divergences": due * found.divergences.sum(axis=0),
        "r_hat": xp.where(due, found.r_hat.max(axis=0), np.nan),
        "ess": xp.where(due, found.ess.min(axis=0), np.nan),
        "problem": due & (found.failing(FOR_ONE_DRAW) | found.two_modes).any(axis=0),
    }
