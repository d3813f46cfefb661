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
from ..policies.limits import Turn


class Side(NamedTuple):
    """Where one player stands."""

    cell: Array  # (arm, run)
    turn: Turn


class Position(NamedTuple):
    state: State
    sides: tuple[Side, Side]
    """The learner's and the benchmark's."""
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
            state, sides, draws = position
            due = self.learner.due(state) & self.real
            numbers = uniform[np.arange(len(due)), draws - first].T
            state = _if(due.any(), self.learner.refit, state, due, numbers)
            mine, kinds, pulled, value = self._follow(self.learner.priority, state, sides[0], noise)
            theirs, *_, best = self._follow(self._benchmark, state, sides[1], noise)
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
                mine, theirs = (
                    s._replace(cell=xp.full_like(s.cell, UNSEEN)) for s in position.sides
                )
                position = position._replace(sides=(mine, theirs))
            return position, found

        return scan(episode, position, xp.arange(noise.shape[1]))

    def _benchmark(self, state: State, cell: Array, turn: Turn) -> Array:
        return self.learner.ranker.priority(self.truth, cell, turn.round)

    def _follow(self, priority: Any, state: State, side: Side, noise: Array) -> tuple[Array, ...]:
        """Play a stretch. Return the side after it, readings, pulls and expected rewards."""
        xp, resets = namespace(noise), bool(self.rules.episode_length)

        def play_round(carry: tuple[Side, Array], noise: Array) -> tuple[Any, Any]:
            (cell, turn), total = carry
            good = self.learner.ranker.belief(self.truth, cell)
            reading = (noise < good).astype(np.int32)
            if sees_all := self.rules.see == "all":
                known, good = READ + reading, reading
            else:
                known = cell
            ranks = priority(state, known, turn)
            after = xp.where(turn.choose(ranks), reading, known + LASTS)
            pulled = after < UNSEEN
            earned = xp.where(
                xp.isnan(ranks), np.nan, xp.where(pulled | (self.rules.earn == "all"), good, 0)
            )
            kind = 2 * cell + reading if sees_all else xp.where(pulled, 2 * cell + after, NO_PULL)
            return (Side(after, turn.after(pulled)), total + earned), (
                kind,
                pulled,
                None if resets else earned,
            )

        first = side, xp.zeros(side.cell.shape)
        (side, total), (kinds, pulled, each) = scan(play_round, first, noise)
        return side, kinds, pulled, (total[None] if resets else each).sum(axis=1)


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
